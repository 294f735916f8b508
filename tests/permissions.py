"""Making root as unable to write to a read-only folder as anyone else."""

import ctypes
import os
import sys
from contextlib import contextmanager

import pytest

_VERSION_3, _DAC_OVERRIDE = 0x20080522, 1 << 1


@contextmanager
def bound_by_permissions():
    """In this thread and those that it starts. Another user id might not reach the checkout."""
    if os.geteuid():
        yield
        return
    if sys.platform != "linux":
        pytest.skip("needs Linux, or a user other than root")
    libc = ctypes.CDLL(None)
    header, rights = (ctypes.c_uint32 * 2)(_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    assert libc.capget(header, rights) == 0
    effective = rights[0]
    rights[0] &= ~_DAC_OVERRIDE
    assert libc.capset(header, rights) == 0
    try:
        yield
    finally:
        rights[0] = effective
        assert libc.capset(header, rights) == 0
