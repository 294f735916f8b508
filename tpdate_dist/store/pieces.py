"""The parts of an AnnData, each kept on its own until all are there and their places are known.

A piece is one file of compressed segments, and a JSON index that is written last. Workers write
pieces side by side, and an interrupted job keeps those that are whole.
"""

import io
import json
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from anndata import AnnData
from numpy.typing import NDArray
from scipy.sparse import csr_array

from tpdate_dist.interface.errors import Command, TpdateError
from tpdate_dist.store import storage

POINTERS = "X/indptr"
_SEGMENT_VALUES = 1 << 22
_CODEC = "lz4"


class Part(NamedTuple):
    """Some `cells` to be written.

    Their X is dense, or else comes in `blocks` of rows. `sparse` says how those are to be stored.
    """

    cells: AnnData
    blocks: Iterable[csr_array] | None = None
    sparse: bool = False


class Segment(NamedTuple):
    """Some `rows` of an array. Their `size` in bytes is compressed to `length`, at `offset`."""

    rows: int
    size: int
    offset: int
    length: int
    checksum: int


@dataclass(frozen=True)
class Column:
    """A piece's rows of one array of the AnnData. Each row has the shape `row`."""

    dtype: str
    row: list[int]
    segments: list[Segment]

    @property
    def rows(self) -> int:
        return sum(segment.rows for segment in self.segments)


@dataclass(frozen=True)
class Piece:
    """`columns` are under their paths in the AnnData, and `categories` under that of their codes.

    A sparse X's pointers start after the first, and count from the piece's own first entry.
    """

    url: str
    length: int
    cells: int
    columns: dict[str, Column]
    categories: dict[str, list[Any]]

    @classmethod
    def write(cls, folder: str, number: int, part: Part) -> Self:
        # A new name each time, as a network disk may go on showing a replaced file as it was.
        name, columns = f"{number}-{uuid.uuid4().hex[:8]}.lz4", dict[str, Column]()
        fs, path = storage.filesystem(storage.join(folder, name))
        with fs.open(path, "wb") as file:
            for key, values in _arrays(part):
                column = columns.setdefault(key, Column(values.dtype.str, [*values.shape[1:]], []))
                step = max(_SEGMENT_VALUES // max(int(np.prod(column.row)), 1), 1)
                for start in range(0, len(values), step):
                    column.segments.append(_write_segment(file, values[start : start + step]))
            length = file.tell()
        categories = {
            f"obs/{key}/codes": values.cat.categories.tolist()
            for key, values in part.cells.obs.items()
            if isinstance(values.dtype, pd.CategoricalDtype)
        }
        piece = cls(name, length, part.cells.n_obs, columns, categories)
        storage.write_json(storage.join(folder, f"{number}.json"), asdict(piece))
        return cls.read(folder, number)

    @classmethod
    def read(cls, folder: str, number: int) -> Self:
        index = storage.read_json(storage.join(folder, f"{number}.json"))
        columns = {
            key: Column(own["dtype"], own["row"], [Segment(*s) for s in own["segments"]])
            for key, own in index["columns"].items()
        }
        return cls(**index | {"url": storage.join(folder, index["url"]), "columns": columns})

    def rows(self, key: str, start: int, stop: int) -> Iterator[NDArray[Any]]:
        """The rows from `start` to `stop` of one array, as far as this piece has them."""
        column, first = self.columns[key], 0
        for segment in column.segments:
            if first < stop and first + segment.rows > start:
                yield self._read(column, segment)[max(start - first, 0) : stop - first]
            first += segment.rows

    def _read(self, column: Column, segment: Segment) -> NDArray[Any]:
        fs, path = storage.filesystem(self.url)
        packed = fs.cat_file(path, start=segment.offset, end=segment.offset + segment.length)
        if zlib.crc32(packed) != segment.checksum:
            # The next run then computes this piece again.
            fs.rm_file(path)
            raise TpdateError(f"{self.url} has been damaged. Run the same {Command()} again.")
        content = pa.decompress(packed, segment.size, _CODEC, asbytes=True)
        if np.dtype(column.dtype).kind == "O":
            return np.array(json.loads(content), dtype=object)
        return np.frombuffer(content, column.dtype).reshape(segment.rows, *column.row)


def whole_pieces(folder: str, numbers: Sequence[int]) -> dict[int, Piece]:
    """Those of the `numbers` that an earlier run has finished."""
    if not storage.exists(folder):
        return {}
    fs, path = storage.filesystem(folder)
    sizes = {entry["name"].rpartition("/")[2]: entry["size"] for entry in fs.ls(path, detail=True)}
    found = {k: Piece.read(folder, k) for k in numbers if f"{k}.json" in sizes}
    return {
        k: own for k, own in found.items() if sizes.get(own.url.rpartition("/")[2]) == own.length
    }


def _write_segment(file: io.IOBase, values: NDArray[Any]) -> Segment:
    content = json.dumps(values.tolist()).encode() if values.dtype.kind == "O" else values.tobytes()
    packed, offset = pa.compress(content, _CODEC, asbytes=True), file.tell()
    file.write(packed)
    return Segment(len(values), len(content), offset, len(packed), zlib.crc32(packed))


def _arrays(part: Part) -> Iterator[tuple[str, NDArray[Any]]]:
    """Each array that grows with the cells, with its path. X may come in several blocks."""
    cells = part.cells
    if cells.X is not None:
        yield "X", cells.X
    for slot in ("obsm", "layers"):
        for name, values in getattr(cells, slot).items():
            if name is not None:  # From anndata 0.13 on, X is also the layer None.
                yield f"{slot}/{name}", values
    yield "obs/_index", cells.obs_names.to_numpy(object)
    for name, column in cells.obs.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            yield f"obs/{name}/codes", column.cat.codes.to_numpy(np.int32)
        else:
            yield f"obs/{name}", column.to_numpy()
    entries = 0
    for block in part.blocks or ():
        if not part.sparse:
            yield "X", block.toarray()
            continue
        yield POINTERS, block.indptr[1:] + np.int64(entries)
        yield "X/data", block.data
        yield "X/indices", block.indices.astype(np.int32, copy=False)
        entries += len(block.data)
