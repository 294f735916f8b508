"""Predicted slices as AnnData, in the user's own units."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_array, vstack

from tpdate_dist.data.slices import Slices
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.prediction import motion, spots, tissue
from tpdate_dist.prediction.columns import carried_column, carried_labels, carried_samples
from tpdate_dist.prediction.counts import count_blocks, stacked, with_counts
from tpdate_dist.prediction.moment import Moment, locate
from tpdate_dist.prediction.selection import Cells
from tpdate_dist.prediction.slots import by_slot
from tpdate_dist.prediction.uncertainty import uncertainty
from tpdate_dist.runs.run import Run
from tpdate_dist.store.pieces import Part

_DECODED_AT_ONCE = 4096

logger = logging.getLogger("tpdate_dist")


@dataclass(frozen=True)
class Contents:
    """What a prediction holds besides features, positions and the fit's labels.

    With `texture`, its cells lie in a fine pattern like that of a measured slice.
    """

    counts: bool = False
    genes: bool = False
    velocity: bool = False
    label_key: str | Sequence[str] | None = None
    texture: bool = True

    @property
    def columns(self) -> list[str]:
        return [self.label_key] if isinstance(self.label_key, str) else list(self.label_key or ())


@dataclass(frozen=True, eq=False)
class Carried:
    """Measured `cells` with their `states` at a `moment`, and `motion.flowed_states` if known."""

    moment: Moment
    cells: Cells
    states: Floats
    flowed: Floats | None = None


def predict(
    run: Run, times: Sequence[str | float], contents: Contents, source: str = "both"
) -> AnnData:
    """The tissue at the `times`, with all its counts in memory."""
    return _whole(run, streamed(run, times, contents, source))


def streamed(
    run: Run, times: Sequence[str | float], contents: Contents, source: str = "both"
) -> Part:
    """The prediction, with its counts still to be computed block by block."""
    parts, grids = [], []
    for moment in checked_moments(run, times, contents):
        drawn = tissue.draw(run, moment, source, texture=contents.texture)
        parts += [Carried(moment, cells, states) for cells, states in drawn]
        if source == "both":
            grids.append(spots.grid(run, moment, np.concatenate([own for _, own in drawn])))
    on_lattice = [grid for grid in grids if grid is not None]
    found = assemble(run, parts, contents, np.concatenate(on_lattice) if on_lattice else None)
    if run.settings.growth:
        found.cells.obs["mass"] = np.concatenate([part.cells.mass for part in parts])
    return found


def follow(
    run: Run, index: int, rows: Ints, times: Sequence[str | float], contents: Contents
) -> AnnData:
    """The `rows` of fitted slice `index` at each time in turn, numbered in obs["trajectory"]."""
    moments, cells = checked_moments(run, times, contents), Cells(index, rows, np.ones(len(rows)))
    parts = [
        Carried(moment, cells, motion.restrained(run, cells, flowed), flowed)
        for moment, flowed in zip(
            moments, motion.followed_states(run, index, rows, moments), strict=True
        )
    ]
    adata = _whole(run, assemble(run, parts, contents))
    adata.obs = adata.obs.rename(columns={"trajectory": "trajectory_input"})
    adata.obs["trajectory"] = np.tile(np.arange(len(rows)), len(moments))
    return adata


def checked_moments(run: Run, times: Sequence[str | float], contents: Contents) -> list[Moment]:
    """Each of the times once, if all of them can be predicted with these contents."""
    moments = list(dict.fromkeys(locate(run.slices, time) for time in times))
    if not moments:
        raise InputError("There is no time to predict. Give at least one.")
    if contents.counts and contents.genes:
        raise InputError(
            f"Both {Option('counts', True)} and {Option('genes', True)} would fill X. Give one of "
            "them."
        )
    if contents.counts:
        with_counts(run)
    if contents.genes and run.slices.genes is None:
        raise InputError(
            f"This run was fitted on {Option('features', run.settings.features)}, which cannot be "
            f"decoded to genes. Give {Option('counts', True)} instead of {Option('genes', True)}, "
            f"or fit without {Option('features')}."
        )
    return moments


def note_no_genes(run: Run) -> None:
    """For a prediction without X: say how to get genes, if this run has any to give."""
    ways = [f"{Option('counts', True)} for every gene, as if measured"] * bool(
        run.measured and run.measured.genes
    )
    ways += [f"{Option('genes', True)} for a smooth view of the variable genes"] * (
        run.slices.genes is not None
    )
    if ways:
        logger.info("This prediction has no X. Give %s.", ", or ".join(ways))


def _whole(run: Run, part: Part) -> AnnData:
    if part.blocks is not None:
        part.cells.X = stacked(part.blocks, part.cells.n_obs, with_counts(run))
    return part.cells


def assemble(
    run: Run, parts: Sequence[Carried], contents: Contents, grid: Ints | None = None
) -> Part:
    """The AnnData of the `parts` in turn. `grid` has the row and column of each cell, if spots."""
    slices, states = run.slices, np.concatenate([part.states for part in parts])
    obsm = by_slot(slices, states)
    obsm["spatial"] = slices.to_user(states[:, slices.modalities["spatial"]])
    values = var = None
    # A fit on X itself has its features in X again, unless counts are asked for.
    if genes := contents.genes or (slices.feature_key == "X" and not contents.counts):
        values = slices.cut_overshoot(_decode(slices, obsm[slices.feature_key]))
        var = pd.DataFrame(index=slices.genes)
        if run.measured and set(var.index) <= set(run.measured.genes or ()):
            var = run.measured.var().loc[var.index]
    elif contents.counts:
        var = with_counts(run).var()
    adata = AnnData(values, obs=_obs(run, parts, contents.columns, grid), var=var, obsm=obsm)
    adata.uns["tpdate"] = {"time_key": slices.time_key}
    if contents.velocity:
        _add_velocities(adata, slices, np.concatenate([_rates(run, p) for p in parts]), genes)
    if not contents.counts:
        return Part(adata)
    blocks = (block for part in parts for block in _counts(run, part))
    return Part(adata, blocks, with_counts(run).sparse)


def _counts(run: Run, part: Carried) -> Iterator[csr_array]:
    """Counts are read in the order of the slice, which trajectories need not be in."""
    order = np.argsort(part.cells.rows, kind="stable")
    blocks = count_blocks(run, part.cells.take(order), part.states[order], part.moment.time)
    if (np.diff(order) == 1).all():
        yield from blocks
    else:
        yield vstack(list(blocks), format="csr")[np.argsort(order)]


def _rates(run: Run, part: Carried) -> Floats:
    if part.cells.blended:
        return tissue.velocities(run, part.moment, part.cells)
    flowed = part.flowed
    if flowed is None:
        flowed = motion.flowed_states(run, part.moment, part.cells)
    return motion.velocities(run, part.moment, part.cells, flowed)


def _decode(slices: Slices, features: Floats) -> Floats:
    # The result is filled in place, since it may take a large part of the memory.
    values = np.empty((len(features), len(slices.genes or ())), np.float32)
    for start in range(0, len(features), _DECODED_AT_ONCE):
        rows = slice(start, start + _DECODED_AT_ONCE)
        values[rows] = slices.decode(features[rows])
    return values


def _obs(
    run: Run, parts: Sequence[Carried], keys: Sequence[str], grid: Ints | None
) -> pd.DataFrame:
    slices, chosen = run.slices, [part.cells for part in parts]
    counts = [len(cells.rows) for cells in chosen]
    names = {index: slices.fitted[index].names() for index in {cells.index for cells in chosen}}
    labels = {k: v.remove_unused_categories() for k, v in carried_labels(slices, chosen).items()}
    if run.settings.sample_key:
        labels[run.settings.sample_key] = carried_samples(slices, chosen)
    own: dict[str, Any] = {
        slices.time_key: np.repeat([part.moment.time for part in parts], counts),
        "source_cell": np.concatenate([names[cells.index][cells.rows] for cells in chosen]),
        "source_time": np.repeat([slices.fitted[cells.index].time for cells in chosen], counts),
    }
    if run.measured and "uncertainty" not in labels:
        own["uncertainty"] = np.concatenate([uncertainty(run, p.moment, p.states) for p in parts])
    if run.settings.overlap == "partial":
        shared = [motion.in_shared_tissue(run, part.moment, part.cells) for part in parts]
        own["shared"] = np.concatenate(shared)
    if grid is not None:
        own |= dict(zip(spots.GRID, grid.T, strict=True))
    # An input's column gives way to ours. Callers add `mass` and `trajectory`.
    taken = {*own, *["mass"] * run.settings.growth}
    obs = pd.DataFrame({key + "_input" * (key in taken): v for key, v in labels.items()} | own)
    for key in (key for key in keys if key not in labels):
        clashes = key in {*own, "mass", "trajectory"}
        obs[key + "_input" * clashes] = carried_column(run, key, chosen)
    # Source names can repeat, so a row is named by its time and its number at that time.
    times = obs[slices.time_key]
    return obs.set_axis(list(times.astype(str) + "_" + obs.groupby(times).cumcount().astype(str)))


def _add_velocities(adata: AnnData, slices: Slices, rates: Floats, genes: bool) -> None:
    adata.obsm.update(by_slot(slices, rates, "velocity"))
    adata.obsm["velocity_spatial"] /= slices.scale.factor
    if genes:
        rate = rates[:, slices.modalities["features"]]
        decoded = _decode(slices, rate)
        decoded -= slices.decode(np.zeros_like(rate[:1]))
        adata.layers["velocity"] = decoded
