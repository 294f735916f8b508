"""Stage 3: one sparse plan for each pair of neighbouring slices."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from tpdate_dist.coupling.options import SolverOptions
from tpdate_dist.data.slices import Slices
from tpdate_dist.execution import planner
from tpdate_dist.execution.coupling.solve import PairJob
from tpdate_dist.interface.errors import warn
from tpdate_dist.interface.progress import Update
from tpdate_dist.interface.settings import QOT_METHODS, Settings
from tpdate_dist.pipeline import lagrangian
from tpdate_dist.pipeline.bending import takes_bend_out, without_bend
from tpdate_dist.pipeline.participants import Participants
from tpdate_dist.pipeline.user_code import identify, kept_plans
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.align import states_url
from tpdate_dist.runs.samples import cell_weights
from tpdate_dist.runs.stages import growth_url, plan_url, read_slices, read_solves
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint
from tpdate_dist.units import Unit

# In the fingerprint of a fit with growth. Raise it when the estimate changes.
_GROWTH_ESTIMATE = 2


@dataclass(frozen=True)
class Coupling:
    """The stage of the plans, and the work that it still lacks.

    pairs: a unit for each pair that has no plan yet.
    finished: the unit that comes after them and gives the finished stage, unless it is that now.
    room, seconds: what was free when the pairs were planned, and how soon the first should end.
    """

    stage: Stage
    weights: lagrangian.Weights
    pairs: dict[int, Unit]
    finished: Unit | None = None
    room: planner.Room | None = None
    seconds: float = 0

    def run(self, place: Workplace) -> Stage:
        """Finish the plans alone. `train.learn` overlaps them with the networks instead."""
        return place.run(self.finished)[0] if self.finished else self.stage


def begin_coupling(
    place: Workplace, settings: Settings, prepared: Stage, aligned: Stage
) -> Coupling:
    """Find the stage that these settings name, and plan a unit for each pair that it lacks."""
    # The paper takes the default η from the whole variance.
    from_signal = settings.eta is None and settings.preset != "paper" and place.recipe.from_signal
    slices = read_slices(prepared)
    options = settings.of_stage("couple") | {
        "lagrangian": identify(settings, slices, aligned),
        "modalities": settings.modalities,
        "method": "tpdate" if settings.method in QOT_METHODS else settings.method,
        "growth": settings.growth and _GROWTH_ESTIMATE,
    }
    uneven = settings.growth and any(np.ptp(cell_weights(s)) for s in slices.fitted[:-1])
    options |= {"samples": "weighed"} if uneven else {}
    options |= {"bend": "taken out"} if (bent := takes_bend_out(settings, prepared)) else {}
    stage = Stage.find(place.root, "couple", fingerprint(aligned.fingerprint, options))
    # Plans that were solved before η came from the signal are kept.
    if from_signal and not (place.recipe.one_network and stage.finished):
        options |= {"eta": "from the signal"}
        stage = Stage.find(place.root, "couple", fingerprint(aligned.fingerprint, options))
    if not (stage.finished or uneven):
        stage = kept_plans(place.root, settings, aligned) or stage
    if stage.finished:
        return Coupling(stage, stage.summary["weights"], {})
    place.progress(Update("couple", 0, 1))
    room = place.engine().room()
    weights = lagrangian.resolve_weights(place, settings, slices, aligned, from_signal=from_signal)

    ends, choice = list(pairwise(slices.fitted)), lagrangian.build(settings, weights, slices)
    solves = {
        pair: storage.read_json(url)
        for pair in range(len(ends))
        if storage.exists(url := _record_url(stage, pair))
    }
    columns = slices.n_columns
    sizes = {
        pair: pair_size(settings, earlier.cells + later.cells, columns)
        for pair, (earlier, later) in enumerate(ends)
        if pair not in solves
    }
    widths = dict(zip(sizes, planner.shards(list(sizes.values()), room), strict=True))
    solve = partial(_solve, settings.without_code(), weights, slices, aligned, stage, bent)

    def unit(pair: int) -> Unit:
        job = PairJob(
            source=states_url(aligned, pair),
            target=states_url(aligned, pair + 1),
            lagrangian=choice.coupling,
            options=_solver_options(settings),
            feature_columns=slices.modalities["features"],
            out=plan_url(stage, pair),
            scratch=stage.path("scratch", str(pair)),
            pair=pair,
            trial=place.trial,
        )
        name = f"the coupling of {ends[pair][0].label} and {ends[pair][1].label}"
        memory = sizes[pair].memory(widths[pair], room)
        kind: Any = "actors" if room.on_actors(widths[pair]) else "threads"
        return Unit("couple", name, partial(solve, job), (), widths[pair], memory, kind=kind)

    def finish(*found: dict[str, Any]) -> Stage:
        every = solves | dict(zip(sizes, found, strict=True))
        storage.remove(stage.path("scratch"))
        return place.finish(
            stage, {"weights": weights, "solves": [every[k] for k in sorted(every)]}
        )

    units = {pair: unit(pair) for pair in sizes}
    finished = Unit("couple", "its record", finish, list(units.values()), weight=0, kind="driver")
    seconds = min((sizes[k].seconds(widths[k], room) for k in sizes), default=0)
    return Coupling(stage, weights, units, finished, room, seconds)


def warn_of_solves(prepared: Stage, coupled: Stage) -> None:
    pairs = pairwise(read_slices(prepared).fitted)
    for (earlier, later), solve in zip(pairs, read_solves(coupled), strict=True):
        if not solve.converged:
            warn(
                f"The plan from {earlier.label} to {later.label} has not converged "
                f"({solve.reason}). {solve.advice}"
            )


def pair_size(settings: Settings, cells: int, columns: int) -> planner.Pair:
    options = _solver_options(settings)
    return planner.Pair(cells, columns, options.k, options.paper)


def _solve(
    settings: Settings,
    weights: lagrangian.Weights,
    slices: Slices,
    aligned: Stage,
    stage: Stage,
    bent: bool,
    job: PairJob,
) -> dict[str, Any]:
    """All of one pair: its growth, its plan, and last the record that marks it as done."""
    cells = Participants.of(settings, slices, aligned, job.pair)
    if settings.growth:
        mass = cells.growth(settings, weights, slices, job)
        storage.write_array(growth_url(stage, job.pair), mass)
        job = replace(job, source_mass=mass)
    record = cells.couple(without_bend(job, slices, settings.seed) if bent else job).to_json()
    storage.write_json(_record_url(stage, job.pair), record)
    return record


def _record_url(coupled: Stage, pair: int) -> str:
    return storage.join(plan_url(coupled, pair), "convergence.json")


def _solver_options(settings: Settings) -> SolverOptions:
    return SolverOptions(
        tolerance=settings.tolerance,
        neighbours=settings.neighbours,
        rounds=settings.rounds,
        # The paper's solver seeks edges by expression alone, which would handicap a baseline.
        paper=settings.preset == "paper" and settings.method in QOT_METHODS,
        seed=settings.seed,
    )
