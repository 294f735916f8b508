from numpy.testing import assert_array_equal

from tpdate_dist.numerics.threads import limited
from tpdate_dist.report.views import Viewer


def test_views_made_together_are_those_made_one_by_one(tissue_model):
    viewer = Viewer(tissue_model._run, ["cell_type"], None, uncertain=True)
    asked = [(0.0, 40), (0.5, 10), (0.25, 40), (0.5, 40), (0.75, 10**6), (0.5, 25)]
    with limited(2):
        together = viewer.several(asked)
    assert list(together) == asked
    for (time, most), view in together.items():
        alone = viewer.at(time, most)
        assert (view.time, view.total) == (alone.time, alone.total)
        for name in ("positions", "codes", "values"):
            assert_array_equal(getattr(view, name), getattr(alone, name))
