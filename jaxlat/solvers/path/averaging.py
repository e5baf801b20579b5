"""The steps of a path-dependent option's life, with the weight that each has in an average.

`solvers.timeline` merges the events of one date. A path must see the spot both before and after a dividend, so here
each event has a step of its own, and further cuts make the steps of a grid.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlat.contracts import Asian, Lookback
from jaxlat.features import Term
from jaxlat.models import BlackScholes, Curve, integral
from jaxlat.numerics import Numeric, Pair, exprel, quotient, running_sum, smaller, sum_after
from jaxlat.record import date_tolerance, due_by

PathOption = Asian | Lookback

MARKETS = {Term.CURVES, Term.PROPORTIONAL_DIVIDENDS}
"""The model features under which the spot stays lognormal."""


class Timeline(NamedTuple):
    """Steps within which the rate, the yield and the vol are constant. Some may have no length.

    The average's weights (`past`, `today`, `spread` and `fixing`) add up to 1.
    """

    past: Array
    """The weight of the accrued average."""
    today: Array
    """The weight of today's spot."""
    spread: Array
    """The weight that continuous averaging spreads evenly over the step."""
    fixing: Array
    """The weight of the spot at the step's end."""
    length: Array
    interest: Array
    """rate * length."""
    growth: Array
    """The change in the log of the forward."""
    variance: Array
    exercise: Array
    """Whether the step ends on a Bermudan date."""
    drops: Array
    """Whether the step is the instant in which the spot goes ex a dividend."""
    cash: Array
    """The cash dividend that leaves the spot at the step's end."""

    def split(self, parts: int) -> Self:
        """The timeline with each step cut into equal parts."""
        last = np.tile(np.arange(parts) == parts - 1, self.length.size)
        shared = ("length", "interest", "growth", "variance", "spread")
        return self._replace(
            **{name: jnp.repeat(getattr(self, name) / parts, parts) for name in shared},
            fixing=jnp.where(last, jnp.repeat(self.fixing, parts), 0),
            exercise=last & jnp.repeat(self.exercise, parts),
            drops=jnp.repeat(self.drops, parts),
            cash=jnp.where(last, jnp.repeat(self.cash, parts), 0),
        )

    def forwards(self) -> Array:
        """The forward at each step's end, per unit of spot, before any cash dividends."""
        return jnp.exp(running_sum(self.growth))

    @property
    def discount(self) -> Array:
        """From expiry to today."""
        return jnp.exp(-self.interest.sum())

    @property
    def weight_after(self) -> Array:
        """That of each step's fixing, and of all later steps."""
        return sum_after(self.spread + self.fixing) + self.fixing

    def exposure(self) -> Array:
        """The expected arithmetic average per unit of spot, without what has accrued."""
        spread, fixing = self.contributions()
        return self.today + spread.sum() + fixing.sum()

    def escrows(self) -> Array:
        """At each step's end, what must be set aside, to grow like the forward, for the cash then and later."""
        forwards = self.forwards()
        return self.cash + forwards * sum_after(self.cash / forwards)

    def contributions(self) -> Pair:
        """What each step's `spread` and `fixing` add to the expected arithmetic average, per unit of spot."""
        forwards = self.forwards()
        return self.spread * forwards * exprel(-self.growth), self.fixing * forwards


