"""Term structures."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlat.features import Feature, Term
from jaxlat.fields import FINITE, NOT_NEGATIVE, Field, Numbers, number
from jaxlat.numerics import Numeric, is_traced, namespace
from jaxlat.record import Record, align
from jaxlat.status import Violation


class Curve(Record):
    """A piecewise constant forward rate, yield or vol: `values[i]` holds up to `times[i]`, the last for ever."""

    times: Numbers = number(NOT_NEGATIVE, axes=1, dated=True)
    values: Numbers = number(FINITE, axes=1)

    @classmethod
    def from_zero_rates(cls, times: ArrayLike, rates: ArrayLike) -> Self:
        """The forward curve whose average from now to `times[i]` is `rates[i]`."""
        quoted = cls(times=times, values=rates)
        return quoted.replace(values=_forward(quoted.times, quoted.values))

    @classmethod
    def from_implied_vols(cls, times: ArrayLike, vols: ArrayLike) -> Self:
        """The forward vols under which a European option that expires at `times[i]` has vol `vols[i]`."""
        quoted = cls(times=times, values=vols)
        variance = _forward(quoted.times, quoted.values * abs(quoted.values))
        xp = namespace(variance)
        # A flat stretch of total variance can round to just below 0.
        _, largest = align(variance, xp.where(xp.isfinite(quoted.values), quoted.values**2, 0).max(-1, keepdims=True))
        bad = variance < -100 * xp.finfo(variance.dtype).eps * largest
        if not is_traced(bad) and np.any(bad):
            raise ValueError(
                "vols must not be negative, and total variance (vol**2 * time) must not fall, "
                f"but it does at index {np.argwhere(bad)[0].tolist()}"
            )
        flat = variance <= 0
        return quoted.replace(
            values=xp.where(flat, xp.where(bad, -1, 0 * variance), xp.sqrt(xp.where(flat, 1, variance)))
        )

    def shift(self, amount: Numeric) -> Self:
        """The curve moved in parallel."""
        values, amount = align(self.values, namespace(amount).asarray(amount)[..., None])
        return self.with_fields(values=values + amount)

    def features(self) -> set[Feature]:
        return super().features() | {Term.CURVES}

    def violations(self) -> Iterator[Violation]:
        yield from super().violations()
        yield Violation("times", self.times, falls(self.times), "must be in rising order", axes=1)

    def _complete(self) -> None:
        times, values = self.times.shape[-1], self.values.shape[-1]
        if times != values or not times:
            raise ValueError(f"a Curve needs one or more times and a value for each, got {times} and {values}")


TermStructure = Field[Array | Curve, ArrayLike | Curve]


def integral(term: Array | Curve, time: Array, power: int = 1) -> Array:
    """The integral of `term**power` from now to each `time`, for a flat value or a curve."""
    if not isinstance(term, Curve):
        return term**power * time
    xp = namespace(term, time)
    knots = term.times[..., :-1]
    starts = xp.concatenate([xp.zeros_like(term.times[..., :1]), knots], axis=-1)
    ends = xp.concatenate([knots, xp.full_like(term.times[..., :1], np.inf)], axis=-1)
    time, starts, ends, values = align(time[..., None], starts, ends, term.values)
    # At a knot the slope is that of the stretch before it, which is the one that passing time shortens.
    spans = xp.where(time > starts, xp.where(time <= ends, time, ends) - starts, 0)
    return xp.sum(values**power * spans, axis=-1)


def extremes(term: Array | Curve) -> tuple[Array, Array]:
    """The least and the greatest value that a flat value or a curve takes, for each option."""
    return (term.values.min(axis=-1), term.values.max(axis=-1)) if isinstance(term, Curve) else (term, term)


def stretch_at(knots: Array, times: Array) -> Array:
    """For each of `times`, the position of the value that holds then on one option's curve or surface."""
    return jnp.sum(knots[None, :-1] < times[:, None], axis=-1)


def value_at(term: Array | Curve, times: Array) -> Array:
    """One option's flat value or curve at each of `times`."""
    return term.values[stretch_at(term.times, times)] if isinstance(term, Curve) else term + jnp.zeros_like(times)


def falls(values: Array) -> Array:
    """Where an entry of a schedule is below the one before it."""
    return values < namespace(values).concatenate([values[..., :1], values[..., :-1]], axis=-1)


def _forward(times: Array, averages: Array) -> Array:
    """The value on each stretch, given the averages from 0 to each time. Padding repeats the last one."""
    xp = namespace(times, averages)
    times, averages = xp.broadcast_arrays(*align(times, averages))
    known = xp.isfinite(times)
    times = xp.where(known, times, 0)
    spans, totals = (xp.diff(x, axis=-1, prepend=xp.zeros_like(x[..., :1])) for x in (times, times * averages))
    forwards = xp.where(spans > 0, totals / xp.where(spans > 0, spans, 1), averages)
    last = xp.take_along_axis(forwards, xp.maximum(known.sum(axis=-1, keepdims=True) - 1, 0), axis=-1)
    return xp.where(known, forwards, last)
