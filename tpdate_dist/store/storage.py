"""Files and zarr arrays at a local path or an fsspec URL.

Whoever writes an array or a file of a stage gives it a checksum, and whoever reads it checks that.
What is missing, truncated or altered raises `Damaged`.

A name is never a pattern. fsspec's `rm`, `cat`, `get`, `put` and `copy` expand `[]`, `*` and `?`.
So use the methods for one file.

Arrays are in zarr's format, but are encoded here. zarr itself would spend 4 ms on each, however
small, and on one thread for the whole process.
"""

import json
import os
import posixpath
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec
import numcodecs
import numpy as np
from numpy.typing import NDArray

from tpdate_dist.store import checksums, upgrade
from tpdate_dist.store.checksums import BESIDE, LISTING, RECORD, checksum, damaged

_CHUNK_BYTES = 8 << 20
_AT_ONCE = 10  # The connections that an S3 client keeps.
_METADATA = "zarr.json"
_BLOSC = numcodecs.Blosc("lz4", clevel=5, shuffle=numcodecs.Blosc.BITSHUFFLE)
numcodecs.blosc.use_threads = False  # As zarr sets it. Blosc's own threads would ignore `workers`.


def is_remote(url: str) -> bool:
    return "://" in url and not url.startswith("file://")


def absolute(location: str | os.PathLike[str]) -> str:
    """A spelling of `location` that means the same in a worker with another working folder."""
    url = os.fspath(location)
    if is_remote(url):
        return url.rstrip("/")
    return os.path.abspath(os.path.expanduser(url.removeprefix("file://")))


def join(url: str, *names: str) -> str:
    return "/".join([url.rstrip("/"), *names])


