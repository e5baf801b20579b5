"""A lattice for early exercise on two assets that converges smoothly at any correlation and any vols.

Its axes are the log ratio of the assets and the common factor that is independent of it. A step is then a product
of two trinomial steps, and the ridge along which a minimum or maximum changes hands is a row of nodes.

The nodes are constants. The spots enter through an interpolant at the root and the other parameters through the
weights, so derivatives lose nothing to kinks, and stay true where an axis has no variance.

The backward driver can take a basket as its spot, and the log ratio as a second factor. Its implicit steps then took
half this lattice's time on American puts, but erred eight times as much. They have no ridge, and only one yield.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Rainbow
from jaxlat.models import TwoAssets
from jaxlat.numerics import (
    Pair,
    at_least,
    cdf,
    choose,
    epsilon,
    interpolate,
    larger,
    pdf,
    pick,
    quotient,
    set_interior,
    total,
)
from jaxlat.solvers.base import Violations, unsupported
from jaxlat.solvers.lattice.pasting import paste_by_lines
from jaxlat.solvers.two_factor.formulas import EARLY, RainbowSolver, Stulz, of_both, variance_of_difference
from jaxlat.solvers.two_factor.quadrature import BasketQuadrature

MAX_DEVIATION = 4.0

_REACH = 5.3
"""Standard deviations of nodes either side of the mean path. A share of 1e-7 of the paths ends beyond them."""
_STAGES = (1, 1 / 2, 1 / 4, 1 / 8)
"""The shares of the most steps at which a rollback moves to a smaller square, as the paths have spread less by then."""
_OPENING, _ZOOM = 32, 4
"""The first 1 / _OPENING of the option's life runs on a lattice that is `_ZOOM` times finer, for the Greeks' sake. It
takes _ZOOM**2 / _OPENING as many steps as the whole life, a half, so it fits the same square."""
_THIN = 0.02
"""No axis is spaced for less than this share of the higher vol, so that an axis without variance still has a width."""
_STENCIL = 5
"""Nodes in each interpolation: the fewest that are centred on a node and leave gamma an error above second order."""
_OUTER = 0.18
"""For `paste`. Across a boundary a step looks like something between a trinomial's 1/6 and a normal's 0.196."""
_WIDTH = 0.7
"""Of the kernel that smooths a kink, in nodes. It keeps (1 + x) exp(-x) of a wave as short as the spacing, with
x = (2 pi _WIDTH)**2 / 2, and so leaves 7e-4 of the saw-tooth."""
_SPLIT = 4
"""Rows of the payoff for each row of the lattice, which puts about three in the kernel's width."""
_KINK_STEPS = 12
"""A step has a variance of 1/3 in nodes, so this many spread a kink over two nodes."""
_OUT_OF_REACH = 1e30
_ALL = slice(None)


def european_solver(contract: Rainbow) -> RainbowSolver:
    return BasketQuadrature() if contract.linear else Stulz()


class PlaneLattice(RainbowSolver):
    """Extrapolated from `steps`, a multiple of 128, and half as many."""

    steps: int

    handles = (EARLY,)

    def price(self, contract: Rainbow, model: TwoAssets) -> Array:
        fine, coarse = _values(contract, model, self.steps, 2)
        value = 2 * fine - coarse
        value = at_least(value, european_solver(contract).price(*lax.stop_gradient((contract, model))))
        payoff = contract.exercise_value(model.first.spot, model.second.spot)
        slack = 1 + epsilon(value) ** 0.75
        exercised = contract.exercisable_today & (jnp.minimum(value, fine) <= payoff * slack) & (payoff > 0)
        return jnp.where(exercised, payoff, value)

    def error(self, contract: Rainbow, model: TwoAssets, price: Array) -> Array:
        fine, coarse, coarser = _values(contract, model, self.steps, 3)
        estimate = abs(fine - coarse) + abs(2 * fine - 3 * coarse + coarser)
        return estimate + math.sqrt(self.steps) * super().error(contract, model, price)

    def working_size(self, contract: Rainbow, model: TwoAssets) -> int:
        """A quarter of the square. A step keeps few copies, so an accelerator has room for more options a launch."""
        return (_half_width(self.steps) + 1) ** 2

    def resolution(self) -> float:
        return 0.5 / math.sqrt(self.steps)

    def violations(self, contract: Rainbow, model: TwoAssets) -> Violations:
        requirement = f"times sqrt(expiry) must be at most {MAX_DEVIATION:g} for early exercise on two assets"
        for name, asset in zip(("first", "second"), model.flat_assets, strict=True):
            too_wide = asset.vol**2 * contract.expiry > MAX_DEVIATION**2
            yield unsupported(f"{name}.vol", asset.vol, too_wide, requirement)


