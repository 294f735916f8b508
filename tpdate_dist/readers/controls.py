"""Leaving out what an input holds besides genes and cells, whichever reader it came from."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tpdate_dist.interface.errors import warn
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.numerics.arrays import Bools
from tpdate_dist.readers.source import Source

# The names of controls in MERSCOPE and CosMx, and then in Xenium. The separator varies, because R
# turns a dash into a point and Seurat turns an underscore into a dash.
_CONTROL_NAME = re.compile(
    r"(blank|NegPrb|NegProbe|Negative|SystemControl|FalseCode)[-_. ]?\d+"
    r"|(NegControl(Probe|Codeword)|(Unassigned|Deprecated)Codeword|Intergenic[-_.]Region"
    r"|GenomicControl|antisense)[-_.].+",
    re.IGNORECASE,
)
_CONTROL_TYPE = re.compile("control|codeword|blank", re.IGNORECASE)
_TYPE_COLUMNS = ("feature_types", "feature_type")


def without_controls(source: Source) -> Source:
    """Without the probes and barcodes that measure background and no gene."""
    names = source.genes.index
    control = np.array([bool(_CONTROL_NAME.fullmatch(name)) for name in names], bool)
    for key in _TYPE_COLUMNS:
        if source.var is not None and key in source.var:
            kinds = source.var[key].iloc[source.genes.to_numpy()]
            control |= np.array([bool(_CONTROL_TYPE.search(str(kind))) for kind in kinds], bool)
    if not control.any() or control.all():
        return source
    note(
        f"{source.name}: leaving out {counted(int(control.sum()), 'control probe')} or blanks "
        f"({listing(names[control], 3)})."
    )
    return replace(source, genes=source.genes[~control])


def without_background(source: Source) -> Source:
    """Without Space Ranger's spots beside the tissue, and CosMx's rows of reads in no cell."""
    for rows, what in (
        (_zeros(source, "in_tissue"), "outside the tissue (in_tissue 0)"),
        (_in_no_cell(source), "of reads in no cell (cell_ID 0)"),
    ):
        if not rows.any():
            continue
        if rows.all():
            warn(f"{source.name} has only rows {what}. They are read all the same.")
        else:
            note(f"{source.name}: leaving out {counted(int(rows.sum()), 'row')} {what}.")
            source = replace(source, left_out=np.union1d(source.left_out, np.flatnonzero(rows)))
    return source


def _zeros(source: Source, key: str) -> Bools:
    if key not in source.obs:
        return np.zeros(len(source.obs), bool)
    codes, values = pd.factorize(source.column(key))
    return np.array([*(str(v).lower() in ("0", "0.0", "false") for v in values), False])[codes]


def _in_no_cell(source: Source) -> Bools:
    """CosMx has a cell_ID 0 in most fields of view. A single one is just the first of the cells."""
    if "fov" not in source.obs:
        return np.zeros(len(source.obs), bool)
    zeros, fields = _zeros(source, "cell_ID"), source.column("fov")
    return zeros & (2 * fields[zeros].nunique() > fields.nunique())
