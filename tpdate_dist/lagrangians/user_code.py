"""A description of the user's own code, with every constant, helper and module that it reaches.

A pickle names what can be imported and says nothing of its content. This one, which is never
loaded, spells out whatever is not an installed library. It takes values from memory, so that it
describes the code that will run, also in a notebook that has not reloaded a module.
"""

import dis
import hashlib
import io
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

_PROTOCOL = 4  # The last in which arrays give their bytes, rather than buffers.
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))


def describe(code: object) -> bytes:
    """Bytes that change with what `code` does. There are none if no part of it is the user's."""
    pickler = _Describer(out := io.BytesIO(), _PROTOCOL)
    pickler.dump(code)
    return out.getvalue() if pickler.found_own else b""


def installed_source(part: object) -> bytes:
    """The Python files of the package of `part`, which the user may have written and installed."""
    top = str(getattr(part, "__module__", None)).partition(".")[0]
    files = (
        file
        for place in _places(top)
        if _is_installed(place) and top != "tpdate_dist"
        for file in (sorted(place.rglob("*.py")) if place.is_dir() else [place])
    )
    return b"".join(hashlib.sha256(file.read_bytes()).digest() for file in files)


class _Describer(cloudpickle.Pickler):
    found_own = False

    def persistent_id(self, value: Any) -> Any:
        """Hides what differs between processes: which equal texts are one object; a set's order."""
        if type(value) in (str, bytes):
            text = value if isinstance(value, bytes) else value.encode(errors="surrogatepass")
            return int.from_bytes(hashlib.sha256(text).digest())
        return sorted(value, key=repr) if type(value) in (set, frozenset) else None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FunctionType | type | ModuleType):
            if not _is_own(value.__name__ if isinstance(value, ModuleType) else value.__module__):
                return super().reducer_override(value)
            self.found_own = True
            return _standing_for(_content(value))
        if isinstance(value, CodeType):
            names = value.co_names, value.co_varnames, value.co_freevars
            return _standing_for([value.co_code, *value.co_consts, repr(names)])
        try:
            if hasattr(value, "py_func"):  # Numba pickles a compiled function with a random id.
                return _standing_for([value.py_func])
            # A partial pickles differently once it has been asked for its attributes.
            getattr(value, "__dict__", None)
            reduce = self.dispatch_table.get(type(value))
            reduced = reduce(value) if reduce else value.__reduce_ex__(_PROTOCOL)
        except Exception:  # A lock or an open file may lie in a module, and has no value to keep.
            return _standing_for([type(value).__name__])
        if isinstance(reduced, str):  # By its name alone, as a cached function is.
            return _standing_for([reduced, getattr(value, "__wrapped__", None)])
        return reduced


def _standing_for(content: list[Any]) -> tuple[Any, ...]:
    """As the state of a reduction, so that the content may refer back to what it stands for."""
    return object, (), content


def _content(value: FunctionType | type | ModuleType) -> list[Any]:
    if not isinstance(value, FunctionType):
        # Python adds such names as __slotnames__ and __warningregistry__ while a program runs.
        members = [(k, v) for k, v in vars(value).items() if not k.startswith("__") or callable(v)]
        return [getattr(value, "__bases__", None), members]
    content = [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value)]
    for cell in value.__closure__ or ():
        with suppress(ValueError):  # It is still empty.
            content.append(cell.cell_contents)
    return [*content, *_used(value.__code__, value.__globals__)]


def _used(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The globals that `code` reads, and the user's modules that it imports when it runs."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield namespace.get(step.argval)
        elif step.opname == "IMPORT_NAME":
            level, names = (before.argval for before in steps[index - 2 : index])
            if level or _is_own(step.argval):
                with suppress(ImportError):
                    module = __import__(step.argval, namespace, None, names, level)
                    yield [getattr(module, name, None) for name in names] if names else module
        elif isinstance(step.argval, CodeType):
            yield from _used(step.argval, namespace)


def _is_own(module: str | None) -> bool:
    top = str(module).partition(".")[0]
    if top == "tpdate_dist":
        return False
    if not (places := _places(top)):
        return top not in sys.stdlib_module_names
    return not any(_is_installed(p) or p.is_relative_to(_STANDARD_LIBRARY) for p in places)


def _is_installed(place: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(place.parts)


def _places(top: str) -> list[Path]:
    """The folders of a package, or the file of a module. A script or a notebook has none."""
    try:
        spec = None if top == "__main__" else find_spec(top)
    except ValueError:
        spec = None
    if spec is None:
        return []
    found = spec.submodule_search_locations or [str(spec.origin)] * spec.has_location
    return [Path(place) for place in found]
