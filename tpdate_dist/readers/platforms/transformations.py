"""The coordinate transformations of OME-NGFF, as a SpatialData store writes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tpdate_dist.numerics.arrays import Floats

Axes = dict[str, Floats]


def transform(axes: Axes, step: Mapping[str, Any]) -> Axes:
    """Each axis's values after the transformation `step`."""
    kind = step["type"]
    if kind == "sequence":
        for part in step["transformations"]:
            axes = transform(axes, part)
        return axes
    inputs = _names(step, "input") or list(axes)
    outputs = _names(step, "output") or inputs
    if kind == "mapAxis":
        return {name: axes[step["mapAxis"].get(name, name)] for name in outputs}
    points = np.column_stack([axes[name] for name in inputs])
    if kind == "scale":
        points = points * step["scale"]
    elif kind == "translation":
        points = points + step["translation"]
    elif kind == "rotation":
        points = points @ np.reshape(step["rotation"], (len(outputs), len(inputs))).T
    elif kind == "affine":
        matrix = np.array(step["affine"])[: len(outputs)]
        return dict(zip(outputs, (points @ matrix[:, :-1].T + matrix[:, -1]).T, strict=True))
    elif kind != "identity":
        raise NotImplementedError(f"a transformation of the type {kind!r} is not known")
    return dict(zip(outputs if kind == "rotation" else inputs, points.T, strict=True))


def _names(step: Mapping[str, Any], side: str) -> list[str]:
    system = step.get(side)
    return [axis["name"] for axis in system["axes"]] if isinstance(system, Mapping) else []
