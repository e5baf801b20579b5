"""The inverse of Black's formula in the vol, in a fixed number of operations that all vectorise."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.numerics.arrays import Pair
from jaxlat.numerics.normal import cdf, pdf
from jaxlat.numerics.special import quick_log

_WINITZKI = 0.147
"""The constant of Winitzki's (2008) inverse error function, which is within 0.2% everywhere."""


@jax.custom_jvp
def black_deviation(distance: Array, share: Array) -> Array:
    """The vol * sqrt(time) at which an option `distance` = |log(F / K)| out of the money has `share` of its ceiling.

    It starts from the lower bound L3 of Choi, Huh and Su (2024), which is exact at the money, and takes Householder's
    steps of order four on the log of the price, as Jäckel (2015) does.
    """
    growth = jnp.expm1(distance)
    scale = 1 / (2 * share + growth)
    start = _rough_quantile(share * (share + growth + 1) * scale, (1 - share) * (share + growth) * scale)
    root = jnp.sqrt(start**2 + 2 * distance)

    def improve(_: int, deviation: Array) -> Array:
        inverse = 1 / deviation
        d1 = deviation / 2 - distance * inverse
        value = cdf(d1) - (growth + 1) * cdf(d1 - deviation)
        slope = pdf(d1) / value
        # The log's second and third derivatives over its first, from those of the price.
        bend = d1 * (d1 - deviation) * inverse
        second = bend - slope
        third = second * (second - slope) - 3 * (distance * inverse**2) ** 2 - 1 / 4
        newton = jnp.where(value > 0, quick_log(share / value) / slope, 0)
        return deviation + newton * (1 + second * newton / 2) / (1 + newton * (second + third * newton / 6))

    return lax.fori_loop(0, 3, improve, jnp.where(start > 0, start + root, 2 * distance / (root - start)))


@black_deviation.defjvp
def _implicitly(primals: Pair, tangents: Pair) -> Pair:
    distance, deviation = primals[0], black_deviation(*primals)
    d1 = deviation / 2 - distance / deviation
    return deviation, (tangents[1] + jnp.exp(distance) * cdf(d1 - deviation) * tangents[0]) / pdf(d1)


def _rough_quantile(below: Array, above: Array) -> Array:
    """The normal quantile, from the probabilities on both sides, so that neither tail loses digits."""
    square = (below - above) ** 2
    log = jnp.where(square < 1e-4, -square, quick_log(4 * below * above))
    middle = 2 / (jnp.pi * _WINITZKI) + log / 2
    size = -log / _WINITZKI / (jnp.sqrt(middle**2 - log / _WINITZKI) + middle)
    return jnp.where(below > above, 1, -1) * jnp.sqrt(2 * size)
