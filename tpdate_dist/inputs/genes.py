"""Giving each gene one name in all inputs, and finding the genes that the slices share."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count, product
from typing import TypeAlias

import numpy as np
import pandas as pd

from tpdate_dist.inputs.source_slice import SourceSlice, by_source, column_orders
from tpdate_dist.interface.errors import InputError, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.readers.source import Source, Values
from tpdate_dist.readers.text.numerals import is_numeral

# The headings of the columns of var that name genes, such as gene_ids, feature_name or Symbol.
_NAMING = re.compile(r"symbol|name|ensembl|entrez|accession|hgnc|mgi|ids?$|^genes?$|^features?$")
# Those among them that stand for ids, which are unique where symbols are not.
_IDS = re.compile(r"ensembl|entrez|accession|ids?$")
_ENSEMBL = r"ENS[A-Z]*G\d"
# Two inputs name genes in different ways if their shares of Ensembl ids differ by this much.
_OTHER_NAMING = 0.1
# Under any other heading, a column names genes if this share of its texts differ, and at least 10.
_DISTINCT, _FEWEST = 0.9, 10
# Other spellings must add this share to the genes that match exactly. Fewer matches may be chance:
# the fly's gene dl is not its Dl.
_LEAST_GAIN = 0.02
# Two inputs that share less than this of the shorter list of genes are of different species.
_LEAST_SHARED = 0.1
# The user is warned if the shared genes are fewer than this share of the largest input's.
_FEW_SHARED = 0.5
_NAME_ALIKE = "Name the genes alike in every input's var_names, or in a column of var."

# One way to name an input's genes. Its index has the spellings, and its values the genes' names.
Naming: TypeAlias = pd.Series
Opened: TypeAlias = Mapping[Source, Values]


def open_values(slices: Sequence[SourceSlice], settings: Settings) -> list[SourceSlice]:
    """The slices with their `values`, whose genes are named as in the earliest fitted slice."""
    values = {own: own.values(settings.features, settings.layer) for own, _ in by_source(slices)}
    fitted = list(dict.fromkeys(s.source for s in slices if not s.held_out))
    if len(values) > 1:
        if settings.features and settings.features != "X":
            for source, order in column_orders(values, settings.features).items():
                own = values[source]
                values[source] = replace(own, genes=pd.Series(order, own.genes.index))
        values = _matched_by_spelling(fitted, _matched_by_id(fitted, values))
        others = [values[source] for source in fitted]
        values = {source: _with_unseen(source, own, others) for source, own in values.items()}
    first = slices[0].source
    for source, own in values.items():
        wanted, width = len(values[first].genes), len(own.genes)
        if wanted != width == own.matrix.shape[1] and _unnamed(own.genes.index):
            raise InputError(
                f"{own.slot} has {wanted:,} columns in {first.name}, but {width:,} in "
                f"{source.name}, with no names to match them by. Give every input the same columns."
            )
    return [replace(s, values=values[s.source]) for s in slices]


def shared_genes(slices: Sequence[SourceSlice]) -> pd.Index:
    """The genes that all fitted slices have, in the order of the earliest."""
    first = slices[0]
    genes = first.values.genes.index
    for s in sorted(slices, key=lambda s: s.held_out):
        names = s.values.genes.index
        if not genes.isin(names).any():
            raise InputError(
                f"{s.source.name} shares none of its {len(names):,} genes ({listing(names, 3)}) at "
                f"{s.label} with {first.source.name} at {first.label} and the other fitted slices "
                f"({listing(genes, 3)}). {_NAME_ALIKE}"
            )
        genes = genes if s.held_out else genes[genes.isin(names)]
    return genes


def tell_of_unshared(genes: pd.Index, fitted: Sequence[SourceSlice]) -> None:
    """Say how many genes the fit loses, with a warning if their names may be the cause."""
    lists = {source: own[0].values.genes.index for source, own in by_source(fitted)}
    every = len(set().union(*lists.values()))
    text = f"Using the {counted(len(genes), 'gene')} that the fitted slices share, of {every:,}."
    largest, names = max(lists.items(), key=lambda item: len(item[1]))
    if len(genes) < (1 if _named_differently(*lists.values()) else _FEW_SHARED) * len(names):
        lost = listing(names[~names.isin(genes)], 3)
        warn(f"{text} Of {largest.name}, {lost} are left out. {_NAME_ALIKE}")
    elif len(genes) < every:
        note(text)


def _matched_by_id(fitted: Sequence[Source], values: Opened) -> dict[Source, Values]:
    """Where a name stands for one id in an earlier input and for another here, the ids decide.

    That happens to a symbol which several genes share: A and A-1 only count its occurrences.
    """
    result = dict(values)
    known: dict[str, str] = {}  # the name that the earlier fitted inputs give to each id
    taken: set[str] = set()  # all the names of their genes
    for source in dict.fromkeys([*fitted, *values]):
        namings = _namings(values[source], only_ids=True)
        if moves := _renamings(set(values[source].genes.index), namings, known, taken):
            result[source], example = _renamed(values[source], moves)
            note(f"{source.name}: {counted(len(moves), 'gene')} renamed by their ids: {example}.")
        if source in fitted:
            taken |= set(result[source].genes.index)
            for naming in namings:
                known = {key: moves.get(own, own) for key, own in naming.items()} | known
    return result


def _renamings(
    names: set[str], ids: Sequence[Naming], known: Mapping[str, str], taken: set[str]
) -> dict[str, str]:
    """The new name for each of an input's `names` whose id contradicts the earlier inputs."""
    links: dict[str, str] = {}
    for naming in ids:
        found = {own: known[key] for key, own in naming.items() if key in known}
        agreed = [own == other for own, other in found.items() if own in taken]
        # A column that mostly contradicts the names holds each file's own numbers, and no ids.
        if 2 * sum(agreed) >= len(agreed) or all(_stem(a) == _stem(b) for a, b in found.items()):
            links |= found
    if not links or len(set(links.values())) < len(links):
        return {}
    moves = {a: b for a, b in links.items() if a != b and (a in taken or b in names)}

    # Two kinds of gene now need a name that no input uses: one whose name another gene has just
    # taken, and one with a new id that would match an earlier gene by their repeated symbol alone.
    every = names | taken
    repeated = {stem for name in every if (stem := _stem(name)) != name and stem in every}
    displaced = (set(moves.values()) & names) - moves.keys()
    new = {own for naming in ids for own in naming} - links.keys()
    namesakes = {own for own in new & set(known.values()) if {own, _stem(own)} & repeated}
    for own in sorted(displaced | namesakes):
        moves[own] = next(name for n in count(1) if (name := f"{_stem(own)}-{n}") not in every)
        every.add(moves[own])
    return moves


