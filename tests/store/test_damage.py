"""No missing, truncated or altered file changes an answer in silence. A fit redoes its stage."""

import json
import re
import shutil
import uuid
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zarr

import tpdate_dist as tpd
from tests.fits import QUICK
from tpdate_dist.store import storage
from tpdate_dist.store.checksums import Damaged
from tpdate_dist.store.damage import check_stage, mending
from tpdate_dist.store.manifest import RUN
from tpdate_dist.store.run_folder import Stage

OLD = Path(__file__).parents[1] / "old_runs"
OPTIONS = QUICK | {"label_key": "cell_type", "n_pcs": 4, "steps": 30}


def one_bit(content):
    """In a digit if there is one, so that JSON stays valid."""
    digits = [n for n, byte in enumerate(content) if byte in b"2345678"] or [len(content) - 1]
    at = digits[len(digits) // 2]
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


FAULTS = {"missing": lambda _: None, "truncated": lambda old: old[: len(old) // 2]}
FAULTS["altered"] = one_bit


@contextmanager
def broken(url, fault):
    fs, path = storage.filesystem(str(url))
    new = FAULTS[fault](old := fs.cat_file(path))
    fs.rm_file(path) if new is None else fs.pipe_file(path, new)
    yield
    fs.pipe_file(path, old)


def answers(folder, *, counts=True):
    model = tpd.load(folder)
    cells = model.predict(0.25, counts=counts, genes=not counts)
    plan = model.coupling(*model.times[:2]).toarray()
    values = cells.X.toarray() if hasattr(cells.X, "toarray") else cells.X
    return [cells.obsm["spatial"].tolist(), values.tolist(), plan.tolist(), cells.obs.to_csv()]


def one_of_each_kind(folder):
    """Files whose names differ only in their numbers are read by the same code."""
    files = sorted((f for f in folder.rglob("*") if f.is_file() and f.name != ".lock"), key=str)
    if "old" in folder.parts:
        # Format 1 left out these chunks where they were zeros, so their loss cannot be known.
        files = [
            f for f in files if not re.search(r"/(kind|frame\.(trend|drift|speed))/c/", str(f))
        ]
    kinds = {"".join(c for c in str(f) if not c.isdigit()): f for f in reversed(files)}
    return list(kinds.values())


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return Path(tpd.fit(OLD / "slices.h5ad", out=tmp_path_factory.mktemp("run"), **OPTIONS).path)


@pytest.fixture
def run(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "run")


def assert_named_or_harmless(folder, fault, **options):
    whole, named = answers(folder, **options), 0
    for file in one_of_each_kind(folder):
        with broken(file, fault):
            try:
                found, told = answers(folder, **options), None
            except tpd.InputError as error:
                found, told = whole, str(error)
        assert found == whole, file
        assert told is None or (file.name in told and str(file.parent) in told), file
        named += told is not None
    assert named > 15


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_damaged_file_is_named_or_changes_nothing(run, fault):
    assert_named_or_harmless(run, fault)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["missing", "truncated"])
@pytest.mark.parametrize("name", ["format-1", "written-by-dcde2c4/run"])
def test_so_is_one_of_an_old_folder(name, fault, tmp_path):
    folder = shutil.copytree(OLD / name, tmp_path / "old")
    assert_named_or_harmless(folder, fault, counts=name != "format-1")


@pytest.mark.parametrize("old", [False, True])
def test_the_loss_of_any_file_of_a_stage_is_found(run, old):
    if old:
        run = shutil.copytree(OLD / "written-by-dcde2c4/run", run.with_name("old"))
    for stage in run.glob("*-*"):
        check_stage(str(stage))
        for file in one_of_each_kind(stage):
            # Without its record a stage is unfinished. No answer needs an old convergence.json.
            if file.name != "stage.json" and not (old and file.name == "convergence.json"):
                with broken(file, "missing"), pytest.raises(Damaged) as raised:
                    check_stage(str(stage))
                assert raised.value.url == str(file)


@pytest.mark.parametrize(
    ("pattern", "fault"),
    [
        ("align-*/states/1/c/0/0", "missing"),
        ("prepare-*/slices/0/names.json", "altered"),
        ("couple-*/1/plan/part-0.zarr/mass/c/0", "altered"),
        ("measured-*/0/obs.arrow", "truncated"),
        ("train-*/stage.json", "altered"),
        ("run.json", "truncated"),
        ("run.json", "missing"),
    ],
)
def test_a_fit_redoes_the_damaged_stage_alone(fitted, run, pattern, fault):
    (file,) = run.glob(pattern)
    own = file.relative_to(run).parts[0]
    others = {p: p.read_bytes() for p in run.glob("*/stage.json") if p.parent.name != own}
    content = FAULTS[fault](file.read_bytes())
    file.unlink() if content is None else file.write_bytes(content)
    tpd.fit(OLD / "slices.h5ad", out=run, **OPTIONS)
    assert answers(run) == answers(fitted)
    assert {path: path.read_bytes() for path in others} == others


def test_a_fit_mends_an_old_folder(tmp_path, monkeypatch):
    # The network is trained again, and the stored one was trained in float32.
    monkeypatch.setattr("tpdate_dist.flow.training._cpu_has_bfloat16", lambda: False)
    whole = OLD / "written-by-dcde2c4/run"
    run = shutil.copytree(whole, tmp_path / "run")
    for pattern in ("prepare-*/slices/0/names.json", "align-*/states/1/c/0/0"):
        next(run.glob(pattern)).unlink()
    plans = [tpd.fit(OLD / "slices.h5ad", out=run, growth=True, **OPTIONS), tpd.load(whole)]
    np.testing.assert_array_equal(*(model.coupling(0, 0.5).toarray() for model in plans))
    np.testing.assert_allclose(answers(run)[0], answers(whole)[0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sweep", "compare"])
def test_a_sweep_and_a_comparison_mend_theirs(kind, tmp_path):
    def scores():
        options = OPTIONS | {"out": tmp_path, "hold_out": 0.5}
        if kind == "sweep":
            return tpd.sweep(OLD / "slices.h5ad", eta=[10], lam=[10], **options).table
        return tpd.compare(OLD / "slices.h5ad", methods=["tpdate"], seeds=1, **options)

    whole = scores()
    patterns = ["results/trial-*.json", "evaluate-*/stage.json", "align-*/states/0/c/0/0"]
    for file in (file for pattern in patterns for file in tmp_path.rglob(pattern)):
        file.write_bytes(one_bit(file.read_bytes()))
    assert scores().equals(whole)
    for record in tmp_path.rglob("stage.json"):
        check_stage(str(record.parent))


@pytest.fixture(params=["disk", "s3"])
def stage(request, tmp_path):
    root = str(tmp_path)
    if request.param == "s3":
        request.getfixturevalue("s3")
        root = f"s3://bucket/{uuid.uuid4()}"
    stage = Stage(root, "align", "0" * 16)
    storage.write_array(stage.path("zeros"), np.zeros((3, 2)))
    storage.write_json(stage.path("maps", "0.json"), [2.5])
    return stage.finish(1, {})


@pytest.mark.parametrize("fault", FAULTS)
def test_on_disk_and_in_an_object_store(stage, fault):
    for name, read in {
        "zeros/c/0/0": lambda: storage.read_array(stage.path("zeros")),
        "zeros/zarr.json": lambda: storage.read_array(stage.path("zeros")),
        "maps/0.json": lambda: storage.exists(url) and storage.read_json(url),
    }.items():
        with broken(url := stage.path(name), fault):
            for attempt in (read, lambda: check_stage(stage.path())):
                with pytest.raises(Damaged) as raised:
                    attempt()
                assert str(raised.value).startswith(url)
    assert not storage.exists(stage.path("maps", "1.json"))
    check_stage(stage.path())


def test_a_stage_that_nothing_has_touched_is_finished_and_checked_unread(stage, monkeypatch):
    fs, read = storage.filesystem(stage.root)[0], []
    cat_file = fs.cat_file
    monkeypatch.setattr(fs, "cat_file", lambda path: read.append(path) or cat_file(path))
    with mending(stage.root):
        stage.finish(1, {})
    assert {path.rpartition("/")[2] for path in read} == {"stage.json", "files.json"}


def test_damage_in_an_unfinished_stage_is_gone_by_the_next_attempt(tmp_path):
    stage = Stage(str(tmp_path), "couple", "0" * 16)
    storage.write_array(stage.path("0"), np.ones(3))
    storage.remove(stage.path("0", "c"))
    with pytest.raises(Damaged), mending(stage.root):
        storage.read_array(stage.path("0"))
    assert storage.names(stage.root) == []


def test_changed_settings_are_refused(run):
    entries = json.loads((run / RUN.file).read_text())
    entries["settings"]["growth"] = True
    (run / RUN.file).write_text(json.dumps(entries))
    with pytest.raises(Damaged, match=r"run\.json is truncated or altered"):
        tpd.load(run)


def test_a_damaged_run_is_not_saved(run, tmp_path):
    next(run.glob("train-*/losses/c/0")).unlink()
    with pytest.raises(Damaged, match="losses/c/0 is missing"):
        tpd.load(run).save(tmp_path / "copy")


@pytest.mark.parametrize("dtype", ["f8", ">f4", "u2", "i1", "bool"])
@pytest.mark.parametrize("compress", [False, True])
def test_zarr_itself_reads_an_array_of_several_chunks(tmp_path, monkeypatch, compress, dtype):
    monkeypatch.setattr(storage, "_CHUNK_BYTES", 9 * np.dtype(dtype).itemsize)
    values = (np.arange(33).reshape(3, 11).T * (np.arange(11) > 3)[:, None]).astype(dtype)
    storage.write_array(str(tmp_path), values, compress=compress)
    np.testing.assert_array_equal(zarr.open_array(tmp_path, mode="r")[...], values)
    for rows in (slice(None), slice(3, 8), slice(-1, None), slice(4, 4)):
        np.testing.assert_array_equal(storage.open_array(str(tmp_path))[rows], values[rows])
