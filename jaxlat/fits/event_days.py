"""Rows that keep the variance of an event, such as earnings, on its day."""

import datetime
from collections.abc import Mapping
from numbers import Real
from typing import cast

import numpy as np
from jax import Array

from jaxlat.clock import Clock, Moment
from jaxlat.models import VolSurface
from jaxlat.models.smiles import Carry
from jaxlat.numerics import is_traced, namespace
from jaxlat.quote_risk import values_of

Events = Mapping[Moment | float, float]
_DAY = 1 / 365
_MOST = 0.95
"""The share of the variance between two expiries that events may take."""


def event_days(events: Events, clock: Clock | None, last: float) -> np.ndarray:
    """Rows of the start, the end and the variance of each event's day, in years from now."""
    days = []
    for when, move in events.items():
        if not isinstance(when, Real):
            if clock is None:
                raise ValueError(
                    f"an event's date, {when}, needs clock=jl.Clock(now=...); or give it in years from now"
                )
            until = datetime.date.fromisoformat(str(clock.now)[:10]) + datetime.timedelta(365 * last + 7)
            curve = clock.vol(0.0, until, events={cast(Moment, when): move})
            edges, during = np.append(0, curve.times), np.flatnonzero(np.asarray(curve.values) > 0)
            days += [(edges[during[0]], edges[during[-1] + 1], move**2)] if during.size else []
        elif not (0 <= move <= 1 and np.isfinite(time := float(when))):
            raise ValueError(f"an event needs a time and a move from 0 to 1 (write 5% as 0.05), got {when!r}: {move}")
        elif time > 0:
            days.append((max(time - _DAY, 0), time, move**2))
    return np.reshape(days, (-1, 3))


def with_event_days(surface: VolSurface, days: np.ndarray) -> VolSurface:
    """The same smiles at the same expiries. Between two, variance builds up by a clock that runs fast on these days."""
    expiries, (starts, ends, variances) = np.asarray(surface.times, float), days.T
    edges = np.unique([starts, ends])
    edges = edges[(edges < expiries[-1]) & (abs(edges[:, None] - np.append(0, expiries)).min(axis=1) > _DAY / 1000)]
    if not edges.size:
        return surface
    later = np.searchsorted(expiries, edges)
    before, after = np.append(0, expiries)[later], expiries[later]

    def added(times: np.ndarray) -> np.ndarray:
        return np.clip((times[:, None] - starts) / (ends - starts), 0, 1) @ variances

    def variance(origin: Array, times: Array) -> Array:
        return surface.vol(Carry.until(surface, times).forward(origin), times) ** 2 * times

    xp, total = namespace(surface), added(after) - added(before)
    gained = variance(surface.spot, after) - variance(surface.spot, before)
    share = xp.minimum(total / xp.maximum(gained, 1e-12), _MOST)
    passed = (added(edges) - added(before)) / np.where(total > 0, total, 1)
    same_variance = edges + share * (before + passed * (after - before) - edges)

    known = values_of(surface)
    origins = Carry.until(known, after[:, None]).origin(known.strikes[later])
    strikes = np.asarray(Carry.until(known, edges[:, None]).forward(origins))
    vols = (
        variance(Carry.until(surface, edges[:, None]).origin(cast(Array, strikes)), same_variance[:, None])
        / edges[:, None]
    ) ** 0.5
    order = np.argsort(np.append(expiries, edges))
    rows = {"times": (expiries, edges), "strikes": (known.strikes, strikes), "vols": (surface.vols, vols)}
    return surface.replace(
        **{
            name: (xp if is_traced(x) else np).concatenate(x)[order].astype(surface.vols.dtype)
            for name, x in rows.items()
        }
    )
