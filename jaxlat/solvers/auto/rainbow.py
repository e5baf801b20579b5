"""`Auto` for options on two assets."""

from typing import Any

from jaxlat.contracts import Bermudan
from jaxlat.numerics.arrays import Numeric
from jaxlat.solvers.analytic.rainbow import EARLY, EUROPEAN
from jaxlat.solvers.base import Route
from jaxlat.solvers.rainbow.plane import PlaneLattice, european_solver

HANDLES = (EUROPEAN, EARLY)

_STEPS = {"fast": (128, 256), "standard": (512, 768), "high": (1536, 2048)}
"""For American exercise, and for Bermudan, whose kinks cost more."""


def routes(accuracy: str, contract: Any, model: Any) -> list[Route]:
    certain, formula = european_solver(contract).routes(contract, model)
    lattice = PlaneLattice(_STEPS[accuracy][isinstance(contract.exercise, Bermudan)])
    held = contract.european is True or contract.european | _never_exercised(contract, model)
    return [certain, Route(held, formula.solver), Route(True, lattice)]


def _never_exercised(contract: Any, model: Any) -> Numeric:
    """Where the payoff is convex and waiting costs nothing at any spots."""
    sign = contract.sign
    never = (contract.linear | ((sign > 0) == (contract.on == "max"))) & (sign * model.rate * contract.strike >= 0)
    for units, asset in zip(contract.holdings, model.assets, strict=True):
        never = never & (sign * units * asset.dividend_yield <= 0)
    return never
