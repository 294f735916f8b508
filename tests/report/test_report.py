import base64
import json
import os
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy.spatial import KDTree

import tpdate_dist as tpd
from tests.permissions import bound_by_permissions
from tests.report.awkward import GENES
from tpdate_dist.cli import main
from tpdate_dist.datasets.simulate import tissue
from tpdate_dist.report.page import pack, pack_codes
from tpdate_dist.report.write import write_report


def read(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', Path(path).read_text("utf-8"))[1])


def unpack(packed):
    integers = np.frombuffer(base64.b64decode(packed["data"]), f"<u{packed['size']}")
    return packed["low"] + packed["step"] * integers.reshape(-1, packed["rows"]).T.astype(float)


def apart(a, b):
    return KDTree(b).query(a)[0].max()


def test_packing_keeps_codes_exactly_and_far_positions_closely():
    codes = np.array([[-1], [0], [999], [65_534]])
    np.testing.assert_array_equal(unpack(pack_codes(codes)), codes)
    far = np.column_stack([1e9 + np.linspace(0, 1, 50), np.full(50, 7.0)])
    np.testing.assert_allclose(unpack(pack(far)), far, rtol=0, atol=1e-5)


def test_the_command_writes_the_named_genes(awkward_model, tmp_path, capsys):
    out = tmp_path / "new" / "page.html"
    words = ["report", awkward_model.path, "--out", str(out), "--json", "--genes", *GENES[:2]]
    assert main(words) == 0
    assert json.loads(capsys.readouterr().out) == {"report": str(out)}
    assert [ramp["name"] for ramp in read(out)["genes"]["ramps"]] == [*GENES[:2], "uncertainty"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--out", "run.json"], "not the name of an HTML file"),
        (["--out", "file/page.html"], "cannot be written"),
        (["--out", "page.html", "--genes", "<b>bold</b> &amp;"], "Did you mean"),
    ],
)
def test_refusals(awkward_model, tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    assert main(["report", awkward_model.path, *words]) == 2
    assert message in capsys.readouterr().err
    assert os.listdir() == ["file"]


def test_a_comparison_says_where_its_verdict_is():
    with pytest.raises(tpd.InputError, match="same tpdate compare"):
        write_report(str(Path(__file__).parents[1] / "old_runs" / "comparison-1"))


def test_a_read_only_folder_needs_out(awkward_model, awkward_report):
    with tempfile.TemporaryDirectory() as parent:
        os.chmod(parent, 0o777)
        ignore = shutil.ignore_patterns("evaluate-*", "*.html")
        copy = shutil.copytree(awkward_model.path, Path(parent, "run"), ignore=ignore)
        for path in (copy, *copy.rglob("*")):
            path.chmod(0o555 if path.is_dir() else 0o444)
        with bound_by_permissions():
            with pytest.raises(tpd.InputError, match="--out"):
                write_report(str(copy))
            written = tpd.load(copy).report(Path(parent, "page.html"))
        assert read(written)["scores"] == read(awkward_report)["scores"] != []
        assert not list(copy.glob("evaluate-*"))


def test_growth_changes_the_number_of_cells(bare_model, bare_report):
    frames = read(bare_report)["frames"]
    for frame in frames[::3]:
        assert frame["total"] == bare_model.predict(frame["time"]).n_obs
    assert frames[5]["total"] == pytest.approx(80 * 3**0.5, rel=0.1)


@pytest.mark.filterwarnings("ignore::tpdate_dist.TpdateWarning")
@pytest.mark.parametrize(("mode", "motion"), [("rigid", "turned by 90.0°"), ("mirror", "over")])
def test_slices_in_their_own_frames(quick_fit, mode, motion):
    data = tissue(80, 0, paired=True, change=0)
    given = data.obsm["spatial"]
    moved = given[:, ::-1] * [1, 1 if mode == "mirror" else -1] + 10
    flat = np.where((data.obs["time"] > 0).to_numpy()[:, None], moved, given)
    data.obsm["spatial"] = np.insert(flat, 0, 5.0, axis=1)
    model = quick_fit(data, features="X", hold_out=[0.5] * (mode == "mirror"), align=mode)
    document = read(model.report())

    assert document["axes"] == ["y", "z"]
    later = document["alignment"]["slices"]["1"]
    assert motion in later["motion"]
    assert apart(unpack(later["before"]), moved) < 1e-3
    held_out = [truth["positions"] for truth, *_ in document["contests"]]
    assert len(held_out) == (mode == "mirror")
    for aligned in (later["after"], *held_out):
        assert apart(unpack(aligned), given) < 0.05


def test_a_doubt_about_a_held_out_slice_is_on_the_page(quick_fit):
    data = tissue(200, 0, paired=True, change=0)
    data.obsm["spatial"][data.obs["time"] == 0.5, 0] *= -1
    model = quick_fit(data, features="X", hold_out=0.5, align="rigid")
    with pytest.warns(tpd.TpdateWarning, match="turned over"):
        model.evaluate()
    assert "Slice 0.5 looks turned over" in " ".join(read(model.report())["about"]["notes"])


@pytest.mark.filterwarnings("ignore::tpdate_dist.TpdateWarning")
def test_many_cells_slices_and_labels_are_sampled(quick_fit, monkeypatch):
    rng = np.random.default_rng(0)
    labels = np.minimum(rng.integers(0, 300, 500), rng.integers(0, 300, 500)).astype(str)
    obs = pd.DataFrame({"time": np.arange(500) // 100, "type": labels}).rename(index=str)
    obs.loc[["0", "1"], "type"] = None
    data = AnnData(rng.normal(size=(500, 4)), obs, obsm={"spatial": rng.random((500, 2))})
    model = quick_fit(data, features="X", label_key="type", align="none")
    monkeypatch.setattr("tpdate_dist.report.cells.VIEW_BYTES", 5000)
    monkeypatch.setattr("tpdate_dist.report.document._MOST_INTERVALS", 3)
    document = read(model.report())

    assert document["about"]["left_out"] == ["3 of the 4 intervals between slices"]
    packed = [
        view[part] for view in document["frames"] for part in ("positions", "codes", "values")
    ]
    assert 4500 < sum(len(base64.b64decode(array["data"])) for array in packed) <= 5000
    frame, (legend,) = document["frames"][1], document["legends"]
    predicted = model.predict(frame["time"])
    distances, rows = KDTree(predicted.obsm["spatial"]).query(unpack(frame["positions"]))
    assert distances.max() < 1e-3
    assert len(set(rows)) == len(rows) < frame["total"] == predicted.n_obs
    names = np.array([*legend["names"], "nan"])[unpack(frame["codes"])[:, 0].astype(int)]
    assert list(names) == [str(label) for label in predicted.obs["type"].iloc[rows]]

    table = document["transitions"][0]
    assert (len(table["columns"]), table["columns"][-1]) == (31, "(all others)")
    assert len(table["rows"]) < table["types"] == len(set(obs["type"][:100].fillna("")))
    shares = unpack(table["shares"]).reshape(len(table["rows"]), -1)
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-3)
