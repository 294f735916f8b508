"""The two stages that store the inputs: as slices of states, and as they were measured."""

from dataclasses import replace
from functools import partial

from tpdate_dist.data.archive import Archive, write_measured
from tpdate_dist.data.prepare import prepare as write_slices
from tpdate_dist.data.slices import Slices
from tpdate_dist.inputs.open import Inputs
from tpdate_dist.interface.settings import Settings
from tpdate_dist.pipeline import priors
from tpdate_dist.pipeline.bending import BENDS
from tpdate_dist.pipeline.checks import scan_in_parallel
from tpdate_dist.pipeline.workplace import Workplace
from tpdate_dist.runs.stages import read_slices
from tpdate_dist.store import storage
from tpdate_dist.store.run_folder import Stage, fingerprint

# These options stay out of the fingerprint, since the inputs as they were read show their effect.
_RESOLVED = (
    "times",
    "time_map",
    "hold_out",
    "coordinates",
    "keep_zero_genes",
    "bin_size",
    "coordinate_system",
)


def prepare(place: Workplace, settings: Settings, inputs: Inputs) -> Stage:
    options = {k: v for k, v in settings.of_stage("prepare").items() if k not in _RESOLVED}
    # The modalities' weights matter only from the coupling on.
    options["modalities"] = [name for name in settings.modalities or () if name != "features"]
    if growth := priors.expected_growth(inputs, settings):
        options["growth_key"] = priors.digest(growth)
    layout = [(piece.time, piece.label, piece.held_out) for piece in inputs.slices]
    stage = Stage.find(place.root, "prepare", fingerprint(inputs.fingerprint, layout, options))
    if stage.finished:
        return stage
    with place.showing("prepare") as shown:
        engine = place.engine()
        storage.remove(stage.path())
        url = stage.path("slices")
        write_slices(inputs, settings, url, engine.run, shown.progress, engine.workers)
        priors.keep_expected_growth(Slices(url), growth)
    return place.finish(stage, {"inputs": inputs.describe(), BENDS: True})


def keep_measured(place: Workplace, settings: Settings, inputs: Inputs, prepared: Stage) -> Stage:
    """Keep every gene and column of the inputs, for predicted counts.

    No later stage depends on this one, so a new column of obs costs no new fit.
    """
    in_threads = partial(scan_in_parallel, [], replace(settings, engine="local", address=None))
    archive = Archive.of(inputs, settings, in_threads)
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