def timeline(contract: PathOption, model: BlackScholes, cuts: ArrayLike = ()) -> Timeline:
    """The steps between the dates of the contract and the model, and `cuts`, which are shares of the expiry."""
    expiry = contract.expiry
    cuts = jnp.asarray(cuts, expiry.dtype)
    # Dates that coincide keep this order: the spot goes ex, is fixed, and then the holder decides.
    dates = {"cuts": cuts * expiry}
    for name in ("vol", "rate", "dividend_yield"):
        if isinstance(term := getattr(model, name), Curve):
            dates[name] = term.times[:-1]
    falls: Numeric = 0
    paid: Numeric = 0
    if (dividends := model.dividends) is not None:
        dates["cum"] = dates["ex"] = dividends.times
        falls = 0 if dividends.proportional is None else jnp.log1p(-dividends.proportional)
        paid = 0 if dividends.cash is None else dividends.cash
    if isinstance(contract, Asian):
        dates["average"] = contract.start[None] if contract.fixings is None else contract.fixings
    if contract.exercise_dates is not None:
        dates["exercise"] = contract.exercise_dates

    if cuts.size and len(dates) > 1:
        dates["cuts"] = _following_the_dates(cuts, expiry, jnp.concatenate(list(dates.values())[1:]))
    times = jnp.concatenate(list(dates.values()))
    live = due_by(times, expiry).at[: cuts.size].set(True)  # at expiry 0 they still carry theta
    times = jnp.where(live, times, 0)
    # Later kinds of date are nudged, so that rounding in the schedules does not upset the order.
    rank = np.repeat(np.arange(len(dates)), [each.size for each in dates.values()])
    order = jnp.argsort(lax.stop_gradient(times + rank.astype(times.dtype) * date_tolerance(expiry)))
    edges = jnp.hstack([jnp.zeros_like(expiry), times[order], expiry])

    def at_ends(name: str, values: Numeric = 1) -> Array:
        """`values` at the steps that end on the named dates, and 0 elsewhere."""
        parts = [jnp.zeros_like(each) + (values if key == name else 0) for key, each in dates.items()]
        return jnp.append(jnp.where(live, jnp.concatenate(parts), 0)[order], jnp.zeros_like(expiry))

    def over_steps(term: Array | Curve, power: int = 1) -> Array:
        return jnp.diff(integral(term, edges, power))

    length, interest = jnp.diff(edges), over_steps(model.rate)
    drop, cash = at_ends("ex", falls), at_ends("ex", paid)
    growth, variance = interest - over_steps(model.dividend_yield) + drop, over_steps(model.vol, power=2)
    weights, drops = _weights(contract, length, at_ends("average")), (drop < 0) | (cash > 0)
    return Timeline(*weights, length, interest, growth, variance, at_ends("exercise") > 0, drops, cash)


def _following_the_dates(shares: Array, expiry: Array, dates: Array) -> Array:
    """Cuts at these shares of the expiry, which under differentiation keep their places about the next date.

    Passing time then shortens only the steps before that date. Were the later cuts to slide past their dates, theta
    would pick up the error of every step beside one.
    """
    coming = jnp.min(jnp.where(due_by(dates, expiry), dates, expiry), initial=np.inf)
    coming = smaller(coming, expiry)
    turn = lax.stop_gradient(quotient(coming, expiry, expiry > 0, 1))
    beyond = (shares - turn) / jnp.where(turn < 1, 1 - turn, 1)
    return jnp.where(shares <= turn, shares / turn * coming, coming + beyond * (expiry - coming))


def step_count(contract: PathOption, model: BlackScholes) -> int:
    """About how many steps the dates alone make."""
    return 1 + sum(entry.value.size for record in (contract, model) for entry in record.entries() if entry.spec.dated)


def _weights(contract: PathOption, length: Array, marks: Array) -> tuple[Array, Array, Array, Array]:
    """The average's weights, given the steps that end on a fixing or on the start of continuous averaging."""
    nothing = jnp.zeros_like(length)
    past, today, spread, fixing = nothing[0], nothing[0], nothing, nothing
    if isinstance(contract, Asian) and contract.fixings is not None:
        past, today = (jnp.sum(when, dtype=length.dtype) for when in (contract.fixings < 0, contract.fixings == 0))
        fixing = marks
    elif isinstance(contract, Asian):
        past, today = jnp.where(contract.start < 0, -contract.start, 0), today + getattr(contract, "at_spot", 0)
        spread = jnp.where((contract.start <= 0) | (running_sum(marks) > marks), length, 0)
    total = past + today + spread.sum() + fixing.sum()
    # An average over no time at all is the spot at expiry.
    past, today, spread, fixing = (quotient(weight, total, total > 0) for weight in (past, today, spread, fixing))
    return past, today, spread, fixing + (np.arange(length.size) == length.size - 1) * (total <= 0)


def accrued(contract: Asian, model: BlackScholes) -> Array:
    """The mean of the past fixings; any finite number if there are none."""
    return model.spot if contract.accrued_average is None else contract.accrued_average
