"""Copying every gene and column of the inputs into the run folder, for `Measured` to read.

The same pass regresses each gene on the features, which predicted counts are drawn with.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice
from typing import Any, Self

import numpy as np

from tpdate_dist.data.chunk_units import batches, chunk_unit, total
from tpdate_dist.data.measured import INDEX
from tpdate_dist.data.slices import Slice, Slices
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.inputs.recipe import choose_kind, kind_of
from tpdate_dist.inputs.values import Each, in_turn, read_values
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

# The regression ignores directions with less than this share of the features' largest variance.
_RANK_TOLERANCE = 1e-8
_NO_VALUES = {"genes": None, "kind": "scaled", "whole": False, "sparse": False, "dtype": "f4"}


@dataclass(frozen=True)
class Archive:
    """What is to be kept. `obs`, `columns` and `parts` have an entry for each slice."""

    obs: list[bytes]  # encoded tables, like `var`
    columns: list[list[str]]  # the headings of `obs`
    parts: Sequence[Sequence[Chunk]]  # over the shared genes
    form: dict[str, Any]  # what the index says of the values. Its order enters the fingerprint.
    var: bytes = b""
    digests: Sequence[bytes] = ()  # of the values

    @classmethod
    def of(cls, inputs: Inputs, settings: Settings, each: Each = in_turn) -> Self:
        tables = [s.obs for s in inputs.joined]
        obs = [encode_frame(table) for table in tables]
        columns = [list(dict.fromkeys(map(str, table))) for table in tables]
        slices, genes, kind = inputs.slices, inputs.genes, inputs.recipe.kind
        if settings.features not in (None, "X"):
            # The fit took its features from obsm. So the expression is unread, and may be unusable.
            try:
                strict = replace(settings, features=None, drop_invalid=False)
                slices, genes = read_values(slices, strict, each)
                kind = choose_kind(slices, settings)
            except InputError as error:
                return cls(obs, columns, [()] * len(obs), _NO_VALUES | {"lacking": error.args[0]})
        fitted = [s for s in slices if not s.held_out]
        scans = [s.scan for s in fitted]
        if kind == "features":
            kind = kind_of(*scans) if settings.expression == "auto" else settings.expression
        types = [s.values.matrix.read(s.rows[:1]).dtype for s in slices]
        form = {
            "genes": list(genes),
            "lacking": None,
            "kind": "scaled" if any(scan.negative for scan in scans) else kind,
            "whole": all(scan.whole for scan in scans),
            "sparse": not all(s.values.matrix.dense for s in fitted),
            "dtype": np.result_type(*types).name,
        }
        parts = [
            s.chunks(genes, settings.chunk_cells) for s in replace(inputs, slices=slices).joined
        ]
        var = encode_frame(fitted[0].values.var_of(genes))
        return cls(obs, columns, parts, form, var, [s.scan.digest for s in slices])

    @property
    def fingerprint(self) -> str:
        """A digest of all that the inputs' own fingerprint leaves out."""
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
    """Write the `archive` under `url`, in units for this many `cpus`. The index is written last."""
    ordered = sorted(slices.fitted + slices.held_out, key=lambda s: s.number)
    # Features that are the genes themselves need no regression.
    features = 0 if slices.feature_key == "X" else slices.n_features
    records, tables, blocks = [], [], []
    for s, obs, columns, chunks in zip(
        ordered, archive.obs, archive.columns, archive.parts, strict=True
    ):
        folder = storage.join(url, str(s.number))
        write = partial(storage.write_bytes, storage.join(folder, "obs.arrow"), obs)
        tables.append(Unit("measured", f"the table of slice {s.label}", write, weight=0.01))
        starts = [0, *accumulate(len(chunk.rows) for chunk in chunks)][:-1]
        keep = partial(_keep, s, features, archive.form["kind"], folder)
        blocks.append(
            [
                chunk_unit("measured", partial(keep, own.start, starts[own.start]), chunks[own])
                for own in batches(len(chunks), cpus, sum(map(len, archive.parts)))
            ]
        )
        absent = sorted({int(k) for chunk in chunks for k in np.flatnonzero(chunk.columns < 0)})
        records.append({"starts": starts, "columns": columns, "absent": absent})
    results = run([*(unit for own in blocks for unit in own), *tables], progress)
    if archive.form["genes"]:
        sums = total(total(islice(results, len(own))) for own in blocks)
        storage.write_arrays(storage.join(url, "rates"), _regression(*np.hsplit(sums, [len(sums)])))
        storage.write_bytes(storage.join(url, "var.arrow"), archive.var)
    list(results)
    storage.write_json(storage.join(url, INDEX), archive.form | {"slices": records})


def _keep(
    s: Slice, features: int, kind: str, folder: str, number: int, row: int, chunks: Sequence[Chunk]
) -> Floats:
    """Write these chunks of `s`, of which the first has this `number` and starts at this `row`.

    Returns Xᵀ [X | Y], where X has the cells' first `features` columns and then a column of ones,
    and Y has their genes' levels. A held-out slice adds nothing to that sum.
    """
    bounds = [0, *accumulate(len(chunk.rows) for chunk in chunks)]
    states: Floats = np.empty((bounds[-1], 0))
    if features and not s.held_out:
        states = s.states(slice(row, row + bounds[-1]))[:, :features]

    def term(k: int) -> Floats:
        write_block(storage.join(folder, str(number + k)), block := chunks[k].read_exactly())
        if s.held_out:
            return np.zeros(())
        design = np.column_stack([states[bounds[k] : bounds[k + 1]], np.ones(block.shape[0])])
        return np.hstack([design.T @ design, (relative_levels(block, kind).T @ design).T])

    return total(map(term, range(len(chunks))))


def _regression(gram: Floats, cross: Floats) -> dict[str, Floats]:
    """Least squares from the sums XᵀX and XᵀY, where the last column of X is 1."""
    cells = gram[-1, -1]
    centre, mean = gram[-1, :-1] / cells, cross[-1] / cells
    if not len(centre):
        return {"mean": mean}
    covariance = gram[:-1, :-1] / cells - np.outer(centre, centre)
    inverse = np.linalg.pinv(covariance, rcond=_RANK_TOLERANCE, hermitian=True)
    loadings = inverse @ (cross[:-1] / cells - np.outer(centre, mean))
    return {"mean": mean, "loadings": loadings, "intercept": mean - centre @ loadings}
