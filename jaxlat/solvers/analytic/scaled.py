"""A call reduced to the four numbers that set its value per unit of spot."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlat.numerics import Numeric, Pair, cdf, choose, epsilon, magnitude
from jaxlat.solvers.symmetry import Terms


class ScaledCall(NamedTuple):
    """Values are per unit of spot, and a `level` is the log of a price over the strike."""

    moneyness: Array
    """The spot's level."""
    deviation: Array
    """vol * sqrt(expiry)."""
    interest: Array
    """rate * expiry."""
    income: Array
    """yield * expiry."""

    @classmethod
    def of(cls, terms: Terms) -> "ScaledCall":
        spot, strike, expiry, vol, rate, dividend_yield = terms
        return cls(jnp.log(spot / strike), vol * jnp.sqrt(expiry), rate * expiry, dividend_yield * expiry)

    def at(self, level: Array) -> "ScaledCall":
        """The same call with the spot at `level`."""
        return self._replace(moneyness=level)

    def shortened(self, share: Array) -> "ScaledCall":
        """The same call with `share` of the time to expiry."""
        return ScaledCall(self.moneyness, self.deviation * jnp.sqrt(share), self.interest * share, self.income * share)

    @property
    def drifts(self) -> Pair:
        """The log spot's mean move in deviations, with the asset and with cash as numeraire."""
        carry = (self.interest - self.income) / self.deviation
        return carry + self.deviation / 2, carry - self.deviation / 2

    def digitals(self, level: Numeric, side: int = 1) -> Pair:
        """The values of the asset and of the strike, paid if the spot ends above `level` (below, for side -1)."""
        asset, cash = jnp.exp(-self.income), jnp.exp(-self.interest - self.moneyness)
        asset_drift, cash_drift = self.drifts
        lead = (self.moneyness - level) / self.deviation
        return asset * cdf(side * (lead + asset_drift)), cash * cdf(side * (lead + cash_drift))

    def european(self, side: int = 1) -> Array:
        """The European call or, for side -1, the put."""
        asset, cash = self.digitals(0, side)
        return side * (asset - cash)

    def exponents(self, decay: Numeric = 0) -> Pair:
        """The `rise` and `fall` for which spot**(1 + rise) and spot**(1 - fall) solve the perpetual pricing equation.

        `decay` adds to both the interest and the income.
        """
        drift = self.drifts[0]
        # The last term is a rounding error in the yield. It keeps derivatives finite where the two coincide.
        product = 2 * (self.income + decay) + epsilon(drift) * self.deviation**2
        far = jnp.sqrt(drift**2 + product) + magnitude(drift)
        small, large = product / far / self.deviation, far / self.deviation  # no cancellation at low vol
        return choose(drift > 0, (small, large), (large, small))
