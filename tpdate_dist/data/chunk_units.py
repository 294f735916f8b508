"""Sharing a pass over the inputs' chunks among units, so that the CPUs do not affect the result."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.matrices import Chunk
from tpdate_dist.units import Unit

# Larger units would save little more of the cost of starting one, and would finish unevenly.
_MOST_CHUNKS = 8
_UNITS_A_CPU = 4


def chunk_unit(stage: str, work: Callable[[Sequence[Chunk]], Any], chunks: Sequence[Chunk]) -> Unit:
    call = partial(work, chunks)
    return Unit(stage, "reading the input", call, memory=chunk_memory(chunks), weight=len(chunks))


def batches(count: int, cpus: int, among: int = 0) -> list[slice]:
    """Which of `count` chunks go to each unit, in a pass that has `among` chunks if that is more.

    A batch has a power of two of them, which `total` relies on.
    """
    most = min(max(count, among) // (_UNITS_A_CPU * cpus), _MOST_CHUNKS)
    size = 1 << max(most.bit_length() - 1, 0)
    return [slice(start, start + size) for start in range(0, count, size)]


def total(terms: Iterable[Floats]) -> Floats:
    """The sum of `terms`, taken in pairs, then in pairs of pairs, and so on.

    So the total of the totals of `batches` is the same to the last bit, whatever their size.
    """
    sums: list[tuple[int, Floats]] = []  # partial sums, each with its number of terms
    for term in terms:
        count = 1
        while sums and sums[-1][0] == count:
            count, term = 2 * count, sums.pop()[1] + term
        sums.append((count, term))
    found = sums.pop()[1]
    while sums:
        found = sums.pop()[1] + found
    return found


def chunk_memory(chunks: Sequence[Chunk]) -> float:
    """The bytes needed to work on one chunk. A sparse one is taken to be a tenth full."""
    values = max((len(chunk.rows) * chunk.matrix.shape[1] for chunk in chunks[:1]), default=0)
    return 24 * values * (1 if chunks and chunks[0].matrix.dense else 0.1)
