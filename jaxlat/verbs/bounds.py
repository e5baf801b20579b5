"""Bounds on an American price."""

from typing import NamedTuple

from jax import Array

import jaxlat.frames as frames
from jaxlat.contracts import Contract, Vanilla
from jaxlat.models import BlackScholes, Flat
from jaxlat.numerics import Pair
from jaxlat.solvers import Solver
from jaxlat.solvers.american.bounds import CapBounds
from jaxlat.solvers.plan import Plan
from jaxlat.verbs import driver


class Bounds(NamedTuple):
    """What `bounds` returns: each option's price lies between the two."""

    lower: Array
    upper: Array

    def to_frame(self, contract: Contract | None = None) -> "frames.DataFrame":
        """A pandas DataFrame with a row for each option, led by the terms of the `contract` if that is given."""
        return frames.frame_of(self, contract)


def bounds(contract: Vanilla, model: BlackScholes) -> Bounds:
    """Prices between which each option's lies, by the capped options of Broadie and Detemple (1996).

    The parameters must be flat. Where the price is known exactly, as for a European option, both bounds equal it.
    Bad input is treated as in `price`.
    """
    return driver.on_devices(_bounds, contract, model, CapBounds())


def _bounds(plan: Plan) -> Bounds:
    return Bounds(*driver.run_or_raise(_bounds_of_one, plan))


def _bounds_of_one(solver: Solver, contract: Vanilla, model: Flat) -> Pair:
    if isinstance(solver, CapBounds):
        return solver.bounds(contract, model)
    price = solver.price(contract, model)
    return price, price
