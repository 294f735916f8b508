"""Genes and labels of a depth series on a grid of voxels, written a plane at a time."""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, vstack

from tpdate_dist.anatomy.grid import Footprint, Grid, Labels
from tpdate_dist.anatomy.ome import UNITS, Image, check_destination
from tpdate_dist.anatomy.stack import Stack, positive
from tpdate_dist.interface.errors import InputError, Option, did_you_mean
from tpdate_dist.interface.options import as_list
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Floats, Ints
from tpdate_dist.numerics.groups import in_blocks
from tpdate_dist.pipeline.products import make
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.prediction.counts import count_blocks
from tpdate_dist.prediction.predict import Carried
from tpdate_dist.runs.run import Run
from tpdate_dist.store import storage
from tpdate_dist.store.write_errors import explaining_write_errors
from tpdate_dist.units import Unit

_STAGE = "voxels"
_MOST_BYTES = 10**14  # For an object store, which does not say how much room it has.


@dataclass(frozen=True, eq=False)
class Genes:
    """The `names`, which are these `columns` of the `counts`, or else of the smooth view."""

    names: list[str]
    columns: Ints
    counts: bool

    @classmethod
    def of(cls, run: Run, genes: str | Sequence[str] | None) -> Self:
        """Only a run that has kept no counts gives the smooth view."""
        names = [] if genes is None else list(dict.fromkeys(as_list(genes)))
        measured = run.measured.genes if run.measured else None
        known = measured or run.slices.genes or []
        for name in names:
            if name not in known:
                raise InputError(
                    f"{name!r} is not among the {len(known):,} genes of this run."
                    f"{did_you_mean(name, known)} Give {Option('genes')} names out of the input's "
                    "var_names."
                )
        return cls(names, np.array([known.index(name) for name in names], int), bool(measured))

    def values(self, run: Run, part: Carried) -> Floats:
        """(cells, genes)."""
        if self.counts:
            blocks = count_blocks(run, part.cells, part.states, part.moment.time, self.columns)
            return vstack(list(blocks)).toarray()
        slices, features = run.slices, part.states[:, run.slices.modalities["features"]]
        decoded = in_blocks(lambda x: slices.decode(x)[:, self.columns], features, rows=4096)
        return slices.cut_overshoot(decoded)


@dataclass(frozen=True, eq=False)
class Voxels:
    """The `image` is a draft until it is whole, and then takes the name `out`."""

    stack: Stack
    image: Image
    genes: Genes
    texture: bool
    out: str

    @classmethod
    def checked(
        cls,
        run: Run,
        size: float | Sequence[float],
        out: str | os.PathLike[str],
        *,
        genes: str | Sequence[str] | None = None,
        label_key: str | Sequence[str] | None = None,
        depth_scale: float | None = None,
        unit: str = "micrometer",
        texture: bool = True,
    ) -> Self:
        sides = [positive("size", side) for side in as_list(size)]
        if len(sides) not in (1, 3):
            raise InputError(f"{Option('size')} is {size!r}. Give one number, or x, y and z.")
        if unit not in UNITS:
            raise InputError(f"{Option('unit')} is {unit!r}. Give one of {', '.join(UNITS)}.")
        stack, chosen = Stack.of(run, depth_scale), Genes.of(run, genes)
        keys = run.settings.label_key if label_key is None else as_list(label_key)
        labels = [Labels.of(run, key) for key in dict.fromkeys(keys)]
        check_destination(url := storage.absolute(out))

        # The centres of the outermost planes are at the outermost slices, or just within them.
        voxel = np.resize(sides, 3)[::-1]
        half = (np.floor(np.ptp(stack.heights) / voxel[0] + 1e-6) + 1) * voxel[0] / 2
        middle = stack.heights[[0, -1]].mean()
        grid = Grid.over(stack, voxel, middle - half, middle + half)
        # Object stores cannot rename a folder, so there the draft is at its place already.
        draft = url if storage.is_remote(url) else f"{url}.partial-{uuid.uuid4().hex[:8]}"
        values = "cells" if not chosen.names else "counts" if chosen.counts else "smooth view"
        image = Image(draft, grid, unit, chosen.names or ["cells"], values, labels)
        _check_room(image, url)
        return cls(stack, image, chosen, texture, url)

    def write(self, settings: Settings) -> str:
        """Where `settings` say to compute."""
        draft = self.image.url
        try:
            with explaining_write_errors(self.out):
                make(self.stack.run, settings, self._making, writes=[draft])
        finally:
            if draft != self.out:
                shutil.rmtree(draft, ignore_errors=True)
        return self.out

    @contextmanager
    def _making(self, place: Workplace) -> Iterator[Unit]:
        room, stack, image = place.engine().room(), self.stack, self.image
        try:
            storage.remove(image.url)
            image.begin()
        except OSError as error:
            raise InputError(
                f"{self.out} cannot be written ({error}). Give another {Option('out')}."
            ) from error
        before = planes = stack.units(
            _STAGE, stack.blocks(image.grid.heights, room), self._plane, room
        )
        for level, grid in enumerate(image.levels[1:], 1):
            blocks = np.array_split(np.arange(grid.shape[0]), min(room.cpus, grid.shape[0]))
            calls = (partial(image.shrink, level, own.tolist()) for own in blocks)
            before = [Unit(_STAGE, f"level {level}", call, before, weight=0.1) for call in calls]
        yield Unit(_STAGE, "its end", self._finish, [*planes, *before], weight=0, kind="driver")

    def _plane(self, run: Run, k: int) -> Floats:
        """Write plane k, and give the range (channels, 2) of nearly all its cells' values."""
        image, grid = self.image, self.image.grid
        parts = self.stack.layer(run, grid.origin[0] + k * grid.size[0], self.texture)
        positions = np.vstack([self.stack.positions(part.states) for part in parts])
        values = np.vstack([self.genes.values(run, p) for p in parts]) if self.genes.names else None
        codes = [labels.codes(run, parts) for labels in image.labels]
        footprint, (channels, *label_images) = Footprint(positions), image.arrays(0)
        ranges = []
        for tile in image.tiles(0):
            shape = [side.stop - side.start for side in tile]
            voxels, cells, held = _members(grid, tile, positions, footprint)
            shares = 1 / np.maximum(held, 1)[voxels]
            means = csr_array((shares, (voxels, cells)), (len(held), len(positions)))
            own = []
            for channel in range(len(image.channels)):
                found = held if values is None else means @ values[:, channel]
                channels[channel, k, *tile] = found.reshape(shape)
                own.append(np.quantile(found, [0.001, 0.999]))
            ranges.append(own)
            for array, labels in zip(label_images, codes, strict=True):
                array[k, *tile] = _commonest(voxels, labels[cells], len(held)).reshape(shape)
        return _widest(ranges)

    def _finish(self, *results: list[Floats] | None) -> None:
        ranges = _widest([own for block in results for own in block or ()])
        ranges[:, 1] += ranges[:, 0] == ranges[:, 1]
        self.image.finish(ranges)
        if self.image.url != self.out:
            check_destination(self.out)
            storage.remove(self.out)
            os.replace(self.image.url, self.out)


