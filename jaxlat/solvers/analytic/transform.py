"""European options under any model whose moments are known, by Fourier inversion.

Lewis (2001) eq. 3.11 gives a price as an integral over the moments of power 1/2 + iu. Here it corrects the
Black-Scholes price of like variance, and the trapezoidal rule sums it. That rule's only error is to repeat the
correction at even intervals of the log strike, so the interval is made as wide as the correction. Neither the nodes
nor the moments depend on the spot or the strike.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.batching import Sharing
from jaxlat.contracts import Digital, Vanilla
from jaxlat.features import Term
from jaxlat.models import Affine, Heston, discount
from jaxlat.numerics import Numeric, Pair, at_least, complex_math, epsilon, with_slope
from jaxlat.solvers.analytic.vanilla import LOGNORMAL_MARKETS, black, present_values
from jaxlat.solvers.base import Route, Routes, Solver, rounding_error
from jaxlat.solvers.limits import Deterministic, has_no_variance

Struck = Vanilla | Digital

_BLOCK = 32
"""Nodes summed at a time: a power of two."""
_Parts = tuple[Numeric, Numeric]
"""Of a complex number."""
_POWERS = 16
"""Moments tried on each side, to bound a tail."""


class Transform(Solver[Struck, Affine]):
    """Calls, puts and digitals, to within about `tolerance` times the spot.

    The sum runs until the moments have died away. Where they hardly do, as at a correlation of 1 or -1, it fades out
    by `most_nodes`, which blurs the price only over strikes very near the edge of the distribution.
    """

    tolerance: float = 1e-10
    most_nodes: int = 2**16

    handles = ({Vanilla, Digital, Heston, Term.JUMPS, *LOGNORMAL_MARKETS},)

    def price(self, contract: Struck, model: Affine) -> Array:
        asset, cash = present_values(contract, model)
        vanilla = functools.partial(self._vanilla, contract, model, asset)
        if isinstance(contract, Vanilla):
            return at_least(vanilla(cash), jnp.maximum(contract.sign * (asset - cash), 0))
        value, slope = with_slope(vanilla, cash)
        paid = value - cash * slope if contract.pays == "asset" else -discount(model.rate, contract.expiry) * slope
        return contract.amount * at_least(contract.sign * paid, 0)

    def error(self, contract: Struck, model: Affine, price: Array) -> Array:
        rough = Transform(30 * self._tolerance(price), self.most_nodes // 4).price(contract, model)
        size = abs(price) + abs(contract.gain(model.spot)) + abs(contract.gain(0 * model.spot))
        return abs(price - rough) + self._tolerance(price) * size + rounding_error(size)

    def routes(self, contract: Struck, model: Affine) -> Routes:
        return [Route(has_no_variance(contract, model) | (contract.strike == 0), Deterministic()), Route(True, self)]

    def sharing(self) -> Sharing:
        return Sharing({"spot", "strike", "kind.codes", "amount"}, least=4, by_value=True)

    def working_size(self, contract: Struck, model: Affine) -> int:
        return 4 * _BLOCK

    def sort_key(self, contract: Struck, model: Affine) -> Array | None:
        """A chunk sums as many nodes as its slowest option needs: about the square of vol of vol over vol."""
        if not isinstance(model, Heston):
            return None
        noise = model.vol_of_vol**2 * contract.expiry**2 / model.total_variance(contract.expiry)
        return noise / (1 + model.reversion * contract.expiry) / (1.001 - model.correlation**2) ** 0.5

    def _tolerance(self, like: Array) -> float:
        return max(self.tolerance, epsilon(like))

    def _vanilla(self, contract: Struck, model: Affine, asset: Array, cash: Array) -> Array:
        """The call or put, from the present values of the asset and the strike."""
        expiry, tolerance = contract.expiry, self._tolerance(asset)
        variance = lax.stop_gradient(model.total_variance(expiry))
        below, above = _tails(*lax.stop_gradient((model, expiry)), variance, tolerance)
        spacing, moneyness = 2 * math.pi / (below + above), jnp.log(cash / asset)
        correction = spacing / math.pi * self._sum(model, expiry, variance, spacing, moneyness)
        correction = jnp.where((moneyness > -below) & (moneyness < above), correction, 0)
        return black(contract.sign, asset, cash, jnp.sqrt(variance)) + asset * jnp.exp(moneyness / 2) * correction

    def _sum(self, model: Affine, expiry: Array, variance: Array, spacing: Array, moneyness: Array) -> Array:
        """Lewis's integrand, less that of the lognormal, summed over the middles of cells of this `spacing`."""
        turn = complex_math.exp(-0.5j * spacing * moneyness)
        wave = turn * turn
        stride = functools.reduce(lambda x, _: x * x, range(_BLOCK.bit_length() - 1), wave)

        def block(first: Array) -> _Block:
            index = first + jnp.arange(_BLOCK, dtype=spacing.dtype)
            u = index * spacing
            power, convexity = lax.complex(jnp.full_like(u, 0.5), u), u * u + 0.25
            lognormal, diffusion = -variance * convexity / 2, model.log_moment(power, expiry)
            moments = complex_math.exp(diffusion + _of_jumps(model, power, expiry))
            fade = jnp.exp(-36 * (index / self.most_nodes) ** 8)  # exp(-36) is float64's rounding
            # Jumps can make the moments die away and revive, so only the diffusion bounds what is left of the integral.
            left = jnp.exp(jnp.maximum(lognormal[-1], diffusion[-1].real)) / u[-1]
            return _Block((jnp.exp(lognormal) - moments) * (fade / convexity), first + _BLOCK, left)

        def add_block(state: tuple[_Block, Array, Array]) -> tuple[_Block, Array, Array]:
            """A block is summed a turn after it is made, or XLA would work out its terms again for each strike."""
            last, total, phase = state
            return block(last.end), total + _real_polynomial(last.terms, wave, phase), phase * stride

        def unfinished(state: tuple[_Block, Array, Array]) -> Array:
            return (state[0].end < self.most_nodes) & (state[0].left > self._tolerance(spacing))

        zero = jnp.zeros_like(spacing)
        empty = _Block(jnp.zeros_like(zero + 0j, shape=_BLOCK), zero + 0.5, zero + 1)
        last, total, phase = lax.while_loop(
            unfinished, add_block, (empty, jnp.zeros_like(moneyness), turn * stride.conj())
        )
        return total + _real_polynomial(last.terms, wave, phase)


