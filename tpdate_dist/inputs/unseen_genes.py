"""Giving zeros to an input that lists only the genes it has a read of, as Stereo-seq's files do."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tpdate_dist.inputs.genes import named_differently
from tpdate_dist.interface.wording import counted, note
from tpdate_dist.readers.matrices import PaddedMatrix
from tpdate_dist.readers.source import Source, Values

# Lists that share less of the shorter one's genes are of other species, or name them otherwise.
_LEAST_SHARED = 0.1


def with_unseen_genes(
    fitted: Sequence[Source], values: Mapping[Source, Values]
) -> dict[Source, tuple[Source, Values]]:
    """Each input and its values, with a column of zeros for each gene that only others saw."""
    padded = {source: (source, own) for source, own in values.items()}
    for source, own in values.items():
        if not source.lists_only_seen or own.slot != "X":
            continue
        names, tables = own.genes.index, []
        for other in dict.fromkeys(fitted):
            theirs = values[other].genes
            shared = theirs.index.isin(names)
            related = shared.sum() >= _LEAST_SHARED * min(len(names), len(theirs))
            if related and not named_differently([names, theirs.index]) and not shared.all():
                var = (
                    pd.DataFrame(index=range(theirs.max() + 1)) if other.var is None else other.var
                )
                tables.append(var.iloc[theirs[~shared]].set_axis(theirs.index[~shared]))
        if tables:
            unseen = pd.concat([table.loc[:, ~table.columns.duplicated()] for table in tables])
            padded[source] = _padded(source, own, unseen[~unseen.index.duplicated()])
    return padded


def _padded(source: Source, values: Values, unseen: pd.DataFrame) -> tuple[Source, Values]:
    note(f"{source.name} has no read of {counted(len(unseen), 'gene')}, which count as 0 there.")
    matrix = PaddedMatrix(values.matrix, len(unseen))
    columns = pd.Series(np.arange(values.matrix.shape[1], matrix.shape[1]), unseen.index)
    genes, var = pd.concat([values.genes, columns]).sort_index(), source.var
    if var is not None:
        var = pd.concat(
            [var, unseen.reindex(columns=var.columns).astype(object)], ignore_index=True
        )
    whole = replace(source, genes=genes, var=var, matrices={None: lambda: matrix})
    return whole, Values(values.slot, matrix, genes)
