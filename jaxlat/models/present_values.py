"""What cash and the asset are worth today when they are delivered later. A whole batch may be given."""

from jax import Array

from jaxlat.models.base import OneAsset
from jaxlat.models.curve import Curve, integral
from jaxlat.numerics import namespace


def discount(rate: Array | Curve, time: Array) -> Array:
    return namespace(rate, time).exp(-integral(rate, time))


def pays_cash(model: OneAsset) -> bool:
    return model.dividends is not None and model.dividends.cash is not None


def is_escrowed(model: OneAsset) -> bool:
    return model.dividends is not None and model.dividends.cash is not None and model.dividends.model == "escrowed"


def pays_from_spot(model: OneAsset) -> bool:
    """Whether cash dividends come out of the spot that the vol acts on."""
    return pays_cash(model) and not is_escrowed(model)


def cash_owed(model: OneAsset, expiry: Array) -> Array:
    """The part of today's spot that would pay the cash dividends due by expiry."""
    if model.dividends is None:
        return 0 * expiry
    return model.dividends.with_fields(model="escrowed").escrow(model.rate, model.dividend_yield, expiry)


def prepaid_forward(model: OneAsset, expiry: Array) -> Array:
    """Today's value of the asset delivered at expiry, if it can pay every cash dividend in full."""
    kept = discount(model.dividend_yield, expiry)
    if model.dividends is None:
        return model.spot * kept
    return (model.spot - cash_owed(model, expiry)) * kept * model.dividends.retained(expiry)
