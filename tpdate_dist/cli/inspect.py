"""Print what a fit would read, its plan and the memory that it would need, without fitting."""

import argparse
from typing import Any

from tpdate_dist.cli import flags
from tpdate_dist.cli.output import chatter_to_stderr, print_json, print_table

_TREATMENT = {
    "counts": "counts, to be normalised, logged and reduced to {} principal components",
    "log": "already logged, to be reduced to {} principal components",
    "scaled": "already scaled, to be reduced to {} principal components",
    "features": "{} features, taken as they are",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_inputs(parser)
    flags.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    settings = flags.settings(args)

    from tpdate_dist.execution import engine, planner
    from tpdate_dist.inputs.open import open_inputs
    from tpdate_dist.numerics import machine
    from tpdate_dist.pipeline.memory import forecast, memory_here

    with chatter_to_stderr():
        inputs = open_inputs(args.inputs, settings)
    name = engine.choose_engine(settings, max(s.cells for s in inputs.joined if not s.held_out))
    cpus = settings.workers or engine.DEFAULT_WORKERS
    # More CPUs than this machine has can only be a cluster's.
    ray = name == "ray" or (cpus > engine.CPU_COUNT and settings.engine != "local")
    cpus = cpus if ray else min(cpus, engine.CPU_COUNT)
    plan = forecast(inputs, settings, planner.Room(cpus, ray=ray))
    memory = {
        "here": memory_here(inputs, settings),
        "driver": plan.driver,
        "each_worker": plan.worker * ray,
        "one_node": plan.one_node,
        "machine": machine.total_memory(),
    }
    stages = [vars(own) | {"memory": round(own.memory / 1e9, 2)} for own in plan.stages]
    found = inputs.describe() | {
        "engine": name,
        "plan": {"cpus": cpus, "on_ray": ray, "stages": stages},
        "memory_gb": {key: round(size / 1e9, 2) for key, size in memory.items()},
    }
    (print_json if args.json else _print_findings)(found)


def _print_findings(found: dict[str, Any]) -> None:
    print_table([s | {"held_out": "yes" * s["held_out"]} for s in found["slices"]])
    treatment = _TREATMENT[found["expression"]].format(found["n_features"])
    print(f"Values: {found['values']}, {found['genes']:,} shared columns; {treatment}")
    print(f"Coordinates: {found['n_spatial']}")
    for name in ("modalities", "labels"):
        if found[name]:
            print(f"{name.capitalize()}: {', '.join(found[name])}")
    plan, memory = found["plan"], found["memory_gb"]
    print(f"Engine: {found['engine']}")
    print(f"Plan for {plan['cpus']} free CPUs{' of Ray' * plan['on_ray']}, with each unit's GB:")
    print_table(plan["stages"])
    print(f"Memory: about {memory['here']:.1f} GB of this machine's {memory['machine']:.1f}")
    if plan["on_ray"]:
        print(
            f"A node needs up to {memory['each_worker']:.1f} GB for each of its CPUs, and the "
            f"driver {memory['driver']:.1f} GB. All on one node take {memory['one_node']:.1f} GB."
        )
