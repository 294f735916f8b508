"""Runs with torchcfm on its path: OT flow matching between two slices, and cells carried by it.

It has our network's size, batch, steps, start and learning rate, and our weights in its cost.
"""

import sys

import numpy as np
import torch
from torchcfm.conditional_flow_matching import ExactOptimalTransportConditionalFlowMatcher

STEPS, BATCH, RATE, WARM_UP, WIDTH, DEPTH, STAGES = 1000, 256, 0.006, 50, 128, 5, 3


def perceptron(dims: int) -> torch.nn.Module:
    layers = []
    for inputs in [dims + 1, *[WIDTH] * (DEPTH - 1)]:
        layers += [torch.nn.Linear(inputs, WIDTH), torch.nn.SiLU()]
    return torch.nn.Sequential(*layers, torch.nn.Linear(WIDTH, dims))


def main(path: str, out: str) -> None:
    with np.load(path) as stored:
        given = {name: torch.from_numpy(stored[name]) for name in stored.files}
    torch.manual_seed(0)
    np.random.seed(0)
    source, target = given["source"], given["target"]
    network, spread = perceptron(source.shape[1]), source.std(dim=0)
    matcher = ExactOptimalTransportConditionalFlowMatcher(sigma=0.0)
    optimiser = torch.optim.Adam(network.parameters(), RATE, weight_decay=1e-5, fused=True)

    def velocity(x: torch.Tensor, t: torch.Tensor) -> torch.Tensor:
        return network(torch.column_stack([x / spread, t.expand(len(x))]))

    for step in range(STEPS):
        optimiser.param_groups[0]["lr"] = RATE * min((step + 1) / WARM_UP, 1 - step / STEPS)
        ends = (cells[torch.randint(len(cells), (BATCH,))] for cells in (source, target))
        t, x, wanted = matcher.sample_location_and_conditional_flow(*ends)
        optimiser.zero_grad()
        (velocity(x, t) - wanted).square().sum(dim=1).mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 5.0)
        optimiser.step()

    carried = []
    with torch.no_grad():
        for start, x in enumerate((source, target)):
            h, stages = (1 - 2 * start) / STAGES, []
            for t in start + h * torch.arange(STAGES):
                x = x + h * velocity(x + h / 2 * velocity(x, t), t + h / 2)
                stages.append(x.numpy())
            carried.append(np.stack(stages))
    np.savez(out, *carried)


if __name__ == "__main__":
    main(*sys.argv[1:])
