"""Asian and lookback options with early exercise or cash dividends, on a lattice in log(spot / state) and log(state).

In these coordinates the spot's noise moves only the first, and a fixing shifts both by an amount that depends
only on the first. With a floating strike the lattice holds the value per unit of state, which without cash dividends
needs only one node on the second.
Both axes follow the path of the forward and widen with the uncertainty, and a step interpolates between
them: steps may have any length, and the probabilities are always valid.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Lookback
from jaxlat.models import BlackScholes, cash_owed, is_escrowed, pays_cash
from jaxlat.numerics import (
    Pair,
    epsilon,
    interpolate,
    larger,
    largest_in_chunk,
    pick,
    quick_log,
    richardson,
    running_sum,
    stencil,
    take,
    total,
    with_edges,
)
from jaxlat.numerics.kinks import positive_part
from jaxlat.solvers.base import Solver, Violations, rounding_error, unsupported
from jaxlat.solvers.path.averaging import PathOption, Timeline, timeline
from jaxlat.solvers.path.axes import LEAST_KEPT, REACH, Axis, Moments, axes
from jaxlat.solvers.path.limits import StochasticPathSolver, deviation_violation
from jaxlat.solvers.path.state import WITH_ANY_DIVIDENDS, fixed_strike, gain, log_move, opening, share_of
from jaxlat.solvers.twin import at_least_european

MAX_DEVIATION = 3.0
"""Of the log spot at expiry. Beyond it the nodes are too far apart to interpolate."""
_EASE = 0.05
"""Steps grow to full length over about this share of them, to resolve an exercise boundary near today's state."""
_BRANCHES = 5
"""Gauss-Hermite points a step. Three would recombine into a tree, whose saw-tooth spoils the extrapolation."""
_POINTS = 4
"""Nodes in each interpolation."""
_OFFSETS = np.arange(_POINTS, dtype=np.int32)[None, None]


class Date(NamedTuple):
    """A time on the lattice. Its nodes stand for the state before it takes in the spot."""

    leads: Axis
    states: Axis
    exercise: Array
    before_fixing: Array
    """The share that the spot takes in the state which early exercise pays on, just before any fixing."""
    after_fixing: Array
    onward: Array
    """The share that the spot takes in the state which is carried on."""


