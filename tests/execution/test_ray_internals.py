"""One module holds every private name of Ray, so that an upgrade has one file to check."""

import ast
import re
from pathlib import Path

import pytest

import tpdate_dist

PACKAGE = Path(tpdate_dist.__file__).parent


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(source):
    """Ray's own dotted names anywhere; in a file that imports Ray, anything's that may be Ray's."""
    found = re.findall(r"\bray(?:\.\w+)*\._(?!_)\w+|\b__RAY_\w+", source)
    if not re.search(r"^\s*(import|from) ray\b", source, re.MULTILINE):
        return found
    names = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.ImportFrom(module=module) if module.split(".")[0] == "ray":
                names += [alias.name for alias in node.names]
            case ast.Attribute() if ast.unparse(node.value) != "self":
                names.append(node.attr)
            case ast.keyword(arg=str(name)):
                names.append(name)
            case ast.ClassDef(bases=[_, *_]):
                names += [part.name for part in node.body if isinstance(part, ast.FunctionDef)]
    return found + list(filter(is_private, names))


@pytest.mark.parametrize(
    "line",
    [
        "from ray.train.v2._internal.execution import callback",
        "from ray import _raylet",
        "getLogger('ray._private.runtime_env')",
        "controller._actor_manager.cleanup()",
        "ray.init(_temp_dir=folder)",
        "class Own(Trainer):\n def _create_default_callbacks(self): ...",
    ],
)
def test_each_kind_of_private_name_is_seen(line):
    assert private_names(f"import ray\n{line}")


def test_no_other_module_names_anything_private_of_ray():
    found = {file: private_names(file.read_text()) for file in PACKAGE.rglob("*.py")}
    assert found.pop(PACKAGE / "execution" / "ray_internals.py")
    assert {file: names for file, names in found.items() if names} == {}
