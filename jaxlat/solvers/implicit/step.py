"""The implicit scheme, on a mesh with a row for each value of a second factor and a column for each spot.

A step is that of the modified Craig-Sneyd scheme (in 't Hout and Welfert 2009): two stages, each implicit along one
axis after the other. The correlation and the jumps reach across the mesh, and are explicit. Early exercise is by the
operator splitting of Ikonen and Toivanen (2009).
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import BetweenDates
from jaxlat.models import Coefficients, LocalVol
from jaxlat.numerics import (
    IMPLICIT_SHARE,
    Numeric,
    choose,
    clamp,
    dot,
    epsilon,
    inverse_unpivoted,
    larger,
    largest_in_chunk,
    once,
    quotient,
    shifted,
    smaller,
    tridiagonal,
)
from jaxlat.solvers.backward import Layers, Leg, Mesh, Problem, State, gain_line, to_spots
from jaxlat.solvers.implicit.layout import longest_step, time_after
from jaxlat.solvers.implicit.operators import Operator, factor_differences, gaps, jump_matrix, relative_gaps

_TWO_FACTOR_SHARE = 1 / 3
"""The least share of a step that may be implicit, at any correlation (in 't Hout and Mishra 2011)."""
_SAMPLES = (np.arange(4) + 0.5) / 4
"""Where in each cell the coefficients are sampled."""
_BLUR = 1 / 4
"""The share of one step's cost of waiting over which `blurred` exercise is rounded off: a node or two."""
_TURN = 2.25
"""See `_made_up`. Any value from 2 to 2.5 gives about the least error in the vegas of American puts."""


class ImplicitSteps:
    """If `blurred`, exercise is rounded off, without which second derivatives miss the boundary's movement."""

    def __init__(self, problem: Problem, blurred: bool, moving: bool, spacing: Array) -> None:
        self.mesh, self.blurred = cast(Mesh, problem.mesh), blurred
        # Only a corridor changes the spots' ratios, and so what depends on them alone.
        self.of_ratios = None if moving and problem.widens else _of_ratios(problem, spacing * self.mesh.places)
        self.coefficients = None
        if isinstance(problem.model, LocalVol) and not moving and problem.guards is None:  # the nodes keep their spots
            spots = to_spots(problem.root, self.mesh.places)[None]
            self.coefficients = _averaged(problem, self.mesh.factors, spots, spots)
        self.factor_differences = factor_differences(self.mesh.factors) if len(self.mesh.factors) > 1 else None

    def __call__(self, leg: Leg, state: State, done: Array, most: int) -> State:
        problem, period, grid = leg
        done = jnp.minimum(done, grid.steps)
        last = jnp.minimum(done + most, grid.steps)
        midway = (time_after(period, grid, done) + time_after(period, grid, last)) / 2
        equation = _Equation(leg, self, midway)

        def step(number: Array, state: State) -> State:
            counts = jnp.minimum(done + number.astype(done.dtype) + np.arange(2, dtype=done.dtype), last)
            return equation.step(state, *time_after(period, grid, counts))

        if most == 1:
            return step(0 * done, state)
        if problem.reversible:  # it then stores the solves' results, which are dear, and works out all else again
            step = jax.checkpoint(step, prevent_cse=False, policy=tridiagonal.KEEPING_SOLVES)
        count = largest_in_chunk((last - done).astype(np.int32)) if problem.keeps_in_step else np.int32(most)
        return lax.fori_loop(np.int32(0), count, step, state)


@jax.custom_jvp
def _made_up(shortfall: Array, cost: Array) -> Array:
    """The positive part of the shortfall. Its slope turns gradually, over about one step's `cost` of waiting.

    A sharp turn would put the exercise boundary on a node, and vega would err several times as much.
    """
    return larger(shortfall, 0)


_made_up.defjvps(lambda change, _, shortfall, cost: change * (1 + jnp.tanh(_TURN * shortfall / cost)) / 2, None)


def _of_ratios(problem: Problem, logs: Array) -> tuple[Array, Array, Array | None]:
    """What depends only on the ratios between the spots: the gaps below and above each, and the matrix of jumps."""
    jumps = problem.model.jumps
    return *relative_gaps(logs[None]), None if jumps is None else jump_matrix(jumps, jnp.exp(logs))


def _averaged(problem: Problem, factors: Array, risky: Array, spots: Array) -> Callable[[Array], Coefficients]:
    """The coefficients at the nodes on any date, averaged under the triangle that a second difference spans.

    For the variance the mean is harmonic, as curvature goes with its inverse. A rough surface then needs no more nodes
    than a smooth one.
    """
    shares, (_, widths) = _SAMPLES.astype(factors.dtype), gaps(risky)
    sampled = problem.model.coefficients_at((spots + widths * shares[:, None]).reshape(1, -1), factors[:, None])

    def spread(cells: Sequence[Numeric]) -> Array:
        """Each cell's samples, shared out between its two nodes."""
        rising, falling = (widths * sum(map(operator.mul, weights, cells)) for weights in (shares, 1 - shares))
        return shifted(rising, 1) + falling

    def mean(values: Numeric) -> Array:
        values = jnp.atleast_2d(jnp.asarray(values, factors.dtype))
        if values.shape[1] == 1:
            return values
        return spread(jnp.split(values, len(shares), axis=1)) / spread([1.0] * len(shares))

    def on(date: Array) -> Coefficients:
        variance, *others = sampled(date)
        inverse = 1 / (jnp.minimum(variance, 1e8) + epsilon(factors) / 64)
        return Coefficients(1 / mean(inverse) + 0 * factors[:, None], *map(mean, others))

    return on


class _Factor:
    """The terms along the second factor, as matrices that act on a column of values.

    The scheme keeps its order whatever matrix stands in its implicit part (Steihaug and Wolfbrandt 1979). So all the
    steps of a block share that of the `longest`, and one inverse.
    """

    def __init__(self, bend: Array, slope: Array, coefficients: Coefficients, longest: Array) -> None:
        _, drift, noise, covariance = (jnp.asarray(each) + 0 * slope[:, :1] for each in coefficients)
        if drift.shape[1] > 1 or noise.shape[1] > 1:
            raise ValueError("a model's factor_drift and factor_variance must not depend on the spot")
        # At each end, only a drift inward needs no boundary condition. Nor does delta there depend on the factor.
        inward = np.array([1, *[0] * (len(slope) - 2), -1], drift.dtype)[:, None]
        self.generator = noise * bend + jnp.where(inward * drift < 0, 0, drift) * slope
        self.slope, self.covariance = slope, covariance * (inward == 0)
        self.implicit = lax.stop_gradient(_TWO_FACTOR_SHARE * longest * self.generator)
        matrix = np.eye(len(slope), dtype=slope.dtype) - self.implicit
        self.inverse = lax.platform_dependent(matrix, cpu=inverse_unpivoted, default=jnp.linalg.inv)


class _Equation:
    """The pricing equation during one block of steps, with its coefficients as they stand `midway`."""

    def __init__(self, leg: Leg, scheme: ImplicitSteps, midway: Array) -> None:
        self.problem, self.period, self.grid = self.leg = leg
        problem, period, grid = leg
        self.contract, self.midway, self.blurred, mesh = problem.contract, midway, scheme.blurred, scheme.mesh
        self.risky, self.velocities = leg.risky(midway)[None], grid.velocities(mesh.places)[None]
        date, spots = self._date(midway), self._spots(midway)
        terms = problem.contract.between_dates(date, spots)
        self.terms = terms or BetweenDates()
        self.decay, self.source = period.rate + self.terms.hazard, self.terms.hazard * self.terms.at_default
        self.growth = period.carry + self.terms.hazard * self.terms.default_drop

        below, above, self.jumps = scheme.of_ratios or _of_ratios(problem, leg.logs(midway))
        jumps = problem.model.jumps
        drift = self.growth - self.velocities - (0 if jumps is None else jumps.compensation)
        self.forced = ((problem.nodes <= grid.lowest) | (problem.nodes >= grid.highest))[None]
        if terms:
            above = self._place_call(spots, above)
        coefficients = (scheme.coefficients or _averaged(problem, mesh.factors, self.risky, spots))(date)
        bend, slope = Operator.differences(below, above)
        variance, self.factor = coefficients.variance, None
        if scheme.factor_differences is None:  # with less variance than this, a neighbour would have a negative weight
            variance = larger(variance, abs(drift) * above)
        else:
            self.factor = _Factor(*scheme.factor_differences, coefficients, longest_step(period, grid))
        self.along_spots, self.inner_slope = bend.times(variance).plus(slope.times(drift)), slope.times(bend.up > 0)

    def step(self, state: State, later: Array, time: Array) -> State:
        """From the values at a `later` time into the period. It solves for their change, which keeps its digits."""
        contract, dt = self.contract, later - time
        implicit = dt * (_TWO_FACTOR_SHARE if self.factor else IMPLICIT_SHARE)
        layers, income, spots = *state, self._spots(time)
        gain = contract.gain(spots)
        if contract.has_running_terms:
            gain = jnp.where(self.beside_call, contract.gain(self.call_level), gain)
            layers = (*layers[:-1], jnp.where(self.called, gain, layers[-1]))
        has_walls = self.problem.guards is not None or contract.has_running_terms
        solver = functools.cache(functools.partial(self._solver, implicit))

        def stage(rates: list[Array], income: Array | None) -> tuple[Layers, Array | None]:
            changes: list[Array] = []
            for values, rate in zip(layers, rates, strict=True):
                edge = None
                if has_walls and len(changes) == len(layers) - 1:
                    edge = self._on_walls((layers[0] + changes[0],) if changes else (), gain) - values
                solve = solver(edge is not None)
                if changes or income is None:
                    change = solve(rate, edge)
                else:  # the income of the stage before stands in for exercise, and is then corrected
                    unpaid = solve(rate + dt * income, edge) - dt * income
                    paid = self._exercise(gain - values - unpaid, gain, spots, dt)
                    if edge is not None:
                        unpaid, paid = jnp.where(self.forced, edge, unpaid), jnp.where(self.forced, 0, paid)
                    change, income = once(unpaid + paid), quotient(paid, dt, dt > 0, income)
                changes.append(change)
            return tuple(changes), income

        rates = [self._change(x, self._seen(x, layers), dt) + dt * self.source for x in layers]
        guesses, income = stage(rates, income)
        corrections = [self._change(x, x, dt / 2, implicit) for x in guesses]
        changes, income = stage(list(map(jnp.add, rates, corrections)), income)
        earlier = tuple(self._after_calls(values, time) for values in map(jnp.add, layers, changes))
        return State(choose(dt > 0, earlier, state.layers), income)

    def _change(self, values: Array, seen: Array, dt: Array, implicit: Array | None = None) -> Array:
        """What an explicit step adds, less any `implicit` part. Jumps land on the `seen` values."""
        change = (dt if implicit is None else dt - implicit) * (self.along_spots(values) - self.decay * values)
        if factor := self.factor:
            generator = dt * factor.generator - (0 if implicit is None else factor.implicit)
            # A value which the factor does not move must gain no rounding. That of a mere change does not matter.
            rises = once(values - values[:1]) if implicit is None else values
            change += dot(generator, rises) + dt * factor.covariance * self.inner_slope(dot(factor.slope, rises))
        return change if self.jumps is None else change + dt * dot(seen, self.jumps)

    def _seen(self, values: Array, layers: Layers) -> Array:
        """A jump past a barrier leaves no time to exercise. The barrier's own node stands for both of its sides."""
        problem, barriers = self.problem, self.problem.guards
        if self.jumps is None or barriers is None or barriers.knock == "in" or not problem.early:
            return values
        depth = jnp.maximum(self.grid.lowest - problem.nodes, problem.nodes - self.grid.highest)
        return values + jnp.clip(depth + 0.5, 0, 1)[None] * (barriers.rebate - values)

    def _solver(self, implicit: Array, has_walls: bool) -> Callable[[Array, Array | None], Array]:
        """It gives a stage's change, from its explicit one and from that at the `edge`, which forced nodes follow."""
        implicit = jnp.where(self.forced, 0, implicit) if has_walls else implicit
        along_spots = self.along_spots.times(implicit).implicit_solver(implicit * self.decay)

        def solve(known: Array, edge: Array | None) -> Array:
            known = dot(self.factor.inverse, once(known)) if self.factor else known
            return along_spots(known if edge is None else jnp.where(self.forced, edge, known))

        return solve

    def _exercise(self, shortfall: Array, gain: Array, spots: Array, dt: Array) -> Array:
        """What exercise adds over one step, where holding falls short of the gain."""
        contract, (_, units) = self.contract, gain_line(self.contract)
        cost = larger(dt * (self.decay * gain - self.growth * units * spots - self.source), 0)
        size = abs(gain) + spots
        paid = _made_up(shortfall, cost + epsilon(dt) * size)
        if self.blurred:
            blur = lax.stop_gradient(_BLUR * cost + epsilon(dt) ** 0.5 * size)
            paid = blur * jax.nn.softplus(shortfall / blur)
        if contract.has_linear_gain and (self.jumps is None or self.problem.guards is None):
            # It saves the cost of waiting. Much more would be clipping the ripples of a projection.
            paid = smaller(paid, 4 * cost)
        return jnp.where(contract.american, paid, 0)

    def _place_call(self, spots: Array, above: Array) -> Array:
        """From some spot up, a call forces exercise. That spot takes the place of the first node beyond it.

        Sampling the kink there would err as the spacing, and this (Shortley and Weller 1938) only as its square.
        """
        cash, units = gain_line(self.contract)
        forces = self.contract.american & (units > 0) & (self.terms.call_price < np.inf)
        break_even = (jnp.where(forces, self.terms.call_price, 0) - cash) / jnp.where(forces, units, 1)
        self.call_level = jnp.where(forces, jnp.clip(self.terms.call_trigger, break_even, 1e15), 1e15)
        self.called = spots + 1e-3 * above * self.risky >= self.call_level
        self.forced |= self.called
        nearer = ~self.called & (spots + above * self.risky > self.call_level)
        self.beside_call = shifted(nearer, 1)
        return jnp.where(nearer, (self.call_level - spots) / self.risky, above)

    def _on_walls(self, layers: Layers, gain: Array) -> Numeric:
        if (barriers := self.problem.guards) is None:
            return gain
        value = self.problem.on_barrier(barriers, layers, gain)
        return jnp.where(self.called, gain, value) if self.contract.has_running_terms else value

    def _after_calls(self, values: Array, time: Array) -> Array:
        spots, contract = self._spots(time), self.contract
        if (terms := contract.between_dates(self._date(time), spots)) is None:
            return values
        gain = jnp.where(contract.american, contract.gain(spots), -np.inf)
        paid = larger(gain, terms.call_price)
        values = jnp.where((spots >= terms.call_trigger) & (values > paid), paid, values)
        return jnp.where(self.beside_call, gain, values)

    def _spots(self, time: Array) -> Array:
        velocities = self.velocities if self.problem.widens else self.grid.velocity
        return self.leg.spots(self.risky * jnp.exp(velocities * (time - self.midway)), time)

    def _date(self, time: Array) -> Array:
        """At a period's very ends, rounding could pick its neighbour's terms."""
        start, length = self.period.start, self.period.length
        margin = lax.stop_gradient(jnp.minimum(32 * epsilon(time) * self.period.end, length / 2))
        return start + clamp(time, margin, length - margin)
