"""Opening plain files, HDF5 files and zarr stores, and saying what is wrong with a damaged one."""

import gzip
import posixpath
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import h5py
import zarr
from zarr.buffer import cpu

from tpdate_dist.interface.errors import InputError
from tpdate_dist.store import storage

GROUP_MARKERS = ("zarr.json", ".zgroup")
GZIP = b"\x1f\x8b"


@contextmanager
def open_bytes(name: str) -> Iterator[IO[bytes] | Any]:
    """The content of a file, gzipped or not. Any failure within the block is blamed on the file."""
    fs, path = storage.filesystem(storage.absolute(name))
    with reading(name), fs.open(path, "rb") as file:
        zipped = file.read(2) == GZIP
        file.seek(0)
        with gzip.GzipFile(fileobj=file) if zipped else file as content:
            yield content


@contextmanager
def open_store(name: str) -> Iterator[Any]:
    """The root group of an HDF5 file, or of a zarr store in a folder or a zip file."""
    fs, path = storage.filesystem(url := storage.absolute(name))
    with ExitStack() as stack:
        if fs.isdir(path):
            yield zarr.open_group(storage.zarr_store(url), mode="r", use_consolidated=False)
            return
        file = stack.enter_context(fs.open(path, "rb"))
        if (start := file.read(2)) == GZIP:
            raise InputError(f"{name} cannot be read in parts while it is gzipped. Unzip it.")
        if start != b"PK":
            yield stack.enter_context(h5py.File(file if storage.is_remote(url) else path, "r"))
            return
        archive = stack.enter_context(zipfile.ZipFile(file))
        if storage.is_remote(url):
            store = zarr.storage.MemoryStore(_Members(archive), read_only=True)
        else:
            store = stack.enter_context(zarr.storage.ZipStore(path, mode="r"))
        yield zarr.open_group(store, mode="r", path=_root(url, archive), use_consolidated=False)


class _Members(Mapping[str, Any]):
    """A zip file's members, each read when asked for. zarr's ZipStore takes only a local path."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def __getitem__(self, key: str) -> Any:
        return cpu.Buffer.from_bytes(self._archive.read(key))

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._archive.namelist() if not name.endswith("/"))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _root(url: str, archive: zipfile.ZipFile) -> str:
    """Zipping a store's folder, rather than its content, puts the root one level down."""
    markers = [name for name in archive.namelist() if posixpath.basename(name) in GROUP_MARKERS]
    if not markers:
        raise InputError(
            f"{url} is a zip file with no zarr store in it. Unpack it, or save a workbook as CSV."
        )
    return posixpath.dirname(min(markers, key=lambda name: name.count("/")))


@contextmanager
def reading(name: str, slot: str = "it") -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one refusal."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise InputError(f"{name} may not be read ({error}). Check its permissions.") from error
    except Exception as error:
        raise InputError(
            f"{name}: {slot} cannot be read ({type(error).__name__}: {error}). "
            "The file may be truncated or damaged. Copy or write it again."
        ) from error
