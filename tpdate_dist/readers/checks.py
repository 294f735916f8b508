"""Refusals, warnings and notes about the values of an input."""

import logging

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.numerics.arrays import Ints
from tpdate_dist.readers.source import Source

__all__ = ["counted", "note", "refuse_or_drop", "warn"]


def note(text: str) -> None:
    """How an input was read. What may spoil the result is a warning instead."""
    logging.getLogger("tpdate_dist").info(text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def refuse_or_drop(source: Source, slot: str, rows: Ints, drop: bool) -> None:
    """Speak of the cells at `rows`, whose values in `slot` cannot be used."""
    if not len(rows):
        return
    problem = (
        f"{source.name}: {slot} has missing, NaN or infinite values in "
        f"{counted(len(rows), 'cell')}, first in {str(source.obs.index[rows.min()])!r}."
    )
    if not drop:
        raise InputError(
            f"{problem} Mend them, or leave those cells out with {Option('drop_invalid', True)}."
        )
    warn(f"{problem} Those cells are left out.")