class _Block(NamedTuple):
    terms: Array
    end: Array
    left: Array
    """A bound on the rest of the integral."""


def _tails(model: Affine, expiry: Array, variance: Array, tolerance: float) -> Pair:
    """How far below and above the forward, in log strike, the correction still exceeds the tolerance.

    By Markov's inequality it is at most moment(power) * exp(-|power - 1/2| * distance), for any power outside (0, 1).
    The powers 0 and 1 always have a moment of 1, and no power beyond the lognormal's best can do better than that one.
    """
    depth = -math.log(tolerance)
    steepest = jnp.sqrt(2 * depth / variance) + 1
    slopes = jnp.exp(jnp.log(2 * steepest) * jnp.arange(1, _POWERS + 1, dtype=variance.dtype) / _POWERS) / 2
    powers = 0.5 + jnp.stack([-slopes, slopes])
    logs = (model.log_moment(powers + 0j, expiry) + _of_jumps(model, powers + 0j, expiry)).real
    distances = (jnp.maximum(logs, variance * powers * (powers - 1) / 2) + depth) / slopes[None]
    below, above = jnp.where(model.has_moment(powers, expiry) & (distances < 2 * depth), distances, 2 * depth).min(1)
    return below, above


def _of_jumps(model: Affine, power: Array, expiry: Array) -> Numeric:
    return 0.0 if model.jumps is None else model.jumps.log_moment(power, expiry)


def _real_polynomial(terms: Array, x: Array, factor: Array) -> Array:
    """The real part of `factor` times the polynomial in `x`, in real arithmetic, which vectorises.

    It goes by Estrin's scheme, which joins neighbouring terms in pairs. Under derivatives XLA may work out each link of
    a chain anew for both of its uses, so Horner's 32 links could take 2**32 operations.
    """

    def times_plus(a: _Parts, b: _Parts, c: _Parts = (0.0, 0.0)) -> _Parts:
        return a[0] * b[0] - a[1] * b[1] + c[0], a[0] * b[1] + a[1] * b[0] + c[1]

    sums: list[_Parts] = list(zip(jnp.unstack(terms.real), jnp.unstack(terms.imag), strict=True))
    power: _Parts = x.real, x.imag
    while len(sums) > 1:
        sums = [times_plus(high, power, low) for low, high in zip(sums[::2], sums[1::2], strict=True)]
        power = times_plus(power, power)
    return factor.real * sums[0][0] - factor.imag * sums[0][1]
