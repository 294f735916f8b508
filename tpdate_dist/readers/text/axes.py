"""Which columns of a text file are the coordinates."""

import re
from collections.abc import Collection, Sequence

from tpdate_dist.interface.errors import InputError, Option, warn
from tpdate_dist.interface.settings import Settings
from tpdate_dist.interface.wording import counted, listing, note
from tpdate_dist.readers.text.columns import Column

_AXES = [
    *([pattern.format(axis) for axis in "xyz"] for pattern in ("{}", "center_{}", "{}_centroid")),
    ["pxl_col_in_fullres", "pxl_row_in_fullres"],
    ["centerx_global_px", "centery_global_px"],
]
_THIRD_AXIS = re.compile(r"(?<![a-z])z|Z|(?i:depth|[23]$)")


def find_axes(
    name: str, columns: Sequence[Column], ids: Collection[Column], settings: Settings
) -> list[int]:
    """The columns that the user named, those named like x and y, or else all numbers but `ids`."""
    header = [str(c.number) if c.heading is None else c.heading for c in columns]
    if settings.spatial_columns and set(settings.spatial_columns) <= set(header):
        return [header.index(heading) for heading in settings.spatial_columns]
    # Of two equal headings the first wins. But X, which R gives to row names, yields to x.
    ordered = sorted(columns, key=lambda c: (c.heading != "X", -c.number))
    numbers = {header[c.number].casefold(): c.number for c in ordered}
    for names in _AXES:
        if set(names[:2]) <= set(numbers):
            return [numbers[axis] for axis in names if axis in numbers]

    others = {settings.time_key, settings.sample_key, *settings.label_key}
    numeric = [c for c in columns if any(c.texts) and not (c.text or header[c.number] in others)]
    axes = [c.number for c in numeric if not (c in ids or c.like_ids)]
    if len(axes) < 2:  # on a grid or in a line, coordinates can look like ids
        axes = [c.number for c in numeric if not c.named_as_ids]
    if len(axes) not in (2, 3) or settings.spatial_columns:
        raise InputError(
            f"{name} has {counted(len(axes), 'column')} of numbers among {listing(header)}. Name "
            f"the 2 or 3 of coordinates with {Option('spatial_columns')}."
        )
    names = [header[n] for n in axes]
    reading = f"{name}: the coordinates are {listing(names)}."
    unsure = [c for c in numeric if c.number not in (0, *axes) and not (c in ids or c.named_as_ids)]
    if unsure:
        warn(
            f"{reading} If {unsure[0].title} is one too, name them all with "
            f"{Option('spatial_columns')}."
        )
    elif axes[2:] and not any(map(_THIRD_AXIS.search, names)):
        warn(f"{reading} If one is something else, name the two with {Option('spatial_columns')}.")
    elif columns[0].heading is not None:
        note(reading)
    return axes
