"""Beside the first stage: every gene and column of the inputs is kept, for predicted counts.

No later stage depends on it, so a new obs column costs no new fit.
"""

from tpdate_dist.data.archive import Archive, write_measured
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.stages import read_slices
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint


def keep_measured(place: Workplace, settings: Settings, inputs: Inputs, prepared: Stage) -> Stage:
    archive = Archive.of(inputs, settings)
    stage = Stage.find(
        place.root, "measured", fingerprint(prepared.fingerprint, archive.fingerprint)
    )
    if stage.finished:
        return stage
    storage.remove(stage.path())
    with place.showing("keep counts") as shown:
        engine, slices = place.engine(), read_slices(prepared)
        write_measured(archive, slices, stage.path(), engine.run, shown.progress, engine.workers)
    return place.finish(stage, {"genes": len(archive.form["genes"] or ())})
