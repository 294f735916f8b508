"""Which predicted cells make a slab at any angle, and where they lie in it.

The volume is a pile of layers, each a predicted slice. If a measured slice is h thick, each cell of
a layer stands for one cell at every h of height. Those that fall into the slab would have the right
density, but a steep slab would show the same few cells in streaks, since nearby layers share nearly
all their cells. So:

1. A steep slab takes its cells from a band some cells wide, more thinly, and they move sideways
   into it.
2. Where a measured cell is still drawn twice, a like cell of the same slice stands in for it.
3. Cells that lie closer than they did in their layers are pushed apart.
4. Neighbours swap places until they are as alike as they were in their layers.

None of this changes a slab that lies like the slices and is as thick as they are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from tpdate_dist.anatomy.plane import Plane
from tpdate_dist.anatomy.stack import Stack
from tpdate_dist.data.expression import principal_axes
from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.neighbours import RING, averaging, nearest_others
from tpdate_dist.prediction.predict import Carried
from tpdate_dist.runs.run import Run
from tpdate_dist.synthesis.repeats import likeness, without_repeats
from tpdate_dist.synthesis.texture import arrange

LAYERS = 5  # From one slice to the next.
# In cell spacings. A narrower band leaves streaks of one type, and a wider one blurs borders.
BAND = 4
_SPARE = 3  # So many times the cells that the slab needs are at hand as stand-ins.
_PUSHES = 10
_COMPONENTS = 30  # of the features, by which cells are told apart
_REPEATED = 0.05  # The share of repeated cells that is worth a warning.


@dataclass(frozen=True, eq=False)
class Layer:
    """The `parts` of a predicted slice near the slab, and the cells that are drawn from them.

    A drawn cell is a row of the joined parts, with its place (x, y, z) in the slab. In the layer it
    had its nearest neighbour at `room`, and the mean features `around` it.
    """

    parts: list[Carried]
    rows: Ints
    places: Floats
    room: Floats
    around: Floats


@dataclass(frozen=True, eq=False)
class Slab:
    """Around the `plane`, of this `thickness`. The measured slices are `measured` thick."""

    stack: Stack
    plane: Plane
    thickness: float
    measured: float
    texture: bool

    @property
    def band(self) -> float:
        """The thickness from which cells are drawn. At the supply's width, each comes once."""
        wanted = min(BAND * self.stack.spacing, self._supply)
        return max(self.thickness, wanted * self.plane.steepness)

    @property
    def _supply(self) -> float:
        """The width of a strip of one slice with as many cells as an upright slab needs of it."""
        return self.stack.gap * self.thickness / self.measured

    @property
    def _ends(self) -> Floats:
        """The heights of the outer faces of the outermost slices."""
        return self.stack.heights[[0, -1]] + np.array([-0.5, 0.5]) * self.measured

    def edges(self) -> Floats:
        """The heights between which the layers lie, wherever the slab may meet the tissue."""
        corners = np.array(list(product(*self.stack.corners.T)))
        crossing = self.plane.crossing(corners, self.band)
        low, high = max(crossing.min(), self._ends[0]), min(crossing.max(), self._ends[1])
        if low >= high:
            raise self.missed()
        numbers = np.arange(len(self.stack.heights))
        first, last = np.interp([low, high], self.stack.heights, numbers)
        count = 1 if high - low < 1.001 * self.measured else math.ceil(LAYERS * (last - first))
        inner = np.interp(np.linspace(first, last, count + 1)[1:-1], numbers, self.stack.heights)
        return np.array([low, *inner, high])

    def missed(self) -> InputError:
        (x, y), z = self.stack.corners.T, self.stack.heights
        return InputError(
            f"The plane misses the tissue, which lies within x {x[0]:.4g} to {x[1]:.4g}, y "
            f"{y[0]:.4g} to {y[1]:.4g} and z {z[0]:.4g} to {z[-1]:.4g}. Give {Option('point')} a "
            f"place in the tissue, and a {Option('thickness')} that takes in some cells. z is the "
            f"depth times {Option('depth_scale')}."
        )

    def layer(self, edges: Floats, run: Run, k: int) -> Layer:
        """Step 1, for the heights from edges[k] to edges[k + 1]."""
        low, high = edges[k : k + 2]
        parts = self.stack.layer(run, (low + high) / 2, self.texture)
        states = np.vstack([part.states for part in parts])
        positions = self.stack.positions(states)
        rows, places = self._drawn(parts, positions, low, high)

        ranks = np.arange(min(2, len(positions)), min(RING + 1, len(positions)) + 1)
        distances, near = KDTree(positions).query(positions[rows], ranks)
        around = averaging(near, len(states)) @ states[:, run.slices.modalities["features"]]

        reach = self.band + _SPARE * self._supply * self.plane.steepness
        enters, leaves = self.plane.crossing(positions, reach)
        kept = (enters <= high) & (leaves >= low)
        parts = taken(parts, np.flatnonzero(kept))
        return Layer(parts, (np.cumsum(kept) - 1)[rows], places, distances[:, 0], around)

    def _drawn(
        self, parts: list[Carried], positions: Floats, low: float, high: float
    ) -> tuple[Ints, Floats]:
        """Each cell comes at every `step` of height, from a phase that it keeps in all layers."""
        run, step = self.stack.run, self.measured * self.band / self.thickness
        phases = np.concatenate([_phases(run, part.cells.index)[part.cells.rows] for part in parts])
        limits = np.clip(self.plane.crossing(positions, self.band), low, high)
        first, stop = np.ceil(limits / step - phases).astype(np.int64)
        rows = np.repeat(np.arange(len(positions)), stop - first)
        turn = np.arange(len(rows)) - np.searchsorted(rows, rows)
        places = np.column_stack([positions[rows], (first[rows] + turn + phases[rows]) * step])
        if self.band > self.thickness:
            excess = self.plane.distances(places) * (1 - self.thickness / self.band)
            places[:, :2] -= np.outer(excess, self.plane.normal[:2]) / self.plane.steepness**2
        return rows, places

    def join(self, layers: Sequence[Layer]) -> list[tuple[Carried, Floats]]:
        """Steps 2 to 4. It gives the section's cells, each part with its places (n, 3)."""
        if not any(len(layer.rows) for layer in layers):
            raise self.missed()
        run, parts = self.stack.run, [part for layer in layers for part in layer.parts]
        starts = np.cumsum([0, *(sum(len(p.states) for p in layer.parts) for layer in layers)])
        drawn = np.concatenate([own.rows + k for own, k in zip(layers, starts, strict=False)])
        places = np.vstack([layer.places for layer in layers])
        features = np.vstack([p.states[:, run.slices.modalities["features"]] for p in parts])
        centre, axes = _components(features[drawn])
        x = (features - centre) @ axes

        rows = self._without_repeats(parts, drawn, x)
        if self.plane.steepness or self.thickness != self.measured:
            room = np.concatenate([layer.room for layer in layers])
            places = self._spread(places, room, rows != drawn)
            if self.texture:
                around = (np.vstack([layer.around for layer in layers]) - centre) @ axes
                pattern = x[drawn].T @ around / len(drawn)
                rows = rows[arrange(x[rows], places @ self.plane.axes.T, (pattern + pattern.T) / 2)]

        order = np.argsort(rows, kind="stable")
        chosen = taken(parts, rows[order])
        own = np.split(places[order], np.cumsum([len(part.states) for part in chosen])[:-1])
        return [
            (replace(part, states=self.stack.placed(part.states, at[:, :2])), at)
            for part, at in zip(chosen, own, strict=True)
        ]

    def _without_repeats(self, parts: list[Carried], drawn: Ints, x: Floats) -> Ints:
        """The `drawn` rows of the joined `parts`, which may hold one measured cell many times."""
        sizes = [len(part.states) for part in parts]
        slices = np.repeat([part.cells.index for part in parts], sizes)
        depths = np.repeat([part.moment.time for part in parts], sizes)
        names = slices.astype(np.int64) << 32 | np.concatenate([p.cells.rows for p in parts])
        _, first, cells = np.unique(names, return_index=True, return_inverse=True)
        positions = np.vstack([self.stack.positions(part.states) for part in parts])
        points, once = likeness(x[first], positions[first]), np.ones(len(first), int)
        # In their own order, the lowest of a cell's copies would always be the one to stay.
        order = np.random.default_rng(self.stack.run.settings.seed).permutation(len(drawn))
        chosen = np.empty_like(drawn)
        chosen[order] = without_repeats(cells[drawn[order]], once, points, slices[first])
        if (repeated := 1 - len(np.unique(chosen)) / len(chosen)) > _REPEATED:
            warn(
                f"The slices near the plane have too few cells for this section, so {repeated:.0%} "
                f"of its cells are repeats. Give a smaller {Option('thickness')}."
            )
        # A stand-in comes as it is in the nearest layer that has it.
        rows, others = drawn.copy(), chosen != cells[drawn]
        by_cell = np.column_stack([cells * (2 * np.ptp(depths) + 1), depths])
        wanted = np.column_stack([by_cell[first[chosen[others]], 0], depths[drawn[others]]])
        rows[others] = KDTree(by_cell).query(wanted)[1]
        return rows

    def _spread(self, places: Floats, room: Floats, copies: Floats) -> Floats:
        """Within the plane. The `copies` of one cell lie in a line, so they first scatter."""
        axes, rng = self.plane.axes, np.random.default_rng(self.stack.run.settings.seed)
        shrink = math.sqrt(self.measured / self.thickness)
        start = places @ axes.T
        flat = start + copies[:, None] * rng.normal(0, self.stack.spacing / 2, start.shape)
        room = np.minimum(room, self.stack.spacing) * shrink
        for _ in range(_PUSHES if len(flat) > 1 else 0):
            near = nearest_others(flat)
            apart = flat[:, None] - flat[near]
            distances = np.linalg.norm(apart, axis=2) + 1e-9 * self.stack.spacing
            overlaps = np.maximum((room[:, None] + room[near]) / 2 - distances, 0)
            flat = flat + ((overlaps / distances / 2)[..., None] * apart).sum(axis=1)
        moved = places + (flat - start) @ axes
        if self.plane.steepness:
            # What has left the outermost slices is mirrored back along the plane.
            uphill = axes[:, 2] @ axes / self.plane.steepness**2
            moved += 2 * np.outer(np.clip(moved[:, 2], *self._ends) - moved[:, 2], uphill)
        return moved


def taken(parts: Sequence[Carried], rows: Ints) -> list[Carried]:
    """The rising `rows` of the joined `parts`, without the parts that have none."""
    starts = np.cumsum([0, *(len(part.states) for part in parts)])
    groups = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    return [
        replace(part, cells=part.cells.take(own - start), states=part.states[own - start])
        for part, own, start in zip(parts, groups, starts, strict=False)
        if len(own)
    ]


def _phases(run: Run, index: int) -> Floats:
    return np.random.default_rng([run.settings.seed, index]).random(run.slices.fitted[index].cells)


def _components(features: Floats) -> tuple[Floats, Floats]:
    """The centre and the leading axes, scaled so that the components have a total variance of 1."""
    x = features - (centre := features.mean(axis=0))
    axes = principal_axes((x.T @ x).astype(float), min(_COMPONENTS, x.shape[1]))
    return centre, (axes / (np.sqrt((x @ axes).var(axis=0).sum()) or 1)).astype(np.float32)
