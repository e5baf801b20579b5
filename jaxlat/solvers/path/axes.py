"""Where the nodes of `PathLattice` go: about the path of the forward, and as far out as the uncertainty has grown."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Lookback
from jaxlat.numerics import Numeric, epsilon, larger, sum_after, with_slope
from jaxlat.solvers.path.averaging import PathOption, Timeline
from jaxlat.solvers.path.state import log_move

REACH = 5.0
"""Standard deviations from the middle of an axis to each end. A share of 6e-7 of the paths lies beyond them."""
LEAST_KEPT = 0.3
"""The least share of the spot that the cash dividends may leave. Below it, too many paths end near a spot of 0."""
_LEAST_LEAD = 0.25
"""The axis of leads widens by this share of the deviation still to come, to have room for the Greeks."""
_LAST_LEAD = 1 / 50
"""The share of the whole variance that counts as still to come at expiry, so that the axis never closes up."""


class Axis(NamedTuple):
    """Evenly spaced nodes."""

    first: Array
    spacing: Array

    def nodes(self, size: int) -> Array:
        return self.first + self.spacing * jnp.arange(size, dtype=self.first.dtype)

    def position(self, value: Array) -> Array:
        return (value - self.first) / self.spacing


class Moments(NamedTuple):
    """Of the lead, log(spot / state), and of log(state), with every move linearised about the means."""

    lead: Array
    state: Array
    lead_variance: Array
    state_variance: Array
    covariance: Array

    def taking_in(self, contract: PathOption, share: Array) -> Self:
        """After the state has taken in this `share` of the spot."""
        move, slope = with_slope(lambda x: log_move(contract, x, share), self.lead)
        moved = self._replace(lead=self.lead - move, state=self.state + move)
        if isinstance(contract, Lookback):
            return moved
        return moved._replace(
            lead_variance=(1 - slope) ** 2 * self.lead_variance,
            state_variance=self.state_variance + slope * (2 * self.covariance + slope * self.lead_variance),
            covariance=(1 - slope) * (self.covariance + slope * self.lead_variance),
        )

    def diffusing(self, contract: PathOption, growth: Array, variance: Array) -> Self:
        """After a step of the spot. An extreme, and the spot's distance from it, are each a reflected walk (Levy)."""
        state_variance = self.state_variance + isinstance(contract, Lookback) * variance
        return self._replace(
            lead=self.lead + growth, lead_variance=self.lead_variance + variance, state_variance=state_variance
        )

    def paying(self, cash: Array) -> Self:
        """After a dividend. It takes a larger share from a lower spot, and so spreads the log spots by 1 / kept."""
        kept = larger(1 - cash * jnp.exp(-self.lead - self.state), LEAST_KEPT)
        of_spot, spread = self.lead_variance + self.state_variance + 2 * self.covariance, 1 / kept - 1
        return self._replace(
            lead=self.lead + jnp.log(kept),
            lead_variance=(_deviation(self.lead_variance) + spread * _deviation(of_spot)) ** 2,
            covariance=self.covariance + spread * (self.covariance + self.state_variance),
        )


def axes(
    contract: PathOption,
    line: Timeline,
    shares: Array,
    root: Moments,
    strike: Array,
    leads: int,
    states: int,
    coarseness: float,
) -> tuple[Axis, Axis]:
    """Both axes at every date, each with a node where the payoff has its kink: at a lead of 0, or the log `strike`."""
    moments = _moments(contract, line, shares, root)
    to_come = jnp.pad(line.variance + sum_after(line.variance), (0, 1))
    room = _LEAST_LEAD**2 * (to_come + _LAST_LEAD * to_come[0])
    # Rounding adds eps / spacing**2 to gamma, which this keeps to 100 eps**(1/3).
    least = 0.1 * coarseness * epsilon(room) ** (1 / 3)
    return (
        _axis(contract, moments.lead, moments.lead_variance + room, leads, 0, least),
        _axis(contract, moments.state, moments.state_variance.max(), states, strike, least),
    )


def _moments(contract: PathOption, line: Timeline, shares: Array, root: Moments) -> Moments:
    """At every date, before the state takes in its share of the spot."""

    def advance(moments: Moments, terms: tuple[Array, ...]) -> tuple[Moments, Moments]:
        share, growth, variance, cash = terms
        return moments.taking_in(contract, share).diffusing(contract, growth, variance).paying(cash), moments

    terms = shares, *(jnp.pad(each, (0, 1)) for each in (line.growth, line.variance, line.cash))
    return lax.scan(advance, root, terms)[1]


def _axis(contract: PathOption, mean: Array, variance: Array, size: int, kink: Numeric, least: float) -> Axis:
    # The paths that count lie half the spot's variance below the forward for a put, and above it for a call. An
    # extreme has the spot's variance, and an average a third of it.
    skew = 0.5 if isinstance(contract, Lookback) else 1.5
    half = REACH * _deviation(variance) + skew * variance
    spacing = jnp.broadcast_to(jnp.maximum(2 * half / size, least), mean.shape)
    return Axis(kink + spacing * (jnp.round((mean - kink) / spacing) - size // 2), spacing)


def _deviation(variance: Array) -> Array:
    """Rounding can leave a step of no length a variance just below 0."""
    return jnp.sqrt(jnp.maximum(variance, 0))
