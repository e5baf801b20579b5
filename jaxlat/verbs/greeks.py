"""Sensitivities by automatic differentiation."""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple, cast, overload

import jax.numpy as jnp
from jax import Array

import jaxlat.frames as frames
from jaxlat.contracts import Contract
from jaxlat.models import Flat, Model, OneAsset, TwoAssets, VolSurface
from jaxlat.models.vol_surface import cast_to
from jaxlat.numerics import Pair, jacobian
from jaxlat.solvers import Solver
from jaxlat.solvers.plan import Plan
from jaxlat.sticky import Position
from jaxlat.verbs import driver
from jaxlat.verbs.price import price_or_nan
from jaxlat.verbs.two_asset_greeks import TwoAssetGreeks


class Greeks(NamedTuple):
    """Plain derivatives of the price. A curve or a surface is shifted in parallel."""

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    """Per 1.00 of vol."""
    theta: Array
    """Per year of passing time, in which every dated event comes nearer."""
    rho: Array
    """Per 1.00 of rate."""
    dividend_rho: Array
    """Per 1.00 of dividend yield."""

    def to_frame(self, contract: Contract | None = None) -> "frames.DataFrame":
        """A pandas DataFrame with a row for each option, led by the terms of the `contract` if that is given."""
        return frames.frame_of(self, contract)


@overload
def greeks(contract: Contract, model: OneAsset, solver: Solver | None = None) -> Greeks: ...
@overload
def greeks(contract: Contract, model: TwoAssets, solver: Solver | None = None) -> TwoAssetGreeks: ...
@overload
def greeks(contract: Contract, model: Model, solver: Solver | None = None) -> Greeks | TwoAssetGreeks: ...
def greeks(contract: Contract, model: Model, solver: Solver | None = None) -> Greeks | TwoAssetGreeks:
    """The price and its Greeks, for every option: a `TwoAssetGreeks` under `TwoAssets`.

    Bad input is treated as in `price`.
    """
    if isinstance(model, VolSurface):
        return driver.to_device(Greeks(**on_surface(contract, model, solver).greeks()))
    return driver.on_devices(_greeks, contract, model, solver)


def on_surface(contract: Contract, surface: VolSurface, solver: Solver | None) -> Position:
    plan = driver.plan(contract, surface, solver)
    driver.raise_violations(plan)
    return Position(
        functools.partial(price_or_nan, solver=solver),
        lambda contract, model: _greeks(driver.plan(contract, model, solver))._asdict(),
        plan.contract,
        cast_to(surface, plan.dtype),
        plan.dtype,
    )


def _greeks(plan: Plan) -> Greeks | TwoAssetGreeks:
    found = driver.run_or_raise(greeks_of_one, plan, gives_greeks=True)
    return (TwoAssetGreeks if isinstance(plan.model, TwoAssets) else Greeks)(*found)


def moved(contract: Contract, model: Model, moves: Iterable[tuple[str, Array]]) -> tuple[Contract, Model]:
    """The option after each move in turn: of "time", or of an input that the model can shift."""
    for name, amount in moves:
        if name == "time":
            contract, model = contract.elapse(amount), model.elapse(amount)
        else:
            model = model.shift(name, amount)
    return contract, model


def greeks_of_one(solver: Solver, contract: Contract, model: Model) -> Greeks | TwoAssetGreeks:
    solver, is_pair = solver.differentiable(contract, model), isinstance(model, TwoAssets)
    zero = jnp.zeros_like(contract.expiry)
    each_asset = jnp.stack([zero, zero]) if is_pair else zero

    def with_spot_greeks(shifts: dict[str, Array]) -> tuple[Array, Array, Array]:
        """Price, delta and gamma in one pass: most solvers let the spot in only at their last step."""
        later, shifted = moved(contract, model, shifts.items())

        def with_delta(move: Array) -> Pair:
            return jacobian(lambda move: solver.price(later, shifted.shift("spot", move)), move)

        values, gamma = jacobian(with_delta, each_asset, of=operator.itemgetter(1))
        return *values, gamma

    origin = {"vol": each_asset, "dividend_yield": each_asset, "rate": zero}
    if not solver.scales_with_time:
        origin["time"] = zero
    if is_pair:
        origin["correlation"] = zero
    values, slopes = jacobian(with_spot_greeks, origin, solver.forward_limit, of=operator.itemgetter(0))
    price, delta, gamma = values
    vega, rho, dividend_rho = slopes["vol"], slopes["rate"], slopes["dividend_yield"]
    if solver.scales_with_time:
        flat = cast(Flat, model)
        slopes["time"] = -(flat.vol / 2 * vega + flat.rate * rho + flat.dividend_yield * dividend_rho) / contract.expiry
    others = vega, slopes["time"], rho, dividend_rho
    if is_pair:
        return TwoAssetGreeks(price, delta, jnp.diagonal(gamma), *others, gamma[0, 1], slopes["correlation"])
    return Greeks(price, delta, gamma, *others)
