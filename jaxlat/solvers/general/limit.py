"""The limits in which the spot's path is known: no vol, no time or a spot of 0."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Barrier, Vanilla
from jaxlat.solvers.analytic.vanilla import escrow_faults
from jaxlat.solvers.base import Solver
from jaxlat.solvers.general.timeline import Period, barriers, is_beyond, is_hit_today, timeline
from jaxlat.status import Fault

_SEARCH_TIMES = 256
"""The exercise times tried in each period for a payoff of unknown shape."""


class KnownPath(Solver):
    """The best discounted outcome along the forward path."""

    def price(self, contract: Any, model: Any) -> Array:
        periods = timeline(contract, model)

        def advance(spot: Array, period: Period) -> tuple[Array, tuple[Array, Array]]:
            after = period.ex_dividend(spot * jnp.exp(period.carry * period.length))
            return after, (spot, after)

        opening, closing = lax.scan(advance, model.spot, periods)[1]
        closing_discount = jnp.exp(-jnp.cumsum(periods.rate * periods.length))
        opening_discount = closing_discount * jnp.exp(periods.rate * periods.length)

        # In each period the option is alive, if `open_`, from `first` to `last`.
        first, last = jnp.zeros_like(opening), periods.length
        open_ = on_date = periods.real
        today, outcomes = jnp.ones_like(periods.real[0]), []
        if isinstance(contract, Barrier):
            wait, hit_today = _time_to_hit(contract, periods, opening), is_hit_today(contract, model.spot)
            during = periods.guarded & (wait <= periods.length)
            hits = during | (periods.watched & is_beyond(contract, closing, periods.end))
            by_end = hit_today | (jnp.cumsum(hits) > 0)
            before = hit_today | (jnp.cumsum(hits) > hits)
            wait = jnp.where(during, wait, periods.length)
            if contract.knock == "out":
                last, open_, on_date, today = wait, open_ & ~before, ~by_end, ~hit_today
                rebates = contract.rebate * opening_discount * jnp.exp(-periods.rate * wait)
                outcomes += [(hit_today, contract.rebate), (hits & ~before, rebates)]
            else:
                first, open_, on_date, today = jnp.where(before, 0, wait), open_ & (before | during), by_end, hit_today
                outcomes += [(~by_end[-1], contract.rebate * closing_discount[-1])]

        outcomes += [
            (today & contract.exercisable_today, contract.exercise_value(model.spot)),
            (on_date & periods.exercisable, closing_discount * contract.exercise_value(closing)),
        ]
        if contract.american is not False:
            times = first[None] + (last - first)[None] * _shares(contract, periods, opening, first, last)
            payoffs = contract.exercise_value(opening[None] * jnp.exp(periods.carry[None] * times))
            discounts = opening_discount[None] * jnp.exp(-periods.rate[None] * times)
            outcomes += [((open_ & contract.american)[None], discounts * payoffs)]
        values = jnp.concatenate([jnp.where(possible, value, -jnp.inf).ravel() for possible, value in outcomes])
        return values[jnp.argmax(values)]

    def error(self, contract: Any, model: Any, price: Array) -> Array:
        error = super().error(contract, model, price)
        if isinstance(contract, Vanilla):
            return error
        # Between two searched times, a payoff of slope 1 moves by at most this much.
        periods = timeline(contract, model)
        drift = jnp.max((abs(periods.rate) + abs(periods.carry)) * periods.length) / _SEARCH_TIMES
        return error + jnp.where(contract.american, drift * (model.spot + abs(price)), 0)

    def footprint(self, contract: Any, model: Any) -> int:
        return 32 if isinstance(contract, Vanilla) else _SEARCH_TIMES

    def faults(self, contract: Any, model: Any) -> Iterator[Fault]:
        return escrow_faults(contract, model)


def _time_to_hit(contract: Barrier, periods: Period, opening: Array) -> Array:
    """How far into each period the path would meet a barrier, were the period long enough."""
    wait = jnp.full_like(opening, jnp.inf)
    for side, exists, level, growth in barriers(contract, periods.start):
        closing_in = exists & (side * (growth - periods.carry) > 0) & (opening > 0) & (level > 0)
        gap = jnp.log(jnp.where(closing_in, opening, 1) / jnp.where(closing_in, level, 1))
        time = gap / jnp.where(closing_in, growth - periods.carry, 1)
        wait = jnp.where(closing_in & (time < wait), time, wait)
    return jnp.where(is_beyond(contract, opening, periods.start), 0, wait)


def _shares(contract: Any, periods: Period, opening: Array, first: Array, last: Array) -> Array:
    """The exercise times worth trying in each period, as shares of the way from `first` to `last`."""
    if not isinstance(contract, Vanilla):
        return jnp.linspace(0, 1, _SEARCH_TIMES + 1, dtype=opening.dtype)[:, None]
    # Between the ends, only where S exp(-q t) - K exp(-r t) is stationary.
    interest, income = periods.rate * contract.strike, (periods.rate - periods.carry) * opening
    turns = (interest * income > 0) & (periods.carry != 0) & (last > first)
    interest, income, carry, span = (jnp.where(turns, x, 1) for x in (interest, income, periods.carry, last - first))
    turn = jnp.clip((jnp.log(interest / income) / carry - first) / span, 0, 1)
    return jnp.stack([jnp.zeros_like(turn), jnp.ones_like(turn), lax.stop_gradient(turn)])
