"""The lognormal model."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlat.features import Feature
from jaxlat.fields import VOL, number
from jaxlat.models.base import Affine, Diffusion
from jaxlat.models.curve import Curve, TermStructure, integral, value_at
from jaxlat.status import Violation


class BlackScholes(Diffusion, Affine):
    """dS / S = (rate - dividend_yield) dt + vol dW, with optional discrete `dividends`.

    Each of `vol`, `rate` and `dividend_yield` is an array or a `Curve`. With `jumps` this is Merton's (1976) model.
    """

    vol: TermStructure = number(VOL, also=(Curve,))

    is_lognormal: ClassVar[bool] = True

    def local_vol(self, time: Array, log_spots: Array) -> Array:
        return jnp.broadcast_to(value_at(self.vol, time[None]), log_spots.shape)

    def diffusion_variance(self, expiry: Array) -> Array:
        return integral(self.vol, expiry, power=2)

    def log_moment(self, power: Array, expiry: Array) -> Array:
        return self.diffusion_variance(expiry) * power * (power - 1) / 2

    def features(self) -> set[Feature]:
        return super().features() - {BlackScholes}

    def violations(self) -> Iterator[Violation]:
        yield from super().violations()
        if isinstance(self.vol, Curve):
            vols = self.vol.values
            yield from (Violation("vol.values", vols, rule.broken(vols), rule.requirement, axes=1) for rule in VOL)


class Flat(BlackScholes):
    """For type checkers: a `BlackScholes` without curves, which is all that a solver sees unless it handles them."""

    vol: Array
    rate: Array
    dividend_yield: Array
