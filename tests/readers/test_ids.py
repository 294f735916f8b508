"""Which columns of two text files are ids, and that each cell gets its own position."""

import numpy as np
import pandas as pd
import pytest

from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.errors import InputError, TpdateWarning
from tpdate_dist.interface.settings import Settings

CELLS = 120
RNG = np.random.default_rng(0)
COUNTS = pd.DataFrame(RNG.poisson(3, (CELLS, 8)), columns=[f"g{n}" for n in range(8)])
XY = pd.DataFrame(RNG.integers(4000, size=(CELLS, 2)) / 4, columns=["x", "y"])
SHUFFLED, N = RNG.permutation(CELLS), np.arange(CELLS)
IDS = {
    "from 0": N,
    "from 1": N + 1,
    "permuted": RNG.permutation(CELLS),
    "scattered": RNG.choice(10**6, CELLS, replace=False),
    "19 digits": 1017092617101450000 + RNG.permutation(CELLS),
    "39 digits": [f"{10**38 + n}" for n in range(CELLS)],
    "hashes": RNG.integers(-(2**62), 2**62, CELLS),
    "barcodes": [f"AC{n}GT-1" for n in RNG.permutation(CELLS)],
}
FOV, CELL = N // 40 + 1, N % 40 + 1


def first(table, **columns):
    return pd.concat([pd.DataFrame(columns), table], axis=1)


def middle(table, **columns):
    half = table.shape[1] // 2
    return pd.concat([table.iloc[:, :half], pd.DataFrame(columns), table.iloc[:, half:]], axis=1)


def shuffled(table):
    return table.iloc[SHUFFLED].reset_index(drop=True)


@pytest.fixture
def read(tmp_path):
    def run(counts, coordinates, index=(False, False), header=True, **options):
        counts.to_csv(tmp_path / "a.csv", index=index[0])
        coordinates.to_csv(tmp_path / "a_coords.csv", index=index[1], header=header)
        return open_inputs([tmp_path / "a.csv"] * 2, Settings(times=[0, 1], **options)).slices[0]

    return run


def check(found, cells=N):
    assert list(found.values.genes.index) == list(COUNTS)
    assert np.array_equal(found.values.matrix.read(found.rows).toarray(), COUNTS.iloc[cells])
    assert np.array_equal(found.positions, XY.iloc[cells])
    return found


@pytest.mark.parametrize("place", [first, middle, pd.DataFrame.assign])
@pytest.mark.parametrize("headings", [("tag", "tag"), ("tag", "unit")])
@pytest.mark.parametrize("ids", IDS)
def test_ids_under_any_heading_in_any_column(read, ids, headings, place):
    counts = place(COUNTS, **{headings[0]: IDS[ids]})
    found = check(read(counts, shuffled(place(XY, **{headings[1]: IDS[ids]}))))
    assert found.names == list(map(str, IDS[ids]))


@pytest.mark.parametrize("index", [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("heading", ["tag", "unit"])
@pytest.mark.parametrize("ids", ["from 0", "from 1", "scattered", "barcodes"])
def test_ids_go_before_the_numbers_of_the_rows(read, ids, heading, index):
    check(read(first(COUNTS, tag=IDS[ids]), shuffled(first(XY, **{heading: IDS[ids]})), index))


@pytest.mark.parametrize("ids", ["from 1", "scattered", "barcodes"])
def test_ids_in_the_index_or_under_no_header(read, ids):
    counts, xy = COUNTS.set_axis(IDS[ids]), shuffled(first(XY, tag=IDS[ids]))
    check(read(counts, xy, (True, False)))
    check(read(counts, xy, (True, False), header=False))
    check(read(counts.T, xy, (True, False)))
    check(
        read(counts.T.rename_axis("symbol"), xy.set_axis(["tag", "u", "v"], axis=1), (True, False))
    )


@pytest.mark.parametrize("spell", ["{:.1f}", "{:05}", "{:.2e}"])
def test_a_number_is_the_same_id_however_it_is_spelled(read, spell):
    check(read(first(COUNTS, tag=N), shuffled(first(XY, tag=list(map(spell.format, N))))))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"fov": FOV, "cell_ID": CELL}, {"cell_id": CELL, "FOV": FOV}),
        ({"tile": FOV, "mask": CELL}, {"field": FOV, "label": CELL}),
        ({"batch": [f"b{n}" for n in FOV], "tag": [f"AC{n}" for n in CELL]},) * 2,
        ({"a": N // 60, "b": N // 20 % 3, "c": N % 20},) * 2,
    ],
)
@pytest.mark.parametrize("index", [(False, False), (True, True)])
def test_ids_of_several_columns(read, ours, theirs, index):
    xy = shuffled(first(XY.set_axis(["u", "v"], axis=1), **theirs))
    found = check(read(first(COUNTS, **ours), xy, index))
    assert found.names[0] == "_".join(str(column[0]) for column in ours.values())


