"""What cash and the asset are worth today when they are delivered later. A whole batch may be given."""

from jax import Array

from jaxlat.models.base import OneAsset
from jaxlat.models.curve import Curve, integral
from jaxlat.numerics.arrays import namespace


def discount(rate: Array | Curve, time: Array) -> Array:
    return namespace(rate, time).exp(-integral(rate, time))


def prepaid_forward(model: OneAsset, expiry: Array) -> Array:
    """Today's value of the asset delivered at expiry, if it can pay every cash dividend in full."""
    kept = discount(model.dividend_yield, expiry)
    if model.dividends is None:
        return model.spot * kept
    owed = model.dividends.with_fields(model="escrowed").escrow(model.rate, model.dividend_yield, expiry)
    return (model.spot - owed) * kept * model.dividends.retained(expiry)
