"""Rogers and Stapleton (1998), "Fast accurate binomial pricing"."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Barrier, Vanilla
from jaxlat.features import Term
from jaxlat.models import Flat
from jaxlat.numerics import Numeric, Pair, larger, log_limit
from jaxlat.solvers.analytic import BlackScholesFormula, DecidedBarrier, UnroutedBarrierFormula, is_decided, sides
from jaxlat.solvers.base import KinkedSolver, Route, Routes, Solver, Violations, unsupported
from jaxlat.solvers.lattice.engine import EventLattice
from jaxlat.solvers.lattice.solver import smooth_counterpart
from jaxlat.solvers.limits import Deterministic, after_the_limit, has_no_variance
from jaxlat.solvers.richardson import MAX_PASSES, SteppedSolver
from jaxlat.solvers.trees.walk import MAX_LEAN, Walk, lean_of

_REACH = 7.0
"""Standard deviations kept, of the walk's position and of its number of steps."""
_WINDOW_STEPS = 256


class RogersStapleton(KinkedSolver[Vanilla, Flat], SteppedSolver[Vanilla, Flat]):
    """A binomial walk that steps whenever the log spot has moved vol * sqrt(expiry / steps).

    A barrier changes only the probabilities beside it, and the price is a mixture over the random number of steps.
    It prices European options with or without barriers, and American options without. The paper's extrapolation
    of the American price is `Richardson(RogersStapleton(steps), passes=2)`.
    """

    handles = ({Barrier, Term.DOUBLE_BARRIER, Term.BARRIER_WINDOW, Term.KNOCK_IN}, {Vanilla, Term.AMERICAN})
    most_steps = 50_000

    def routes(self, contract: Vanilla, model: Flat) -> Routes:
        if not isinstance(contract, Barrier):
            return after_the_limit(self, contract, model)
        if contract.window is None:
            limit = Route(is_decided(contract, model), DecidedBarrier())
        else:
            limit = Route(has_no_variance(contract, model), Deterministic())
        # The American part of a mixed book stays here, where `violations` refuses it.
        return [Route(contract.american, self), limit, Route(True, self)]

    def violations(self, contract: Vanilla, model: Flat) -> Violations:
        if isinstance(contract, Barrier):
            requirement = "must be 0 for RogersStapleton; use Analytic() or Auto()"
            yield unsupported("rebate", contract.rebate, contract.rebate != 0, requirement)
        lean = abs(lean_of(contract, model, self.steps))
        travel = lean * math.sqrt(self.steps) + model.vol * contract.expiry**0.5  # the second for a call's tail
        too_far = ~(lean <= MAX_LEAN) | (travel > self._spare())
        requirement = f"leaves too strong a drift for {self}; use more steps or Auto()"
        yield unsupported("vol", model.vol, too_far, requirement)
        too_large = abs(model.rate) * contract.expiry > self.steps / 2
        requirement = f"times expiry must be within half the steps of {self}; use more steps"
        yield unsupported("rate", model.rate, too_large, requirement)

    def orders(self, contract: Vanilla) -> Sequence[Numeric]:
        """Section 4 removes powers of 1 / sqrt(steps) from the American price."""
        leading = jnp.where(contract.american, 0.5, jnp.ones_like(contract.expiry))
        return [leading + later / 2 for later in range(MAX_PASSES)]

    def working_size(self, contract: Vanilla, model: Flat) -> int:
        return 2 * self._half_width() + 1

    def resolution(self) -> float:
        return 1 / math.sqrt(self.steps)

    def price(self, contract: Vanilla, model: Flat) -> Array:
        walk, dt = Walk(lean_of(contract, model, self.steps)), contract.expiry / self.steps
        spacing, half = model.vol * jnp.sqrt(dt), self._half_width()
        nodes = jnp.arange(-half, half + 1, dtype=dt.dtype)
        spots = model.spot * jnp.exp(jnp.minimum(nodes * spacing, log_limit(dt)))
        kinks = jnp.log(contract.strike / model.spot) / spacing - nodes
        payoff = walk.last_interval(
            lambda move: contract.exercise_value(spots[:, None] * jnp.exp(move * spacing)), kinks
        )
        chances = walk.step_counts(self.steps, self._most_steps())
        discount = jnp.exp(-model.rate * contract.expiry)

        if not isinstance(contract, Barrier):
            exercise = jnp.where(contract.american, contract.exercise_value(spots), 0)
            each_step = jnp.where(contract.american, walk.discount(model.rate * dt), 1)
            roots = _roll_back(walk, payoff, exercise, each_step, len(chances))
            return larger(jnp.where(contract.american, 1, discount) * jnp.sum(chances * roots), exercise[half])

        times = jnp.arange(len(chances), dtype=dt.dtype) * (walk.step_time()[0] * dt)
        start, end = contract.window or (0, jnp.inf)
        clock = jnp.minimum(times, contract.expiry)  # the last step comes before expiry, however many there are
        live = (clock >= start) & (clock <= end)
        below, above = (
            jnp.where(side.present & live, (side.gap - side.growth * times) / spacing, half + 2)
            for side in sides(contract, model)
        )
        values = _carry_forward(walk, nodes, payoff, below, above)
        if contract.knock == "in":
            values = _roll_back(walk, payoff, 0 * payoff, 1, len(chances)) - values
        return larger(discount * jnp.sum(chances * values), 0)

    def counterpart(self, contract: Vanilla, model: Flat, precise: bool = False) -> Solver:
        if isinstance(contract, Barrier):
            return UnroutedBarrierFormula(rebates=False) if contract.window is None else EventLattice(_WINDOW_STEPS)
        if contract.european is True:
            return BlackScholesFormula()
        return smooth_counterpart(max(self.steps, 512), model, precise)

    def _spare(self) -> float:
        """How many standard deviations of drift there is room for."""
        return 8 + math.sqrt(self.steps) / 4

    def _most_steps(self) -> int:
        """A drift of d standard deviations adds up to d**2 / 3 steps to the mean count."""
        return math.ceil(self.steps + self._spare() ** 2 / 3 + _REACH * (math.sqrt(self.steps) + 1))

    def _half_width(self) -> int:
        return min(self._most_steps(), math.ceil((_REACH + self._spare()) * math.sqrt(self.steps)))


