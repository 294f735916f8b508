"""The flow-matching loss."""

import torch


def matching_loss(
    outputs: torch.Tensor, targets: torch.Tensor, batch_size: int, world: int = 1
) -> torch.Tensor:
    """A worker's share of E ½ (‖v(x, t) − ẋ‖² + ‖v(y, t) − ẏ‖²) over `batch_size` pairs.

    The mean of the shares over `world` workers is the loss of the joined batch, also where the
    workers hold different numbers of pairs.
    """
    error = torch.nn.functional.mse_loss(outputs, targets, reduction="sum")
    return error * (world / (2 * batch_size))