class PathLattice(StochasticPathSolver[PathOption, BlackScholes]):
    """Five-branch steps with cubic interpolation, and one Richardson pass.

    The finer run cuts the life into `steps` steps and one more for each date, and each of those into `parts`.
    It has `leads` by `states` nodes.
    """

    steps: int
    parts: int
    leads: int
    states: int
    european: tuple[Solver, ...] = dataclasses.field(default=(), repr=False)
    """Methods for the price without early exercise, below which this one does not go."""
    coarseness: float = dataclasses.field(default=1.0, repr=False)
    """How many times the closest spacing that rounding allows its nodes must keep."""

    handles = (WITH_ANY_DIVIDENDS,)
    forward_limit = 24

    def price(self, contract: PathOption, model: BlackScholes) -> Array:
        return at_least_european(self._extrapolated(contract, model)[0], contract, model, self.european)

    def error(self, contract: PathOption, model: BlackScholes, price: Array) -> Array:
        """The gap to a coarser result, and a share of that one's extrapolation in case the two agree by chance."""
        coarser = dataclasses.replace(self._scaled(0.5), steps=self.steps // 2)
        rough, correction = coarser._extrapolated(contract, model)
        margin = 2 if isinstance(contract, Lookback) else 3.5  # an average's exercise boundary converges less evenly
        margin *= 1 + pays_cash(model)  # and so do the paths that a dividend takes near 0
        rounding = math.sqrt(self.steps * self.parts) * rounding_error(price + model.spot, contract)
        return margin * (abs(price - rough) + abs(correction) / 20) + rounding

    def working_size(self, contract: PathOption, model: BlackScholes) -> int:
        return math.prod(self._sizes(contract, model))

    def resolution(self) -> float:
        return 2 * REACH / self.leads

    def violations(self, contract: PathOption, model: BlackScholes) -> Violations:
        yield from super().violations(contract, model)
        yield deviation_violation(contract, model, MAX_DEVIATION, "an Asian or a lookback option on a lattice")
        if pays_cash(model):
            paid = cash_owed(model, contract.expiry)
            requirement = f"must be worth at most {1 - LEAST_KEPT:.0%} of the spot for an Asian or a lookback option"
            yield unsupported("dividends", paid, paid > (1 - LEAST_KEPT) * model.spot, requirement)

    def _extrapolated(self, contract: PathOption, model: BlackScholes) -> Pair:
        """The price, and how much of it the extrapolation adds."""
        line = timeline(contract, model, _cuts(lax.stop_gradient(contract), self.steps))
        fine = self._hold(contract, model, line.split(self.parts))
        rough = self._scaled(0.5)._hold(contract, model, line.split(self.parts // 2))
        hold = larger(0, richardson([rough, fine], [1, 2], [1]))  # in this order a NaN stays one
        now = gain(contract, model.spot, opening(contract, model, line))
        exercised = contract.exercisable_today & ((now > fine) | (now > hold))
        return jnp.where(exercised, larger(now, 0), hold), fine - rough

    def _scaled(self, factor: float) -> "PathLattice":
        """Squared spacings in step with the time step, so that one pass removes the errors of both."""
        leads, states = (round(size * math.sqrt(factor)) for size in (self.leads, self.states))
        return dataclasses.replace(self, leads=leads, states=states, coarseness=self.coarseness / math.sqrt(factor))

    def _sizes(self, contract: PathOption, model: BlackScholes) -> tuple[int, int]:
        return self.leads, 1 if contract.strike is None and not pays_cash(model) else self.states

    def _hold(self, contract: PathOption, model: BlackScholes, line: Timeline) -> Array:
        """The value today if not exercised today. The spot enters only through the last interpolation."""
        rows, columns = self._sizes(contract, model)
        unit = lax.stop_gradient(model.spot)
        state = larger(opening(contract, model, line), epsilon(unit) * unit)
        root = Moments(jnp.log(model.spot / state), jnp.log(state / unit), *[jnp.zeros_like(unit)] * 3)
        line = line._replace(cash=line.cash / unit)
        floating, has_fixings = contract.strike is None, getattr(contract, "fixings", None) is not None
        scaled = contract if floating else contract.with_fields(strike=fixed_strike(contract) / unit)
        strike = 0 * unit if floating else jnp.log(larger(fixed_strike(scaled), epsilon(unit)))
        dates = self._dates(contract, line, root, strike)

        def paid(date: Date, share: Array) -> Array:
            lead = date.leads.nodes(rows)[:, None]
            level = jnp.exp((not floating) * date.states.nodes(columns))[None]
            return gain(scaled, level * jnp.exp(lead), level * jnp.exp(log_move(contract, lead, share)))

        def settle(hold: Array, date: Date) -> Array:
            if contract.european is True:
                return hold
            payoff = paid(date, date.after_fixing)
            if has_fixings:
                payoff = jnp.where(contract.american, larger(payoff, paid(date, date.before_fixing)), payoff)
            return jnp.where(date.exercise, hold + positive_part(payoff - hold), hold)

        @jax.checkpoint
        def step(values: Array, terms: tuple) -> tuple[Array, None]:
            date, later, growth, variance, interest, cash, escrow = terms
            lead = date.leads.nodes(rows)
            move = log_move(contract, lead, date.onward)
            terms = values, later, lead - move + growth, variance, cash, escrow
            if pays_cash(model):
                hold = lax.cond(largest_in_chunk(cash + escrow > 0), _diffuse_with_cash, _diffuse, *terms)
            else:
                hold = _diffuse(*terms)
            discount = jnp.exp(floating * move - interest)[:, None]
            if columns == 1:
                return settle(hold * discount, date), None
            shifts = later.states.position(date.states.first + move)
            return settle(_slide(hold, shifts, discount), date), None

        first, last = pick(dates, 0), pick(dates, -1)
        values = paid(last, last.after_fixing)
        if not isinstance(contract, Lookback):
            values = positive_part(values, axis=0 if floating else 1)
        earlier, later, escrows = pick(dates, slice(-1)), pick(dates, slice(1, None)), line.escrows()
        terms = earlier, later, line.growth, line.variance, line.interest, line.cash, is_escrowed(model) * escrows
        values, _ = lax.scan(step, values, terms, reverse=True)

        row = interpolate(values, first.leads.position(root.lead), 6)
        if columns == 1:
            return row[0] * (state if floating else unit)
        # Until the next fixing the average stands still, so the right to exercise leaves a kink at the strike.
        kink = first.states.position(strike) if has_fixings and not floating and contract.european is not True else None
        return interpolate(row, first.states.position(root.state), 6, kink) * (state if floating else unit)

    def _dates(self, contract: PathOption, line: Timeline, root: Moments, strike: Array) -> Date:
        zero = jnp.zeros_like(strike)
        if isinstance(contract, Lookback):
            # A new extreme is reflected: twice the overshoot is, in law, what the unseen path added (Levy).
            shares = [2 - jnp.append(False, line.drops).astype(zero.dtype)] * 3
        else:  # the trapezoidal rule, whose weight at a date is half behind it and half ahead
            behind, fixing = jnp.append(zero, line.spread / 2), jnp.append(zero, line.fixing)
            ahead = jnp.append(line.spread / 2, zero)
            earlier = line.past + line.today + jnp.append(zero, running_sum(behind + fixing + ahead)[:-1])
            shares = [share_of(weight, earlier) for weight in (behind, behind + fixing, behind + fixing + ahead)]
        exercise = (line.exercise | contract.american) & (running_sum(line.length) > 0)
        terms = lax.stop_gradient((contract, line, shares[-1], root, strike))
        leads, states = axes(*terms, self.leads, self.states, self.coarseness)
        return Date(leads, states, jnp.append(False, exercise), *shares)


def _cuts(contract: PathOption, steps: int) -> Array:
    """Shares of the expiry. An average moves fastest as it starts, so a late window gets half of them or more."""
    even = np.arange(1, steps) / steps
    ticks = jnp.asarray(even**2 / (even + _EASE) * (1 + _EASE), contract.expiry.dtype)
    if isinstance(contract, Lookback):
        return ticks
    first = contract.start if contract.fixings is None else contract.fixings.min()
    wait = jnp.clip(first / contract.expiry, 0, 1)
    before = wait / 2 + wait**64 / 2  # but a window of next to no length needs none
    late = wait + (ticks - before) * (1 - wait) / jnp.where(before < 1, 1 - before, 1)
    return jnp.where(ticks < before, ticks * wait / jnp.where(before > 0, before, 1), late)


def _branches(variance: Array, spacing: Array) -> Pair:
    """The moves in the log of the spot over a step, about its forward, and their chances."""
    nodes, odds = np.polynomial.hermite_e.hermegauss(_BRANCHES)
    # The variance enters through the probabilities, so that a step of no length has derivatives too.
    deviation = lax.stop_gradient(jnp.sqrt(larger(variance, spacing**2 / 12)))
    stay = jnp.asarray(np.arange(_BRANCHES) == _BRANCHES // 2, variance.dtype)
    chances = stay + variance / deviation**2 * (jnp.asarray(odds / odds.sum(), variance.dtype) - stay)
    jumps = deviation * jnp.asarray(nodes, variance.dtype)
    return jumps - jnp.log1p(jnp.sum(chances * jnp.expm1(jumps))), chances  # makes the forward exact


def _diffuse_with_cash(values: Array, later: Date, leads: Array, variance: Array, cash: Array, escrow: Array) -> Array:
    """As `_diffuse`, for a step that pays `cash` or holds an `escrow`. Each column then moves in its own way."""
    jumps, chances = _branches(variance, later.leads.spacing)
    per_state = jnp.exp(-later.states.nodes(values.shape[1]))[None, None]
    risky = jnp.exp(leads)[None, :, None] - escrow * per_state
    spots = risky * jnp.exp(jumps)[:, None, None] + (escrow - cash) * per_state
    inner = len(values) // 8
    lowest, higher = jnp.exp(later.leads.nodes(len(values))[np.array([0, inner])])
    first, weights = stencil(later.leads.position(quick_log(larger(spots, lowest))), len(values), _POINTS)
    rows = first[..., None] + _OFFSETS[None]
    columns = np.arange(values.shape[1], dtype=np.int32)[None, None, :, None]
    entries = take(values.ravel(), rows * columns.size + columns)
    # Cash can take a low spot far under the nodes, even to 0. The value there is taken to be linear in the spot.
    shortfall = jnp.sum(chances[:, None, None] * larger(lowest - larger(spots, 0), 0), axis=0)
    under = shortfall * ((values[0] - values[inner]) / (higher - lowest))[None]
    return jnp.sum(chances[:, None, None, None] * weights * entries, axis=(0, 3)) + under


def _diffuse(values: Array, later: Date, leads: Array, variance: Array, *_: Array) -> Array:
    """The mean of the rows of `values` over one step about each of `leads`."""
    axis = later.leads
    jumps, chances = _branches(variance, axis.spacing)
    first, weights = stencil(axis.position(leads[None] + jumps[:, None]), len(values), _POINTS)
    weights = weights * chances[:, None, None]
    if values.shape[1] == 1:  # XLA would otherwise work out the weights again for every term
        return jnp.sum(weights * take(values[:, 0], first[..., None] + _OFFSETS), axis=(0, 2))[:, None]
    return total(weights[b, :, i, None] * take(values, first[b] + i) for b in range(_BRANCHES) for i in range(_POINTS))


def _slide(values: Array, shifts: Array, factor: Array) -> Array:
    """Each row read off `shifts` nodes further along, times `factor`. Beyond its ends a row is constant."""
    size = values.shape[1]
    margin = size // 2
    padded = with_edges(values, margin)
    first, weights = stencil(shifts + margin, 2 * margin + 1, _POINTS)
    windows = jax.vmap(lambda row, start: lax.dynamic_slice_in_dim(row, start, size + _POINTS - 1))(padded, first)
    return total((factor * weights[:, i, None]) * windows[:, i : i + size] for i in range(_POINTS))
