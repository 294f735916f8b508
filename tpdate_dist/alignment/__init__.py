"""Registration of slices: the maps that bring them into one frame.

The paper takes aligned slices as given, so all of this is an addition to it. To read from the top:

    series.py       a series of slices, each laid on its neighbour or on many earlier ones
    pair.py         one slice on another: the choice between poses, and the rule for ties
    by_transport.py, by_correlation.py
                    the poses to choose from, for whole slices and for slices that overlap in part
    review.py       what the settings left out, such as a crop or a slice that lies face down

A pose is a `Transform` between two slices that are each centred and scaled to a radius of 1, where
the radius is the root mean square distance of the cells from their centre. Lengths are in radii.
"""
