"""European arithmetic Asian options in one dimension, after Vecer (2001).

Let X be the expected value of average - strike (or of average - final spot), and Z be X in units of the asset.
With the asset as numeraire, dZ = vol * (holding(t) - Z) dW, where `holding` is the part of X that the spot
still moves. The option is worth E[max(Z, 0)] at expiry, whatever the schedule, the curves and the dividends.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.batching import Sharing
from jaxlat.contracts import Asian
from jaxlat.features import Term
from jaxlat.models import BlackScholes, Curve
from jaxlat.numerics import (
    IMPLICIT_SHARE,
    Numeric,
    Pair,
    Stretch,
    epsilon,
    exprel,
    interpolate,
    larger,
    least_deviation,
    magnitude,
    quotient,
    richardson,
    running_sum,
    sum_after,
    tiny,
    tridiagonal,
)
from jaxlat.solvers.base import Route, Routes, Violations, rounding_error
from jaxlat.solvers.path.averaging import MARKETS, Timeline, accrued, timeline
from jaxlat.solvers.path.limits import deviation_violation
from jaxlat.solvers.path.state import PathSolver

_REACH = 5.5
"""Standard deviations from the kink to each end of the grid."""
_USUAL_DEVIATION, _MAX_DEVIATION = 1.2, 5.0
"""Of the log spot at expiry."""
_FOCUS = 0.3
"""The grid is even within this many standard deviations of the kink, and logarithmic beyond."""
_LEAST_SHARE = 1e-3
"""Of a holding: the finest detail about it that the grid resolves."""


class VecerGrid(PathSolver[Asian, BlackScholes]):
    """Fourth-order finite differences on `nodes` values of Z, with `passes` Richardson passes in time.

    The coarsest run takes `steps` steps and one more for each date.
    """

    nodes: int
    steps: int
    passes: int = 1
    wide: bool = False
    """Whether to crowd nodes about a second point as well: see `_longest_wait`."""

    handles = ({Asian, Term.ARITHMETIC, Term.FLOATING_STRIKE, *MARKETS},)
    forward_limit = 16

    def price(self, contract: Asian, model: BlackScholes) -> Array:
        line = timeline(contract, model, _cuts(*lax.stop_gradient((contract, model)), self.steps))
        scale, axis = self._axis(contract, lax.stop_gradient(line))
        levels = axis.at(jnp.arange(self.nodes, dtype=scale.dtype))
        # Sampling the kink loses gap**2 / 12 of area, which its node gets back (Euler-Maclaurin).
        gap = axis.spacing / (1 + 1 / jnp.hypot(axis.focus, axis.width))
        kink = jnp.where(levels == 0, gap / 12, 0)
        index, middle, part, weights = _runs(line.length.size, self.passes, scale.dtype)
        steps = _holdings(contract, line, index, middle) / scale, line.variance[index] * part, weights
        call_values = _time_values(levels, kink, steps) + larger(levels, 0)

        exposure = line.exposure() - _delivered(contract, line)
        cash = line.past * accrued(contract, model) - (0 if contract.strike is None else contract.strike)
        expected, unit = cash + model.spot * exposure, model.spot * scale
        inside = (expected > unit * levels[0]) & (expected < unit * levels[-1]) & (scale > least_deviation(scale))
        level = quotient(expected, unit, inside)
        # The option that is out of the money is the smaller number, and parity gives the other.
        time_value = interpolate(call_values - jnp.where(level > 0, levels, 0), axis.position(level), 8)
        pays = jnp.where(expected > 0, 1, -1) == (-contract.sign if contract.strike is None else contract.sign)
        value = jnp.where(pays, magnitude(expected), 0)
        # An option to exchange two amounts has a time value below either.
        given = model.spot * _delivered(contract, line) + larger(-cash, 0)
        time_value = jnp.minimum(unit * larger(time_value, 0), jnp.minimum(given, given + expected))
        return line.discount * (value + jnp.where(inside, time_value, 0))

    def error(self, contract: Asian, model: BlackScholes, price: Array) -> Array:
        """Nodes and steps are coarsened in turn, since together their errors may cancel."""
        rough = dataclasses.replace(self, nodes=2 * self.nodes // 3), dataclasses.replace(self, steps=self.steps // 2)
        gaps = sum(abs(price - each.price(contract, model)) for each in rough)
        return 2 * gaps + rounding_error(price + model.spot, contract)

    def routes(self, contract: Asian, model: BlackScholes) -> Routes:
        """A wide spread of outcomes stretches the grid, which then needs more nodes."""
        carry = _largest(model.rate) + _largest(model.dividend_yield)
        wide = (model.total_variance(contract.expiry) > _USUAL_DEVIATION**2) | (carry * contract.expiry > 2)
        return [Route(wide, dataclasses.replace(self, nodes=6 * self.nodes, wide=True)), Route(True, self)]

    def violations(self, contract: Asian, model: BlackScholes) -> Violations:
        yield from super().violations(contract, model)
        yield deviation_violation(contract, model, _MAX_DEVIATION, "a European arithmetic Asian")

    def sharing(self) -> Sharing:
        """Z's equation holds none of these, so one solve serves a whole ladder of strikes."""
        return Sharing({"spot", "strike", "kind.codes", "accrued_average"}, least=3, by_value=True)

    def working_size(self, contract: Asian, model: BlackScholes) -> int:
        return self.nodes

    def _axis(self, contract: Asian, line: Timeline) -> tuple[Array, Stretch]:
        """The unit of Z, and nodes that crowd about the kink at 0, which has one of them."""
        holding, variance = _holdings(contract, line), line.variance
        deviation = jnp.sqrt(larger(jnp.sum(variance * holding**2), 0))
        total = jnp.sqrt(larger(jnp.sum(jnp.where(holding != 0, variance, 0)), epsilon(variance)))
        scale = larger(_FOCUS * deviation / (1 + total**2), least_deviation(deviation))
        far = larger(deviation / scale, 1) * jnp.expm1(jnp.minimum(_REACH * total + total**2 / 2, 20)) / total
        axis = Stretch(0.0, 0 * scale + 1, 0 * scale, 0 * scale + 1)
        if self.wide:
            held, waited = _longest_wait(holding, variance)
            width = (abs(held) / scale + _LEAST_SHARE) * larger(jnp.exp(-_REACH / 2 * waited**0.5), _LEAST_SHARE)
            axis = axis._replace(focus=held / scale, width=width)
        # Z cannot come back from beyond a holding of one sign, so there the payoff is certain.
        below, above = (
            jnp.where(jnp.any(side * holding < 0), far, jnp.clip(jnp.max(side * holding) / scale, 1, far))
            for side in (-1, 1)
        )
        low, high = axis.position(-below), axis.position(above)
        spacing = (high - low) / (self.nodes - 2)
        return scale, axis._replace(first=jnp.floor(low / spacing), spacing=spacing)