def test_the_reads_outside_any_cell_are_left_out(read, notes):
    counts = first(COUNTS, fov=FOV, cell_ID=CELL)
    stray = counts.groupby("fov", as_index=False).sum().assign(cell_ID=0)
    check(read(pd.concat([stray, counts]), shuffled(first(XY, fov=FOV, cell_ID=CELL))))
    assert "3 rows" in notes.text


@pytest.mark.parametrize("heading", ["tag", "unit"])
@pytest.mark.parametrize("ids", ["from 1", "scattered", "barcodes"])
def test_fewer_or_more_cells_than_coordinates(read, ids, heading):
    counts, xy = first(COUNTS, tag=IDS[ids]), first(XY, **{heading: IDS[ids]})
    check(read(counts.iloc[::3], shuffled(xy)), N[::3])
    with pytest.raises(InputError, match="no row for 20 cells"):
        read(counts, xy.iloc[:19:-1])
    with pytest.warns(TpdateWarning, match="20 cells"):
        check(read(counts, xy.iloc[:19:-1], drop_invalid=True), N[20:])
    with pytest.raises(InputError, match=r"no row for 20 cells|are not those in"):
        read(counts.iloc[:100], xy.iloc[20:])


@pytest.mark.parametrize("ids", ["from 1", "scattered", "19 digits"])
def test_ids_that_only_one_file_has_are_neither_genes_nor_coordinates(read, ids):
    with pytest.warns(TpdateWarning, match="like ids.* 'tag'"):
        check(read(first(COUNTS, tag=IDS[ids]), XY))
    check(read(COUNTS, first(XY.set_axis(["u", "v"], axis=1), cell_label=IDS[ids])))
    check(read(first(COUNTS, fov=FOV, cell_ID=CELL), XY))


def test_repeated_ids_must_be_in_the_same_order(read):
    ids = np.where(N == 7, 3, N)
    check(read(first(COUNTS, tag=ids), first(XY, tag=ids)))
    for theirs in ("tag", "unit"):
        with pytest.raises(InputError, match=r"repeats 1 id \('3'\)"):
            read(first(COUNTS, tag=ids), shuffled(first(XY, **{theirs: ids})))


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ({"tag": N + 1000}, {"tag": N + 5000}, "are not those in"),
        ({"tag": IDS["scattered"]}, {"tag": IDS["scattered"] + 1}, "are not those in"),
        ({"tag": N}, {"tag": N + 1}, "no row for 1 cell"),
        ({"tag": IDS["barcodes"]}, {"cell_id": N}, "are not those in"),
        ({"tag": IDS["barcodes"]}, {"tag": [b[:-2] for b in IDS["barcodes"]]}, "are not those in"),
        ({"fov": FOV, "cell_ID": CELL}, {"cell": [f"c{n}" for n in N]}, "are not those in"),
        ({"fov": FOV}, {"fov": FOV[SHUFFLED]}, "repeats 3 ids"),
        ({"tag": N}, {"a": SHUFFLED, "b": SHUFFLED[::-1]}, "two ways that disagree"),
        ({"tag": IDS["19 digits"]}, {"tag": ["1.01709E+18"] * CELLS}, "are not those in"),
    ],
)
@pytest.mark.parametrize("index", [(False, False), (True, True)])
def test_rows_are_not_joined_in_order_while_ids_disagree(read, ours, theirs, expected, index):
    with pytest.raises(InputError, match=expected):
        read(first(COUNTS, **ours), first(XY, **theirs), index)


def test_the_numbers_of_the_rows_join_only_files_of_one_length(read):
    check(read(COUNTS, first(XY, cell_id=N + 1), (True, True)))
    with pytest.raises(InputError, match="100 cells, but"):
        read(COUNTS[:100], XY, (True, True))


def test_text_and_facts_among_the_counts(read):
    kinds, area = np.array(["T cell", "B cell"])[N % 2], np.round(RNG.uniform(1, 9, CELLS), 2)
    counts = middle(COUNTS, kind=kinds, cluster=N % 4).assign(tag=N, good=N > 3, **XY.round(1))
    found = check(read(counts, shuffled(first(XY, tag=N)), label_key=["kind", "cluster"]))
    assert list(found.labels("kind")) == list(kinds)
    assert list(found.labels("cluster")) == list(map(str, N % 4))
    with pytest.warns(TpdateWarning, match="has too.* 'girth'"):
        check(read(middle(COUNTS, tag=N, girth=area), shuffled(first(XY, tag=N, girth=area))))


