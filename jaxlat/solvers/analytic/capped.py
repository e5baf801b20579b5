"""The capped option in closed form: Broadie and Detemple (1996) eq. 2."""

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Capped
from jaxlat.models import Flat
from jaxlat.numerics import (
    LOWEST_RATE,
    Corridor,
    Pair,
    discounted_hit,
    epsilon,
    larger,
    or_one,
    quotient,
    scaled_cdf,
    tiny,
)
from jaxlat.solvers.analytic.scaled import ScaledCall
from jaxlat.solvers.analytic.vanilla import european
from jaxlat.solvers.base import Route, Routes, Solver, Violations, rounding_error, unsupported
from jaxlat.solvers.limits import is_deterministic
from jaxlat.solvers.symmetry import as_call


class CappedCall:
    """A call whose cap lies at `level`, at or above both the spot and the strike.

    Eq. 2 is arranged as the European call plus a premium, which keeps its digits however small it is.
    """

    def __init__(self, call: ScaledCall, level: Array) -> None:
        self._call, self._level = call, level
        self._distance = (level - call.moneyness) / call.deviation
        self._payout = -jnp.expm1(-level)  # as a share of the cap

    def premium(self, touch: Array | None = None) -> Array:
        """What the cap adds to the European call. Unless `touch` is given, the yield must not be negative."""
        touch = jnp.add(*self._touches()) if touch is None else touch
        (asset_above, cash_above), (asset_back, cash_back) = self._call.digitals(self._level), self._returns()
        return self._payout * touch - (asset_above + asset_back) + (cash_above + cash_back)

    def touch(self, income: Array) -> Array:
        """The value of receiving the asset when it reaches the cap, if holding it earns `income` of either sign."""
        return discounted_hit(Corridor(self._distance, -self._call.drifts[0]), income)

    def incentive(self) -> Array:
        """Proposition 2's slope in the cap, per unit of the chance of reaching it: 0 at the best cap."""
        (rise, fall), (direct, mirrored) = self._call.exponents(), self._touches()
        slope = (direct + mirrored) * jnp.exp(-self._level) + self._payout * (fall * mirrored - rise * direct)
        reached = direct + mirrored > tiny(slope) ** 0.2
        return quotient(slope - self._return_slope(), direct + mirrored, reached)

    def delta(self) -> Array:
        """Proposition 2's slope in the spot."""
        call, (rise, fall), (direct, mirrored) = self._call, self._call.exponents(), self._touches()
        unreached = call.digitals(0)[0] - call.digitals(self._level)[0] - self._returns()[0]
        return self._payout * ((1 + rise) * direct + (1 - fall) * mirrored) + unreached + self._return_slope()

    def _touches(self) -> Pair:
        """The two terms of `touch` in eq. 2, whose f can be imaginary if the yield is negative."""
        (rise, fall), gap = self._call.exponents(), self._level - self._call.moneyness
        speed = (rise + fall) * self._call.deviation / 2
        return scaled_cdf(-rise * gap, speed - self._distance), scaled_cdf(fall * gap, -speed - self._distance)

    def _returns(self) -> Pair:
        """The values of the asset and the strike, paid if the spot reaches the cap and ends in the money below it."""
        call, distance = self._call, self._distance

        def reflected(log_leg: Array, drift: Array) -> Array:
            log_weight, top = log_leg + 2 * drift * distance, -distance - drift
            return scaled_cdf(log_weight, top) - scaled_cdf(log_weight, top - self._level / call.deviation)

        asset_drift, cash_drift = call.drifts
        return reflected(-call.income, asset_drift), reflected(-call.interest - call.moneyness, cash_drift)

    def _return_slope(self) -> Array:
        (asset, cash), (asset_drift, cash_drift) = self._returns(), self._call.drifts
        return 2 * (asset_drift * asset - cash_drift * cash) / self._call.deviation


class CappedFormula(Solver[Capped, Flat]):
    """Capped calls and puts under flat parameters."""

    handles = ({Capped},)
    scales_with_time = True

    def price(self, contract: Capped, model: Flat) -> Array:
        terms = as_call(contract, model)
        nil = epsilon(terms.spot) ** 2 * terms.spot  # lifts a strike of 0, and changes no other
        call = ScaledCall.of(terms._replace(strike=terms.strike + nil))
        # A put's cap is as far below its spot as the symmetric call's is above.
        capped = CappedCall(call, call.moneyness + contract.sign * jnp.log(contract.cap / model.spot))
        return terms.spot * larger(call.european() + capped.premium(capped.touch(call.income)), 0)

    def error(self, contract: Capped, model: Flat, price: Array) -> Array:
        return rounding_error(price + model.spot, contract)

    def routes(self, contract: Capped, model: Flat) -> Routes:
        uncapped = (contract.cap == 0) | (contract.cap == jnp.inf)
        worthless = contract.sign * (contract.cap - contract.strike) <= 0
        settled = is_deterministic(contract, model) | _crossed(contract, model) | worthless | uncapped
        return [Route(settled, CappedLimit()), Route(True, self)]

    def violations(self, contract: Capped, model: Flat) -> Violations:
        drift = (model.rate - model.dividend_yield) / model.vol - model.vol / 2
        too_low = (model.rate + drift**2 / 2) * contract.expiry < LOWEST_RATE
        requirement = f"times expiry must be at least {LOWEST_RATE:g} for a Capped option whose yield is negative too"
        yield unsupported("rate", model.rate, too_low, requirement)


class CappedLimit(Solver[Capped, Flat]):
    """Capped options for which it is already known whether, and when, the cap is reached.

    Unlike `Deterministic`, it leaves an option whose cap is out of reach its vol.
    """

    handles = ({Capped},)

    def price(self, contract: Capped, model: Flat) -> Array:
        carry, crossed = model.rate - model.dividend_yield, _crossed(contract, model)
        later = ~crossed & (contract.sign * (model.spot * jnp.exp(carry * contract.expiry) - contract.cap) > 0)
        cap, spot, carry = or_one(later, contract.cap, model.spot, carry)
        wait = jnp.log(cap / spot) / carry
        payout = contract.intrinsic(contract.cap, contract.strike)
        paid = jnp.exp(-model.rate * wait) * jnp.where(crossed | later, payout, 0)
        return jnp.where(crossed | later | (payout == 0), paid, european(contract, model))


def _crossed(contract: Capped, model: Flat) -> Array:
    return contract.sign * (model.spot - contract.cap) >= 0
