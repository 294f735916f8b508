"""How many threads the running piece of work may use, and keeping libraries within that."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from tpdate_dist.numerics import machine

Item = TypeVar("Item")
Result = TypeVar("Result")

DEFAULT = min(machine.cores(), 8)
_allowed: ContextVar[int] = ContextVar("threads", default=DEFAULT)
_lock, _blas_limit, _holders = threading.Lock(), ExitStack(), 0


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """In this thread, `in_threads` takes so many threads, and BLAS and OpenMP take one.

    BLAS's limit is that of the whole process, so it stays until the last thread has left.
    """
    global _holders
    with _lock:
        if not _holders:
            _blas_limit.enter_context(_limit("blas", 1))
        _holders += 1
    token = _allowed.set(threads)
    try:
        with openmp(1):
            yield
    finally:
        _allowed.reset(token)
        with _lock:
            _holders -= 1
            if not _holders:
                _blas_limit.close()


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, on as many threads as the running work may use.

    Libraries get one thread in each, so the results do not depend on the number.
    """
    threads = _allowed.get()
    with limited(1):
        if threads == 1:
            return list(map(function, items))
        pool = ThreadPoolExecutor(threads, initializer=_alone)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


def _alone() -> None:
    _allowed.set(1)
    openmp(1)


def openmp(threads: int) -> Any:
    """Limit this thread's OpenMP, in the libraries that are loaded by now. `with` undoes it."""
    if count := getattr(sys.modules.get("torch"), "get_num_threads", None):
        count()  # Torch sets its own number in a thread at its first use there.
    return _limit("openmp", threads)


def _limit(kind: str, threads: int) -> Any:
    return _libraries(len(sys.modules)).select(user_api=kind).limit(limits=threads)


@lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding the loaded libraries takes milliseconds, so it is repeated only after an import."""
    return ThreadpoolController()
