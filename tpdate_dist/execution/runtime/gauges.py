"""Progress as Ray metrics. Prometheus sees the value `name` as `ray_tpdate_<name>`."""

import sys
from collections.abc import Mapping
from functools import cache
from typing import Any

from tpdate_dist.interface.progress import Progress, Update


def publish(values: Mapping[str, float], **tags: object) -> None:
    """Set one gauge for each value. Outside Ray nothing happens, and Ray is not imported."""
    ray = sys.modules.get("ray")
    if ray is None or not ray.is_initialized():
        return
    labels = {key: str(tag) for key, tag in tags.items()}
    for name, value in values.items():
        _gauge(name, tuple(sorted(labels))).set(float(value), labels)


def publishing(progress: Progress, trial: str = "") -> Progress:
    """`progress`, which also publishes the finished share of each stage as the gauge `stage`."""

    def listener(update: Update) -> None:
        if update.total > 0:
            publish({"stage": update.done / update.total}, stage=update.stage, trial=trial)
        progress(update)

    return listener


@cache
def _gauge(name: str, tag_keys: tuple[str, ...]) -> Any:
    from ray.util.metrics import Gauge

    return Gauge(f"tpdate_{name}", description=name.replace("_", " "), tag_keys=tag_keys)
