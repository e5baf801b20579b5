"""One option's life, cut at every event into periods over which nothing changes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Barrier
from jaxlat.models import Curve, LocalVol
from jaxlat.models.curve import stretch_at, value_at
from jaxlat.numerics.arrays import Numeric, larger, running_sum
from jaxlat.record import due_by

_EMPTIED = 3.2
"""Once the integral of vol**2 / width**2 reaches this, 2 paths in 10 million are left in a corridor."""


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
    vol: Array
    """A number or, under local vol, a row of the surface."""
    guarded: Array
    """Whether the barriers are watched throughout."""
    escrow: Array
    """The part of the spot that has no vol, just before the date."""
    ex_date: Array
    kept: Array
    cash: Array
    watched: Array
    exercisable: Array
    expires: Array
    emptied: Array
    """Whether a double knock-in has been hit by this date, on all but a negligible share of the paths."""

    @property
    def end(self) -> Array:
        return self.start + self.length

    def escrow_at(self, time: Numeric) -> Array:
        """The escrow at a `time` into the period."""
        return self.escrow * jnp.exp(self.carry * (time - self.length))

    def ex_dividend(self, spot: Array) -> Array:
        left = self.kept * spot - self.cash
        return jnp.where(left < 0, 0, left)


def contract_dates(contract: Any, model: Any) -> list[Any]:
    """The schedules on whose dates the value gains a kink or a jump."""
    schedules = [
        None if model.dividends is None else model.dividends.times,
        contract.exercise_dates,
        getattr(contract, "monitoring", None),
    ]
    return [schedule for schedule in schedules if schedule is not None]


def timeline(contract: Any, model: Any) -> Period:
    expiry, dividends = contract.expiry, model.dividends
    local = isinstance(model, LocalVol)
    curves = [term for term in (model.rate, model.dividend_yield, getattr(model, "vol", 0)) if isinstance(term, Curve)]
    knots = [curve.times[:-1] for curve in curves + [model] * local]
    window = [edge[None] for edge in getattr(contract, "window", None) or ()]
    corridor = [_corridor_dates(*lax.stop_gradient((contract, model)))] if has_corridor(contract) else []
    dates = jnp.concatenate([*contract_dates(contract, model), *window, *knots, *corridor, expiry[None]])

    rounding = 16 * np.finfo(expiry.dtype).eps * expiry  # dates that differ by less are one date
    dates = jnp.where((dates > 0) & (dates < expiry - rounding), dates, expiry)
    dates = dates[jnp.argsort(lax.stop_gradient(dates))]
    slots = jnp.arange(len(dates))
    real = (slots == 0) | (dates - jnp.roll(dates, 1) > rounding)
    ends = dates[jnp.max(jnp.where(real[None] & (slots[None] <= slots[:, None]), slots[None], 0), axis=1)]
    starts = jnp.where(slots == 0, 0, jnp.roll(ends, 1))
    lengths, middles = ends - starts, (starts + ends) / 2

    def falling_on(times: Array) -> Array:
        """A mask of periods by times."""
        owners = jnp.max(jnp.where(real[:, None] & (ends[:, None] <= times[None] + rounding), slots[:, None], 0), 0)
        return (slots[:, None] == owners[None]) & due_by(times, expiry)[None]

    rate = value_at(model.rate, middles)
    carry = rate - value_at(model.dividend_yield, middles)
    vol = model.vols[stretch_at(model.times, middles)] if local else value_at(model.vol, middles)
    never, zeros = jnp.zeros_like(real), jnp.zeros_like(ends)

    ex_date, kept, cash, escrow = never, zeros + 1, zeros, zeros
    if dividends is not None:
        paid = falling_on(dividends.times)
        ex_date = paid.any(axis=1)
        if dividends.proportional is not None:
            kept = jnp.exp(jnp.sum(jnp.where(paid, jnp.log1p(-dividends.proportional)[None], 0), axis=1))
        if dividends.cash is not None:
            cash = jnp.sum(jnp.where(paid, dividends.cash[None], 0), axis=1)
    if is_escrowed(model):
        growth = jnp.exp(running_sum(carry * lengths + jnp.log(kept)))
        escrow = running_sum((cash / growth)[::-1])[::-1] * growth / kept

    exercisable = expires = real & (ends == expiry)
    if contract.exercise_dates is not None:
        exercisable = expires | falling_on(contract.exercise.times).any(axis=1)

    guarded = watched = emptied = never
    if isinstance(contract, Barrier):
        watched = real & _in_window(contract, ends, rounding)
        if contract.monitoring is None:
            guarded = real & _in_window(contract, middles)
            if has_corridor(contract) and contract.knock == "in" and not is_escrowed(model):
                least_vol = vol.min(axis=1) if local else vol
                emptied = _is_emptied(contract, starts, ends, jnp.where(guarded, least_vol**2 * lengths, 0))
                # From then on, following the barriers would only distort the vanilla's nodes.
                guarded &= ~jnp.concatenate([never[:1], emptied[:-1]])
        else:
            watched &= falling_on(contract.monitoring).any(axis=1)
    events = ex_date, kept, cash, watched, exercisable, expires, emptied
    return Period(real, starts, lengths, rate, carry, vol, guarded, escrow, *events)


def has_corridor(contract: Any) -> bool:
    if not isinstance(contract, Barrier):
        return False
    return contract.monitoring is None and contract.lower is not None and contract.upper is not None


def is_escrowed(model: Any) -> bool:
    return model.dividends is not None and model.dividends.model == "escrowed" and model.dividends.cash is not None


def barriers(contract: Barrier, time: Array) -> list[tuple[int, Array, Array, Array]]:
    """For each barrier given: 1 if lower or -1 if upper, whether it exists, its level at `time`, and its growth."""
    found = []
    for side, level, growth in (
        (1, contract.lower, contract.lower_growth),
        (-1, contract.upper, contract.upper_growth),
    ):
        if level is not None:
            exists = level > 0 if side == 1 else level < np.inf
            found.append((side, exists, jnp.where(exists, level, 1) * jnp.exp(growth * time), growth))
    return found


def is_beyond(contract: Barrier, spot: Array, time: Array) -> Array:
    """Whether the spot is at or past a barrier."""
    tests = [exists & (side * (spot - level) <= 0) for side, exists, level, _ in barriers(contract, time)]
    return tests[0] | tests[-1]


def is_hit_today(contract: Barrier, spot: Array) -> Array:
    today = jnp.zeros_like(spot)
    watched = _in_window(contract, today) & (contract.monitoring is None or (contract.monitoring == 0).any())
    return watched & is_beyond(contract, spot, today)


def _corridor_dates(contract: Barrier, model: Any) -> Array:
    """Dates that give a narrow or narrowing corridor periods of its own, with nodes fine enough for it.

    Paths leave a corridor at a rate that goes as vol**2 / width**2. The dates are where the integral of that
    reaches set values; by the last, hardly a path is left.
    """
    start = jnp.maximum(contract.window[0], 0) if contract.window else jnp.zeros_like(contract.expiry)
    local = isinstance(model, LocalVol)
    vol = model.along(model.vols[0], jnp.log(model.spot)[None]) if local else value_at(model.vol, start[None])
    widening = contract.upper_growth - contract.lower_growth
    width = jnp.log(contract.upper / contract.lower) + widening * start
    integrals = jnp.asarray(_EMPTIED / 2.0 ** np.arange(6), start.dtype)
    waits = integrals * width**2 / (vol**2 - integrals * width * widening)
    narrows = -3 * widening * contract.expiry > width
    useful = narrows | ((contract.knock == "in") & (integrals > 2) & (waits < contract.expiry / 2))
    return jnp.where(useful & (waits > 0), start + waits, 0)


def _is_emptied(contract: Barrier, starts: Array, ends: Array, variances: Array) -> Array:
    """Whether the corridor has lost all its paths by the end of each period, given the variance spent in it."""
    widening = contract.upper_growth - contract.lower_growth
    first, last = (larger(jnp.log(contract.upper / contract.lower) + widening * t, 1e-9) for t in (starts, ends))
    return running_sum(variances / (first * last)) > 0.99 * _EMPTIED


def _in_window(contract: Barrier, times: Array, rounding: Numeric = 0) -> Array:
    start, end = contract.window or (0, np.inf)
    return (times >= start - rounding) & (times <= end + rounding)
