"""Where a run folder keeps scores, under a fingerprint of all that shapes them."""

from tpdate_dist.runs.align import flips_by_time
from tpdate_dist.runs.run import Run
from tpdate_dist.store.run_folder import Stage, fingerprint

# In the fingerprint of every stored score. Raise it when slices are drawn or scored differently.
SCORING = 5


def scores_stage(run: Run, guess: str | None = None) -> Stage:
    """The stage for the scores of the model, or of the `guess` with that fingerprint.

    It is unfinished until they have been computed.
    """
    held_out = {piece.time for piece in run.slices.held_out}
    flips = flips_by_time(run.settings, run.slices)
    parts = [[time, flips[time]] for time in sorted(held_out & set(flips))]
    genes = run.archived and run.archived.fingerprint
    key = fingerprint(guess or run.fingerprint, parts, genes, run.settings.preset, SCORING)
    return Stage.find(run.root, "evaluate", key)
