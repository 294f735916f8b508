"""Coupling one pair of slices as a unit, on the CPUs that it has been given."""

from functools import partial

from tpdate_dist.coupling.parallel import ShardPool, ThreadShardPool
from tpdate_dist.coupling.problem import Problem
from tpdate_dist.coupling.result import Convergence
from tpdate_dist.coupling.solve import Solver, shard_class
from tpdate_dist.execution.coupling.pair_job import PairJob
from tpdate_dist.execution.runtime.gauges import publish
from tpdate_dist.interface.progress import Update
from tpdate_dist.store import plans, storage
from tpdate_dist.units import slot

__all__ = ["PairJob", "couple_pair"]


def couple_pair(job: PairJob) -> Convergence:
    """Write the job's plan, from its checkpoint if it has one, with a shard for each CPU."""
    given, prefix = slot(), plans.unused_prefix(job.out)
    if given.group is None:
        problem = job.problem()
        threads = ThreadShardPool(partial(shard_class(job.options), problem), given.width)
        convergence = _solve(job, problem, threads)
        for rank, part in enumerate(threads.call("part")):
            plans.write_part(job.out, rank, part, prefix)
    else:
        from tpdate_dist.execution.coupling.ray_pool import RayShardPool

        with RayShardPool(given.group, job) as actors:
            problem = job.problem()
            convergence = _solve(job, problem, actors)
            actors.write_parts(prefix)
    plans.seal(job.out, problem.shape, given.width, prefix)
    storage.remove(job.scratch)
    return convergence


def _solve(job: PairJob, problem: Problem, pool: ShardPool) -> Convergence:
    def progress(update: Update) -> None:
        publish(update.values, pair=job.pair, trial=job.trial)
        slot().progress(update)

    return Solver(problem, job.options, pool, progress, job.save).run(job.saved())
