"""What every cluster that a test starts needs, to keep to this machine and apart from others."""

import os
import secrets
import tempfile
from contextlib import contextmanager
from pathlib import Path

import tpdate_dist


@contextmanager
def private_home():
    """A folder for a cluster, and the variables for its nodes and drivers."""
    # Ray's sockets need a short path.
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        # Without this file, a head node asks the clouds' metadata servers where it runs.
        Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
        variables = {
            "PATH": os.defpath,  # The Python of the tests is not on it.
            "HOME": folder,
            "RAY_TMPDIR": folder,
            "RAY_AUTH_TOKEN": secrets.token_hex(),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "disabled",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_GRAFANA_HOST": "DISABLED",
            "OMP_NUM_THREADS": "1",
            "RAY_worker_niceness": "0",
        }
        # Another choice of BLAS's kernels would change the last bits of the results.
        variables |= {name: own for name, own in os.environ.items() if name.startswith("OPENBLAS")}
        yield Path(folder), variables


def for_driver(variables):
    """A driver runs the package under test, whichever copy is installed."""
    return variables | {"PYTHONPATH": str(Path(tpdate_dist.__file__).parents[1])}
