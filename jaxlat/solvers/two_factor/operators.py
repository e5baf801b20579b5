"""The pricing equation under stochastic variance and jumps, on a grid with a row for each variance.

Its parts along each axis are stepped implicitly. The correlation and the jumps reach across the grid, and are explicit.
Without stochastic variance the grid has one row.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.models import Affine, Heston, Jumps
from jaxlat.numerics import uneven
from jaxlat.numerics.arrays import Mask, dot, larger
from jaxlat.solvers.analytic.vanilla import black_with_limits

_IMPLICIT = 1 / 3
"""The least share of a step that may be implicit, at any correlation (in 't Hout and Mishra 2011)."""
_DAMPING = 1 + 0.5**0.5
"""The share at which no ripple changes sign and the finest die at once. It is of second order too, but less exact."""
_VARIANCE_POINTS = 5
"""Nodes in each difference along the variances. Few rows then do, and their matrices are small enough to be dense."""


class Rows(NamedTuple):
    """The variances, and the matrices that act on a column of values."""

    variances: Array
    generator: Array
    """Of the variance's own drift and noise."""
    covariation: Array
    """Applied to spot * delta, it gives the correlation's term."""


class Columns(NamedTuple):
    """The spots, and the weights on each node's lower neighbour, itself and its upper neighbour."""

    spots: Array
    slope: Array
    """For spot * delta."""
    bend: Array
    """For spot**2 * gamma / 2."""
    alive: Array
    """0 on a barrier, and 1 elsewhere."""


def rows_of(model: Affine, variances: Array) -> Rows:
    if not isinstance(model, Heston):
        return Rows(variances, 0 * variances[None], 0 * variances[None])
    count = len(variances)
    place = np.eye(count, dtype=variances.dtype)[uneven.neighbours(count, _VARIANCE_POINTS)]
    slope, bend = (jnp.sum(x[..., None] * place, 1) for x in uneven.derivative_weights(variances, _VARIANCE_POINTS))
    # At both ends the drift points inward and there is no noise, so neither needs a boundary condition.
    noisy, drift = variances.at[-1].set(0)[:, None], model.reversion * (model.long_variance - variances[:, None])
    generator = drift * slope + model.vol_of_vol**2 / 2 * noisy * bend
    return Rows(variances, generator, model.correlation * model.vol_of_vol * noisy * slope)


def columns_of(spots: Array, on_barrier: Array) -> Columns:
    """Differences in the spot itself, which are exact for a linear value. At an open end it is taken to be."""
    slope, bend = (weights.T for weights in uneven.derivative_weights(spots, 3))
    first, last = 1 / (spots[1] - spots[0]), 1 / (spots[-1] - spots[-2])
    slope = slope.at[:, 0].set(first * jnp.array([0, -1, 1])).at[:, -1].set(last * jnp.array([-1, 1, 0]))
    alive = jnp.ones_like(spots).at[np.array([0, -1])].set(~on_barrier)
    return Columns(
        spots, slope * (alive * spots)[None], bend.at[:, np.array([0, -1])].set(0) * spots[None] ** 2 / 2, alive
    )


def jump_matrix(jumps: Jumps, spots: Array) -> Array:
    """The matrix that takes a row of values to what jumps add to them in a year.

    The values are taken as linear between the nodes. Seen from one spot they are then a line through it, and an
    out-of-the-money call or put for each change of slope. A jump moves the line by its mean, and Black's formula gives
    what it adds to the rest.
    """
    before, strikes = jnp.broadcast_arrays(spots[None], spots[1:-1, None])
    side = jnp.where(before < strikes, 1, -1).astype(spots.dtype)
    options = black_with_limits(side, before * (1 + jumps.mean_return), strikes, jumps.deviation**2 + 0 * side)
    own_cell = np.eye(len(spots) - 1, dtype=spots.dtype)[:, np.minimum(np.arange(len(spots)), len(spots) - 2)]
    of_slopes = own_cell * (jumps.mean_return * spots)[None] - jnp.diff(jnp.pad(options, ((1, 1), (0, 0))), axis=0)
    return -jumps.intensity * jnp.diff(jnp.pad(of_slopes / jnp.diff(spots)[:, None], ((1, 1), (0, 0))), axis=0)


class Operator(NamedTuple):
    """The equation during one period: values change at the rate `along_axes + across`."""

    rows: Rows
    columns: Columns
    bands: Array
    """The three diagonals along the spots, for each row."""
    jumps: Array | None

    @classmethod
    def of(cls, rows: Rows, columns: Columns, jumps: Array | None, variances: Array, rate: Array, carry: Array) -> Self:
        first_order = (carry * columns.slope).at[1].add(-rate * columns.alive)
        return cls(rows, columns, variances[None, :, None] * columns.bend[:, None] + first_order[:, None], jumps)

    def along_axes(self, values: Array) -> Array:
        return _banded(self.bands, values) + dot(self.rows.generator, values)

    def across(self, values: Array) -> Array:
        # At both ends of a row, delta does not depend on the variance.
        deltas = _banded(self.columns.slope.at[:, np.array([0, -1])].set(0)[:, None], values)
        mixed = dot(self.rows.covariation, deltas)
        return mixed if self.jumps is None else mixed + dot(values, self.jumps)

    def step(
        self,
        values: Array,
        income: Array,
        dt: Array,
        payoff: Array | None = None,
        blur: Array | None = None,
        damped: Mask = False,
    ) -> tuple[Array, Array]:
        """The values and the income `dt` earlier, by the modified Craig-Sneyd scheme (in 't Hout and Welfert 2009).

        Early exercise for a `payoff` is by the splitting of Ikonen and Toivanen (2009). `income` is the rate at which a
        holder who should have exercised must be paid to wait. Each stage takes it from the one before, and corrects it.
        With a `blur`, the choice between holding and exercise is rounded off over about that much money.
        """
        share = jnp.where(damped, _DAMPING * dt, _IMPLICIT * dt)
        lower, middle, upper = -share * self.bands
        inverse = jnp.linalg.inv(jnp.eye(len(values), dtype=dt.dtype) - share * self.rows.generator)

        def stage(change: Array, income: Array) -> tuple[Array, Array]:
            change = lax.linalg.tridiagonal_solve(lower, 1 + middle, upper, (change + dt * income)[..., None])[..., 0]
            change = dot(inverse, change)
            if payoff is None:
                return change, income
            unpaid = change - dt * income
            shortfall = payoff - values - unpaid
            paid = larger(shortfall, 0) if blur is None else blur * jax.nn.softplus(shortfall / blur)
            return unpaid + paid, paid / dt

        explicit = dt * (self.across(values) + self.along_axes(values))
        guess, income = stage(explicit, income)
        change, income = stage(
            explicit + dt / 2 * self.across(guess) + (dt / 2 - share) * self.along_axes(guess), income
        )
        return values + change, income


def _banded(bands: Array, values: Array) -> Array:
    padded = jnp.pad(values, ((0, 0), (1, 1)))
    return bands[0] * padded[:, :-2] + bands[1] * values + bands[2] * padded[:, 2:]
