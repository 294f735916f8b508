"""The stages in order, from the inputs to a committed run folder."""

import os
from dataclasses import replace
from typing import Any

from tpdate_dist import __version__
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.aligning import align
from tpdate_dist.pipeline.further_flows import learn_flows
from tpdate_dist.pipeline.opening import open_folder
from tpdate_dist.pipeline.prepare import keep_measured, prepare
from tpdate_dist.pipeline.train import couple_and_train
from tpdate_dist.runs.run import Run
from tpdate_dist.store import run_folder, storage
from tpdate_dist.store.manifest import RUN
from tpdate_dist.tracking import records


def fit(data: Any, out: str | os.PathLike[str], settings: Settings) -> Run:
    """Do whichever stages the folder `out` lacks, and make them its model."""
    root, scalable = storage.absolute(out), settings.scalable
    with open_folder(RUN, root, data, settings) as folder:
        settings, inputs = folder.settings, folder.inputs
        place = replace(folder.place, scalable=scalable and not folder.place.recipe.one_network)

        prepared = prepare(place, settings, inputs)
        measured = keep_measured(place, settings, inputs, prepared)
        aligned = align(place, settings, prepared)
        tracked = records.start(folder.tracker, settings, aligned, folder.id)
        coupled, trained = couple_and_train(place, settings, prepared, aligned)
        records.log_coupling(tracked, coupled)
        run = Run(settings, prepared, aligned, coupled, trained, folder.id, archived=measured)
        run = replace(run, flows=learn_flows(place, run))
        records.log_training(tracked, run)

        folder.check_lock()
        run_folder.commit(root, run.kept(), settings=settings.to_json(), written_by=__version__)
        run_folder.prune(root)
    return run
