import html
import os
import re
import shlex
import subprocess
import sys
import tomllib
from dataclasses import fields
from inspect import signature
from pathlib import Path

import anndata
import numpy as np
import pytest
import yaml

import tpdate_dist as tpd
from tpdate_dist.cli import COMMANDS, main
from tpdate_dist.interface.errors import flag
from tpdate_dist.interface.settings import Settings

ROOT = Path(__file__).parents[1]


def run_examples(page):
    """Run the page's `tpdate` commands and Python blocks in order, and return the variables."""
    variables = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if "import squidpy" in code:
            variables["for_squidpy"] = code
        elif language == "python":
            exec(code, variables)
        for line in code.splitlines():
            if line.startswith("tpdate "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
    return variables


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = run_examples(ROOT / "docs" / "tutorial.md")
    assert 800 < variables["quarter"].n_obs < 1333
    assert variables["quarter"].X.dtype.kind == "i"
    assert variables["plan"].sum() == pytest.approx(1)
    assert set(anndata.read_h5ad("between.h5ad").obs["time"]) == {0.25, 0.75}
    assert Path("slices.png").is_file()
    assert Path("run/report.html").is_file()


def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(Settings.__init__.__kwdefaults__, "steps", 20)
    adata = tpd.simulate("tissue", cells=100)
    adata.X = np.random.default_rng(0).poisson(np.exp(adata.X / 2 + 1)).astype(np.float32)
    adata.obs["day"] = adata.obs.pop("time").astype(float).map({0: 2, 0.5: 5, 1: 10})
    adata.write_h5ad("slices.h5ad")

    variables = run_examples(ROOT / "README.md")
    assert set(anndata.read_h5ad("between.h5ad").obs["day"]) == {3.5, 7}
    assert list(variables["day_7"].var_names) == list(adata.var_names)


def test_the_reference_names_the_whole_public_surface():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [f"tpdate {command}" for command in COMMANDS]
    names += [f"`{flag(field.name)}" for field in fields(Settings)]
    names += [f"tpd.{name}" for name in tpd.__all__]
    names += [f"model.{name}" for name in vars(tpd.Model) if not name.startswith("_")]
    assert [name for name in names if name not in text] == []


def test_the_site_has_no_broken_link_and_a_reference_made_from_the_code(tmp_path):
    # In a process of its own, since MkDocs sets up logging and warnings for the whole of it.
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    python, commands, settings = (
        html.unescape((tmp_path / "reference" / f"{name}.html").read_text("utf-8"))
        for name in ("python", "commands", "settings")
    )
    names = [*tpd.__all__, *(f"Model.{name}" for name in vars(tpd.Model) if name[0] != "_")]
    names += [f"pl.{name}" for name in tpd.pl.__all__]
    names += [f"lagrangians.{name}" for name in tpd.lagrangians.__all__]
    assert [name for name in names if f'id="tpdate_dist.{name}"' not in python] == []
    fit = re.sub("<.*?>", "", python.split('id="tpdate_dist.fit"')[1].split("</code>", 2)[0])
    assert [name for name in signature(tpd.fit).parameters if name not in fit] == []
    assert [name for name in COMMANDS if f'id="tpdate-{name}"' not in commands] == []
    assert "<code>--from {both,earlier,later}</code>" in commands
    rows = dict(re.findall(r"<tr>\s*<td><code>(\w+)</code>(.*?)</tr>", settings, re.S))
    assert set(rows) == {field.name for field in fields(Settings)}
    assert f"(default: {Settings().n_pcs})" in rows["n_pcs"]
    assert "<code>--flip T=yes|no...</code>" in rows["flip"]


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == tpd.__version__


def test_the_architecture_has_the_layers_in_order():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    layers = project["tool"]["importlinter"]["contracts"][0]["layers"]
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    table = text.partition("## Package")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.M)
    assert [" | ".join(re.findall(r"`(\w+)", cell)) for cell in cells] == layers


def test_the_files_that_the_architecture_names_exist():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", text)
    assert len(paths) > 20
    homes = (ROOT, ROOT / "tpdate_dist")
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The set_bad function")  # Of scanpy's call to matplotlib.
def test_the_worked_example(shared_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(Settings.__init__.__kwdefaults__, "steps", 300)
    for file in (shared_data / "merfish").glob("*.h5ad"):
        anndata.read_h5ad(file)[::5].copy().write_h5ad(file.name)
    variables = run_examples(ROOT / "docs" / "example.md")
    scores = variables["scores"].set_index("method")["discrepancy"]
    assert scores["tpdate"] < min(scores["copy-earlier"], scores["copy-later"])
    assert anndata.read_h5ad("volume.h5ad").obs["slice_id"].nunique() == 11
    # squidpy holds Dask back, so it has an environment of its own.
    if python := os.environ.get("TPDATE_SQUIDPY"):
        subprocess.run([python, "-I", "-c", variables["for_squidpy"]], check=True)
        assert Path("example-neighbours.png").is_file()
