"""The features × barcodes matrix of 10x Genomics, in HDF5 or as Matrix Market files."""

import io
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.wording import note
from tpdate_dist.readers.files import open_bytes, open_store, reading
from tpdate_dist.readers.matrices import Matrix, StoredMatrix
from tpdate_dist.readers.platforms.cell_tables import Counts
from tpdate_dist.readers.platforms.folder import Folder
from tpdate_dist.readers.platforms.spool import RUN_ENTRIES, Entries, Spool, SpooledMatrix
from tpdate_dist.readers.source import gene_columns
from tpdate_dist.readers.text.delimited import Delimited
from tpdate_dist.store import storage

_GENES = "Gene Expression"
# The names that scanpy gives these.
_VAR = {"id": "gene_ids", "feature_type": "feature_types", "genome": "genome"}


def read_feature_matrix(folder: Folder, *stems: str) -> Counts:
    """Read `stem`.h5 or the folder `stem`, for the first stem found, or else loose files."""
    for stem in stems:
        if file := folder.find(f"{stem}.h5"):
            return _from_hdf5(file)
        if unpacked := folder.find(stem):
            return _from_market(Folder(unpacked))
    if folder.find("matrix.mtx"):
        return _from_market(folder)
    raise folder.lacks(f"{stems[0]}.h5", f"Copy it there, or the folder {stems[0]}.")


def _from_hdf5(file: str) -> Counts:
    with reading(file), open_store(file) as root:
        barcodes = root["matrix/barcodes"].asstr("utf-8")[:]
        features = root["matrix/features"]
        names = features["name"].asstr("utf-8")[:]
        var = {new: features[key].asstr("utf-8")[:] for key, new in _VAR.items() if key in features}
        if len(root["matrix/indptr"]) != len(barcodes) + 1:
            raise ValueError("its matrix and its barcodes differ in number")
    # The file holds genes × barcodes as CSC, which is barcodes × genes as CSR.
    matrix = StoredMatrix(
        storage.absolute(file), "matrix", (len(barcodes), len(names)), dense=False
    )
    return _genes_only(file, matrix, pd.Index(barcodes), pd.DataFrame(var, names))


def _from_market(folder: Folder) -> Counts:
    file = folder.need("matrix.mtx")
    lists = folder.need("features.tsv", "genes.tsv"), folder.need("barcodes.tsv")
    features, barcodes = map(_read_list, lists)
    with open_bytes(file) as content, io.TextIOWrapper(content, "utf-8-sig") as text:
        if text.readline().lower().split()[2::2] != ["coordinate", "general"]:
            raise ValueError("it does not begin as a general sparse Matrix Market file does")
        sizes = next(line for line in iter(text.readline, "") if line.strip() and line[0] != "%")
        genes, cells, total = map(int, sizes.split())
        for name, table, size in zip(lists, (features, barcodes), (genes, cells), strict=True):
            if len(table) != size:
                raise InputError(
                    f"{name} has {len(table):,} rows where {file} has {size:,}. "
                    "It may be truncated, or of another sample. Copy it again."
                )
        spool = Spool(_entries(text, genes, cells, total))
    columns = {0: "gene_ids", 2: "feature_types"}
    var = features.filter(columns).rename(columns=columns).set_axis(features.get(1, features[0]))
    matrix = SpooledMatrix(spool, np.arange(cells), genes)
    return _genes_only(file, matrix, pd.Index(barcodes[0].to_numpy()), var)


def _read_list(name: str) -> pd.DataFrame:
    with reading(name):
        table = pd.DataFrame([row.fields for row in Delimited(name, listing=True).rows()])
        if table.isna().any(axis=None):
            raise ValueError("its rows differ in length")
    return table


def _entries(text: io.TextIOWrapper, genes: int, cells: int, total: int) -> Iterator[Entries]:
    types = {0: np.int64, 1: np.int64, 2: np.float64}
    done = 0
    with pd.read_csv(text, sep=r"\s+", header=None, dtype=types, chunksize=RUN_ENTRIES) as blocks:
        for block in blocks:
            gene, cell, counts = (block[n].to_numpy() for n in types)
            if min(gene.min(), cell.min()) < 1 or gene.max() > genes or cell.max() > cells:
                raise ValueError(f"an entry lies outside its {genes:,} × {cells:,} values")
            done += int(np.sum(~np.isnan(counts)))
            yield Entries(cell - 1, gene - 1, counts)
    if done != total:
        raise ValueError(f"it has {done:,} of the {total:,} entries that its header declares")


def _genes_only(file: str, matrix: Matrix, barcodes: pd.Index, var: pd.DataFrame) -> Counts:
    """Leave out antibodies and other features that are no genes. `var` is indexed by name."""
    genes = gene_columns(var.index)
    if "feature_types" in var:
        is_gene = (var["feature_types"] == _GENES).to_numpy()
        kinds = var["feature_types"][~is_gene].value_counts(sort=False)
        others = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
        if not is_gene.any():
            raise InputError(
                f"{file} has no {_GENES} features, only {others}. Give one with genes."
            )
        if others:
            note(f"{file}: leaving out the features that are not genes: {others}.")
        genes = genes[is_gene]
    return Counts(file, matrix, barcodes, genes, var.reset_index(drop=True))
