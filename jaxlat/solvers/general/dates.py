"""Carry the values back across a date: onto the earlier period's nodes, through dividend, barriers and exercise."""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts import Barrier, Vanilla
from jaxlat.numerics.arrays import Numeric, larger
from jaxlat.solvers.general.layout import FAR, Grid, to_logs, to_spots
from jaxlat.solvers.general.projection import Span, positive_part, positive_span, projected, restricted
from jaxlat.solvers.general.timeline import Period, barriers, is_escrowed

_STENCIL = 6

Layers = tuple[Array, ...]
"""The option's values at the nodes. For a knock-in, those of the vanilla that it turns into come first."""


class Problem(NamedTuple):
    contract: Any
    model: Any
    root: Array
    """The risky part of today's spot, without derivatives."""
    nodes: Array
    """0, 1, 2, ..."""
    early: bool
    """Whether exercise between dates may pay."""

    @property
    def knock(self) -> str | None:
        return self.contract.knock if isinstance(self.contract, Barrier) else None

    def gain(self, spots: Array) -> Array:
        """What exercise pays, without a call's or a put's floor at 0, so that it is smooth."""
        contract = self.contract
        if isinstance(contract, Vanilla):
            return contract.sign * (spots - contract.strike)
        return contract.exercise_value(spots)

    def on_barrier(self, layers: Layers, gain: Array) -> Numeric:
        """The value on touching a watched barrier. An American holder can exercise an instant before."""
        if self.knock == "in":
            return layers[0]
        if self.contract.american is False:
            return self.contract.rebate
        return jnp.where(self.contract.american & (gain > self.contract.rebate), gain, self.contract.rebate)


def after_expiry(problem: Problem, period: Period, grid: Grid) -> Layers:
    """The values from which the induction starts, given the last period.

    A call or put is worth nothing then, and `cross` exercises it. A user's payoff has kinks that `cross` could not
    find, so these are already its values before the date.
    """
    contract, _, root, nodes, _ = problem
    zeros = jnp.zeros_like(nodes)
    if isinstance(contract, Vanilla):
        return (zeros, zeros + problem.contract.rebate) if problem.knock == "in" else (zeros,)

    def payoff(logs: Array) -> Array:
        spots = to_spots(root, logs) + period.escrow
        after = problem.gain(period.ex_dividend(spots))
        return (
            after
            if contract.american is False
            else jnp.where(contract.american, larger(problem.gain(spots), after), after)
        )

    return (projected(payoff, grid.logs(nodes[0], period.length), grid.spacing, len(nodes)),)


def cross(problem: Problem, period: Period, grid: Grid, later: Grid, layers: Layers, tilts: Array) -> Layers:
    """From the values at the start of the `later` grid to those at the end of `period`, on `grid`.

    `tilts` are the odds of a step down against a step up, at each node.
    """
    contract, model, root, nodes, _ = problem
    logs = grid.logs(nodes, period.length)
    risky = to_spots(root, logs)
    spots = risky + period.escrow if is_escrowed(model) else risky
    moved, moved_logs = risky, logs
    if model.dividends is not None:
        moved = period.kept * risky if is_escrowed(model) else period.ex_dividend(risky)
        moved_logs = to_logs(root, moved)
    holds = [
        _resample(problem, later, values, moved, moved_logs, bounded=problem.knock is not None and last)
        for values, last in zip(layers, [False, True][-len(layers) :], strict=True)
    ]
    if isinstance(contract, Vanilla):  # nothing to interpolate yet
        holds = [jnp.where(period.expires, values, hold) for values, hold in zip(layers, holds, strict=True)]

    before, after = problem.gain(spots), problem.gain(period.ex_dividend(spots))
    early = contract.american & period.ex_date
    gain = jnp.where(early & ~(period.expires & (after > before)), before, after)
    allowed = early | period.exercisable
    noise = 64 * np.finfo(root.dtype).eps * (spots + abs(gain))

    def exercised(hold: Array) -> Array:
        return hold + jnp.where(allowed, positive_part(gain - hold, noise), 0)

    if not isinstance(contract, Vanilla):
        return (jnp.where(period.expires, layers[0], exercised(holds[0])),)
    if problem.knock is None:
        return (exercised(holds[0]),)

    inside = Span(grid.lowest - nodes, grid.highest - nodes)
    survives = inside & _survivors(problem, period, grid, logs)
    if problem.knock == "out":
        vanilla: Layers = ()
        alive, dead = (holds[0], gain, allowed), (problem.contract.rebate + 0 * gain, before, contract.american)
    else:
        vanilla = (exercised(holds[0]),)
        alive, dead = (holds[1], gain, False), (holds[0], after, period.exercisable)
    # What is alive where it survives, and what is dead in the rest of the inside.
    hold, gain, may = (
        jnp.stack([jnp.asarray(x), jnp.asarray(y), jnp.asarray(y)]) for x, y in zip(alive, dead, strict=True)
    )
    spans = Span(*(jnp.stack([part, whole, part]) for part, whole in zip(survives, inside, strict=True)))
    premium = jnp.where(may[:, None], gain - hold, 0)
    spans = Span(*map(jnp.concatenate, zip(spans, spans & positive_span(premium, noise[None]), strict=True)))
    pieces = restricted(jnp.concatenate([hold, premium]), spans)
    values = pieces[0] + pieces[3] + (pieces[1] - pieces[2]) + (pieces[4] - pieces[5])
    return (*vanilla, _absorb(values, problem.on_barrier(vanilla, before) + 0 * values, inside, tilts))