class Axes(NamedTuple):
    """Log spot i is its mean, plus `loadings[i]` times the ratio's deviation, plus the common factor's."""

    values: Array
    """Of each holding, today."""
    offsets: Array
    """The root along each axis: 0, with the derivatives in the spots."""
    ridge: Array
    """The change in log ratio that makes the holdings equal; infinite if that means nothing."""
    loadings: Array
    drifts: Array
    """Of each log spot, per year."""
    covariance: Array
    """Per year: of the ratio, of the common factor, and between them."""
    scales: Array
    """The vol for which each axis is spaced."""

    def along(self, logs: Array) -> Array:
        """Changes in the two log spots, as changes along the two axes."""
        return jnp.stack([logs[0] - logs[1], self.loadings[0] * logs[1] - self.loadings[1] * logs[0]])


def _axes(contract: Rainbow, model: TwoAssets) -> Axes:
    spots, vols, yields = (of_both(model, name) for name in ("spot", "vol", "dividend_yield"))
    units = jnp.asarray(contract.holdings, spots.dtype)
    # The weights of a minimum or maximum move the ridge, so they enter with the spots.
    moving, fixed = (spots, units) if contract.linear else (spots * units, 1)
    root = lax.stop_gradient(moving)
    logs = jnp.log(jnp.where(root > 0, moving, 1))
    ridge = jnp.where((root > 0).all() & (not contract.linear), logs[1] - logs[0], jnp.inf)

    ratio = variance_of_difference(vols[0], vols[1], model.correlation)
    leaning = vols[0] * (vols[0] - vols[1] + (1 - model.correlation) * vols[1])
    thin = _THIN * vols.max()
    # A ratio that barely moves would need axes too skewed for true Greeks, so it keeps a little covariance instead.
    loading = lax.stop_gradient(jnp.where(ratio > thin**2, leaning / ratio, 0.5))
    between = leaning - loading * ratio
    covariance = jnp.stack([ratio, vols[0] ** 2 - loading * (leaning + between), between])
    # Skewed axes magnify any difference between neighbouring columns. Spaced by the lesser loading, they err alike.
    skew = jnp.sqrt(ratio) * jnp.maximum(loading - 1, -loading)
    common = jnp.maximum(jnp.sqrt(larger(covariance[1], 0)), skew)
    # A high vol carries the paths that count away from the mean, so the nodes must spread further.
    spread = jnp.maximum(1, 1 + (vols.max() * jnp.sqrt(contract.expiry) - 1) / _REACH)
    scales = spread * jnp.maximum(jnp.stack([jnp.sqrt(ratio), common]), thin)

    drifts = model.flat_rate - yields - vols**2 / 2
    loadings = jnp.stack([loading, loading - 1])
    axes = Axes(fixed * root, logs, lax.stop_gradient(ridge), loadings, drifts, covariance, lax.stop_gradient(scales))
    return axes._replace(offsets=axes.along(logs - lax.stop_gradient(logs)))


def _half_width(steps: float) -> int:
    """A multiple of 4. A row is then one node over whole vectors, and each such node costs as much as a vector."""
    return 4 * math.ceil(_REACH * math.sqrt(steps / 3) / 4)


