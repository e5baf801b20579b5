"""Stochastic variance."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.fields import AMOUNT, CORRELATION, MAX_VOL, Numbers, Rule, number
from jaxlat.models.base import Affine, Coefficients
from jaxlat.numerics import Numeric, at_least, namespace
from jaxlat.numerics.complex_math import exprel, logrel, reciprocal, sqrt

_VARIANCE = (*AMOUNT, Rule(lambda x: x > MAX_VOL**2, f"is above {MAX_VOL**2:g} (write a vol of 20% as 0.04)"))


class Heston(Affine):
    """Heston (1993): the variance v of the spot follows dv = reversion (long_variance - v) dt + vol_of_vol sqrt(v) dZ.

    It starts at `variance`, and Z has the given `correlation` with the spot's own noise. The Feller condition need not
    hold. With `jumps` this is the model of Bates (1996).
    """

    variance: Numbers = number(_VARIANCE)
    long_variance: Numbers = number(_VARIANCE)
    reversion: Numbers = number(AMOUNT)
    vol_of_vol: Numbers = number(AMOUNT)
    correlation: Numbers = number(CORRELATION)

    def shift(self, name: str, amount: Numeric) -> Self:
        """A shift in "vol" moves the roots of both variances."""
        if name != "vol":
            return super().shift(name, amount)
        return self.with_fields(
            **{name: _shift_root(vars(self)[name], amount) for name in ("variance", "long_variance")}
        )

    def coefficients(self, time: Array, spots: Array, factors: Array) -> Coefficients:
        drift = self.reversion * (self.long_variance - factors)
        return Coefficients(factors, drift, self.vol_of_vol**2 * factors, self.correlation * self.vol_of_vol * factors)

    def factor(self) -> Array:
        return self.variance

    def factor_nodes(self, expiry: Array, count: int) -> Array:
        """They crowd below a third of the mean: without the Feller condition the variance lingers near 0."""
        mean = self.diffusion_variance(expiry) / expiry + np.finfo(expiry.dtype).eps ** 0.5
        least = jnp.minimum(self.variance, self.long_variance)
        most = jnp.maximum(jnp.maximum(self.variance, self.long_variance), mean)
        # The vol has a noise of vol_of_vol / 2, and reverts at reversion / 2.
        deviation = self.vol_of_vol / 2 * jnp.sqrt(expiry / jnp.maximum(1, self.reversion * expiry))
        vols = jnp.maximum(jnp.sqrt(least / 1.5) - 4 * deviation, 0), jnp.sqrt(1.5 * most) + 3 * deviation
        low, high = (jnp.arcsinh(3 * vol**2 / mean) for vol in vols)
        return mean / 3 * jnp.sinh(low + (high - low) * jnp.linspace(0, 1, count, dtype=expiry.dtype))

    def diffusion_variance(self, expiry: Array) -> Array:
        xp, speed = namespace(self, expiry), self.reversion * expiry
        slow = speed < 1e-4
        memory = xp.where(slow, 1 - speed / 2 + speed**2 / 6, -xp.expm1(-speed) / xp.where(slow, 1, speed))
        return (memory * self.variance + (1 - memory) * self.long_variance) * expiry

    def log_moment(self, power: Array, expiry: Array) -> Array:
        """The form of Albrecher et al. (2007), whose log stays on one branch, with no division by the vol of vol."""
        reversion, pull, discriminant = self._riccati(power)
        root, convexity = sqrt(discriminant), power * (power - 1)
        memory, limit = expiry * exprel(-root * expiry), convexity * reciprocal(pull + root)
        excess = self.vol_of_vol**2 / 2 * limit * memory
        of_long_variance = reversion * limit * (expiry - memory * logrel(excess))
        return self.long_variance * of_long_variance + self.variance * convexity * memory * reciprocal(2 + 2 * excess)

    def has_moment(self, power: Array, expiry: Array) -> Array:
        """Andersen and Piterbarg (2007), proposition 3.1."""
        _, pull, discriminant = self._riccati(power)
        root = jnp.sqrt(abs(discriminant))
        angle = root * expiry / 2
        return jnp.where(discriminant < 0, angle < jnp.arctan2(root, -pull), -pull * jnp.tanh(angle) < root)

    def _riccati(self, power: Array) -> tuple[Array, Array, Array]:
        """The reversion, the same under the measure that `power` tilts, and the discriminant of Heston's equation."""
        # With neither reversion nor vol of vol, `log_moment` would be 0 / 0.
        reversion = at_least(self.reversion, float(np.finfo(self.reversion.dtype).eps) ** 0.6)
        tilt, noise = self.correlation * self.vol_of_vol * power, self.vol_of_vol**2 * power
        discriminant = reversion * (reversion - 2 * tilt) + noise * (1 - (1 - self.correlation**2) * power)
        return reversion, reversion - tilt, discriminant


def _shift_root(variance: Array, amount: Numeric) -> Array:
    """The variance with `amount` added to its root. A root that falls below 0 gives a negative, impossible variance."""
    xp = namespace(variance, amount)
    root = xp.where(variance > 0, xp.where(variance > 0, variance, 1) ** 0.5, 0)
    return xp.where(root + amount < 0, -1, 1).astype(root.dtype) * (variance + amount * (2 * root + amount))
