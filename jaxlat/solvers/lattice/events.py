"""Carry the values back across a date: onto the earlier period's nodes, through dividend, barriers and exercise."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts import Vanilla
from jaxlat.numerics.arrays import larger
from jaxlat.numerics.projection import Span, positive_part, positive_span, projected, restricted
from jaxlat.solvers.lattice.grid import FAR, Grid, to_logs, to_spots
from jaxlat.solvers.lattice.problem import Layers, Problem
from jaxlat.solvers.lattice.readout import resample
from jaxlat.solvers.lattice.step import odds_down
from jaxlat.solvers.timeline import Period, barriers, is_escrowed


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


def cross(problem: Problem, period: Period, grid: Grid, later: Grid, layers: Layers) -> Layers:
    """From the values at the start of the `later` grid to those at the end of `period`, on `grid`."""
    contract, model, root, nodes, _ = problem
    logs = grid.logs(nodes, period.length)
    risky = to_spots(root, logs)
    spots = risky + period.escrow if is_escrowed(model) else risky
    moved, moved_logs = risky, logs
    if model.dividends is not None:
        moved = period.kept * risky if is_escrowed(model) else period.ex_dividend(risky)
        moved_logs = to_logs(root, moved)
    holds = [
        resample(problem, later, values, moved, moved_logs, bounded=problem.knock is not None and last)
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
    edge = problem.on_barrier(vanilla, before) + 0 * values
    return *vanilla, jnp.where(period.emptied, edge, _absorb(values, edge, inside, odds_down(problem, period, grid)))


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
