"""How a grid of implied vols is read between and beyond its points.

Like the plan, this runs in NumPy on concrete input and in JAX on tracers. Its callers allow rank promotion.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jax import Array, lax

from jaxlat.fields import MAX_VOL
from jaxlat.models.base import OneAsset
from jaxlat.models.curve import integral
from jaxlat.numerics import Numeric, is_traced, namespace

_TINY = 1e-12


class Carry(NamedTuple):
    """What the rates and the dividends do to a price between today and some time."""

    growth: Array
    paid: Array
    """The part of today's spot that goes in cash dividends."""

    @classmethod
    def until(cls, market: OneAsset, time: Array) -> Self:
        growth = namespace(market, time).exp(integral(market.rate, time) - integral(market.dividend_yield, time))
        if market.dividends is None:
            return cls(growth, 0 * time)
        paid = market.dividends.with_fields(model="escrowed").escrow(market.rate, market.dividend_yield, time)
        return cls(growth * market.dividends.retained(time), paid)

    def forward(self, origin: Array) -> Array:
        return (origin - self.paid) * self.growth

    def origin(self, strike: Array) -> Array:
        """The spot today whose forward is the strike. At one origin, a later option is worth no less."""
        return strike / self.growth + self.paid


def displacement(market: OneAsset, time: Array) -> Array:
    """Black's formula about holds for the spot and a strike's origin, each less this amount.

    Under the spot model a cash dividend counts by the share of the time that follows it (Bos and Vandermark 2002).
    """
    dividends = market.dividends
    if dividends is None or dividends.cash is None or dividends.model == "escrowed":
        return Carry.until(market, time).paid
    xp = namespace(market, time)
    following = 1 - xp.clip(dividends.times / xp.maximum(time, _TINY)[..., None], 0, 1)
    return Carry.until(market.with_fields(dividends=dividends.with_fields(cash=dividends.cash * following)), time).paid


def spline_bends(knots: Array, values: Array) -> Array:
    """The second derivatives of natural cubic splines. `values` has a row for each knot, a column for each spline."""
    xp, count = namespace(knots, values), knots.shape[-1]
    if count < 3:
        return 0 * values * knots[..., None]
    gaps = _gaps(knots)[..., None]
    before, after = gaps[..., :-1, :], gaps[..., 1:, :]
    below, on, above = (xp.eye(count - 2, k=k, dtype=knots.dtype) for k in (-1, 0, 1))
    system = before * below + 2 * (before + after) * on + after * above
    bends = xp.linalg.solve(system, 6 * xp.diff(xp.diff(values, axis=-2) / gaps, axis=-2))
    return xp.pad(bends, [(0, 0)] * (bends.ndim - 2) + [(1, 1), (0, 0)])


