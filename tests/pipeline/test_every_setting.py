"""No setting can leave a stale result: where a fingerprint stays the same, so does the result."""

import json
import shutil
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np
import pytest
from anndata import AnnData

from tests.readers.platforms import layouts
from tests.readers.platforms.test_spatialdata import step, write_element, write_table
from tpdate_dist.evaluation.stage import scores_stage
from tpdate_dist.execution.engine import Engine
from tpdate_dist.inputs.open import open_inputs
from tpdate_dist.interface.settings import Settings
from tpdate_dist.lagrangians import Fusion
from tpdate_dist.pipeline.couple import begin_coupling
from tpdate_dist.pipeline.prepare import prepare
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.run import Run

BASE = {"hold_out": [1], "n_pcs": 4, "align": "none", "steps": 2, "tolerance": 0.1}
STAGE_OF = {setting.name: setting.metadata["stage"] for setting in fields(Settings)}


def whole(adata):
    return adata


def parts(adata):
    return [adata[adata.obs["time"] == time].copy() for time in range(3)]


def one_gene_off(adata):
    adata = adata.copy()
    adata.X[adata.obs["time"] == 0, adata.X.sum(axis=0).argmax()] = 0
    return adata


def tables(adata):
    """counts0.csv and so on, each with two files of coordinates, here0.csv and there0.csv."""
    for k, part in enumerate(parts(adata)):
        part.to_df().to_csv(f"counts{k}.csv")
        for name, key in (("here", "spatial"), ("there", "other")):
            np.savetxt(f"{name}{k}.csv", part.obsm[key], delimiter=",")
    return files("counts")


def gems(_):
    return [layouts.gem(Path(f"{k}.gem"), layouts.tissue(k)) for k in range(3)]


def stores(_):
    """SpatialData, whose cells lie in two coordinate systems."""
    systems = [step("identity"), step("scale", [1, 2], into="stretched")]
    for k in range(3):
        write_table(Path(f"{k}.zarr"), data := layouts.tissue(k))
        write_element(Path(f"{k}.zarr"), data.obsm["spatial"], systems)
    return [f"{k}.zarr" for k in range(3)]


def files(name):
    return [f"{name}{k}.csv" for k in range(3)]


def decay(states, times):
    return -states


@dataclass
class Change:
    """Setting `name` to `value`, in a fit of `data` that has the options `given` besides BASE."""

    name: str
    value: object
    given: dict = field(default_factory=dict)
    data: object = whole
    slow: bool = False


TIMES, MIRROR = {"times": range(3)}, {"align": "mirror"}
CHANGES = [
    Change("time_key", "day"),
    Change("times", [0, 1, 5], TIMES, parts),
    Change("time_map", {"0": 0, "1": 1, "2": 5}),
    Change("hold_out", []),
    Change("sample_key", "type"),
    Change("spatial_key", "other"),
    Change("spatial_columns", ["u", "v"]),
    Change("coordinates", files("there"), TIMES | {"coordinates": files("here")}, tables),
    Change("table", "cells"),
    Change("coordinate_system", "stretched", TIMES | {"coordinate_system": "global"}, stores),
    Change("bin_size", 100, TIMES, gems),
    Change("features", "other"),
    Change("layer", "spliced"),
    Change("expression", "scaled"),
    Change("drop_invalid", True),
    Change("label_key", "type"),
    Change("n_genes", 8),
    Change("keep_zero_genes", True, data=one_gene_off),
    Change("n_pcs", 3),
    Change("scale", "none"),
    Change("modalities", {"other": (1, 0)}),
    Change("modalities", {"features": (3, 1)}),
    Change("align", "rigid"),
    Change("flip", {2: True}, MIRROR | {"flip": {2: False}}),
    Change("overlap", "partial"),
    Change("deform", "scale", {"align": "rigid"}),
    Change("seed", 1),
    Change("preset", "paper"),
    Change("method", "ot-cfm"),
    Change("method", "qot-straight"),
    Change("eta", 2),
    Change("lam", 0),
    Change("lagrangian", Fusion(1, 2)),
    Change("axis", "depth"),
    Change("growth", True),
    Change("total_mass", {0: 1, 2: 5}, {"growth": True}),
    Change("growth_key", "size", {"growth": True}),
    Change("allowed_transitions", {0: [0]}, {"growth": True, "label_key": "type"}),
    Change("tolerance", 0.2),
    Change("neighbours", 5),
    Change("rounds", 50),
    Change("steps", 3),
    Change("batch_size", 8),
    Change("flow", ["pair"]),
    Change("self_driven", decay, {"flow": ["interaction"]}),
    Change("engine", "ray", slow=True),
    Change("address", "auto", {"engine": "auto"}, slow=True),
    Change("workers", 2),
    Change("device", "cpu"),
    Change("chunk_cells", 7),
    Change("tracking_uri", None, slow=True),
    Change("quiet", False),
]


