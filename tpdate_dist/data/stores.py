"""Opening HDF5 files and zarr stores, and saying what is wrong with one that does not open."""

import posixpath
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import h5py
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.zip import ZipFileSystem

from tpdate_dist.data import storage
from tpdate_dist.errors import InputError

GROUP_MARKERS = ("zarr.json", ".zgroup")


@contextmanager
def open_store(url: str) -> Iterator[Any]:
    """The root group of an HDF5 file, or of a zarr store in a folder or a zip file."""
    fs, path = storage.filesystem(url)
    with ExitStack() as stack:
        if fs.isdir(path):
            yield zarr.open_group(url, mode="r", use_consolidated=False)
            return
        file = stack.enter_context(fs.open(path, "rb"))
        if file.read(2) != b"PK":
            yield stack.enter_context(h5py.File(file if storage.is_remote(url) else path, "r"))
            return
        root = _root_in_zip(url, file)
        if storage.is_remote(url):
            archive = stack.enter_context(closing(ZipFileSystem(file, skip_instance_cache=True)))
            store = zarr.storage.FsspecStore(
                AsyncFileSystemWrapper(archive, asynchronous=True), read_only=True, path=""
            )
        else:
            store = stack.enter_context(zarr.storage.ZipStore(path, mode="r"))
        yield zarr.open_group(store, mode="r", path=root, use_consolidated=False)


def _root_in_zip(url: str, file: Any) -> str:
    """Zipping a store's folder, rather than its content, puts the root one level down."""
    with zipfile.ZipFile(file) as archive:
        markers = [n for n in archive.namelist() if posixpath.basename(n) in GROUP_MARKERS]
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


def listing(names: Iterable[object], most: int = 20) -> str:
    """The first few of `names`, for a message."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more if quoted else "none"
