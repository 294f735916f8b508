"""An image and its labels as multiscale OME-Zarr 0.5, whose planes workers fill side by side."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import zarr
from matplotlib.colors import to_rgba

from tpdate_dist import __version__
from tpdate_dist.anatomy.grid import Grid, Labels, file_names
from tpdate_dist.figures.colours import PALETTE
from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.store import storage

UNITS = ("nanometer", "micrometer", "millimeter", "centimeter")
_TILE = 512  # A chunk is such a square of one plane, so no two workers share one.
_SMALLEST = 64  # The last level has no side longer than this.
_MARK = "tpdate_voxels"
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


@dataclass(frozen=True, eq=False)
class Image:
    """At `url`, on the `grid`: a float32 image (c, z, y, x), and an image (z, y, x) for each label.

    `values` says what the `channels` hold.
    """

    url: str
    grid: Grid
    unit: str
    channels: list[str]
    values: str
    labels: list[Labels]

    @cached_property
    def levels(self) -> list[Grid]:
        """Each halves the axes of the one before along which that is finest."""
        levels = [self.grid]
        while len(levels) < 2 or max(levels[-1].shape) > _SMALLEST:
            fine = levels[-1]
            several = np.array(fine.shape) > 1
            steps = 1 + several * (fine.size < 2 * fine.size[several].min(initial=np.inf))
            shape = tuple(-(-n // int(step)) for n, step in zip(fine.shape, steps, strict=True))
            levels.append(Grid(fine.origin + (steps - 1) * fine.size / 2, fine.size * steps, shape))
        return levels

    @property
    def nbytes(self) -> int:
        """Before compression."""
        each = 4 * len(self.channels) + sum(own.dtype.itemsize for own in self.labels)
        return each * sum(math.prod(level.shape) for level in self.levels)

    @cached_property
    def _label_names(self) -> list[str]:
        return file_names(str(own.key) for own in self.labels)

    def begin(self) -> None:
        """The arrays, without the metadata that makes them an image."""
        root = self._root("w")
        about = {"version": __version__, "values": self.values, "labels": self._label_names}
        root.attrs[_MARK] = about
        images: list[Any] = [(root, (len(self.channels),), np.float32)]
        for own, name in zip(self.labels, self._label_names, strict=True):
            images.append((root.require_group("labels").create_group(name), (), own.dtype))
        for (group, channels, dtype), (k, level) in product(images, enumerate(self.levels)):
            shape = (*channels, *level.shape)
            chunks = (*[1] * (len(shape) - 2), *(min(n, _TILE) for n in shape[-2:]))
            names = list("czyx"[-len(shape) :])
            group.create_array(
                str(k), shape=shape, dtype=dtype, chunks=chunks, dimension_names=names
            )

    def arrays(self, level: int) -> list[Any]:
        """The image, and then each label's, to write to."""
        paths = [str(level), *(f"labels/{name}/{level}" for name in self._label_names)]
        stores = (storage.zarr_store(storage.join(self.url, path)) for path in paths)
        # By default zarr deletes a chunk of zeros, by a name that it takes as a pattern.
        config = {"write_empty_chunks": True}
        return [
            zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))
            for array in (zarr.open_array(store, mode="r+") for store in stores)
        ]

    def tiles(self, level: int) -> Iterator[tuple[slice, slice]]:
        sides = self.levels[level].shape[1:]
        y, x = ([slice(k, min(k + _TILE, n)) for k in range(0, n, _TILE)] for n in sides)
        return product(y, x)

    def shrink(self, level: int, planes: Sequence[int], *_: Any) -> None:
        """Fill these planes of a level from the one before: with means, and the commonest label."""
        steps = np.rint(self.levels[level].size / self.levels[level - 1].size).astype(int).tolist()
        (fine, *fine_labels), (coarse, *coarse_labels) = self.arrays(level - 1), self.arrays(level)
        for k, tile in product(planes, self.tiles(level)):
            target = (slice(k, k + 1), *tile)
            source = [slice(t.start * n, t.stop * n) for t, n in zip(target, steps, strict=True)]
            for channel in range(len(self.channels)):
                coarse[channel, *target] = _gathered(fine[channel, *source], steps).mean(axis=0)
            for small, large in zip(coarse_labels, fine_labels, strict=True):
                codes = _gathered(large[tuple(source)], steps)
                votes = np.array([(codes == own).sum(axis=0) for own in codes])
                small[target] = np.take_along_axis(codes, votes.argmax(axis=0)[None], axis=0)[0]

    def finish(self, ranges: Floats) -> None:
        """`ranges` (channels, 2) are the values between which a viewer starts its colours."""
        root = self._root("r+")
        for own, name in zip(self.labels, self._label_names, strict=True):
            described = {"multiscales": self._multiscales(name, "zyx"), "image-label": _key(own)}
            root[f"labels/{name}"].attrs["ome"] = {"version": "0.5"} | described
        if self.labels:
            root["labels"].attrs["ome"] = {"version": "0.5", "labels": self._label_names}
        channels = [
            {"label": name, "color": _COLOURS[k % len(_COLOURS)], "active": k < 3}
            | {"window": {"min": low, "max": high, "start": low, "end": high}}
            for k, (name, (low, high)) in enumerate(
                zip(self.channels, ranges.tolist(), strict=True)
            )
        ]
        root.attrs["ome"] = {
            "version": "0.5",
            "multiscales": self._multiscales(self.values, "czyx"),
            "omero": {"channels": channels},
        }

    def _root(self, mode: str) -> Any:
        return zarr.open_group(storage.zarr_store(self.url), mode=mode, zarr_format=3)

    def _multiscales(self, name: str, axes: str) -> list[dict[str, Any]]:
        described = [{"name": "c", "type": "channel"}] * ("c" in axes)
        datasets = [
            {
                "path": str(k),
                "coordinateTransformations": [
                    {"type": "scale", "scale": [1.0, *level.size.tolist()][-len(axes) :]},
                    {
                        "type": "translation",
                        "translation": [0.0, *level.origin.tolist()][-len(axes) :],
                    },
                ],
            }
            for k, level in enumerate(self.levels)
        ]
        described += [{"name": axis, "type": "space", "unit": self.unit} for axis in "zyx"]
        return [{"name": name, "axes": described, "datasets": datasets}]


