"""A user's Lagrangian or function is recognised by the values that it gives on the fit's own cells.

Unlike its source, those change with every helper, constant and file that it depends on, and do not
change with a comment, a move or another version of Python.
"""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from tpdate_dist.data.slices import Slices
from tpdate_dist.interface.errors import InputError, collecting_warnings
from tpdate_dist.interface.settings import Settings
from tpdate_dist.lagrangians import Fusion, GromovWasserstein, InnerProductGW, Kinetic, Lagrangian
from tpdate_dist.lagrangians.resolve import resolve
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.runs.align import states_url
from tpdate_dist.runs.run import Run
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint

# A change that touches one case in a few hundred is all but sure to show in this many.
PROBES = 2048


def scattered(count: int) -> Floats:
    """Four sequences (4, count) that cover [0, 1)⁴ evenly, and are the same in any version."""
    return np.outer(np.sqrt([2, 3, 5, 7]), np.arange(1.0, count + 1)) % 1.0


def some_rows(cells: Floats, fractions: Floats) -> Floats:
    return cells[(fractions * len(cells)).astype(int)].astype(np.float64)


def digest(values: Iterable[Floats]) -> str:
    """Of a weighted sum of each array, to seven digits, so that rounding errors do not enter.

    Large values enter by their logarithm, or one high penalty would hide a change in all the rest.
    """
    flat = [np.arcsinh(np.ravel(array)) for array in values]
    return fingerprint([f"{array @ (1 + scattered(len(array))[0]):.6e}" for array in flat])


def identify(settings: Settings, slices: Slices, aligned: Stage) -> str | None:
    """The digest of the user's Lagrangian, if there is one."""
    if settings.lagrangian is None:
        return None
    ends = (storage.read_array(states_url(aligned, k)) for k in (0, len(slices.fitted) - 1))
    first, last = (states[:, slices.modalities["spatial"]] for states in ends)
    return digest(probe_lagrangian(resolve(settings.lagrangian), first, last))


def probe_lagrangian(lagrangian: Lagrangian, first: Floats, last: Floats) -> list[Floats]:
    """The actions and paths of pairs that go from the positions `first` (n, d) towards `last`.

    Both the distance within a pair and the length of its way range from a thousandth of the
    tissue's width to all of it.
    """
    u, v, s, t = scattered(PROBES)
    apart, way = (1e-3 ** fraction[:, None] for fraction in (s, t))
    x0, y0, x1, y1 = (some_rows(cells, f) for cells in (first, last) for f in (u, v))
    y0 = x0 + apart * (y0 - x0)
    x1, y1 = x0 + way * (x1[::-1] - x0), y0 + way * (y1[::-1] - y0)
    with collecting_warnings():  # The fit itself warns of paths that do not settle.
        values = [lagrangian.action(x0, x1, y0, y1)]
        # A Lagrangian may have no paths, and still serve a method with straight ones.
        with suppress(InputError, NotImplementedError):
            values += lagrangian.travel(x0, x1, y0, y1, (u + v) % 1) or ()
    return values


def present_run(root: str) -> Run | None:
    """The model that the folder holds until this fit ends.

    Releases up to 0.2.0 named a stage after the code's source. Their stages are found through it.
    """
    with suppress(InputError):
        return Run.load(root)
    return None


def kept_plans(root: str, settings: Settings, aligned: Stage) -> Stage | None:
    """The present model's plans, if they are for these settings and a built-in Lagrangian.

    Its name and weights then say all about it, unless it was named as module:attribute.
    """
    text = settings.to_json()["lagrangian"]
    if text is None or re.search(r"\w:\w", text):
        return None
    built_in = type(resolve(settings.lagrangian)) in (
        Kinetic,
        Fusion,
        GromovWasserstein,
        InnerProductGW,
    )
    run = present_run(root) if built_in else None
    if run is None or run.aligned.fingerprint != aligned.fingerprint:
        return None
    old, new = ((own.of_stage("couple"), own.modalities) for own in (run.settings, settings))
    return run.coupled if old == new else None
