"""The settings of a training run."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tpdate_dist.interface.errors import InputError
from tpdate_dist.numerics.arrays import Floats

KINDS = ("particle", "pair", "interaction")

# A higher rate ends at a lower loss, but learns the plan's noise, and held-out slices get worse.
# A smaller batch is noisier, and gets less.
_PAPER_RATE, _RATE, _FULL_BATCH = 2e-3, 6e-3, 256
_WARM_UP = 0.05  # Of the steps. Adam's first steps are as long as the rate in every weight.
# The share of one worker's steps in which so many workers, each with its whole batch, do as well.
SHARED_STEPS = {2: 0.7, 4: 0.5}

Weights = Mapping[str, np.ndarray]

# b(x, t): a particle field's weights, or a function from states (n, D) and times (n,) to
# velocities (n, D) per unit of the user's time, which may be named as "module:function".
Base = Weights | Callable[[Floats, Floats], Floats] | str


@dataclass(frozen=True)
class TrainOptions:
    """`batch_size` counts the pairs in a step over all workers.

    `blocks` are the columns of each modality, which are standardised one block at a time unless
    `paper` is set. `kind` is the field to learn: v(x, t), u¹(x, y, t), or f(x, y, t) = u¹ − `base`.
    """

    steps: int = 1000
    batch_size: int = 256
    seed: int = 0
    paper: bool = False
    one_network: bool = False
    blocks: Sequence[slice] = ()
    kind: str = "particle"
    base: Base | None = field(default=None, repr=False)
    learning_rate: float | None = None
    weight_decay: float = 1e-5
    max_gradient_norm: float = 5.0
    width: int = 128
    depth: int = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", tuple(self.blocks or ()))
        for name in ("steps", "batch_size", "learning_rate", "max_gradient_norm", "width", "depth"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise InputError(f"{name} is {value}. Give a positive number.")
        if self.kind not in KINDS:
            raise InputError(f"There is no flow of kind {self.kind!r}. Use {', '.join(KINDS)}.")
        if (self.kind == "interaction") != (self.base is not None):
            raise InputError(
                "An interaction field is learned on top of a self-driven velocity. "
                "Give kind='interaction' and base together, or neither."
            )

    @property
    def plain(self) -> bool:
        """Whether one network learns all intervals at the paper's rate."""
        return self.paper or self.one_network

    def shared_by(self, workers: int) -> Self:
        """For one of the numbers of workers in SHARED_STEPS: a larger batch, and fewer steps."""
        steps = math.ceil(SHARED_STEPS[workers] * self.steps)
        rate = _RATE * math.sqrt(workers)
        return replace(self, steps=steps, batch_size=workers * self.batch_size, learning_rate=rate)

    def rate(self, step: int) -> float:
        """The paper's rate falls on a cosine. Ours is warmed up to a higher one, and then falls."""
        done = step / self.steps
        if self.plain:
            return (self.learning_rate or _PAPER_RATE) * (1 + math.cos(math.pi * done)) / 2
        peak = self.learning_rate or _RATE * math.sqrt(min(self.batch_size / _FULL_BATCH, 1))
        return peak * min((step + 1) / (_WARM_UP * self.steps), 1 - done)
