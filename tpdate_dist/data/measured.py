"""Every gene and every obs column of the slices, kept so that a run predicts without its inputs.

measured.json   the genes, the form of their values, and where each slice's blocks start
var.arrow       the genes' columns
rates/          zarr group: the regression of each gene on the features
<n>/obs.arrow   the columns of the n-th slice in time, held out or not
<n>/<k>/        its k-th block of cells, as CSR
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from tpdate_dist.data.slices import Slice
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.store import storage
from tpdate_dist.store.frames import read_frame
from tpdate_dist.store.sparse import read_block

INDEX = "measured.json"


class Measured:
    """Reads what `write_measured` wrote under `url`.

    `kind` is counts, log or scaled. `genes` is None if the input had no usable expression, and
    `lacking` then says why.
    """

    def __init__(self, url: str) -> None:
        self.url = url
        index = storage.read_json(storage.join(url, INDEX))
        self.genes: list[str] | None = index["genes"]
        self.lacking: str | None = index["lacking"]
        self.kind: str = index["kind"]
        self.whole: bool = index["whole"]
        self.sparse: bool = index["sparse"]
        self.dtype = np.dtype(index["dtype"])
        self._slices = index["slices"]

    def var(self) -> pd.DataFrame:
        columns = read_frame(storage.join(self.url, "var.arrow"))
        return pd.DataFrame(dict(columns.items()), range(len(self.genes or ()))).set_axis(
            self.genes
        )

    def columns(self, s: Slice) -> list[str]:
        """The names of the slice's obs columns."""
        return list(self._slices[s.number]["columns"])

    def column(self, s: Slice, key: str) -> pd.Series:
        """obs[key] of the slice, or missing values if its input had no such column."""
        if key not in self.columns(s):
            return pd.Series(np.full(s.cells, np.nan))
        return read_frame(storage.join(self.url, str(s.number), "obs.arrow"), [key])[key]

    def absent(self, s: Slice) -> list[int]:
        """The genes that a held-out slice was not measured for. They read as 0."""
        return list(self._slices[s.number]["absent"])

    def blocks(self, s: Slice, rows: Ints) -> Iterator[sparse.csr_array]:
        """The values of `rows`, which are in rising order, a few at a time."""
        starts = self._slices[s.number]["starts"]
        bounds = np.searchsorted(rows, [*starts, s.cells]).tolist()
        for k, (first, stop) in enumerate(pairwise(bounds)):
            if first < stop:
                url = storage.join(self.url, str(s.number), str(k))
                block = read_block(url, len(self.genes or ()), self.dtype)
                yield block[rows[first:stop] - starts[k]]

    @cached_property
    def rates(self) -> dict[str, Floats]:
        """A gene's expected value is features @ `loadings` + `intercept`; `mean` is over cells."""
        return storage.read_arrays(storage.join(self.url, "rates"))
