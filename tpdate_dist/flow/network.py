"""The paper's velocity network: a perceptron with SiLU activations."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch.nn.functional import linear, silu

from tpdate_dist.flow.options import Weights
from tpdate_dist.numerics.arrays import Floats


class Network(torch.nn.Module):
    """`layers` holds a matrix and a bias for each layer in turn."""

    def __init__(self, layers: Sequence[Floats]) -> None:
        super().__init__()
        self.layers = torch.nn.ParameterList(
            torch.from_numpy(np.array(array, np.float32)) for array in layers
        )

    @classmethod
    def random(cls, widths: Sequence[int], rng: np.random.Generator) -> Self:
        """torch's usual start, U(±1/√inputs), without touching its global random state."""
        return cls(
            [
                rng.uniform(-1, 1, shape) / math.sqrt(inputs)
                for inputs, outputs in pairwise(widths)
                for shape in ((outputs, inputs), (outputs,))
            ]
        )

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        return cls(_layers(weights))

    @classmethod
    def all_in(cls, weights: Weights) -> list[Self]:
        """The one network, or those of the intervals if the layers are stacks of theirs."""
        layers = _layers(weights)
        return [cls(layers)] if layers[0].ndim == 2 else list(map(cls, zip(*layers, strict=True)))

    def to_weights(self) -> dict[str, np.ndarray]:
        return {f"network.{index}": to_array(layer) for index, layer in enumerate(self.layers)}

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        *hidden, last_matrix, last_bias = self.parameters()
        for matrix, bias in zip(hidden[::2], hidden[1::2], strict=True):
            values = silu(linear(values, matrix, bias))
        return linear(values, last_matrix, last_bias)


def to_array(tensor: torch.Tensor) -> np.ndarray:
    """A copy that later steps do not change."""
    return tensor.detach().cpu().numpy().copy()


def _layers(weights: Weights) -> list[Floats]:
    count = sum(name.startswith("network.") for name in weights)
    return [weights[f"network.{index}"] for index in range(count)]
