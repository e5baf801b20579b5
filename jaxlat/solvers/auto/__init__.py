"""The default solver, which picks a method for each option."""

from typing import Any

import numpy as np

from jaxlat.contracts import Contract
from jaxlat.models import Model
from jaxlat.solvers.auto import capped, flat, general, path, rainbow
from jaxlat.solvers.base import Route, Solver, check_precision, check_word
from jaxlat.solvers.plan import make_plan

_FAMILIES = (flat, capped, general, path, rainbow)
"""Each has HANDLES and routes(accuracy, contract, model). The first that handles a batch routes it."""


class Auto(Solver):
    """The best method for each option, at an `accuracy` of "fast", "standard" or "high"."""

    accuracy: str = "standard"

    handles = tuple(features for family in _FAMILIES for features in family.HANDLES)

    def __post_init__(self) -> None:
        check_word(self, "accuracy", ("fast", "standard", "high"))

    def explain(self, contract: Contract, model: Model) -> np.ndarray:
        """The method chosen for each option, as text for people to read; "" for an invalid option."""
        plan = make_plan(contract, model, self)
        return np.array([*map(repr, plan.solvers), ""])[plan.route]

    def routes(self, contract: Any, model: Any) -> list[Route]:
        features = contract.features() | model.features()
        family = next(family for family in _FAMILIES if any(features <= each for each in family.HANDLES))
        return family.routes(self.accuracy, contract, model)

    def check(self, contract: Any, model: Any) -> None:
        super().check(contract, model)
        check_precision(self.accuracy, contract)