def filesystem(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of `url` and the path within it."""
    if not is_remote(url):
        return fsspec.filesystem("file", auto_mkdir=True), absolute(url)
    # Other processes write here too, so a cached listing would be stale.
    return fsspec.core.url_to_fs(url, use_listings_cache=False)


def exists(url: str) -> bool:
    """Raises if a finished stage has lost the file, so that it cannot pass for an optional one."""
    fs, path = filesystem(url)
    if fs.exists(path):
        return True
    if found := checksums.in_stage(url):
        stage, name = found
        for file in listing(stage) if checksums.is_kept(name) else ():
            if file == name or file.startswith(f"{name}/"):
                raise damaged(join(stage, file), "is missing")
    return False


def names(url: str) -> list[str]:
    """What the folder holds, if it is there."""
    fs, path = filesystem(url)
    entries = {entry.rstrip("/") for entry in fs.ls(path, detail=False)} if exists(url) else set()
    return sorted(entry.rpartition("/")[2] for entry in entries - {path})


def remove(url: str) -> None:
    """Delete a file or a folder, if it is there."""
    fs, path = filesystem(url)
    if not fs.exists(path):
        return
    if checksums.is_guarded(url) and fs.exists(path + BESIDE):
        fs.rm_file(path + BESIDE)
    if not is_remote(url):
        fs.rm(path, recursive=True)  # The local one takes names literally.
        return
    found = fs.find(path, withdirs=True, detail=True)
    folders = {name for name, entry in found.items() if entry["type"] == "directory"}
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(fs.rm_file, set(found) - folders))
    for folder in sorted(folders, reverse=True):
        # An object store's folders have gone with their files.
        with suppress(FileNotFoundError):
            fs.rmdir(folder)


def _get(url: str) -> bytes | None:
    fs, path = filesystem(url)
    try:
        return bytes(fs.cat_file(path))
    except (FileNotFoundError, NotADirectoryError):
        return None


def _need(url: str) -> bytes:
    if (content := _get(url)) is None:
        raise damaged(url, "is missing")
    return content


def _put(url: str, content: bytes) -> None:
    fs, path = filesystem(url)
    if is_remote(url):
        fs.pipe_file(path, content)
        return
    partial = f"{path}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with fs.open(partial, "wb") as file:
            file.write(content)
        os.replace(partial, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial)


def _parsed(url: str, content: bytes) -> Any:
    try:
        return json.loads(content)
    except ValueError:
        raise damaged(url) from None


def _document(url: str) -> Any:
    """The JSON at `url`, or None if there is no such file."""
    return read_json(url) if exists(url) else None


def read_record(stage: str) -> dict[str, Any] | None:
    """The stage.json in the folder `stage`, if it is finished."""
    if (content := _get(url := join(stage, RECORD))) is None:
        return None
    record = _parsed(url, content)
    if isinstance(record, dict) and (checksums.is_sealed(record) or upgrade.is_unsealed(record)):
        return record
    raise damaged(url)


def listing(stage: str) -> dict[str, list[Any]]:
    """The size and the stamp of each file of a finished stage. Empty if it lists none."""
    if not (wanted := (read_record(stage) or {}).get("listing")):
        return {}
    if checksum(content := _need(url := join(stage, LISTING))) != wanted:
        raise damaged(url)
    return dict(json.loads(content))


def _check_size(url: str, content: bytes) -> None:
    """For a file with no checksum, which either never had one or has lost it."""
    found = checksums.in_stage(url)
    if found and listing(found[0]).get(found[1], [len(content)])[0] != len(content):
        raise damaged(url)


def read_bytes(url: str) -> bytes:
    if not checksums.is_guarded(url):
        fs, path = filesystem(url)
        return bytes(fs.cat_file(path))
    content = _need(url)
    if (wanted := _get(url + BESIDE)) is None:
        _check_size(url, content)
    elif wanted != checksum(content).encode():
        raise damaged(url, f"does not match {posixpath.basename(url)}{BESIDE} beside it")
    return content


def write_bytes(url: str, content: bytes) -> None:
    """Write atomically: a reader sees the old content or the new, never a part."""
    if checksums.is_guarded(url):
        _put(url + BESIDE, checksum(content).encode())
    _put(url, content)


def read_json(url: str) -> Any:
    return _parsed(url, read_bytes(url))


def write_json(url: str, document: Any) -> None:
    write_bytes(url, json.dumps(document, indent=2, ensure_ascii=False).encode())


def zarr_store(url: str) -> str | Path:
    """Given as text, a local name with `::` in it is a chain of URLs to zarr."""
    return url if is_remote(url) else Path(absolute(url))


def _write_metadata(url: str, node: dict[str, Any], **attributes: Any) -> None:
    """zarr allows no entries of ours but among the attributes, so the checksum stands there."""
    seal = checksums.of_document(node | {"attributes": attributes})
    node = node | {"attributes": attributes | {"checksum": seal}}
    _put(join(url, _METADATA), json.dumps(node, indent=2).encode())


def read_metadata(url: str) -> dict[str, Any]:
    """The checked zarr.json of the array or group at `url`."""
    node = _parsed(file := join(url, _METADATA), content := _need(file))
    if not isinstance(node, dict) or not isinstance(node.get("attributes"), dict):
        raise damaged(file)
    if set(node["attributes"]) <= {"arrays"}:
        _check_size(file, content)
    elif node["attributes"].pop("checksum", None) != checksums.of_document(node):
        raise damaged(file)
    return node


def _for_each(url: str, task: Callable[[int], Any], chunks: Iterable[int]) -> list[Any]:
    if not is_remote(url):
        return list(map(task, chunks))
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        return list(pool.map(task, chunks))


def _chunk_key(chunk: int, ndim: int) -> str:
    return f"c/{chunk}" + "/0" * (ndim - 1)


def write_array(
    url: str, values: NDArray[Any], *, compress: bool = False, chunk_bytes: int | None = None
) -> None:
    """Write one numeric zarr array, chunked by rows. Its metadata comes last.

    States and plans barely compress, so by default no time is spent on trying.
    """
    row_bytes = values.itemsize * int(np.prod(values.shape[1:]))
    rows = max(min(len(values), (chunk_bytes or _CHUNK_BYTES) // max(row_bytes, 1)), 1)
    chunk = (rows, *(max(size, 1) for size in values.shape[1:]))

    def write(start: int) -> str:
        block = np.zeros(chunk, values.dtype.newbyteorder("<"))  # zarr pads the last chunk.
        block[: len(values) - start] = values[start : start + rows]
        content = _BLOSC.encode(block) if compress else block.tobytes()
        _put(join(url, _chunk_key(start // rows, values.ndim)), content)
        return checksum(content)

    remove(url)
    sums = _for_each(url, write, range(0, len(values) if values.size else 0, rows))
    _write_metadata(url, _array_metadata(values.shape, values.dtype, chunk, compress), chunks=sums)


def _array_metadata(
    shape: tuple[int, ...], dtype: np.dtype, chunk: tuple[int, ...], compress: bool
) -> dict[str, Any]:
    """The zarr.json of an array, by version 3 of zarr's specification."""
    codecs: list[Any] = [{"name": "bytes", "configuration": {"endian": "little"}}]
    if compress:
        blosc = {"cname": "lz4", "clevel": 5, "shuffle": "bitshuffle", "blocksize": 0}
        codecs.append({"name": "blosc", "configuration": blosc | {"typesize": dtype.itemsize}})
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype.name,
        "fill_value": dtype.type(0).item(),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": codecs,
    }


