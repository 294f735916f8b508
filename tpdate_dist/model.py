"""A fitted model: the Python face of a run folder."""

import logging
import os
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_array

from tpdate_dist.arrays import Floats
from tpdate_dist.data import storage
from tpdate_dist.errors import InputError
from tpdate_dist.pipeline.align import in_user_units, read_transforms
from tpdate_dist.pipeline.bars import progress_bars
from tpdate_dist.pipeline.evaluate import evaluate
from tpdate_dist.pipeline.moment import locate
from tpdate_dist.pipeline.predict import predict
from tpdate_dist.pipeline.run import Run
from tpdate_dist.pipeline.save import save
from tpdate_dist.pipeline.verdict import verdict
from tpdate_dist.settings import Time

logger = logging.getLogger("tpdate_dist")


class Model:
    """What `fit` and `load` return. A time is a number, or a label such as "E9.5"."""

    def __init__(self, run: Run, tracking_uri: str | None = None) -> None:
        self._loaded = run
        # Given in this process, so it has its credentials and can be trusted.
        self._tracking_uri = tracking_uri

    def __repr__(self) -> str:
        return f"<tpdate_dist.Model at {self.path}>"

    @property
    def path(self) -> str:
        """The run folder."""
        return self._loaded.root

    @cached_property
    def times(self) -> tuple[float, ...]:
        """The times of the fitted slices."""
        return tuple(piece.time for piece in self._run.slices.fitted)

    @property
    def transforms(self) -> dict[float, Floats]:
        """For each fitted time, the matrix that takes that slice into the first one's frame.

        It is (d + 1, d + 1), and acts on columns (x, y[, z], 1) in the user's units. A
        coordinate that is constant is left out.
        """
        run = self._run
        matrices = [in_user_units(motion, run.slices) for motion in read_transforms(run.aligned)]
        return dict(zip(self.times, matrices, strict=True))

    def predict(
        self,
        time: Time | Iterable[Time],
        *,
        source: str = "both",
        genes: bool = False,
        velocity: bool = False,
    ) -> AnnData:
        """The tissue at one time or several, within the fitted range.

        `source` is the neighbouring slice whose cells are carried: "earlier" or "later" gives one
        row for each of its cells, in order, and "both" draws on each in proportion to its
        nearness. A fitted time gives that slice itself.

        Writes obsm["spatial"], the features in obsm, obs[time_key], obs["source_cell"],
        obs["source_time"], the labels, and obs["mass"] if the fit had growth. `genes` decodes
        log-normalised expression into X. `velocity` adds rates of change per unit of time, in
        obsm["velocity_spatial"], obsm["velocity_pca"] and, with `genes`, layers["velocity"].
        """
        times = list(time) if isinstance(time, Iterable) and not isinstance(time, str) else [time]
        return predict(self._run, times, source=source, genes=genes, velocity=velocity)

    def coupling(self, earlier: Time, later: Time) -> csr_array:
        """The plan between two neighbouring fitted slices.

        It sums to 1, and its rows and columns are in the input's cell order.
        """
        run = self._run
        first, second = (locate(run.slices, time).measured for time in (earlier, later))
        if first is None or second != first + 1:
            raise InputError(
                f"There is no plan from {earlier} to {later}. Give two neighbouring fitted times, "
                f"the earlier first, out of {self._labels()}."
            )
        return run.plan(first)

    def growth(self, time: Time) -> pd.DataFrame:
        """How each cell of a fitted slice grows until the next, in the input's cell order.

        Its mass is multiplied by `factor`; `rate` is log(factor) per unit of time.
        """
        run = self._run
        if not run.settings.growth:
            raise InputError("This model conserves mass. Fit with growth=True, or --growth.")
        moment = locate(run.slices, time)
        if moment.fraction != 0:
            raise InputError(
                f"No interval starts at {time}. Give one of {self._labels()}, except the last."
            )
        factor = run.growth(moment.pair)
        with np.errstate(divide="ignore"):
            columns = {"factor": factor, "rate": np.log(factor) / moment.span}
        return pd.DataFrame(columns, index=list(run.slices.fitted[moment.pair].names()))

    def evaluate(
        self,
        *,
        methods: Sequence[str] | None = None,
        metrics: Sequence[str] | None = None,
        tracking_uri: str | None = None,
    ) -> pd.DataFrame:
        """Scores on the held-out slices: a row for each time and method, baselines included.

        `attrs["verdict"]` says in sentences which baselines the model does not beat. Unless
        `methods` or `metrics` restrict them, the scores and a picture are kept in the run folder
        and logged to the fit's MLflow run, or to `tracking_uri`.
        """
        run = self._run
        with progress_bars(run.settings.quiet) as progress:
            scores = evaluate(
                run,
                methods=methods,
                metrics=metrics,
                tracking_uri=tracking_uri or self._tracking_uri,
                progress=progress,
            ).scores
        table = pd.DataFrame(scores)
        table = table.astype(
            {name: float for name in table if name not in ("method", "cells_scored")}
        )
        table.attrs["verdict"] = verdict(run, scores)
        for sentence in table.attrs["verdict"]:
            logger.info("%s", sentence)
        return table

    def save(self, path: str | os.PathLike[str]) -> None:
        """Copy the run to a new or empty folder."""
        save(self._run, storage.absolute(path))

    @property
    def _run(self) -> Run:
        if not self._loaded.trained.still_there():
            raise InputError(
                f"{self.path} has been moved, or fitted with other settings, since this model was "
                "loaded. Load it again."
            )
        return self._loaded

    def _labels(self) -> str:
        return ", ".join(piece.label for piece in self._loaded.slices.fitted)
