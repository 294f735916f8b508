"""The pair field and the mean field of a run, in the user's units and frame."""

from functools import cached_property

import numpy as np
from anndata import AnnData

from tpdate_dist.flow.field import PairField
from tpdate_dist.flow.integrate import STEPS, integrate
from tpdate_dist.flow.mean_field import MeanField
from tpdate_dist.flow.options import SelfDriven
from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.interface.messages import methods_in_python
from tpdate_dist.interface.settings import Time
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.pipeline.further_flows import trained_base
from tpdate_dist.prediction.moment import locate
from tpdate_dist.prediction.predict import Contents, predict
from tpdate_dist.prediction.slots import moved, read_population, with_rates
from tpdate_dist.runs.run import Run
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage


@methods_in_python
class PairFlows:
    """What `Model.pairs` is. It needs a fit with `flow="pair"` or `flow="interaction"`.

    Cells are rows of what `Model.predict` returns for one time, in any order and number. They are
    never changed. Rates are per unit of time, and go to an obsm entry for each modality, such as
    "velocity_spatial" and "velocity_pca".

    Examples
    --------
    >>> model.pairs.simulate(2, to=7)
    """

    def __init__(self, run: Run) -> None:
        self._run = run

    def velocities(self, cells: AnnData, partners: AnnData) -> tuple[AnnData, AnnData]:
        """The velocities u¹ and u² of the two cells of each pair.

        Parameters
        ----------
        cells, partners : AnnData
            At one time. Row i of each makes one pair.

        Returns
        -------
        tuple of two AnnData
            Copies, with `obsm["velocity_*"]`.

        Examples
        --------
        >>> cells = model.predict(7)
        >>> first, second = model.pairs.velocities(cells[:10], cells[10:20])
        """
        field = self._pair_field
        pairs, time = self._read_pairs(cells, partners)
        x, y, u1, u2 = *np.hsplit(pairs, 2), *np.hsplit(field.velocity(pairs, time), 2)
        slices, in_user_units = self._run.slices, self._run.user_frame.velocity_to_user
        return (
            with_rates(slices, cells, velocity=in_user_units(x, u1, time)),
            with_rates(slices, partners, velocity=in_user_units(y, u2, time)),
        )

    def carry(
        self, cells: AnnData, partners: AnnData, to: Time, *, steps: int = STEPS
    ) -> tuple[AnnData, AnnData]:
        """Both cells of each pair, moved by the pair field to another time.

        Parameters
        ----------
        cells, partners : AnnData
            At one time. Row i of each makes one pair.
        to : number or label
            Earlier or later, within the fitted range.
        steps : int, default 10
            The integrator's steps in each interval between slices.

        Returns
        -------
        tuple of two AnnData
            With new positions and features in `obsm`, and `to` in `obs[time_key]`.

        Examples
        --------
        >>> cells = model.predict(2)
        >>> first, second = model.pairs.carry(cells[:10], cells[10:20], to=7)
        """
        field, end = self._pair_field, locate(self._run.slices, to).time
        pairs, start = self._read_pairs(cells, partners)
        reached = integrate(field.velocity, pairs, start, end, knots=field.knots, steps=steps)
        x, y = np.hsplit(reached, 2)
        return self._moved(cells, x, end), self._moved(partners, y, end)

    def decompose(
        self,
        cells: AnnData | Time,
        *,
        partners: int = 32,
        seed: int = 0,
        self_driven: SelfDriven | str | None = None,
    ) -> AnnData:
        """Split each cell's velocity into self-driven motion b and interaction f.

        Parameters
        ----------
        cells : AnnData, number or label
            A population at one time, or a time for the whole tissue.
        partners : int, default 32
            How many of the other cells f is averaged over.
        seed : int, default 0
            The seed for the choice of partners.
        self_driven : function or str, optional
            The function of the fit, if it had one.

        Returns
        -------
        AnnData
            A copy, with b in `obsm["self_driven_*"]` and the mean of f in `obsm["interaction_*"]`.

        Examples
        --------
        >>> model.pairs.decompose(7).obsm["interaction_spatial"]
        """
        field, cells = self._mean_field(self_driven), self._population(cells)
        states, time = self._read(cells)
        own, added = field.velocities(
            states, time, partners=partners, rng=np.random.default_rng(seed)
        )
        return with_rates(
            self._run.slices,
            cells,
            self_driven=self._run.user_frame.velocity_to_user(states, own, time),
            interaction=self._run.user_frame.vector_to_user(added, time),
        )

    def simulate(
        self,
        cells: AnnData | Time,
        to: Time,
        *,
        partners: int = 8,
        steps: int = STEPS,
        seed: int = 0,
        self_driven: SelfDriven | str | None = None,
    ) -> AnnData:
        """Move a population by the mean field: each cell follows b plus the mean of f.

        Parameters
        ----------
        cells, seed, self_driven
            As in `decompose`.
        to : number or label
            Earlier or later, within the fitted range.
        partners : int, default 8
            How many of the other cells f is averaged over, drawn anew at every step.
        steps : int, default 10
            The integrator's steps in each interval between slices.

        Returns
        -------
        AnnData
            With new positions and features in `obsm`, and `to` in `obs[time_key]`.

        Examples
        --------
        >>> cells = model.predict(2)
        >>> without_neurons = model.pairs.simulate(cells[cells.obs["cell_type"] != "neuron"], to=7)
        """
        field, end = self._mean_field(self_driven), locate(self._run.slices, to).time
        cells = self._population(cells)
        states, start = self._read(cells)
        reached = field.simulate(states, start, end, partners=partners, steps=steps, seed=seed)
        return self._moved(cells, reached, end)

    @cached_property
    def _pair_field(self) -> PairField:
        return PairField(storage.read_arrays(self._stage("pair").path("weights")))

    def _mean_field(self, self_driven: SelfDriven | str | None) -> MeanField:
        stage = self._stage("interaction")
        base = trained_base(self._run, stage, self_driven)
        return MeanField.from_weights(storage.read_arrays(stage.path("weights")), base)

    def _stage(self, name: str) -> Stage:
        for stage in self._run.flows:
            if stage.name == name and stage.still_there():
                return stage
        raise InputError(
            f"{self._run.root} has no {name} field. Repeat the fit with {Option('flow', name)}, "
            "which keeps what is finished."
        )

    def _population(self, cells: AnnData | Time) -> AnnData:
        return cells if isinstance(cells, AnnData) else predict(self._run, [cells], Contents())

    def _read(self, cells: AnnData) -> tuple[Floats, float]:
        states, time = read_population(self._run.slices, cells)
        return self._run.user_frame.from_user(states, time).astype(np.float32), time

    def _read_pairs(self, cells: AnnData, partners: AnnData) -> tuple[Floats, float]:
        """The rows [x | y] of the pairs, and their time."""
        (x, time), (y, other) = self._read(cells), self._read(partners)
        if len(x) != len(y) or time != other:
            raise InputError(
                f"There are {len(x)} cells at time {time:g} and {len(y)} partners at {other:g}. "
                "Give each cell one partner, at the same time."
            )
        return np.hstack([x, y]), time

    def _moved(self, cells: AnnData, states: Floats, time: float) -> AnnData:
        return moved(self._run.slices, cells, self._run.user_frame.to_user(states, time), time)
