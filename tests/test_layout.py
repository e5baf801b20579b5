"""Imports run one way, and only the intended names are public."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxlat as jl

ROOT = Path(jl.__file__).parent
LAYERS = [  # each may import itself and those after it
    {"__main__"},
    {"cli"},
    {"io"},
    {"__init__"},
    {"api"},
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
    for path in ROOT.rglob("*.py"):
        part = path.relative_to(ROOT).parts[0].removesuffix(".py")
        upward = {other for other in imported_parts(path) if other != part and RANK[other] <= RANK[part]}
        assert not upward, f"{path.relative_to(ROOT)} imports {upward}"


def test_the_help_needs_no_jax():
    script = "import sys; from jaxlat.cli import main; main(['--help']); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=ROOT.parent).returncode == 0


def test_every_exported_name_exists():
    assert {"price", "Vanilla", "solvers"} < set(jl.__all__) < set(dir(jl))
    assert all(getattr(jl, name) is not None for name in jl.__all__)
    assert not hasattr(jl, "prices")
