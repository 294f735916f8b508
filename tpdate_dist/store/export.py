"""Writing an AnnData as h5ad or zarr, whole or from pieces."""

import os
import tempfile
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anndata
import h5py
import zarr

from tpdate_dist.interface.errors import InputError
from tpdate_dist.store import storage
from tpdate_dist.store.assembly import Assembly

_SLOTS = {"zarr.json", "X", "layers", "obs", "obsm", "obsp", "raw", "uns", "var", "varm", "varp"}
_turns = threading.RLock()


def check_destination(path: str | os.PathLike[str]) -> str:
    """Refuse, before any work is done, a name that cannot be written. Returns its full URL."""
    url = storage.absolute(path)
    if not url.lower().endswith((".h5ad", ".zarr")):
        raise InputError(f"The ending of {path} names no format. End it in .h5ad or .zarr.")
    fs, inner = storage.filesystem(url)
    if fs.isdir(inner) and fs.ls(inner) and not (is_zarr(url) and _holds_anndata(url)):
        raise InputError(f"{path} is a folder that holds other data. Give another name.")
    return url


def write_anndata(adata: anndata.AnnData, path: str | os.PathLike[str]) -> None:
    """Write h5ad or zarr, by the ending of `path`. A failed write leaves what was there."""
    url = check_destination(path)
    with _draft(url) as draft:
        _write(adata, draft, as_zarr=is_zarr(url))


def write_pattern(cells: anndata.AnnData, url: str) -> None:
    """Keep one cell, from which the slots and the genes of an assembled AnnData are taken."""
    with tempfile.TemporaryDirectory() as folder, _quietly():
        _write(cells[:1].copy(), file := Path(folder, "one"), as_zarr=False)
        storage.write_bytes(url, file.read_bytes())


def assemble_h5ad(assembly: Assembly, pattern: str, url: str) -> None:
    """Write all pieces into one h5ad file. HDF5 allows only one writer, so this is one unit."""
    with _draft(url) as draft:
        draft.write_bytes(storage.read_bytes(pattern))
        with h5py.File(draft, "r+") as file:
            assembly.lay_out(file)
            assembly.fill(file.__getitem__, 0, len(assembly.pieces))


@dataclass(frozen=True)
class ZarrDraft:
    """A zarr store that workers fill at `url`. It lacks the `last` files, which mark it whole."""

    assembly: Assembly
    url: str
    last: dict[str, bytes]

    @classmethod
    def begin(cls, assembly: Assembly, pattern: str, scratch: str, url: str) -> "ZarrDraft":
        """Object stores cannot rename a folder, so there the draft is at `url` itself."""
        if storage.is_remote(url):
            storage.remove(url)
        else:
            url = storage.join(scratch, f"draft-{uuid.uuid4().hex[:8]}")
        with tempfile.TemporaryDirectory() as folder, _quietly():
            one, root = Path(folder, "one"), Path(folder, "store")
            one.write_bytes(storage.read_bytes(pattern))
            _write(anndata.read_h5ad(one), root, as_zarr=True)
            assembly.lay_out(zarr.open_group(root, mode="r+", use_consolidated=False))
            zarr.consolidate_metadata(root)
            files = {f.relative_to(root).as_posix(): f for f in root.rglob("*") if f.is_file()}
            contents = {name: file.read_bytes() for name, file in files.items()}
        last = {name: contents.pop(name) for name in files if "/" not in name}
        _put(url, contents)
        return cls(assembly, url, last)

    def fill(self, first: int, last: int) -> None:
        self.assembly.fill(self._array, first, last)

    def finish(self, scratch: str, url: str) -> None:
        _put(self.url, self.last)
        if self.url != url:
            if os.path.lexists(url):
                os.replace(url, storage.join(scratch, f"old-{uuid.uuid4().hex[:8]}"))
            os.replace(self.url, url)

    def _array(self, path: str) -> Any:
        """The array, set to write every chunk.

        zarr would delete a chunk of zeros instead, and in doing so read its name as a pattern.
        """
        array = zarr.open_array(storage.zarr_store(storage.join(self.url, path)), mode="r+")
        config = {"write_empty_chunks": True}
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))


def _put(url: str, contents: dict[str, bytes]) -> None:
    fs, path = storage.filesystem(url)
    for name, content in contents.items():
        fs.pipe_file(storage.join(path, name), content)


@contextmanager
def _quietly() -> Iterator[None]:
    """Set anndata and the warnings for writing. Both are global, so threads take turns."""
    with (
        _turns,
        warnings.catch_warnings(),
        anndata.settings.override(allow_write_nullable_strings=True),
    ):
        warnings.filterwarnings("ignore", ".*(zarr v[23]|Consolidated metadata|shard).*")
        yield


@contextmanager
def _draft(url: str) -> Iterator[Path]:
    """A local place to write to, which takes the place of `url` if all goes well."""
    try:
        folder = None if storage.is_remote(url) else Path(url).parent
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
            draft = Path(scratch, "new")
            with _quietly():
                yield draft
            if folder is None:
                _upload(draft, url)
                return
            if os.path.isdir(url) or (draft.is_dir() and os.path.exists(url)):
                os.replace(url, Path(scratch, "old"))
            os.replace(draft, url)
    except OSError as error:
        raise InputError(f"{url} cannot be written ({error}). Give another place.") from error


def is_zarr(url: str) -> bool:
    return url.lower().endswith(".zarr")


def _holds_anndata(url: str) -> bool:
    """Whether the store has an AnnData and nothing else."""
    names = {name for name in storage.names(url) if not name.startswith(".")}
    return {"obs", "var"} <= names <= _SLOTS


def _write(adata: anndata.AnnData, path: Path, *, as_zarr: bool) -> None:
    # Left to itself, anndata would turn the caller's text columns into categories.
    if as_zarr:
        adata.write_zarr(path, convert_strings_to_categoricals=False)
    else:
        adata.write_h5ad(path, convert_strings_to_categoricals=False)


def _upload(draft: Path, url: str) -> None:
    """Object stores cannot rename a folder, so the metadata that marks a store whole goes last."""
    fs, inner = storage.filesystem(url)
    if draft.is_file():
        fs.put_file(str(draft), inner)
        return
    storage.remove(url)
    files = [file for file in draft.rglob("*") if file.is_file()]
    for file in sorted(files, key=lambda file: file.parent == draft):
        fs.put_file(str(file), storage.join(inner, file.relative_to(draft).as_posix()))
