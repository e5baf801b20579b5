"""One option's values on fixed nodes, carried back through its periods and across their dates.

Steps are TR-BDF2's, with early exercise by the operator splitting of Ikonen and Toivanen (2004). A barrier between two
nodes takes the place of the one that lies beyond it (Shortley and Weller 1938).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Barriers, SpotContract
from jaxlat.models import LocalVol
from jaxlat.models.curve import stretch_at
from jaxlat.numerics.arrays import Mask, Numeric, larger
from jaxlat.numerics.loops import largest_in_chunk
from jaxlat.record import not_after
from jaxlat.solvers.implicit.grid import (
    CARRIED,
    STAGE,
    Operator,
    cell_widths,
    lagrange_weights,
    soft_ramp,
    soft_step,
    vols_at,
)
from jaxlat.solvers.lattice.pasting import expansion, value_at
from jaxlat.solvers.timeline import Period, is_escrowed

_SAMPLES = 8
"""For each cell, of a payoff whose kinks are not known."""
_CLOSEST = 1e-3
"""The least gap between a node and a barrier, as a share of a cell."""


class Layer(NamedTuple):
    values: Array
    lift: Array
    """The rate at which the right to exercise adds value at each node."""


Layers = tuple[Layer, ...]
"""The option. For a knock-in, the option that it turns into comes first."""


class _Walls(NamedTuple):
    """The barriers during one step."""

    passed: Array
    nodes: Array
    """The nodes, with those that have passed a barrier moved onto it."""


class _Differences(NamedTuple):
    diffusion: Operator
    drift: Operator
    widest: Array

    def operator(self, variance: Array, growth: Array) -> Operator:
        # With less variance than this, a neighbour would have a negative weight.
        spread, drift = self.diffusion.times(larger(variance, abs(growth) * self.widest)), self.drift.times(growth)
        return Operator(spread.down + drift.down, spread.up + drift.up)


class Rollback:
    """Nodes at `logs` of the ratio to `root`, the risky part of today's spot. A period takes so many `steps`."""

    def __init__(
        self, contract: SpotContract, model: LocalVol, root: Array, logs: Array, steps: int, smooth: bool
    ) -> None:
        self.contract, self.model, self.root, self.steps, self.smooth = contract, model, root, steps, smooth
        self.barriers = contract.barriers()
        self.knocks_in = self.barriers is not None and self.barriers.knock == "in"
        self.gains, self.nodes = jnp.expm1(logs), root * jnp.exp(logs)
        self.gaps = self.nodes[:-1] * jnp.expm1(jnp.diff(logs))
        self.widths, self.log_widths = root * cell_widths(self.gains), cell_widths(logs)
        self.differences = self._differences(None)
        if not is_escrowed(model):
            self.variances = vols_at(model, model.vols, jnp.log(root) + logs, self.log_widths) ** 2

    def at_expiry(self) -> Layers:
        values = [self._payoff()]
        if self.barriers is not None and self.knocks_in:
            values.append(self.barriers.rebate + 0 * values[0])
        return tuple(Layer(each, 0 * each) for each in values)

    def cross(self, layers: Layers, period: Period) -> Layers:
        """From just after a period's closing date back to its start."""
        earlier = layers
        if self.barriers is not None or self.model.dividends is not None or self.contract.exercise_dates is not None:
            eventful = period.ex_date | period.watched | (period.exercisable & ~period.expires)
            earlier = lax.cond(largest_in_chunk(eventful), self._before_date, lambda x, _: x, layers, period)
        earlier = lax.fori_loop(0, self.steps, lambda number, x: self._step(x, period, number), earlier)
        return jax.tree.map(lambda new, old: jnp.where(period.real, new, old), earlier, layers)

    def today(self, layers: Layers, first: Period, risky: Array) -> tuple[Array, Array]:
        """The value at the middle node, with its derivatives in the `risky` spot, and whether it is exercised."""
        near = slice(len(self.nodes) // 2 - 2, len(self.nodes) // 2 + 3)

        def read(layer: Layer, alive: Mask) -> tuple[Array, Array]:
            coefficients = expansion(self.gains[near], layer.values[near], alive & (layer.lift[near] == 0))
            return value_at(coefficients, risky / self.root - 1, convex=False), layer.lift[near][2] > 0

        if (barriers := self.barriers) is None:
            return read(layers[0], True)
        passed = first.guarded & barriers.are_passed(self.nodes[near] + first.escrow_at(0), first.start)
        if_hit = read(layers[0], True) if self.knocks_in else (barriers.rebate, False)
        hit = barriers.are_hit_today(self.model.spot)
        return jax.tree.map(lambda a, b: jnp.where(hit, a, b), if_hit, read(layers[-1], ~passed))

    def _step(self, layers: Layers, period: Period, number: Array) -> Layers:
        length = jnp.where(period.real, period.length, 1) / self.steps
        time = (self.steps - 0.5 - number).astype(length.dtype) * length
        escrow = period.escrow_at(time) if is_escrowed(self.model) else 0.0
        implicit = STAGE / 2 * length
        variance, growth, decay = (implicit * x for x in (self._variance(period, escrow), period.carry, period.rate))
        walls, floor = self._walls(period, time, escrow), self._floor(self.nodes + escrow)
        differences = [self.differences] * self.knocks_in + [self._differences(walls) if walls else self.differences]
        operators = [each.operator(variance, growth) for each in differences]

        def stage(layers: Layers, weight: int, carried: list[Numeric]) -> Layers:
            """Solving for the change keeps the rounding in the matrix from acting on the whole value."""
            done: list[Layer] = []
            for (values, lift), operator, extra in zip(layers, operators, carried, strict=True):
                own = walls if len(done) == len(layers) - 1 else None
                if own:
                    values = self._on_walls(values, own, layers[0].values, escrow)
                known = weight * (operator(values) - decay * values + implicit * lift) + extra
                if own:
                    edge = self._on_walls(values, own, done[0].values if done else values, escrow)
                    known = jnp.where(own.passed, (1 + decay) * (edge - values), known)
                values += operator.implicit_step(known, decay)
                if not done and self.smooth:
                    free = self.contract.american & (~own.passed if own else True)
                    values = jnp.where(free, self._exercise(values, self.nodes + escrow), values)
                elif not done and self.contract.american is not False:
                    held = values - weight * implicit * lift
                    values = larger(jnp.where(own.passed, -jnp.inf, floor) if own else floor, held)
                    lift = (values - held) / (weight * implicit)
                done.append(Layer(values, lift))
            return tuple(done)

        first = stage(layers, 2, [0.0] * len(layers))
        return stage(first, 1, [CARRIED * (a.values - b.values) for a, b in zip(first, layers, strict=True)])

    def _variance(self, period: Period, escrow: Numeric) -> Array:
        row = stretch_at(self.model.times, period.middle[None])[0]
        if not is_escrowed(self.model):
            return self.variances[row]
        spots = self.nodes + escrow
        return vols_at(self.model, self.model.vols[row], jnp.log(spots), self.log_widths * self.nodes / spots) ** 2

    def _differences(self, walls: _Walls | None) -> _Differences:
        """Central ones. At the two ends the value is linear, so that only the drift acts."""
        gaps = self.gaps
        if walls is not None:
            gaps = jnp.where(walls.passed[1:] | walls.passed[:-1], larger(jnp.diff(walls.nodes), _CLOSEST * gaps), gaps)
        below, above = gaps[:-1] / self.nodes[1:-1], gaps[1:] / self.nodes[1:-1]
        down, up = 1 / (below * (below + above)), 1 / (above * (below + above))
        lowest, highest = self.nodes[:1] / gaps[:1], -self.nodes[-1:] / gaps[-1:]
        drift = (0 * lowest, -above * down, highest), (lowest, below * up, 0 * highest)
        both = Operator(jnp.pad(down, 1), jnp.pad(up, 1)), Operator(*map(jnp.concatenate, drift))
        spread, slope = (each if walls is None else each.times(~walls.passed) for each in both)
        return _Differences(spread, slope, jnp.pad(above, 1))

    def _walls(self, period: Period, time: Array, escrow: Numeric) -> _Walls | None:
        if self.barriers is None or self.barriers.monitoring is not None:
            return None
        passed, nodes = jnp.zeros_like(self.nodes, bool), self.nodes
        for direction, exists, level, _ in self.barriers.sides(period.start + time):
            beyond = period.guarded & exists & (direction * (self.nodes + escrow - level) <= 0)
            passed, nodes = passed | beyond, jnp.where(beyond, level - escrow, nodes)
        return _Walls(passed, nodes)

    def _on_walls(self, values: Array, walls: _Walls, plain: Array, escrow: Numeric) -> Array:
        """The values, with what touching a barrier is worth at the nodes that have passed it."""
        if self.knocks_in:
            return jnp.where(walls.passed, self._interpolate(plain, walls.nodes), values)
        assert self.barriers is not None
        # An American holder can exercise an instant before.
        return jnp.where(walls.passed, larger(self._floor(walls.nodes + escrow), self.barriers.rebate), values)

    def _floor(self, spots: Array) -> Array:
        payoff = self.contract.exercise_value(spots)
        worthwhile = payoff > 0 if self.contract.has_linear_gain else True
        return jnp.where(self.contract.american & worthwhile, payoff, -jnp.inf)

    def _before_date(self, layers: Layers, period: Period) -> Layers:
        """Undo Bermudan exercise, the dividend and American exercise, and then the test of the barriers.

        The test follows the dividend but is undone last, so that its jump is neither interpolated nor softened twice.
        """
        values, escrowed = [layer.values for layer in layers], is_escrowed(self.model)
        spots = self.nodes + period.escrow
        if self.contract.exercise_dates is not None:
            after = self.nodes + (period.escrow * period.kept - period.cash if escrowed else 0)
            values[0] = jnp.where(period.exercisable & ~period.expires, self._exercise(values[0], after), values[0])
        if self.model.dividends is not None:
            lower = self.nodes * period.kept
            if not escrowed:  # a dividend larger than the spot leaves 0, which is a kink
                lower = soft_ramp(lower - period.cash, period.kept * jnp.minimum(self.widths, self.nodes))
            values = [jnp.where(period.ex_date, self._interpolate(each, lower), each) for each in values]
        held = values[0]
        if self.contract.american is not False:
            jumps = period.ex_date | (period.watched & ~period.guarded & (not self.knocks_in))
            values[0] = jnp.where(self.contract.american & jumps, self._exercise(held, spots), held)
        if (barriers := self.barriers) is not None:
            alive = self._survivors(barriers, period, period.kept * spots - period.cash)
            # An American holder who is about to be knocked out exercises first, even before the dividend.
            dead = held if self.knocks_in else larger(self._floor(spots), barriers.rebate)
            values[-1] = jnp.where(period.watched, alive * values[-1] + (1 - alive) * dead, values[-1])
        return tuple(Layer(x, jnp.where(period.ex_date, 0, old.lift)) for x, old in zip(values, layers, strict=True))

    def _survivors(self, barriers: Barriers, period: Period, ex_dividend: Array) -> Array:
        """The share of each node that passes the test on the period's date: softened, where the value jumps."""
        soft = jnp.ones_like(ex_dividend)
        for direction, exists, level, _ in barriers.sides(period.end):
            soft *= jnp.where(exists, soft_step(direction * (ex_dividend - level), period.kept * self.widths), 1)
        if barriers.monitoring is not None:
            return soft
        # Walls after the date close the jump, unless the dividend changes what exercise pays. Walls before it hide it.
        is_last = period.expires | (barriers.window is not None and not_after(barriers.window[1], period.end))
        exercises = self.contract.american & (not self.knocks_in)
        jumps = jnp.where(period.ex_date, is_last | exercises, is_last & ~period.guarded)
        return jnp.where(jumps, soft, ~barriers.are_passed(ex_dividend, period.end))

    def _exercise(self, values: Array, spots: Array) -> Array:
        """The greater of the values and the payoff, with the kink between them softened."""
        gain = self.contract.gain(spots) - values
        return values + soft_ramp(gain, abs(cell_widths(gain)) + 1e-9 * self.root)

    def _payoff(self) -> Array:
        """Averaged about each node, as in `soft_ramp`."""
        if not self.contract.has_linear_gain:
            places = np.linspace(-1, 1, 2 * _SAMPLES + 1, dtype=self.nodes.dtype)[1:-1, None]
            samples = self.contract.exercise_value(self.nodes[None] * jnp.exp(places * self.log_widths[None]))
            return jnp.sum((1 - abs(places)) * samples, axis=0) / _SAMPLES
        values = self._exercise(0 * self.nodes, self.nodes)
        if (paying := self.contract.paying_range()) is not None:
            values *= soft_step(self.nodes - paying[0], self.widths) * soft_step(paying[1] - self.nodes, self.widths)
        return values

    def _interpolate(self, values: Array, points: Array) -> Array:
        """By cubics, and by a straight line below the nodes."""
        within = jnp.clip(points, self.nodes[0], self.nodes[-1])
        first = jnp.clip(jnp.searchsorted(self.nodes, within, method="scan_unrolled") - 2, 0, len(values) - 4)
        index = first[None] + np.arange(4, dtype=np.int32)[:, None]
        inside = jnp.sum(lagrange_weights(self.nodes[index], within) * values[index], axis=0)
        return inside - larger(within - points, 0) * (values[1] - values[0]) / self.gaps[0]
