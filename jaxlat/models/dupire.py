"""The local vol that reproduces a surface of implied vols (Dupire 1994), in the form of Gatheral (2006, chapter 1)."""

import math

import numpy as np
from jax import Array, lax

from jaxlat.fields import MAX_VOL
from jaxlat.models.smiles import Carry, Smiles, density_ratio, displacement, in_front
from jaxlat.numerics import Numeric, is_traced, namespace

_LEVELS = 128
_REACH = 10.0
"""Of the levels, in standard deviations at the last expiry. Skew makes a tail far longer than the normal one."""
_ROWS = 24
"""About so many up to the last expiry, with two to eight for each expiry."""
_LATER = (1.1, 1.3, 1.7, 2.4, 3.6, 6, 12, 30)
"""The ends of the rows after the last expiry, as multiples of it."""
_STEP = 0.05
"""Of the differences in log moneyness, in standard deviations."""
_LEAST_DENSITY, _LEAST_SHARE = 0.003, 0.05
"""Where there is arbitrage no local vol exists. The density ratio, and a vol's share of the implied, stop here."""


def grid(smiles: Smiles) -> tuple[Array, Array]:
    """The times and the levels of the local vols. They are no function of the input, to a derivative."""
    smiles = lax.stop_gradient(smiles) if is_traced(smiles) else smiles
    xp, dtype, count = namespace(smiles), smiles.knots.dtype, smiles.times.shape[-1]
    last = xp.where(smiles.times[..., -1:] > 0, smiles.times[..., -1:], 1)
    starts = xp.concatenate([0 * last, smiles.times[..., :-1]], axis=-1)
    parts = min(max(math.ceil(_ROWS / count), 2), 8)
    shares_left = np.arange(parts - 1, -1, -1, dtype=dtype) / parts
    within = smiles.times[..., None] - (smiles.times - starts)[..., None] * shares_left
    times = xp.concatenate([within.reshape(*last.shape[:-1], -1), last * np.array(_LATER, dtype)], axis=-1)

    spot, first = _positive(smiles.market.spot), xp.where(smiles.times > 0, smiles.times, last).min(axis=-1)
    near, far = (xp.maximum(smiles.vol(spot, time) * xp.sqrt(time), 2e-3) for time in (first, last[..., 0]))
    places = xp.arcsinh(xp.minimum(_REACH * far, 8) / near)[..., None] * np.linspace(-1, 1, _LEVELS, dtype=dtype)
    return times, spot[..., None] * xp.exp(near[..., None] * xp.sinh(places))


def local_vols(smiles: Smiles, times: Array, levels: Array, lift: Numeric) -> Array:
    """For a `LocalVol` with these times and levels, once `lift` is added to every implied vol."""
    market, xp = smiles.market, namespace(smiles, times, levels, lift)
    rank = max(len(market.shape), times.ndim - 1, levels.ndim - 1, np.ndim(lift))
    starts = xp.concatenate([0 * times[..., :1], times[..., :-1]], axis=-1)
    start, end = (in_front(each, rank)[:, None] for each in (starts, times))
    end = xp.where(end > start, end, start + 1e-3)  # a row of no length is never used
    time, level = (start + end) / 2, in_front(levels, rank)[None]

    def vol(origin: Array, time: Array) -> Array:
        given = smiles.vol(origin, time)
        return xp.maximum(given + lift, _LEAST_SHARE * given + 1e-6)

    carry, shift = Carry.until(market, time), displacement(market, time)
    origin = carry.origin(level)
    strike, implied = origin - shift, vol(origin, time)
    distance, variance = xp.log(strike / _positive(market.spot - shift)), implied**2 * time
    step = _STEP * xp.sqrt(variance + distance**2 + 1e-6)
    below, above = (vol(shift + strike * xp.exp(side * step), time) ** 2 * time for side in (-1, 1))
    density = density_ratio(distance, variance, (above - below) / (2 * step), (above + below - 2 * variance) / step**2)

    # What the implied vol's change with time adds. Dividends already paid leave less of the asset to carry it.
    forward_variance = (vol(origin, end) ** 2 * end - vol(origin, start) ** 2 * start) / (end - start)
    added = (forward_variance - implied**2) * (strike * carry.growth / level) ** 2
    local = xp.maximum(implied**2 + added, (_LEAST_SHARE * implied) ** 2) / xp.maximum(density, _LEAST_DENSITY)
    return xp.moveaxis(xp.minimum(xp.sqrt(local), 0.8 * MAX_VOL), (0, 1), (-2, -1))


def _positive(spot: Array) -> Array:
    return namespace(spot).where(spot > 0, spot, 1)
