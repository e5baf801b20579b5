"""Two correlated lognormal assets."""

from jaxlat.fields import Rule, number, part
from jaxlat.models.base import Model
from jaxlat.models.black_scholes import BlackScholes
from jaxlat.numerics.arrays import Numeric


class TwoAssets(Model):
    """Two `BlackScholes` assets with one rate, whose Brownian motions have the given `correlation`."""

    first: BlackScholes = part(BlackScholes)
    second: BlackScholes = part(BlackScholes)
    correlation: Numeric = number((Rule(lambda x: abs(x) > 1, "must be between -1 and 1"),))

    def features(self) -> set[str]:
        return super().features() | {"TwoAssets"}
