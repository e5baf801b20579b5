"""Put-call symmetry, which lets a method for one kind price both."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Capped, Vanilla
from jaxlat.models import Flat
from jaxlat.numerics import Numeric, namespace


class Terms(NamedTuple):
    """One call or put under flat parameters."""

    spot: Array
    strike: Array
    expiry: Array
    vol: Array
    rate: Array
    dividend_yield: Array

    @property
    def drift(self) -> Array:
        """Of the log spot."""
        return self.rate - self.dividend_yield - self.vol**2 / 2


def as_call(contract: Vanilla | Capped, model: Flat) -> Terms:
    """The call that is worth the same as this option, whatever its exercise style."""
    return _exchanged(contract, model, contract.kind == "put")


def as_put(contract: Vanilla | Capped, model: Flat) -> Terms:
    """The put that is worth the same as this option, whatever its exercise style."""
    return _exchanged(contract, model, contract.is_call)


def last_relevant_time(put: Terms) -> Array:
    """The expiry or, if sooner, the time by which the drift has carried an American put out of the money for good.

    With probability 1 - 1e-10 it is worthless from then on, so a method may spend its steps before.
    """
    drift, noise, climb = lax.stop_gradient((put.drift, 6.5 * put.vol, jnp.maximum(jnp.log(put.strike / put.spot), 0)))
    clear = ((noise + jnp.sqrt(noise**2 + 4 * drift * climb)) / (2 * drift)) ** 2
    return jnp.where((drift > 0) & (clear < put.expiry), clear, put.expiry)


def _exchanged(contract: Vanilla | Capped, model: Flat, exchange: Numeric) -> Terms:
    """Broadie and Detemple (1996) eq. 16: call(S, K, r, q) = put(K, S, q, r)."""
    where = namespace(exchange, contract, model).where
    spot, strike = where(exchange, contract.strike, model.spot), where(exchange, model.spot, contract.strike)
    rate, income = where(exchange, model.dividend_yield, model.rate), where(exchange, model.rate, model.dividend_yield)
    return Terms(spot, strike, contract.expiry, model.vol, rate, income)