class StoredArray:
    """An array on disk. A slice of its rows reads, and checks, only the chunks that hold them."""

    def __init__(self, url: str) -> None:
        self._url, node = url, read_metadata(url)
        self._sums = node["attributes"].get("chunks")
        try:
            self.shape: tuple[int, ...] = tuple(node["shape"])
            self.dtype: np.dtype = np.dtype(node["data_type"]).newbyteorder("<")
            self._rows: int = node["chunk_grid"]["configuration"]["chunk_shape"][0]
            codecs = tuple(codec["name"] for codec in node["codecs"])
            self._compressed = {("bytes",): False, ("bytes", "blosc"): True}[codecs]
        except (LookupError, TypeError):
            raise damaged(join(url, _METADATA)) from None

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        start, stop, step = rows.indices(self.shape[0])
        if step != 1:
            raise IndexError("A stored array is read by a run of rows.")
        found = np.empty((max(stop - start, 0), *self.shape[1:]), self.dtype.name)

        def read(chunk: int) -> None:
            top = chunk * self._rows
            first, end = max(top, start), min(top + self._rows, stop)
            found[first - start : end - start] = self._chunk(chunk)[first - top : end - top]

        if found.size:
            _for_each(self._url, read, range(start // self._rows, (stop - 1) // self._rows + 1))
        return found

    def _chunk(self, chunk: int) -> NDArray[Any]:
        url = join(self._url, _chunk_key(chunk, len(self.shape)))
        shape = (self._rows, *self.shape[1:])
        if (content := _get(url)) is None:
            if self._sums is None and upgrade.may_be_zeros(self._url, _document):
                return np.zeros(shape, self.dtype)
            raise damaged(url, "is missing")
        if self._sums is not None and checksum(content) != self._sums[chunk]:
            raise damaged(url)
        # blosc takes its length from its header, and would read beyond a truncated chunk.
        if self._compressed and int.from_bytes(content[12:16], "little") != len(content):
            raise damaged(url)
        try:
            raw = _BLOSC.decode(content) if self._compressed else content
            return np.frombuffer(raw, self.dtype).reshape(shape)
        except (RuntimeError, ValueError):
            raise damaged(url) from None


def open_array(url: str) -> StoredArray:
    return StoredArray(url)


def read_array(url: str) -> NDArray[Any]:
    return StoredArray(url)[:]


def write_arrays(url: str, arrays: Mapping[str, NDArray[Any]], **options: Any) -> None:
    """Write a zarr group of arrays. Its metadata comes last, and marks the group as whole."""
    for name, values in arrays.items():
        write_array(join(url, name), values, **options)
    _write_metadata(url, {"zarr_format": 3, "node_type": "group"}, arrays=list(arrays))


def open_arrays(url: str) -> dict[str, StoredArray]:
    listed = read_metadata(url)["attributes"].get("arrays")
    if listed is None or any("/" in name or "\\" in name or name == ".." for name in listed):
        raise damaged(join(url, _METADATA), "lists no arrays, or one outside itself")
    return {name: StoredArray(join(url, name)) for name in listed}


def read_arrays(url: str) -> dict[str, NDArray[Any]]:
    return {name: array[:] for name, array in open_arrays(url).items()}
