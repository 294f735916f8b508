"""The genes of a lineage: which of them go with a fate, and how they change on the way."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from tpdate_dist.data.expression import log_normalised
from tpdate_dist.data.measured import Measured
from tpdate_dist.data.slices import Slice
from tpdate_dist.evaluation.candidates import true_states
from tpdate_dist.fates import association
from tpdate_dist.fates.lineage import kinship, require_relatives
from tpdate_dist.interface.errors import InputError, did_you_mean
from tpdate_dist.interface.settings import Time
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import draw, group_means, in_blocks, squared_distances
from tpdate_dist.prediction.moment import locate, measured_index
from tpdate_dist.prediction.motion import followed_states
from tpdate_dist.prediction.predict import Contents, checked_moments
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.samples import sample_codes

_MOST_FOLLOWED = 5000
_NEIGHBOURS = 10  # The followed cells whose mean fate a held-out cell takes.
_ROWS_AT_ONCE = 1024


def drivers(run: Run, time: Time, rows: Ints, at: Time) -> pd.DataFrame:
    """Each gene of the measured slice `at`, against its cells' kinship with `rows` at `time`."""
    from scipy.stats import false_discovery_control

    measured, start = _with_genes(run), measured_index(run.slices, time)
    piece, states, fate = _fates(run, start, rows, at)
    related = np.flatnonzero(np.isfinite(fate))
    if len(related) < association.FEWEST_PATCHES:
        raise InputError(
            f"Only {len(related)} cells of slice {piece.label} have relatives at {time}, and the "
            f"test needs {association.FEWEST_PATCHES}. Give the time of a larger slice."
        )
    # Samples differ in their levels of genes, which must not pass for a difference in fate.
    samples = np.unique(sample_codes(piece)[related], return_inverse=True)[1]
    fate = fate[related] - group_means(fate[related], samples)[samples]
    if np.ptp(fate) < 1e-6:
        raise InputError(
            f"All cells at {at} are equally related to these cells, so no gene can tell them "
            f"apart. Choose a part of slice {time}, or of each of its samples, such as one type."
        )
    positions = states[related, run.slices.modalities["spatial"]].astype(float)
    patch = association.patches(positions)
    correlation, means = _summarise(measured, piece, related, fate, patch, samples)
    p_values = association.spatial_p_values(
        group_means(positions, patch), group_means(fate, patch), means
    )
    table = pd.DataFrame(
        {"correlation": correlation, "p_value": p_values}, pd.Index(measured.genes, name="gene")
    )
    table = table.drop(table.index[measured.absent(piece)])
    table["fdr"] = false_discovery_control(table["p_value"], method="by")
    return table.sort_values("correlation", ascending=False, kind="stable")


def trends(
    run: Run, time: Time, rows: Ints, genes: Sequence[str], times: Sequence[Time]
) -> pd.DataFrame:
    """The mean of the `genes` in the lineage of the `rows` at `time`, at each of the `times`.

    At a fitted slice that is the mean of their measured relatives, by the plans. In between it
    changes at a steady rate, as a cell's features do on its path. Where they have no
    relatives, it is NaN.
    """
    measured, start = _with_genes(run), measured_index(run.slices, time)
    fitted, genes = run.slices.fitted, list(dict.fromkeys(genes))
    columns, moments = _columns(measured, genes), checked_moments(run, times, Contents())
    target = _target_sum(measured, fitted[start])

    @cache
    def mean(index: int) -> Floats:
        if not (weights := kinship(run, start, rows, index)[0]).any():
            return np.full(len(columns), np.nan)
        blocks = _levels(measured, fitted[index], np.flatnonzero(weights), target)
        weights = weights[weights > 0] / weights.sum()
        return np.sum([weights[own] @ values[:, columns] for own, values in blocks], axis=0)

    means = [
        sum(
            share * mean(k) for k, share in enumerate([1 - m.fraction, m.fraction], m.pair) if share
        )
        for m in moments
    ]
    return pd.DataFrame(means, pd.Index([m.time for m in moments], name=run.slices.time_key), genes)


def _with_genes(run: Run) -> Measured:
    if run.measured is None:
        raise InputError(f"{run.root} has run format 1, which keeps no measured genes. Fit again.")
    if run.measured.genes is None:
        raise InputError(f"This run kept no measured genes. {run.measured.lacking}")
    return run.measured


def _columns(measured: Measured, genes: Sequence[str]) -> Ints:
    if not genes:
        raise InputError("No gene is named. Give at least one.")
    known = {name: column for column, name in enumerate(measured.genes or ())}
    if unknown := [name for name in genes if name not in known]:
        raise InputError(
            f"{unknown[0]!r} is not among the {len(known):,} genes that all fitted slices have."
            f"{did_you_mean(unknown[0], known)} Give a name as it stands in the input's var_names."
        )
    return np.array([known[name] for name in genes])


