"""Inputs that could be read as something else without any error."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix

import tpdate_dist as tpd
from tests.inputs import write_zarr
from tpdate_dist.cli import main
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.settings import Settings

SHUFFLE = np.random.default_rng(0).permutation(12)


def numbered(part, numbers):
    part.var = pd.DataFrame({"gene_symbol": list(part.var_names)}, list(map(str, numbers)))
    return part


def symbols(parts):
    """What each slice's own var calls the genes that are fitted."""
    inputs = open_inputs(parts, Settings())
    return [list(s.values.var_of(inputs.genes)["gene_symbol"]) for s in inputs.slices]


@pytest.mark.parametrize("numbers", [range(12), range(1, 13), range(0, 36, 3)])
def test_symbols_decide_between_genes_that_are_named_by_their_rows(parts, numbers):
    parts[1] = parts[1][:, SHUFFLE].copy()
    found = symbols([numbered(part, numbers) for part in parts])
    assert found == [[f"gene{k}" for k in range(12)]] * 3


def test_numbered_panels_share_only_the_genes_of_one_symbol(parts):
    parts[1].var_names = [*parts[1].var_names[:9], "a", "b", "c"]
    found = symbols([numbered(part, range(12)) for part in parts])
    assert found == [[f"gene{k}" for k in range(9)]] * 3


def test_entrez_ids_hold_where_a_symbol_has_changed(parts):
    parts[1].var_names = [*parts[1].var_names[:11], "renamed"]
    found = symbols([numbered(part, range(1000, 1084, 7)) for part in parts])
    assert [own[11] for own in found] == ["gene11", "renamed", "gene11"]


@pytest.mark.parametrize("by_id", [0, 1])
def test_entrez_ids_as_names_meet_those_in_a_numbered_inputs_column(parts, by_id):
    ids = [str(3 * k + 2) for k in range(12)]
    for part in parts:
        numbered(part, range(12)).var["entrez_id"] = ids
    parts[by_id] = numbered(parts[by_id][:, SHUFFLE].copy(), np.array(ids)[SHUFFLE])
    parts[by_id].var["gene_symbol"] = [f"gene{k}" for k in SHUFFLE]
    first, *others = symbols(parts)
    assert len(first) == 12
    assert others == [first] * 2


def test_inputs_with_one_var_keep_all_genes_though_two_columns_share_numbers(parts):
    for part in parts:
        numbered(part, range(12)).var[["entrez_id", "hgnc_id"]] = 5 * np.c_[range(12), SHUFFLE]
    assert len(symbols(parts)[0]) == 12


@pytest.mark.parametrize("options", [{"features": "table"}, {"modalities": {"table": (1, 0)}}])
def test_the_columns_of_a_table_are_matched_by_name(parts, states, options):
    for part in parts:
        part.obsm["table"] = part.to_df()
    expected = states(parts, **options)
    parts[1].obsm["table"] = parts[1].to_df().iloc[:, SHUFFLE]
    np.testing.assert_array_equal(states(parts, **options), expected)
    parts[1].obsm["table"] = parts[1].to_df().rename(columns={"gene3": "other"})
    with pytest.warns(tpd.TpdateWarning, match="lacks the columns 'gene3'"):
        states(parts, **options)


def test_named_axes_are_matched_beside_a_constant_one(parts, like_clean):
    for part in parts:
        part.obsm["spatial"] = pd.DataFrame(part.obsm["spatial"], part.obs_names, ["x", "y"])
    parts[1].obsm["spatial"] = parts[1].obsm["spatial"].assign(z=0)[["y", "x", "z"]]
    like_clean(parts)


def test_a_transposed_tables_coordinates_and_labels_are_no_genes(parts, like_clean, tmp_path):
    files = [str(tmp_path / f"{k}.csv") for k in range(3)]
    for part, file in zip(parts, files, strict=True):
        places = pd.DataFrame(part.obsm["spatial"], part.obs_names, ["x", "y"])
        places.to_csv(file.replace(".csv", "_coor.csv"))
        part.to_df().join(places).assign(group=np.arange(40) % 3).T.to_csv(file)
    like_clean(files, times=(0, 1, 3), label_key="group")
    first = open_inputs(files, Settings(times=(0, 1, 3), label_key="group")).slices[0]
    assert list(first.labels("group")[:4]) == ["0", "1", "2", "0"]


def test_a_lost_chunk_of_indices_is_refused(clean, refusal, tmp_path):
    clean.X = csr_matrix(clean.X)
    write_zarr(clean, store := tmp_path / "in.zarr", 3)
    shutil.rmtree(store / "X" / "indices" / "c")
    assert "chunks of X/indices are missing" in refusal(store)


def test_many_cells_at_the_origin_get_a_warning(clean):
    clean.obsm["spatial"][:15] = 0
    with pytest.warns(tpd.TpdateWarning, match="15 cells at exactly 0"):
        open_inputs(clean, Settings())


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["1.1", "1.2", "1.10"], {}, "'1.1', '1.10' are all read as 1.1"),
        ([20200130, 20200131, 20200201], {}, "look like dates"),
        ([1, 2, 3], {"time_map": {"1": 0, "2": 1, "3": 2}, "hold_out": 1}, "is taken as a time"),
    ],
)
def test_times_that_may_mean_something_else_get_a_warning(clean, labels, options, message):
    clean.obs["time"] = np.repeat(labels, 40)
    with pytest.warns(tpd.TpdateWarning, match=message):
        open_inputs(clean, Settings(**options))


def test_a_slice_without_cells_is_refused_for_that(clean, refusal):
    clean.obs["in_tissue"] = (clean.obs["time"] != 1).astype(int)
    assert "every row at 1 is left out" in refusal(clean)
    clean.obs["time"] = np.nan
    with pytest.warns(tpd.TpdateWarning):
        assert "No cell has a time" in refusal(clean, drop_invalid=True)


def test_a_prediction_replaces_no_input_and_no_store_with_more_in_it(quick_fit, clean, tmp_path):
    clean.write_h5ad(given := tmp_path / "in.h5ad")
    before, model = given.read_bytes(), quick_fit(given, align="none", steps=1)

    def predict(out):
        return main(["predict", model.path, "--time", "2", "--out", str(out), "--quiet"])

    assert predict(given) == 2
    assert given.read_bytes() == before
    for out in (tmp_path / "other" / "in.h5ad", tmp_path / "out.zarr"):
        assert [predict(out), predict(out)] == [0, 0]
    (out / "notes.txt").write_text("mine")
    assert predict(out) == 2
