"""An edit to anything that a user's code reaches changes its digest, and nothing else does."""

import importlib
import os
import subprocess
import sys

import pytest

from tpdate_dist.lagrangians import Fusion
from tpdate_dist.lagrangians.resolve import load
from tpdate_dist.lagrangians.user_code import describe
from tpdate_dist.pipeline.lagrangian import digest

# Every number from 101 on is one that the results depend on.
FILES = {
    "lab/__init__.py": "",
    "lab/forces.py": """
import functools, threading
from dataclasses import dataclass
import numpy as np
import lab_units
from lab.shapes import Base, bend
from tpdate_dist.lagrangians import RadialPotential

STIFFNESS = 101
TABLE = {"soft": np.array([102.0]), "kinds": {"a", "b", "c", "d"}}
UNUSED = 7
LOCK = threading.Lock()

@functools.cache
def cached():
    return 103

def helper(depth, scale=104):
    return helper(depth - 1) if depth else scale * cached() * TABLE["soft"][0]

def potential(r):
    from . import late
    with LOCK:
        return sum(STIFFNESS * bend(r) for _ in "a") * helper(1) * lab_units.MICRON * late.GAIN

def drift(states, times):
    return potential(states)

@dataclass(frozen=True)
class Spring(Base):
    @property
    def strength(self):
        return potential(1)

radial, spring, partial = RadialPotential(potential), Spring(), functools.partial(drift, times=0)
""",
    "lab/shapes.py": """
POWER = 105
def bend(r):
    return r * POWER
class Base:
    damping = 201
""",
    "lab/late.py": "GAIN = 106",
    "lab_units.py": "MICRON = 107",
}
NAMES = ["radial", "drift", "spring", "partial"]


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] in ("lab", "lab_units")]:
        del sys.modules[name]
    importlib.invalidate_caches()


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes the files with one edit, to be imported afresh."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(old="", new="", folder="code"):
        (tmp_path / folder / "lab").mkdir(parents=True, exist_ok=True)
        for name, text in FILES.items():
            (tmp_path / folder / name).write_text(text.replace(old, new))
        monkeypatch.syspath_prepend(tmp_path / folder)
        forget()

    yield write
    forget()


def digest_of(name):
    return digest(load(f"lab.forces:{name}"))


@pytest.mark.parametrize("name", NAMES)
def test_each_edit_changes_the_digest(write, name):
    edits = [("", ""), ("r * POWER", "r + POWER"), *((str(n), "9") for n in range(101, 108))]
    edits += [("201", "9")] * (name == "spring")
    seen = {}
    for edit in edits:
        write(*edit)
        assert seen.setdefault(digest_of(name), edit) == edit


def test_a_constant_that_is_set_in_memory_counts(write):
    write()
    before = digest_of("radial")
    sys.modules["lab.shapes"].POWER = 2
    assert digest_of("radial") != before


@pytest.mark.parametrize("name", ["radial", "drift", "spring"])
def test_an_installed_package_of_the_users_counts(write, name):
    write(folder="site-packages")
    before = digest_of(name)
    write("105", "9", folder="site-packages")
    assert digest_of(name) != before


def test_use_comments_and_moving_change_nothing(write):
    write()
    before = [digest_of(name) for name in NAMES]
    load("lab.forces:drift")(1.0, 0)
    assert [digest_of(name) for name in NAMES] == before
    write("UNUSED = 7", "# A remark.\nUNUSED = 8", folder="elsewhere")
    assert [digest_of(name) for name in NAMES] == before


def test_another_process_finds_the_same_description(write):
    write()
    script = f"""
import hashlib, runpy, lab.forces
describe = runpy.run_path({describe.__code__.co_filename!r})["describe"]
print(hashlib.sha256(describe([getattr(lab.forces, name) for name in {NAMES}])).hexdigest())
"""
    # The first compiles the modules, and the second finds their bytecode.
    path = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONDONTWRITEBYTECODE": ""}
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | path | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert first == second


def test_a_built_in_lagrangian_has_no_code_of_the_users():
    assert describe(Fusion(1, 2)) == b""
