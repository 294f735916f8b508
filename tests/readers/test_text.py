import gzip

import numpy as np
import pandas as pd
import pytest

from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.errors import TpdateWarning
from tpdate_dist.interface.settings import Settings

COUNTS = "cell,Actb,Café,Gfap\nc1,1200,0,2.5\nc2,0,7,1\nc3,4,1,0\nc4,9,3,8\n"
COORDINATES = "cell,x,y\nc1,1.5,-2\nc2,3,4.25\nc3,1500.5,6\nc4,7,8\n"
VALUES = [[1200, 0, 2.5], [0, 7, 1], [4, 1, 0], [9, 3, 8]]
POSITIONS = [[1.5, -2], [3, 4.25], [1500.5, 6], [7, 8]]


@pytest.fixture
def files(tmp_path):
    """Save a pair of files, and give the arguments that read them as two slices."""

    def save(counts=COUNTS, coordinates=COORDINATES):
        paths = tmp_path / "comptes été.csv", tmp_path / "où.csv"
        for path, content in zip(paths, (counts, coordinates), strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return {"data": [paths[0]] * 2, "coordinates": [paths[1]] * 2, "times": [0, 1]}

    return save


def check(data, genes=("Actb", "Café", "Gfap"), names=("c1", "c2", "c3", "c4"), **options):
    first = open_inputs(data, Settings(**options)).slices[0]
    assert first.values.matrix.read(first.rows).toarray().tolist() == VALUES
    assert first.positions.tolist() == POSITIONS
    assert (tuple(first.values.genes.index), tuple(first.names)) == (genes, names)
    return first


def european(text):
    return text.replace(",", ";").replace(".", ",")


SAVED_AS = {
    "plain": lambda text: text,
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "  "),
    "gzip": lambda text: gzip.compress(text.encode()),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "decimal commas": european,
    "decimal commas and tabs": lambda text: european(text).replace(";", "\t"),
    "grouped": lambda text: text.replace("1200", '"1,200"').replace("1500.5", '"1,500.5"'),
    "grouped, European": lambda text: (
        european(text).replace("1200", "1.200").replace("1500", "1 500")
    ),
    "Windows": lambda text: text.replace("\n", "\r\n"),
    "old Mac": lambda text: text.replace("\n", "\r"),
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n,,\n"),
    "title": lambda text: "Section 1; exported 2024, lab 3\n\n" + text,
    "padded title": lambda text: "Section 1,,\n" + text,
    "units": lambda text: text.replace("\nc1", "\n" + ",µm" * text.split()[0].count(",") + "\nc1"),
    "decomposed accents": lambda text: text.replace("é", "e\u0301"),
    "Excel's hint": lambda text: "sep=;\n" + european(text),
    "empty columns": lambda text: text.replace("\n", ",,\n"),
    "padded fields": lambda text: text.replace(",", " , "),
    "quoted": lambda text: '"' + text.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "R": lambda text: text.removeprefix("cell,").replace(",", " "),
    "pandas": lambda text: text.removeprefix("cell"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_same_table_saved_another_way(files, form):
    check(**files(SAVED_AS[form](COUNTS), SAVED_AS[form](COORDINATES)))


def test_a_legacy_code_page_is_read_with_a_warning(files):
    with pytest.warns(TpdateWarning, match="Windows-1252"):
        check(**files(COUNTS.encode("cp1252")))


@pytest.mark.parametrize(
    "coordinates",
    [
        "1.5,-2\n3,4.25\n1500.5,6\n7,8",
        "0,1\n1.5,-2\n3,4.25\n1500.5,6\n7,8",
        ",0,1\n0,1.5,-2\n1,3,4.25\n2,1500.5,6\n3,7,8",
        "# x y\n1.5 -2\n3 4.25\n1.5005e3 6\n7 8",
        "c4,7,8\nc3,1500.5,6\nspare,0,0\nc1,1.5,-2\nc2,3,4.25",
        "Y,area,barcode,X\n8,1,c4,7\n6,1,c3,1500.5\n-2,1,c1,1.5\n4.25,1,c2,3",
    ],
)
def test_coordinates_are_joined_by_id_or_else_by_row(files, coordinates):
    check(**files(coordinates=coordinates))


def test_genes_in_rows(files):
    check(**files("gene,c1,c2,c3,c4\nActb,1200,0,4,9\nCafé,0,7,1,3\nGfap,2.5,1,0,8"))


def test_counts_without_ids_take_those_of_the_coordinates(files):
    check(**files("\n".join(line.partition(",")[2] for line in COUNTS.split())))


def test_names_that_are_numbers(files):
    counts = COUNTS.replace("Actb,Café,Gfap", "60,11,2670").replace("\nc", "\n0")
    coordinates = "04,7,8\n03,1500.5,6\n01,1.5,-2\n02,3,4.25"
    check(**files(counts, coordinates), genes=("60", "11", "2670"), names=("01", "02", "03", "04"))


def test_further_columns_give_labels_and_other_coordinates(files):
    coordinates = "id,u,v,area,type\nc1,1.5,-2,1,a\nc2,3,4.25,1,b\nc3,1500.5,6,1,NA\nc4,7,8,1,a"
    first = check(**files(coordinates=coordinates), spatial_columns=["u", "v"], label_key="type")
    assert first.labels("type").tolist() == ["a", "b", np.nan, "a"]


def test_one_pair_of_files_with_a_column_of_times(clean, like_clean, tmp_path):
    clean.to_df().to_csv(tmp_path / "all.tsv.gz", sep="\t")
    table = pd.DataFrame(clean.obsm["spatial"], clean.obs_names, ["x", "y"]).join(clean.obs)
    table[::-1].to_csv(tmp_path / "all_coordinates.csv", sep=";", decimal=",")
    like_clean(tmp_path / "all.tsv.gz")


@pytest.mark.parametrize(
    ("counts", "coordinates", "expected"),
    [
        (COUNTS[:-5], COORDINATES, "line 5 has 2 values where the others have 4"),
        (gzip.compress(COUNTS.encode(), mtime=0)[:-12], COORDINATES, "truncated"),
        (COUNTS.replace(",7,", ",seven,"), COORDINATES, "line 3: 'seven' is not a number"),
        (
            COUNTS.replace(",7,", ",,"),
            COORDINATES,
            "X has missing, NaN or infinite values in 1 cell",
        ),
        (COUNTS, COORDINATES.replace("1.5,-2", "NA,NA"), "où.csv has missing, NaN or infinite"),
        (COUNTS.partition("\n")[2], COORDINATES, "no header"),
        (COUNTS + "Total,1213,11,11.5", COORDINATES, "no row for 1 cell"),
        (COUNTS, COORDINATES + "c1,0,0", "repeats 1 id ('c1')"),
        (COUNTS, COORDINATES.replace("\nc", "\nspot"), "are not those in"),
        (COUNTS, "1,2\n3,4", "4 cells, but"),
        (COUNTS, "1,2,3,4,5,6\n" * 4, "6 columns of numbers"),
        (COUNTS, "1,500\t2\n" * 4, "'1,500' may have a decimal mark or a thousands separator"),
        (european(COUNTS.replace("2.5", "2")).replace("1200", "1.200"), COORDINATES, "'1.200' may"),
        ("", COORDINATES, "no columns"),
        ("cell,Actb,Gfap\n", COORDINATES, "no row of numbers"),
    ],
)
def test_refusals(files, refusal, counts, coordinates, expected):
    assert expected in refusal(**files(counts, coordinates))


def test_counts_need_their_coordinates(files, refusal):
    given = files()
    assert "--coordinates" in refusal(given["data"], times=[0, 1])
    assert "1 file for 2 tables" in refusal(**given | {"coordinates": given["coordinates"][:1]})


def test_the_breast_sections_are_read_straight_from_csv(shared_data):
    paths = [shared_data / "breast" / f"slice{n}.csv" for n in range(1, 5)]
    inputs = open_inputs(paths, Settings(times=[1, 2, 3, 4]))
    first, table = inputs.slices[0], np.genfromtxt(paths[0], delimiter=",", max_rows=9)
    assert np.array_equal(first.values.matrix.read(first.rows[:8]).toarray(), table[1:, 1:])
    for s in inputs.slices:  # each spot is named after its position
        named = [[float(value) for value in name.split("x")] for name in s.names]
        np.testing.assert_allclose(s.positions, named)
    headers = [set(path.read_text().partition("\n")[0].split(",")[1:]) for path in paths]
    assert set(inputs.recipe.genes) == set.intersection(*headers)


@pytest.mark.parametrize(
    ("field", "times", "expected"),
    [
        ("g,", 3_000_000, "line 1 has more than 1,000,000 columns"),
        ("g ", 1_000_001, "line 1 has more than 1,000,000 columns"),
        ("g", 25_000_001, "line 1 has more than 25,000,000 characters"),
    ],
)
def test_a_file_past_the_limits_is_refused(files, refusal, field, times, expected):
    assert expected in refusal(**files(field * times))
    late = COORDINATES + "".join(f"d{n},1,2\n" for n in range(95)) + field * times
    assert expected.replace("line 1", "line 101") in refusal(**files(coordinates=late))
