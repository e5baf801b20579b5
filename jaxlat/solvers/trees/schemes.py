"""Binomial schemes. Each gives one step's up probability and its up and down moves in log spot."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlat.numerics import Function


class Step(NamedTuple):
    """What a scheme knows."""

    carry: Array
    """(rate - yield) * dt."""
    deviation: Array
    """vol * sqrt(dt)."""
    moneyness: Array
    """log(spot / strike)."""
    steps: int

    @property
    def drift(self) -> Array:
        """The mean move of the log spot."""
        return self.carry - self.deviation**2 / 2


Branches = tuple[Array, Array, Array]


class Scheme(NamedTuple):
    branches: Callable[[Step], Branches]
    european_order: int = 1
    """The order of convergence for a European call or put. With early exercise it is 1."""
    drifts: bool = True
    """False if the down move undoes the up move."""
    needs_strike: bool = False
    odd_steps: bool = False


def _risk_neutral(step: Step, up: Array, down: Array) -> Branches:
    """The probability that gives the asset exactly its forward."""
    return jnp.expm1(step.carry - down) / jnp.expm1(up - down), up, down


def crr(step: Step) -> Branches:
    """Cox, Ross and Rubinstein (1979)."""
    return _risk_neutral(step, step.deviation, -step.deviation)


def hull_white(step: Step) -> Branches:
    """Broadie and Detemple (1996) Figure 9: u = 1 / d, with the spot's mean and variance exact."""
    # Their u solves u + 1 / u = exp(carry + deviation**2) + exp(-carry); this form keeps its digits.
    excess = jnp.exp(step.carry) * jnp.expm1(step.deviation**2) + 4 * jnp.sinh(step.carry / 2) ** 2
    up = 2 * jnp.arcsinh(jnp.sqrt(excess) / 2)
    probability, up, down = _risk_neutral(step, up, -up)
    return jnp.clip(probability, 0, 1), up, down  # it lies in [0, 1] but for rounding


def jarrow_rudd(step: Step) -> Branches:
    """Jarrow and Rudd (1983): equal probabilities."""
    return jnp.full_like(step.drift, 0.5), step.drift + step.deviation, step.drift - step.deviation


def tian(step: Step) -> Branches:
    """Tian (1993): the spot's first three moments are exact."""
    half_spacing = 2 * jnp.arcsinh(jnp.sqrt(jnp.expm1(step.deviation**2)) / 2)
    centre = step.carry + step.deviation**2
    return _risk_neutral(step, centre + half_spacing, centre - half_spacing)


def trigeorgis(step: Step) -> Branches:
    """Trigeorgis (1991): equal jumps, with the log spot's mean and variance exact."""
    jump = jnp.hypot(step.deviation, step.drift)
    return 0.5 + 0.5 * jnp.clip(step.drift / jump, -1, 1), jump, -jump


def middle_of_tree(step: Step) -> Branches:
    """Klassen (2001) eq. 4: the strike lies in the middle of the last step."""
    tilt = -step.moneyness / step.steps
    return _risk_neutral(step, tilt + step.deviation, tilt - step.deviation)


def _inverted(step: Step, log_probability: Function, limit: float) -> Branches:
    """The tree whose chances of ending above the strike, under both numeraires, are Black-Scholes'.

    `log_probability(d)` inverts the binomial distribution at the normal quantile d. Beyond `limit` the
    inversion breaks down; there the strike is out of reach, so a nearer one serves as well.
    """
    total = step.deviation * math.sqrt(step.steps)
    d = jnp.clip((step.moneyness + step.carry * step.steps) / total, -limit, limit)
    d1, d2 = d + total / 2, d - total / 2
    up, down = (step.carry + log_probability(side * d1) - log_probability(side * d2) for side in (1, -1))
    return _risk_neutral(step, up, down)


def leisen_reimer(step: Step) -> Branches:
    """Leisen and Reimer (1996), with Peizer and Pratt's second inversion."""
    n = step.steps

    def log_probability(d: Array) -> Array:
        exponent = (d / (n + 1 / 3 + 0.1 / (n + 1))) ** 2 * (n + 1 / 6)
        above = jnp.log1p(jnp.sqrt(-jnp.expm1(-exponent)))
        return jnp.where(d > 0, above, -exponent - above) - math.log(2)

    return _inverted(step, log_probability, limit=max(8.0, math.sqrt(n)))


def joshi(step: Step) -> Branches:
    """Joshi (2010), "Achieving higher order convergence for the prices of European options in binomial trees"."""
    k = (step.steps - 1) / 2

    def log_probability(d: Array) -> Array:
        a = d / math.sqrt(8)
        b = -3 / 8 * a - a**3
        c = 25 / 128 * a + 13 / 12 * a**3 + 5 / 6 * a**5
        e = -0.1025 * a - 0.9285 * a**3 - 1.43 * a**5 - 0.5 * a**7
        return jnp.log(0.5 + (a + (b + (c + e / k) / k) / k) / math.sqrt(k))

    # The series is in d**2 / steps, and stops rising soon after that reaches 1.
    return _inverted(step, log_probability, limit=math.sqrt(step.steps))


SCHEMES = {
    "crr": Scheme(crr, drifts=False),
    "hull_white": Scheme(hull_white, drifts=False),
    "jarrow_rudd": Scheme(jarrow_rudd),
    "tian": Scheme(tian),
    "trigeorgis": Scheme(trigeorgis, drifts=False),
    "leisen_reimer": Scheme(leisen_reimer, european_order=2, needs_strike=True, odd_steps=True),
    "joshi": Scheme(joshi, european_order=4, needs_strike=True, odd_steps=True),
    "middle_of_tree": Scheme(middle_of_tree, needs_strike=True),
}
