"""Where the members of a torch process group find one another.

Torch's own rendezvous listens on every interface. This one listens on the node's Ray address
only. On an embedded Ray it is a file, because torch's TCP store asks the name server about its
peers, even on loopback.
"""

import os
import socket
import uuid
from datetime import timedelta

import psutil
import ray
from torch.distributed import FileStore, Store, TCPStore

from tpdate_dist.execution.runtime.embedded import is_embedded

_TIMEOUT = timedelta(minutes=5)


def host_store(world: int) -> tuple[Store, str]:
    """Open a store for `world` members, this process among them. Keep it until the group ends."""
    if ray.is_initialized() and is_embedded():
        context = ray.get_runtime_context()
        session = f"{context.get_temp_dir()}/{context.get_session_name()}"
        address = f"file://{session}/rendezvous-{uuid.uuid4().hex}"
        return join_store(address, world), address
    host = _bind_collectives()
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, 0), family=family)
    port = listener.getsockname()[1]
    store = TCPStore(
        host,
        port,
        world,
        is_master=True,
        timeout=_TIMEOUT,
        wait_for_workers=False,
        master_listen_fd=listener.detach(),
    )
    return store, f"{host}:{port}"


def join_store(address: str, world: int) -> Store:
    """Connect to the store that another member opened with `host_store`."""
    _bind_collectives()
    if address.startswith("file://"):
        store = FileStore(address.removeprefix("file://"), world)
        store.set_timeout(_TIMEOUT)
        return store
    host, _, port = address.rpartition(":")
    return TCPStore(host, int(port), world, timeout=_TIMEOUT)


def _bind_collectives() -> str:
    """Point gloo at the interface of this node's address, and return that address.

    Gloo would resolve the host name, which often gives an address that other nodes cannot reach.
    """
    host = str(ray.util.get_node_ip_address()) if ray.is_initialized() else "127.0.0.1"
    for interface, addresses in psutil.net_if_addrs().items():
        if any(address.address == host for address in addresses):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
    return host
