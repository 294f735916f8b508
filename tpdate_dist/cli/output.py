"""Results on standard output; notes and warnings on standard error."""

import codecs
import io
import json
import logging
import math
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

from tpdate_dist.interface.errors import TpdateWarning

_SPELLINGS = {"η": "eta", "λ": "lambda", "₂": "2"}


def survive_any_encoding() -> None:
    """Spell out what the output cannot encode. On Windows, a pipe or a file is often cp1252."""
    codecs.register_error("tpdate", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(errors="tpdate")


def _spell(error: Any) -> tuple[str, int]:
    letter = error.object[error.start]
    return _SPELLINGS.get(letter, ascii(letter)[1:-1]), error.start + 1


@contextmanager
def plain_messages(*, quiet: bool) -> Iterator[None]:
    """Show the package's notes, and warnings without their source lines."""
    logger, handler = logging.getLogger("tpdate_dist"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", TpdateWarning)
            warnings.showwarning = _show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _show_warning(message: Warning | str, *details: Any, **named: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def chatter_to_stderr() -> redirect_stdout[Any]:
    """Keeps what libraries and workers print out of the results."""
    return redirect_stdout(sys.stderr)


def print_json(document: Any) -> None:
    print(json.dumps(_without_nan(document), indent=2, allow_nan=False))


def _without_nan(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(records: Sequence[Mapping[str, Any]]) -> None:
    """One column for each key. Text is set left, numbers right, and what is missing is a dash."""
    names = list(dict.fromkeys(name for record in records for name in record))
    columns = []
    for name in names:
        values = [record.get(name) for record in records]
        cells = [name, *map(_cell, values)]
        pad = str.ljust if any(isinstance(value, str) for value in values) else str.rjust
        columns.append([pad(cell, max(map(len, cells))) for cell in cells])
    for row in zip(*columns, strict=True):
        print("  ".join(row).rstrip())


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
