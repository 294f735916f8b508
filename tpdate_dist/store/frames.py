"""Tables such as obs and var, as Arrow files, which keep each column's type."""

import hashlib
import io
from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from tpdate_dist.store import storage
from tpdate_dist.store.checksums import damaged


def encode_frame(frame: pd.DataFrame) -> bytes:
    """The table as an Arrow file, without its index. Of two namesakes, the first column is kept."""
    columns: dict[str, pd.Series] = {}
    for name, column in frame.reset_index(drop=True).items():
        columns.setdefault(str(name), _plain(column))
    file = io.BytesIO()
    pd.DataFrame(columns, index=pd.RangeIndex(len(frame))).to_feather(file)
    return file.getvalue()


def read_frame(url: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
    content = storage.read_bytes(url)
    try:
        return _decoded(content, columns)
    except (OSError, ValueError):  # The file had no checksum that would have told.
        raise damaged(url) from None


def frame_digest(encoded: bytes) -> bytes:
    """A digest of a table's contents, since its bytes change with the releases of Arrow."""
    digest = hashlib.sha256()
    for name, column in _decoded(encoded).items():
        form: object = column.dtype.name if column.dtype.kind in "biuf" else "text"
        if isinstance(column.dtype, pd.CategoricalDtype):
            form = column.cat.categories.tolist(), column.cat.ordered
        digest.update(repr((name, form)).encode())
        digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes())
    return digest.digest()


def _decoded(content: bytes, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """Decode a copy that Arrow owns. Its threads abort if they free Python's memory at exit."""
    with pa.BufferOutputStream() as copy:
        copy.write(content)
        source = pa.BufferReader(copy.getvalue())
    return pd.read_feather(source, columns, use_threads=False)


def _plain(column: pd.Series) -> pd.Series:
    """Numbers, truth values and categories of those as they are; all else as text.

    These are what both Arrow and AnnData can write.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.cat.categories
        if values.dtype.kind in "biuf" or values.inferred_type in ("string", "empty"):
            # anndata's `read_lazy` leaves NumPy's bool in `ordered`, which Arrow cannot write.
            return column.cat.as_ordered() if column.cat.ordered else column.cat.as_unordered()
    elif column.dtype.kind in "biuf":
        return column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    return column.astype(object).map(str, na_action="ignore").astype(object)
