"""Prices."""

from jax import Array

from jaxlat.contracts import Contract
from jaxlat.models import Model
from jaxlat.solvers import Solver
from jaxlat.solvers.plan import Plan
from jaxlat.verbs import driver


def price(contract: Contract, model: Model, solver: Solver | None = None) -> Array:
    """The price of every option, in the shape that the contract's and the model's fields broadcast to.

    `solver` defaults to `solvers.Auto()`. An impossible value raises ValueError, or gives NaN under `jit`,
    `grad` or `vmap`; `evaluate` reports it as a status instead.
    """
    return driver.on_devices(_price, contract, model, solver)


def _price(plan: Plan) -> Array:
    return driver.run_or_raise(price_one, plan)[0]


def price_or_nan(contract: Contract, model: Model, solver: Solver | None) -> Array:
    return prices_of(driver.plan(contract, model, solver))


def prices_of(plan: Plan) -> Array:
    """NaN wherever there is none."""
    return driver.run(price_one, plan)[0][0]


def price_one(solver: Solver, contract: Contract, model: Model) -> tuple[Array]:
    return (solver.price(contract, model),)
