"""A contract's and a model's dates, placed on the time slices of a binomial tree."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Lookback
from jaxlat.models import BlackScholes, Curve, integral
from jaxlat.record import not_after
from jaxlat.solvers.path.averaging import PathOption, Timeline
from jaxlat.solvers.path.state import share_of


class Sample(NamedTuple):
    """What the state takes in during a step: a blend of the spots at its two ends."""

    share: Array
    """Of the running average."""
    lateness: Array
    """The weight of the later spot: 1 for a fixing on the slice, 1 / 2 for the trapezoidal rule."""
    retained: Array
    """The share of the spot that dividends have left."""


def slice_times(contract: PathOption, model: BlackScholes, steps: int) -> Array:
    """Times that divide the variance evenly, so that the tree recombines under a curve of vols."""
    shares = jnp.linspace(0, 1, steps + 1, dtype=contract.expiry.dtype)
    if not isinstance(model.vol, Curve):
        return shares * contract.expiry
    ends = jnp.stack([jnp.zeros_like(contract.expiry), contract.expiry])
    knots = jnp.sort(jnp.concatenate([ends, jnp.minimum(model.vol.times, contract.expiry)]))
    variances = integral(model.vol, knots, power=2)
    return jnp.concatenate([ends[:1], jnp.interp(shares[1:-1] * variances[-1], variances, knots), ends[1:]])


def retained(model: BlackScholes, times: Array) -> Array:
    """The share of the spot left by the dividends up to and at each time."""
    return jnp.ones_like(times) if model.dividends is None else model.dividends.retained(times)


def samples(contract: PathOption, model: BlackScholes, line: Timeline, times: Array) -> Sample:
    """Klassen (2001) eqs. 9 and 10. A fixing between two slices is interpolated between them."""
    starts, ends = times[:-1], times[1:]
    if isinstance(contract, Lookback):
        return Sample(jnp.ones_like(ends), jnp.ones_like(ends), retained(model, ends))
    if contract.fixings is None:
        begins = jnp.clip(contract.start, starts, ends)
        weight, dates = ends - begins, (begins + ends) / 2
        kept = retained(model, dates)
    else:
        inside = _falls_in(contract.fixings, times)
        fixings = jnp.clip(contract.fixings, 0, contract.expiry)
        weight = inside.sum(axis=1, dtype=times.dtype)
        dates, kept = (
            jnp.where(inside, each[None], 0).sum(axis=1) / jnp.maximum(weight, 1)
            for each in (fixings, retained(model, fixings))
        )
    known, used = line.past + line.today, weight > 0
    weight = weight * (1 - known) / jnp.where(used.any(), weight.sum(), 1)
    return Sample(
        share=share_of(weight, known + jnp.pad(jnp.cumsum(weight)[:-1], (1, 0))),
        lateness=jnp.where(used, jnp.clip((dates - starts) / (ends - starts), 0, 1), 1),
        retained=jnp.where(used, kept, retained(model, ends)),
    )


def exercise_slices(contract: PathOption, times: Array) -> Array:
    """Whether exercise is allowed at each step's end. A Bermudan date moves to the first slice at or after it."""
    if contract.exercise_dates is not None:
        return _falls_in(contract.exercise_dates, times).any(axis=1)
    return jnp.broadcast_to(contract.american, times[1:].shape)


def _falls_in(dates: Array, times: Array) -> Array:
    """For each step and each date, whether the date is after the step's start and, to rounding, not after its end."""
    passed = not_after(dates[None], times[:, None])
    return passed[1:] & ~passed[:-1]
