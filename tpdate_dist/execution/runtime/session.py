"""This process's connection to Ray, kept quiet and closed afterwards."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ray

from tpdate_dist.execution import ray_internals
from tpdate_dist.execution.runtime.process import environment

# Every task and actor reserves one CPU, and these libraries would each take all the cores.
WORKER_VARIABLES = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "MLFLOW_DISABLE_TELEMETRY": "true",
}


@contextmanager
def session(**options: Any) -> Iterator[None]:
    """`ray.init(**options)` for the length of the block. Workers' output stays in Ray's logs."""
    on_terminate = signal.getsignal(signal.SIGTERM)
    try:
        with environment({}, also=["PYTHONBREAKPOINT"]), warnings.catch_warnings(action="ignore"):
            ray_internals.init(log_to_driver=False, logging_level=logging.ERROR, **options)
        yield
    finally:
        with warnings.catch_warnings(action="ignore", category=ResourceWarning):
            ray.shutdown()
        if on_terminate is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_terminate)
