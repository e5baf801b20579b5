"""The quadratic approximation of MacMillan (1986) and Barone-Adesi and Whaley (1987)."""

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Vanilla
from jaxlat.models import Flat
from jaxlat.numerics import Pair, exprel, larger, root
from jaxlat.solvers.american.base import Approximation, scaled_call, search_range


class BaroneAdesiWhaley(Approximation):
    """The European value plus a power of the spot, pasted smoothly onto the payoff."""

    def price(self, contract: Vanilla, model: Flat) -> Array:
        terms, call = scaled_call(contract, model)
        # The premium is taken to grow as 1 - exp(-rate * time), in the option's own rate. So the published
        # put is not the published call with its inputs exchanged, and this one term is not exchanged.
        rise, _ = call.exponents(1 / exprel(model.rate * contract.expiry))

        def shortfalls(level: Array) -> Pair:
            """How much less of the asset and of the strike the European call holds than the payoff does."""
            asset, cash = call.at(level).digitals(0, side=-1)
            return asset - jnp.expm1(-call.income), cash - jnp.exp(-level) * jnp.expm1(-call.interest)

        def advantage(level: Array) -> Array:
            asset, cash = shortfalls(level)
            return cash - asset * rise / (1 + rise)

        guess, final, _ = search_range(call)
        spread = jnp.log1p(1 / rise) + call.deviation * (8 + call.deviation) + abs(call.income - call.interest)
        critical = root(advantage, guess, jnp.zeros_like(final), final + spread, jnp.minimum(call.deviation, 1 / rise))
        held = call.moneyness < critical
        premium = jnp.subtract(*shortfalls(critical)) * jnp.exp(rise * jnp.where(held, call.moneyness - critical, 0))
        return jnp.where(held, terms.spot * larger(call.european() + premium, 0), terms.spot - terms.strike)
