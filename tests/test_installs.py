"""Places where the package gets installed, each in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tpdate_dist
from tpdate_dist.cli import COMMANDS

PACKAGE = Path(tpdate_dist.__file__).parent


def output(command, folder, **variables):
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    done = subprocess.run(command, cwd=folder, env=env | variables, capture_output=True)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done.stdout


@pytest.mark.parametrize("first", ["", "import numba"])
def test_compiling_needs_no_writable_install_or_home(tmp_path, first):
    copy = tmp_path / PACKAGE.name
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of the folder stops root too, which permissions would not.
    for module in list(copy.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    code = f"""{first}
from tpdate_dist.coupling.pricing.tile import plain_tile
print(plain_tile.stats.cache_path)
"""
    cache = Path(output([sys.executable, "-c", code], tmp_path, HOME=os.devnull).decode().strip())
    assert cache.parent.name.startswith("tpdate-numba-")
    assert not cache.parent.exists()


def test_every_help_prints_in_a_windows_code_page(tmp_path):
    code = f"""
from contextlib import suppress
from tpdate_dist.cli import main
for command in {COMMANDS}:
    with suppress(SystemExit):
        main([command, "--help"])
print("η é 細")
"""
    text = output([sys.executable, "-c", code], tmp_path, PYTHONIOENCODING="cp1252")
    assert text.count(b"usage: tpdate") == len(COMMANDS)
    assert text.decode("cp1252").splitlines()[-1] == "eta é \\u7d30"


@pytest.mark.slow
def test_under_uv_run_the_embedded_ray_uploads_nothing(tmp_path):
    uv = pytest.importorskip("uv")
    with (tmp_path / "slices.h5ad").open("wb") as sparse:
        sparse.truncate(1 << 30)  # Above Ray's limit for an upload.
    code = """
import os
from tpdate_dist.execution.engine import Unit, open_engine
from tpdate_dist.interface.settings import Settings
with open_engine(Settings(engine="ray", workers=1), 0) as engine:
    print(*engine.run([Unit("test", "a call", os.getcwd)]))
"""
    command = [uv.find_uv_bin(), "run", "--no-project", "--offline", "--no-cache"]
    command += ["--python", sys.executable, "python", "-c", code]
    assert Path(output(command, tmp_path).decode().strip()) == tmp_path.resolve()


@pytest.mark.slow
@pytest.mark.parametrize(("strict", "outcome"), [("", "4 skipped"), ("1", "1 skipped, 2 errors")])
def test_in_ci_only_an_optional_test_may_skip(tmp_path, strict, outcome):
    (tmp_path / "test_module.py").write_text("import pytest; pytest.importorskip('no_such_module')")
    (tmp_path / "test_each.py").write_text("""import pytest
@pytest.mark.skipif(True, reason="needs strace")
def test_marked(): pass
def test_called(): pytest.skip("needs root")
def test_optional(): pytest.skip("optional: needs a GPU")
""")
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-q"]
    command += ["--continue-on-collection-errors"]
    env = os.environ | {"TPDATE_NO_SKIPS": strict, "PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert outcome in done.stdout
    assert ("1 failed" in done.stdout) == bool(strict) == bool(done.returncode)
