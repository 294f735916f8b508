import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest

pytest_plugins = ["tests.fits", "tests.inputs", "tests.s3"]


# Each would point the tests at a cluster, a server or a port that is not theirs.
FOREIGN = """RAY_ADDRESS RAY_API_SERVER_ADDRESS RAY_AUTH_MODE RAY_AUTH_TOKEN RAY_AUTH_TOKEN_PATH
    MLFLOW_EXPERIMENT_NAME MLFLOW_TRACKING_URI TPDATE_METRICS_PORT"""


def pytest_configure(config):
    # A shell starts a background job with Ctrl-C ignored, and the tests that send it would hang.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name in FOREIGN.split():
        os.environ.pop(name, None)
    # At Ray's low priority, its workers would starve beside the other tests.
    os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112
    # In /tmp/ray, Rays find and overwrite each other's files. Its sockets need a short path.
    os.environ["RAY_TMPDIR"] = folder = tempfile.mkdtemp(dir="/tmp")
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def _fail_if_skipped(report):
    """With TPDATE_NO_SKIPS, as in CI, only a test whose reason starts with "optional:" may skip."""
    if os.environ.get("TPDATE_NO_SKIPS") and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        if not reason.startswith("optional:"):
            report.outcome = "failed"
            report.longrepr = f"This test must run under TPDATE_NO_SKIPS, and cannot: {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real slices, which are not part of the repository."""
    if not os.environ.get("TPDATE_DATA"):
        pytest.skip("optional: needs real slices. Set TPDATE_DATA to their folder")
    folder = Path(os.environ["TPDATE_DATA"]).resolve()
    if not folder.is_dir():
        pytest.fail(f"TPDATE_DATA is {folder}, which is no folder. Correct it or unset it.")
    return folder


@pytest.fixture(scope="session")
def ray_cluster():
    """One embedded Ray with 4 CPUs, which `open_engine` finds and leaves running."""
    from tpdate_dist.execution.runtime.embedded import embedded_ray

    with embedded_ray(cpus=4):
        yield
