import numpy as np
import pandas as pd
import pytest

from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.inputs.times import read_labels
from tpdate_dist.interface.errors import InputError, TpdateWarning
from tpdate_dist.interface.settings import Settings


def timed(adata, values):
    adata.obs["time"] = pd.Series(values).repeat(40).array
    return adata


@pytest.mark.parametrize(
    ("values", "times"),
    [
        ([2, 5, 10], [2, 5, 10]),
        (pd.array([2, 5, 10], dtype="Int64"), [2, 5, 10]),
        (np.float32([0.04, 0.09, 0.14]), [0.04, 0.09, 0.14]),
        (np.float32([0.04, 0.09, 0.14]).astype(float), [0.04, 0.09, 0.14]),
        (pd.Categorical([2, 5, 10], categories=[10, 7, 5, 2]), [2, 5, 10]),
        (pd.Categorical(["2", "5", "10"], categories=["10", "2", "5", "spare"]), [2, 5, 10]),
        (["E9.5", "E10.5", "E12.5"], [9.5, 10.5, 12.5]),
        (["2DPI", "5DPI", "10DPI"], [2, 5, 10]),
        (["Day 2", "day_5", " DAY 10 "], [2, 5, 10]),
        (["Day.2", "Day.5", "Day.10"], [2, 5, 10]),
        (["0", "1 day", "3 days"], [0, 1, 3]),
        (["-0.14", "−0.09", "-0.04"], [-0.14, -0.09, -0.04]),
        (["Day -1", "Day 0", "Day 4"], [-1, 0, 4]),
        (["subQ-3", "subQ-4", "subQ-5"], [3, 4, 5]),
        (["Bregma-0.1", "Bregma+0.1", "Bregma0.3"], [-0.1, 0.1, 0.3]),
        (["E9,5", "E10,5", "E11"], [9.5, 10.5, 11]),
    ],
)
def test_slices_are_ordered_by_value_and_keep_their_spacing(clean, values, times):
    slices = open_inputs(timed(clean, values)[::-1], Settings()).slices
    assert [(s.time, s.names[-1]) for s in slices] == list(
        zip(times, ["cell0", "cell40", "cell80"], strict=True)
    )


@pytest.mark.parametrize("given", ["E10.1", "e10.1", "10.1", 10.1, np.float32(10.1), "10.1000004"])
def test_a_label_or_its_number_names_a_slice(clean, prepared, notes, given):
    slices = prepared(timed(clean, ["E9.5", "E10.1", "E12"]), hold_out=given)
    assert [s.label for s in slices.held_out] == ["E10.1"]
    assert slices.read_time(given) == 10.1
    assert "E9.5 = 9.5, E10.1 = 10.1, E12 = 12" in notes.text


def test_times_between_slices_are_read_in_the_same_unit():
    clock = read_labels(["E9.5", "E12"], None, "obs")
    assert [clock.read(value) for value in ("E11", 9.5001, "10")] == [11, 9.5001, 10]
    for value in ("P11", "soon", float("nan")):
        with pytest.raises(InputError, match="not a time"):
            clock.read(value)
    assert read_labels(["1700000000", "1700000060"], None, "obs").read(1700000020) == 1700000020


@pytest.mark.parametrize(
    "labels",
    [
        ["12h", "2d", "3d"],
        ["early", "mid", "late"],
        ["E18.5", "P0", "P7"],
        ["9_5", "10_5", "11_5"],
        ["2024-01-01", "2024-01-02", "2024-02-01"],
    ],
)
def test_unclear_labels_need_a_mapping(clean, prepared, refusal, labels):
    message = refusal(timed(clean, labels))
    assert "--time-map" in message
    assert labels[0] in message
    mapping = dict(zip(labels, [0.5, 2, 3], strict=True))
    slices = prepared(clean, time_map=mapping, hold_out=labels[1])
    assert [s.time for s in slices.fitted] == [0.5, 3]
    assert slices.read_time(labels[1]) == 2
    assert labels[2] in refusal(clean, time_map={label: mapping[label] for label in labels[:2]})


def test_times_for_each_input_overrule_obs(parts):
    slices = open_inputs(parts, Settings(times=["Day 9", "Day 2", "Day 10"])).slices
    assert [(s.time, s.names[0]) for s in slices] == [(2, "cell40"), (9, "cell0"), (10, "cell80")]


def test_cells_without_a_time(clean, refusal):
    clean.obs.loc[["cell3", "cell50"], "time"] = np.nan
    assert "obs['time'] has missing, NaN or infinite values in 2 cells" in refusal(clean)
    with pytest.warns(TpdateWarning, match="left out"):
        inputs = open_inputs(clean, Settings(drop_invalid=True))
    assert [s.cells for s in inputs.slices] == [39, 39, 40]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"hold_out": 2}, "time of no slice. Give one of '0', '1', '3'"),
        ({"hold_out": 3}, "outside the range"),
        ({"hold_out": [1, 3]}, "needs two"),
        ({"times": [0, 1]}, "2 values for 3 inputs"),
        ({"times": [0, 1, 1]}, "AnnData 2 and AnnData 3 both hold time 1"),
        ({"time_key": "day"}, "no obs['day']. Its obs columns: 'time', 'type'"),
    ],
)
def test_refusals(parts, refusal, options, expected):
    assert expected in refusal(parts, **options)


def test_one_slice_is_refused(parts, refusal):
    assert "1 slice only" in refusal(parts[0])
