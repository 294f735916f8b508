"""The paper's optimiser, with a state that is plain arrays."""

import math

import numpy as np
import torch

from tpdate_dist.flow.network import Network, to_array
from tpdate_dist.flow.options import TrainOptions, Weights

_MOMENTS = ("exp_avg", "exp_avg_sq")


class Optimiser:
    """Adam on clipped gradients, its learning rate falling to 0 on a cosine."""

    def __init__(self, network: Network, options: TrainOptions) -> None:
        self._parameters = list(network.parameters())
        self._options = options
        self._adam = torch.optim.Adam(
            self._parameters, weight_decay=options.weight_decay, fused=True
        )

    def descend(self, loss: torch.Tensor, step: int) -> None:
        options = self._options
        decay = (1 + math.cos(math.pi * step / options.steps)) / 2
        self._adam.param_groups[0]["lr"] = options.learning_rate * decay
        self._adam.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self._parameters, options.max_gradient_norm, foreach=True)
        self._adam.step()

    def save(self) -> dict[str, np.ndarray]:
        return {
            f"adam.{index}.{moment}": to_array(self._adam.state[parameter][moment])
            for index, parameter in enumerate(self._parameters)
            for moment in _MOMENTS
        }

    def restore(self, saved: Weights, steps_done: int) -> None:
        state = {
            index: {"step": torch.tensor(float(steps_done))}
            | {moment: torch.tensor(saved[f"adam.{index}.{moment}"]) for moment in _MOMENTS}
            for index in range(len(self._parameters))
        }
        self._adam.load_state_dict(self._adam.state_dict() | {"state": state})