def _matched_by_spelling(fitted: Sequence[Source], values: Opened) -> dict[Source, Values]:
    """Match the remaining genes through any symbol or id in var, where that is unambiguous."""
    first, result = fitted[0], dict(values)
    rest = [own for source, own in values.items() if source is not first]
    beside = {source: rest if source is first else [values[first]] for source in values}
    numbered = {source for source, own in values.items() if _named_by_rows(own, beside[source])}
    namings = {s: _namings(own, by_rows=s in numbered) for s, own in values.items()}
    known, wanted = namings.pop(first), values[first].genes.index
    # An input that has both ids and symbols goes first, to link those that have only one kind.
    for source in sorted(namings, key=lambda source: -len(namings[source])):
        own, by_rows = values[source], bool({first, source} & numbered)
        same = set() if by_rows else set(wanted.intersection(own.genes.index))
        links = _links(known, namings[source], same)
        if len(links) <= _LEAST_GAIN * len(same):
            links = {}
        moved = any(a != b for a, b in links.items())
        if links and by_rows:
            # A number alone matches no gene. If none has moved, it does for a gene without a name.
            lost = {*own.genes.index} - {*links}
            if not moved:
                agreed = {a for a, b in _pairs(known, namings[source]) if a == b}
                lost = {*pd.concat(namings[source])} - agreed
            own = result[source] = replace(own, genes=own.genes.drop(list(lost)))
        if moved:
            result[source], example = _renamed(own, links)
            note(
                f"Matched {counted(len(links), 'gene')} of {source.name} to those of {first.name} "
                f"by another name or spelling: {example}."
            )
        if source in fitted:
            matched = {gene: gene for gene in same} | links
            known += [naming.map(matched).dropna() for naming in namings[source]]
    return result


def _named_by_rows(values: Values, others: Sequence[Values]) -> bool:
    """Whether an input's names are the numbers of its rows, perhaps before some were dropped.

    Numbers with gaps may be Entrez ids. They are not if another input gives the same genes other
    numbers, and has no column with these.
    """
    if not _numbered(genes := values.genes.index) or _consecutive(genes):
        return _numbered(genes)
    ours, *theirs = (_namings(own, by_rows=True) for own in (values, *others))
    if any(genes.isin(naming.index).mean() > 0.5 for own in theirs for naming in own):
        return False
    both = zip(others, theirs, strict=True)
    links = (_links(own, ours, set()) for other, own in both if _numbered(other.genes.index))
    return any(sum(a != b for a, b in own.items()) > _LEAST_GAIN * len(own) for own in links)


