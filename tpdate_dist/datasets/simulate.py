"""Simulated slices at times 0, 0.5 and 1: the paper's two benchmarks and two changing tissues."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData

from tpdate_dist.datasets.development import development
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Floats, Ints

KINDS = ("rotation", "distractor", "tissue", "development")
TIMES = (0.0, 0.5, 1.0)
_FEATURES = 50
_TYPES = 12

_Snapshot = tuple[Floats, Floats, Ints]  # features, positions, types


def simulate(kind: str, *, cells: int | None = None, seed: int = 0) -> AnnData:
    """Three slices of `cells` cells each: by default 3,000 for "tissue" and 2,000 otherwise.

    "development" alone holds counts, and grows: from `cells`, by default 1,500, to 5/3 as many.
    """
    if kind not in KINDS:
        raise InputError(f"There is no simulation {kind!r}. Give one of {', '.join(KINDS)}.")
    if cells is not None and cells < 3:
        raise InputError(f"{Option('cells')} is {cells}. Give 3 or more.")
    if seed < 0:
        raise InputError(f"{Option('seed')} is {seed}. Give 0 or more.")
    if kind == "development":
        return development(cells or 1500, seed, TIMES)
    if kind == "tissue":
        return tissue(cells or 3000, seed)
    return rotation(cells or 2000, seed, distractor=kind == "distractor")


def rotation(cells: int, seed: int, *, distractor: bool = False) -> AnnData:
    """Three curved arms that turn rigidly by 90°; under `distractor` expression drifts too."""
    rng = np.random.default_rng(seed)
    types = rng.permutation(np.arange(cells) % 3)
    r = rng.uniform(0.18, 1, cells)
    theta = np.radians([15, 140, 260])[types] + 1.05 * r + rng.normal(0, 0.055, cells)
    along, across = 0.35 + 2.25 * r + rng.normal(0, 0.035, cells), rng.normal(0, 0.035, cells)
    points = (along + 1j * across) * np.exp(1j * theta)
    positions = np.column_stack([points.real, points.imag])
    positions -= positions.mean(axis=0)
    positions /= np.sqrt(np.mean(np.sum(positions**2, axis=1)))

    source: Floats = rng.normal(0, 0.18, (cells, _FEATURES))
    source[:, :36] += 2.2 * (np.arange(36) // 12 == types[:, None])
    source[:, 36:] += 0.75 * _spatial_signals(*positions.T)
    source = _standardise(source)
    drift = np.zeros_like(source)
    if distractor:
        drift[:, 36:] = 0.45 * (np.arange(14) // 5 == types[:, None])
        drift += rng.normal(0, 0.16, drift.shape)
    features = np.split(_standardise(np.vstack([source + t * drift for t in TIMES])), len(TIMES))
    snapshots = [(x, _turn(positions, 90 * t), types) for x, t in zip(features, TIMES, strict=True)]
    return _assemble(snapshots, TIMES, paired=True)


def tissue(
    cells: int,
    seed: int,
    *,
    turn_degrees: float = 0,
    dims: int = 2,
    paired: bool = False,
    change: float = 1,
    growth: float = 1,
    times: Sequence[float] = TIMES,
) -> AnnData:
    """A disc (or ball) of radius 1 with 12 cell types in overlapping domains.

    `change` scales all that happens over time: the warp, the drift in the types' shares and the
    drift in expression. `growth` multiplies the number of cells of "type_00" by time 1, in place,
    so `change=0, growth=3` makes one type triple with nothing else changing. `turn_degrees` is the
    overall turn by time 1. With `paired`, the same cells are followed instead of fresh ones.
    """
    if paired and growth != 1:
        raise InputError("Paired cells cannot grow in number. Drop `paired` or `growth`.")
    anatomy = _Anatomy.draw(np.random.default_rng([seed, 0]), dims)
    snapshots = []
    for index, time in enumerate(times):
        rng = np.random.default_rng([seed, 1 if paired else 1 + index])
        age = change * time
        homes, types = anatomy.sample(
            rng, round(cells * max(growth**time, 1)), 0 if paired else age
        )
        keep = np.arange(len(types)) < np.where(types == 0, cells * growth**time, cells)
        order = rng.permutation(np.flatnonzero(keep))
        homes, types = homes[order], types[order]
        positions = _turn(anatomy.warp(homes, age), turn_degrees * time)
        snapshots.append((anatomy.express(rng, homes, types, age), positions, types))
    return _assemble(snapshots, times, paired=paired)


@dataclass(frozen=True)
class _Anatomy:
    """What stays the same from one slice of a tissue to the next."""

    centres: Floats  # (types, dims)
    trends: Floats  # (types,) change of a type's log share in unit time
    means: Floats  # (types, features)
    drifts: Floats  # (types, features)
    waves: Floats  # (dims, waves) wave vectors of the smooth fields
    phases: Floats  # (waves,)
    loadings: Floats  # (waves, features)

    @classmethod
    def draw(cls, rng: np.random.Generator, dims: int) -> Self:
        spiral = np.arange(_TYPES)
        plane = 0.9 * np.sqrt((spiral + 0.5) / _TYPES) * np.exp(2.4j * spiral)
        centres = np.column_stack([plane.real, plane.imag, rng.uniform(-0.5, 0.5, _TYPES)])
        directions = rng.normal(size=(dims, 8))
        return cls(
            centres=rng.permutation(centres[:, :dims]),
            trends=rng.permutation(np.linspace(-0.7, 0.7, _TYPES)),
            means=rng.normal(0, 0.9, (_TYPES, _FEATURES)),
            drifts=rng.normal(0, 0.3, (_TYPES, _FEATURES)),
            waves=directions / np.linalg.norm(directions, axis=0) * rng.uniform(2, 4, 8),
            phases=rng.uniform(0, 2 * np.pi, 8),
            loadings=rng.normal(0, 0.25, (8, _FEATURES)),
        )

    def sample(self, rng: np.random.Generator, cells: int, age: float) -> tuple[Floats, Ints]:
        """Positions before the warp, uniform in the unit ball, and the type found at each."""
        dims = self.centres.shape[1]
        homes = rng.normal(size=(cells, dims))
        homes *= (rng.random(cells) ** (1 / dims) / np.linalg.norm(homes, axis=1))[:, None]
        nearness = homes @ self.centres.T - np.sum(self.centres**2, axis=1) / 2
        odds = np.exp(nearness / 0.25**2 + age * self.trends).cumsum(axis=1)
        return homes, np.sum(odds < rng.random((cells, 1)) * odds[:, -1:], axis=1)

    def warp(self, homes: Floats, age: float) -> Floats:
        """Displace along the gradient of a sum of waves: on a ball, a gradient has no net turn."""
        return homes + age * 0.016 * np.cos(homes @ self.waves + self.phases) @ self.waves.T

    def express(self, rng: np.random.Generator, homes: Floats, types: Ints, age: float) -> Floats:
        features = rng.standard_normal((len(types), _FEATURES), dtype=np.float32)
        features += (self.means + age * self.drifts).astype(np.float32)[types]
        fields = np.sin(homes @ self.waves + self.phases + 0.5 * age)
        features += fields.astype(np.float32) @ self.loadings.astype(np.float32)
        return features


def _spatial_signals(x: Floats, y: Floats) -> Floats:
    rho, phi = np.hypot(x, y), np.arctan2(y, x)
    return np.column_stack([
        x, y, rho, np.sin(phi), np.cos(phi), x * y, x**2 - y**2, np.sin(2 * phi), np.cos(2 * phi),
        rho * np.sin(phi + 0.7), rho * np.cos(phi - 0.4), np.exp(-0.7 * rho**2),
        np.tanh(1.5 * x), np.tanh(1.5 * y),
    ])  # fmt: skip


def _standardise(values: Floats) -> Floats:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _turn(positions: Floats, degrees: float) -> Floats:
    """Turn counterclockwise in the plane of the first two axes."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turned = positions.copy()
    turned[:, :2] = positions[:, :2] @ np.array([[cos, sin], [-sin, cos]])
    return turned


def _assemble(snapshots: Sequence[_Snapshot], times: Sequence[float], *, paired: bool) -> AnnData:
    features, positions, types = zip(*snapshots, strict=True)
    sizes = [len(block) for block in types]
    codes = np.concatenate(types)
    obs = pd.DataFrame(
        {
            "time": np.repeat(times, sizes),
            "cell_type": pd.Categorical.from_codes(
                codes, [f"type_{code:02}" for code in range(codes.max() + 1)]
            ),
        },
        index=[f"cell_{row}" for row in range(len(codes))],
    )
    if paired:
        obs["cell_id"] = np.concatenate([np.arange(size) for size in sizes])
    return AnnData(
        np.concatenate(features, dtype=np.float32),
        obs=obs,
        var=pd.DataFrame(index=[f"feature_{column}" for column in range(_FEATURES)]),
        obsm={"spatial": np.concatenate(positions)},
        uns={"paired_by": "cell_id"} if paired else {},
    )
