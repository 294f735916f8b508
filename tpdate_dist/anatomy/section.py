"""A section at any angle through a depth series, as an AnnData."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import anndata
import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from tpdate_dist.anatomy.plane import Plane
from tpdate_dist.anatomy.slab import Layer, Slab
from tpdate_dist.anatomy.stack import Stack, positive
from tpdate_dist.execution import heap
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import note
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.pipeline.products import detached, make, section_memory
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.prediction.columns import label_column
from tpdate_dist.prediction.counts import stacked, with_counts
from tpdate_dist.prediction.moment import locate
from tpdate_dist.prediction.predict import Carried, Contents, assemble, checked_moments
from tpdate_dist.runs.run import Run
from tpdate_dist.units import Unit

_STAGE = "section"
_MOST_COPIES = 200
_RELEASED_AT_ONCE = 0.15e9  # bytes

Placed = list[tuple[Carried, Floats]]
# Some of the section's cells, with their counts in blocks of rows.
Piece = tuple[AnnData, list[csr_array]]


def section(
    run: Run,
    point: ArrayLike,
    normal: ArrayLike,
    contents: Contents,
    settings: Settings,
    *,
    thickness: float,
    depth_scale: float | None = None,
    slice_thickness: float | None = None,
) -> AnnData:
    """Units draw the layers that the slab crosses, and then give genes to its cells alone."""
    plane, thickness = Plane.checked(point, normal), positive("thickness", thickness)
    stack = Stack.of(run, depth_scale)
    checked_moments(run, [run.slices.fitted[0].time], contents)
    for key in contents.columns:
        label_column(run, run.slices.fitted[0], key)
    measured = _slice_thickness(stack, thickness, slice_thickness)
    slab = Slab(stack, plane, thickness, measured, contents.texture)
    edges = slab.edges()
    heights = ((edges[:-1] + edges[1:]) / 2).tolist()
    pairs = dict.fromkeys(locate(run.slices, stack.depth(z)).pair for z in heights)

    def product(place: Workplace) -> AbstractContextManager[Unit]:
        room, memory = place.engine().room(), section_memory(run, contents.genes)
        layers = stack.units(_STAGE, stack.blocks(heights, room), partial(slab.layer, edges), room)
        chosen = Unit(_STAGE, "choosing its cells", partial(_chosen, slab), layers, 1, memory)
        pieces = [
            Unit(_STAGE, f"pair {k}", partial(_piece, slab, contents, k), [chosen], 1, memory)
            for k in pairs
        ]
        whole = partial(_whole, slab, contents)
        return nullcontext(Unit(_STAGE, "its end", whole, pieces, weight=0, kind="driver"))

    return make(run, settings, product, many=len(pairs) > 1)[0]


def _slice_thickness(stack: Stack, thickness: float, given: float | None) -> float:
    """By default that of the section, as far as slices so thick would not overlap."""
    if given is not None:
        if min(thickness, stack.gap) > _MOST_COPIES * positive("slice_thickness", given):
            raise InputError(
                f"With slices only {given:g} thick, the section would repeat each cell hundreds of "
                f"times. Give {Option('slice_thickness')} in the units of x and y."
            )
        return float(given)
    slices = stack.run.slices
    depths = np.unique([piece.time for piece in (*slices.fitted, *slices.held_out)])
    closest = float(np.diff(depths).min() * abs(stack.scale))
    if thickness <= closest * (1 + 1e-6):
        return thickness
    note(
        f"The measured slices are taken to be {closest:.4g} thick, which is how far apart they "
        f"lie. If they are thinner, give {Option('slice_thickness')}."
    )
    return closest


def _chosen(slab: Slab, *blocks: list[Layer]) -> Placed:
    return slab.join([layer for block in blocks for layer in block])


def _piece(slab: Slab, contents: Contents, pair: int, placed: Placed) -> Piece | None:
    if not (own := [(part, places) for part, places in placed if part.moment.pair == pair]):
        return None
    run, places = detached(slab.stack.run), np.vstack([places for _, places in own])
    cells, blocks, _ = assemble(run, [part for part, _ in own], contents)
    cells.obsm["spatial"], cells.obsm["spatial_3d"] = places @ slab.plane.axes.T, places
    cells.obs[run.slices.time_key] = places[:, 2] / slab.stack.scale
    if run.settings.growth:
        cells.obs["mass"] = np.concatenate([part.cells.mass for part, _ in own])
    return cells, list(blocks or ())


def _whole(slab: Slab, contents: Contents, *found: Piece | None) -> AnnData:
    pieces, plane = [piece for piece in found if piece], slab.plane
    cells = anndata.concat([own for own, _ in pieces], merge="first", index_unique="-")
    cells.obs_names = [str(k) for k in range(cells.n_obs)]
    if contents.counts:
        cells.X = stacked(_handed_over(pieces), cells.n_obs, with_counts(slab.stack.run))
    # Its cells have many depths, and are still one slice to `tpd.pl`.
    cells.uns["tpdate"] = {"time_key": ""}
    cells.uns["section"] = {
        "point": plane.point,
        "normal": plane.normal,
        "axes": plane.axes,
        "thickness": slab.thickness,
        "slice_thickness": slab.measured,
        "depth_scale": slab.stack.scale,
    }
    return cells


def _handed_over(pieces: list[Piece]) -> Iterator[csr_array]:
    """Each block is let go once it has been copied, so the counts are not held twice."""
    copied = 0
    for _, blocks in pieces:
        while blocks:
            yield (block := blocks.pop(0))
            if (copied := copied + block.data.nbytes + block.indices.nbytes) > _RELEASED_AT_ONCE:
                heap.release(copied)
                copied = 0