def check_destination(url: str) -> None:
    """Only an empty folder, or a store that we wrote and that holds nothing else, is replaced."""
    if not url.lower().endswith(".zarr"):
        raise InputError(f"{url} is not the name of a zarr store. End it in .ome.zarr.")
    fs, path = storage.filesystem(url)
    names = {name for name in storage.names(url) if not name.startswith(".")}
    if not fs.isfile(path) and not storage.names(url):
        return
    alike = "zarr.json" in names and all(map(str.isdigit, names - {"zarr.json", "labels"}))
    if not (
        alike and _MARK.encode() in (root := storage.read_bytes(storage.join(url, "zarr.json")))
    ):
        raise InputError(f"{url} holds other data. Give another name.")
    # A viewer keeps the segmentations that a user adds beside ours.
    ours = {"zarr.json", *json.loads(root)["attributes"][_MARK].get("labels", ())}
    names = {name for name in storage.names(storage.join(url, "labels")) if name[0] != "."}
    if added := sorted(names - ours):
        raise InputError(
            f"{url} holds other data, in labels/{added[0]}. Move that, or give another name."
        )


def _gathered(block: np.ndarray, steps: list[int]) -> np.ndarray:
    """The fine voxels of each coarse one, along a new first axis. An odd edge is repeated."""
    block = np.pad(block, [(0, -n % s) for n, s in zip(block.shape, steps, strict=True)], "edge")
    corners = product(*map(range, steps))
    return np.array([block[z :: steps[0], y :: steps[1], x :: steps[2]] for z, y, x in corners])


def _key(labels: Labels) -> dict[str, Any]:
    colours = [[round(255 * part) for part in to_rgba(colour)] for colour in PALETTE]
    numbered = list(enumerate(labels.names, 1))
    return {
        "colors": [
            {"label-value": k, "rgba": colours[(k - 1) % len(colours)]} for k, _ in numbered
        ],
        "properties": [{"label-value": k, "name": name} for k, name in numbered],
        "source": {"image": "../../"},
    }
