"""Run as a script: a head and a second node with token authentication, each in its own folder.

Takes free ports for the dashboard and its agent, and prints the head's address and the dashboard's.
Each line on standard input is a request, answered with a line of JSON. The cluster ends with them.
"""

import json
import os
import sys
from contextlib import chdir

from ray.cluster_utils import Cluster


def add(name, **options):
    os.makedirs(name, exist_ok=True)
    with chdir(name):
        return cluster.add_node(num_cpus=1, object_store_memory=100 << 20, **options)


def answer(value):
    print(json.dumps(value), flush=True)


if __name__ == "__main__":
    cluster = Cluster(enable_token_auth=True)
    add(
        "head",
        include_dashboard=True,
        include_log_monitor=False,
        dashboard_host="127.0.0.1",
        dashboard_port=int(sys.argv[1]),
        dashboard_agent_listen_port=int(sys.argv[2]),
        # A dead node is noticed in seconds.
        _system_config={"health_check_period_ms": 300},
    )
    second = add("second")
    answer([cluster.address, f"http://{cluster.webui_url}"])
    for request in map(str.strip, sys.stdin):
        if request == "remove":
            cluster.remove_node(second, allow_graceful=False)
        if request == "restore" and second not in cluster.worker_nodes:
            second = add("second")
        answer(request)
    cluster.shutdown()
