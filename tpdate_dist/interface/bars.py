"""Progress bars on standard error: redrawn on a terminal, and a line now and then in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from numba.core import event
from tqdm import tqdm

from tpdate_dist.interface.progress import Progress, Update, ignore

_LAYOUT = "{desc}|{bar:20}| {elapsed}{postfix}"
_SECONDS_BETWEEN_DRAWINGS, _SECONDS_BETWEEN_LINES = 0.25, 10
_LEAST_MEASURED = 0.02  # The share of a stage that must have been timed before an estimate.


@dataclass
class Pace:
    """The time left, from the rate since the first advance: what came before it was start-up."""

    first: tuple[float, float] | None = None
    end: float | None = None
    done: float = 0

    def note(self, update: Update, now: float) -> None:
        if not update.even or update.done <= self.done:
            return
        self.done, self.first = update.done, self.first or (now, update.done)
        seconds, measured = now - self.first[0], update.done - self.first[1]
        if measured >= _LEAST_MEASURED * update.total:
            self.end = now + seconds * (update.total - update.done) / measured

    def left(self, now: float) -> float | None:
        """None while there is no rate, and once the estimate has run out."""
        return self.end - now if self.end is not None and self.end - now >= 1 else None


class _Compiling(event.Listener):
    """Notices when Numba compiles in this process. Loading from its cache does not count."""

    _depth, _ended = 0, False

    def on_start(self, _: event.Event) -> None:
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        self._depth, self._ended = max(self._depth - 1, 0), True

    def since_last_asked(self) -> bool:
        ended, self._ended = self._ended, False
        return ended or self._depth > 0


class _Lines:
    """A stream that ends each drawing of a bar with a line break, and skips repeats."""

    def __init__(self) -> None:
        self._last = ""

    def write(self, text: str) -> None:
        if (line := text.strip()) and line != self._last:
            self._last = line
            print(line, file=sys.stderr, flush=True)


class _Bars:
    """Draws by the clock and not by the updates, so that a long step still shows signs of life."""

    def __init__(self) -> None:
        self.compiling, self.stopped = _Compiling(), threading.Event()
        self._redrawn = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._lock = threading.RLock()
        self._update, self._pace = Update("", 0, 1), Pace()
        self._bar: tqdm | None = None

    def show(self, update: Update) -> None:
        if update.behind:
            return
        with self._lock:
            same, complete = update.stage == self._update.stage, update.done >= update.total
            if same and self._bar is None and complete:
                return
            if not same or self._bar is None:
                self.close()
                self._pace = Pace()
                self._bar = tqdm(
                    desc=_label(update),
                    total=100,
                    initial=_percent(update),
                    bar_format=_LAYOUT,
                    file=sys.stderr if self._redrawn else _Lines(),
                    position=0,
                )
            self._update = update
            self._pace.note(update, time.monotonic())
            if complete:
                self.close()

    def keep_drawing(self) -> None:
        seconds = _SECONDS_BETWEEN_DRAWINGS if self._redrawn else _SECONDS_BETWEEN_LINES
        while not self.stopped.wait(seconds):
            with self._lock:
                notes = ["compiling, on the first run only"] * self.compiling.since_last_asked()
                if not notes and (left := self._pace.left(time.monotonic())):
                    notes = [f"{tqdm.format_interval(left)} left"]
                if self._bar is not None:
                    self._fill(self._bar, notes)
                    self._bar.refresh()

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._fill(self._bar, [])
                self._bar.close()
                self._bar = None

    def _fill(self, bar: tqdm, notes: list[str]) -> None:
        values = self._update.values.items()
        figures = [f"{name.replace('_', ' ')} {value:.4g}" for name, value in values]
        bar.n, bar.desc = _percent(self._update), _label(self._update)
        bar.set_postfix_str(", ".join(notes + figures), refresh=False)


def _percent(update: Update) -> int:
    """Rounded down, so that only a finished stage has 100."""
    return 100 if update.done >= update.total else min(int(100 * update.done / update.total), 99)


def _label(update: Update) -> str:
    return f"{update.stage:<8} {_percent(update):3}%"


@contextmanager
def progress_bars(quiet: bool) -> Iterator[Progress]:
    if quiet:
        yield ignore
        return
    bars = _Bars()
    clock = threading.Thread(target=bars.keep_drawing, daemon=True)
    with event.install_listener("numba:compile", bars.compiling):
        clock.start()
        try:
            yield bars.show
        finally:
            bars.stopped.set()
            clock.join()
            bars.close()
