"""What a run folder keeps for later predictions changes no result, whatever has happened to it."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import anndata
import pytest
from numpy.testing import assert_array_equal

import tpdate_dist as tpd
from tests.permissions import bound_by_permissions
from tests.same import assert_same
from tpdate_dist.prediction import cache, pool
from tpdate_dist.store.damage import check_stage

OPTIONS = {"time_key": "stage", "label_key": "side", "n_pcs": 5, "steps": 200, "align": "none"}


@pytest.fixture(scope="module")
def wanted(embryo_model):
    """Computed with nothing kept, as these slices are small."""
    return embryo_model.predict(11, counts=True)


@pytest.fixture
def folder(embryo_model, wanted, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_FEWEST_CELLS", 0)
    return Path(shutil.copytree(embryo_model.path, tmp_path / "run"))


def predicted(folder, time=11):
    return tpd.load(folder).predict(time, counts=True)


def kept(folder):
    return sorted(folder.glob("train-*/cache/*"))


def test_another_time_needs_no_network_and_no_plan(folder, wanted):
    predicted(folder, 12)
    check_stage(str(next(folder.glob("train-*"))))
    for source in (*folder.glob("train-*/weights"), *folder.glob("couple-*/1")):
        shutil.rmtree(source)
    assert_same(predicted(folder), wanted)


def test_a_damaged_file_is_made_again(folder, wanted):
    predicted(folder)
    whole = {file: file.read_bytes() for file in kept(folder)}
    assert len(whole) > 3
    for number, (file, content) in enumerate(whole.items()):
        flipped = content[:300] + bytes([content[300] ^ 64]) + content[301:]
        file.write_bytes([b"", content[:-20], flipped][number % 3])
    assert_same(predicted(folder), wanted)
    assert all(file.stat().st_size == len(content) for file, content in whole.items())


def test_readers_side_by_side_agree(folder, wanted):
    with ThreadPoolExecutor(3) as threads:
        for found in threads.map(predicted, [folder] * 3):
            assert_same(found, wanted)
    assert all(file.suffix == ".npz" for file in kept(folder))


@pytest.mark.parametrize("obstacle", ["a file in the way", "no permission"])
def test_a_folder_that_cannot_keep_anything_still_predicts(folder, wanted, obstacle):
    trained = next(folder.glob("train-*"))
    (trained / "cache").touch() if obstacle == "a file in the way" else trained.chmod(0o555)
    with bound_by_permissions():
        assert_same(predicted(folder), wanted)
    assert not kept(folder)
    trained.chmod(0o755)


def test_another_axis_does_not_take_what_the_first_left(folder, quick_fit, embryo, tmp_path):
    fresh = shutil.copytree(folder, tmp_path / "fresh")
    predicted(folder)
    assert_same(
        *(
            quick_fit(embryo, axis="depth", out=out, **OPTIONS).predict(11)
            for out in (folder, fresh)
        )
    )


def test_workers_integrate_an_interval_once_between_them(folder, wanted, tmp_path, monkeypatch):
    calls, shifts = [], pool._shifts
    monkeypatch.setattr(pool, "_shifts", lambda *a: calls.append(a[1:3]) or shifts(*a))
    model = tpd.load(folder)
    out = model.volume(0.25, tmp_path / "volume.h5ad", counts=True, engine="local", workers=4)
    assert sorted(calls) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    volume = anndata.read_h5ad(out)
    assert_array_equal(volume[volume.obs["stage"] == 11].X, wanted.X)


def test_a_prediction_imports_no_torch_pot_or_mlflow(embryo_model, tmp_path):
    command = ["predict", embryo_model.path, "--time", "11", "--out", str(tmp_path / "a.h5ad")]
    script = (
        f"import sys; from tpdate_dist.cli import main; assert main({command!r}) == 0; "
        "assert not {'torch', 'ot', 'mlflow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
