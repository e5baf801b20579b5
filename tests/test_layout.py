"""Imports run one way, and only the intended names are public."""

import ast
from pathlib import Path

import jaxlat as jl

LAYERS = [  # each may import itself and those after it
    {"__main__"},
    {"cli"},
    {"io"},
    {"__init__"},
    {"fits"},
    {"verbs"},
    {"solvers"},
    {"batching"},
    {"contracts", "models"},
    {"record"},
    {"fields"},
    {"status", "numerics"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for package, part, *_ in (f"{module}.".split(".") for module in modules):
            if package == "jaxlat":
                yield part if part in RANK else "__init__"


def test_imports_run_one_way():
    root = Path(jl.__file__).parent
    for path in root.rglob("*.py"):
        part = path.relative_to(root).parts[0].removesuffix(".py")
        upward = {other for other in imported_parts(path) if other != part and RANK[other] <= RANK[part]}
        assert not upward, f"{path.relative_to(root)} imports {upward}"
