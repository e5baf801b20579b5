"""Digital and touch options in closed form."""

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Barrier, Digital, Touch
from jaxlat.features import Term
from jaxlat.models import BlackScholes, Flat, discount
from jaxlat.numerics import cdf, larger, or_one
from jaxlat.solvers.analytic.barrier import BarrierFormula, rate_too_low
from jaxlat.solvers.analytic.vanilla import LOGNORMAL_MARKETS, is_uncertain, present_values
from jaxlat.solvers.base import Route, Routes, Solver, Violations, rounding_error


class DigitalFormula(Solver[Digital, BlackScholes]):
    """Reiner and Rubinstein (1991), "Unscrambling the binary code": one leg of the Black-Scholes formula."""

    handles = ({Digital, *LOGNORMAL_MARKETS},)

    def price(self, contract: Digital, model: BlackScholes) -> Array:
        (asset, cash), variance = present_values(contract, model), model.total_variance(contract.expiry)
        uncertain = is_uncertain(asset, cash, variance)
        safe_asset, safe_cash, safe_variance = or_one(uncertain, asset, cash, variance)
        paid, tilt = (asset, 0.5) if contract.pays == "asset" else (discount(model.rate, contract.expiry), -0.5)
        d = (jnp.log(safe_asset / safe_cash) + tilt * safe_variance) / jnp.sqrt(safe_variance)
        chance = jnp.where(uncertain, cdf(contract.sign * d), contract.sign * (asset - cash) > 0)
        return contract.amount * paid * chance

    def error(self, contract: Digital, model: BlackScholes, price: Array) -> Array:
        return rounding_error(price + contract.gain(model.spot))


class TouchFormula(Solver[Touch, Flat]):
    """A touch is the rebate of a barrier option that pays nothing else, which `rebates` prices."""

    rebates: Solver[Barrier, Flat] = BarrierFormula()

    handles = ({Touch, Term.DOUBLE_BARRIER, Term.KNOCK_IN},)

    def price(self, contract: Touch, model: Flat) -> Array:
        rebate = self.rebates.price(_as_rebate(contract), model)
        if contract.knock == "out" or contract.paid == "hit":
            return rebate
        return larger(contract.amount * discount(model.rate, contract.expiry) - rebate, 0)

    def error(self, contract: Touch, model: Flat, price: Array) -> Array:
        return 4 * rounding_error(price + contract.amount)

    def working_size(self, contract: Touch, model: Flat) -> int:
        return 32

    def applies(self, contract: Touch, model: Flat) -> Array:
        return ~rate_too_low(_as_rebate(contract), model)

    def routes(self, contract: Touch, model: Flat) -> Routes:
        return [Route(when, TouchFormula(each)) for when, each in self.rebates.routes(_as_rebate(contract), model)]

    def violations(self, contract: Touch, model: Flat) -> Violations:
        return self.rebates.violations(_as_rebate(contract), model)


def _as_rebate(contract: Touch) -> Barrier:
    """A put of strike 0. A knock-out's rebate is paid at the hit, and a knock-in's at expiry if there is none."""
    zero = 0 * contract.amount
    blank = Barrier(kind="put", strike=0, expiry=0, lower=0, knock="out" if contract.paid == "hit" else "in")
    levels = {"lower": contract.lower, "upper": contract.upper, "lower_growth": zero, "upper_growth": zero}
    return blank.with_fields(strike=zero, expiry=contract.expiry, rebate=contract.amount, **levels)
