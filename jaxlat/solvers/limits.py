"""The limits in which the spot follows its forward: no vol, no time, a spot of 0 or a payoff with no kink in reach.

`Deterministic` serves every contract on the spot that has no events of its own. A closed form keeps its own limit only
where that is a line of the formula, and `path/limits.py` follows an average or an extreme along the same path.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Barriers, Contract, SpotContract, Vanilla
from jaxlat.models import OneAsset
from jaxlat.numerics import (
    Mask,
    Numeric,
    Pair,
    epsilon,
    greatest,
    least_deviation,
    log_ratio,
    or_one,
    quotient,
    running_sum,
    smaller,
)
from jaxlat.record import date_tolerance
from jaxlat.solvers.base import Route, Routes, Solver
from jaxlat.solvers.timeline import Period, ends_on_any, timeline

_SEARCH_TIMES = 1024
"""The exercise times tried in each period for a payoff of unknown shape."""

_Outcome = tuple[Mask, Numeric]
"""Whether a way for the contract to end is open, and its present value."""


def has_no_variance(contract: Contract, model: OneAsset) -> Array:
    """Where the spot cannot leave its forward, to rounding."""
    return (model.total_variance(contract.expiry) <= least_deviation(model.spot) ** 2) | (model.spot == 0)


def is_deterministic(contract: Contract, model: OneAsset) -> Array:
    """Where, without barriers or cash dividends, the payoff is linear over every spot that can be reached."""
    still = has_no_variance(contract, model)
    return still | (contract.strike == 0) if isinstance(contract, Vanilla) else still


def after_the_limit(solver: Solver, contract: Contract, model: OneAsset) -> Routes:
    """The routes of a solver of calls and puts that leaves that case to `Deterministic`."""
    return [Route(is_deterministic(contract, model), Deterministic()), Route(True, solver)]


class Deterministic(Solver[SpotContract, OneAsset]):
    """The best discounted outcome along the forward path."""

    def price(self, contract: SpotContract, model: OneAsset) -> Array:
        values = _outcomes(contract, model)
        if contract.american is False:
            return greatest(values)
        # At expiry 0 all exercise times tie. Choosing as for a slightly longer life makes theta the limit from above.
        horizon = jnp.where(contract.expiry > 0, contract.expiry, epsilon(values) ** 0.5)
        longer = _outcomes(*lax.stop_gradient((contract.with_fields(expiry=horizon), model)))
        best = values.max()
        tied = values >= best - 8 * epsilon(values) * abs(best)  # XLA may round two uses of a value apart
        return values[jnp.argmax(jnp.where(tied, jnp.nan_to_num(longer), -jnp.inf))]

    def error(self, contract: SpotContract, model: OneAsset, price: Array) -> Array:
        error = super().error(contract, model, price)
        if contract.has_linear_gain:
            return error
        # Between two searched times, a payoff of slope 1 moves by at most this much.
        periods = timeline(contract, model)
        drift = jnp.max((abs(periods.rate) + abs(periods.carry)) * periods.length) / _SEARCH_TIMES
        return error + jnp.where(contract.american, drift * (model.spot + abs(price)), 0)

    def working_size(self, contract: SpotContract, model: OneAsset) -> int:
        return 32 if contract.has_linear_gain else _SEARCH_TIMES


def _outcomes(contract: SpotContract, model: OneAsset) -> Array:
    """The present value of each way in which the contract can end; -inf for those that are not open."""
    periods = timeline(contract, model)

    def advance(spot: Array, period: Period) -> tuple[Array, Pair]:
        after = period.ex_dividend(spot * jnp.exp(period.carry * period.length))
        return after, (spot, after)

    opening, closing = lax.scan(advance, model.spot, periods)[1]
    closing_discount = jnp.exp(-running_sum(periods.rate * periods.length))
    opening_discount = closing_discount * jnp.exp(periods.rate * periods.length)

    # In each period the contract is alive, if `alive`, from `first` to `last`.
    first, last = jnp.zeros_like(opening), periods.length
    alive = on_date = periods.real
    today = jnp.ones_like(periods.real[0])
    outcomes: list[_Outcome] = []
    if (barriers := contract.barriers()) is not None:
        wait, hit_today = _time_to_hit(barriers, periods, opening), barriers.are_hit_today(model.spot)
        during = periods.guarded & (wait <= periods.length)
        watched = periods.real & barriers.are_live(periods.end, date_tolerance(periods.end))
        if barriers.monitoring is not None:
            watched &= ends_on_any(periods, barriers.monitoring)
        hits = during | (watched & barriers.are_passed(closing, periods.end))
        by_end, before = hit_today | (jnp.cumsum(hits) > 0), hit_today | (jnp.cumsum(hits) > hits)
        wait = jnp.where(during, wait, periods.length)
        if barriers.knock == "out":
            last, alive, on_date, today = wait, alive & ~before, ~by_end, ~hit_today
            rebates = barriers.rebate * opening_discount * jnp.exp(-periods.rate * wait)
            outcomes += [(hit_today, barriers.rebate), (hits & ~before, rebates)]
        else:
            first, alive, on_date, today = jnp.where(before, 0, wait), alive & (before | during), by_end, hit_today
            outcomes += [(~by_end[-1], barriers.rebate * closing_discount[-1])]

    exercisable = periods.expires
    if contract.exercise_dates is not None:
        exercisable |= ends_on_any(periods, contract.exercise_dates)
    outcomes += [
        (today & contract.exercisable_today, contract.exercise_value(model.spot)),
        (on_date & exercisable, closing_discount * contract.exercise_value(closing)),
    ]
    if contract.american is not False:
        times = first[None] + (last - first)[None] * _shares(contract, periods, opening, first, last)
        payoffs = contract.exercise_value(opening[None] * jnp.exp(periods.carry[None] * times))
        discounts = opening_discount[None] * jnp.exp(-periods.rate[None] * times)
        outcomes += [((alive & contract.american)[None], discounts * payoffs)]
    return jnp.concatenate([jnp.where(is_open, value, -jnp.inf).ravel() for is_open, value in outcomes])


def _time_to_hit(barriers: Barriers, periods: Period, opening: Array) -> Array:
    """How far into each period the path would meet a barrier, were the period long enough."""
    wait = jnp.full_like(opening, jnp.inf)
    for direction, exists, level, growth in barriers.sides(periods.start):
        closing_in = exists & (direction * (growth - periods.carry) > 0) & (opening > 0) & (level > 0)
        time = quotient(log_ratio(opening, level, closing_in), growth - periods.carry, closing_in, jnp.inf)
        wait = smaller(time, wait)
    return jnp.where(barriers.are_passed(opening, periods.start), 0, wait)


def _shares(contract: SpotContract, periods: Period, opening: Array, first: Array, last: Array) -> Array:
    """The exercise times worth trying in each period, as shares of the way from `first` to `last`."""
    if not contract.has_linear_gain:
        return jnp.linspace(0, 1, _SEARCH_TIMES + 1, dtype=opening.dtype)[:, None]
    # Between the ends, only where the discounted gain, as in S exp(-q t) - K exp(-r t), is stationary.
    cash = contract.gain(0 * opening)
    interest, income = -periods.rate * cash, (periods.rate - periods.carry) * (contract.gain(opening) - cash)
    turns = (interest * income > 0) & (periods.carry != 0) & (last > first)
    interest, income, carry, span = or_one(turns, interest, income, periods.carry, last - first)
    turn = jnp.clip((jnp.log(interest / income) / carry - first) / span, 0, 1)
    return jnp.stack([jnp.zeros_like(turn), jnp.ones_like(turn), lax.stop_gradient(turn)])
