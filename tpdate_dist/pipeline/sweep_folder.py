"""The sweep folder: shared stages, a result file for each trial, the table and the best run."""

import io
import re
import uuid
from pathlib import Path
from typing import Any

import pandas as pd

from tpdate_dist.data import storage
from tpdate_dist.errors import InputError

FORMAT = "tpdate-dist sweep"
VERSION = 1
MANIFEST = "sweep.json"
TABLE = "trials.csv"
HEATMAP = "heatmap.png"
BEST = "best"

_LITTER = re.compile(r"\.lock|\.DS_Store|sweep\.json\.\w+\.partial")


def is_sweep(root: str) -> bool:
    return storage.exists(storage.join(root, MANIFEST))


def read_manifest(root: str) -> dict[str, Any]:
    url = storage.join(root, MANIFEST)
    if not is_sweep(root):
        raise InputError(f"{root} has no {MANIFEST}. Give the --out of tpdate sweep.")
    try:
        manifest = storage.read_json(url)
    except ValueError:
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{url} is damaged or belongs to another program. Use another folder.")
    if manifest.get("version") != VERSION:
        raise InputError(
            f"{root} has sweep format {manifest.get('version')}, and this version reads format "
            f"{VERSION}. Upgrade to a newer tpdate-dist."
        )
    return manifest


def read_table(root: str) -> pd.DataFrame:
    """A row for each setting of η and λ, the best first."""
    url = storage.join(root, TABLE)
    if not storage.exists(url):
        raise InputError(f"The sweep in {root} has not finished. Run the same tpdate sweep again.")
    return pd.read_csv(io.BytesIO(storage.read_bytes(url)), float_precision="round_trip")


def check_destination(root: str) -> None:
    """Refuse a place that holds anything but a sweep that this version can write to."""
    fs, path = storage.filesystem(root)
    if fs.isfile(path):
        raise InputError(f"{root} is a file. Give --out the name of a folder.")
    if is_sweep(root):
        read_manifest(root)
        _refuse_outward_links(root)
        return
    entries = [
        entry.rstrip("/") for entry in (fs.ls(path, detail=False) if fs.exists(path) else [])
    ]
    names = sorted(entry.rpartition("/")[2] for entry in entries if entry != path)
    if others := [name for name in names if not _LITTER.fullmatch(name)]:
        raise InputError(
            f"{root} is not a sweep folder, and holds {len(others)} other item(s), such as "
            f"{others[0]!r}. Give --out a new or empty folder."
        )


def claim(root: str, **entries: Any) -> dict[str, Any]:
    """Make `root` a sweep folder if it is not one yet, and set `entries`. Hold its lock."""
    check_destination(root)
    new = {"format": FORMAT, "version": VERSION, "id": uuid.uuid4().hex}
    manifest = (read_manifest(root) if is_sweep(root) else new) | entries
    storage.write_json(storage.join(root, MANIFEST), manifest)
    return manifest


def _refuse_outward_links(root: str) -> None:
    """A folder from someone else must not make us overwrite files outside it."""
    if storage.is_remote(root):
        return
    inside = Path(root).resolve()
    for path in inside.rglob("*"):
        if path.is_symlink() and not path.resolve().is_relative_to(inside):
            raise InputError(
                f"{path} is a link that leads out of the sweep folder. If you trust it, "
                "copy the folder with its links resolved (cp -rL)."
            )
