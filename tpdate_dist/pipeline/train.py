"""Stage 4: the velocity field. Each interval's network is trained as soon as its plan is done."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

from tpdate_dist.execution import planner
from tpdate_dist.execution.engine import Engine
from tpdate_dist.execution.training.launch import TrainJob, network_units
from tpdate_dist.flow.field import Trained
from tpdate_dist.flow.options import SHARED_STEPS, Base, TrainOptions
from tpdate_dist.interface.errors import warn
from tpdate_dist.interface.settings import BATCH_SIZE, Settings
from tpdate_dist.interface.wording import note
from tpdate_dist.numerics.arrays import Floats
from tpdate_dist.pipeline import lagrangian
from tpdate_dist.pipeline.couple import Coupling, begin_coupling, warn_of_solves
from tpdate_dist.pipeline.folding import fold_warning
from tpdate_dist.pipeline.products import detached
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.align import states_url
from tpdate_dist.runs.run import Run
from tpdate_dist.runs.stages import plan_url, read_slices
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint
from tpdate_dist.units import Unit

# These shape the further fields, each of which is a stage of its own.
_FURTHER = ("flow", "self_driven")
_PLAN_BYTES_A_CELL = 400
# A chunk holds one layer of a few networks, so that an interval's can be read without the rest.
_WEIGHT_CHUNK_BYTES = 1 << 18
# Workers that start early give up their CPUs after so many times the coupling's expected time.
_PATIENCE = 20


def couple_and_train(
    place: Workplace, settings: Settings, prepared: Stage, aligned: Stage
) -> tuple[Stage, Stage]:
    """The finished stages of the plans and of the particle field."""
    coupling = begin_coupling(place, settings, prepared, aligned)
    options = {k: v for k, v in settings.of_stage("train").items() if k not in _FURTHER}
    key = fingerprint(coupling.stage.fingerprint, settings.method, options)
    if (trained := find_field(place, "train", key)).finished:
        coupled = coupling.run(place)
    else:
        coupled, trained = learn(place, settings, prepared, aligned, coupling, trained)
    warn_of_solves(prepared, coupled)
    if (folds := trained.summary["folds"]) is None:  # Nobody has looked for them yet.
        run = Run(settings, prepared, aligned, coupled, trained)
        folds = place.run(*_looks_for_folds(run))
    for text in filter(None, folds):
        warn(text)
    return coupled, trained


def find_field(place: Workplace, name: str, key: str) -> Stage:
    """The stage of a field with the fingerprint `key`.

    An earlier fit may have trained it on several workers in fewer steps, which has a fingerprint of
    its own. If the planner is free to do that, such a stage counts too.
    """
    stage = Stage.find(place.root, name, key)
    widths = SHARED_STEPS if place.scalable and not stage.finished else ()
    return next((s for s in (_scaled(stage, width) for width in widths) if s.finished), stage)


def train_options(settings: Settings, one_network: bool = False, **more: Any) -> TrainOptions:
    steps, batch_size = settings.training_steps, settings.batch_size or BATCH_SIZE
    paper = settings.preset == "paper"
    return TrainOptions(steps, batch_size, settings.seed, paper, one_network, **more)


def network_memory(cells: int, columns: int) -> float:
    """The bytes for training one network, whose slices have so many `cells` in all."""
    return cells * (8 * columns + _PLAN_BYTES_A_CELL)


def learn(
    place: Workplace,
    settings: Settings,
    prepared: Stage,
    aligned: Stage,
    coupling: Coupling,
    stage: Stage,
    base: Base | None = None,
    arrays: Mapping[str, Floats] | None = None,
) -> tuple[Stage, Stage]:
    """Finish the `coupling`, and train the field that `stage` is named for.

    The stage also gets the `arrays`. It has another fingerprint if the planner scales the training.
    """
    engine, slices = place.engine(), read_slices(prepared)
    kind, count = "particle" if stage.name == "train" else stage.name, len(slices.fitted)
    blocks = tuple(slices.modalities.values())
    options = train_options(settings, place.recipe.one_network, blocks=blocks, kind=kind, base=base)
    job = TrainJob(
        times=[piece.time for piece in slices.fitted],
        states=[states_url(aligned, k) for k in range(count)],
        plans=[plan_url(coupling.stage, k) for k in range(count - 1)],
        lagrangian=lagrangian.build(settings, coupling.weights, slices).path,
        options=options,
        device=settings.device,
        scratch="",
        trial=place.trial,
    )
    room = _with_gpus(engine, coupling.room or engine.room(), settings.device, len(job.networks))
    plan = planner.training(
        len(job.networks),
        options,
        room,
        scalable=place.scalable,
        coupling_cpus=sum(unit.width for unit in coupling.pairs.values()),
        coupling_seconds=coupling.seconds,
    )
    if plan.options.steps != options.steps:
        stage = _scaled(stage, plan.width)
    job = replace(job, options=plan.options, scratch=stage.path("scratch"))

    cells = [a.cells + b.cells for a, b in pairwise(slices.fitted)]
    most = max(sum(cells[k] for k in intervals) for intervals in job.networks)
    networks = network_units(
        stage.name,
        engine,
        job,
        plan,
        coupling.pairs,
        gpu=room.gpus > 0,
        memory=network_memory(most, slices.n_columns),
        patience=_PATIENCE * max(coupling.seconds, planner.TRAIN_START_SECONDS),
    )
    write = partial(_write, stage, arrays or {})
    written = Unit(stage.name, "writing the field", write, networks, weight=0)
    # These read only the field, so the stages need not be finished yet.
    run = Run(settings, prepared, aligned, coupling.stage, stage)
    looks = _looks_for_folds(run, written) if kind == "particle" else []
    # The plans are marked as finished before the last network starts, in case that fails.
    plans = [coupling.finished] if coupling.finished else []
    units = [*networks[:-1], *plans, written, *looks]
    found = dict(zip(units, place.run(*units), strict=True))
    coupled = found[coupling.finished] if coupling.finished else coupling.stage
    summary = {"loss": found[written], "folds": [found[look] for look in looks if found[look]]}
    recipe = {"steps": plan.options.steps, "batch_size": plan.options.batch_size}
    return coupled, place.finish(stage, summary, **recipe)


def _looks_for_folds(run: Run, *after: Unit) -> list[Unit]:
    """Each gives a warning if its interval's flow folds or flattens the tissue."""
    look = partial(_fold, detached(run))
    return [
        Unit("train", "looking for folds", partial(look, pair), after, weight=0)
        for pair in range(len(run.slices.fitted) - 1)
    ]