class Sheet:
    """A square of nodes that follows the mean path, spaced for `steps` steps from time 0 to `end`.

    It has room for `most` steps whatever it takes, so that all the sheets of a price share one compiled loop.
    """

    def __init__(self, plane: "Plane", end: Array, steps: Array) -> None:
        self.contract, self.model, axes, self.most = plane
        self.axes, self.end, self.steps, self.half = axes, end, steps, _half_width(self.most)
        self.nodes = jnp.arange(-self.half, self.half + 1, dtype=end.dtype)
        self.spacing = axes.scales * lax.stop_gradient(jnp.sqrt(3 * end / steps))
        self.columns = self.contract.sign * jnp.exp(self.nodes * self.spacing[1])
        # Rows stay still, and so on the ridge, for as much drift as the weights can take without turning negative.
        limit = axes.covariance[0] / self.spacing[0]
        self.resisted = lax.stop_gradient(jnp.clip(axes.along(axes.drifts)[0], -limit, limit))

    def phase(self, time: Array) -> Array:
        """Where the middle row stands from the mean path, in spacings."""
        ridge = jnp.nan_to_num(self.axes.ridge / self.spacing[0], posinf=0)
        place = ridge - jnp.round(ridge) - self.resisted * lax.stop_gradient(time) / self.spacing[0]
        return place - jnp.round(place)

    def places(self, time: Array) -> Pair:
        """Where the rows and the columns stand from the mean path."""
        return (self.nodes + self.phase(time)) * self.spacing[0], self.nodes * self.spacing[1]

    def read(self, values: Array, time: Array, rows: Array, columns: Array) -> Array:
        """Interpolate the values at other places, never across the ridge."""
        ridge = self.axes.ridge - lax.stop_gradient(self.axes.along(self.axes.drifts)[0] * time)
        rows, ridge = (x / self.spacing[0] - self.phase(time) + self.half for x in (rows, ridge))
        along = jax.vmap(interpolate, (None, 0, None, None))
        values = along(values, rows, _STENCIL, ridge)
        return along(values.T, columns / self.spacing[1] + self.half, _STENCIL, None).T

    def row_terms(self, time: Array, rows: Array) -> Pair:
        """Down the middle column: the underlying, and what it yields a year. Other columns are multiples."""
        axes = self.axes
        means = lax.stop_gradient(axes.drifts * time)
        first, second = (axes.values[i] * jnp.exp(means[i] + axes.loadings[i] * rows) for i in (0, 1))
        underlying = self.contract.combine(first, second)
        yields = of_both(self.model, "dividend_yield")
        incomes = first * yields[0], second * yields[1]
        return underlying, jnp.add(*incomes) if self.contract.linear else jnp.where(underlying == first, *incomes)

    def gain(self, rows: Array, strike: Array, near: slice = _ALL) -> Array:
        """What taking the underlying for the strike gains at each node, or giving it up for a put."""
        return rows[:, None] * self.columns[None, near] - self.contract.sign * strike

    def payoff(self) -> Array:
        """The values at expiry, averaged over finer rows, which resolve a strike that meets the ridge."""
        end, size, side = self.end, len(self.nodes), math.ceil(7 * _WIDTH)
        split = np.arange(-self.half - side, self.half + side + 1, 1 / _SPLIT)
        rows = (jnp.asarray(split, end.dtype) + self.phase(end)) * self.spacing[0]
        values = _smooth_ramp(self.gain(self.row_terms(end, rows)[0], self.contract.strike)).reshape(-1, _SPLIT, size)
        x = np.arange(-side, side, 1 / _SPLIT).reshape(-1, _SPLIT) / _WIDTH
        kernel = (3 - x**2) * np.exp(-(x**2) / 2)
        weights = np.ndenumerate((kernel / kernel.sum()).astype(end.dtype))
        return total(weight * values[row : row + size, part] for (row, part), weight in weights)

    def branches(self, now: Array, later: Array) -> Pair:
        """How many rows the square moves in one step, and the discounted weights of the nine branches."""
        dt, axes = later - now, self.axes
        slip = self.phase(now) - self.phase(later)
        shift = jnp.round(slip)
        moves = axes.drifts * dt
        means = axes.along(moves - lax.stop_gradient(moves)) / self.spacing + jnp.stack([slip - shift, 0 * slip])
        squares = axes.covariance[:2] * dt / self.spacing**2 + means**2
        down, across = jnp.stack([(squares - means) / 2, 1 - squares, (squares + means) / 2], axis=1)
        corners = jnp.asarray(np.outer([-1, 0, 1], [-1, 0, 1]) / 4, dt.dtype)
        weights = jnp.outer(down, across) + corners * (axes.covariance[2] * dt / (self.spacing[0] * self.spacing[1]))
        return shift.astype(np.int32), jnp.exp(-self.model.flat_rate * dt) * weights

    def roll_back(self, values: Array, last: Array) -> Array:
        """From the end to step `last`, with a further step to each Bermudan date between."""
        contract = self.contract
        shares = jnp.maximum(self.steps - jnp.arange(self.most + 1, dtype=values.dtype), last) / self.steps
        times = self.end * shares
        left = jnp.clip(self.most * jnp.asarray([*_STAGES[1:], 0], values.dtype), last, self.steps)
        stops, ends = self.end * (left / self.steps), (self.steps - left).astype(np.int32)
        allowed, sharpness = jnp.broadcast_to(contract.american, times.shape), jnp.zeros_like(times)
        if (dates := contract.exercise_dates) is not None:
            dates = jnp.sort(dates)
            inside = (dates > 0) & (dates >= times[-1]) & (dates < times[0])
            # If the next date is only a few steps on, the value meets the payoff in a curve rather than a kink.
            wait = jnp.diff(jnp.minimum(dates, contract.expiry), append=contract.expiry[None]) * self.steps / self.end
            kinked = jnp.where(inside, jnp.clip(wait / _KINK_STEPS - 0.5, 0, 1), 0)
            times = jnp.concatenate([jnp.where(inside, dates, -1), times])
            order = jnp.argsort(-times)
            allowed, sharpness = (jnp.concatenate(pair)[order] for pair in ((inside, allowed), (kinked, sharpness)))
            times, ends = times[order], ends + jnp.sum(inside[None] & (dates[None] >= stops[:, None]), 1, np.int32)

        def prepare(now: Array, later: Array, allowed: Array) -> tuple:
            underlying, income = self.row_terms(now, self.places(now)[0])
            # Where exercise is not allowed, it is priced out of reach.
            strike = jnp.where(allowed, contract.strike, contract.sign * _OUT_OF_REACH)
            flows = income * (later - now), self.model.flat_rate * contract.strike * (later - now)
            return *self.branches(now, later), (underlying, strike), flows

        def step(near: slice, number: Array, padded: Array) -> Array:
            shift, weights, (underlying, strike), (income, interest) = pick(tables, number)
            size = len(self.nodes[near])
            rows = lax.dynamic_slice_in_dim(padded, 1 + shift, size + 2, allow_negative_indices=False)
            hold = total(weights[i, j] * rows[i : i + size, j : j + size] for i, j in np.ndindex(3, 3))
            exercise = self.gain(underlying[near], strike, near)
            if dates is not None:
                kink = lax.stop_gradient(sharpness)[number + 1] * _kink_correction(exercise - hold)
                return set_interior(padded, larger(exercise, hold) + kink)
            cost = self.gain(income[near], interest, near)
            return set_interior(padded, paste_by_lines(hold, exercise, cost, _OUTER))

        tables = jax.vmap(prepare)(times[1:], times[:-1], allowed[1:])
        for share, first, end in zip(_STAGES, [np.int32(0), *ends], ends, strict=False):
            margin = self.half - _half_width(share * self.most)
            near = slice(margin, len(values) - margin)
            # The edges stand still: one for the stencil, and a further row for the square's move.
            padded = jnp.pad(values[near, near], ((2, 2), (1, 1)), "edge")
            padded = lax.fori_loop(first, end, functools.partial(step, near), padded)
            values = jnp.pad(padded[2:-2, 1:-1], margin, "edge")
        return values


