"""Ray Train's backend. Its controller imports this, and starts seconds sooner without torch."""

from dataclasses import dataclass

from ray.train.backend import Backend, BackendConfig


class _Backend(Backend):
    share_cuda_visible_devices = True


@dataclass
class OwnRendezvous(BackendConfig):
    """Replaces `TorchConfig`, whose rendezvous listens on every interface, with `rendezvous.py`."""

    backend: str | None = None
    backend_cls = _Backend
