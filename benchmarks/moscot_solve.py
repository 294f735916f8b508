"""Runs in moscot's environment: solve one pair, and print the time and the plan's cost as JSON."""

import json
import sys
import time

import moscot
import numpy as np
from anndata import AnnData
from moscot.problems.time import TemporalProblem


def main(path: str, options: str) -> None:
    with np.load(path) as arrays:
        source, target = arrays["source"], arrays["target"]
    both = np.vstack([source, target])
    adata = AnnData(both, obsm={"z": both})
    adata.obs["time"] = np.repeat([0.0, 1.0], [len(source), len(target)])
    adata.obs["time"] = adata.obs["time"].astype("category")

    start = time.perf_counter()
    problem = TemporalProblem(adata).prepare("time", joint_attr="z")
    solution = problem.solve(**json.loads(options)).solutions[0.0, 1.0]
    converged = bool(solution.converged)
    seconds = time.perf_counter() - start

    # ⟨C, P⟩ from P [y, ‖y‖², 1], so that the plan is never formed.
    columns = np.column_stack([target, np.sum(target**2, axis=1), np.ones(len(target))])
    pulled = np.hstack([solution.pull(part) for part in np.array_split(columns, 27, axis=1)])
    pulled = pulled.astype(float)
    cross = np.sum(source * pulled[:, :-2])
    cost = np.sum(source**2, axis=1) @ pulled[:, -1] + pulled[:, -2].sum() - 2 * cross
    pushed = np.asarray(solution.push(np.ones((len(source), 1), dtype=np.float32)))
    sums = (pulled[:, -1], pushed.ravel())
    error = max(float(np.abs(side - 1 / len(side)).sum()) for side in sums)
    found = {"seconds": seconds, "cost": cost, "marginal_error": error, "converged": converged}
    print(json.dumps(found | {"version": moscot.__version__}))


if __name__ == "__main__":
    main(*sys.argv[1:])
