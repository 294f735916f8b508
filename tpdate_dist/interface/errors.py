"""The errors and warnings that the package raises on purpose, and how they name an option.

One option is `--align mirror` in a command, `align='mirror'` in Python and `align: 'mirror'` in a
job file. So a message holds an `Option`, which is spelled only when the message is shown.
"""

import json
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from types import FrameType
from typing import Any, Literal, NamedTuple

# Who is spoken to. A "worker" passes its messages on to the driver, and so spells nothing.
Dialect = Literal["command", "python", "job", "worker"]

# One slip in five letters. Any lower, and unrelated names that end in '_key' pass for each other.
_CLOSE = 0.8


class Option(NamedTuple):
    """An option in a message, with the `value` to give it, if any. Without a name, just a value.

    In an f-string it becomes a mark, such as ⟦align="mirror"⟧, which `spelled` finds again. So the
    message stays a string, which workers can send and run folders can keep.
    """

    name: str
    value: Any = None

    def __str__(self) -> str:
        return f"⟦{self.name}={json.dumps(self.value, default=str)}⟧"

    def spelled(self, dialect: Dialect) -> str:
        name, value = self
        if dialect == "command":
            values = [] if value is None or value is True else [_as_typed(name, value)]
            return " ".join([flag(name), *values] if name else values)
        if not name or value is None:
            return f"`{name}`" if name else repr(value)
        if dialect == "python":
            return f"`{name}={value!r}`"
        return f"`{name}: {'true' if value is True else repr(value)}`"


class Command(NamedTuple):
    """A command in a message, which in Python is a function. Without a name, just that word."""

    name: str = ""

    def __str__(self) -> str:
        return f"⟦tpdate {self.name}⟧"

    def spelled(self, dialect: Dialect) -> str:
        if dialect == "python":
            return f"`tpd.{self.name}`" if self.name else "call"
        return f"tpdate {self.name}" if self.name else "command"


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _as_typed(name: str, value: Any) -> str:
    """`value` as it follows a flag. The user's own names are quoted, as they may hold spaces."""
    if isinstance(value, dict):
        items = (",".join(map(str, v)) if isinstance(v, list) else v for v in value.values())
        return " ".join(repr(f"{key}={item}") for key, item in zip(value, items, strict=True))
    return repr(value) if name.endswith(("_key", "layer", "features")) else str(value)


def spelled(text: str, dialect: Dialect | None = None) -> str:
    """`text` with its options and commands as `dialect` writes them; by default, the caller's."""
    called = caller.get()
    dialect = dialect or (called.dialect if called else "command")

    def spell(mark: re.Match[str]) -> str:
        if mark["command"] is not None:
            return Command(mark["command"]).spelled(dialect)
        try:
            return Option(mark["name"], json.loads(mark["value"])).spelled(dialect)
        except json.JSONDecodeError:  # The user's own text only looks like a mark.
            return mark[0]

    marks = r"⟦(?:tpdate (?P<command>\w*)|(?P<name>\w*)=(?P<value>[^⟧]+))⟧"
    return text if dialect == "worker" else re.sub(marks, spell, text)


class Caller(NamedTuple):
    """Whoever called the package: the `dialect` that she speaks, and the `frame` of her call."""

    dialect: Dialect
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

    def __str__(self) -> str:
        return spelled(super().__str__())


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


def warn(text: str) -> None:
    """Issue a TpdateWarning, at the line that called the package."""
    if (collected := _collected.get()) is not None:
        collected.append(text)
    elif (called := caller.get()) and (frame := called.frame):
        place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "")
        registry = frame.f_globals.setdefault("__warningregistry__", {})
        warnings.warn_explicit(spelled(text), TpdateWarning, *place, registry)
    else:
        warnings.warn(spelled(text), TpdateWarning, stacklevel=2)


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
