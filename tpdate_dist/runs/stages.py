"""Where the stages of a fit leave their results. `align.py` has those of the alignment."""

from tpdate_dist.coupling.result import Convergence
from tpdate_dist.data.slices import Slices
from tpdate_dist.store.run_folder import Stage


def read_slices(prepared: Stage) -> Slices:
    return Slices(prepared.path("slices"))


def plan_url(coupled: Stage, pair: int) -> str:
    return coupled.path(str(pair), "plan")


def growth_url(coupled: Stage, pair: int) -> str:
    """The relative growth, with mean 1, of each cell of the pair's earlier slice."""
    return coupled.path(str(pair), "growth")


def read_solves(coupled: Stage) -> list[Convergence]:
    return [Convergence.from_json(solve) for solve in coupled.summary["solves"]]
