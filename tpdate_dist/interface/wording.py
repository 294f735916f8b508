"""Notes to the user, and the counts and lists that messages contain."""

import logging
from collections.abc import Iterable


def note(text: str) -> None:
    """Tell the user what was done. Whatever may spoil the result is a warning instead."""
    logging.getLogger("tpdate_dist").info(text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def listing(names: Iterable[object], most: int = 20) -> str:
    """The first few of `names`, for a message."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more if quoted else "none"