def _survivors(problem: Problem, period: Period, grid: Grid, logs: Array) -> Span:
    """Where the spot is between the barriers once the dividend is paid, if they are tested on this date."""
    ends = {side: jnp.full_like(period.end, -side * 2 * FAR) for side in (1, -1)}
    for side, exists, level, _ in barriers(problem.contract, period.end):
        log = to_logs(problem.root, (level + period.cash) / period.kept - period.escrow)
        ends[side] = jnp.where(exists & period.watched, log, ends[side])
    return Span(*((ends[side] - logs) / grid.spacing_at(period.length) for side in (1, -1)))


def _absorb(values: Array, edge: Array, inside: Span, tilts: Array) -> Array:
    """Impose the barriers' values, `edge`, on a function that has been restricted to the `inside`.

    The projection spills one node past a barrier. The density of the paths that survive is odd about it, apart
    from the drift's tilt, so the spill is reflected back. A constant `edge` must come out unchanged, and its
    projection is 1 + 1/24 one node inside and -1/24 one node outside.
    """
    for distance, side, tilt in ((-inside.low, 1, tilts), (inside.high, -1, 1 / tilts)):
        spill, on_barrier = jnp.roll(values, 2 * side), jnp.roll(edge, side)
        values = jnp.where(distance == 1, values - tilt * spill - (1 + tilt) * on_barrier / 24, values)
    return jnp.where((inside.low < 0) & (inside.high > 0), values, edge)


def _resample(problem: Problem, grid: Grid, values: Array, spots: Array, logs: Array, bounded: bool) -> Array:
    """The values at the start of `grid`, interpolated to other `spots`. If `bounded`, they are smooth only
    between the barriers, and are continued smoothly past them."""
    top = len(values) - 1
    own = to_spots(problem.root, grid.origin + grid.spacing * problem.nodes)

    def slope(values: Array, i: int) -> Array:
        run = own[i + 1] - own[i]
        return (values[i + 1] - values[i]) / jnp.where(run > 0, run, jnp.inf)

    # Less its straight upper end, a call is bounded, and a polynomial in the log suits it at any spacing.
    trend = slope(values, top - 1)
    values = values - trend * own
    position = (logs - grid.origin) / grid.spacing
    low, high = (jnp.clip(grid.lowest, 0, top), jnp.clip(grid.highest, 0, top)) if bounded else (0, top)
    within = jnp.where(position < low, low, jnp.where(position > high, high, position))
    first = jnp.clip(jnp.clip(jnp.floor(within) - (_STENCIL // 2 - 1), low, high + 1 - _STENCIL), 0, top + 1 - _STENCIL)
    stencil = [values.at[first.astype(np.int32) + k].get(mode="promise_in_bounds") for k in range(_STENCIL)]
    result = _lagrange(stencil, within - first)
    beyond = jnp.where(position < 0, slope(values, 0) * (spots - own[0]), 0)
    if bounded:  # a parabola, since a higher degree would magnify noise
        overshoot = jnp.clip(position - within, -4, 4)
        beyond = jnp.where(grid.lowest >= 0, 0, beyond)
        past_low, past_high = (position < low) & (grid.lowest >= 0), (position > high) & (grid.highest <= top)
        result = jnp.where(past_low, _lagrange(stencil[:3], within - first + overshoot), result)
        result = jnp.where(past_high, _lagrange(stencil[-3:], within - first + overshoot - (_STENCIL - 3)), result)
    return result + beyond + trend * spots


def _lagrange(values: list[Array], position: Array) -> Array:
    """The polynomial through `values` at 0, 1, 2, ..., by Newton's forward differences."""
    leading: list[Array] = []
    while values:
        leading.append(values[0] / math.factorial(len(leading)))
        values = [right - left for left, right in itertools.pairwise(values)]
    result = leading.pop()
    while leading:
        result = leading.pop() + (position - len(leading)) * result
    return result
