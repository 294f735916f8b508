"""Errors, warnings and notes in the words of whoever called.

A message names an option by its flag, and is stored so. The outermost `speaking` rewrites it on its
way out: "Add --align mirror" becomes "Add `align='mirror'`" in Python. A value is taken along if it
is one of the option's choices, a number or in quotes.
"""

import logging
import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, fields
from functools import wraps
from inspect import currentframe, isfunction, signature
from types import FrameType
from typing import Any, Literal, ParamSpec, TypeVar, get_args, get_origin

from tpdate_dist.interface import errors
from tpdate_dist.interface.errors import TpdateError
from tpdate_dist.interface.options import FLAG, TEXT, Kind, check_names, choice, flag
from tpdate_dist.interface.settings import Settings

_P = ParamSpec("_P")
_R = TypeVar("_R")

SETTINGS: dict[str, Kind] = {f.name: f.metadata["kind"] for f in fields(Settings)}
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")(?!\w)"""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?=[.,;]?(?:\s|$))"
_ALONE, _END = r"(?<![^\s(])", r"(?=[.,;:)]*(?:\s|$))"


@dataclass(frozen=True)
class Words:
    """How a caller writes `options`: as keywords in Python, or else as the keys of a job file.

    `own` is the caller's own text, such as paths. Like all that is in quotes, it is left as it is.
    """

    options: Mapping[str, Kind] = field(default_factory=dict)
    python: bool = False
    own: tuple[str, ...] = ()

    def __call__(self, text: str) -> str:
        own = sorted((re.escape(t) for t in self.own if re.search("--|tpdate ", t)), key=len)
        patterns = own[::-1]
        for name, kind in self.options.items():
            values = "|".join([*map(re.escape, kind.names), _NUMBER, _QUOTED])
            again = "*" if kind.many else "?"
            patterns.append(f"{_ALONE}(?P<{name}>{flag(name)}(?: (?:{values})){again}){_END}")
        if self.options:
            patterns.append(f"(?<=pairs such as )(?P<_pairs>{_QUOTED}(?: {_QUOTED})*)")
        if self.python:
            patterns.append(f"{_ALONE}(?P<_call>tpdate (?:fit|sweep|compare)|same command){_END}")
        return re.sub("|".join([*patterns, _QUOTED, "`[^`\n]*`"]), self._written, text)

    def _written(self, found: re.Match[str]) -> str:
        name, (first, _, rest) = found.lastgroup, found[0].partition(" ")
        if name is None:
            return found[0]
        if name == "_pairs":
            return _mapping(re.findall(_QUOTED, found[0]))
        if name == "_call":
            return f"`tpd.{rest}`" if first == "tpdate" else "same call"
        kind = self.options[name]
        values = [repr(v) if v in kind.names else v for v in re.findall(rf"{_QUOTED}|\S+", rest)]
        if kind is FLAG and not values and not found.string.startswith(" is ", found.end()):
            values = ["True" if self.python else "true"]
        if not values:
            return f"`{name}`"
        if "=" in (kind.metavar or "") and "=" in rest:
            values = [_mapping(values)]
        value = values[0] if len(values) == 1 else f"[{', '.join(values)}]"
        return f"`{name}={value}`" if self.python else f"`{name}: {value}`"


def _mapping(quoted: list[str]) -> str:
    pairs = (pair[1:-1].rpartition("=") for pair in quoted)
    return "{" + ", ".join(f"{k!r}: {f'[{v}]' if ',' in v else v}" for k, _, v in pairs) + "}"


def reworded(text: str) -> str:
    """`text` in the caller's words, for sentences that are returned instead of raised."""
    called = errors.caller.get()
    return called.words(text) if called else text


def _reword_note(record: logging.LogRecord) -> bool:
    if errors.caller.get():
        record.msg, record.args = reworded(record.getMessage()), ()
    return True


_logger = logging.getLogger("tpdate_dist")
_logger.addFilter(_reword_note)


@contextmanager
def speaking(words: Words, caller: FrameType | None = None) -> Iterator[None]:
    """Reword what is raised, warned or logged within, unless a caller further out already does.

    The package's warnings point at the line of `caller`. Other threads are not affected.
    """
    if errors.caller.get():
        yield
        return
    token = errors.caller.set(errors.Caller(words, caller))
    try:
        yield
    except TpdateError as error:
        error.args = tuple(words(arg) if isinstance(arg, str) else arg for arg in error.args)
        raise
    finally:
        errors.caller.reset(token)


def in_python(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Mark a public function: its messages name keywords, its own and those of a fit."""
    parameters = signature(function).parameters
    named = {name: p for name, p in parameters.items() if p.kind is not p.VAR_KEYWORD}
    options = {"out": TEXT} | {name: _kind(p.annotation) for name, p in named.items()} | SETTINGS

    @wraps(function)
    def reworded_call(*args: _P.args, **keywords: _P.kwargs) -> _R:
        own = tuple(_texts([*args, *keywords.values()]))
        with speaking(
            Words(options, python=True, own=own), getattr(currentframe(), "f_back", None)
        ):
            if len(named) < len(parameters):
                check_names(keywords, [*named, *SETTINGS])
            with showing_notes(len(named) < len(parameters) and not keywords.get("quiet")):
                return function(*args, **keywords)

    return reworded_call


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


def _kind(annotation: Any) -> Kind:
    if get_origin(annotation) is Literal:
        return choice(*get_args(annotation))
    return FLAG if annotation is bool else TEXT


def _texts(given: Any) -> Iterator[str]:
    """The names and paths in a caller's arguments, among them the folder of a model."""
    if isinstance(given, list | tuple | dict):
        for item in given:
            yield from _texts(item)
    elif isinstance(path := getattr(given, "path", given), str | os.PathLike):
        yield os.fsdecode(path)
        with suppress(OSError):  # The working folder may be gone.
            yield os.path.abspath(os.fsdecode(path))