def _pairs(known: Sequence[Naming], own: Sequence[Naming]) -> list[tuple[str, str]]:
    """Each of our `own` genes with each known one that shares a spelling."""
    pairs: dict[tuple[str, str], None] = {}
    for theirs, ours in product(known, own):
        both = ours.index.intersection(theirs.index)
        pairs |= dict.fromkeys(zip(ours.loc[both], theirs.loc[both], strict=True))
    return list(pairs)


def _links(known: Sequence[Naming], own: Sequence[Naming], same: set[str]) -> dict[str, str]:
    """The known gene for each of our `own` that is not among the `same`, if only one fits."""
    links = pd.DataFrame(filter(same.isdisjoint, _pairs(known, own)), columns=["own", "known"])
    clear = ~(links["own"].duplicated(keep=False) | links["known"].duplicated(keep=False))
    return dict(links[clear].to_numpy())


def _with_unseen(source: Source, values: Values, fitted: Sequence[Values]) -> Values:
    """Stereo-seq's files list only the genes that have a read. Add the others', as zeros."""
    if not source.lists_only_seen or values.slot != "X":
        return values
    names, tables = values.genes.index, []
    for other in fitted:
        shared = other.genes.index.isin(names)
        related = shared.sum() >= _LEAST_SHARED * min(len(names), len(shared))
        if related and not _named_differently(names, other.genes.index) and not shared.all():
            table = other.var_of(other.genes.index[~shared])
            tables.append(table.loc[:, ~table.columns.duplicated()])
    if not tables:
        return values
    unseen = pd.concat(tables)
    unseen = unseen[~unseen.index.duplicated()].reindex(columns=values.var.columns).astype(object)
    note(f"{source.name} has no read of {counted(len(unseen), 'gene')}, which count as 0 there.")
    # A column beyond the matrix's last reads as zeros.
    columns = pd.Series(values.matrix.shape[1] + np.arange(len(unseen)), unseen.index)
    var = pd.concat([values.var, unseen], ignore_index=True)
    return replace(values, genes=pd.concat([values.genes, columns]).sort_index(), var=var)


def _renamed(values: Values, moves: dict[str, str]) -> tuple[Values, str]:
    """The values with their genes renamed, and an example for the user."""
    old, new = next(iter(moves.items()))
    return replace(values, genes=values.genes.rename(moves)), f"{old!r} is {new!r}"


def _namings(values: Values, *, only_ids: bool = False, by_rows: bool = False) -> list[Naming]:
    """Those of var_names and of each column of var that names genes, without repeated spellings.

    With `by_rows`, var_names that are numbers are left out.
    """
    genes, wanted = values.genes.index, _holds_ids if only_ids else _names_genes
    columns = [] if only_ids or (by_rows and _numbered(genes)) else [pd.Series(genes)]
    columns += [column for key, column in values.var_of(genes).items() if wanted(str(key), column)]
    namings = []
    for column in columns:
        spellings = column.astype(object).map(_spelling, na_action="ignore").to_numpy()
        naming = pd.Series(genes, spellings, dtype=object)
        naming = naming[naming.index.notna() & ~naming.index.duplicated(keep=False)]
        if len(naming) and not _consecutive(naming.index):
            namings.append(naming.drop(["", "nan", "na"], errors="ignore"))
    return namings


def _holds_ids(key: str, column: pd.Series) -> bool:
    return bool(_IDS.search(key.casefold()) or column.astype(str).str.match(_ENSEMBL).mean() > 0.5)


def _names_genes(key: str, column: pd.Series) -> bool:
    if _NAMING.search(key.casefold()):
        return True
    texts = {value for value in column if isinstance(value, str) and not is_numeral(value)}
    return len(texts) >= max(_DISTINCT * len(column), _FEWEST)


def _unnamed(genes: pd.Index) -> bool:
    """Whether the names only count the columns."""
    return list(genes) == list(map(str, range(len(genes))))


def _numbered(names: pd.Index) -> bool:
    return all(name.isdecimal() for name in names)


def _consecutive(names: pd.Index) -> bool:
    """Whether these are numbers without a gap, which only count the rows of var."""
    return _numbered(names) and max(map(int, names)) - min(map(int, names)) < len(names)


def _named_differently(*lists: pd.Index) -> bool:
    return bool(np.ptp([np.mean(genes.str.match(_ENSEMBL)) for genes in lists]) > _OTHER_NAMING)


def _stem(name: str) -> str:
    """The name without the number that anndata or R gives to a repeat."""
    return re.sub(r"[-._]\d{1,2}$", "", name)


def _spelling(name: object) -> str:
    """The name without case or Ensembl's version, and with R's dots and underscores as dashes."""
    text = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    text = re.sub(r"^(ens[a-z]*g\d+|\d+(?=\.0$))\.\d+$", r"\1", text.strip().casefold())
    return re.sub(r"[._]", "-", text)