def _longest_wait(holding: Array, variance: Array) -> Pair:
    """The holding at which the most variance is spent, and how much.

    Between fixings Z's distance from the holding is lognormal, so a long wait gives the value ever finer detail there.
    """
    same = abs(holding[:, None] - holding[None]) <= _LEAST_SHARE * abs(holding[None])
    spent = jnp.sum(jnp.where(same & (holding != 0)[None], variance[:, None], 0), axis=0)
    return holding[jnp.argmax(spent)], larger(spent.max(), 0)


def _largest(term: Array | Curve) -> Numeric:
    return abs(term.values).max(axis=-1) if isinstance(term, Curve) else abs(term)


def _delivered(contract: Asian, line: Timeline) -> Numeric:
    """The forward of the spot that a floating strike is set against, per unit of spot."""
    return line.forwards()[-1] if contract.strike is None else 0


def _holdings(
    contract: Asian, line: Timeline, index: slice | np.ndarray = np.s_[:], left: float | np.ndarray = 0.5
) -> Array:
    """The holding in the steps at `index`, with a share `left` of each still to go."""
    spread, fixing = line.contributions()
    in_step = (line.spread * line.forwards())[index] * left * exprel(-line.growth[index] * left)
    return (sum_after(spread + fixing) + fixing)[index] + in_step - _delivered(contract, line)


