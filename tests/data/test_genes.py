"""Genes that inputs name differently, that a panel lacks, or that only .raw has."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.inputs import through_pickle
from tests.readers.platforms import layouts
from tpdate_dist.data.archive import Archive, write_measured
from tpdate_dist.data.measured import Measured
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.interface.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:.*names are not unique")
SYMBOLS = [f"gene{n}" for n in range(12)]
IDS = [f"ENSMUSG{n:011}" for n in range(12)]
LOST = ["gene0", "gene3", "gene9"]


@pytest.fixture
def kept(prepared, tmp_path_factory):
    """What the run folder keeps of an input, as one AnnData; and the genes absent in each slice."""

    def run(data, **options):
        settings, url = Settings(**options), str(tmp_path_factory.mktemp("measured"))
        slices, archive = (
            prepared(data, **options),
            Archive.of(open_inputs(data, settings), settings),
        )
        write_measured(archive, slices, url, through_pickle)
        measured = Measured(url)
        ordered = sorted(slices.fitted + slices.held_out, key=lambda s: s.time)
        blocks = [block for s in ordered for block in measured.blocks(s, np.arange(s.cells))]
        adata = anndata.AnnData(sparse.vstack(blocks).toarray(), var=measured.var())
        adata.obs["type"] = np.concatenate([measured.column(s, "type") for s in ordered])
        adata.uns["absent"] = [list(adata.var_names[measured.absent(s)]) for s in ordered]
        adata.uns["kind"] = measured.kind
        return adata

    return run


def named(adata, names, **columns):
    """With these names, and its genes in reverse, so that their order cannot match them."""
    adata.var = pd.DataFrame(columns, index=names)
    return adata[:, ::-1].copy()


@pytest.mark.parametrize(
    ("first", "names", "columns"),
    [
        ({}, [name.upper() for name in SYMBOLS], {}),
        ({}, ["Gene0", *SYMBOLS[1:]], {}),
        ({}, IDS, {"feature_name": pd.Categorical(SYMBOLS), "feature_types": "Gene Expression"}),
        ({}, [*IDS[:10], *SYMBOLS[10:]], {"Symbol": [name.title() for name in SYMBOLS]}),
        ({}, list(map(str, range(12))), {"gene": SYMBOLS}),
        ({"gene_ids": IDS}, [f"{name}.{n}" for n, name in enumerate(IDS)], {}),
        ({"gene_ids": IDS}, ["twin"] * 12, {"ensembl_id": IDS}),
        ({"entrez": np.arange(12.0) * 7}, [str(7 * n) for n in range(12)], {}),
        ({}, IDS, {"label": SYMBOLS, "chromosome": [*"11111222223X"]}),
    ],
    ids=[
        "case",
        "one case",
        "symbols",
        "two shared",
        "unnamed",
        "versions",
        "ids",
        "Entrez",
        "any",
    ],
)
def test_genes_are_matched_under_another_name(
    clean, parts, like_clean, kept, first, names, columns
):
    parts[0].var = parts[0].var.assign(**first)
    parts[1] = named(parts[1], names, **columns)
    like_clean(parts)
    found = kept(parts, hold_out=1)
    assert (list(found.var_names), list(found.var)) == (SYMBOLS, list(first))
    assert np.array_equal(found.X, clean.X)


def test_an_input_with_ids_and_symbols_links_the_others(parts, like_clean):
    like_clean([parts[0], named(parts[1], IDS), named(parts[2], IDS, symbol=SYMBOLS)])


def test_numbered_genes_go_by_their_symbols(parts, like_clean):
    parts[1] = parts[1][:, ::-1].copy()
    for part in parts:
        part.var = part.var.reset_index(names="symbol").rename(index=str)
    like_clean(parts)


def test_an_ambiguous_symbol_matches_nothing(parts, prepared):
    parts[1] = named(parts[1], IDS, symbol=["gene1", *SYMBOLS[1:]])
    with pytest.warns(TpdateWarning, match="'gene0', 'gene1' are left out"):
        assert prepared(parts).genes == SYMBOLS[2:]


def test_row_numbers_in_var_match_nothing(parts, refusal):
    parts[0].var["id"] = range(12)
    assert "shares none" in refusal([parts[0], named(parts[1], IDS, id=range(12))])


def test_ids_beside_symbols_get_a_warning_even_if_most_genes_are_shared(parts, prepared):
    parts[1].var_names = [*SYMBOLS[:9], *IDS[9:]]
    with pytest.warns(TpdateWarning, match="Using the 9 genes"):
        prepared(parts)


def test_few_shared_genes_get_a_warning(parts, prepared):
    parts[1].var_names = [*IDS[:10], *SYMBOLS[10:]]
    with pytest.warns(TpdateWarning, match="the 2 genes that the fitted slices share, of 22"):
        assert prepared(parts).genes == SYMBOLS[10:]


def panels(parts, form, which):
    for part in parts:
        part.X = form(part.X)
    return [p[:, ~p.var_names.isin(LOST)].copy() if n in which else p for n, p in enumerate(parts)]


def joined(parts, **options):
    return anndata.concat(parts, join="outer", **options)[:, SYMBOLS].copy()


@pytest.mark.parametrize("which", [[0], [1, 2]])
@pytest.mark.parametrize(
    ("form", "fill"), [(sparse.csr_matrix, None), (np.array, None), (np.array, 0), (np.log1p, 0)]
)
def test_an_outer_join_reads_as_its_parts_do(clean, parts, states, kept, form, fill, which):
    apart = panels(parts, form, which)
    expected = states(apart)
    with pytest.warns(TpdateWarning, match="3 genes .* every cell .'gene0', 'gene3', 'gene9'"):
        found = states(joined(apart, fill_value=fill)), kept(joined(apart, fill_value=fill))
    np.testing.assert_allclose(found[0], expected, atol=1e-5)
    assert list(found[1].var_names) == [name for name in SYMBOLS if name not in LOST]
    assert np.array_equal(found[1].X, kept(apart).X)


def test_a_join_that_was_scaled_afterwards(parts, prepared):
    data = joined(panels(parts, np.log1p, [2]), fill_value=0)
    data.X = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)
    with pytest.warns(TpdateWarning, match="3 genes without signal"):
        assert set(SYMBOLS) - set(prepared(data, chunk_cells=7).genes) == set(LOST)


@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_held_out_panel_costs_the_fit_no_gene(parts, states, kept, fill):
    apart = panels(parts, np.array, [1])
    data = joined(apart, fill_value=fill)
    with pytest.warns(TpdateWarning):
        found, expected = [(states(d, hold_out=1), kept(d, hold_out=1)) for d in (data, apart)]
    np.testing.assert_allclose(found[0], expected[0], atol=1e-5)
    assert (found[1].n_vars, found[1].uns["absent"]) == (12, [[], LOST, []])


def test_a_join_of_ids_with_symbols_is_refused(parts, refusal):
    parts[1].var_names = IDS
    with pytest.warns(TpdateWarning, match="12 genes"):
        assert "shares none" in refusal(anndata.concat(parts, join="outer", fill_value=0))


def test_zeros_can_be_declared_measured(parts, prepared):
    data = joined(panels(parts, np.array, [0]), fill_value=0)
    assert prepared(data, keep_zero_genes=True).genes == SYMBOLS


def test_genes_that_a_shallow_or_young_slice_hardly_has_are_kept():
    rng = np.random.default_rng(0)
    rates = np.tile(10 ** rng.uniform(-3, 0, 600), (3, 1))
    rates[0] *= 0.2 * np.where(np.arange(600) < 200, 0.05, 1)
    counts = rng.poisson(np.repeat(rates, 1000, axis=0)).astype(np.float32)
    data = anndata.AnnData(counts, obsm={"spatial": rng.random((3000, 2))})
    data.obs["time"] = np.repeat([0, 1, 2], 1000)
    assert np.sum(counts[:1000].sum(axis=0) == 0) > 100
    assert len(open_inputs(data, Settings()).genes) == 600


def test_a_cell_type_that_one_slice_lacks_is_kept(clean, prepared):
    clean.obs.loc[clean.obs_names[:40], "type"] = "a"
    codes = pd.get_dummies(clean.obs["type"]).to_numpy(np.float32)
    data = anndata.AnnData(codes, clean.obs, obsm=dict(clean.obsm))
    assert prepared(data, features="X").n_features == 3


@pytest.mark.parametrize("form", ["memory", "h5ad", "zarr", "backed", "view"])
@pytest.mark.filterwarnings("ignore:.*(zarr|Consolidated|shard)")
def test_counts_in_raw(clean, like_clean, kept, tmp_path, form):
    data, full = clean[:, 3:8].copy(), clean.copy()
    data.X = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)
    full.X, full.var["gene_ids"] = sparse.csr_matrix(full.X), IDS
    data.raw = full
    if form == "view":
        data = anndata.concat([data[:9], data], merge="same")[9:]
    elif form != "memory":
        path = tmp_path / ("a.zarr" if form == "zarr" else "a.h5ad")
        (data.write_zarr if form == "zarr" else data.write_h5ad)(path)
        data = anndata.read_h5ad(path, backed="r") if form == "backed" else path
    with pytest.warns(TpdateWarning, match=r"scaled.* \.raw has 12 genes.*--layer 'raw'"):
        open_inputs(data, Settings())
    like_clean(data, layer="raw")
    found = kept(data, layer="raw")
    assert np.array_equal(found.X, clean.X)
    assert form == "view" or list(found.var["gene_ids"]) == IDS


def test_a_layer_named_raw_goes_before_raw(clean, like_clean):
    clean.raw = clean[:, :5].copy()
    clean.layers["raw"], clean.X = clean.X, -clean.X
    like_clean(clean, layer="raw")
    assert len(open_inputs(clean, Settings(layer=".raw")).genes) == 5
    with pytest.warns(TpdateWarning, match=r"start from layers\['raw'\]"):
        open_inputs(clean, Settings())


@pytest.mark.parametrize("features", [None, "X", "own"])
def test_dropped_cells_are_not_kept(clean, kept, features):
    clean.obsm["own"] = np.log1p(clean.X[:, :3])
    clean.obsm["spatial"][[7, 90]] = np.nan
    with pytest.warns(TpdateWarning, match="2 cells"):
        found = kept(clean, drop_invalid=True, features=features, chunk_cells=16)
    expected = clean[np.delete(np.arange(120), [7, 90])]
    assert np.array_equal(found.X, expected.X)
    assert (list(found.obs["type"]), found.uns["kind"]) == (list(expected.obs["type"]), "counts")


def test_a_fit_from_obsm_goes_on_without_usable_expression(clean):
    clean.obsm["own"], settings = clean.X[:, :3].copy(), Settings(features="own")
    clean.X[:40] = np.log1p(clean.X[:40])
    form = Archive.of(open_inputs(clean, settings), settings).form
    assert form["genes"] is None
    assert "looks like 'log'" in form["lacking"]


def sums(inputs, **options):
    """Each slice's total of each gene, under the gene's id in the earliest slice."""
    opened = open_inputs(inputs, Settings(**options))
    first = opened.slices[0]
    ids = first.values.var_of(opened.genes)["gene_ids"]
    return pd.DataFrame([s.scan.sums for s in opened.slices], columns=list(ids))


@pytest.mark.parametrize("write", [layouts.gem, layouts.cell_gef])
@pytest.mark.parametrize("hold_out", [(), (1,)])
def test_a_gene_that_a_stereo_seq_slice_has_no_read_of_is_zero_there(write, hold_out, tmp_path):
    slices = [layouts.tissue(seed) for seed in range(3)]
    for data, off in zip(slices, ([1, 2, 3], [2, 5], [7]), strict=True):
        data.X[:, off] = 0
    ending = "gem" if write is layouts.gem else "gef"
    files = [write(tmp_path / f"{n}.{ending}", data) for n, data in enumerate(slices)]
    found = sums(files, times=[0, 1, 2], hold_out=hold_out)[layouts.GENE_IDS]
    np.testing.assert_array_equal(found, [data.X.sum(axis=0) for data in slices])


def test_a_panel_beside_stereo_seq_keeps_its_own_genes(tmp_path):
    whole, panel = layouts.tissue(), layouts.tissue(1)[:, :8].copy()
    whole.X[:, 2] = 0
    inputs = open_inputs([layouts.gem(tmp_path / "a.gem", whole), panel], Settings(times=[0, 1]))
    assert list(inputs.genes) == layouts.GENES[:8]


def test_stereo_seq_is_not_filled_with_genes_of_another_naming(refusal, tmp_path):
    other = layouts.tissue(1)
    other.var_names = [f"other{n}" for n in range(12)]
    files = [layouts.gem(tmp_path / "a.gem", layouts.tissue()), other]
    assert "shares none" in refusal(files, times=[0, 1])


@pytest.mark.parametrize("unique", [False, True])
@pytest.mark.parametrize(
    "columns",
    [[range(12), range(11, -1, -1)], [range(12), range(1, 12)], [range(1, 12), range(12)],
     [range(11), range(1, 12)], [[n for n in range(12) if n != 5], range(1, 12)]],
)  # fmt: skip
def test_ids_decide_between_genes_of_one_symbol(parts, columns, unique):
    """Genes 0, 5 and 11 have one symbol."""
    names = ["twin" if n in (0, 5, 11) else name for n, name in enumerate(SYMBOLS)]
    given = []
    for data, own in zip(parts, columns, strict=False):
        data.var = pd.DataFrame({"gene_ids": IDS}, names)
        given.append(data[:, list(own)].copy())
        if unique:
            given[-1].var_names_make_unique()
    found, shared = sums(given), sorted(set(columns[0]) & set(columns[1]))
    assert list(found) == [IDS[n] for n in shared]
    np.testing.assert_array_equal(found, [data.X[:, shared].sum(axis=0) for data in parts[:2]])


def test_each_files_own_numbers_do_not_overrule_the_names(parts, like_clean):
    for n, data in enumerate(parts):
        data.var["feature_id"] = np.roll(np.arange(12) * 7, n)
    like_clean(parts)


def logged(data, total, base=np.e):
    data = data.copy()
    data.X = np.log1p(data.X / data.X.sum(axis=1, keepdims=True) * total) / np.log(base)
    return data


@pytest.mark.parametrize("genes", [slice(None), slice(8)], ids=["all", "chosen"])
def test_logged_slices_of_different_totals_get_a_warning(parts, genes):
    def opened(*slices):
        return open_inputs([data[:, genes].copy() for data in slices], Settings())

    opened(logged(parts[0], 1e4), logged(parts[1], 1.05e4))
    for later in (logged(parts[1], 1e5), logged(parts[1], 1e4, base=2)):
        with pytest.warns(TpdateWarning, match="different totals .* different bases"):
            opened(logged(parts[0], 1e4), later)


def test_the_warning_has_the_ratio_of_the_totals_also_within_one_input(parts):
    joined = anndata.concat([logged(parts[0], 100), logged(parts[1], 150)])
    with pytest.warns(TpdateWarning, match="1.5 times as high at 1"):
        open_inputs(joined, Settings())
