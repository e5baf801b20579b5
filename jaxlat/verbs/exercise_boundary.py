"""The spot at which early exercise becomes optimal."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlat.contracts import Vanilla
from jaxlat.fields import Number, to_numbers
from jaxlat.models import Flat, OneAsset, value_at
from jaxlat.numerics import Pair, epsilon, larger, namespace, quotient, with_slope
from jaxlat.record import Entry, align, due_by, not_after
from jaxlat.solvers import BoundaryIteration, Solver
from jaxlat.solvers.base import WithDerivativesOf
from jaxlat.verbs import driver

_SEARCH_RANGE = 12.0
"""In log spot from the strike. A boundary farther away counts as none."""
_BISECTIONS = 30
_CONTOUR_GAP = 0.15
"""In standard deviations of the log spot at expiry."""
_DAY = 1 / 365
_BLUR = 0.05
"""How far short of the true boundary a coarse lattice may put it, as a share of the spot."""


def exercise_boundary(contract: Vanilla, model: OneAsset, times: ArrayLike, solver: Solver | None = None) -> Array:
    """The critical spot at each of `times`: exercise a put at or below it, and a call at or above it.

    `times` run along their last axis, as does the result. Where exercise is never optimal the boundary is 0
    for a put and inf for a call; before now or after expiry it is NaN. Under negative rates, exercise may be
    optimal only between two spots; this is then the one nearer the strike.

    A call may be exercised at the last moment before a dividend. So on an ex-date, and during the day before it,
    a call's boundary is the spot, with the dividend still in it, from which that exercise pays.
    """
    if type(contract) is not Vanilla or (not isinstance(contract.exercise, str) and contract.european is False):
        raise TypeError("exercise_boundary needs a Vanilla contract with American exercise")
    if contract.european is True:
        raise ValueError("a European option has no exercise boundary; give exercise='american'")
    schedule = Entry("times", to_numbers("times", times, axes=1), Number(axes=1))
    driver.plan(contract, model, solver, schedule)
    # Today's spot has no bearing on the boundary, but a spot of 0 would take the route of a certain path.
    spot, strike = align(model.spot, contract.strike)
    model = model.with_fields(spot=namespace(spot, strike).where(spot == 0, strike, spot))
    _, boundary = driver.run_or_raise(_boundary_of_one, driver.plan(contract, model, solver, schedule))
    return driver.to_device(boundary if np.ndim(times) else boundary[..., 0])


def _boundary_of_one(solver: Solver, contract: Vanilla, model: Flat, times: Array) -> Pair:
    """A marker that the driver takes for success, and the boundary, in which NaN and inf are answers."""
    last = contract.expiry * (1 - epsilon(times) ** 0.5)  # at expiry, give the limit from before

    def at(time: Array) -> Array:
        elapsed, drop = _coming_dividend(contract, model, jnp.clip(time, 0, last), last)
        later = contract.elapse(elapsed), model.elapse(elapsed)
        spot = solver.critical_spot(*later) if isinstance(solver, BoundaryIteration) else _search(solver, *later, drop)
        return jnp.where((time >= 0) & (time <= contract.expiry), spot, jnp.nan)

    return 0 * lax.stop_gradient(solver.price(contract, model)), lax.map(at, times)


class _Drop(NamedTuple):
    """What a dividend takes from the spot, between the holder's decision and the next instant."""

    share: Array
    cash: Array


