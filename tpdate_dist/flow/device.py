"""Where a network runs."""

from tpdate_dist.interface.errors import InputError, Option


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
