"""Progress bars on standard error: redrawn on a terminal, and a line now and then in a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from tpdate_dist.progress import Progress, Update, ignore

_LAYOUT = "{desc:<8} {percentage:3.0f}%|{bar:20}| {elapsed}, {remaining} left{postfix}"
_SECONDS_BETWEEN_LINES = 10


class _Lines:
    """A stream that ends each drawing of a bar with a line break, and skips repeats."""

    def __init__(self) -> None:
        self._last = ""

    def write(self, text: str) -> None:
        if (line := text.strip()) and line != self._last:
            self._last = line
            print(line, file=sys.stderr, flush=True)


class _Bars:
    def __init__(self) -> None:
        self._stage = ""
        self._bar: Any = None

    def show(self, update: Update) -> None:
        complete = update.done >= update.total
        if update.stage == self._stage and self._bar is None and complete:
            return
        if update.stage != self._stage or self._bar is None:
            self.close()
            self._stage, self._bar = update.stage, _open_bar(update)
        figures = ", ".join(f"{name} {value:.4g}" for name, value in update.values.items())
        self._bar.set_postfix_str(figures.replace("_", " "), refresh=False)
        self._bar.total = update.total
        self._bar.update(min(update.done, update.total) - self._bar.n)
        if complete:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _open_bar(update: Update) -> tqdm:
    redrawn = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=update.stage,
        total=update.total,
        initial=min(update.done, update.total),
        bar_format=_LAYOUT,
        file=sys.stderr if redrawn else _Lines(),
        mininterval=0.2 if redrawn else _SECONDS_BETWEEN_LINES,
        miniters=0,
        position=0,
    )


@contextmanager
def progress_bars(quiet: bool) -> Iterator[Progress]:
    bars = _Bars()
    try:
        yield ignore if quiet else bars.show
    finally:
        bars.close()
