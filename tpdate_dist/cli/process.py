"""Settings for a process that is ours alone, which a library may not choose for its caller."""

import atexit
import gc
import os
import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from tpdate_dist.execution import heap

# Each library imports these if it finds them, for features that no command uses. That would take
# a second. They can still be imported by whoever needs them.
_EXTRAS = {"anndata": ("dask", "xarray"), "ot": ("networkx", "sklearn")}


def tune() -> None:
    # By default a command would spend a second on searching its libraries' objects for garbage.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    heap.reuse_freed_memory()
    # POT is given only NumPy's arrays, and would otherwise import torch.
    os.environ.setdefault("POT_BACKEND_DISABLE_PYTORCH", "1")
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name) if name in _EXTRAS else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _WithoutExtras(name, spec.loader.path)
        return spec


class _WithoutExtras(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        hidden: dict[str, Any] = {n: None for n in _EXTRAS[self.name] if n not in sys.modules}
        sys.modules.update(hidden)  # None there makes an import fail.
        try:
            super().exec_module(module)
        finally:
            for name in hidden:
                del sys.modules[name]
