"""AnnData in memory, in h5ad or zarr of any age, or as a table of a SpatialData store."""

import posixpath
import threading
import warnings
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd

from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.readers.files import open_store
from tpdate_dist.readers.matrices import BandedMatrix, Matrix, StoredMatrix
from tpdate_dist.readers.source import RAW, Source, gene_columns, in_memory
from tpdate_dist.store import storage

# Python has one list of warning filters, which two threads must not save and restore at once.
_filters = threading.RLock()


def from_memory(
    adata: anndata.AnnData, name: str, layer: str | None, form: str = "AnnData"
) -> Source:
    """An AnnData object. If `layer` asks for .raw, the matrix and the genes are those of .raw."""
    matrices: dict[str | None, Callable[[], Matrix]] = {
        key: partial(_member, in_memory, adata.layers, key)
        for key in adata.layers
        if key is not None
    }
    part, key, raw_genes = adata, None, 0 if adata.raw is None else adata.raw.n_vars
    if raw_genes and _asks_for_raw(layer, matrices):
        part, key, raw_genes, matrices = adata.raw, RAW, 0, {}
    # A backed matrix is read from its file. `read_lazy` gives a Dask array instead.
    if adata.isbacked and not adata.is_view and isinstance(adata.obs, pd.DataFrame):
        url = storage.absolute(adata.filename)
        matrices[key] = partial(_stored_matrix, url, "raw/X" if key else "X")
    elif adata.isbacked or part.X is not None:
        matrices[key] = lambda: in_memory(part.X)
    var = _native(_loaded(part.var))
    return Source(
        name,
        form,
        _native(_loaded(adata.obs)),
        gene_columns(var.index),
        matrices,
        {entry: partial(_member, _loaded, adata.obsm, entry) for entry in adata.obsm},
        adata.uns.get("paired_by"),
        var=var,
        raw_genes=raw_genes,
        uns=adata.uns.get,
    )


def from_store(name: str, base: str, layer: str | None) -> Source:
    """The AnnData at the key `base`, which is empty unless it is a table of SpatialData."""
    url = storage.absolute(name)
    with open_store(name) as root, _old_formats():
        form = "h5ad" if isinstance(root, h5py.File) else "zarr"
        group, key = root[base] if base else root, partial(posixpath.join, base)
        if hasattr(group["obs"], "dtype") or "var" not in group:
            # Files from before anndata 0.7 have another layout, which anndata can only read whole.
            return from_memory(_read_whole(url, group), name, layer, form)
        matrices: dict[str | None, Callable[[], Matrix]] = {
            own: partial(_stored_matrix, url, key("layers", own)) for own in _keys(group, "layers")
        }
        if "X" in group and _text(group["X"], "encoding-type") != "null":
            matrices[None] = partial(_stored_matrix, url, key("X"))
        var, raw_genes = _frame(group["var"]), 0
        raw = "raw/" if "raw" in group and not hasattr(group["raw"], "dtype") else "raw."
        if f"{raw}X" in group:
            opened = partial(_stored_matrix, url, key(f"{raw}X"))
            raw_var = _frame(group[f"{raw}var"]) if f"{raw}var" in group else None
            raw_var = pd.DataFrame(index=range(opened().shape[1])) if raw_var is None else raw_var
            if _asks_for_raw(layer, matrices):
                var, matrices = raw_var, {RAW: opened}
            else:
                raw_genes = len(raw_var)
        paired = "uns" in group and "paired_by" in group["uns"]
        return Source(
            name,
            "SpatialData" if base else form,
            _native(_frame(group["obs"])),
            gene_columns(var.index),
            matrices,
            {e: partial(_element, url, key("obsm", e)) for e in _keys(group, "obsm")},
            str(anndata.io.read_elem(group["uns"]["paired_by"])) if paired else None,
            var=_native(var),
            raw_genes=raw_genes,
            uns=partial(_stored_uns, url, key("uns")),
        )


def _loaded(element: Any) -> Any:
    """The element in memory. `read_lazy` gives tables of xarray and arrays of Dask."""
    if hasattr(element, "to_memory"):
        return element.to_memory()
    return element.compute() if hasattr(element, "compute") else element


def _member(convert: Callable[[Any], Any], members: Mapping[str, Any], key: str) -> Any:
    """Looking a member up may already copy or load it, so that too is put off."""
    return convert(members[key])