def _fates(run: Run, start: int, rows: Ints, at: Time) -> tuple[Slice, Floats, Floats]:
    """The slice `at`, its states, and the part of each cell's relatives that is among `rows`.

    That is 0 for a cell whose line dies out. Under a partial overlap the line may have left the
    tissue instead, so it is NaN. A held-out cell is in no plan, so it takes the mean of the
    nearest cells that the flow brings to its time, from the next slice towards `start`.
    """
    slices, time = run.slices, run.slices.read_time(at)
    # A fitted slice comes last, and so is preferred to a held-out sample of its time.
    pieces = {piece.time: piece for piece in (*slices.inner_held_out, *slices.fitted)}
    origin = pieces.pop(slices.fitted[start].time)
    if time not in pieces:
        others = ", ".join(pieces[time].label for time in sorted(pieces))
        raise InputError(
            f"Drivers are tested on the measured cells of a slice other than {origin.label}, and "
            f"there is no such slice at {at}. Give one of {others}."
        )
    piece, moment = pieces[time], locate(slices, time)
    end = moment.pair + (origin.time > time) if moment.measured is None else moment.measured
    chosen, every = kinship(run, start, rows, end)
    require_relatives(run, start, end, chosen)
    fate = chosen / np.where(every, every, np.nan if run.settings.overlap == "partial" else 1)
    if not piece.held_out:
        return piece, run.states(end), fate
    guides = np.flatnonzero(np.isfinite(fate))
    guides = guides[draw(len(guides), _MOST_FOLLOWED, run.settings.seed)]
    states, scale = true_states(run, moment, piece), np.empty(slices.n_columns)
    for name, columns in slices.modalities.items():
        scale[columns] = np.sqrt(run.coupled.summary["weights"][name][0])
    followed = followed_states(run, end, guides, [moment])[0] * scale
    count, centre = min(_NEIGHBOURS, len(guides)), followed.mean(axis=0)

    def nearest_fate(cells: Floats) -> Floats:
        distances = squared_distances(cells * scale - centre, followed - centre)
        return fate[guides][np.argpartition(distances, count - 1)[:, :count]].mean(axis=1)

    return piece, states, in_blocks(nearest_fate, states, rows=_ROWS_AT_ONCE)


def _summarise(
    measured: Measured, piece: Slice, rows: Ints, fate: Floats, patch: Ints, sample: Ints
) -> tuple[Floats, Floats]:
    """In one pass over `rows`: each gene's correlation with the `fate`, and its patches' means.

    Both are about the gene's mean in each cell's `sample`, in which the fate has a mean of 0.
    """
    genes, patches = len(measured.genes or ()), patch.max() + 1
    members = vstack([_members(patch), _members(sample)], format="csc")
    sums, (cross, squares) = np.zeros((members.shape[0], genes)), np.zeros((2, genes))
    for own, values in _levels(measured, piece, rows, _target_sum(measured, piece)):
        sums += (members[:, own].tocsr() @ values).toarray()
        cross += fate[own] @ values
        squares += np.bincount(values.indices, values.data**2, genes)
    levels = sums[patches:] / np.bincount(sample)[:, None]
    spread = squares - (levels * sums[patches:]).sum(axis=0)
    varies = spread > 1e-10 * squares  # A constant gene gets 0.
    centred = sums[:patches] - (_members(patch) @ _members(sample).T) @ levels
    correlation = cross / np.sqrt(np.where(varies, spread, np.inf) * (fate @ fate))
    return correlation, centred * varies / np.bincount(patch)[:, None]


def _members(groups: Ints) -> csr_array:
    """(groups, cells), with a 1 where a cell is in a group."""
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def _levels(
    measured: Measured, piece: Slice, rows: Ints, target: float | None
) -> Iterator[tuple[slice, csr_array]]:
    """The log-normalised values of a few of `rows` at a time, each with its place among them."""
    first = 0
    for block in measured.blocks(piece, rows):
        for start in range(0, block.shape[0], _ROWS_AT_ONCE):
            values = log_normalised(block[start : start + _ROWS_AT_ONCE], target)
            yield slice(first, first + values.shape[0]), values
            first += values.shape[0]


def _target_sum(measured: Measured, piece: Slice) -> float | None:
    """The total that counts are scaled to: the slice's median. Other values stay as they are."""
    if measured.kind != "counts":
        return None
    blocks = measured.blocks(piece, np.arange(piece.cells))
    totals = np.concatenate([block.sum(axis=1, dtype=float) for block in blocks])
    return float(np.median(totals[totals > 0]))
