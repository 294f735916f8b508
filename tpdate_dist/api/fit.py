"""Fitting a model and loading one."""

import os
import shutil
import tempfile
import weakref
from contextlib import ExitStack
from typing import Any, Unpack

from tpdate_dist.api.keywords import FitOptions, with_settings
from tpdate_dist.interface.messages import in_python
from tpdate_dist.interface.settings import Settings
from tpdate_dist.model import Model
from tpdate_dist.pipeline import fit as pipeline
from tpdate_dist.runs.run import Run


@with_settings()
@in_python
def fit(
    data: Any, *, out: str | os.PathLike[str] | None = None, **options: Unpack[FitOptions]
) -> Model:
    """Fit a model of the tissue between two or more slices.

    Parameters
    ----------
    data : AnnData, path or URL, or a list of these
        The slices, told apart by `obs[time_key]` or by `times`. It is never changed.
    out : path or URL, optional
        The run folder, in which the same call again resumes. Without it the folder is temporary
        and lasts as long as the model, which `Model.save` keeps.
    **options

    Returns
    -------
    Model
        No slot of `data` is written: `Model.predict` returns a new AnnData.

    Examples
    --------
    >>> model = tpd.fit(adata, time_key="day", label_key="cell_type", hold_out=5, out="run")
    >>> model.evaluate()
    >>> day_7 = model.predict(7, counts=True)
    """
    settings = Settings.from_options(options)
    if out is not None:
        return Model(pipeline.fit(data, out, settings), settings.tracking_uri)
    with ExitStack() as stack:
        root = tempfile.mkdtemp(prefix="tpdate-")
        stack.callback(shutil.rmtree, root, ignore_errors=True)
        model = Model(pipeline.fit(data, root, settings), settings.tracking_uri)
        weakref.finalize(model, stack.pop_all().close)
    return model


@in_python
def load(path: str | os.PathLike[str]) -> Model:
    """Open a fitted model. This runs no code from its folder, and needs none of its inputs.

    Parameters
    ----------
    path : path or URL
        The run folder: the `out` of a fit, or what `Model.save` wrote.

    Returns
    -------
    Model

    Examples
    --------
    >>> model = tpd.load("run")
    """
    return Model(Run.load(path))