def _members(
    grid: Grid, tile: tuple[slice, slice], positions: Floats, footprint: Footprint
) -> tuple[Ints, Ints, Ints]:
    """Pairs of a voxel of the tile and a cell that stands for it, and the cells in each voxel.

    Those are the cells that it holds. In the tissue, a voxel that holds none has the nearest.
    """
    start, stop = np.array([[side.start, side.stop] for side in tile]).T
    at = np.rint((positions[:, ::-1] - grid.origin[1:]) / grid.size[1:]).astype(np.int64)
    cells = np.flatnonzero(((at >= start) & (at < stop)).all(axis=1))
    voxels = np.ravel_multi_index(tuple((at[cells] - start).T), stop - start)
    held = np.bincount(voxels, minlength=(stop - start).prod())
    empty = np.flatnonzero(held == 0)
    owners = footprint.owners(grid.centres(*tile)[empty])
    return np.append(voxels, empty[owners >= 0]), np.append(cells, owners[owners >= 0]), held


def _commonest(voxels: Ints, codes: Ints, count: int) -> Ints:
    """For each of so many voxels, the code that most of its pairs have."""
    pairs = voxels * (int(codes.max(initial=0)) + 1) + codes
    _, first, votes = np.unique(pairs, return_index=True, return_counts=True)
    # A tie is drawn by lot, or the label of the lowest code would grow at the cost of the others.
    ranked = first[np.lexsort((np.random.default_rng(0).random(len(first)), -votes))]
    filled, best = np.unique(voxels[ranked], return_index=True)
    found = np.zeros(count, codes.dtype)
    found[filled] = codes[ranked[best]]
    return found


def _widest(ranges: Sequence[Any]) -> Floats:
    return np.column_stack([np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]])


def _check_room(image: Image, url: str) -> None:
    free = _MOST_BYTES
    if not storage.is_remote(url):
        free = shutil.disk_usage(next(p for p in Path(url).parents if p.exists())).free
    if image.nbytes > free:
        sides = " × ".join(f"{n:,}" for n in image.grid.shape[::-1])
        raise InputError(
            f"A grid of {sides} voxels takes up to {image.nbytes / 1e9:,.1f} GB, and there is room "
            f"for {free / 1e9:,.1f} GB at {url}. Give a larger {Option('size')}, which is in the "
            f"units of x and y, fewer genes, or another {Option('out')}."
        )
