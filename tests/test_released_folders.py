"""A run, a sweep and a comparison that the release dcde2c4 wrote, with a network for each interval.

`gave.json` has what that release answered. The other folders of format 2 are older.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import tpdate_dist as tpd
from tests.fits import QUICK

SLICES = Path(__file__).parent / "old_runs" / "slices.h5ad"
FOLDERS = SLICES.with_name("written-by-dcde2c4")
GAVE = json.loads((FOLDERS / "gave.json").read_text())
OPTIONS = QUICK | {"label_key": "cell_type", "n_pcs": 4, "steps": 30}


def assert_as_stored(model, gave):
    plans = [model.coupling(0, 0.5), model.coupling(0.5, 1)]
    assert [plan.toarray().argmax(axis=1).tolist() for plan in plans] == gave["partner"]
    for start, time in ((0, 0.25), (0.5, 0.75)):
        carried = model.trajectories(start, at=time).obsm["spatial"][:5]
        np.testing.assert_allclose(carried, gave["spatial"][str(time)], atol=1e-3)


def fitted_files(folder):
    """Of the plans and the networks, with the time at which each was written."""
    files = (file for stage in ("couple", "train") for file in folder.rglob(f"{stage}-*/**/*"))
    return {file: file.stat().st_mtime_ns for file in files if file.is_file()}


@pytest.mark.parametrize(("path", "key"), [("run", "run"), ("sweep/best", "best")])
def test_plans_and_networks_come_back_as_stored(path, key):
    assert_as_stored(tpd.load(FOLDERS / path), GAVE[key])


@pytest.mark.parametrize(
    ("kind", "command", "options"),
    [
        ("run", tpd.fit, {"growth": True}),
        ("sweep", tpd.sweep, {"eta": [10], "lam": [10], "hold_out": 0.5}),
        ("comparison", tpd.compare, {"methods": ["tpdate"], "seeds": 1, "hold_out": 0.5}),
    ],
)
def test_the_same_command_fits_nothing_again(kind, command, options, tmp_path):
    out = shutil.copytree(FOLDERS / kind, tmp_path / kind)
    before = fitted_files(out)
    command(SLICES, out=out, **OPTIONS, **options)
    assert fitted_files(out) == before != {}
