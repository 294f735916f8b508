"""The settings of a training run."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from tpdate_dist.interface.errors import InputError, Option
from tpdate_dist.numerics.arrays import Floats

KINDS = ("particle", "pair", "interaction")

# The highest learning rate: the paper's, and ours for a batch of _FULL_BATCH pairs. A still higher
# one ends at a lower loss, but by learning the plan's noise, and held-out slices get worse.
_PAPER_RATE, _RATE, _FULL_BATCH = 2e-3, 6e-3, 256
# The rate rises during this share of the steps, since Adam's first steps change every weight by as
# much as the rate.
_WARM_UP = 0.05
# Where 2 or 4 workers each take a whole batch, this share of the steps trains as well as all of
# them do on one worker.
SHARED_STEPS = {2: 0.7, 4: 0.5}

# Arrays by name. They may be on disk, so they are only asked for their shape and for runs of rows.
Weights = Mapping[str, Any]

# b(x, t): from states (n, D) and times (n,) to velocities (n, D), per unit of the user's time.
SelfDriven = Callable[[Floats, Floats], Floats]
# The b that an interaction is learned on top of: a function, or the weights of a particle field.
Base = Weights | SelfDriven


@dataclass(frozen=True)
class TrainOptions:
    """How to train a field. The network and Adam's settings are the paper's (appendix B.2).

    Attributes
    ----------
    steps, batch_size
        The steps of Adam, and the pairs in each over all workers together.
    paper
        Train as the paper does, on states and velocities that are not normalised.
    one_network
        Train one network for all intervals, at the paper's rate.
    blocks
        The columns of each modality, which are normalised together.
    kind
        The field to learn: "particle" is v(x, t), "pair" is u¹(x, y, t), and "interaction" is f(x,
        y, t) = u¹ − b.
    base
        For an interaction, that b.
    learning_rate
        The highest rate, in place of the default. `rate` has its course.
    width, depth
        The units in a hidden layer, and the number of such layers.
    bfloat16
        Let a CPU that has this format use it for the matrix products, which halves their time. The
        weights, Adam and the trained field stay in float32, as does a `plain` fit.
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
    bfloat16: bool = True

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
        """The options for 2 or 4 `workers` that each take a whole batch, in fewer steps."""
        steps = math.ceil(SHARED_STEPS[workers] * self.steps)
        rate = _RATE * math.sqrt(workers)
        return replace(self, steps=steps, batch_size=workers * self.batch_size, learning_rate=rate)

    def rate(self, step: int) -> float:
        """The learning rate at a step.

        The paper's falls on a cosine. Ours rises to a higher peak, and falls linearly from there. A
        small batch is noisier, so it gets a lower peak.
        """
        done = step / self.steps
        if self.plain:
            return (self.learning_rate or _PAPER_RATE) * (1 + math.cos(math.pi * done)) / 2
        peak = self.learning_rate or _RATE * math.sqrt(min(self.batch_size / _FULL_BATCH, 1))
        return peak * min((step + 1) / (_WARM_UP * self.steps), 1 - done)


def choose_device(name: str) -> str:
    """The torch device for cpu, cuda or auto, which takes a GPU where there is one."""
    if name == "cpu":
        return name
    if name not in ("auto", "cuda"):
        raise InputError(f"There is no device {name!r}. Use auto, cpu or cuda.")
    import torch

    if torch.cuda.is_available():
        return "cuda"
    if name == "cuda":
        raise InputError(
            f"{Option('device', 'cuda')} needs a GPU, and torch {torch.__version__} finds none. "
            f"Use {Option('device', 'cpu')}, or install a CUDA build of torch on a machine with a "
            "GPU."
        )
    return "cpu"
