"""Every gene of predicted cells, on the input's scale, a block of cells at a time."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from scipy.sparse import csr_array, csr_matrix, vstack

from tpdate_dist.data.measured import Measured
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.threads import in_threads
from tpdate_dist.prediction.batch import level, rates_of
from tpdate_dist.prediction.moment import locate
from tpdate_dist.prediction.selection import Cells
from tpdate_dist.runs.run import Run

# A block of cells has this many values, zeros included. Each block has a random stream of its own,
# so several are drawn side by side.
_VALUES_AT_ONCE, _BLOCKS_AT_ONCE = 1 << 20, 16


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
    rates = rates_of(measured)
    moment = locate(run.slices, time)
    to = level(run, moment, cells.index, measured.kind) if cells.blended else None
    size = max(_VALUES_AT_ONCE // len(rates.mean), 1)

    def changed(numbered: tuple[int, csr_array]) -> csr_array:
        number, block = numbered
        rows = slice(number * size, (number + 1) * size)
        rng = np.random.default_rng([run.settings.seed, cells.index, hash(time) % 2**63, number])
        if to is not None:
            return rates.relevel(block, before[rows], to, rng, genes)
        return rates.change(block, before[rows], after[rows], rng, genes)

    stored = measured.blocks(run.slices.fitted[cells.index], cells.rows)
    blocks = enumerate(_in_equal_blocks(stored, size))
    while several := list(islice(blocks, _BLOCKS_AT_ONCE)):
        yield from in_threads(changed, several)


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
    """The same rows in blocks of `size`, so that the draws do not depend on how they are stored."""
    left = None
    for block in blocks:
        left = block if left is None else vstack([left, block], format="csr")
        stop = left.shape[0] // size * size
        yield from (left[start : start + size] for start in range(0, stop, size))
        left = left[stop:]
    if left is not None and left.shape[0]:
        yield left
