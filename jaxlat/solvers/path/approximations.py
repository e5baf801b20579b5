"""Two classic approximations to the European call or put on an arithmetic average."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts import Asian
from jaxlat.features import Term
from jaxlat.models import BlackScholes
from jaxlat.numerics import Numeric, cdf, exprel, gauss_legendre, larger, sum_after
from jaxlat.solvers.analytic import black_with_limits
from jaxlat.solvers.base import error_against
from jaxlat.solvers.path.averaging import MARKETS, Timeline, accrued, step_count, timeline
from jaxlat.solvers.path.limits import StochasticPathSolver
from jaxlat.solvers.path.presets import vecer_for
from jaxlat.solvers.path.state import fixed_strike

_QUADRATURE = 24


class Samples(NamedTuple):
    """The spots still to be averaged, as fixings or quadrature nodes: a row for each step of the timeline."""

    weight: Array
    """These add up to 1 with `today`."""
    today: Array
    log_forward: Array
    """Per unit of spot."""
    variance: Array
    """Of the log spot."""
    covariance: Array
    """Of the log spot with the log of the geometric average."""
    later: Array
    """The weighted forwards after the sample, and half of its own."""

    @property
    def forward(self) -> Array:
        return self.weight * jnp.exp(self.log_forward)


class Approximation(StochasticPathSolver[Asian, BlackScholes]):
    """A formula for the average of the spots still to come. Past fixings only move the strike."""

    handles = ({Asian, Term.ARITHMETIC, *MARKETS},)

    def price(self, contract: Asian, model: BlackScholes) -> Array:
        line = timeline(contract, model)
        remaining = line.today + line.spread.sum() + line.fixing.sum()
        divisor = jnp.where(remaining > 0, remaining, 1)
        samples = _samples(contract, line, divisor)
        mean = samples.today + samples.forward.sum()
        cash = fixed_strike(contract) - line.past * accrued(contract, model)
        uncertain = (cash > 0) & (jnp.sum(samples.weight * samples.variance) > 0)
        unit = model.spot * divisor
        option = self.undiscounted(contract.sign, samples, mean, jnp.where(uncertain, cash / unit, 1))
        value = jnp.where(uncertain, unit * option, contract.sign * (unit * mean - cash))
        return line.discount * larger(value, 0)

    def undiscounted(self, sign: Numeric, samples: Samples, mean: Array, strike: Array) -> Array:
        """The expected payoff for a spot of 1 and a positive strike."""
        raise NotImplementedError

    def error(self, contract: Asian, model: BlackScholes, price: Array) -> Array:
        return error_against(vecer_for("standard"), contract, model, price)

    def working_size(self, contract: Asian, model: BlackScholes) -> int:
        return step_count(contract, model) * (_QUADRATURE if contract.fixings is None else 1)


class TurnbullWakeman(Approximation):
    """Turnbull and Wakeman (1991): Black's formula on a lognormal with the average's mean and variance."""

    def undiscounted(self, sign: Numeric, samples: Samples, mean: Array, strike: Array) -> Array:
        variance = 2 * jnp.sum(samples.forward * jnp.expm1(samples.variance) * samples.later)
        return black_with_limits(sign, mean, strike, jnp.log1p(variance / jnp.where(mean > 0, mean, 1) ** 2))


class Curran(Approximation):
    """Curran (1994): exercise is taken to depend on the geometric average alone, which gives a lower bound."""

    def undiscounted(self, sign: Numeric, samples: Samples, mean: Array, strike: Array) -> Array:
        centre = jnp.sum(samples.weight * (samples.log_forward - samples.variance / 2))
        variance = jnp.sum(samples.weight * samples.covariance)
        variance = jnp.where(variance > 0, variance, 1)
        # His threshold: the strike, less the arithmetic average's expected excess when the geometric one is there.
        slope = samples.covariance / variance
        exponent = samples.log_forward + slope * (jnp.log(strike) - centre - samples.covariance / 2)
        threshold = 2 * strike - samples.today - jnp.sum(samples.weight * jnp.exp(jnp.minimum(exponent, 60)))
        reachable, deviation = threshold > 0, jnp.sqrt(variance)
        d = (centre - jnp.log(jnp.where(reachable, threshold, 1))) / deviation
        moving = jnp.sum(samples.forward * cdf(sign * (d + samples.covariance / deviation)))
        value = sign * (moving + (samples.today - strike) * cdf(sign * d))
        return larger(jnp.where(reachable, value, 0), sign * (mean - strike))


def _samples(contract: Asian, line: Timeline, total: Array) -> Samples:
    """The timeline's weights over `total`, at points a share `at` of the way through each step."""
    spread, fixing = line.spread / total, line.fixing / total
    nodes, weights = gauss_legendre(_QUADRATURE) if contract.fixings is None else np.zeros((2, 0))
    at, shares, is_end = (
        jnp.asarray(np.append(inside, end), total.dtype)[None]
        for inside, end in ((nodes, 1), (weights, 0), (0 * nodes, 1))
    )

    def reached(amounts: Array, part: Array) -> Array:
        return (jnp.cumsum(amounts) - amounts)[:, None] + part

    growth, variance = line.growth[:, None], line.variance[:, None]
    to_come = line.weight_after / total
    log_forward = reached(line.growth, growth * at)
    covariance = variance * at * (to_come[:, None] + spread[:, None] * (1 - at / 2))
    over_step, at_end = (each / total for each in line.contributions())
    rest_of_step = spread[:, None] * (1 - at) * jnp.exp(log_forward) * exprel(growth * (1 - at))
    return Samples(
        weight=spread[:, None] * shares + fixing[:, None] * is_end,
        today=line.today / total,
        log_forward=log_forward,
        variance=reached(line.variance, variance * at),
        covariance=reached(line.variance * (to_come + spread / 2), covariance),
        later=sum_after(over_step + at_end)[:, None] + at_end[:, None] * (1 - is_end / 2) + rest_of_step,
    )