def _runs(steps: int, passes: int, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """All the runs from expiry back to today, end to end, so that one loop compiles for them all.

    For each part of a step: the step, the share of it left at the part's middle, the part's share of it, and
    at the end of a run that run's weight in the extrapolation.
    """
    counts = [2**each for each in range(passes + 1)]
    runs = []
    for parts, weight in zip(counts, richardson(list(np.eye(passes + 1)), counts, (2, 3, 4)), strict=True):
        step, part = np.divmod(np.arange(steps * parts), parts)
        weights = np.append(np.zeros(step.size - 1), weight)
        runs.append([steps - 1 - step, (part + 0.5) / parts, np.full(step.size, 1 / parts), weights])
    index, *shares = np.concatenate(runs, axis=1)
    return index.astype(np.int32), *(each.astype(dtype) for each in shares)


def _cuts(contract: Asian, model: BlackScholes, steps: int) -> Array:
    """Shares of the expiry that divide the risk evenly, but for shorter steps at the end, where the kink is."""
    line = timeline(contract, model, np.arange(1, 16) / 16)
    holding, variance = _holdings(contract, line), line.variance

    def elapsed(amounts: Array) -> Array:
        totals = jnp.pad(running_sum(larger(amounts, 0)), (1, 0))
        return totals / larger(totals[-1], tiny(totals))

    clock = (elapsed(variance * holding**2) + elapsed(jnp.where(holding != 0, variance, 0))) / 2
    ticks = 1 - (np.arange(1, steps) / steps) ** 1.5
    return jnp.interp(jnp.asarray(ticks, clock.dtype), clock, elapsed(line.length))


def _time_values(levels: Array, start: Array, steps: tuple) -> Array:
    """E[max(Z, 0)] - max(Z, 0) today at each level, from `start` at expiry and the `_runs`. It is 0 at both ends.

    A step is Alexander's (1977), in two implicit stages. Numerov's relation between second differences and second
    derivatives, which holds for quartics, keeps each stage tridiagonal. Its unknown is the second derivative, so a
    diffusion of 0 does no harm.
    """
    gaps, inner = jnp.diff(levels), levels[1:-1]
    down, up = gaps[:-1], gaps[1:]
    mass_down = (down + up * (1 - up / down)) / 12
    mass_up = (up + down * (1 - down / up)) / 12
    mass = (down + up) / 2 - mass_down - mass_up
    zero = jnp.zeros_like(levels[:1])

    @jax.checkpoint
    def step(carry: Pair, terms: tuple) -> tuple[Pair, None]:
        (values, result), (holding, variance, weight) = carry, terms
        diffusion = IMPLICIT_SHARE / 2 * variance * (holding - inner) ** 2
        lower = jnp.concatenate([zero, mass_down[1:] - diffusion[:-1] / down[1:]])
        upper = jnp.concatenate([mass_up[:-1] - diffusion[1:] / up[:-1], zero])
        solve = tridiagonal.solver(lower, mass + diffusion * (1 / down + 1 / up), upper)

        def change(values: Array) -> Array:
            bends = jnp.diff(jnp.diff(jnp.concatenate([zero, values, zero])) / gaps) + (inner == 0)
            return diffusion * solve(bends)

        values = values + (1 / IMPLICIT_SHARE - 1) * change(values)
        values = values + change(values)
        return (jnp.where(weight == 0, values, start[1:-1]), result + weight * values), None

    (_, result), _ = lax.scan(step, (start[1:-1], jnp.zeros_like(inner)), steps)
    return jnp.pad(result, 1)
