import json

import pytest

from tpdate_dist.cli import main
from tpdate_dist.numerics import machine


@pytest.fixture(scope="module")
def slices(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("memory") / "tissue.h5ad")
    assert main(["simulate", "tissue", "--cells", "2000", "--out", path]) == 0
    return path


def inspect(capsys, *arguments):
    capsys.readouterr()
    assert main(["inspect", *arguments]) == 0
    return capsys.readouterr().out


def test_inspect_says_what_would_be_read(slices, capsys):
    options = [slices, "--features", "X", "--hold-out", "0.5"]
    found = json.loads(inspect(capsys, *options, "--json"))
    assert [(s["time"], s["cells"], s["held_out"]) for s in found["slices"]] == [
        (0, 2000, False),
        (0.5, 2000, True),
        (1, 2000, False),
    ]
    assert (found["n_features"], found["n_spatial"], found["engine"]) == (50, 2, "local")
    assert "50 features, taken as they are" in inspect(capsys, *options)


def test_the_estimate_grows_with_edges_and_workers(slices, capsys):
    def need(*options, key="here"):
        found = json.loads(inspect(capsys, slices, "--features", "X", "--json", *options))
        return found["memory_gb"][key]

    assert need() < need("--neighbours", "1000")
    on_ray = [need("--engine", "ray", "--workers", str(n), key="one_node") for n in (2, 4)]
    assert need() < on_ray[0] < on_ray[1]


def test_inspect_gives_the_plan_that_a_fit_then_follows(slices, tmp_path, capsys):
    options = [
        slices,
        "--features",
        "X",
        "--engine",
        "local",
        "--workers",
        "2",
        "--steps",
        "2",
        "--json",
    ]
    plan = {own["stage"]: own for own in json.loads(inspect(capsys, *options))["plan"]["stages"]}
    assert (plan["couple"]["units"], plan["train"]["units"]) == (2, 2)
    assert main(["fit", *options, "--out", str(tmp_path), "--tracking-uri", "none"]) == 0
    ran = json.loads(capsys.readouterr().out)["ran"]
    assert {stage: ran[stage]["width"] for stage in plan} == {s: plan[s]["width"] for s in plan}
    assert ran["couple"]["cpus"] == plan["couple"]["at_once"]
    assert (ran["train"]["steps"], ran["train"]["batch_size"]) == (2, 256)
    assert "Plan for 64 free CPUs of Ray" in inspect(capsys, *options[:3], "--workers", "64")


def test_a_fit_beyond_the_containers_limit_is_refused(slices, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(machine, "total_memory", lambda: 500_000_000)
    assert main(["fit", slices, "--features", "X", "--out", str(tmp_path / "run")]) == 2
    message = capsys.readouterr().err
    assert "the machine has 0.5 GB" in message
    assert "--address" in message
    assert not (tmp_path / "run").exists()
