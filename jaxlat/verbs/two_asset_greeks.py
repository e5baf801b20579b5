"""Sensitivities of an option on two assets."""

from typing import NamedTuple

from jax import Array

import jaxlat.frames as frames
from jaxlat.contracts import Contract


class TwoAssetGreeks(NamedTuple):
    """As `Greeks`. Delta, gamma, vega and dividend rho have a last axis of 2, one entry for each asset."""

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    dividend_rho: Array
    cross_gamma: Array
    """The change in either delta with the other spot."""
    correlation: Array
    """Per 1.00 of correlation."""

    def to_frame(self, contract: Contract | None = None) -> "frames.DataFrame":
        """A pandas DataFrame with a row for each option, led by the terms of the `contract` if that is given."""
        return frames.frame_of(self, contract)
