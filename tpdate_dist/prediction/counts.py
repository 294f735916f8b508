"""Every gene of predicted cells, on the input's scale, a block of cells at a time."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array, csr_matrix, vstack

from tpdate_dist.data.measured import Measured
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.prediction.batch import level
from tpdate_dist.prediction.moment import locate
from tpdate_dist.prediction.selection import Cells
from tpdate_dist.runs.run import Run
from tpdate_dist.synthesis.counts import Rates

_VALUES_AT_ONCE = 1 << 22


def with_counts(run: Run) -> Measured:
    """What the run has kept of its inputs, if that includes their expression."""
    if run.measured is None:
        raise InputError(
            f"{run.root} keeps no measured values, so "
            f"{Option('counts', True)} needs a new fit. Repeat the fit, or use "
            f"{Option('genes', True)} for the smooth view."
        )
    if run.measured.genes is None:
        raise InputError(
            f"This run kept no expression, so it cannot give {Option('counts', True)}. "
            f"{run.measured.lacking}"
        )
    return run.measured


def count_blocks(
    run: Run, cells: Cells, states: Floats, time: float, genes: Ints | None = None
) -> Iterator[csr_array]:
    """The measured values of `cells`, changed as their features have on the way to `states`.

    Along depth, blended cells are brought to one level instead, gene by gene.
    The rows of `cells` are in rising order. `genes` are the columns wanted, by default all.
    """
    measured, features = with_counts(run), run.slices.modalities["features"]
    before, after = run.states(cells.index)[cells.rows, features], states[:, features]
    rates = Rates(measured.kind, measured.whole, **measured.rates)
    moment = locate(run.slices, time)
    to = level(run, moment, cells.index, measured.kind) if cells.blended else None
    rng = np.random.default_rng([run.settings.seed, cells.index, hash(time) % 2**63])
    blocks = measured.blocks(run.slices.fitted[cells.index], cells.rows)
    size, start = max(_VALUES_AT_ONCE // len(rates.mean), 1), 0
    for block in _in_equal_blocks(blocks, size):
        rows = slice(start, start := start + block.shape[0])
        if to is not None:
            yield rates.relevel(block, before[rows], to, rng, genes)
        else:
            yield rates.change(block, before[rows], after[rows], rng, genes)


def stacked(blocks: Iterable[csr_array], cells: int, measured: Measured) -> Floats | csr_matrix:
    """One matrix, dense if the input was. It grows in place, where `vstack` would hold it twice."""
    shape, row = (cells, len(measured.genes or ())), 0
    if not measured.sparse:
        values = np.empty(shape, measured.dtype)
        for block in blocks:
            values[row : (row := row + block.shape[0])] = block.toarray()
        return values
    data, indices = np.empty(0, measured.dtype), np.empty(0, np.int32)
    pointers = [np.zeros(1, np.int64)]
    for block in blocks:
        filled = len(data)
        for array, more in ((data, block.data), (indices, block.indices)):
            array.resize(filled + len(more), refcheck=False)
            array[filled:] = more
        pointers.append(block.indptr[1:] + np.int64(filled))
    return csr_matrix((data, indices, np.concatenate(pointers)), shape)


def _in_equal_blocks(blocks: Iterable[csr_array], size: int) -> Iterator[csr_array]:
    """So that the random draws do not depend on --chunk-cells."""
    left = None
    for block in blocks:
        left = block if left is None else vstack([left, block], format="csr")
        stop = left.shape[0] // size * size
        yield from (left[start : start + size] for start in range(0, stop, size))
        left = left[stop:]
    if left is not None and left.shape[0]:
        yield left
