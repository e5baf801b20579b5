"""European lookback options, watched continuously, under flat parameters."""

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Lookback
from jaxlat.models import Flat, discount
from jaxlat.numerics import Numeric, cdf, gauss_legendre, larger, pdf, scaled_cdf
from jaxlat.solvers.analytic import black
from jaxlat.solvers.path.limits import StochasticPathSolver
from jaxlat.solvers.path.state import gain, opening_extreme


class LookbackFormula(StochasticPathSolver[Lookback, Flat]):
    """Goldman, Sosin and Gatto (1979) for a floating strike; Conze and Viswanathan (1991) for a fixed one.

    Both are what the extreme so far would pay, plus the expected advance of the extreme.
    """

    handles = ({Lookback},)

    def price(self, contract: Lookback, model: Flat) -> Array:
        spot, side, extreme = model.spot, contract.direction, opening_extreme(contract, model.spot)
        carry = (model.rate - model.dividend_yield) * contract.expiry
        forward, deviation = spot * jnp.exp(carry), model.vol * jnp.sqrt(contract.expiry)
        level = jnp.where(extreme > 0, extreme, spot)  # a minimum of 0 cannot advance
        reflected = _reflected(side, carry / deviation, jnp.log(level / spot) / deviation, deviation)
        advance = black(side, forward, level, deviation) + side * spot * deviation / 2 * reflected
        value = gain(contract, forward, extreme) + jnp.where(extreme > 0, advance, 0)
        return discount(model.rate, contract.expiry) * larger(0, value)


def _reflected(side: Numeric, drift: Array, distance: Array, deviation: Array) -> Array:
    """The formulas' bracket over the drift, with `drift` and `distance` in standard deviations.

    The bracket is 0 when the rate equals the yield. Near there, the quotient is its mean slope from 0 to `drift`.
    """
    d = deviation / 2 - distance

    def terms(drift: Array) -> tuple[Array, Array, Array]:
        growth, image = jnp.exp(drift * deviation), scaled_cdf(2 * drift * distance, side * (d - drift))
        return growth * cdf(side * (d + drift)), image, growth * pdf(d + drift)

    small = abs(drift) * (1 + abs(distance) + deviation) < 0.25
    nodes, weights = gauss_legendre(6, drift.dtype)
    direct, image, density = terms(jnp.append(nodes * jnp.where(small, drift, 0), drift))
    slopes = deviation * direct - 2 * distance * image + 2 * side * density
    return jnp.where(small, jnp.sum(weights * slopes[:-1]), (direct - image)[-1] / jnp.where(small, 1, drift))
