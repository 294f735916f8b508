"""An edit that changes what a user's code gives redoes its stage, and no other edit does."""

import importlib
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import tpdate_dist as tpd
from tpdate_dist.lagrangians import Fusion, Kinetic
from tpdate_dist.lagrangians.resolve import load
from tpdate_dist.pipeline import couple, further_flows
from tpdate_dist.pipeline.user_code import digest, probe_lagrangian

# Every number from 101 on is one that the results depend on.
FILES = {
    "lab/__init__.py": "",
    "lab/forces.py": """
from pathlib import Path
from lab.shapes import bend
from tpdate_dist.lagrangians import RadialPotential

STIFFNESS = 101
UNUSED = 7

def potential(r, scale=102):
    from . import late
    gain = float(Path(__file__).with_name("gain.txt").read_text())
    return STIFFNESS * bend(r) * scale * late.GAIN * gain / 1e10

radial = RadialPotential(potential, modes=2)
""",
    "lab/shapes.py": "POWER = 103\ndef bend(r):\n    return r * r * POWER",
    "lab/late.py": "GAIN = 104",
    "lab/gain.txt": "105",
}
CELLS = np.random.default_rng(0).random((2, 500, 2))


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "lab"]:
        del sys.modules[name]
    importlib.invalidate_caches()


@pytest.fixture
def edited(tmp_path, monkeypatch):
    """The digest of the Lagrangian in these files after one edit."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def edited(old="", new="", folder="code"):
        (tmp_path / folder / "lab").mkdir(parents=True, exist_ok=True)
        for name, text in FILES.items():
            (tmp_path / folder / name).write_text(text.replace(old, new))
        monkeypatch.syspath_prepend(tmp_path / folder)
        forget()
        return digest_of(load("lab.forces:radial"))

    yield edited
    forget()


def digest_of(lagrangian):
    return digest(probe_lagrangian(lagrangian, *CELLS))


@pytest.mark.parametrize("folder", ["code", "site-packages"])
def test_each_edit_changes_the_digest(edited, folder):
    edits = [("", ""), ("r * POWER", "r + POWER"), *((str(n), f"{n}.1") for n in range(101, 106))]
    assert len({edited(*edit, folder) for edit in edits}) == len(edits)


def test_a_constant_that_is_set_in_memory_counts(edited):
    before = edited()
    sys.modules["lab.shapes"].POWER = 2
    assert digest_of(load("lab.forces:radial")) != before


def test_comments_and_moving_change_nothing(edited):
    assert edited() == edited("UNUSED = 7", "# A remark.\nUNUSED = 8", folder="elsewhere")


@dataclass(frozen=True)
class Repelling(Kinetic):
    """Only cells within a 500th of the tissue's width feel it."""

    strength: float = 0.0

    def action(self, x0, x1, y0, y1):
        close = np.linalg.norm(x0 - y0, axis=1) < 0.002
        return super().action(x0, x1, y0, y1) + self.strength * close


class Late(Kinetic):
    def travel(self, x0, x1, y0, y1, t):
        return super().travel(x0, x1, y0, y1, t**2)


def test_a_change_to_close_pairs_or_to_the_path_alone_counts():
    assert digest_of(Repelling()) == digest_of(Kinetic())
    assert len({digest_of(own) for own in (Kinetic(), Repelling(strength=1e-3), Late())}) == 3


def test_stages_that_a_release_named_after_the_source_are_kept(fit_tissue, tmp_path, monkeypatch):
    def stages(lam=2, gain=1.0):
        own = {"lagrangian": Fusion(1, lam), "self_driven": lambda states, times: gain * states}
        fit_tissue(out=tmp_path / "run", flow="interaction", **own)
        return {path.name for path in (tmp_path / "run").glob("*-*")}

    probe = further_flows._probe
    with monkeypatch.context() as release:
        release.setattr(couple, "identify", lambda *_: "of the source")
        release.setattr(further_flows, "digest", lambda _: "of the source")
        release.setattr(further_flows, "_probe", lambda *given: probe(*given)[:32])
        before = stages()
    assert stages() == before
    assert tpd.load(tmp_path / "run").pairs.decompose(0.5, self_driven=lambda x, t: x).n_obs
    assert {name.partition("-")[0] for name in stages(gain=1.01) - before} == {"interaction"}
    redone = {name.partition("-")[0] for name in stages(lam=3) - before}
    assert redone == {"couple", "train", "interaction"}


def test_a_high_penalty_hides_no_change_in_the_other_values():
    costs = np.random.default_rng(0).random(2000)
    assert len({digest([np.where(costs > 0.9, 1e9, lam * costs)]) for lam in (1, 1.01)}) == 2
