"""`python -m benchmarks.trace FILE COMMAND...` notes what each unit of a command on Ray took.

`calculate` then schedules those units on any number of CPUs.
"""

import heapq
import itertools
import json
import resource
import sys
import time
from collections import defaultdict
from dataclasses import replace
from functools import partial
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import psutil

Trace = dict[str, Any]


def calculate(trace: Trace, cpus: int, bytes_a_second: float = float("inf")) -> dict[str, float]:
    """The seconds of each graph of the job, and the driver's own between them.

    Every unit keeps its measured time on one CPU, and none is widened. A graph takes at least as
    long as its units' bytes need to pass the link to the storage.
    """
    seconds = defaultdict(float, driver=trace["seconds"])
    for units in trace["graphs"]:
        seconds["driver"] -= max(u["end"] for u in units) - min(u["start"] for u in units)
        moved = sum(unit["bytes"] for unit in units)
        name = " and ".join(dict.fromkeys(unit["stage"] for unit in units))
        seconds[name] += max(_makespan(units, cpus), moved / bytes_a_second)
    return dict(seconds)


def _makespan(units: list[dict[str, Any]], cpus: int) -> float:
    """Start each unit once it is ready and a CPU is free, in the executor's order."""
    graph = TopologicalSorter({k: unit["after"] for k, unit in enumerate(units)})
    graph.prepare()
    now, ready, running = 0.0, [], []
    while graph.is_active():
        for k in graph.get_ready():
            heapq.heappush(ready, k)
        while ready and sum(units[k]["cpus"] for _, k in running) + units[ready[0]]["cpus"] <= cpus:
            k = heapq.heappop(ready)
            heapq.heappush(running, (now + units[k]["end"] - units[k]["start"], k))
        now, k = heapq.heappop(running)
        graph.done(k)
    return now


def _measured(call: Any, *inputs: Any) -> tuple[Any, dict[str, float]]:
    def moved() -> int:
        counters = psutil.Process().io_counters()
        return counters.read_chars + counters.write_chars

    before, result = moved(), call(*inputs)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result, {"bytes": moved() - before, "peak": peak}


def main(file: str, *words: str) -> None:
    began = time.time() - psutil.Process().create_time() - time.perf_counter()
    from tpdate_dist import cli
    from tpdate_dist.execution import engine, executor
    from tpdate_dist.execution.runtime.tasks import Tasks

    graphs, found, call = [], defaultdict(dict), Tasks.call

    def measured_call(self: Tasks, unit: Any, *more: Any) -> Any:
        start = time.perf_counter()
        (result, used), ran = call(self, replace(unit, call=partial(_measured, unit.call)), *more)
        # From the moment of asking, so that sending the unit and starting a worker count.
        found[unit] = used | {"start": start}
        return result, replace(ran, unit=unit)

    def execute(wanted: Any, workers: Any, progress: Any, record: Any) -> Any:
        ranks = dict(zip(executor._depth_first(wanted), itertools.count()))
        graphs.append(units := [{} for _ in ranks])

        def note(ran: executor.Ran) -> None:
            record(ran)
            own = {"stage": ran.unit.stage, "after": [ranks[unit] for unit in ran.unit.after]}
            own |= {"cpus": min(ran.width, 1), "start": ran.start, "end": ran.end, "bytes": 0}
            units[ranks[ran.unit]] = own | {"peak": 0} | found.pop(ran.unit, {})

        return executor.execute(wanted, workers, progress, note)

    Tasks.call, engine.execute = measured_call, execute
    if status := cli.main(words):
        sys.exit(status)
    trace = {"seconds": began + time.perf_counter(), "graphs": graphs}
    trace["driver_peak"] = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    Path(file).write_text(json.dumps(trace))


if __name__ == "__main__":
    main(*sys.argv[1:])
