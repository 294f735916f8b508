"""From checked inputs to stored states, chunk by chunk.

Expression takes up to three passes: one to choose the variable genes, one for their covariance, and
one to project every cell. Features that the user gives take only the last, which copies them.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from tpdate_dist.data import expression
from tpdate_dist.data.chunk_units import batches, chunk_unit, total
from tpdate_dist.data.slices import INDEX, write_slice
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.interface.progress import Progress, Update, ignore, stretch
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.readers.matrices import Chunk
from tpdate_dist.store import storage
from tpdate_dist.units import Runner, Unit

# The float64 deviations of this many rows are worked on at once, and so stay in the cache.
_SPREAD_ROWS = 2048

# The number of a slice's cells, and the mean and the variance of each column of its states.
Spread = tuple[int, Floats, Floats]
Task = Callable[[Chunk], Floats]


def prepare(
    inputs: Inputs,
    settings: Settings,
    url: str,
    run: Runner,
    progress: Progress = ignore,
    cpus: int = 1,
) -> None:
    """Write the prepared slices under `url`, for `Slices` to read. The index is written last.

    The work is cut into units for this many `cpus`, on which the result does not depend.
    """
    recipe, slices = inputs.recipe, inputs.joined
    storage.remove(storage.join(url, INDEX))
    features: Task = partial(expression.take, recipe.means)
    genes, done = list(recipe.genes) if settings.features == "X" else None, 0.0
    if recipe.kind != "features":
        pca = _fit_pca(inputs, settings, url, run, stretch(progress, 0, done := 2 / 3), cpus)
        features, genes = partial(expression.project, pca), list(recipe.genes[pca.genes])

    parts, writers = [s.chunks(recipe.genes, settings.chunk_cells) for s in slices], []
    for number, (s, chunks) in enumerate(zip(slices, parts, strict=True)):
        work = partial(_on_chunks, _stacked, features)
        shares = batches(len(chunks), cpus, sum(map(len, parts)))
        blocks = [chunk_unit("prepare", work, chunks[own]) for own in shares]
        rest = [[inputs.scale.to_scaled(p.positions), *p.modalities.values()] for p in s.parts]
        samples = s.samples(settings.sample_key) if settings.sample_key else None
        about = s.names, s.labels(settings.label_key), s.pair_ids, samples
        write = partial(_write, storage.join(url, str(number)), np.block(rest).astype("f4"), about)
        memory = 12 * s.cells * inputs.n_features
        writers.append(Unit("prepare", f"writing slice {s.label}", write, blocks, 1, memory, 0))
    spreads = zip(run(writers, stretch(progress, done, 1)), slices, strict=True)
    deviations = pooled_deviations([spread for spread, s in spreads if not s.held_out])

    # α weighs position against features: Σ std(feature) / Σ std(coordinate).
    of_features, others = np.split(deviations, [inputs.n_features])
    widths = {"features": inputs.n_features, "spatial": inputs.n_spatial}
    widths |= {key: array.shape[1] for key, array in inputs.slices[0].modalities.items()}
    facts = ("time", "label", "cells", "held_out")
    document = {
        "slices": [{name: getattr(s, name) for name in facts} for s in slices],
        "modalities": list(widths.items()),
        "feature_key": settings.features or "X_pca",
        "time_key": settings.time_key,
        "clock": asdict(inputs.clock),
        "scale": inputs.scale.to_json(),
        "alpha": float(of_features.sum() / others[: inputs.n_spatial].sum()),
        "expression": recipe.kind,
        "target_sum": recipe.target_sum,
        "genes": genes,
    }
    storage.write_json(storage.join(url, INDEX), document)
    progress(Update("prepare", 1, 1))


def _fit_pca(
    inputs: Inputs, settings: Settings, url: str, run: Runner, progress: Progress, cpus: int
) -> expression.Projection:
    """Choose the variable genes of the fitted slices, and find and store their principal axes."""
    recipe, fitted = inputs.recipe, [s for s in inputs.slices if not s.held_out]
    chunks = [chunk for s in fitted for chunk in s.chunks(recipe.genes, settings.chunk_cells)]

    def mean_of(task: Task, start: float) -> Floats:
        work = partial(_on_chunks, total, task)
        units = [chunk_unit("prepare", work, chunks[own]) for own in batches(len(chunks), cpus)]
        sums = total(run(units, stretch(progress, start, start + 0.5)))
        return sums / sum(s.cells for s in fitted)

    # A small panel is used whole, so the first pass is left out unless a slice lacks some of it.
    genes: Ints = np.arange(len(recipe.genes))
    levels = recipe.means
    lacking = any((s.values.columns(recipe.genes) < 0).any() for s in inputs.slices)
    if len(genes) > settings.n_genes or lacking:
        levels, squares = mean_of(
            partial(expression.gene_moments, recipe.kind, recipe.target_sum), 0
        )
        genes = expression.variable_genes(
            levels, squares - levels**2, list(recipe.genes), settings.n_genes, recipe.kind
        )
    # Moments about the average cell lose no digits, since that lies near the still unknown mean.
    average = expression.log_normalised(csr_array(recipe.means[None]), recipe.target_sum)
    origin = average.toarray()[0, genes]
    moments = mean_of(partial(expression.scatter, recipe.target_sum, genes, origin), 0.5)
    mean, covariance = origin + moments[-1], moments[:-1] - np.outer(moments[-1], moments[-1])
    find = partial(expression.principal_axes, covariance, recipe.n_features)
    (axes,) = run([Unit("prepare", "the PCA", find)], ignore)
    storage.write_arrays(storage.join(url, "pca"), {"mean": mean, "components": axes})
    return expression.Projection(genes, mean, axes, recipe.target_sum, levels)


def _on_chunks(join: Callable[..., Floats], task: Task, chunks: Sequence[Chunk]) -> Floats:
    return join(map(task, chunks))


def _stacked(blocks: Iterable[Floats]) -> Floats:
    return np.vstack(list(blocks), dtype=np.float32)


def _write(url: str, rest: Floats, about: tuple[Any, ...], *features: Floats) -> Spread:
    """Store a slice whose states are the blocks of `features` beside the `rest`."""
    states = np.hstack([np.vstack(features), rest])
    write_slice(url, states, *about)
    return spread_of(states)


def spread_of(states: Floats) -> Spread:
    mean = states.mean(axis=0, dtype=np.float64)
    blocks = np.array_split(states, len(states) // _SPREAD_ROWS + 1)
    squares = total(np.sum((block - mean) ** 2, axis=0) for block in blocks)
    return len(states), mean, squares / len(states)


def pooled_deviations(spreads: Sequence[Spread]) -> Floats:
    """The standard deviation of each column, over these slices together."""
    cells, means, variances = map(np.array, zip(*spreads, strict=True))
    between = (means - np.average(means, axis=0, weights=cells)) ** 2
    return np.sqrt(np.average(variances + between, axis=0, weights=cells))
