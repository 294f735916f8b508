"""The static QOT problem between two slices, in the discrete form of the paper's Appendix B.8."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.lagrangians import Lagrangian
from tpdate_dist.lagrangians.protocol import Partners
from tpdate_dist.lagrangians.terms import Term, split
from tpdate_dist.numerics.arrays import Floats, Ints

_PAIR_SAMPLE = 128  # Enough cells for a rough mean over all pairs of them.
_SAMPLE = 2048  # Enough cells for a median or a variance.
# Slices that match perfectly have Q = 0, and no gap is a small share of that. So Q counts as at
# least this share of `random_cost`.
_LEAST_SCALE = 1e-3
_CHUNK = 16384  # Cells whose states are copied at one time.


class Atoms(NamedTuple):
    """A plan, or a sample of one: `weights[h]` on source cell `rows[h]` and target `cols[h]`.

    These are the paper's samples (k_h, l_h) of Γ, over which the gradient is averaged.
    """

    rows: Ints
    cols: Ints
    weights: Floats

    @classmethod
    def uniform(cls, rows: Ints, cols: Ints) -> Self:
        return cls(rows, cols, np.full(len(rows), 1 / len(rows)))

    @classmethod
    def of(cls, plan: csr_array, rows: Ints, cols: Ints) -> Self:
        """Every entry of a plan between the source cells `rows` and the target cells `cols`."""
        entries = plan.tocoo()
        return cls(rows[entries.row], cols[entries.col], entries.data)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise Q(Γ) = Σ A(x_i, y_j, x_k, y_l) Γ_ij Γ_kl over Γ ≥ 0 with Γ1 = a and Γᵀ1 = b.

    The action is split as A = (C_ij + C_kl) / 2 + I_ij,kl. The kinetic cost C is a weighted squared
    distance, and the interaction I is the rest. So Q = ⟨C, Γ⟩ + Σ I_ij,kl Γ_ij Γ_kl.

    Parameters
    ----------
    source : array of shape (n, d)
        The states x_i of the earlier cells.
    target : array of shape (m, d)
        The states y_j of the later cells, whose masses b are equal.
    lagrangian
        Gives the action A of a travelling pair.
    source_mass : array of shape (n,)
        The masses a, up to a factor. None makes them equal.
    features
        The columns of the states in which the paper's solver seeks neighbours.
    constant
        A part of the kinetic cost that every plan of interest pays. It is left out of Q, so that
        gaps are a share of the rest.
    """

    source: Floats
    target: Floats
    lagrangian: Lagrangian
    source_mass: Floats | None = None
    features: slice = field(default_factory=lambda: slice(None))
    constant: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.source), len(self.target)

    @cached_property
    def terms(self) -> list[Term]:
        return split(self.lagrangian, self.source.shape[1])

    @cached_property
    def interacting(self) -> list[Term]:
        return [term for term in self.terms if term.interaction is not None]

    @cached_property
    def eta(self) -> Floats:
        """(d,) the weights of the kinetic cost, C_ij = Σ_d η_d (x_id − y_jd)²."""
        weights = np.zeros(self.source.shape[1])
        for term in self.terms:
            weights[term.columns] += term.eta
        return weights

    @cached_property
    def centre(self) -> Floats:
        """A point among the cells. Inner products about it lose few digits."""
        return np.median(_thinned(self.target, _SAMPLE), axis=0)

    @cached_property
    def metric(self) -> Floats:
        """(d,) the weights of a squared distance that imitates the whole gradient.

        It says which cells are alike. Each weight is η plus a part for the interaction. To find
        that part, a slice is matched to itself and one cell is sent to a wrong place. The rise in
        the interaction is then divided by the squared distance of that move.
        """
        weights = self.eta.copy()
        cells = _thinned(self.source, _PAIR_SAMPLE)
        rows = np.arange(len(cells))
        misplaced = np.roll(rows, len(rows) // 2)
        same, ends = Atoms.uniform(rows, rows), (misplaced, rows)
        for term in self.interacting:
            wrong, right = (mean_interaction(term, cells, cells, rows, j, same).sum() for j in ends)
            part = np.ascontiguousarray(cells[:, term.columns])
            distance = np.square(part - part[misplaced], dtype=np.float64).sum()
            if distance > 0:
                weights[term.columns] += 2 * abs(wrong - right) / distance
        return weights

    @cached_property
    def random_cost(self) -> float:
        """About what it costs to send mass to a random cell."""
        sides = [_thinned(side, _SAMPLE) for side in (self.source, self.target)]
        spread = sum(side.var(axis=0, dtype=np.float64) for side in sides)
        return float(self.metric @ spread) or 1.0

    def gap_scale(self, objective: float) -> float:
        """What gaps are a share of: the objective, unless the slices match almost perfectly."""
        return max(abs(objective), _LEAST_SCALE * self.random_cost)

    def row_mass(self, rows: Ints) -> Floats:
        """The masses of these source cells, scaled to sum to 1."""
        mass = np.ones(len(rows)) if self.source_mass is None else self.source_mass[rows]
        return mass.astype(np.float64) / mass.sum(dtype=np.float64)

    def kinetic(self, rows: Ints, cols: Ints) -> Floats:
        """C_ij for each pair (rows[e], cols[e])."""
        return np.square(self.source[rows] - self.target[cols], dtype=np.float64) @ self.eta

    def kinetic_vectors(self, states: Floats, cells: Ints, spare: int = 0) -> tuple[Floats, Floats]:
        """One slice's side of C_ij = p_i + q_j − ⟨u_i, v_j⟩: u and p, or else v and q.

        A vector has one coordinate for each positive η, and then `spare` zeros for the caller.
        """
        used = np.flatnonzero(self.eta)
        scale = np.sqrt(2 * self.eta[used]).astype(np.float32)
        centre = self.centre[used].astype(np.float32)
        vectors = np.zeros((len(cells), len(used) + spare), dtype=np.float32)
        constants = np.empty(len(cells))
        for start in range(0, len(cells), _CHUNK):
            part = slice(start, start + _CHUNK)
            chunk = states[cells[part]]
            chunk = ((chunk if len(used) == chunk.shape[1] else chunk[:, used]) - centre) * scale
            vectors[part, : len(used)] = chunk
            constants[part] = np.einsum("ij,ij->i", chunk, chunk, dtype=np.float64) / 2
        return vectors, constants

    def interaction(self, rows: Ints, cols: Ints, atoms: Atoms) -> Floats:
        """H_ij = Σ_kl I_ij,kl Γ_kl for each pair (rows[e], cols[e]), with `atoms` as Γ."""
        total = np.zeros(len(rows))
        for term in self.interacting:
            total += mean_interaction(term, self.source, self.target, rows, cols, atoms)
        return total


def mean_interaction(
    term: Term, source: Floats, target: Floats, rows: Ints, cols: Ints, atoms: Atoms
) -> Floats:
    """One term's part of `Problem.interaction`, between the states `source` and `target`."""
    if term.interaction is None or len(atoms.weights) == 0 or len(rows) == 0:
        return np.zeros(len(rows))
    source, target = source[:, term.columns], target[:, term.columns]
    used_rows, rows = _compact(rows, len(source))
    used_cols, cols = _compact(cols, len(target))
    partners = Partners(source[atoms.rows], target[atoms.cols], atoms.weights)
    return term.interaction.mean(source[used_rows], target[used_cols], rows, cols, partners)


def _compact(indices: Ints, size: int) -> tuple[Ints, Ints]:
    """The distinct indices, and each index's place among them, without sorting."""
    used = np.zeros(size, dtype=bool)
    used[indices] = True
    return np.flatnonzero(used), (np.cumsum(used) - 1)[indices]


def _thinned(states: Floats, count: int) -> Floats:
    return states[:: max(1, len(states) // count)]
