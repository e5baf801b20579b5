"""The least bending of a smile between its strikes that takes away any arbitrage which the spline alone has made.

A spline through a coarse grid with a peak, as before earnings, can be too concave or dip below the row before. Such a
row gets further knots, whose variances are found by an interior-point method (Nocedal and Wright 2006, 19.2). Any other
row stays as it is, and so does one that cannot be mended because its own vols hold an arbitrage.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxlat.models.smiles import Carry, Smiles, density_ratio, displacement, in_front, spline_bends
from jaxlat.numerics import cdf, is_traced, known_value, may_hold, namespace

_PARTS, _MOST_KNOTS = 16, 160
"""Each cell is cut into so many parts, or as many as keep a row within about so many knots."""
_FINE = 24
"""So many strikes seldom need mending. Under `jit` they get none, as it takes seconds to compile, needed or not."""
_ROUNDS, _LEAST_PRODUCT = 40, 1e-3
"""Of the search. The product of a margin and its multiplier stops at this, so that the result is smooth."""
_NEGLIGIBLE = 1e-6
"""A shortfall, times the normal density at its distance from the forward."""


class _Rows(NamedTuple):
    """Each field has an entry for each knot. Variances are total ones."""

    knots: Array
    variance: Array
    bend: Array
    distance: Array
    """The log moneyness."""
    stretch: Array
    """The slope of the log strike in the distance."""
    places: Array
    """The log strikes of the same origins in the row before."""
    earlier: Array
    """That row's variance there."""

    def margins(self) -> Array:
        """The density ratio, and the variance's growth as a share of itself: negative where there is arbitrage."""
        xp, variance, bend = namespace(self), self.variance, self.bend
        gaps = xp.diff(self.knots)
        leaving = xp.diff(variance) / gaps - gaps * (2 * bend[..., :-1] + bend[..., 1:]) / 6
        last = leaving[..., -1:] + gaps[..., -1:] * (bend[..., -2:-1] + bend[..., -1:]) / 2
        slope, variance = xp.concatenate([leaving, last], -1), xp.maximum(variance, 1e-12)
        bend = self.stretch * (self.stretch * bend + (1 - self.stretch) * slope)
        density = density_ratio(self.distance, variance, self.stretch * slope, bend)
        return xp.stack([density, 1 - self.earlier / variance])

    def weights(self) -> Array:
        """Far from the forward, an arbitrage is worth nothing."""
        xp = namespace(self)
        return xp.exp(-(self.distance**2) / (2 * xp.maximum(self.variance, 1e-12)))

    def fall_short(self) -> Array:
        return (self.margins() * self.weights()[None] < -_NEGLIGIBLE).any(axis=(0, -1))

    def need_mending(self, parts: int) -> Array:
        """Where a row falls short, though its given strikes hold no arbitrage."""
        xp, given = namespace(self), _Rows(*(field[..., ::parts] for field in self))
        normal, deviation = cdf if xp is jnp else scipy.special.ndtr, xp.sqrt(xp.maximum(given.variance, 1e-12))
        strikes, above = xp.exp(given.distance), deviation / 2 - given.distance / deviation
        slopes = xp.diff(normal(above) - strikes * normal(above - deviation)) / xp.diff(strikes)
        rounding = 1e3 * np.finfo(slopes.dtype).eps
        is_convex = (xp.diff(slopes, prepend=-1, append=0) > -rounding).all(axis=-1)
        is_above = (given.margins()[1] * given.weights() >= -_NEGLIGIBLE).all(axis=-1)
        return self.fall_short() & is_convex & is_above


def mended(smiles: Smiles) -> Smiles:
    """Where the values are known and no row needs it, the smiles keep their own knots."""
    count, known = smiles.knots.shape[-1], jax.tree.map(known_value, smiles)
    parts = min(_PARTS, math.ceil(_MOST_KNOTS / count))
    if parts == 1 or (is_traced(known) and count >= _FINE):
        return smiles
    if not may_hold(_rows(_refined(known, parts)).need_mending(parts)):
        return smiles
    xp, fine = namespace(smiles), _refined(smiles, parts)
    rows, times = _rows(fine), xp.where(fine.times > 0, fine.times, 1)[..., None]
    with jax.ensure_compile_time_eval():  # a known surface stays known under a user's `jit`
        variance, bend = map(xp.asarray, _changes(rows, parts))
    return fine._replace(knots=rows.knots, variances=fine.variances + variance / times, bends=fine.bends + bend / times)


def _refined(smiles: Smiles, parts: int) -> Smiles:
    """The same splines, with further knots."""
    xp = namespace(smiles)
    shares = np.arange(parts, dtype=smiles.knots.dtype) / parts

    def between(ends: Array, sag: Array | float = 0.0) -> Array:
        inner = (1 - shares) * ends[..., :-1, None] + shares * ends[..., 1:, None] - sag
        return xp.concatenate([inner.reshape(*ends.shape[:-1], -1), ends[..., -1:]], -1)

    bends = (2 - shares) * smiles.bends[..., :-1, None] + (1 + shares) * smiles.bends[..., 1:, None]
    sag = xp.diff(smiles.knots)[..., None] ** 2 * shares * (1 - shares) * bends / 6
    return smiles._replace(
        knots=between(smiles.knots), variances=between(smiles.variances, sag), bends=between(smiles.bends)
    )


