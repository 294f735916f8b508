"""The package's front doors, which say in whose dialect its errors, warnings and notes go out."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields
from functools import wraps
from inspect import currentframe, isfunction, signature
from types import FrameType
from typing import ParamSpec, TypeVar

from tpdate_dist.interface import errors
from tpdate_dist.interface.errors import Dialect, TpdateError, spelled
from tpdate_dist.interface.options import check_names
from tpdate_dist.interface.settings import Settings

_P = ParamSpec("_P")
_R = TypeVar("_R")


def _spell_note(record: logging.LogRecord) -> bool:
    record.msg, record.args = spelled(record.getMessage()), ()
    return True


_logger = logging.getLogger("tpdate_dist")
_logger.addFilter(_spell_note)


@contextmanager
def speaking(dialect: Dialect, caller: FrameType | None = None) -> Iterator[None]:
    """Spell what is raised, warned or logged within, unless a caller further out already does.

    The package's warnings point at the line of `caller`. Other threads are not affected.
    """
    if errors.caller.get():
        yield
        return
    token = errors.caller.set(errors.Caller(dialect, caller))
    try:
        yield
    except TpdateError as error:
        error.args = tuple(spelled(arg) if isinstance(arg, str) else arg for arg in error.args)
        raise
    finally:
        errors.caller.reset(token)


def in_python(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Mark a public function: its messages name keywords, and unknown keywords are refused."""
    parameters = signature(function).parameters
    named = [name for name, own in parameters.items() if own.kind is not own.VAR_KEYWORD]
    takes_settings = len(named) < len(parameters)

    @wraps(function)
    def call(*args: _P.args, **keywords: _P.kwargs) -> _R:
        with speaking("python", getattr(currentframe(), "f_back", None)):
            if takes_settings:
                check_names(keywords, [*named, *(field.name for field in fields(Settings))])
            with showing_notes(takes_settings and not keywords.get("quiet")):
                return function(*args, **keywords)

    return call


class _Notes(logging.StreamHandler):
    """Stands on the package's logger while any call wants notes, and prints only those calls'."""

    calls = 0
    changing = threading.Lock()
    wanted: ContextVar[bool] = ContextVar("notes", default=False)

    def filter(self, record: logging.LogRecord) -> bool:
        return self.wanted.get() or record.levelno > logging.INFO


@contextmanager
def showing_notes(wanted: bool) -> Iterator[None]:
    """Print notes as the command does, unless the caller has set up logging of her own."""
    with _Notes.changing:
        wanted = wanted and bool(_Notes.calls or not (_logger.level or _logger.hasHandlers()))
        if wanted and not _Notes.calls:
            _logger.addHandler(_Notes())
            _logger.setLevel(logging.INFO)
        _Notes.calls += wanted
    if not wanted:
        yield
        return
    token = _Notes.wanted.set(True)
    try:
        yield
    finally:
        _Notes.wanted.reset(token)
        with _Notes.changing:
            _Notes.calls -= 1
            if not _Notes.calls:
                for handler in [own for own in _logger.handlers if isinstance(own, _Notes)]:
                    _logger.removeHandler(handler)
                _logger.setLevel(logging.NOTSET)


def methods_in_python(cls: type[_R]) -> type[_R]:
    """`in_python` for each public method of a class."""
    for name, member in list(vars(cls).items()):
        if isfunction(member) and not name.startswith("_"):
            setattr(cls, name, in_python(member))
    return cls
