import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import anndata
import numpy as np
import pytest

import tpdate_dist as tpd
from tpdate_dist.cli import COMMANDS, build_parser, main
from tpdate_dist.cli.flags import given_options
from tpdate_dist.cli.output import print_json
from tpdate_dist.interface.errors import flag
from tpdate_dist.interface.settings import Settings
from tpdate_dist.store.export import write_anndata

QUICK = "--engine local --steps 20 --tracking-uri none"


def imported_by(*words):
    command = [sys.executable, "-X", "importtime", "-m", "tpdate_dist", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True)
    return done, {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_imports_nothing_heavy():
    done, modules = imported_by("--help")
    assert done.returncode == 0
    assert all(name in done.stdout for name in COMMANDS)
    assert "argparse" in modules
    assert not modules & {"numpy", "pandas", "torch", "ray"}


def test_every_setting_has_a_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--help"])
    words = capsys.readouterr().out.split()
    assert all(flag(field.name) in words for field in fields(Settings))


def test_negative_values_are_not_taken_for_flags():
    line = "fit a b --times -0.04 -1e-2 --hold-out -2h --align mirror --flip -0.04=yes --out run"
    settings = Settings(**given_options(build_parser().parse_args(line.split())))
    assert (settings.times, settings.hold_out) == (("-0.04", "-1e-2"), ("-2h",))
    assert settings.flip == {"-0.04": True}


def test_json_has_no_nan(capsys):
    print_json({"gaps": [np.nan, np.inf, 1.5]})
    assert "".join(capsys.readouterr().out.split()) == '{"gaps":[null,null,1.5]}'


def test_from_simulation_to_prediction(tpdate):
    assert tpdate("simulate tissue --cells 120 --out in.zarr --json").json()["cells"] == 360
    fit = f"fit in.zarr --features X --hold-out 0.5 --align none --out run {QUICK}"
    fit += " --label-key cell_type"
    first = tpdate(fit)
    assert "converged" in first.out
    assert "100%" in first.err
    (solve,) = tpdate(fit, "--json --quiet").json()["solves"]
    assert f"{solve['objective']:.4g}" in first.out
    assert max(solve["row_error"], solve["column_error"]) < 1e-6

    scores = tpdate("evaluate run --json").json()["scores"]
    assert [record["time"] for record in scores] == [0.5] * 5
    table = tpdate("evaluate run").out
    assert f"{scores[0]['discrepancy']:.4f}" in table.splitlines()[1]
    assert f"{scores[0]['fused_w2']:.4g}" in table
    assert "At 0.5, the model is" in table

    assert tpdate("predict run --time 0.25 0.5 --from later --out out.h5ad").status == 0
    written = anndata.read_h5ad("out.h5ad")
    np.testing.assert_array_equal(written.X, tpd.load("run").predict([0.25, 0.5], source="later").X)
    refused = tpdate("predict run --time -0.04 --out never.h5ad")
    assert (refused.status, refused.out) == (2, "")
    assert "outside the fitted range" in refused.err
    assert not Path("never.h5ad").exists()

    (forwards,) = tpdate("transitions run --label-key cell_type --json").json()["transitions"]
    assert forwards == {
        "from": 0,
        "to": 1,
        "shares": tpd.load("run").transitions(0, 1).to_dict("index"),
    }
    title, _, row, *_ = tpdate("transitions run --from 1 --to 0").out.splitlines()
    assert "ancestors at 0" in title
    assert row.split()[1:] == [f"{x:.3f}" for x in tpd.load("run").transitions(1, 0).iloc[0]]

    stacked = tpdate("volume run --step 0.5 --out volume.zarr --json")
    assert stacked.json()["depths"] == [0, 0.5, 1]
    assert "--depth-scale" in stacked.err
    assert anndata.read_zarr("volume.zarr").obsm["spatial"].shape == (stacked.json()["cells"], 3)


def with_nan(adata):
    adata.obsm["spatial"][3] = np.nan
    return adata


@pytest.mark.parametrize(
    ("spoil", "flags", "words"),
    [
        (lambda adata: adata, "--time-key day", ["obs", "day", "--time-key"]),
        (with_nan, "", ["spatial", "NaN", "--drop-invalid"]),
        (lambda adata: adata[adata.obs["time"] == 0].copy(), "", ["time", "slice"]),
    ],
)
def test_bad_input_names_the_file_the_slot_and_the_remedy(tpdate, spoil, flags, words):
    write_anndata(spoil(tpd.simulate("tissue", cells=20)), "bad.h5ad")
    result = tpdate("fit bad.h5ad --features X --engine ray --out run", flags)
    assert (result.status, result.out) == (2, "")
    assert [word for word in ["bad.h5ad", *words] if word not in result.err] == []
    assert not Path("run").exists()


def test_bad_input_is_refused_before_ray_is_even_imported(tmp_path):
    write_anndata(with_nan(tpd.simulate("tissue", cells=20)), tmp_path / "bad.h5ad")
    done, modules = imported_by(
        "fit",
        tmp_path / "bad.h5ad",
        "--features",
        "X",
        "--engine",
        "ray",
        "--out",
        tmp_path / "run",
    )
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    assert "anndata" in modules
    assert not modules & {"ray", "mlflow", "torch"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate nowhere", "has no run.json"),
        ("transitions run --from 1", "Give both, or neither"),
        ("fit missing.h5ad --out run", "missing.h5ad"),
        ("fit missing.h5ad --out run --eta 0", "--eta"),
        ("simulate tissue --out slices.csv", ".h5ad or .zarr"),
    ],
)
def test_bad_usage_exits_with_2(tpdate, line, message):
    result = tpdate(line)
    assert result.status == 2
    assert message in result.err


@pytest.mark.parametrize("rotation", [False, True])
def test_the_demo_scores_and_draws(tpdate, rotation):
    result = tpdate(f"demo --cells 150 --out demo {'--rotation' * rotation}", QUICK)
    assert result.status == 0
    assert all(word in result.out for word in ("discrepancy", "copy-earlier", "straight-lines"))
    assert ("spatial_mse" in result.out) == rotation
    assert ("zeros (measured" in result.out) != rotation
    picture, report = result.out.splitlines()[-2:]
    assert Path(picture.removeprefix("Picture: ")).is_file()
    assert Path(report.removeprefix("Report: ")).is_file()


def test_a_prediction_imports_no_solver_and_no_tracking(tmp_path):
    run = Path(__file__).parents[1] / "old_runs" / "format-2"
    code = "import sys, tpdate_dist.cli as cli; assert not cli.main(); print(*sys.modules)"
    words = ["predict", run, "--time", "0.25", "--counts", "--out", tmp_path / "cells.h5ad"]
    printed = subprocess.check_output([sys.executable, "-c", code, *words], text=True)
    assert not {"mlflow", "ot", "ray", "dask", "matplotlib"} & set(printed.split())
