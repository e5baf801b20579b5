"""Carry the values back across a date: onto the earlier period's nodes, through dividend, barriers and exercise."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts import Barriers
from jaxlat.numerics.arrays import Mask, Numeric, larger
from jaxlat.numerics.projection import Span, positive_part, positive_span, projected, restricted
from jaxlat.solvers.lattice.grid import FAR, Grid, to_logs, to_spots
from jaxlat.solvers.lattice.problem import Layers, Problem
from jaxlat.solvers.lattice.readout import Reading
from jaxlat.solvers.lattice.step import odds_down
from jaxlat.solvers.timeline import Period, is_escrowed


def after_expiry(problem: Problem, period: Period, grid: Grid) -> Layers:
    """The values from which the induction starts, given the last period.

    A contract with a linear gain is worth nothing then, and `cross` exercises it. Any other payoff has kinks that
    `cross` could not find, so these are already its values before the date.
    """
    contract, barriers = problem.contract, problem.barriers

    def payoff(nodes: Array) -> Array:
        spots = to_spots(problem.root, grid.logs(nodes, period.length)) + period.escrow
        after = contract.gain(period.ex_dividend(spots))
        if contract.american is False:
            return after
        return jnp.where(contract.american, larger(contract.gain(spots), after), after)

    values = jnp.zeros_like(problem.nodes) if contract.has_linear_gain else projected(payoff, problem.nodes)
    return (values, 0 * values + barriers.rebate) if barriers is not None and barriers.knock == "in" else (values,)


def cross(problem: Problem, period: Period, grid: Grid, later: Grid, layers: Layers) -> Layers:
    """From the values at the start of the `later` grid to those at the end of `period`, on `grid`."""
    date = _Date(problem, period, grid)

    def carried() -> Layers:
        holds = date.carried_back(later, layers)
        return tuple(jnp.where(period.expires, old, new) for old, new in zip(layers, holds, strict=True))

    holds = problem.if_needed(~period.expires, carried, layers)
    if (barriers := problem.barriers) is None:
        return (date.exercised(holds[0]),)
    return date.knocked(barriers, holds)


class _Date:
    """The nodes at the end of a period, and what exercise pays there."""

    def __init__(self, problem: Problem, period: Period, grid: Grid) -> None:
        self.problem, self.period, self.grid = problem, period, grid
        contract = problem.contract
        self.logs = grid.logs(problem.nodes, period.length)
        self.risky = to_spots(problem.root, self.logs)
        spots = self.risky + period.escrow if is_escrowed(problem.model) else self.risky
        self.cum_gain, self.ex_gain = contract.gain(spots), contract.gain(period.ex_dividend(spots))

        # An American holder whom the dividend would leave better off has no reason to exercise before it.
        early = contract.american & period.ex_date & (self.cum_gain > self.ex_gain).any()
        self.gain = jnp.where(early & ~(period.expires & (self.ex_gain > self.cum_gain)), self.cum_gain, self.ex_gain)
        self.unpaid = ~period.expires | contract.has_linear_gain  # see `after_expiry`
        self.allowed = (early | period.exercisable) & self.unpaid
        self.noise = 64 * np.finfo(spots.dtype).eps * (spots + abs(self.gain))

    def carried_back(self, later: Grid, layers: Layers) -> Layers:
        """The later period's values, at the spots to which the dividend takes these nodes."""
        problem, period, dividends = self.problem, self.period, self.problem.model.dividends
        spots, logs = self.risky, self.logs
        if dividends is not None:
            spots = period.kept * spots - (0 if is_escrowed(problem.model) else period.cash)
            logs = to_logs(problem.root, spots)
        bounded = [False] * (len(layers) - 1) + [problem.barriers is not None]
        readings = [Reading(problem, later, *each) for each in zip(layers, bounded, strict=True)]
        holds = tuple(reading.at_nodes(larger(spots, 0), logs) for reading in readings)
        if dividends is None or dividends.cash is None or is_escrowed(problem.model):
            return holds

        def with_kink() -> Layers:
            """A dividend larger than the spot leaves 0."""
            ripple = positive_part(spots, self.noise) - larger(spots, 0)
            return tuple(hold + each.slope_at_zero * ripple for hold, each in zip(holds, readings, strict=True))

        return problem.if_needed(spots[0] < 0, with_kink, holds)

    def exercised(self, hold: Array) -> Array:
        def premium() -> Array:
            if self.problem.contract.paying_range() is None:
                return jnp.where(self.allowed, positive_part(self.gain - hold, self.noise), 0)
            return jnp.where(self.allowed, restricted(self.gain - hold, self._paying(self.gain - hold)), 0)

        return self.problem.if_needed(self.allowed, lambda: hold + premium(), hold)

    def knocked(self, barriers: Barriers, holds: Layers) -> Layers:
        """The values with the barriers tested, if they are on this date, and exercise where it is allowed."""
        problem, period, grid = self.problem, self.period, self.grid
        inside = Span(grid.lowest - problem.nodes, grid.highest - problem.nodes)
        survives = inside & self._survivors(barriers)
        if barriers.knock == "out":
            knocked_in: Layers = ()
            alive: tuple[Array, Array, Mask] = (holds[0], self.gain, self.allowed)
            dead = (barriers.rebate + 0 * self.gain, self.cum_gain, problem.contract.american)
        else:
            knocked_in = (self.exercised(holds[0]),)
            alive, dead = (holds[1], self.gain, False), (holds[0], self.ex_gain, period.exercisable & self.unpaid)
        survived, all_dead, not_dead = self._within((*alive, survives), (*dead, inside), (*dead, survives))
        edge = problem.on_barrier(barriers, knocked_in, self.cum_gain) + 0 * survived
        values = _absorb(survived + (all_dead - not_dead), edge, inside, odds_down(problem, period, grid))
        return *knocked_in, jnp.where(grid.emptied, edge, values)

    def _within(self, *cases: tuple[Array, Array, Mask, Span]) -> Array:
        """For each (hold, gain, whether exercise is allowed, span): the better of the two in the span; 0 outside."""
        hold, gain, allowed = (jnp.stack([jnp.asarray(case[k]) for case in cases]) for k in range(3))
        spans = Span(*map(jnp.stack, zip(*(case[3] for case in cases), strict=True)))
        premium = jnp.where(allowed[:, None], gain - hold, 0)
        spans = Span(*map(jnp.concatenate, zip(spans, spans & self._paying(premium), strict=True)))
        pieces = restricted(jnp.concatenate([hold, premium]), spans)
        return pieces[: len(cases)] + pieces[len(cases) :]

    def _paying(self, premium: Array) -> Span:
        """Where exercise pays, for each row of premiums."""
        span = positive_span(premium, jnp.broadcast_to(self.noise, premium.shape))
        if (levels := self.problem.contract.paying_range()) is None:
            return span
        ends = (self._offsets(jnp.clip(level, -1, 1e30)) for level in levels)
        return span & Span(*(jnp.broadcast_to(end, premium.shape) for end in ends))

    def _survivors(self, barriers: Barriers) -> Span:
        """Where the spot is between the barriers once the dividend is paid, if they are tested on this date."""
        ends = {direction: jnp.full_like(self.logs, -direction * 8 * FAR) for direction in (1, -1)}
        for direction, exists, level, _ in barriers.sides(self.period.end):
            ends[direction] = jnp.where(exists & self.period.watched, self._offsets(level), ends[direction])
        return Span(ends[1], ends[-1])

    def _offsets(self, level: Numeric) -> Array:
        """From each node, in cells, to the spot that the dividend takes to `level`."""
        period = self.period
        log = to_logs(self.problem.root, jnp.where(level < 0, 0, (level + period.cash) / period.kept - period.escrow))
        return self.grid.position(log, period.length) - self.problem.nodes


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
