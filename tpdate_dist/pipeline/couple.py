"""Stage 3: one sparse plan for each pair of neighbouring slices."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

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
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.align import states_url
from tpdate_dist.runs.stages import growth_url, plan_url, read_slices, read_solves
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint
from tpdate_dist.units import Unit

# In the fingerprint of a fit with growth. Raise it when the estimate changes.
_GROWTH_ESTIMATE = 2


@dataclass(frozen=True)
class Coupling:
    """The stage, and while that is unfinished the work that it lacks.

    `pairs` has a unit for each pair without a plan, and `finished` gives the finished stage. They
    are expected to take `seconds` on what is free of the `room`.
    """

    stage: Stage
    weights: lagrangian.Weights
    pairs: dict[int, Unit]
    finished: Unit | None = None
    room: planner.Room | None = None
    seconds: float = 0


def couple(place: Workplace, settings: Settings, prepared: Stage, aligned: Stage) -> Stage:
    """The plans alone. `train.couple_and_train` overlaps them with the networks."""
    coupling = begin_coupling(place, settings, prepared, aligned)
    stage = place.run(coupling.finished)[0] if coupling.finished else coupling.stage
    warn_of_solves(prepared, stage)
    return stage


def begin_coupling(
    place: Workplace, settings: Settings, prepared: Stage, aligned: Stage
) -> Coupling:
    # The paper takes the default η from the whole variance.
    from_signal = settings.eta is None and settings.preset != "paper" and place.recipe.from_signal
    slices = read_slices(prepared)
    options = settings.of_stage("couple") | {
        "lagrangian": lagrangian.identify(settings),
        "modalities": settings.modalities,
        "method": "tpdate" if settings.method in QOT_METHODS else settings.method,
        "growth": settings.growth and _GROWTH_ESTIMATE,
    }
    options |= {"eta": "from the signal"} if from_signal else {}
    options |= {"bend": "taken out"} if (bent := takes_bend_out(settings, prepared)) else {}
    stage = Stage.find(place.root, "couple", fingerprint(aligned.fingerprint, options))
    if stage.finished:
        return Coupling(stage, stage.summary["weights"], {})
    place.progress(Update("couple", 0, 1))
    room = place.engine().room()
    weights = lagrangian.resolve_weights(place, settings, slices, aligned, from_signal=from_signal)
    return _planned(place, settings, slices, aligned, weights, stage, room, bent)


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


def _planned(
    place: Workplace,
    settings: Settings,
    slices: Slices,
    aligned: Stage,
    weights: lagrangian.Weights,
    stage: Stage,
    room: planner.Room,
    bent: bool,
) -> Coupling:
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
        # The paper's edges are neighbours in expression, which is not what a baseline minimises.
        paper=settings.preset == "paper" and settings.method in QOT_METHODS,
        seed=settings.seed,
    )
