"""Where the slices are spots on a lattice, so is the tissue between them."""

from dataclasses import dataclass

import numpy as np

from tpdate_dist.alignment.planes import depth_axis, in_plane
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.prediction.moment import Moment
from tpdate_dist.prediction.motion import measured_states
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import sample_count
from tpdate_dist.synthesis.lattice import Lattice, Outline

GRID = ("array_row", "array_col")


@dataclass(frozen=True, eq=False)
class Spots:
    """A fitted slice's `lattice` in the frame of the results, and each spot's node on it.

    `depth` is a coordinate to leave out. `given` has the input's own rows and columns, if any.
    """

    lattice: Lattice
    outline: Outline
    depth: int | None
    given: Ints | None

    @property
    def nbytes(self) -> int:
        return 2 * self.outline.nodes.nbytes

    def numbered(self, nodes: Ints) -> Ints:
        """Rows and columns: the input's own numbering carried on, if that follows the lattice."""
        if self.given is not None:
            design = np.insert(self.outline.nodes, 2, 1, axis=1)
            rule = np.rint(np.linalg.lstsq(design, self.given)[0]).astype(np.int64)
            if (design @ rule == self.given).all(axis=1).mean() > 0.5 and np.linalg.det(rule[:2]):
                return np.insert(nodes, 2, 1, axis=1) @ rule
        return self.lattice.rows_and_columns(nodes)


def places(run: Run, moment: Moment, carried: list[Floats]) -> tuple[Floats, float] | None:
    """The nodes that the tissue covers at the moment, and their pitch, if both slices are spots.

    `carried` has the positions (spots, 2) that each slice's spots have reached by then. The nodes
    that lie deepest inside both of them are taken, until their area is between the two slices'.
    """
    if (found := _between(run, moment)) is None:
        return None
    lattice, ends = found
    nodes = lattice.places(lattice.around(np.vstack(carried)))
    first, second = (e.outline.depth(nodes, s) for e, s in zip(ends, carried, strict=True))
    weights = np.array([1 - moment.fraction, moment.fraction])
    area = weights @ [len(end.outline.nodes) * end.lattice.pitch**2 for end in ends]
    deepest = np.argsort(-weights @ [first, second], kind="stable")
    return nodes[np.sort(deepest[: round(area / lattice.pitch**2)])], lattice.pitch


def grid(run: Run, moment: Moment, states: Floats) -> Ints | None:
    """array_row and array_col, (n, 2), of all the `states` of a moment.

    The sections of one run must have the same columns. So the first slice decides whether there
    are any, and a section that lies on no lattice then has −1.
    """
    if run.settings.preset == "paper" or run.kept_in_memory(_spots, 0) is None:
        return None
    if moment.measured is not None:
        if spots := run.kept_in_memory(_spots, moment.measured):
            return spots.numbered(spots.outline.nodes) if spots.given is None else spots.given
    elif found := _between(run, moment):
        lattice, ends = found
        # The numbering is the earlier slice's, unless its lattice is of the other kind.
        spots = ends[lattice.hexagonal != ends[0].lattice.hexagonal]
        positions = in_plane(states[:, run.slices.modalities["spatial"]], spots.depth)
        return spots.numbered(lattice.nodes(positions))
    return np.full((len(states), 2), -1)


def _between(run: Run, moment: Moment) -> tuple[Lattice, list[Spots]] | None:
    earlier = run.kept_in_memory(_spots, moment.pair)
    if earlier is None or (later := run.kept_in_memory(_spots, moment.pair + 1)) is None:
        return None
    return earlier.lattice.towards(later.lattice, moment.fraction), [earlier, later]


def _spots(run: Run, index: int) -> Spots | None:
    """The lattice is sought in the positions as they were given, which no warp has bent."""
    piece, spatial = run.slices.fitted[index], run.slices.modalities["spatial"]
    depth = depth_axis([positions := piece.states()[:, spatial].astype(float)])
    lattice = Lattice.find(positions := in_plane(positions, depth))
    if lattice is None or sample_count(piece) > 1:
        return None
    nodes, given = lattice.nodes(positions), None
    if run.measured and set(GRID) <= set(run.measured.columns(piece)):
        columns = np.column_stack([run.measured.column(piece, key) for key in GRID])
        if columns.dtype.kind in "iuf" and (columns % 1 == 0).all():
            given = columns.astype(np.int64)
    lattice = lattice.through(nodes, in_plane(measured_states(run, index)[:, spatial], depth))
    return Spots(lattice, Outline.of(lattice, nodes), depth, given)