def _fold(run: Run, pair: int, *_: Any) -> str | None:
    return fold_warning(run, pair)


def _scaled(stage: Stage, workers: int) -> Stage:
    return Stage.find(stage.root, stage.name, fingerprint(stage.fingerprint, "workers", workers))


def _with_gpus(engine: Engine, room: planner.Room, device: str, networks: int) -> planner.Room:
    """The `room` with the GPUs that the networks may use. For "cuda" an autoscaler adds some."""
    if engine.name == "local" or device == "cpu":
        return replace(room, gpus=0)
    from tpdate_dist.execution.runtime import capacity

    if device != "cuda":
        return room
    capacity.require_gpu()
    asked = min(engine.workers, networks) if engine.explicit else 1
    if (found := capacity.up_to(asked, "GPU")) < asked:
        note(f"Training on {found} workers, not {asked}: there are no more GPUs.")
    return replace(room, gpus=capacity.present("GPU"))


def _write(stage: Stage, arrays: Mapping[str, Floats], *networks: Trained) -> float:
    """Join the networks into one field. Return the mean loss of the last tenth of the steps."""
    trained = Trained.joined(networks)
    storage.write_arrays(stage.path("weights"), trained.weights, chunk_bytes=_WEIGHT_CHUNK_BYTES)
    for name, values in {**arrays, "losses": trained.losses}.items():
        storage.write_array(stage.path(name), values)
    storage.remove(stage.path("scratch"))
    return float(trained.losses[-max(len(trained.losses) // 10, 1) :].mean())