def _roll_back(walk: Walk, payoff: Array, exercise: Array, discount: Numeric, count: int) -> Array:
    """Eq. 7, with the exercise of section 4: the value at the root with 0, 1, ... steps to go."""
    up, down = (discount * walk.reach(1.0, direction) for direction in (1, -1))

    def step(values: Array, _: None) -> Pair:
        hold = jnp.concatenate([values[:1], up * values[2:] + down * values[:-2], values[-1:]])
        return larger(hold, exercise), values[len(values) // 2]

    return lax.scan(step, payoff, length=count)[1]


def _carry_forward(walk: Walk, nodes: Array, payoff: Array, below: Array, above: Array) -> Array:
    """The mean payoff of the paths that survive 0, 1, ... steps, with barriers this many spacings from the root.

    This is eq. 7 transposed. It counts steps from today, as a moving or partial barrier needs (section 4).
    """
    lowest, highest = jnp.floor(-below) + 1, jnp.ceil(above) - 1
    from_lowest, from_highest = walk.reach(lowest + below, 1), walk.reach(above - highest, -1)
    up, down = walk.reach(1.0, 1), walk.reach(1.0, -1)

    def step(mass: Array, barriers: tuple[Array, ...]) -> Pair:
        lowest, highest, from_lowest, from_highest = barriers
        mass = jnp.where((nodes >= lowest) & (nodes <= highest), mass, 0)
        rising = mass * jnp.where(nodes == highest, 0, jnp.where(nodes == lowest, from_lowest, up))
        falling = mass * jnp.where(nodes == lowest, 0, jnp.where(nodes == highest, from_highest, down))
        return jnp.concatenate([falling[1:2], rising[:-2] + falling[2:], rising[-2:-1]]), jnp.sum(mass * payoff)

    start = jnp.where(nodes == 0, 1, jnp.zeros_like(payoff)) + 0 * (lowest[0] + highest[0])
    return lax.scan(step, start, (lowest, highest, from_lowest, from_highest))[1]