class Smiles(NamedTuple):
    """For each expiry, the squared vol as a natural cubic spline in the log of the strike."""

    market: OneAsset
    times: Array
    carry: Carry
    knots: Array
    variances: Array
    bends: Array
    centre: Array
    """The spot at which the last row's vol at the money is read."""

    @classmethod
    def through(cls, market: OneAsset, times: Array, strikes: Array, vols: Array) -> Self:
        xp = namespace(market, times, strikes, vols)
        knots, variances = xp.broadcast_arrays(xp.log(strikes), vols**2)
        if knots.shape[-1] == 1:
            knots, variances = xp.concatenate([knots, knots + 1], -1), xp.concatenate([variances] * 2, -1)
        carry = Carry.until(market, in_front(times, len(market.shape)))
        carry = Carry(*(xp.moveaxis(each, 0, -1) for each in carry))
        bends = spline_bends(knots, variances[..., None])[..., 0]
        return cls(market, times, carry, knots, variances, bends, market.spot)

    def vol(self, origin: Array, time: Array) -> Array:
        """At one origin, total variance is linear in time. It starts from 0.

        After the last row it grows at that row's rate at the money. Level vols there would turn any steep wing into a
        butterfly arbitrage (Gatheral and Jacquier 2014, section 4.3).
        """
        xp, last = namespace(self, origin, time), self.times.shape[-1] - 1
        later = xp.minimum(xp.sum((self.times < time[..., None]) | (self.times <= 0), axis=-1), last)
        earlier = xp.maximum(later - 1, 0)
        start, end = xp.where(later > 0, _take(self.times, earlier), 0), _take(self.times, later)
        between = (start > 0) & (time <= end) & (start < end)
        share = xp.where(between, start * (end - time) / xp.where(between, (end - start) * time, 1), 0)
        variance = share * self.variance(origin, earlier) + (1 - share) * self.variance(origin, later)
        centre = lax.stop_gradient(self.centre) if is_traced(self.centre) else self.centre
        beyond = xp.where(time > end, 1 - end / xp.where(time > end, time, 1), 0)
        variance = variance + beyond * (self.variance(centre, xp.asarray(last, np.int32)) - variance)
        is_zero = variance <= 0
        return xp.where(is_zero, 0, xp.minimum(xp.sqrt(xp.where(is_zero, 1, variance)), MAX_VOL))

    def vol_at(self, strike: Array, expiry: Array) -> Array:
        return self.vol(Carry.until(self.market, expiry).origin(strike), expiry)

    def variance(self, origin: Array, row: Array) -> Array:
        """The squared vol in one row."""
        xp, count = namespace(self, origin, row), self.knots.shape[-1]
        x = xp.log(xp.maximum(Carry(*(_take(each, row) for each in self.carry)).forward(origin), _TINY))
        tables = [each.reshape(*each.shape[:-2], -1) for each in (self.knots, self.variances, self.bends)]

        cell, last = row * count, row * count + count - 2
        for power in reversed(range(max(1, (count - 2).bit_length()))):
            further = xp.minimum(cell + 2**power, last)
            cell = xp.where(_take(tables[0], further) <= x, further, cell)
        (left, right), (low, high), (bend, next_bend) = ((_take(t, cell), _take(t, cell + 1)) for t in tables)

        inside = xp.where(x < left, left, xp.where(x > right, right, x))
        gap, offset = right - left, inside - left
        first_slope, twist = (high - low) / gap - gap * (2 * bend + next_bend) / 6, (next_bend - bend) / gap
        value = low + offset * (first_slope + offset * (bend / 2 + offset * twist / 6))
        rise = (first_slope + offset * (bend + offset * twist / 2)) * (x - inside)
        # A wing that rises goes on straight, as Lee's (2004) moment formula allows. One that falls levels off.
        room = xp.maximum(value / 2, _TINY)
        return value + xp.where(rise < 0, room * xp.tanh(rise / room), rise)


def density_ratio(distance: Array, variance: Array, slope: Array, bend: Numeric) -> Array:
    """The density of the spot over Black's at the same vol: Gatheral's (2006) g, which no arbitrage keeps positive.

    It takes the log moneyness, and the total variance with its two derivatives in that.
    """
    return (1 - distance * slope / (2 * variance)) ** 2 - slope**2 / 4 * (1 / variance + 1 / 4) + bend / 2


def in_front(values: Array, rank: int) -> Array:
    """A schedule with its own axis first, where it broadcasts against a batch of this rank."""
    values = namespace(values).moveaxis(values, -1, 0)
    return values.reshape(values.shape[:1] + (1,) * (rank + 1 - values.ndim) + values.shape[1:])


def _gaps(knots: Array) -> Array:
    """Knots out of order are refused elsewhere, and must not raise here."""
    gaps = namespace(knots).diff(knots, axis=-1)
    return namespace(knots).where(gaps > 0, gaps, 1)


def _take(table: Array, index: Array) -> Array:
    """Entries along the last axis of a table whose other axes broadcast with the index."""
    *batch, size = table.shape
    if batch:
        index = index + size * np.arange(math.prod(batch), dtype=np.int32).reshape(batch)
    return namespace(table, index).take(table.reshape(-1), index, mode="clip")
