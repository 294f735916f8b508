"""The stages in order, from the inputs to a committed run folder."""

import os
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from typing import Any

from tpdate_dist import __version__
from tpdate_dist.execution.engine import keeping_ray
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.aligning import align
from tpdate_dist.pipeline.checks import check_inputs, input_files
from tpdate_dist.pipeline.further_flows import learn_flows, load_function
from tpdate_dist.pipeline.prepare import keep_measured, prepare
from tpdate_dist.pipeline.train import couple_and_train
from tpdate_dist.pipeline.workplace import Workplace, explaining_write_errors, open_workplace
from tpdate_dist.runs.run import Run
from tpdate_dist.store import lock, run_folder, storage
from tpdate_dist.store.damage import mending
from tpdate_dist.store.manifest import RUN
from tpdate_dist.tracking import records
from tpdate_dist.tracking.tracker import open_tracker


def fit(data: Any, out: str | os.PathLike[str], settings: Settings) -> Run:
    """Do whichever stages the folder `out` lacks, and make them its model."""
    root = storage.absolute(out)
    with explaining_write_errors(root), keeping_ray(), ExitStack() as stack:
        RUN.check_destination(root)
        if settings.self_driven is not None:
            load_function(settings.self_driven)
        inputs = check_inputs(data, settings)
        check_lock = stack.enter_context(lock.writing(root))
        folder_id, recipe = RUN.update(root)["id"], RUN.recipe(root)
        stack.enter_context(mending(root))
        scalable = settings.scalable and not recipe.one_network
        settings = settings.with_steps(recipe.one_network)
        tracker = stack.enter_context(open_tracker(settings.tracking_uri, root))
        place = stack.enter_context(fitting_place(data, inputs, root, settings))
        place = replace(place, recipe=recipe, scalable=scalable)

        prepared = prepare(place, settings, inputs)
        measured = keep_measured(place, settings, inputs, prepared)
        aligned = align(place, settings, prepared)
        tracked = records.start(tracker, settings, aligned, folder_id)
        coupled, trained = couple_and_train(place, settings, prepared, aligned)
        records.log_coupling(tracked, coupled)
        run = Run(settings, prepared, aligned, coupled, trained, folder_id, archived=measured)
        run = replace(run, flows=learn_flows(place, run))
        records.log_training(tracked, run)
        for stage in run.flows:
            tracked.log(stage.folder, [(f"{stage.name}/loss", stage.summary["loss"], 0)])

        check_lock()
        run_folder.commit(root, run.kept(), settings=settings.to_json(), written_by=__version__)
        run_folder.prune(root)
    return run


def fitting_place(
    data: Any, inputs: Inputs, root: str, settings: Settings
) -> AbstractContextManager[Workplace]:
    cells = max(piece.cells for piece in inputs.joined if not piece.held_out)
    return open_workplace(root, settings, cells, reads=input_files(data), writes=[root])
