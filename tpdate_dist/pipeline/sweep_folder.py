"""The sweep folder: shared stages, a result file for each trial, the table and the best run."""

import io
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