def _coming_dividend(contract: Vanilla, model: OneAsset, time: Array, last: Array) -> tuple[Array, _Drop]:
    """For a call within a day of an ex-date, that date and its dividend; otherwise `time`, and none."""
    if (dividends := model.dividends) is None:
        return time, _Drop(0 * time, 0 * time)
    near = contract.is_call & due_by(dividends.times, contract.expiry)
    near &= not_after(time, dividends.times) & not_after(dividends.times, time + _DAY)
    date = jnp.min(jnp.where(near, dividends.times, jnp.inf))
    paid = near & not_after(dividends.times, date)
    share, cash = (
        jnp.sum(jnp.where(paid, 0 * time if x is None else x, 0)) for x in (dividends.proportional, dividends.cash)
    )
    # A dividend on the expiry date is still to come at `last`, so the price holds it already.
    size = jnp.where(date <= last, 1, epsilon(time))
    return jnp.where(near.any(), jnp.minimum(date, last), time), _Drop(size * share, size * cash)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _search(solver: Solver, contract: Vanilla, model: OneAsset, drop: _Drop) -> Array:
    """The boundary from any solver's prices."""
    spot, exercised = _bisect(solver, contract, model, drop)
    return jnp.where(exercised & contract.american, spot, jnp.where(contract.is_call, jnp.inf, 0 * spot))


@_search.defjvp
def _move_boundary(solver: Solver, primals: tuple, tangents: tuple) -> Pair:
    """The boundary is the last of the contours of the time value, so its speed is extrapolated from three of them.

    At the boundary itself a lattice's derivatives are too rough, however many steps it has.
    """
    finer = solver.differentiable(*primals[:2]).for_curvature(primals[0])
    smooth = finer.smooth if isinstance(finer, WithDerivativesOf) else finer
    contract, model, drop = lax.stop_gradient(primals)
    boundary, exercised = _bisect(smooth, contract, model, drop)
    gap = _CONTOUR_GAP * jnp.sqrt(model.total_variance(contract.expiry))

    def speed(count: Array) -> Pair:
        spot = boundary * jnp.exp(-contract.sign * count * gap)
        (_, slope), (push, _) = jax.jvp(functools.partial(_time_value, smooth, spot=spot), primals, tangents)
        falls = exercised & (contract.sign * slope < 0)
        return quotient(-push, slope, falls), falls

    (near, middle, far), falls = jax.vmap(speed)(jnp.arange(1, 4, dtype=boundary.dtype))
    return _search(solver, *primals), jnp.where(falls.all(), 3 * (near - middle) + far, 0)


def _bisect(solver: Solver, contract: Vanilla, model: OneAsset, drop: _Drop) -> Pair:
    """The last spot, going in from the strike, at which the option is held; and whether exercise follows.

    If the deepest spot is exercised, the search is for the first that is. Otherwise exercise may pay only in a band,
    where the convex time value is least, and "positive and still falling" holds up to that band and never after it.
    """

    def halve(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        near, far, to_the_end, exercised = state
        depth = jnp.where(number == 0, far, (near + far) / 2)
        spot = contract.strike * jnp.exp(contract.sign * depth)
        value, slope = _time_value(solver, contract, model, drop, spot)
        held = value > 64 * epsilon(spot) * jnp.maximum(spot, contract.strike)
        to_the_end |= (number == 0) & ~held
        short = (number > 0) & held & (to_the_end | (contract.sign * slope < 0))
        return jnp.where(short, depth, near), jnp.where(short, far, depth), to_the_end, exercised | ~held

    zero = jnp.zeros_like(contract.strike)
    near, _, _, exercised = lax.fori_loop(0, _BISECTIONS + 1, halve, (zero, zero + _SEARCH_RANGE, zero > 0, zero > 0))
    spot = contract.strike * jnp.exp(contract.sign * near)
    # A time value can also be too small to see. Exercise is worth while only where waiting has a cost.
    rate, income = (value_at(term, zero[None] + 1e-9)[0] for term in (model.rate, model.dividend_yield))
    costs = contract.sign * (income * spot * (1 + contract.sign * _BLUR) - rate * contract.strike) > 0
    return spot, exercised & (costs | (drop.share + drop.cash > 0))


def _time_value(solver: Solver, contract: Vanilla, model: OneAsset, drop: _Drop, spot: Array) -> Pair:
    """The price less the gain from exercise, and its slope in the spot."""

    def excess(spot: Array) -> Array:
        after = larger(spot - drop.share * spot - drop.cash, epsilon(spot) * spot)
        return solver.price(contract, model.with_fields(spot=after)) - contract.sign * (spot - contract.strike)

    return with_slope(excess, spot)
