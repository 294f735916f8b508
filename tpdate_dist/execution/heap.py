"""When freed memory goes back to the system: between units, and not within them."""

import ctypes
import gc
import sys

from tpdate_dist.numerics import machine

# Work that needs less makes no difference to the peak.
_MUCH_MEMORY = 0.15e9
# glibc's numbers for M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, each with its bytes.
_MALLOC_OPTIONS = {-1: 256 << 20, -2: 64 << 20, -3: 32 << 20}


def reuse_freed_memory() -> None:
    """Have the whole process keep the memory of its temporary arrays for the next ones.

    By default each goes back to the system, which must clear its pages again. That is a tenth of a
    prediction's time.
    """
    for option, size in _MALLOC_OPTIONS.items():
        _call_glibc("mallopt", option, size)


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
    _call_glibc("malloc_trim", 0)


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
