"""Copying the inputs' values and columns into the run folder, chunk by chunk."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from tpdate_dist.data.chunk_units import Chunks, batches, chunk_memory, total
from tpdate_dist.data.measured import INDEX
from tpdate_dist.data.slices import Slice, Slices
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.inputs.recipe import choose_kind
from tpdate_dist.inputs.samples import join
from tpdate_dist.inputs.scan import kind_of
from tpdate_dist.inputs.values import read_values
from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.progress import Progress, ignore
from tpdate_dist.interface.settings import Settings
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.readers.matrices import Chunk
from tpdate_dist.store import storage
from tpdate_dist.store.frames import encode_frame, frame_digest
from tpdate_dist.store.sparse import write_block
from tpdate_dist.synthesis.counts import relative_levels
from tpdate_dist.units import Runner, Unit

# Of the features' largest variance. It leaves out directions in which they do not vary.
_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Archive:
    """What is to be kept: the `obs` of each slice, and its `parts` over the shared genes."""

    obs: list[bytes]
    columns: list[list[str]]
    var: bytes = b""
    parts: Sequence[Sequence[Chunk]] = ()
    form: Any = None
    digests: Sequence[bytes] = ()

    @classmethod
    def of(cls, inputs: Inputs, settings: Settings) -> Self:
        tables = [s.obs for s in inputs.joined]
        names = [list(dict.fromkeys(map(str, table))) for table in tables]
        archive = cls([encode_frame(table) for table in tables], names)
        try:
            return replace(archive, **_expression(inputs, settings))
        except InputError as error:
            if settings.features in (None, "X"):
                raise
            # The fit has its features from obsm, and does not need the expression.
            form = {"genes": None, "kind": "scaled", "whole": False, "sparse": False, "dtype": "f4"}
            return replace(archive, form=form | {"lacking": error.args[0]})

    @property
    def fingerprint(self) -> str:
        """Of all that the inputs' own fingerprint leaves out."""
        form = repr(self.form | {"lacking": None}).encode()
        tables = [frame_digest(table) for table in (*self.obs, self.var) if table]
        return hashlib.sha256(b"".join([*tables, form, *self.digests])).hexdigest()


def write_measured(
    archive: Archive,
    slices: Slices,
    url: str,
    run: Runner,
    progress: Progress = ignore,
    cpus: int = 1,
) -> None:
    """Write what `Measured` reads, in units for so many `cpus`. The index is written last."""
    ordered = sorted(slices.fitted + slices.held_out, key=lambda s: s.number)
    # Features that are the genes themselves need no regression.
    features = slice(0) if slices.feature_key == "X" else slices.modalities["features"]
    records, tables, places = [], [], []
    for s, obs, columns in zip(ordered, archive.obs, archive.columns, strict=True):
        folder = storage.join(url, str(s.number))
        write = partial(storage.write_bytes, storage.join(folder, "obs.arrow"), obs)
        tables.append(Unit("measured", f"the table of slice {s.label}", write, weight=0.01))
        parts = archive.parts[s.number] if archive.parts else ()
        starts = np.cumsum([0, *(len(chunk.rows) for chunk in parts)]).tolist()
        places += [(s, starts[k], storage.join(folder, str(k))) for k in range(len(parts))]
        absent = sorted({int(k) for chunk in parts for k in np.flatnonzero(chunk.columns < 0)})
        records.append({"starts": starts[:-1], "columns": columns, "absent": absent})
    chunks = [chunk for parts in archive.parts for chunk in parts]
    keep, memory = partial(_keep, features, archive.form["kind"]), chunk_memory(chunks)
    blocks = [
        Unit(
            "measured",
            "keeping counts",
            partial(keep, places[own], Chunks(chunks[own])),
            (),
            1,
            memory,
        )
        for own in batches(len(chunks), cpus)
    ]
    sums = (term for term in run([*tables, *blocks], progress) if term is not None)
    if archive.parts:
        gram, cross = np.hsplit(summed := total(sums), [len(summed)])
        rates = {"mean": cross[-1] / gram[-1, -1]}
        rates |= _regression(gram, cross) if len(gram) > 1 else {}
        storage.write_arrays(storage.join(url, "rates"), rates)
        storage.write_bytes(storage.join(url, "var.arrow"), archive.var)
    else:
        list(sums)
    storage.write_json(storage.join(url, INDEX), archive.form | {"slices": records})


def _keep(
    features: slice, kind: str, places: Sequence[tuple[Slice, int, str]], chunks: Sequence[Chunk]
) -> Floats:
    """Write each chunk, which starts at a row of a slice, to its URL. Return Xᵀ [X | levels].

    X has the `features` of the fitted cells, and a last column of ones.
    """
    states = lru_cache(1)(Slice.states)

    def term(place: tuple[Slice, int, str], chunk: Chunk) -> Floats:
        (s, start, url), block = place, chunk.read_exactly()
        write_block(url, block)
        design = np.full((len(chunk.rows), features.stop + 1), float(not s.held_out))
        if features.stop and not s.held_out:
            design[:, :-1] = states(s)[start : start + len(design), features]
        return np.hstack([design.T @ design, (relative_levels(block, kind).T @ design).T])

    return total(map(term, places, chunks))


def _regression(gram: Floats, cross: Floats) -> dict[str, Floats]:
    """Least squares from the sums XᵀX and XᵀY, where the last column of X is 1."""
    cells = gram[-1, -1]
    centre, mean = gram[-1, :-1] / cells, cross[-1] / cells
    covariance = gram[:-1, :-1] / cells - np.outer(centre, centre)
    inverse = np.linalg.pinv(covariance, rcond=_RANK_TOLERANCE, hermitian=True)
    loadings = inverse @ (cross[:-1] / cells - np.outer(centre, mean))
    return {"loadings": loadings, "intercept": mean - centre @ loadings}


def _expression(inputs: Inputs, settings: Settings) -> dict[str, Any]:
    slices, genes, kind = inputs.slices, inputs.genes, inputs.recipe.kind
    if settings.features not in (None, "X"):
        slices, genes = read_values(slices, replace(settings, features=None, drop_invalid=False))
        kind = choose_kind(slices, settings)
    fitted = [s for s in slices if not s.held_out]
    if kind == "features":
        kind = settings.expression
        kind = kind_of([s.scan for s in fitted]) if kind == "auto" else kind
    form = {
        "genes": list(genes),
        "lacking": None,
        "kind": "scaled" if min(s.scan.lowest for s in fitted) < 0 else kind,
        "whole": all(s.scan.whole for s in fitted),
        "sparse": not all(s.values.matrix.dense for s in fitted),
        "dtype": np.result_type(*(s.values.matrix.read(s.rows[:1]).dtype for s in slices)).name,
    }
    var = fitted[0].source.var
    var = pd.DataFrame() if var is None else var.iloc[fitted[0].values.columns(genes)]
    size = settings.chunk_cells
    parts = [[c for part in s.parts for c in part.chunks(genes, size)] for s in join(slices)]
    digests = [s.scan.digest for s in slices]
    return {"var": encode_frame(var), "parts": parts, "form": form, "digests": digests}
