"""From checked inputs to stored states: normalise, log, variable genes and PCA, chunk by chunk."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from tpdate_dist.data import expression
from tpdate_dist.data.chunk_units import Chunks, batches, chunk_memory, total
from tpdate_dist.data.expression import Projection
from tpdate_dist.data.slices import INDEX, write_slice
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.inputs.source_slice import SourceSlice
from tpdate_dist.interface.progress import Progress, Update, ignore, stretch
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.matrices import Chunk
from tpdate_dist.store import storage
from tpdate_dist.units import Runner, Unit

# Rows whose float64 deviations are in memory at once.
_SPREAD_ROWS = 65536

# The number of a slice's cells, and the mean and the variance of each column of its states.
Spread = tuple[int, Floats, Floats]


def prepare(
    inputs: Inputs,
    settings: Settings,
    url: str,
    run: Runner,
    progress: Progress = ignore,
    cpus: int = 1,
) -> None:
    """Write the prepared slices under `url`, for `Slices` to read. The index is written last.

    The chunks are shared out among units for so many `cpus`, which the result does not depend on.
    """
    recipe, slices = inputs.recipe, inputs.slices
    parts = [s.chunks(recipe.genes, settings.chunk_cells) for s in slices]
    fitted = [c for s, own in zip(slices, parts, strict=True) if not s.held_out for c in own]
    passes = 1 if recipe.kind == "features" else 3
    storage.remove(storage.join(url, INDEX))

    def units(chunks: Sequence[Chunk], join: Any, task: Any, *args: Any) -> list[Unit]:
        work = partial(_on_chunks, join, task, args)
        memory = chunk_memory(chunks)
        return [
            Unit("prepare", "reading the input", partial(work, Chunks(chunks[own])), memory=memory)
            for own in batches(len(chunks), max(cpus * len(chunks) // len(fitted), 1))
        ]

    def summed(number: int, task: Any, *args: Any) -> Floats:
        shown = stretch(progress, number / passes, (number + 1) / passes)
        return total(run(units(fitted, total, task, *args), shown))

    genes = list(recipe.genes) if settings.features in (None, "X") else None
    if recipe.kind != "features":
        cells = sum(len(chunk.rows) for chunk in fitted)
        levels, square, mean = (
            summed(0, expression.gene_moments, recipe.kind, recipe.target_sum) / cells
        )
        chosen = expression.variable_genes(
            levels, square - levels**2, list(recipe.genes), settings.n_genes, recipe.kind
        )
        scatter = summed(1, expression.scatter, recipe.target_sum, chosen, mean[chosen]) / cells
        find = partial(_principal_components, url, scatter, mean[chosen], recipe.n_features)
        (axes,) = run([Unit("prepare", "the PCA", find)], ignore)
        projection, genes = Projection(chosen, mean[chosen], axes), list(recipe.genes[chosen])

    def features_of(index: int) -> list[Unit]:
        if recipe.kind == "features":
            return units(parts[index], _stacked, expression.take, recipe.means)
        target_sum, has = recipe.target_sum, slices[index].values.columns(recipe.genes) >= 0
        if target_sum is not None and not has.all():
            # The genes that this slice has would hold only their usual share of the total.
            target_sum *= levels[has].sum() / levels.sum()
        return units(parts[index], _stacked, expression.project, target_sum, projection)

    records, writers, numbers = [], [], iter(range(len(slices)))
    for index, s in enumerate(inputs.joined):
        own = list(islice(numbers, len(s.parts)))
        blocks = [unit for k in own for unit in features_of(k)]
        rest = np.vstack([_rest(slices[k], inputs) for k in own])
        samples = s.samples(settings.sample_key) if settings.sample_key else None
        about = s.names, s.labels(settings.label_key), s.pair_ids, samples
        write = partial(_write, storage.join(url, str(index)), rest, about)
        memory = 12 * s.cells * inputs.n_features
        writers.append(Unit("prepare", f"writing slice {s.label}", write, blocks, 1, memory, 0))
        records.append({"time": s.time, "label": s.label, "cells": s.cells, "held_out": s.held_out})
    found = run(writers, stretch(progress, 1 - 1 / passes, 1))
    spreads = [own for own, s in zip(found, records, strict=True) if not s["held_out"]]

    widths = {"features": inputs.n_features, "spatial": inputs.n_spatial}
    widths |= {key: array.shape[1] for key, array in slices[0].modalities.items()}
    document = {
        "slices": records,
        "modalities": list(widths.items()),
        "feature_key": settings.features or "X_pca",
        "time_key": settings.time_key,
        "clock": asdict(inputs.clock),
        "scale": inputs.scale.to_json(),
        "alpha": _alpha(spreads, inputs.n_features, inputs.n_spatial),
        "expression": recipe.kind,
        "target_sum": recipe.target_sum,
        "genes": genes,
    }
    storage.write_json(storage.join(url, INDEX), document)
    progress(Update("prepare", 1, 1))


def _on_chunks(
    join: Callable[..., Floats], task: Callable[..., Floats], args: Any, chunks: Sequence[Chunk]
) -> Floats:
    return join(task(chunk, *args) for chunk in chunks)


def _stacked(blocks: Iterable[Floats]) -> Floats:
    return np.vstack(list(blocks), dtype=np.float32)


def _principal_components(url: str, scatter: Floats, mean: Floats, count: int) -> Floats:
    axes = expression.principal_axes(scatter, count)
    storage.write_arrays(storage.join(url, "pca"), {"mean": mean, "components": axes})
    return axes


def _rest(s: SourceSlice, inputs: Inputs) -> Floats:
    """The columns of the states that follow the features."""
    return np.hstack([inputs.scale.to_scaled(s.positions), *s.modalities.values()], dtype="f4")


def _write(url: str, rest: Floats, about: tuple[Any, ...], *features: Floats) -> Spread:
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


def _alpha(spreads: Sequence[Spread], features: int, spatial: int) -> float:
    """α = Σ std(feature) / Σ std(coordinate), over the fitted slices together."""
    std = pooled_deviations(spreads)
    return float(std[:features].sum() / std[features : features + spatial].sum())
