"""Arrays that all times of an interval share, kept in the run folder for the next command.

They lie in the folder of the trained field, and go when that goes. Any of them may be missing or
damaged, and is then computed again. So no lock is needed: a file appears whole or not at all, and
two commands that write it at once write the same arrays.
"""

import io
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from tpdate_dist import __version__
from tpdate_dist.runs.run import Run
from tpdate_dist.store import storage
from tpdate_dist.store.checksums import checksum
from tpdate_dist.store.manifest import RUN
from tpdate_dist.store.run_folder import Stage, fingerprint

# Raise this when a kept array is computed differently, so that older files are not used.
_VERSION = 4
# With fewer cells in its two slices, an interval takes under a second, and nothing is kept.
_FEWEST_CELLS = 10_000


@dataclass(frozen=True)
class Cache:
    """The files in `stage` whose names begin with `prefix`. Without a stage, nothing is kept."""

    stage: Stage | None = None
    prefix: str = ""

    @classmethod
    def of(cls, run: Run, pair: int) -> Self:
        """A trial of a sweep or of a comparison predicts only once, so it keeps nothing."""
        cells = sum(piece.cells for piece in run.slices.fitted[pair : pair + 2])
        if cells < _FEWEST_CELLS or not RUN.exists(run.root):
            return cls()
        return cls(run.trained, f"{fingerprint(run.fingerprint, __version__, _VERSION)}-{pair}")

    @property
    def writable(self) -> bool:
        if self.stage is None or not self.stage.still_there():
            return False
        return storage.is_remote(self.stage.root) or os.access(self.stage.path(), os.W_OK)

    def arrays(
        self, name: str, compute: Callable[[], Sequence[np.ndarray]]
    ) -> Sequence[np.ndarray]:
        """What `compute` gives, read from the folder if it is there, and otherwise left there.

        The file is NumPy's npz, followed by its checksum in eight characters.
        """
        if self.stage is None:
            return compute()
        url = self.stage.path("cache", f"{self.prefix}-{name}.npz")
        with suppress(OSError):
            content = storage.read_bytes(url)
            if content[-8:] == checksum(memoryview(content)[:-8]).encode():
                with np.load(io.BytesIO(content), allow_pickle=False) as kept:
                    return list(kept.values())
        # An array comes back from a file in C order, and its order may affect later rounding.
        arrays = [np.ascontiguousarray(array) for array in compute()]
        with suppress(OSError):
            if self.writable:
                np.savez(file := io.BytesIO(), *arrays)
                file.write(checksum(file.getvalue()).encode())
                storage.write_bytes(url, file.getvalue())
        return arrays
