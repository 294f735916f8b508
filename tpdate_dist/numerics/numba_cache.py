"""Numba refuses to define a cached function unless it has somewhere to write the cache."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path


def ensure_writable() -> None:
    """If none of Numba's own places will do, give it a temporary one, which workers inherit.

    The cache holds pickles, so the folder is private and new rather than shared between runs.
    """
    own = Path(__file__).with_name("__pycache__")
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [own, os.environ.get("NUMBA_CACHE_DIR"), Path(users, "numba")]
    if any(_can_write(Path(place).absolute()) for place in places if place):
        return
    folder = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="tpdate-numba-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if numba := sys.modules.get("numba"):
        numba.config.reload_config()


def _can_write(folder: Path) -> bool:
    nearest = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)
