"""One option's life, cut at every event into periods over which nothing changes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Barriers, Contract, SpotContract
from jaxlat.models import OneAsset, is_escrowed, value_at
from jaxlat.numerics import Numeric, larger, least_after, namespace, running_sum
from jaxlat.record import align, date_tolerance, due_by


class Period(NamedTuple):
    """A period and the date that ends it. A timeline holds each field for all periods, in order of time.

    On a date an American may be exercised first. Then the dividend is paid, and last come the contract's events.
    """

    real: Array
    """False for the slots, of length 0, that repeated dates and those outside the option's life leave over."""
    start: Array
    length: Array
    earliest: Array
    latest: Array
    """The times that count as the date, since rounding may have moved them a little."""
    rate: Array
    carry: Array
    guarded: Array
    """Whether the barriers are watched throughout."""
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

    def ends_on(self, times: Array) -> Array:
        return (times > self.earliest) & (times <= self.latest)

    def escrow_at(self, time: Numeric) -> Array:
        """The escrow at a `time` into the period."""
        return self.escrow * jnp.exp(self.carry * (time - self.length))

    def ex_dividend(self, spot: Array) -> Array:
        return larger(0, self.kept * spot - self.cash)


def event_schedules(contract: SpotContract, model: OneAsset) -> list[Array]:
    """The schedules on whose dates the value gains a kink or a jump."""
    schedules = [event.times for event in contract.events() if event.times.shape[-1]]
    return schedules if model.dividends is None else [model.dividends.times, *schedules]


def most_dates(contract: SpotContract, model: OneAsset) -> int:
    return sum(schedule.shape[-1] for schedule in event_schedules(contract, model))


def guards_of(contract: SpotContract) -> Barriers | None:
    """The barriers, if they are watched continuously."""
    barriers = contract.barriers()
    return barriers if barriers and barriers.monitoring is None else None


def pays_in_life(contract: SpotContract, model: OneAsset) -> Array:
    """For a whole batch: where a dividend falls due by expiry."""
    if model.dividends is None:
        return namespace(contract).zeros_like(contract.expiry, bool)
    return is_due(model.dividends.times, contract).any(-1)


def is_due(times: Array, contract: Contract) -> Array:
    """For a whole batch: which dates of a schedule fall in each option's life."""
    return due_by(*align(times, contract.expiry[..., None]))


def timeline(contract: SpotContract, model: OneAsset, cuts: Sequence[Array] = ()) -> Period:
    """The periods between the events of the contract and the model, and the further dates in `cuts`."""
    expiry = contract.expiry
    dates = jnp.concatenate([*event_schedules(contract, model), *model.knots(), *cuts, expiry[None]])
    dates = jnp.where((dates > 0) & (dates < expiry - date_tolerance(expiry)), dates, expiry)
    dates = dates[jnp.argsort(lax.stop_gradient(dates))]
    # Dates that have come nearer keep the rounding of their old size, but a long life must not merge its early ones.
    tolerance = date_tolerance(jnp.minimum(8 * dates, expiry))
    first = np.arange(len(dates)) == 0
    real = first | (dates - jnp.roll(dates, 1) > tolerance)
    ends = dates[latest_real(real)]
    starts = jnp.where(first, 0, jnp.roll(ends, 1))

    earliest = lax.stop_gradient(jnp.where(real, ends - tolerance, jnp.inf))
    following = least_after(earliest, np.inf)
    latest = jnp.minimum(following, lax.stop_gradient(expiry + date_tolerance(expiry)))

    lengths, middles = ends - starts, (starts + ends) / 2
    rate = value_at(model.rate, middles)
    carry = rate - value_at(model.dividend_yield, middles)
    guarded = never = jnp.zeros_like(real)
    if barriers := guards_of(contract):
        guarded = real & barriers.are_live(middles)
    expires, zeros = real & (following == jnp.inf), jnp.zeros_like(lengths)
    periods = Period(
        real, starts, lengths, earliest, latest, rate, carry, guarded, expires, never, zeros + 1, zeros, zeros
    )
    return _with_dividends(periods, model)


def on_each_date(periods: Period, times: Array) -> Array:
    """A mask of periods by times."""
    return jax.vmap(Period.ends_on, (0, None))(periods, times)


def ends_on_any(periods: Period, *schedules: Array) -> Array:
    return on_each_date(periods, jnp.concatenate(schedules)).any(axis=1)


def latest_real(real: Array) -> Array:
    """For each slot, the last real one up to and including it."""
    slots = np.arange(len(real), dtype=np.int32)
    return jnp.where(real, slots, -least_after(jnp.where(real, -slots, 0)[::-1], 0)[::-1])


def _with_dividends(periods: Period, model: OneAsset) -> Period:
    if (dividends := model.dividends) is None:
        return periods
    paid, kept, cash, escrow = on_each_date(periods, dividends.times), periods.kept, periods.cash, periods.escrow
    if dividends.proportional is not None:
        kept = jnp.exp(jnp.sum(jnp.where(paid, jnp.log1p(-dividends.proportional)[None], 0), axis=1))
    if dividends.cash is not None:
        cash = jnp.sum(jnp.where(paid, dividends.cash[None], 0), axis=1)
    if is_escrowed(model):
        forward = jnp.exp(running_sum(periods.carry * periods.length + jnp.log(kept)))
        escrow = running_sum((cash / forward)[::-1])[::-1] * forward / kept
    return periods._replace(ex_date=paid.any(axis=1), kept=kept, cash=cash, escrow=escrow)