def _rows(smiles: Smiles) -> _Rows:
    xp, market, rank = namespace(smiles), smiles.market, len(smiles.market.shape)
    times, carry = smiles.times[..., None], Carry(*(each[..., None] for each in smiles.carry))
    shift = xp.moveaxis(displacement(market, in_front(smiles.times, rank)), 0, -1)[..., None]
    origins = carry.origin(xp.exp(smiles.knots))
    distance = xp.log((origins - shift) / xp.maximum(market.spot[..., None, None] - shift, 1e-12))
    before = np.maximum(np.arange(times.shape[-2], dtype=np.int32) - 1, 0)
    places = xp.log(xp.maximum(Carry(*(each[..., before, :] for each in carry)).forward(origins), 1e-12))
    origins = xp.moveaxis(xp.broadcast_to(origins, (*market.shape, *origins.shape[-2:])), (-2, -1), (0, 1))
    earlier = smiles.variance(origins, xp.reshape(before, (-1, *[1] * (rank + 1))))
    earlier = xp.moveaxis(earlier, (0, 1), (-2, -1))
    starts = xp.concatenate([0 * times[..., :1, :], times[..., :-1, :]], -2)
    stretch = 1 + (carry.paid - shift) * carry.growth / xp.exp(smiles.knots)
    fields = smiles.knots, smiles.variances * times, smiles.bends * times, distance, stretch, places, earlier * starts
    return _Rows(*xp.broadcast_arrays(*fields))


@jax.jit(static_argnums=1)
def _changes(rows: _Rows, parts: int) -> tuple[Array, Array]:
    """In the variances and their bends. Each row must stay above the one before, as that has been mended."""
    # The rows of all surfaces of a batch go in turn, as the first of each has nothing `earlier`.
    flat = _Rows(*(field.reshape(-1, field.shape[-1]) for field in rows))
    nothing = jnp.zeros_like(flat.knots, shape=(2, flat.knots.shape[1]))

    def next_row(before: tuple[Array, Array], row: _Rows) -> tuple[tuple[Array, Array], Array]:
        row = row._replace(earlier=row.earlier + jnp.where(row.earlier > 0, jnp.interp(row.places, *before), 0))
        changes = lax.cond(row.need_mending(parts), lambda: _mend(row, parts), lambda: nothing)
        return (row.knots, changes[0]), changes

    _, changes = lax.scan(next_row, (flat.knots[0], nothing[0]), flat)
    return changes[:, 0].reshape(rows.knots.shape), changes[:, 1].reshape(rows.knots.shape)


def _mend(row: _Rows, parts: int) -> Array:
    """The unknown `x` has the change in each new knot's variance, as a share of it."""
    fixed = lax.stop_gradient(row)
    count = len(row.knots)
    to_variance = np.eye(count, dtype=row.knots.dtype)[:, np.arange(count) % parts > 0] * fixed.variance[:, None]
    to_bend = spline_bends(fixed.knots, to_variance)
    allowance = _NEGLIGIBLE / 2 / (fixed.weights() + _NEGLIGIBLE / 100)

    def moved(row: _Rows, x: Array) -> _Rows:
        return row._replace(variance=row.variance + to_variance @ x, bend=row.bend + to_bend @ x)

    def margins(row: _Rows, x: Array) -> Array:
        return (moved(row, x).margins() + allowance[None]).ravel()

    def step(row: _Rows, x: Array, slacks: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """Newton's, towards slacks that equal the margins and whose products with the multipliers are `wanted`."""
        wanted = jnp.maximum(jnp.mean(slacks * multipliers) / 5, _LEAST_PRODUCT)
        excess, slopes = margins(row, x) - slacks, jax.jacfwd(margins, 1)(fixed, x)
        curvature = stiffness + slopes.T @ ((multipliers / slacks)[:, None] * slopes)
        in_x = jnp.linalg.solve(curvature, slopes.T @ ((wanted - multipliers * excess) / slacks) - stiffness @ x)
        in_slacks = slopes @ in_x + excess
        in_multipliers = (wanted - multipliers * in_slacks) / slacks - multipliers
        falls = jnp.concatenate([-in_slacks / slacks, -in_multipliers / multipliers, 4 * abs(in_x)])
        share = lax.stop_gradient(1 / jnp.maximum(1.05 * falls.max(), 1))
        return x + share * in_x, slacks + share * in_slacks, multipliers + share * in_multipliers

    with jax.default_matmul_precision("highest"):
        stiffness, x = to_bend.T @ to_bend, jnp.zeros_like(to_bend[0])
        slacks = jnp.maximum(margins(fixed, x), 1)
        start = x, slacks, 1 / slacks
        found = lax.fori_loop(0, _ROUNDS, lambda _, state: step(fixed, *state), start)
        solved = jnp.isfinite(jnp.concatenate(found)).all() & ~moved(fixed, found[0]).fall_short()
        # One more step carries the derivatives, by the implicit function theorem. A failed search must not spoil them.
        x, *_ = step(row, *(jnp.where(solved, *pair) for pair in zip(found, start, strict=True)))
        return jnp.where(solved, jnp.stack([to_variance @ x, to_bend @ x]), 0)
