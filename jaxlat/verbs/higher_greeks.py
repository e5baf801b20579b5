"""How delta and vega change with the vol and with time, by automatic differentiation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import jaxlat.frames as frames
from jaxlat.contracts import Contract
from jaxlat.models import Model, OneAsset, VolSurface
from jaxlat.numerics import Pair, with_slope
from jaxlat.solvers import Solver
from jaxlat.solvers.plan import Plan
from jaxlat.verbs import driver
from jaxlat.verbs.greeks import moved, on_surface


class HigherGreeks(NamedTuple):
    """Second derivatives of the price, in the units of `Greeks`."""

    vanna: Array
    """Delta's change per 1.00 of vol."""
    volga: Array
    """Vega's change per 1.00 of vol."""
    charm: Array
    """Delta's change per year of passing time."""
    veta: Array
    """Vega's change per year of passing time."""

    def to_frame(self, contract: Contract | None = None) -> "frames.DataFrame":
        """A pandas DataFrame with a row for each option, led by the terms of the `contract` if that is given."""
        return frames.frame_of(self, contract)


def higher_greeks(contract: Contract, model: Model, solver: Solver | None = None) -> HigherGreeks:
    """Vanna, volga, charm and veta, for every option on one asset. Bad input is treated as in `price`."""
    if isinstance(model, Model) and not isinstance(model, OneAsset):
        raise TypeError(f"higher_greeks needs a model of one asset, got {type(model).__name__}; use jax.hessian")
    if isinstance(model, VolSurface):
        position = on_surface(contract, model, solver)
        found = position.higher_greeks(
            lambda contract, model: _higher_greeks(driver.plan(contract, model, solver))._asdict()
        )
        return driver.to_device(HigherGreeks(**found))
    return driver.on_devices(_higher_greeks, contract, model, solver)


def _higher_greeks(plan: Plan) -> HigherGreeks:
    return HigherGreeks(*driver.run_or_raise(higher_greeks_of_one, plan, gives_greeks=True)[1:])


def higher_greeks_of_one(solver: Solver, contract: Contract, model: OneAsset) -> tuple[Array, ...]:
    """The price, by which the driver sees a failure, and then the Greeks."""
    solver = solver.differentiable(contract, model).for_curvature(contract)
    zero = jnp.zeros_like(model.spot)

    def first_order(vol: Array, time: Array) -> tuple[Pair, Array]:
        """Delta, vega and the price. Most solvers let the spot in only at their last step, so it goes innermost."""

        def with_delta(vol: Array) -> Pair:
            later, shifted = moved(contract, model, [("vol", vol), ("time", time)])
            return with_slope(lambda spot: solver.price(later, shifted.with_fields(spot=spot)), model.spot)

        (price, delta), (vega, _) = with_slope(with_delta, vol)
        return (delta, vega), price

    ((vanna, charm), (volga, veta)), price = jax.jacfwd(first_order, (0, 1), has_aux=True)(zero, zero)
    return price, vanna, volga, charm, veta
