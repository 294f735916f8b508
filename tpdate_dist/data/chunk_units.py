"""Passes over the chunks of the inputs, as units."""

from collections.abc import Iterable, Sequence
from typing import Any

from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.matrices import Chunk

_MOST_CHUNKS = 8  # In one unit. More would hardly save more of its start, and would end unevenly.
_UNITS_A_CPU = 4


class Chunks(list[Chunk]):
    """When sent to another process, those of a matrix in memory take along only their own rows."""

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ([chunk.for_task() for chunk in self],)


def batches(count: int, cpus: int) -> list[slice]:
    """The chunks of each unit, out of `count`. Their number is a power of two, for `total`."""
    size = 1 << max(min(count // (_UNITS_A_CPU * cpus), _MOST_CHUNKS).bit_length() - 1, 0)
    return [slice(start, start + size) for start in range(0, count, size)]


def total(terms: Iterable[Floats]) -> Floats:
    """The pairwise sum. Summing each of `batches` first changes no bit, so nor do the CPUs."""
    sums: list[tuple[int, Floats]] = []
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
    """The bytes for working on one chunk, which has up to a tenth of its values if it is sparse."""
    values = max((len(chunk.rows) * chunk.matrix.shape[1] for chunk in chunks[:1]), default=0)
    return 24 * values * (1 if chunks and chunks[0].matrix.dense else 0.1)
