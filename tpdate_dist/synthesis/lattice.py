"""Spots and bins: finding the lattice that they lie on, and putting cells on one.

A point of the plane is a complex number here.
"""

from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from tpdate_dist.numerics import compiled
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.synthesis.turns import log_odds

Points = NDArray[np.complexfloating[Any, Any]]

# The pitch is the distance between neighbouring nodes. Positions lie on a lattice if the share
# ON_LATTICE of them is within TOLERANCE pitches of a node, with no two at the same node. Printed
# arrays are that irregular. Of scattered cells, only a fifth would be so near by chance.
ON_LATTICE, TOLERANCE = 0.9, 0.25
FEWEST_SPOTS = 16
CANDIDATES = 10  # A node chooses among this many cells, those nearest to it.
# In that choice, one unit in a cell's log odds of being drawn is worth this many squared pitches.
PREFERENCE = 0.5
_SURE = 4.0  # Log odds beyond this count no further, so no cell travels far to be drawn.
# The auction's least bid, in squared pitches. Its matching is within this of the cheapest, for each
# node. SciPy's exact matching takes 16 s on 75,000 spots.
_LEAST_BID = 0.01


@dataclass(frozen=True)
class Lattice:
    """The nodes `origin` + i · `across` + j · `up`. The two steps are 60° or 90° apart."""

    origin: complex
    across: complex
    up: complex
    hexagonal: bool

    @classmethod
    def find(cls, positions: Floats) -> Self | None:
        """The hexagonal or square lattice of these `positions` (n, d), if they lie on one."""
        if positions.shape[1] != 2 or len(positions) < FEWEST_SPOTS:
            return None
        z, tree = _points(positions), KDTree(positions)
        sample = slice(None, None, -(-len(z) // 2000))
        steps = z[tree.query(positions[sample], range(2, 8))[1]] - z[sample, None]
        # In both kinds of lattice, a spot's second and third neighbours are a pitch away.
        if not (pitch := np.median(np.abs(steps[:, 1:3]))):
            return None
        steps = steps[np.abs(np.abs(steps) / pitch - 1) < TOLERANCE]
        # The steps' angles agree when multiplied by 4 on a square lattice, or by 6 on a hexagonal.
        order = {fold: np.exp(1j * fold * np.angle(steps)).sum() for fold in (4, 6)}
        fold = max(order, key=lambda fold: abs(order[fold]))
        across = pitch * np.exp(1j * np.angle(order[fold]) / fold)
        centre = z[tree.query(np.median(positions, axis=0))[1]]
        found = cls(centre, across, across * np.exp(2j * np.pi / fold), fold == 6)
        # Refine it on ever more spots from the centre outwards, since the error of a step adds up.
        outwards, count = positions[np.argsort(np.abs(z - centre), kind="stable")], FEWEST_SPOTS
        while count < 4 * len(z):
            found = found.through(found.nodes(outwards[:count]), outwards[:count])
            if not found.pitch > pitch / 2:
                return None
            count *= 2
        nodes = found.nodes(positions)
        near = np.linalg.norm(found.places(nodes) - positions, axis=1) < TOLERANCE * pitch
        return found if len(np.unique(_points(nodes[near]))) >= ON_LATTICE * len(z) else None

    @property
    def pitch(self) -> float:
        area = abs((self.across.conjugate() * self.up).imag)
        return float(np.sqrt(area / (np.sin(np.pi / 3) if self.hexagonal else 1)))

    def places(self, nodes: Ints) -> Floats:
        return _positions(self.origin + nodes @ np.array([self.across, self.up]))

    def nodes(self, positions: Floats) -> Ints:
        """The (i, j) of the node that each of the `positions` is at or near."""
        steps = _positions(np.array([self.across, self.up]))
        offsets = _positions(_points(positions) - self.origin)
        return np.rint(offsets @ np.linalg.inv(steps)).astype(np.int64)

    def through(self, nodes: Ints, positions: Floats) -> Self:
        """The lattice of this kind whose `nodes` are nearest to the `positions`.

        Spots along one line say nothing of the step that leaves it, so that one stays.
        """
        design = np.column_stack([np.ones(len(nodes)), nodes])
        own = np.array([self.origin, self.across, self.up])
        own += np.linalg.lstsq(design, _points(positions) - design @ own)[0]
        return replace(self, origin=own[0], across=own[1], up=own[2])

    def towards(self, other: "Lattice", u: float) -> "Lattice":
        """The lattice at the fraction `u` of the least turn, stretch and shift into the `other`.

        No such path leads to a lattice of the other kind, so the nearer of the two is taken.
        """
        if self.hexagonal != other.hexagonal:
            return other if u > 0.5 else self
        steps = [other.across, other.up, *[other.up - other.across] * other.hexagonal]
        own = np.array([self.across, self.up])
        choices = np.array(list(permutations([*steps, *(-step for step in steps)], 2)))
        # Only a turn of both steps alike keeps the lattice's kind on the way.
        ratios = choices / own
        misfit = np.abs(np.angle(ratios)).sum(axis=1) + 3 * np.abs(
            np.angle(ratios[:, 0] / ratios[:, 1])
        )
        across, up = own * ratios[misfit.argmin()] ** u
        end = _points(other.places(other.nodes(_positions(np.array([self.origin])))))[0]
        return Lattice((1 - u) * self.origin + u * end, across, up, self.hexagonal)

    def around(self, positions: Floats) -> Ints:
        """The nodes within about a step of any of the `positions`."""
        block = np.indices((3, 3)).reshape(2, -1).T - 1
        nodes = _positions(np.unique(_points(self.nodes(positions))))
        return _positions(np.unique(_points(nodes)[:, None] + _points(block))).astype(np.int64)

    def rows_and_columns(self, nodes: Ints) -> Ints:
        """Numbered from 0. On a hexagonal lattice columns go in twos, as Visium's do."""
        i, j = nodes.T
        rows, columns = j - j.min(), 2 * i + j - j.min() if self.hexagonal else i
        first = columns.min() // 2 * 2 if self.hexagonal else columns.min()
        return np.column_stack([rows, columns - first])


@dataclass(frozen=True, eq=False)
class Outline:
    """Where a slice's tissue ends: its spots' `nodes`, and the `empty` nodes that adjoin them.

    Each of the empty nodes lies `beside` one of the spots.
    """

    lattice: Lattice
    nodes: Ints
    empty: Ints
    beside: Ints

    @classmethod
    def of(cls, lattice: Lattice, nodes: Ints) -> Self:
        around = lattice.around(spots := lattice.places(nodes))
        empty = around[~np.isin(_points(around), _points(nodes))]
        return cls(lattice, nodes, empty, KDTree(spots).query(lattice.places(empty))[1])

    def depth(self, places: Floats, spots: Floats) -> Floats:
        """How far inside the tissue each place is, once its spots have moved to `spots`.

        That is the distance to the nearest empty node, less that to the nearest spot.
        """
        moved = self.lattice.through(self.nodes, spots)
        empty = (
            spots[self.beside] + moved.places(self.empty) - moved.places(self.nodes[self.beside])
        )
        return KDTree(empty).query(places)[0] - KDTree(spots).query(places)[0]


def fill(places: Floats, positions: Floats, expected: Floats, thresholds: Floats) -> Ints:
    """Put a cell on each node, by a matching that is nearly the cheapest.

    A node prefers a cell that lies near it, and whose expected copies exceed its threshold. A cell
    gets a second node only if it is expected more than once, or if the cells run out.

    Parameters
    ----------
    places
        (m, 2), the nodes, in pitches.
    positions
        (n, 2), the cells, in pitches.
    expected
        (n,), how many copies of each cell are wanted, on average.
    thresholds
        (n,), from `turns.thresholds`.

    Returns
    -------
    The cell (m,) on each node.
    """
    usable = np.flatnonzero(expected > 0)
    count, n = min(CANDIDATES, len(usable)), len(places)
    distances, near = KDTree(positions[usable]).query(places, np.arange(1, count + 1))
    near = usable[near]

    def costs(drawn: int) -> Floats:
        """Of each node's candidates, if they have been `drawn` so many times already."""
        margins = np.clip(log_odds(expected - drawn) - log_odds(thresholds), -_SURE, _SURE)
        return np.square(distances) - PREFERENCE * margins[near]

    # A node that wins no cell takes a second copy of one, so that choice is given the cost 0.
    again = costs(1)
    first = costs(0) - (again.min(axis=1, keepdims=True) + PREFERENCE * _SURE)
    cells = np.full(n, -1)
    _auction(first, near, np.zeros(len(positions)), np.full(len(positions), -1), cells)
    return np.where(cells >= 0, cells, near[np.arange(n), again.argmin(axis=1)])


@compiled.kernel()
def _auction(costs: Floats, near: Ints, prices: Floats, holders: Ints, cells: Ints) -> None:
    """Bertsekas's auction: nodes outbid one another for the cells `near` them.

    It fills `cells` with each node's cell, or with −1 where every candidate costs more than 0.
    """
    for bidder in range(len(cells)):
        place = bidder
        while place >= 0:
            best, lowest, second = -1, 0.0, 0.0
            for k in range(near.shape[1]):
                cost = costs[place, k] + prices[near[place, k]]
                if cost < lowest:
                    best, lowest, second = near[place, k], cost, lowest
                elif cost < second:
                    second = cost
            cells[place] = best
            if best < 0:
                break
            prices[best] += second - lowest + _LEAST_BID
            holders[best], place = place, holders[best]


def _points(positions: Floats | Ints) -> Points:
    return positions @ np.array([1, 1j])


def _positions(points: Points) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)
