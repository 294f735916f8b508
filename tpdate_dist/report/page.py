"""One HTML file that holds its data, its scripts and Plotly, and may load nothing else."""

import base64
import hashlib
import json
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike
from plotly.offline import get_plotlyjs

from tpdate_dist.figures.colours import EARLIER, LATER, OTHER, PALETTE, Ramp

_SCRIPTS = ("plots.js", "slider.js", "cells.js", "solid.js", "numbers.js", "start.js")
# Plotly's WebGL traces compile functions as they go, which is what 'unsafe-eval' allows.
_POLICY = (
    "default-src 'none'; script-src {hashes} 'unsafe-eval'; style-src 'unsafe-inline'; "
    "img-src data: blob:; base-uri 'none'; form-action 'none'"
)


def page(document: dict[str, Any]) -> bytes:
    """The user's text enters only as JSON, which the scripts put on the page as text."""
    colours = {"palette": PALETTE, "other": OTHER, "pair": [EARLIER, LATER]}
    data = json.dumps(document | {"colours": colours}, allow_nan=False, separators=(",", ":"))
    scripts = {"plotly": get_plotlyjs(), "script": "\n".join(map(_asset, _SCRIPTS))}
    # A browser hashes a script after it has made every line break a line feed.
    scripts = {name: text.replace("\r\n", "\n") for name, text in scripts.items()}
    html = Template(_asset("page.html")).substitute(
        scripts,
        policy=_POLICY.format(hashes=" ".join(map(_hash, scripts.values()))),
        style=_asset("page.css"),
        data=data.replace("<", "\\u003c"),
    )
    return html.encode()


def pack(
    values: ArrayLike, *, size: int = 2, limits: tuple[ArrayLike, ArrayLike] | None = None
) -> dict[str, Any]:
    """The columns of `values` (n, c) as integers of `size` bytes: value ≈ low + step · integer.

    Values are clipped to `limits`, which by default are each column's least and greatest.
    """
    table = np.asarray(values, dtype=np.float64)
    bounds = limits or (table.min(axis=0), table.max(axis=0))
    low, high = (np.broadcast_to(np.asarray(x, float), table.shape[1:]) for x in bounds)
    levels = 256**size - 1
    step = np.where(high > low, high - low, 1) / levels
    integers = np.clip(np.rint((table - low) / step), 0, levels).astype(f"<u{size}")
    return {
        "size": size,
        "rows": len(table),
        "low": low.tolist(),
        "step": step.tolist(),
        "data": base64.b64encode(integers.T.tobytes()).decode(),
    }


def pack_codes(codes: ArrayLike) -> dict[str, Any]:
    """Integers from -1 to 65,534, exactly."""
    return pack(codes, limits=(-1, 256**2 - 2))


def ramp_entry(ramp: Ramp) -> dict[str, Any]:
    colours = [to_hex(colour) for colour in colormaps[ramp.colormap](np.linspace(0, 1, 9))]
    return {"name": ramp.key, "low": ramp.low, "high": ramp.high, "colours": colours}


def png_url(picture: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(picture).decode()


def _asset(name: str) -> str:
    return files("tpdate_dist.report").joinpath("assets", name).read_text(encoding="utf-8")


def _hash(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