def test_every_setting_has_a_change():
    missing = sorted(set(STAGE_OF) - {change.name for change in CHANGES})
    assert not missing, (
        f"Nothing shows that {', '.join(missing)} cannot leave a stale result. Add a line to "
        f"CHANGES in {Path(__file__).name}: Change({missing[0]!r}, another value)."
    )


@pytest.fixture(scope="module")
def adata():
    rng = np.random.default_rng(0)
    time, kind = np.arange(90) // 30, rng.integers(3, size=90)
    spliced, counts = rng.poisson(rng.gamma(1, 8, (3, 12))[kind], (2, 90, 12)).astype(np.float32)
    here, there = rng.normal(size=(2, 90, 2)) + 3 * np.eye(3, 2)[kind]
    obs = {
        "time": time,
        "day": time**2,
        "type": kind.astype(str),
        "size": 1 + kind,
        "u": there[:, 0],
        "v": there[:, 1],
    }
    obsm = {"spatial": here, "other": there}
    return AnnData(counts, obs, obsm=obsm, layers={"spliced": spliced})


@pytest.fixture(scope="module")
def starts():
    """The models that changes start from, each fitted once."""
    return {}


def first_fingerprint(data, options):
    settings = Settings(**options)
    place = Workplace(str(Path("prepared").resolve()), lambda: Engine("local", 1))
    return prepare(place, settings, open_inputs(data, settings)).fingerprint


def content(stage):
    """A stage's files, without the records of how and when they were made."""

    def read(path):
        if path.name == "stage.json":
            return json.loads(json.dumps(stage.summary), object_hook=lambda e: e | {"seconds": 0})
        if path.suffix != ".json":
            return path.read_bytes()
        return json.loads(path.read_text(), object_hook=lambda entry: entry | {"seconds": 0})

    folder = Path(stage.path())
    files = [p for p in folder.rglob("*") if not p.name.startswith(("files.json", "ran.json"))]
    return {str(p.relative_to(folder)): read(p) for p in files if p.is_file()}


def answers(model):
    predicted = model.predict(0.5, genes=True)
    scores = model.evaluate(metrics=["fused_w2"])["fused_w2"]
    return model.coupling(0, 2).toarray(), predicted.X, predicted.obsm["spatial"], scores


def test_growth_by_an_earlier_estimate_is_not_reused(tmp_path):
    stored = Path(__file__).parents[1] / "old_runs" / "format-1"
    run = Run.load(str(shutil.copytree(stored, tmp_path / "run")))
    place = Workplace(run.root, lambda: Engine("local", 1))
    assert run.settings.growth
    assert (
        begin_coupling(place, run.settings, run.prepared, run.aligned).stage.folder
        != run.coupled.folder
    )


@pytest.mark.filterwarnings("ignore::tpdate_dist.TpdateWarning")
@pytest.mark.parametrize(
    "change", [pytest.param(c, id=c.name, marks=[pytest.mark.slow] * c.slow) for c in CHANGES]
)
def test_a_setting_changes_a_fingerprint_or_no_result(
    change, adata, starts, quick_fit, tmp_path, monkeypatch, request
):
    monkeypatch.chdir(tmp_path)
    data, given = change.data(adata), BASE | change.given
    changed = given | {change.name: change.value}
    first_stage = STAGE_OF[change.name] == "prepare"
    if first_stage and first_fingerprint(data, given) != first_fingerprint(data, changed):
        return  # Every later fingerprint covers this one, so nothing is reused.

    if (start := (change.data, repr(given))) not in starts:
        starts[start] = quick_fit(data, **given)
    if change.name in ("engine", "address"):
        request.getfixturevalue("ray_cluster")
    models = starts[start], quick_fit(data, **changed)
    before, after = (Run.load(model.path) for model in models)
    old, new = ({s.folder: s for s in (*r.stages, scores_stage(r))} for r in (before, after))

    if scores_stage(before).folder in new:
        for first, second in zip(*map(answers, models), strict=True):
            np.testing.assert_allclose(first, second, 1e-3, 1e-4, err_msg="The scores are stale.")
    if STAGE_OF[change.name] is None:
        assert old.keys() == new.keys(), "A setting without a stage must not redo one."
        return
    assert old.keys() != new.keys(), "No fingerprint has changed. Does the value change anything?"
    for stage in after.stages:
        if stage.folder in old:
            assert content(stage) == content(old[stage.folder]), f"{stage.name} would be stale."
