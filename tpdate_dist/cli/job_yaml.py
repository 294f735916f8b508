"""YAML as nodes that know their line, and whose values stay text until their key gives them a kind.

Left to itself, YAML would read `no` as false, `010` as 8, `12:30` as 750 and `1e-2` as text.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import yaml

from tpdate_dist.interface.errors import InputError
from tpdate_dist.interface.options import Kind, instead_of

_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "seq", "map", "int", "float", "bool")}
_NOTHING = ("", "~", "null", "Null", "NULL")
_WHOLE = re.compile(r"[-+]?\d+")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# The deepest real job has 4 levels, and one of 1,000 inputs has 3,000 values in 300 kB.
_DEEPEST = 6
_MOST_VALUES = 50_000
_MOST_BYTES = 1_000_000


class _TooLarge(yaml.MarkedYAMLError):
    pass


class _Loader(yaml.BaseLoader):
    """Stops at the limits. An alias counts as all the values that it stands for."""

    def __init__(self, text: bytes) -> None:
        super().__init__(text)
        self._depth, self._values, self._sizes = 0, 0, dict[int, int]()

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark, before = self.peek_event().start_mark, self._values
        # This loose limit only guards Python's stack. Entry.value has the real one.
        if self._depth > 10 * _DEEPEST:
            problem = f"this is nested too deeply: a job has at most {_DEEPEST} levels"
            raise _TooLarge(problem=problem, problem_mark=mark)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        self._values += self._sizes.get(id(node), 1)
        self._sizes[id(node)] = self._values - before
        if self._values > _MOST_VALUES:
            raise _TooLarge(problem=f"a job has at most {_MOST_VALUES:,} values", problem_mark=mark)
        return node


@dataclass(frozen=True)
class Entry:
    """The value of `key`, which stands on `line` of `file`."""

    file: Path
    line: int
    key: str
    node: yaml.Node
    depth: int = 0

    @classmethod
    def of_file(cls, file: Path) -> Self:
        if not file.is_file():
            raise InputError(f"There is no job file {file}. Check the path.")
        if (size := file.stat().st_size) > _MOST_BYTES:
            raise InputError(
                f"{file} has {size:,} bytes, and a job file at most {_MOST_BYTES:,}. "
                "Give the job file, which only names the inputs."
            )
        try:
            node = yaml.compose(file.read_bytes(), _Loader)
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            reason = ", ".join(filter(None, (error.context, error.problem)))
            where = f"{file}, line {mark.line + 1 if mark else 1}"
            if isinstance(error, _TooLarge):
                raise InputError(
                    f"{where}: {reason}. Write `key: value` for each option."
                ) from None
            raise InputError(
                f"{where}: this is not valid YAML ({reason}). "
                "Indent with spaces, and quote text that holds a colon."
            ) from None
        except yaml.YAMLError:
            raise InputError(f"{file} is not Unicode text. Save the job file as UTF-8.") from None
        if not isinstance(node, yaml.MappingNode):
            raise InputError(
                f"{file} is not a job file. Write a line `key: value` for each option."
            )
        return cls(file, 1, "the job", node)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    def refusal(self, text: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}: {text}")

    def entries(self) -> dict[str, "Entry"]:
        """Those of a mapping, in which no key may come twice."""
        found: dict[str, Entry] = {}
        for key, node in self.node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._child(self.key, key, key).refusal("a key must be plain text.")
            entry = self._child(key.value.strip(), key, node)
            if first := found.get(entry.key):
                raise entry.refusal(f"{entry.key!r} is already set on line {first.line}. Keep one.")
            found[entry.key] = entry
        return found

    def check_key(self, valid: Collection[str]) -> None:
        if self.key not in valid:
            raise self.refusal(f"there is no key {self.key!r}. {instead_of(self.key, valid)}")

    def read(self, kind: Kind, scalar: Callable[[str], Any] = str) -> Any:
        """The value as one of `kind`, or None if it is left empty."""
        value = self.value(scalar)
        try:
            return None if value in (None, [], {}) else kind.read(value)
        except (TypeError, ValueError):
            raise self.refusal(f"{self.key} is {value!r}. Give {kind.wanted}.") from None

    def read_all(self, valid: Mapping[str, Kind]) -> dict[str, Any]:
        """The values of a mapping whose keys must be `valid`, without those that are left empty."""
        for entry in (entries := self.entries()).values():
            entry.check_key(valid)
        values = {key: entry.read(valid[key]) for key, entry in entries.items()}
        return {key: value for key, value in values.items() if value is not None}

    def value(self, scalar: Callable[[str], Any] = str) -> Any:
        """Lists and dicts of text. What has no quotes goes through `scalar`."""
        node = self.node
        if node.tag not in _TAGS:
            raise self.refusal(f"{self.key} has the YAML tag {node.tag!r}. Give a plain value.")
        if self.depth > _DEEPEST:
            raise self.refusal(f"{self.key} is nested too deeply, or contains itself.")
        if self.is_mapping:
            return {key: entry.value(scalar) for key, entry in self.entries().items()}
        if isinstance(node, yaml.SequenceNode):
            return [self._child(self.key, item, item).value(scalar) for item in node.value]
        if getattr(node, "style", None):
            return node.value
        text = node.value.strip()
        if text.startswith(("“", "‘", "„")):
            raise self.refusal(f"{text} has typographic quotes. Use straight ones, or none.")
        return None if text in _NOTHING else scalar(text)

    def _child(self, key: str, at: yaml.Node, node: yaml.Node) -> "Entry":
        return Entry(self.file, at.start_mark.line + 1, key, node, self.depth + 1)


def guess(text: str) -> Any:
    """For a value of no declared kind: a number, true or false if it looks so, as in YAML 1.2."""
    if _NUMBER.fullmatch(text):
        return int(text) if _WHOLE.fullmatch(text) else float(text)
    return {"true": True, "false": False}.get(text.lower(), text)