class Plane(NamedTuple):
    """An option's two sheets, for any number of steps up to `most`: one for its whole life, one for the opening."""

    contract: Rainbow
    model: TwoAssets
    axes: Axes
    most: int

    def opening(self, steps: Array) -> Sheet:
        return Sheet(self, self.contract.expiry / _OPENING, steps * (_ZOOM**2 / _OPENING))

    def roll_back(self, steps: Array) -> Array:
        """Today's values on the opening sheet. The sheets take turns in one loop, so that a rollback compiles once."""
        whole, opening = Sheet(self, self.contract.expiry, steps), self.opening(steps)

        def take_turn(values: Array, is_whole: Array) -> tuple[Array, None]:
            end, count, last = choose(
                is_whole, (whole.end, steps, steps / _OPENING), (opening.end, opening.steps, 0 * steps)
            )
            values = Sheet(self, end, count).roll_back(values, last)
            zoomed = whole.read(values, opening.end, *opening.places(opening.end))
            return jnp.where(is_whole, zoomed, values), None

        return lax.scan(take_turn, whole.payoff(), jnp.asarray([True, False]))[0]

    def at_spots(self, steps: Array, values: Array) -> Array:
        """The value at today's spots, from those on the opening sheet."""
        return self.opening(steps).read(values, 0 * steps, *self.axes.offsets[:, None])[0, 0]


def _values(contract: Rainbow, model: TwoAssets, most: int, count: int) -> Array:
    """The values from `most` steps, half as many and so on."""
    plane = Plane(contract, model, _axes(contract, model), most)
    ladder = jnp.asarray(most / 2 ** np.arange(count), contract.expiry.dtype)
    return jax.vmap(plane.at_spots)(ladder, lax.map(plane.roll_back, ladder))


def _smooth_ramp(gain: Array) -> Array:
    """max(gain, 0) averaged over the nearest nodes, by a normal kernel corrected to have no second moment.

    Sums over the nodes then come close to integrals wherever the kink falls between them.
    """
    width = _WIDTH * _slope(gain)
    near = abs(gain) < 7 * width
    x = quotient(gain, width, near)
    return jnp.where(near, width * (x * cdf(x) + pdf(x) / 2), larger(gain, 0))


def _kink_correction(gain: Array) -> Array:
    """The same aim within one node of the kink, for a gain that is straight no further than that.

    It adds the mean over a node's cell, and takes the same mass back so that it has no bias.
    """
    slope = _slope(gain)
    near = abs(gain) < slope
    x = quotient(abs(gain), slope, near)
    return jnp.where(near, slope * (larger(0.5 - x, 0) ** 2 / 2 - (1 - x) / 24), 0)


def _slope(gain: Array) -> Array:
    """The steepest change from one node to the next."""
    return jnp.sqrt(sum(change**2 for change in jnp.gradient(lax.stop_gradient(gain))))
