"""How the inner loops are compiled.

The first run waits for them. So callers allocate their arrays, and they use no array expression
and few of NumPy's functions, each of which Numba would have to compile too.
"""

from typing import Any

from numba import njit


def kernel(**options: Any) -> Any:
    """For a function that Python calls. It is cached, and releases the interpreter lock."""
    return njit(cache=True, nogil=True, no_cfunc_wrapper=True, error_model="numpy", **options)


def subroutine(**options: Any) -> Any:
    """For a function that only kernels call, and that is cached as a part of them."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", **options)
