"""The paper's velocity network and its optimiser (appendix B.2), in torch."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch.nn.functional import linear, silu
from torch.optim.adam import adam

from tpdate_dist.flow.field import layer_names
from tpdate_dist.flow.options import TrainOptions, Weights
from tpdate_dist.numerics.arrays import Floats


class Network(torch.nn.Module):
    """A perceptron with SiLU activations. `layers` holds each layer's matrix and bias in turn."""

    def __init__(self, layers: Sequence[Floats]) -> None:
        super().__init__()
        self.layers = torch.nn.ParameterList(
            torch.from_numpy(np.array(array, np.float32)) for array in layers
        )

    @classmethod
    def random(cls, widths: Sequence[int], rng: np.random.Generator) -> Self:
        """Start as torch does, from U(±1/√inputs), but leave its global random state alone."""
        return cls(
            [
                rng.uniform(-1, 1, shape) / math.sqrt(inputs)
                for inputs, outputs in pairwise(widths)
                for shape in ((outputs, inputs), (outputs,))
            ]
        )

    @classmethod
    def from_weights(cls, weights: Weights) -> Self:
        return cls([weights[name] for name in layer_names(weights)])

    def to_weights(self) -> dict[str, np.ndarray]:
        return {f"network.{index}": to_array(layer) for index, layer in enumerate(self.layers)}

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        *hidden, last_matrix, last_bias = self.parameters()
        for matrix, bias in zip(hidden[::2], hidden[1::2], strict=True):
            values = silu(linear(values, matrix, bias))
        return linear(values, last_matrix, last_bias)


class Optimiser:
    """Adam with weight decay and clipped gradients, whose state can be saved as plain arrays.

    It calls torch's function `adam`, because the class `Adam` takes seconds to import a compiler.
    """

    def __init__(self, network: Network, options: TrainOptions) -> None:
        self._network, self._options = network, options
        self._parameters: list[torch.Tensor] = list(network.parameters())
        # The running means of each parameter's gradient and of its square.
        self._moments = {
            name: list(map(torch.zeros_like, self._parameters))
            for name in ("exp_avg", "exp_avg_sq")
        }

    def descend(self, loss: torch.Tensor, step: int) -> None:
        """Change the network's weights down the gradient of `loss`. Steps count from 0."""
        options, parameters = self._options, self._parameters
        self._network.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, options.max_gradient_norm, foreach=True)
        with torch.no_grad():
            adam(
                parameters,
                grads=[parameter.grad for parameter in parameters],
                exp_avgs=self._moments["exp_avg"],
                exp_avg_sqs=self._moments["exp_avg_sq"],
                max_exp_avg_sqs=[],
                state_steps=[parameter.new_full((), step) for parameter in parameters],
                lr=options.rate(step),
                weight_decay=options.weight_decay,
                beta1=0.9,
                beta2=0.999,
                eps=1e-8,
                amsgrad=False,
                maximize=False,
                fused=True,
            )

    def save(self) -> dict[str, np.ndarray]:
        return {name: to_array(moment) for name, moment in self._named_moments().items()}

    def restore(self, saved: Weights) -> None:
        for name, moment in self._named_moments().items():
            moment.copy_(torch.tensor(saved[name]))

    def _named_moments(self) -> dict[str, torch.Tensor]:
        return {
            f"adam.{index}.{name}": moment
            for name, moments in self._moments.items()
            for index, moment in enumerate(moments)
        }


def to_array(tensor: torch.Tensor) -> np.ndarray:
    """A copy that later steps do not change."""
    return tensor.detach().cpu().numpy().copy()
