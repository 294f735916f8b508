"""One AnnData on disk from its pieces: first its arrays are laid out, and then they are filled.

Each chunk is written by just one caller, so workers can fill a zarr store side by side.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import h5py
import numpy as np
from anndata.io import write_elem
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from tpdate_dist.interface.errors import TpdateError
from tpdate_dist.store.pieces import POINTERS, Piece

_CHUNK_VALUES = 1 << 18
_MOST_CHUNK_ROWS = 1 << 14
_VALUES_AT_ONCE = 1 << 23


class Assembly:
    """The `pieces` in order. They have the same arrays, and any of them may add categories."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        first = pieces[0]
        if any(piece.columns.keys() != first.columns.keys() for piece in pieces):
            raise TpdateError("The parts of the result have different slots, and cannot be joined.")
        self.pieces, self.cells = pieces, sum(piece.cells for piece in pieces)
        # The row at which each piece starts, and last the length. Pointers start with a 0.
        self._starts = {
            key: np.cumsum([key == POINTERS, *(piece.columns[key].rows for piece in pieces)])
            for key in first.columns
        }
        self._categories = {
            key: _joined([piece.categories[key] for piece in pieces]) for key in first.categories
        }

    def lay_out(self, group: Any) -> None:
        """In an h5py or zarr group that holds one cell of the AnnData, make room for them all."""
        if POINTERS in self._starts:
            genes = group["var"][group["var"].attrs["_index"]]
            count = (genes["values"] if hasattr(genes, "keys") else genes).shape[0]
            write_elem(group, "X", csr_matrix((1, count)))
            group["X"].attrs["shape"] = (self.cells, count)
        for key, column in self.pieces[0].columns.items():
            rows = int(np.clip(_CHUNK_VALUES // max(math.prod(column.row), 1), 1, _MOST_CHUNK_ROWS))
            rows = _CHUNK_VALUES if key in ("X/data", "X/indices") else rows
            options: dict[str, Any] = {"chunks": (rows, *column.row)}
            if isinstance(group, h5py.Group):
                options["maxshape"] = (None, *column.row)
            folder, _, name = key.rpartition("/")
            parent = group[folder] if folder else group
            dtype = np.result_type(*{piece.columns[key].dtype for piece in self.pieces})
            write_elem(parent, name, np.empty((0, *column.row), dtype), dataset_kwargs=options)
            parent[name].resize((int(self._starts[key][-1]), *column.row))
            if key in self._categories:
                write_elem(parent, "categories", np.array(self._categories[key], dtype=object))

    def fill(self, open_array: Callable[[str], Any], first: int, last: int) -> None:
        """Write every chunk whose first row is in the pieces from `first` up to `last`."""
        for key, starts in self._starts.items():
            array = open_array(key)
            chunk = (getattr(array, "shards", None) or array.chunks)[0]
            start, stop = (-(-int(starts[k]) // chunk) * chunk if k else 0 for k in (first, last))
            stop, width = min(stop, int(starts[-1])), max(int(np.prod(array.shape[1:])), 1)
            step = max(_VALUES_AT_ONCE // (chunk * width), 1) * chunk
            for at in range(start, stop, step):
                values = np.concatenate(list(self._rows(key, at, min(at + step, stop))))
                array[at : at + len(values)] = values

    def _rows(self, key: str, start: int, stop: int) -> Iterator[NDArray[Any]]:
        starts = self._starts[key]
        if key == POINTERS and start == 0:
            yield np.zeros(1, np.int64)
        for k in np.flatnonzero((starts[:-1] < stop) & (starts[1:] > start)).tolist():
            piece = self.pieces[k]
            for values in piece.rows(key, start - starts[k], stop - starts[k]):
                if key == POINTERS:
                    values = values + self._starts["X/data"][k]
                elif key in self._categories:
                    codes = {name: code for code, name in enumerate(self._categories[key])}
                    own = [codes[name] for name in piece.categories[key]]
                    values = np.array([*own, -1], np.int32)[values]
                yield values


def _joined(categories: Sequence[list[Any]]) -> list[Any]:
    """Those that are sorted in every piece stay sorted, as in a prediction that is made whole."""
    every = list(dict.fromkeys(name for own in categories for name in own))
    return sorted(every) if all(own == sorted(own) for own in categories) else every