def test_one_table_of_genes_and_coordinates(read):
    table = first(COUNTS, tag=N, **XY)
    check(read(table, table))


def test_a_gene_is_not_taken_for_an_id(read):
    counts = first(COUNTS, z=N % 5, large=RNG.integers(10**4, size=CELLS)).iloc[:30]
    found = read(counts, XY.assign(z=N % 3).iloc[:30], (False, True))
    assert list(found.values.genes.index) == list(counts)
    numbered = read(COUNTS.set_axis(range(8), axis=1), XY, (False, True))
    assert np.array_equal(numbered.values.matrix.read(N).toarray(), COUNTS)


def test_genes_in_rows_keep_their_further_names(read):
    counts = COUNTS.set_axis(IDS["barcodes"]).T.reset_index(names="gene")
    found = check(
        read(middle(counts, symbol=[*"ABCDEFGH"]), shuffled(first(XY, tag=IDS["barcodes"])))
    )
    assert list(found.source.var["symbol"]) == [*"ABCDEFGH"]


def test_a_third_column_that_may_be_no_coordinate(read):
    with pytest.warns(TpdateWarning, match="'u', 'v', 'size'"):
        read(COUNTS, XY.set_axis(["u", "v"], axis=1).assign(size=N % 7))


@pytest.mark.parametrize("cells", [10, 60])
def test_the_blanks_of_an_outer_join(tmp_path, cells):
    counts = COUNTS.astype(float)
    counts.iloc[:cells, 3:] = np.nan
    counts.to_csv(tmp_path / "a.csv")
    XY.assign(time=(cells <= N) * 1).to_csv(tmp_path / "a_coords.csv")
    with pytest.warns(TpdateWarning, match="5 genes NaN in every cell"):
        inputs = open_inputs(tmp_path / "a.csv", Settings())
    assert (list(inputs.genes), inputs.slices[0].cells) == (["g0", "g1", "g2"], cells)


def test_the_row_names_that_r_calls_x(read):
    check(read(first(COUNTS, X=N + 1, tag=N), first(shuffled(first(XY, tag=N)), X=N + 1)))


def test_cells_counted_from_0_and_from_1_are_refused(read):
    with pytest.raises(InputError, match="no row for 3 cells"):
        read(first(COUNTS, fov=FOV, cell=CELL - 1), first(XY, fov=FOV, cell=CELL))


def test_labels_named_after_genes_do_not_turn_the_table(read):
    check(read(COUNTS, XY.assign(cell_label=[f"g{n % 3}" for n in N])))


def test_totals_are_not_genes(read):
    counts = COUNTS.set_axis(IDS["barcodes"]).assign(Total=COUNTS.sum(axis=1).to_numpy())
    for table in (counts.assign(nCount_RNA=N % 9), counts.T):
        check(read(table, first(XY, tag=IDS["barcodes"]), (True, False)))


@pytest.mark.parametrize("place", [first, middle])
@pytest.mark.parametrize("ids", [N + 0.5, -1 - N])
def test_ids_that_are_fractions_or_negative(read, ids, place):
    check(read(place(COUNTS, tag=ids), shuffled(first(XY, unit=ids))))


@pytest.mark.parametrize(
    ("given", "mangled"), [("AC{}-1", "AC{}.1"), ("{}x3", "X{}x3"), ("{}", "X{}")]
)
def test_ids_that_r_has_made_into_headings(read, given, mangled):
    counts = COUNTS.set_axis(list(map(mangled.format, N + 1))).T
    check(read(counts, shuffled(first(XY, tag=list(map(given.format, N + 1)))), (True, False)))


def test_row_numbers_out_of_order_in_one_file_get_a_warning(read):
    with pytest.warns(TpdateWarning, match="'tag' of .*a_coords.csv numbers the rows in another"):
        check(read(COUNTS, first(XY, tag=SHUFFLED)))


def test_numbers_that_describe_the_cells_are_not_genes(read):
    xy = shuffled(first(XY, tag=N))
    check(read(middle(COUNTS, tag=N, batch=N % 2, leiden=N % 7, array_row=N // 9), xy))
    with pytest.warns(TpdateWarning, match="groups of rows.* 'well'"):
        check(read(first(COUNTS, tag=N, well=FOV), xy))
    with pytest.warns(TpdateWarning, match="has too.* 'across', 'down'"):
        check(read(first(COUNTS, tag=N).assign(across=XY["x"], down=XY["y"]), xy))


def test_the_coordinates_of_cosmx_are_known_among_other_numbers(read):
    xy = XY.set_axis(["CenterX_global_px", "CenterY_global_px"], axis=1)
    check(read(COUNTS, first(xy, Area=900 + N % 7)))
