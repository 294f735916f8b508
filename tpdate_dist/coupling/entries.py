"""A plan as the lists of entries in which shards hand it over."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Entries = Mapping[str, NDArray[Any]]


def assemble(parts: Sequence[Entries], shape: tuple[int, int]) -> csr_array:
    """One matrix from parts that each hold "rows", "cols" and "mass"."""
    rows, cols, mass = (np.concatenate([p[key] for p in parts]) for key in ("rows", "cols", "mass"))
    return csr_array((mass, (rows.astype(np.int32), cols.astype(np.int32))), shape=shape)
