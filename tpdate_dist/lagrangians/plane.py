"""A pair as its barycentre c = (x + y)/2 and its separation q = x − y (the paper's section 4.2).

The kinetic energy is then η (‖ċ‖² + ‖q̇‖²/4). A term that depends on q alone leaves c on a straight
line, and one that depends on r = ‖q‖ alone keeps q in the plane of q₀ and q₁ (Proposition 4.2).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tpdate_dist.lagrangians.protocol import TravellingPair
from tpdate_dist.numerics.arrays import Floats

# Below this sine of α, rounding decides the direction in which q₁ leaves the line of q₀.
_COLLINEAR = 1e-8


def dot(a: Floats, b: Floats) -> Floats:
    """Inner products along the last axis."""
    return np.einsum("...d,...d->...", a, b)


def norm(a: Floats) -> Floats:
    return np.sqrt(dot(a, a))


def ratio(a: Floats, b: Floats) -> Floats:
    """a / b, and 0 where b is 0."""
    return a / np.where(b == 0, np.inf, b)


@dataclass(frozen=True)
class Ends:
    """The barycentre and the separation of each pair at t = 0 and t = 1, float64 (n, d)."""

    c0: Floats
    c1: Floats
    q0: Floats
    q1: Floats

    @classmethod
    def of(cls, x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> Self:
        x0, x1, y0, y1 = (np.ascontiguousarray(end, float) for end in (x0, x1, y0, y1))
        return cls((x0 + y0) / 2, (x1 + y1) / 2, x0 - y0, x1 - y1)

    def drift(self) -> Floats:
        """‖c₁ − c₀‖², (n,)."""
        return dot(self.c1 - self.c0, self.c1 - self.c0)

    def chord(self) -> Floats:
        """‖q₁ − q₀‖², (n,)."""
        return dot(self.q1 - self.q0, self.q1 - self.q0)

    def pair(self, t: Floats, q: Floats, dq: Floats) -> TravellingPair:
        """The pair with separation `q` whose barycentre moves on a straight line."""
        dc = self.c1 - self.c0
        return pair_from(self.c0 + t[:, None] * dc, dc, q, dq)


def pair_from(c: Floats, dc: Floats, q: Floats, dq: Floats) -> TravellingPair:
    """x = c + q/2 and y = c − q/2, and their velocities, each (n, d)."""
    return TravellingPair(c + q / 2, c - q / 2, dc + dq / 2, dc - dq / 2)


@dataclass(frozen=True)
class Plane:
    """Orthonormal axes e, n in which q₀ = r₀ (1, 0) and q₁ = r₁ (cos α, sin α), α in [0, π].

    `r0`, `r1` and `alpha` have one entry for each pair, and `e` and `n` one row of d.
    α is 0 where r₀ or r₁ is. In one dimension n is 0.
    """

    r0: Floats
    r1: Floats
    alpha: Floats
    e: Floats
    n: Floats

    @classmethod
    def of(cls, q0: Floats, q1: Floats) -> Self:
        r0, r1 = norm(q0), norm(q1)
        e = ratio(q0, r0[:, None])
        e[r0 == 0] = ratio(q1[r0 == 0], r1[r0 == 0, None])
        e[(r0 == 0) & (r1 == 0), 0] = 1
        along = dot(q1, e)
        rest = q1 - along[:, None] * e
        across = norm(rest)
        n = ratio(rest, across[:, None])
        collinear = across <= _COLLINEAR * r1
        n[collinear] = _perpendicular(e[collinear])
        return cls(r0, r1, np.where(r1 > 0, np.arctan2(across, along), 0), e, n)

    def ends(self) -> tuple[Floats, Floats]:
        """q₀ and q₁ on these axes, (n, 2), or (n, 1) in one dimension."""
        q0 = np.column_stack([self.r0, np.zeros_like(self.r0)])
        q1 = self.r1[:, None] * np.column_stack([np.cos(self.alpha), np.sin(self.alpha)])
        return q0[:, : self.e.shape[1]], q1[:, : self.e.shape[1]]

    def embed(self, *coordinates: Floats) -> Floats:
        """The vectors with these coordinates along e and n, (n, d)."""
        axes = zip(coordinates, (self.e, self.n), strict=False)
        return np.add.reduce([length[:, None] * axis for length, axis in axes])

    def polar(self, r: Floats, theta: Floats, dr: Floats, turn: Floats) -> tuple[Floats, Floats]:
        """q and q̇ from r, θ, ṙ and `turn` = r θ̇."""
        cos, sin = np.cos(theta), np.sin(theta)
        q = self.embed(r * cos, r * sin)
        return q, self.embed(dr * cos - turn * sin, dr * sin + turn * cos)


def _perpendicular(e: Floats) -> Floats:
    """A unit vector across each row of `e`, anticlockwise in 2D.

    It changes its sign with `e`, so that the path is the same when the two cells swap roles.
    """
    n = np.zeros_like(e)
    if e.shape[1] == 1:
        return n
    rows = np.arange(len(e))
    largest = np.abs(e).argmax(axis=1)
    i, j = np.sort([largest, (largest + 1) % e.shape[1]], axis=0)
    n[rows, i], n[rows, j] = -e[rows, j], e[rows, i]
    return n / norm(n)[:, None]
