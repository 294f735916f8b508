"""An all-reduce through shared memory, for shards on one Linux machine.

The values pass through shared memory. Only the barriers use sockets, with one byte each, because a
socket shows at once that its peer has died.
"""

import mmap
import os
import shutil
import socket
import tempfile
import time
from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tpdate_dist.coupling.parallel import PeerLostError, Reduction

SCHEME = "unix://"
_SLOT_BYTES = 1 << 20  # Longer arrays go in parts, so the shared memory need never grow.
# Waking a sleeping core takes longer than a small pass, so a shard first waits awake.
_AWAKE_SECONDS = 0.005
_JOIN_SECONDS = 300  # The others may have to start their processes first.


class Listener:
    """Where the first shard lets the others in: a socket in a private folder."""

    def __init__(self, size: int) -> None:
        self._folder = tempfile.mkdtemp(prefix="tpdate-")
        path = os.path.join(self._folder, "shards")
        self.address, self._peers = SCHEME + path, size - 1
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            self._socket.bind(path)
            self._socket.listen(size)
        except OSError:
            self._close()
            raise

    @classmethod
    def open(cls, size: int) -> Self | None:
        """None on other systems, and where the temporary folder cannot hold a socket."""
        if hasattr(os, "memfd_create"):
            with suppress(OSError):
                return cls(size)
        return None

    def accept(self) -> list[socket.socket]:
        try:
            self._socket.settimeout(_JOIN_SECONDS)
            return [self._socket.accept()[0] for _ in range(self._peers)]
        finally:
            self._close()

    def _close(self) -> None:
        self._socket.close()
        shutil.rmtree(self._folder, ignore_errors=True)


class NodeGroup:
    """The shared memory has a slot for each shard's values, and one more for the result.

    Each shard combines one stretch of all the slots, so the work is divided too.
    """

    def __init__(self, rank: int, size: int, peers: list[socket.socket], memory: int) -> None:
        self.rank, self.size, self._peers = rank, size, peers
        self._slots = np.frombuffer(mmap.mmap(memory, 0), np.uint8).reshape(size + 1, -1)
        os.close(memory)

    @classmethod
    def host(cls, listener: Listener, size: int) -> Self:
        try:
            peers = listener.accept()
            memory = os.memfd_create("tpdate-shards")
            os.ftruncate(memory, (size + 1) * _SLOT_BYTES)
            for peer in peers:
                socket.send_fds(peer, [b"."], [memory])
        except (ConnectionError, TimeoutError) as error:
            raise PeerLostError(str(error)) from error
        return cls(0, size, peers, memory)

    @classmethod
    def join(cls, address: str, rank: int, size: int) -> Self:
        peer = socket.socket(socket.AF_UNIX)
        try:
            peer.connect(address.removeprefix(SCHEME))
            (memory,) = socket.recv_fds(peer, 1, 1)[1]
        except (ConnectionError, FileNotFoundError, ValueError) as error:
            peer.close()
            raise PeerLostError("The first shard is gone.") from error
        return cls(rank, size, [peer], memory)

    def all_reduce(self, values: NDArray[Any], how: Reduction = "sum") -> NDArray[Any]:
        values = np.ascontiguousarray(values)
        flat, slots = values.reshape(-1), self._slots.view(values.dtype)
        combine = np.add if how == "sum" else np.maximum
        for start in range(0, len(flat), slots.shape[1]):
            part = flat[start : start + slots.shape[1]]
            slots[self.rank, : len(part)] = part
            self._barrier()
            first, last = (len(part) * r // self.size for r in (self.rank, self.rank + 1))
            one, two, *others, result = slots[:, first:last]
            combine(one, two, out=result)
            for other in others:
                combine(result, other, out=result)
            self._barrier()
            part[:] = slots[-1, : len(part)]
        return values

    def close(self) -> None:
        for peer in self._peers:
            peer.close()

    def _barrier(self) -> None:
        """Return once every shard has called this. The first hears all, and then answers all."""
        try:
            for act in (_hear, _tell) if self.rank == 0 else (_tell, _hear):
                for peer in self._peers:
                    act(peer)
        except ConnectionError as error:
            self.close()
            raise PeerLostError(str(error)) from error


def _tell(peer: socket.socket) -> None:
    peer.send(b".")


def _hear(peer: socket.socket) -> None:
    until = time.perf_counter() + _AWAKE_SECONDS
    while True:
        try:
            if peer.recv(1, socket.MSG_DONTWAIT if time.perf_counter() < until else 0):
                return
            raise ConnectionResetError("Another shard is gone.")
        except BlockingIOError:
            os.sched_yield()
