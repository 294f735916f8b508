"""The sweep folder: shared stages, a result file for each trial, the table and the best run."""

import io

import pandas as pd

from tpdate_dist.interface.errors import Command, InputError
from tpdate_dist.store import storage

TABLE = "trials.csv"
HEATMAP = "heatmap.png"
BEST = "best"


def read_table(root: str) -> pd.DataFrame:
    """A row for each setting of η and λ, the best first."""
    url = storage.join(root, TABLE)
    if not storage.exists(url):
        raise InputError(
            f"The sweep in {root} has not finished. Run the same {Command('sweep')} again."
        )
    return pd.read_csv(io.BytesIO(storage.read_bytes(url)), float_precision="round_trip")
