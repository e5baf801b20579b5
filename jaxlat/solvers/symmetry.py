"""Put-call symmetry, which lets a method for one kind price both."""

from typing import Any, NamedTuple

from jax import Array

from jaxlat.numerics.arrays import Numeric, namespace


class Terms(NamedTuple):
    """One call or put under flat parameters."""

    spot: Array
    strike: Array
    expiry: Array
    vol: Array
    rate: Array
    dividend_yield: Array


def as_call(contract: Any, model: Any) -> Terms:
    """The call that is worth the same as this option, whatever its exercise style."""
    return _exchanged(contract, model, contract.kind == "put")


def as_put(contract: Any, model: Any) -> Terms:
    """The put that is worth the same as this option, whatever its exercise style."""
    return _exchanged(contract, model, contract.is_call)


def _exchanged(contract: Any, model: Any, exchange: Numeric) -> Terms:
    """Broadie and Detemple (1996) eq. 16: call(S, K, r, q) = put(K, S, q, r)."""
    where = namespace(exchange, contract, model).where
    spot, strike = where(exchange, contract.strike, model.spot), where(exchange, model.spot, contract.strike)
    rate, income = where(exchange, model.dividend_yield, model.rate), where(exchange, model.rate, model.dividend_yield)
    return Terms(spot, strike, contract.expiry, model.vol, rate, income)
