"""One option's life, cut at every event into periods over which nothing changes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import SpotContract
from jaxlat.models import OneAsset
from jaxlat.models.curve import value_at
from jaxlat.numerics.arrays import Numeric, namespace, running_sum
from jaxlat.record import align, date_tolerance, due_by


class Period(NamedTuple):
    """A period and the date that ends it. A timeline holds each field for all periods, in order of time.

    On a date, an American option may be exercised first. Then the dividend is paid, the barriers are tested,
    and last come Bermudan exercise and expiry.
    """

    real: Array
    """False for the slots, of length 0, that repeated dates and those outside the option's life leave over."""
    start: Array
    length: Array
    rate: Array
    carry: Array
    guarded: Array
    """Whether the barriers are watched throughout."""
    watched: Array
    """Whether they are tested on the date."""
    exercisable: Array
    expires: Array
    ex_date: Array
    kept: Array
    """The share of the spot that proportional dividends leave."""
    cash: Array
    escrow: Array
    """The part of the spot that has no vol, just before the date."""

    @property
    def end(self) -> Array:
        return self.start + self.length

    @property
    def middle(self) -> Array:
        return self.start + self.length / 2

    def escrow_at(self, time: Numeric) -> Array:
        """The escrow at a `time` into the period."""
        return self.escrow * jnp.exp(self.carry * (time - self.length))

    def ex_dividend(self, spot: Array) -> Array:
        left = self.kept * spot - self.cash
        return jnp.where(left < 0, 0, left)


def event_schedules(contract: SpotContract, model: OneAsset) -> list[Array]:
    """The schedules on whose dates the value gains a kink or a jump."""
    schedules = [None if model.dividends is None else model.dividends.times, contract.exercise_dates]
    if (barriers := contract.barriers()) is not None:
        schedules += [barriers.monitoring, *(edge[..., None] for edge in barriers.window or ())]
    return [schedule for schedule in schedules if schedule is not None]


def pays_in_life(contract: SpotContract, model: OneAsset) -> Array:
    """For a whole batch: where a dividend falls due by expiry."""
    if model.dividends is None:
        return namespace(contract).zeros_like(contract.expiry, bool)
    return due_by(*align(model.dividends.times, contract.expiry[..., None])).any(-1)


def is_escrowed(model: OneAsset) -> bool:
    return model.dividends is not None and model.dividends.model == "escrowed" and model.dividends.cash is not None


def timeline(contract: SpotContract, model: OneAsset, cuts: Sequence[Array] = ()) -> Period:
    """The periods between the events of the contract and the model, and the further dates in `cuts`."""
    slots = _Slots(jnp.concatenate([*event_schedules(contract, model), *model.knots(), *cuts, contract.expiry[None]]))
    lengths, middles = slots.ends - slots.starts, (slots.starts + slots.ends) / 2
    rate = value_at(model.rate, middles)
    carry = rate - value_at(model.dividend_yield, middles)

    exercisable = expires = slots.real & (slots.ends == contract.expiry)
    if contract.exercise_dates is not None:
        exercisable = expires | slots.ending_on(contract.exercise_dates).any(axis=1)

    guarded = watched = jnp.zeros_like(slots.real)
    if (barriers := contract.barriers()) is not None:
        watched = slots.real & barriers.are_live(slots.ends, slots.tolerance)
        if barriers.monitoring is None:
            guarded = slots.real & barriers.are_live(middles)
        else:
            watched &= slots.ending_on(barriers.monitoring).any(axis=1)
    events = guarded, watched, exercisable, expires, *_dividends(model, slots, carry * lengths)
    return Period(slots.real, slots.starts, lengths, rate, carry, *events)


class _Slots:
    """A place for each of the dates, the last of which is the expiry. Their number is fixed, as JAX needs."""

    def __init__(self, dates: Array) -> None:
        self.expiry, self.tolerance = dates[-1], date_tolerance(dates[-1])
        dates = jnp.where((dates > 0) & (dates < self.expiry - self.tolerance), dates, self.expiry)
        dates = dates[jnp.argsort(lax.stop_gradient(dates))]
        first = np.arange(len(dates)) == 0
        self.real = first | (dates - jnp.roll(dates, 1) > self.tolerance)
        self.ends = dates[latest_real(self.real)]
        self.starts = jnp.where(first, 0, jnp.roll(self.ends, 1))

    def ending_on(self, times: Array) -> Array:
        """A mask of periods by times."""
        slots = np.arange(len(self.real))[:, None]
        reached = self.real[:, None] & (self.ends[:, None] <= times[None] + self.tolerance)
        return (slots == jnp.max(jnp.where(reached, slots, 0), axis=0)[None]) & due_by(times, self.expiry)[None]


def latest_real(real: Array) -> Array:
    """For each slot, the last real one up to and including it."""
    slots = np.arange(len(real), dtype=np.int32)
    return jnp.max(jnp.where(real[None] & (slots[None] <= slots[:, None]), slots[None], 0), axis=1)


def _dividends(model: OneAsset, slots: _Slots, growth: Array) -> tuple[Array, Array, Array, Array]:
    """The last four fields of `Period`, given the log of the forward's growth in each."""
    ex_date, kept = jnp.zeros_like(slots.real), jnp.ones_like(growth)
    cash = escrow = jnp.zeros_like(growth)
    if (dividends := model.dividends) is not None:
        paid = slots.ending_on(dividends.times)
        ex_date = paid.any(axis=1)
        if dividends.proportional is not None:
            kept = jnp.exp(jnp.sum(jnp.where(paid, jnp.log1p(-dividends.proportional)[None], 0), axis=1))
        if dividends.cash is not None:
            cash = jnp.sum(jnp.where(paid, dividends.cash[None], 0), axis=1)
    if is_escrowed(model):
        forward = jnp.exp(running_sum(growth + jnp.log(kept)))
        escrow = running_sum((cash / forward)[::-1])[::-1] * forward / kept
    return ex_date, kept, cash, escrow
