"""Giving freed memory back to the system."""

import ctypes
import gc
import sys

# Below this it is not worth the tenths of a second that collecting takes.
_MUCH_MEMORY = 0.15e9


def release(memory: float) -> None:
    """Call before new work that needs `memory` bytes.

    glibc keeps what a thread has freed in that thread's arena. The next work has other threads, so
    the peaks of the stages would add up.
    """
    if memory < _MUCH_MEMORY:
        return
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
