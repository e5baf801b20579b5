"""One small batch for every solver. The checks in test_every_solver.py run on all of them.

Each module here has a list `CASES`.
"""

import importlib
import pkgutil
from typing import Any, NamedTuple


class Case(NamedTuple):
    name: str
    contract: Any
    model: Any
    solver: Any
    truth: Any = None
    """Independent prices, or a function that gives them. If present, the error estimate must cover the error."""


def all_cases():
    modules = [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
    return [case for module in modules for case in module.CASES]
