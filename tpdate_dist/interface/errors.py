"""The errors and warnings that the package raises on purpose."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from types import FrameType
from typing import NamedTuple

# One slip in five letters. Any lower, and unrelated names that end in '_key' pass for each other.
_CLOSE = 0.8


class Caller(NamedTuple):
    """Whoever called the package: her `words` for its options, and the `frame` of her call."""

    words: Callable[[str], str]
    frame: FrameType | None


# Each thread has its own. One that works for a call must run in a copy of that call's context.
caller: ContextVar[Caller | None] = ContextVar("caller", default=None)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class TpdateError(Exception):
    """A failure whose message names its cause and its remedy. The command exits with 1.

    Examples
    --------
    >>> try:
    ...     model = tpd.fit(adata, address="auto")
    ... except tpd.TpdateError as error:
    ...     print(error)
    """


class InputError(TpdateError, ValueError):
    """Input or usage that cannot be accepted. The command exits with 2.

    Examples
    --------
    >>> with contextlib.suppress(tpd.InputError):
    ...     model = tpd.load("run")
    """


class TpdateWarning(UserWarning):
    """The run goes on, but its result deserves a second look.

    Examples
    --------
    >>> warnings.simplefilter("error", tpd.TpdateWarning)
    """

    def __init__(self, *args: object) -> None:
        if called := caller.get():
            args = tuple(called.words(arg) if isinstance(arg, str) else arg for arg in args)
        super().__init__(*args)


def warn(text: str) -> None:
    """Issue a TpdateWarning, at the line that called the package."""
    if (collected := _collected.get()) is not None:
        collected.append(text)
    elif (called := caller.get()) and (frame := called.frame):
        place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "")
        registry = frame.f_globals.setdefault("__warningregistry__", {})
        warnings.warn_explicit(text, TpdateWarning, *place, registry)
    else:
        warnings.warn(text, TpdateWarning, stacklevel=2)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Keep what `warn` is given within, as it is written, and issue none of it.

    Unlike `warnings.catch_warnings`, this changes nothing for other threads.
    """
    token = _collected.set(texts := list[str]())
    try:
        yield texts
    finally:
        _collected.reset(token)


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """A sentence to append to a message, if one of `known` is close to `name` in spelling."""
    by_lower = {each.lower(): each for each in known}
    close = get_close_matches(str(name).lower(), by_lower, n=1, cutoff=_CLOSE)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""
