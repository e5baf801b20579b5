"""What a release promises, in a form that can be stored: its interface, its manual's examples and its numbers.

At a release, `python -m tests.release.snapshot` writes a new folder beside this file. Never edit an old one.
"""

import dataclasses
import enum
import importlib
import inspect
import json
import re
from pathlib import Path

import jax
import numpy as np

import jaxlat as jl
from jaxlat.cli.arguments import make_parser
from tests.support.cases import all_cases

ROOT = Path(jl.__file__).parent.parent
PACKAGES = ("jaxlat", "jaxlat.solvers", "jaxlat.fits", "jaxlat.io", "jaxlat.extend")
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def describe(thing):
    if inspect.ismodule(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return {}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)} if inspect.isfunction(thing) else {}
    if issubclass(thing, enum.Enum):
        return {"members": {member.name: member.value for member in thing}}
    if issubclass(thing, tuple):
        return {"fields": list(thing._fields)}
    return {"parameters": parameters(thing)} if dataclasses.is_dataclass(thing) else {}


def interface():
    """Every exported name with its signature, and every flag with its default and choices."""
    modules = map(importlib.import_module, PACKAGES)
    names = {f"{m.__name__}.{name}": describe(getattr(m, name)) for m in modules for name in m.__all__}
    commands = next(action for action in make_parser()._actions if action.dest == "command").choices
    flags = {
        f"{command} {flag}": {"default": repr(action.default), "choices": list(action.choices or ())}
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings
    }
    return {"names": names, "flags": flags}


def examples():
    """Each page's Python blocks as one script."""
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return {page.name: script for page in pages if (script := "\n".join(PYTHON_BLOCK.findall(page.read_text())))}


def numbers(case):
    found = jl.greeks(case.contract, case.model, case.solver)._asdict()
    found["error"] = jl.evaluate(case.contract, case.model, case.solver).error
    return {name: np.asarray(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(__file__).parent / jl.__version__
    folder.mkdir(exist_ok=True)
    (folder / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    (folder / "examples.json").write_text(json.dumps(examples(), indent=1) + "\n")
    rows = [f"{json.dumps(case.name)}: {json.dumps(numbers(case))}" for case in all_cases()]
    (folder / "numbers.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
