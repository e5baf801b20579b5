"""Closed forms."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlat.solvers.analytic import barrier, capped, path, rainbow
from jaxlat.solvers.analytic.vanilla import BlackScholesFormula
from jaxlat.solvers.base import Route, Solver

_FORMULAS = (BlackScholesFormula(), *capped.FORMULAS, *barrier.FORMULAS, *path.FORMULAS, *rainbow.FORMULAS)


class Analytic(Solver):
    """The closed form for the contract and model, where there is one."""

    handles = tuple(features for formula in _FORMULAS for features in formula.handles)

    def routes(self, contract: Any, model: Any) -> list[Route]:
        features = contract.features() | model.features()
        formula = next(formula for formula in _FORMULAS if formula.covers(features))
        # The American part of a mixed book stays here, where `faults` refuses it.
        return [Route(contract.american, self), *formula.routes(contract, model)]

    def price(self, contract: Any, model: Any) -> Array:
        """Traced for the refused options of a mixed book, and never run."""
        return jnp.full_like(contract.expiry, jnp.nan)
