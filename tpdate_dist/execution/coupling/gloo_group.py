"""An all-reduce over the network, for shards on several nodes."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from numpy.typing import NDArray
from torch.distributed import ProcessGroupGloo, ReduceOp, Store

from tpdate_dist.coupling.parallel import PeerLostError, Reduction
from tpdate_dist.execution.runtime.rendezvous import join_store

# Shards wait in an all-reduce for the slowest to finish its part. A dead peer is seen at once.
_TIMEOUT = timedelta(hours=1)


class GlooGroup:
    """`rendezvous` is the store of `host_store` for the shard that opened it, else its address."""

    def __init__(self, rank: int, size: int, rendezvous: Store | str) -> None:
        self.rank, self.size = rank, size
        with _losing_peers():
            store = join_store(rendezvous, size) if isinstance(rendezvous, str) else rendezvous
            self._group = ProcessGroupGloo(store, rank, size, _TIMEOUT)

    def all_reduce(self, values: NDArray[Any], how: Reduction = "sum") -> NDArray[Any]:
        with _losing_peers():
            self._group.allreduce(torch.from_numpy(values), getattr(ReduceOp, how.upper())).wait()
        return values


@contextmanager
def _losing_peers() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise PeerLostError(str(error)) from error