def _text(node: Any, attribute: str) -> str:
    """An attribute as text. R writes it as bytes, or as an array with one entry."""
    value = next(iter(np.ravel(node.attrs.get(attribute, ""))), "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _frame(node: Any) -> pd.DataFrame:
    """A table. If it lacks anndata's attributes, it is built from its columns or its records."""
    table = anndata.io.read_elem(node)
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, Mapping):
        levels = table.get("__categories", {})
        columns = {name: _column(values, levels.get(name)) for name, values in table.items()}
        columns = {name: values for name, values in columns.items() if np.ndim(values) == 1}
        index = next((n for n in (_text(node, "_index"), "_index", "index") if n in columns), None)
    else:
        columns = {name: table[name] for name in table.dtype.names}
        index = table.dtype.names[0]
    frame = pd.DataFrame({name: _decoded(values) for name, values in columns.items()})
    return frame if index is None else frame.set_index(index).rename_axis(None)


def _column(values: Any, levels: Any = None) -> Any:
    """A column with categories or with missing values is itself a group of two arrays."""
    if isinstance(values, Mapping) and set(values) == {"codes", "categories"}:
        return _column(values["codes"], _column(values["categories"]))
    if isinstance(values, Mapping) and set(values) == {"values", "mask"}:
        return pd.Series(values["values"]).mask(values["mask"].astype(bool)).to_numpy()
    return values if levels is None else pd.Categorical.from_codes(values, _decoded(levels))


def _decoded(values: Any) -> Any:
    if isinstance(values, np.ndarray) and values.dtype.kind in "SO":
        return [value.decode() if isinstance(value, bytes) else value for value in values.tolist()]
    return values


def _stored_uns(url: str, uns: str, key: str) -> Any:
    def read(node: Any) -> Any:
        if hasattr(node, "dtype"):
            return anndata.io.read_elem(node)
        return {name: read(node[name]) for name in node if name != "images"}

    with (
        open_store(url) as root,
        _old_formats(),
        suppress(Exception),
    ):  # uns is only a clue to units.
        return read(root[uns][key])


def _native(frame: pd.DataFrame) -> pd.DataFrame:
    """Neither pandas nor Arrow computes on big-endian numbers, and Arrow has no long double."""
    frame = frame.copy(deep=False)
    for n, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and (not dtype.isnative or dtype.char == "g"):
            wanted = np.float64 if dtype.char == "g" else dtype.newbyteorder("=")
            frame.isetitem(n, frame.iloc[:, n].to_numpy().astype(wanted))
    return frame


def _asks_for_raw(layer: str | None, layers: Container[str | None]) -> bool:
    """Both "raw" and ".raw" mean .raw, unless a layer has that name."""
    return layer in ("raw", RAW) and layer not in layers


@contextmanager
def _old_formats() -> Iterator[None]:
    """Silence anndata's remarks on a file's age or repeated names, which need no action."""
    with _filters, warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("default", TpdateWarning)  # Other threads may issue these.
        yield


def _keys(group: Any, key: str) -> list[str]:
    return sorted(group[key].keys()) if key in group else []


def _element(url: str, key: str) -> Any:
    with open_store(url) as root, _old_formats():
        node = root[key]
        plain = not hasattr(node, "dtype") and not _text(node, "encoding-type")
        return _frame(node) if plain and "indptr" not in node else anndata.io.read_elem(node)


def _read_whole(url: str, root: Any) -> anndata.AnnData:
    if not isinstance(root, h5py.File):
        return anndata.read_zarr(root)
    fs, path = storage.filesystem(url)
    with fs.open(path, "rb") as file:
        return anndata.read_h5ad(file if storage.is_remote(url) else path)


def _stored_matrix(url: str, key: str) -> Matrix:
    with open_store(url) as root:
        node = root[key]
        if hasattr(node, "dtype"):
            return StoredMatrix(url, key, node.shape, dense=True)
        layout = _text(node, "encoding-type") or _text(node, "h5sparse_format")
        if not layout:
            raise ValueError(f"{key} does not say whether it is stored by rows or by columns")
        cells, genes = map(int, node.attrs["shape" if "shape" in node.attrs else "h5sparse_shape"])
        # zarr reads a lost chunk as zeros, and leaves out a chunk of zeros. A sparse matrix has
        # none among its values. Among its indices, only rows of a single entry could make one.
        for name in ["data", "indices"] if node["data"].size > max(cells, genes) else ["data"]:
            if hasattr(own := node[name], "nchunks") and own.size:
                single = name == "indices" and own.size % own.chunks[0] == 1
                if own.nchunks_initialized < own.nchunks - single:
                    raise OSError(f"chunks of {key}/{name} are missing")
        if layout.startswith("csc"):
            return BandedMatrix(node, (cells, genes))
        return StoredMatrix(url, key, (cells, genes), dense=False)
