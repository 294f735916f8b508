"""The prepared slices of a run, which need none of the input files.

slices.json          times, columns of the state, scale, α and genes
pca/                 zarr group: mean (genes,) and components (genes, PCs)
<n>/states           zarr array (cells, D) of the n-th slice in time, held out or not
<n>/names.json       its cells' names; pairs.json has their ids, if the data is paired
<n>/labels.json      the categories of each label; <n>/labels has the codes (cells, labels)
<n>/samples.json     with --sample-key, the samples' names; <n>/samples has the codes (cells,)
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tpdate_dist.inputs.scale import Scale
from tpdate_dist.inputs.times import Clock
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.store import storage

INDEX = "slices.json"


@dataclass(frozen=True)
class Slice:
    """One slice. Every array has a row for each cell, in the input's order."""

    url: str
    number: int  # its place in time among all slices, held out or not
    time: float
    label: str
    cells: int
    held_out: bool

    def states(self, rows: slice = slice(None)) -> Floats:
        """(cells, D) float32 rows [features | scaled position | further modalities]."""
        return storage.open_array(storage.join(self.url, "states"))[rows]

    def names(self) -> NDArray[Any]:
        return np.array(storage.read_json(storage.join(self.url, "names.json")), dtype=object)

    def labels(self) -> dict[str, pd.Categorical]:
        """Each column of --label-key, with the categories that occur in this slice."""
        categories = storage.read_json(storage.join(self.url, "labels.json"))
        if not categories:
            return {}
        codes = storage.read_array(storage.join(self.url, "labels"))
        return {
            key: pd.Categorical.from_codes(column, pd.Index(names, dtype=str))
            for (key, names), column in zip(categories.items(), codes.T, strict=True)
        }

    def samples(self) -> pd.Categorical | None:
        """Each cell's sample, under --sample-key. The first category is the first cell's."""
        codes, names = (storage.join(self.url, name) for name in ("samples", "samples.json"))
        if not (storage.exists(names) or storage.exists(codes)):
            return None
        categories = pd.Index(storage.read_json(names), dtype=str)
        return pd.Categorical.from_codes(storage.read_array(codes), categories)

    def pair_ids(self) -> NDArray[Any] | None:
        """Ids that are equal for the same cell in every slice, where the data has them."""
        ids = storage.read_json(storage.join(self.url, "pairs.json"))
        return None if ids is None else np.array(ids)


class Slices:
    """Reads what `prepare` wrote under `url`."""

    def __init__(self, url: str) -> None:
        self.url = storage.absolute(url)
        index = storage.read_json(storage.join(self.url, INDEX))
        slices = [
            Slice(storage.join(self.url, str(n)), n, **s) for n, s in enumerate(index["slices"])
        ]
        self.fitted = [s for s in slices if not s.held_out]
        self.held_out = [s for s in slices if s.held_out]
        first, last = self.fitted[0].time, self.fitted[-1].time
        self.inner_held_out = [s for s in self.held_out if first <= s.time <= last]
        widths = dict(index["modalities"])
        self.n_features: int = widths["features"]
        self.n_spatial: int = widths["spatial"]
        self.n_columns: int = sum(widths.values())
        bounds = pairwise([0, *accumulate(widths.values())])
        self.modalities: dict[str, slice] = dict(zip(widths, starmap(slice, bounds), strict=True))
        self.feature_key: str = index["feature_key"]
        self.time_key: str = index["time_key"]
        self.alpha: float = index["alpha"]
        self.genes: list[str] | None = index["genes"]
        self.expression: str = index["expression"]
        self.scale = Scale.from_json(index["scale"])
        clock = index["clock"]
        self._clock = Clock(
            clock["times"], clock["unit"] and tuple(clock["unit"]), clock["hyphenated"]
        )

    def to_user(self, positions: Floats) -> Floats:
        """Scaled positions in the user's units, as float64, with a constant column restored."""
        return self.scale.to_user(positions)

    def read_time(self, value: str | float) -> float:
        """A label or a number as a time. It snaps to a slice within float32 rounding."""
        return self._clock.read(value)

    def decode(self, features: Floats) -> Floats:
        """(cells, genes) log-normalised expression; input that was not counts keeps its form."""
        if self.genes is None:
            raise InputError(
                f"This run took its features from obsm[{self.feature_key!r}], so it knows no "
                f"genes. Drop {Option('genes', True)}, or fit again without {Option('features')}."
            )
        if self.expression == "features":
            return np.array(features, dtype=np.float32)
        return np.asarray(features, np.float32) @ self._pca["components"].T + self._pca["mean"]

    def cut_overshoot(self, decoded: Floats) -> Floats:
        """Stop log expression at 0, in place. scanpy's fold changes are NaN for a negative mean."""
        if self.expression in ("counts", "log"):
            np.maximum(decoded, 0, out=decoded)
        return decoded

    @cached_property
    def _pca(self) -> dict[str, Floats]:
        arrays = storage.read_arrays(storage.join(self.url, "pca"))
        return {name: array.astype(np.float32) for name, array in arrays.items()}


def write_slice(
    url: str,
    states: Floats,
    names: list[str],
    labels: Mapping[str, pd.Categorical],
    pair_ids: list[Any] | None,
    samples: pd.Categorical | None = None,
) -> None:
    storage.write_array(storage.join(url, "states"), states)
    if samples is not None:
        storage.write_array(storage.join(url, "samples"), samples.codes.astype(np.int32))
        storage.write_json(storage.join(url, "samples.json"), list(samples.categories))
    if labels:
        codes = np.column_stack([column.codes for column in labels.values()])
        storage.write_array(storage.join(url, "labels"), codes.astype(np.int32))
    categories = {key: list(column.categories) for key, column in labels.items()}
    for name, document in {"names": names, "labels": categories, "pairs": pair_ids}.items():
        storage.write_bytes(storage.join(url, f"{name}.json"), json.dumps(document).encode())
