"""Run as a script: a node of one CPU at the given address, which joins a head if one is given.

Prints the head's address, and lives until its standard input ends.
"""

import sys

from ray._private.node import Node
from ray._private.parameter import RayParams

if __name__ == "__main__":
    address, *head = sys.argv[1:]
    options = {"gcs_address": head[0]} if head else {"include_dashboard": False, "no_monitor": True}
    parameters = RayParams(
        node_ip_address=address,
        num_cpus=1,
        num_gpus=0,
        object_store_memory=100 << 20,
        include_log_monitor=False,
        **options,
    )
    print(Node(parameters, head=not head).gcs_address, flush=True)
    sys.stdin.read()
