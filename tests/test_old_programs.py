"""Names, arguments and flags of every release must still be there.

At a release, add its record: `python tests/test_old_programs.py > tests/old_runs/surface-X.json`.
"""

import inspect
import json
from dataclasses import fields
from pathlib import Path

import pytest

import tpdate_dist as tpd
from tpdate_dist.cli import build_parser
from tpdate_dist.interface.settings import Settings

RECORDS = sorted((Path(__file__).parent / "old_runs").glob("surface-*.json"))


def public(owner, path):
    members = getattr(owner, "__all__", None) or [n for n in vars(owner) if n[0] != "_"]
    for name in members:
        member = getattr(owner, name)
        yield f"{path}.{name}", member
        if inspect.ismodule(member) or inspect.isclass(member):
            yield from public(member, f"{path}.{name}")


def arguments(member):
    """Each one by its name, and by its place if it has one."""
    if not inspect.isfunction(member) and not hasattr(member, "__dataclass_fields__"):
        return []
    found = inspect.signature(member).parameters.values()
    placed = [p.name for p in found if p.kind is p.POSITIONAL_OR_KEYWORD]
    named = [p.name for p in found if p.kind is p.KEYWORD_ONLY] + placed
    return [*named, *(f"{place}:{name}" for place, name in enumerate(placed))]


def surface():
    found = {path: arguments(member) for path, member in public(tpd, "tpd")}
    found["options"] = [field.name for field in fields(Settings)]
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        found[f"tpdate {name}"] = [
            word
            for action in command._actions
            for flag in action.option_strings or [""]
            for word in (flag, *(f"{flag}={choice}" for choice in action.choices or ()))
            if word
        ]
    return {path: " ".join(words) for path, words in found.items()}


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_nothing_released_is_gone(record):
    then, now = json.loads(record.read_text()), surface()
    assert not then.keys() - now.keys()
    gone = {path: set(words.split()) - set(now[path].split()) for path, words in then.items()}
    assert not {path: words for path, words in gone.items() if words}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
