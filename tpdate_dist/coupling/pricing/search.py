"""Pricing: the search for the pairs of least reduced cost c_ij − f_i − g_j.

The cost is an inner product, c_ij = −⟨u_i, v_j⟩. Two more coordinates hold the potentials: a row's
vector ends in (f_i, 1), and a column's in (1, g_j). The product of these longer vectors, a pair's
*score*, is minus its reduced cost. So the best edges are the largest scores.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from tpdate_dist.coupling.pricing.blocks import Blocks
from tpdate_dist.coupling.pricing.scan import Panels, TopK, scan
from tpdate_dist.coupling.pricing.screening import Screen
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.numerics.arrays import Floats, Ints


class Pricing(NamedTuple):
    """A shard's request for the `k` best edges of each of its rows and of every column.

    rows, cols: the cells. The search takes their kinetic coordinates from the slices.
    u, v: their other coordinates, which are the interaction's factors and the potentials.
    blocks, screen, z_max: the groups of columns, and the rule by which a row visits them.
    """

    rows: Ints
    cols: Ints
    u: Floats
    v: Floats
    blocks: Blocks
    screen: Screen
    z_max: float
    k: int


def price_edges(problem: Problem, asked: Pricing) -> tuple[TopK, TopK]:
    """The k best columns of each of a shard's rows, and the k best of those rows for each column.

    This takes the place of the paper's bidirectional KNN graph (Appendix B.8.3).
    """

    def vectors(states: Floats, cells: Ints, others: Floats) -> Floats:
        whole = problem.kinetic_vectors(states, cells, spare=others.shape[1])[0]
        whole[:, -others.shape[1] :] = others
        return whole

    panels = Panels.pack(vectors(problem.target, asked.cols, asked.v), asked.blocks)
    visits = partial(asked.screen.within, z_max=asked.z_max)
    return scan(vectors(problem.source, asked.rows, asked.u), panels, asked.k, asked.k, visits)


def search_thinned(u: Floats, places: Ints, v: Floats, stride: int, k: int) -> tuple[TopK, TopK]:
    """The k best of each row and each column, among one in `stride` of the other slice's cells.

    Row i meets column j if places[i] and j are equal modulo `stride`. Among so few cells the best
    lie farther off, and rows that are alike are offered different columns.
    """
    rows, cols = TopK.empty(len(u), k), TopK.empty(len(v), k)
    order = np.argsort(places % stride, kind="stable")
    ends = np.cumsum(np.bincount(places % stride, minlength=stride))
    for offset, own in enumerate(np.split(order, ends[:-1])):
        others = np.arange(offset, len(v), stride)
        found = scan(u[own], Panels.pack(v[others]), k, k)
        sides = (rows, found[0], own, others), (cols, found[1], others, own)
        for whole, part, cells, partners in sides:
            whole.scores[cells] = part.scores
            whole.partners[cells] = np.append(partners, -1)[part.partners]
    return rows, cols
