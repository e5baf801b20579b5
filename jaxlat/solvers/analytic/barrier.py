"""European options with continuously watched barriers, under flat parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Barrier
from jaxlat.features import Handled, Term
from jaxlat.models import Flat, discount
from jaxlat.numerics import (
    IMAGES,
    LOWEST_RATE,
    NARROW,
    Corridor,
    Mask,
    Numeric,
    at_least,
    choose,
    discounted_hit,
    larger,
    may_hold,
    quotient,
    survival,
)
from jaxlat.solvers.analytic.vanilla import european, present_values
from jaxlat.solvers.base import Route, Routes, Solver, Violations, rounding_error, unsupported
from jaxlat.solvers.limits import has_no_variance

_FEATURES: Handled = {Barrier, Term.DOUBLE_BARRIER, Term.KNOCK_IN}


class Side(NamedTuple):
    """One barrier of one option, in log spot."""

    present: Array
    gap: Array
    """How far the spot is from it, positive on the living side. 1 if it is absent or the spot is 0."""
    growth: Array
    """How fast it moves toward the living side."""


def sides(contract: Barrier, model: Flat) -> tuple[Side, Side]:
    """The lower and the upper barrier."""
    lower, upper = _levels(contract)

    def side(present: Mask, small: Numeric, large: Numeric, growth: Array) -> Side:
        usable, one = present & (small > 0), jnp.ones_like(growth)
        small, large = jnp.where(usable, small, one), jnp.where(usable, large, np.e * one)
        return Side(jnp.asarray(present), jnp.log1p((large - small) / small), growth)

    return (
        side(lower > 0, lower, model.spot, contract.lower_growth),
        side(upper < np.inf, model.spot, upper, -contract.upper_growth),
    )


def is_breached(contract: Barrier, model: Flat) -> Array:
    """Where the spot is at or past a barrier."""
    lower, upper = _levels(contract)
    return ((model.spot <= lower) & (lower > 0)) | (model.spot >= upper)


def is_decided(contract: Barrier, model: Flat) -> Array:
    """Where `DecidedBarrier` applies."""
    lower, upper = _levels(contract)
    return has_no_variance(contract, model) | is_breached(contract, model) | ((lower == 0) & (upper == np.inf))


def _levels(contract: Barrier) -> tuple[Numeric, Numeric]:
    return 0.0 if contract.lower is None else contract.lower, np.inf if contract.upper is None else contract.upper


class DecidedBarrier(Solver[Barrier, Flat]):
    """The limits in which it is known whether and when the barrier is hit: it has been, there is none, or no vol.

    Unlike `Deterministic`, it leaves the vanilla its vol.
    """

    handles = (_FEATURES,)

    def price(self, contract: Barrier, model: Flat) -> Array:
        carry = model.rate - model.dividend_yield
        time = jnp.full_like(contract.expiry, jnp.inf)
        for side, direction in zip(sides(contract, model), (1, -1), strict=True):
            closing = side.growth - direction * carry
            reached = side.present & (model.spot > 0) & (closing > 0) & (closing * contract.expiry >= side.gap)
            time = jnp.minimum(time, quotient(side.gap, closing, reached, jnp.inf))
        time = jnp.where(is_breached(contract, model), 0, time)
        hit, vanilla = time < jnp.inf, european(contract, model)
        if contract.knock == "in":
            return jnp.where(hit, vanilla, contract.rebate * discount(model.rate, contract.expiry))
        return jnp.where(hit, contract.rebate * discount(model.rate, jnp.where(hit, time, 0)), vanilla)


class BarrierFormula(Solver[Barrier, Flat]):
    """Reiner and Rubinstein (1991) for one barrier and, if `double`, Kunitomo and Ikeda (1992) for two.

    Both are the method of images, in standard deviations of log spot, where a growing barrier is a straight line.
    """

    double: bool = False
    rebates: bool = True

    handles = (_FEATURES,)

    def routes(self, contract: Barrier, model: Flat) -> Routes:
        lower, upper = _levels(contract)
        rebates = may_hold(contract.rebate != 0)
        return [
            Route(is_decided(contract, model), DecidedBarrier()),
            Route((lower > 0) & (upper < np.inf), BarrierFormula(True, rebates)),
            Route(True, BarrierFormula(False, rebates)),
        ]

    def applies(self, contract: Barrier, model: Flat) -> Array:
        return ~rate_too_low(contract, model)

    def violations(self, contract: Barrier, model: Flat) -> Violations:
        requirement = (
            f"times expiry must be at least {LOWEST_RATE:g} for a knock-out's rebate in closed form; use Auto()"
        )
        yield unsupported("rate", model.rate, rate_too_low(contract, model), requirement)

    def working_size(self, contract: Barrier, model: Flat) -> int:
        return 4 * IMAGES if self.double else 8

    def error(self, contract: Barrier, model: Flat, price: Array) -> Array:
        return rounding_error(price + model.spot + contract.rebate, contract)

    def price(self, contract: Barrier, model: Flat) -> Array:
        lower, upper = sides(contract, model)
        # A lone upper barrier is a lower barrier on 1 / spot.
        direction = jnp.where(lower.present, 1, -jnp.ones_like(model.spot))
        first = choose(lower.present, lower, upper)
        drift = model.rate - model.dividend_yield - model.vol**2 / 2
        width, widening = lower.gap + upper.gap, -(lower.growth + upper.growth)

        def corridor(time: Array) -> Corridor:
            lines = [first.gap, (direction * drift - first.growth) * time]
            lines += [width, width + widening * time] if self.double else []
            return Corridor(*(each / (model.vol * jnp.sqrt(time)) for each in lines))

        # In a narrow corridor, or one that closes, no path outlives an earlier horizon.
        shrinking = NARROW * model.vol**2 - width * widening
        doomed = self.double & (shrinking * contract.expiry > width**2)
        horizon = jnp.where(doomed, lax.stop_gradient(width**2 / shrinking), contract.expiry)
        path = corridor(horizon)
        if path.width is not None and path.end_width is not None:
            # At that horizon the lines are this far apart, unless rounding has made them cross.
            path = path._replace(end_width=at_least(path.end_width, NARROW / path.width))

        deviation, (asset, cash) = model.vol * jnp.sqrt(horizon), present_values(contract, model)
        moneyness = jnp.log(jnp.where(contract.strike > 0, contract.strike, model.spot) / model.spot)
        edge = direction * jnp.where(contract.strike > 0, (moneyness - drift * horizon) / deviation, -jnp.inf)
        above, everywhere = direction * contract.sign > 0, jnp.full_like(edge, jnp.inf)
        low, high = jnp.where(above, edge, -everywhere), jnp.where(above, everywhere, edge)

        # With the asset as numeraire, the mean is one variance higher.
        tilts = jnp.stack([direction * deviation, 0 * deviation])
        in_asset, in_cash = jax.vmap(lambda t: survival(path._replace(drift=path.drift + t), low - t, high - t))(tilts)
        value = jnp.where(doomed, 0, larger(contract.sign * (asset * in_asset - cash * in_cash), 0))

        if contract.knock == "in":
            value = larger(european(contract, model) - value, 0)
        if not self.rebates:
            return value
        if contract.knock == "in":
            paid = jnp.where(doomed, 0, discount(model.rate, contract.expiry) * survival(path, -everywhere, everywhere))
        else:
            views = [path, path.flipped()] if self.double else [path]
            stacked = jax.tree.map(lambda *each: jnp.stack(each), *views)
            paid = jax.vmap(discounted_hit, (0, None))(stacked, model.rate * horizon).sum()
        return value + contract.rebate * larger(paid, 0)


class UnroutedBarrierFormula(BarrierFormula):
    """For a solver that calls the formulas directly, on options that are not settled."""

    def price(self, contract: Barrier, model: Flat) -> Array:
        lower, upper = sides(contract, model)
        value = BarrierFormula(False, self.rebates).price(contract, model)
        if contract.lower is not None and contract.upper is not None:
            between = BarrierFormula(True, self.rebates).price(contract, model)
            value = jnp.where(lower.present & upper.present, between, value)
        return value


def rate_too_low(contract: Barrier, model: Flat) -> Array:
    return (contract.knock == "out") & (contract.rebate != 0) & (model.rate * contract.expiry < LOWEST_RATE)
