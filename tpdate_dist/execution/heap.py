"""Giving freed memory back to the system."""

import ctypes
import gc
import sys

from tpdate_dist.numerics import machine

# Work that needs less makes no difference to the peak.
_MUCH_MEMORY = 0.15e9


def release(memory: float) -> None:
    """Call before new work that needs `memory` bytes.

    glibc keeps what a thread has freed in that thread's arena. The next work has other threads, so
    the peaks of the stages would add up. Collecting garbage stops every thread for a quarter of a
    second, and seldom finds an array, so that is done only when memory is short.
    """
    if memory < _MUCH_MEMORY:
        return
    if machine.free_memory() < 2 * memory:
        gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
