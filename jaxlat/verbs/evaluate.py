"""Prices with an error estimate and a status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

import jaxlat.frames as frames
from jaxlat.contracts import Contract
from jaxlat.models import Model
from jaxlat.numerics import Pair
from jaxlat.solvers import Solver
from jaxlat.solvers.plan import Plan
from jaxlat.verbs import driver


class Evaluation(NamedTuple):
    """What `evaluate` returns."""

    price: Array
    error: Array
    """The estimated absolute error of the price."""
    status: Array
    """A `Status` code for each option. Where it is not OK, the price and the error are NaN."""

    def to_frame(self, contract: Contract | None = None) -> "frames.DataFrame":
        """A pandas DataFrame with a row for each option, led by the terms of the `contract` if that is given."""
        return frames.frame_of(self, contract)


def evaluate(contract: Contract, model: Model, solver: Solver | None = None) -> Evaluation:
    """Like `price`, with an error estimate. It never raises on a value: each option has a status."""
    return driver.on_devices(_evaluate, contract, model, solver)


def _evaluate(plan: Plan) -> Evaluation:
    (prices, errors), status = driver.run(_evaluate_one, plan)
    return Evaluation(prices, errors, status)


def _evaluate_one(solver: Solver, contract: Contract, model: Model) -> Pair:
    price = solver.price(contract, model)
    error = solver.error(*lax.stop_gradient((contract, model, price)))
    return jnp.where(error == jnp.inf, jnp.nan, price), error  # a solver that cannot bound its error has failed
