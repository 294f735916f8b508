"""Whether every node of the cluster sees the same storage."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from tpdate_dist.interface.errors import InputError
from tpdate_dist.store import storage


@dataclass
class NodeCheck:
    """Each call checks the nodes that have joined since the last, and is quick if none has."""

    reads: Sequence[str]
    writes: Sequence[str]
    passed: set[str] = field(default_factory=set)

    def __call__(self) -> None:
        alive = [node for node in ray.nodes() if node["Alive"]]
        new = [node for node in alive if node["NodeID"] not in self.passed]
        if new and len(alive) > 1:
            _check(new, self.reads, self.writes)
        self.passed.update(node["NodeID"] for node in new)


def _check(nodes: list[dict[str, Any]], reads: Sequence[str], writes: Sequence[str]) -> None:
    """Raise unless every node finds `reads`, and a file that is put into each of `writes` now."""
    # A folder of the same name on a node's own disk must not pass.
    markers = {storage.join(folder, f".{uuid.uuid4().hex}.partial"): folder for folder in writes}
    wanted = markers | {url: url for url in reads}
    look = ray.remote(num_cpus=0)(_missing)
    try:
        for marker in markers:
            storage.write_bytes(marker, b"")
        answers = ray.get(
            [
                look.options(
                    scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=True)
                ).remote(wanted)
                for node in nodes
            ]
        )
    finally:
        for marker in markers:
            storage.remove(marker)
    faults = [
        f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']}, node {node['NodeID'][:8]}) "
        f"does not see {', '.join(missing)}"
        for node, missing in zip(nodes, answers, strict=True)
        if missing
    ]
    if faults:
        raise InputError(
            f"Not all nodes share the storage: {'; '.join(faults)}. Use a disk that "
            "every node mounts at the same path, or a URL such as s3://bucket/run for which every "
            "node has credentials."
        )


def _missing(wanted: dict[str, str]) -> list[str]:
    """`wanted` maps each URL to its name in a message."""
    missing = []
    for url, name in wanted.items():
        try:
            if not storage.exists(url):
                missing.append(name)
        # Each file system has its own errors for absent drivers and credentials.
        except Exception as error:
            missing.append(f"{name} ({error})")
    return missing
