"""Matching the genes of inputs that name them differently: by id, by symbol, in another case."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count, product
from typing import TypeAlias

import numpy as np
import pandas as pd

from tpdate_dist.interface.wording import counted, note
from tpdate_dist.readers.source import Source, Values
from tpdate_dist.readers.text.numerals import is_numeral

# The var columns that name a gene, such as gene_ids, feature_name, Symbol or Accession.
_NAMING = re.compile(r"symbol|name|ensembl|entrez|accession|hgnc|mgi|ids?$|^genes?$|^features?$")
# Those of them that hold ids, which are unique where symbols are not.
_IDS = re.compile(r"ensembl|entrez|accession|ids?$")
_ENSEMBL = r"ENS[A-Z]*G\d"
# Inputs whose shares of Ensembl ids differ by this much name their genes differently.
_OTHER_NAMING = 0.1
# Any other column must have so many different texts: a share of the genes, and a number.
_DISTINCT, _FEWEST = 0.9, 10
# Fewer new matches than this, against those by name, may be chance: the fly's dl is not its Dl.
_LEAST_GAIN = 0.02

# One way to name the genes: the gene, by its name in the fit, that each spelling stands for.
Naming: TypeAlias = pd.Series


def is_unnamed(genes: pd.Index) -> bool:
    """Whether the names only count the columns."""
    return list(genes) == list(map(str, range(len(genes))))


def named_differently(lists: Sequence[pd.Index]) -> bool:
    return bool(np.ptp([np.mean(genes.str.match(_ENSEMBL)) for genes in lists]) > _OTHER_NAMING)


def name_alike(fitted: Sequence[Source], values: Mapping[Source, Values]) -> dict[Source, Values]:
    """The values with each gene named as in the first fitted input, where that is unambiguous."""
    if len(values) == 1:
        return dict(values)
    first, values = fitted[0], _sorted_by_ids(fitted, values)
    alike = dict(values)
    namings = {source: _namings(source, own) for source, own in values.items()}
    known, wanted = list(namings[first]), values[first].genes.index
    # An input that has both ids and symbols goes first, to link those that have only one.
    for source in sorted(values, key=lambda source: -len(namings[source])):
        if source is first:
            continue
        genes = values[source].genes
        same = set() if is_unnamed(wanted) else set(wanted.intersection(genes.index))
        links = _links(known, namings[source], same)
        if len(links) > _LEAST_GAIN * len(same) and any(a != b for a, b in links.items()):
            if is_unnamed(wanted):
                genes = genes[genes.index.isin(list(links))]
            alike[source] = replace(values[source], genes=genes.rename(links))
            example = "{!r} is {!r}".format(*next(iter(links.items())))
            note(
                f"Matched {counted(len(links), 'gene')} of {source.name} to those of {first.name} "
                f"by another name or spelling: {example}."
            )
            same |= set(links.values())
        else:
            links = {}
        if source in fitted:
            renamed = (
                naming.map(lambda gene, to=links: to.get(gene, gene)) for naming in namings[source]
            )
            known += [naming[naming.isin(same)] for naming in renamed]
    return alike


def _sorted_by_ids(
    fitted: Sequence[Source], values: Mapping[Source, Values]
) -> dict[Source, Values]:
    """Where a name stands for one id in an earlier input and for another here, the ids decide.

    That is so for a symbol which several genes share, as A and A-1 only count its occurrences.
    """
    result, known, taken = dict(values), dict[str, str](), set[str]()
    for source in dict.fromkeys([*fitted, *values]):
        genes, namings = values[source].genes, _namings(source, values[source], ids=True)
        links, names = dict[str, str](), set(genes.index)
        for naming in namings:
            found = {own: known[key] for key, own in naming.items() if key in known}
            agreed = [own == other for own, other in found.items() if own in taken]
            # Numbers that mostly contradict the names are each file's own, and no ids.
            if 2 * sum(agreed) >= len(agreed) or all(map(_one_symbol, found, found.values())):
                links |= found
        targets, identified = set(links.values()), set(known.values())
        if len(targets) < len(links):
            links, targets = {}, set()
        moves = {a: b for a, b in links.items() if a != b and (a in taken or b in names)}
        # A gene with an id of its own yields its name to the gene that has had it, and is no match
        # for that one if they only share a repeated symbol.
        every, yielded = names | taken, set(moves.values())
        repeated = {stem for name in every if (stem := _stem(name)) != name and stem in every}
        unknown = {own for naming in namings for own in naming} - links.keys() if links else set()
        others = {own for own in unknown & identified if {own, _stem(own)} & repeated}
        for own in sorted(others | (yielded & names - moves.keys())):
            moves[own] = next(name for n in count(1) if (name := f"{_stem(own)}-{n}") not in every)
            every.add(moves[own])
        if moves:
            result[source] = replace(values[source], genes=genes.rename(moves))
            example = "{!r} is {!r}".format(*next(iter(moves.items())))
            note(f"{source.name}: {counted(len(moves), 'gene')} renamed by their ids: {example}.")
        if source in fitted:
            taken |= set(result[source].genes.index)
            for naming in namings:
                known = {key: moves.get(own, own) for key, own in naming.items()} | known
    return result


def _stem(name: str) -> str:
    """Without the number that anndata or R gives to a repeat."""
    return re.sub(r"[-._]\d{1,2}$", "", name)


def _one_symbol(one: str, other: str) -> bool:
    return _stem(one) == _stem(other)


def _namings(source: Source, values: Values, *, ids: bool = False) -> list[Naming]:
    """By var_names and each column of var that names genes, or else only by columns of `ids`.

    Repeated spellings are left out.
    """
    genes, wanted = values.genes.index, _holds_ids if ids else _names_genes
    columns = [] if is_unnamed(genes) or ids else [pd.Series(genes)]
    if source.var is not None and not values.slot.startswith("obsm"):
        var = source.var.iloc[values.genes.to_numpy()]
        columns += [column for key, column in var.items() if wanted(str(key), column)]
    namings = []
    for column in columns:
        spellings = column.astype(object).map(_spelling, na_action="ignore").to_numpy()
        naming = pd.Series(genes, spellings, dtype=object)
        naming = naming[naming.index.notna() & ~naming.index.duplicated(keep=False)]
        # Numbers that run without a gap only count the rows.
        if len(naming) and not _serial(naming.index):
            namings.append(naming.drop(["", "nan", "na"], errors="ignore"))
    return namings


def _holds_ids(key: str, column: pd.Series) -> bool:
    return bool(_IDS.search(key.casefold()) or column.astype(str).str.match(_ENSEMBL).mean() > 0.5)


def _names_genes(key: str, column: pd.Series) -> bool:
    """By its heading, or by having another text for nearly every gene."""
    if _NAMING.search(key.casefold()):
        return True
    texts = {value for value in column if isinstance(value, str) and not is_numeral(value)}
    return len(texts) >= max(_DISTINCT * len(column), _FEWEST)


def _serial(names: pd.Index) -> bool:
    if not all(name.isdecimal() for name in names):
        return False
    return max(map(int, names)) - min(map(int, names)) < len(names)


def _spelling(name: object) -> str:
    """Without case or Ensembl's version. R and Seurat exchange dashes, dots and underscores."""
    text = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    text = re.sub(r"^(ens[a-z]*g\d+|\d+(?=\.0$))\.\d+$", r"\1", text.strip().casefold())
    return re.sub(r"[._]", "-", text)


def _links(known: Sequence[Naming], own: Sequence[Naming], same: set[str]) -> dict[str, str]:
    """The known gene for each of ours outside `same`, where no naming says otherwise."""
    pairs: dict[tuple[str, str], None] = {}
    for theirs, ours in product(known, own):
        both = ours.index.intersection(theirs.index)
        pairs |= dict.fromkeys(zip(ours.loc[both], theirs.loc[both], strict=True))
    links = pd.DataFrame(
        [pair for pair in pairs if same.isdisjoint(pair)], columns=["own", "known"]
    )
    clear = ~(links["own"].duplicated(keep=False) | links["known"].duplicated(keep=False))
    return dict(links[clear].to_numpy())
