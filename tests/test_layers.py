import ast
from pathlib import Path

import pytest

import tpdate_dist

PACKAGE = Path(tpdate_dist.__file__).parent
LAYERS = [
    {"lagrangians"},
    {"coupling", "flow", "metrics", "tissue"},
    {"data", "report"},
    {"cluster"},
    {"pipeline"},
    {"api", "cli", "model", "pl"},
]
PARTS = sorted(part for layer in LAYERS[:-1] for part in layer)


def imports(part):
    for file in (PACKAGE / part).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    yield file.name, [*node.module.split("."), alias.name]


@pytest.mark.parametrize("part", PARTS)
def test_imports_point_down(part):
    height = next(index for index, layer in enumerate(LAYERS) if part in layer)
    above = set().union(*LAYERS[height + 1 :])
    barred = set() if part == "cluster" else {"ray", "dask"}
    barred |= {"anndata", "mlflow", "zarr"} if height < 2 else set()
    wrong = [
        (file, ".".join(path))
        for file, path in imports(part)
        if path[0] in barred or (path[0] == "tpdate_dist" and set(path[1:2]) & above)
    ]
    assert wrong == []
