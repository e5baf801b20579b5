"""Dupire's forward equation, which gives European options of every strike and expiry from one solve.

With x the strike over the forward, the undiscounted call in units of the forward obeys c_t = vol**2 x**2 c_xx / 2
(Dupire 1994, "Pricing with a smile"). The unknown here is its time value c - max(1 - x, 0), which is small in both
wings and so keeps its digits. The grid depends on the model alone, so an option's price does not depend on the others.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.batching import WHOLE_MODEL, Sharing
from jaxlat.contracts import Vanilla
from jaxlat.features import Term
from jaxlat.models import LocalVol, discount, pays_cash, stretch_at
from jaxlat.numerics import (
    IMPLICIT_SHARE,
    Pair,
    at_least,
    dot,
    is_traced,
    lagrange_weights,
    larger,
    largest_in_chunk,
    magnitude,
    smaller,
    stencil,
)
from jaxlat.record import date_tolerance
from jaxlat.solvers.base import Route, Routes, Solver, rounding_error
from jaxlat.solvers.implicit.operators import Operator, extrapolated
from jaxlat.solvers.limits import Deterministic, has_no_variance
from jaxlat.solvers.timeline import Period, timeline

_REACH = 16.0
"""In the log of x. Less than exp(-reach) of the price comes from paths that return from so far away."""
_FINEST = {np.dtype(np.float64): 5e-4, np.dtype(np.float32): 3e-3}
"""Nodes are evenly spaced within this distance of the forward. Closer ones would lose more to rounding."""
_SATURATED = 1e4
"""A total variance beyond which prices no longer change."""
_STEPS = 4
"""In each period, on the coarse grid. The value at an expiry is interpolated between them."""
_STENCIL = 6
_GAUSS = 12**-0.5
_LEAST_LEFT = 0.05
"""The share of itself that the forward is taken to keep, when a dividend would take more."""


class ForwardEquation(Solver[Vanilla, LocalVol]):
    """European options under local vol, extrapolated from two grids."""

    nodes: int
    """On each side of the forward, on the coarse grid."""
    periods: int
    """For each tenfold growth of the variance. The model's own dates add to them."""

    handles = ({Vanilla, LocalVol, Term.CURVES, Term.CASH_DIVIDENDS, Term.PROPORTIONAL_DIVIDENDS},)

    def price(self, contract: Vanilla, model: LocalVol) -> Array:
        grid, periods = _Grid(self.nodes, model.spot.dtype), self._periods(model)
        forwards, table = _solve(model, periods, grid, contract.expiry)

        # An expiry on an ex-date is read from the start of the next period, when the dividend has been paid.
        starts, expiry = periods.start, contract.expiry
        slack = date_tolerance(expiry)
        last_paid = jnp.max(jnp.where(periods.ex_date & (periods.end <= expiry + slack), periods.end, 0))
        begun = (starts < expiry - slack) | (starts <= last_paid + slack)
        slot = jnp.max(jnp.where(periods.real & begun, np.arange(len(starts)), 0))
        elapsed = expiry - starts[slot]
        forward = forwards[slot] * jnp.exp(periods.carry[slot] * elapsed)
        share = smaller(elapsed / periods.length[slot], 2.0)
        in_time = lagrange_weights(_STEPS * share, _STEPS + 1)

        x = contract.strike / forward
        index, weights, offset = grid.stencil(x)
        rows = table[slot, np.arange(_STEPS + 1)[:, None], index[None]]
        time_value = jnp.sum(in_time[:, None] * weights[None] * rows) + offset
        # A dividend cannot take the spot below 0, which leaves its mean above the forward by the time value at 0.
        excess = jnp.where(contract.is_call, 0, table[slot, 0, 0])
        intrinsic = jnp.where((x > 1) == contract.is_call, 0, contract.sign * (1 - x))
        value = at_least(intrinsic + time_value - excess, 0.0)
        value = -at_least(-value, jnp.where(contract.is_call, -jnp.inf, -x))  # a put is worth at most its strike
        return discount(model.rate, expiry) * forward * value

    def error(self, contract: Vanilla, model: LocalVol, price: Array) -> Array:
        rough = dataclasses.replace(self, nodes=self.nodes // 2, periods=self.periods // 2).price(contract, model)
        return abs(price - rough) + self.nodes * rounding_error(price, contract)

    def shortcuts(self, contract: Vanilla, model: LocalVol) -> Routes:
        """For `Auto`: the routes of the options that need no rollback. Further routes must follow."""
        if is_traced(model):  # it copes with vols of 0, so a gradient in them need not carry a route for that limit
            return [Route((contract.expiry == 0) | (model.spot == 0), Deterministic()), Route(contract.european, self)]
        # The nodes crowd about the spot. A stress can move that onto the wall of a short expiry's smile.
        near, least = model.spot_vols().values[0], model.vols[0].min()
        is_centred = bool((near < 10 * least) | (near < 1))
        return [Route(has_no_variance(contract, model), Deterministic()), Route(is_centred and contract.european, self)]

    def sharing(self) -> Sharing:
        return WHOLE_MODEL

    def working_size(self, contract: Vanilla, model: LocalVol) -> int:
        return 6 * self.nodes

    def _periods(self, model: LocalVol) -> Period:
        """Between the model's dates, and those at which the variance near the spot has grown by a fixed factor."""
        frozen = lax.stop_gradient(model)
        least = _FINEST[model.spot.dtype] ** 2 / 4
        count = math.ceil(self.periods * math.log10(_SATURATED / least))
        variances = np.geomspace(least, _SATURATED, count, dtype=model.spot.dtype)
        vols = larger(frozen.spot_vols().values, larger(frozen.vols.max(axis=-1) / 20, 0.01))
        # A calm row must not get long periods: the paths have spread by then, to where the vol may still be high.
        cuts = _times_of_variance(frozen, jnp.asarray(variances), lax.cummax(vols) ** 2)
        return timeline(Vanilla(kind="call", strike=0.0, expiry=cuts[-1]), model, [cuts[:-1]])


class _Grid:
    """Nodes in x that are evenly spaced in asinh(log(x) / finest)."""

    def __init__(self, nodes: int, dtype: np.dtype) -> None:
        self.nodes, self.dtype, self.finest = nodes, dtype, _FINEST[dtype]
        self.spacing = math.asinh(_REACH / self.finest) / nodes
        logs = self.finest * np.sinh(self.spacing * np.arange(-nodes, nodes + 1))
        diffusion = Operator.diffusion(logs)
        source = (logs == 0) * diffusion.down * -np.expm1(logs[nodes - 1])  # what it makes of the kink in max(1 - x, 0)
        tables = logs, np.gradient(logs), np.expm1(logs), diffusion, source
        self.logs, self.widths, self.gains, self.diffusion, self.source = jax.tree.map(
            lambda x: jnp.asarray(x, dtype), tables
        )

    def stencil(self, x: Array) -> tuple[Array, Array, Array]:
        """The time value at `x` is the sum of its values at the indices times the weights, plus the offset.

        The offset removes the time value's kink at x = 1, so that what is interpolated is the call or the put.
        """
        logs = jnp.log(jnp.clip(x, math.exp(-_REACH), math.exp(_REACH)))
        first, weights = stencil(jnp.arcsinh(logs / self.finest) / self.spacing + self.nodes, len(self.logs), _STENCIL)
        index, weights = jnp.stack([first + k for k in range(_STENCIL)]), jnp.moveaxis(weights, -1, 0)
        across = larger(jnp.where(x > 1, -1, 1)[None] * self.gains[index], 0)
        return index, weights, jnp.sum(weights * across, axis=0)

    def advance(self, values: Array, model: LocalVol, period: Period, forward: Array, steps: int) -> Array:
        """The time values as a period opens with this forward, and after each of so many equal steps through it."""
        row, length = model.vols[stretch_at(model.times, period.middle[None])[0]], period.length / steps

        # The nodes drift through the surface with the forward. Two Gauss points give that as a line in time.
        early, late = (
            _averaged_vols(model, row, self.logs + jnp.log(forward) + period.carry * period.length * share, self.widths)
            for share in (0.5 - _GAUSS, 0.5 + _GAUSS)
        )

        def step(values: Array, number: Array) -> Pair:
            vols = (early + late) / 2 + (late - early) * ((number + 0.5) / steps - 0.5) / (2 * _GAUSS)
            variance = length * vols**2
            operator, source = self.diffusion.times(variance), self.source * variance
            solve, rate = operator.times(IMPLICIT_SHARE).implicit_solver(), operator(values) + source
            values += solve(rate + (1 / 2 - IMPLICIT_SHARE) * operator(solve(rate)))
            return values, values

        return jnp.vstack([values, lax.scan(step, values, jnp.arange(steps, dtype=self.dtype))[1]])

    def pay(self, values: Array, paid: Array, left: Array) -> Array:
        """The time values once the share `paid` of the forward has gone in cash, and the share `left` is the new one.

        A call struck at K is then worth what one struck at K + cash was.
        """
        x = (1 + self.gains) * left + paid
        index, weights, offset = self.stencil(x)
        unpaid = jnp.where(paid > 1 - _LEAST_LEFT, larger(1 - x, 0) / left - larger(-self.gains, 0), 0)
        return (jnp.sum(weights * values[index], axis=0) + offset) / left + unpaid


class _State(NamedTuple):
    forward: Array
    coarse: Array
    fine: Array


def _averaged_vols(model: LocalVol, row: Array, log_spots: Array, widths: Array) -> Array:
    """A `row` of the model's vols, averaged about each node under a triangle that reaches `widths` to either side.

    Sampled so, the row's kinks leave an error that does not depend on where they fall, and can be extrapolated.
    """
    levels = jnp.log(model.levels)
    beyond = log_spots[None] - levels[:, None]
    near = larger(1 - magnitude(beyond) * (1 / widths[None]), 0)
    ramps = larger(beyond, 0) + widths[None] / 6 * near**3
    return row[0] + dot(jnp.diff(row) / jnp.diff(levels), ramps[:-1] - ramps[1:])


def _times_of_variance(model: LocalVol, variances: Array, rates: Array) -> Array:
    """When each of `variances` has built up, if variance grows at these `rates` over the model's rows."""
    starts = jnp.pad(model.times[:-1], (1, 0))
    spans = jnp.where(starts[1:] < jnp.inf, jnp.diff(starts), jnp.inf)
    built = jnp.pad(jnp.cumsum(spans * rates[:-1]), (1, 0))
    row = jnp.sum(built[None, 1:] < variances[:, None], axis=1)
    return starts[row] + (variances - built[row]) / rates[row]


def _solve(model: LocalVol, periods: Period, coarse: _Grid, horizon: Array) -> Pair:
    """Each period's opening forward, and its time values by step and node. Periods after `horizon` are skipped."""
    fine = _Grid(2 * coarse.nodes, coarse.dtype)

    def cross(state: _State, period: Period) -> tuple[_State, Array]:
        rough = coarse.advance(state.coarse, model, period, state.forward, _STEPS)
        close = fine.advance(state.fine, model, period, state.forward, 2 * _STEPS)
        state = _State(state.forward * period.kept * jnp.exp(period.carry * period.length), rough[-1], close[-1])
        if pays_cash(model):
            state = lax.cond(period.ex_date, pay, lambda state, _: state, state, period.cash)
        return state, extrapolated(close[::2, ::2], rough)

    def pay(state: _State, cash: Array) -> _State:
        paid = cash / state.forward
        left = larger(1 - paid, _LEAST_LEFT)
        return _State(state.forward * left, coarse.pay(state.coarse, paid, left), fine.pay(state.fine, paid, left))

    def skip(state: _State, period: Period) -> tuple[_State, Array]:
        return state, jnp.broadcast_to(state.coarse, (_STEPS + 1, len(state.coarse)))

    def visit(state: _State, each: tuple[Period, Array]) -> tuple[_State, Pair]:
        later, rows = lax.cond(each[1], jax.checkpoint(cross), skip, state, each[0])
        return later, (state.forward, rows)

    needed = largest_in_chunk(periods.real & (periods.start <= horizon * (1 + 1e-5)))
    zero = jnp.zeros_like(model.spot)
    return lax.scan(visit, _State(model.spot, zero * coarse.logs, zero * fine.logs), (periods, needed))[1]
