"""European options on two assets, on flat parameters or curves, with proportional dividends."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Rainbow
from jaxlat.features import Term
from jaxlat.models import Curve, TwoAssets, discount, integral, prepaid_forward
from jaxlat.numerics import at_least, bivariate_cdf, cdf, epsilon, larger, least_deviation, smaller
from jaxlat.solvers.base import Route, Routes, Solver, Violations, rounding_error, unsupported

PAIR = {Rainbow, TwoAssets}
EUROPEAN = PAIR | {Term.CURVES, Term.PROPORTIONAL_DIVIDENDS}
EARLY = PAIR | {Term.AMERICAN, Term.BERMUDAN}

_SEARCH_TIMES = 1024


class Outlook(NamedTuple):
    """All that a European option depends on."""

    assets: Array
    """The present value of each holding, delivered at expiry."""
    cash: Array
    """The present value of the strike."""
    deviations: Array
    """Of each log spot at expiry. They are never quite 0."""
    correlation: Array

    @property
    def ratio_variance(self) -> Array:
        first, second = self.deviations
        return variance_of_difference(first, second, self.correlation)

    @property
    def apart(self) -> Array:
        """The deviation of the log ratio, which is never quite 0."""
        return jnp.sqrt(larger(self.ratio_variance, least_deviation(self.cash) ** 2))


def of_both(model: TwoAssets, name: str) -> Array:
    """A flat field of the two assets, as a vector."""
    return jnp.stack([getattr(asset, name) for asset in model.assets])


def variance_of_difference(first: Array, second: Array, correlation: Array) -> Array:
    """From the two deviations, in a form that does not cancel."""
    return (first - second) ** 2 + 2 * (1 - correlation) * first * second


def outlook(contract: Rainbow, model: TwoAssets) -> Outlook:
    expiry, correlation = contract.expiry, model.correlation
    vols, least = [asset.vol for asset in model.assets], least_deviation(expiry)
    if any(isinstance(vol, Curve) for vol in vols):
        deviations = jnp.sqrt(jnp.stack([integral(vol, expiry, power=2) for vol in vols]) + least**2)
        overlap = _integral_of_product(vols[0], vols[1], expiry) / (deviations[0] * deviations[1])
        correlation = correlation * -at_least(-overlap, -1)
    else:
        deviations = at_least(of_both(model, "vol") * jnp.sqrt(expiry), least)
    assets, cash = _present_values(contract, model, expiry)
    return Outlook(jnp.stack(assets), cash, deviations, correlation)


def _present_values(contract: Rainbow, model: TwoAssets, time: Array) -> tuple[list[Array], Array]:
    """Of each holding and of the strike, if they change hands at `time`."""
    assets = [
        units * prepaid_forward(asset, time) for units, asset in zip(contract.holdings, model.assets, strict=True)
    ]
    return assets, contract.strike * discount(model.rate, time)


def _integral_of_product(first: Array | Curve, second: Array | Curve, time: Array) -> Array:
    curve, other = (first, second) if isinstance(first, Curve) else (cast(Curve, second), first)
    ends = jnp.append(smaller(curve.times[:-1], time), time)
    return jnp.sum(curve.values * jnp.diff(integral(other, jnp.pad(ends, (1, 0)))))


def _log(amount: Array, if_not_positive: float) -> Array:
    return jnp.where(amount > 0, jnp.log(jnp.where(amount > 0, amount, 1)), if_not_positive)


class RainbowSolver(Solver[Rainbow, TwoAssets]):
    """A solver for two assets that leaves options with no vol or no time to `DeterministicRainbow`."""

    def routes(self, contract: Rainbow, model: TwoAssets) -> Routes:
        if not isinstance(model, TwoAssets):
            raise ValueError(f"a Rainbow needs a TwoAssets model, got {type(model).__name__}")
        first, second = (asset.total_variance(contract.expiry) for asset in model.assets)
        return [Route(first + second <= least_deviation(first) ** 2, DeterministicRainbow()), Route(True, self)]

    def error(self, contract: Rainbow, model: TwoAssets, price: Array) -> Array:
        return rounding_error(abs(outlook(contract, model).assets).sum(), contract)


class DeterministicRainbow(Solver[Rainbow, TwoAssets]):
    """The best discounted payoff along the two forward paths, where `Deterministic` follows one."""

    handles = (EUROPEAN, EARLY)

    def price(self, contract: Rainbow, model: TwoAssets) -> Array:
        def worth(time: Array) -> Array:
            assets, cash = _present_values(contract, model, time)
            return contract.intrinsic(contract.combine(*assets), cash)

        expiry = contract.expiry
        if contract.european is True or not model.features() <= EARLY:
            return worth(expiry)
        if (dates := contract.exercise_dates) is not None:
            times = jnp.append(expiry, jnp.where((dates >= 0) & (dates < expiry), dates, expiry))
            return worth(times[jnp.argmax(worth(times))])

        # The best time is smooth, where a grid finds it to second order, or is the one at which the assets cross.
        (first, second), _ = _present_values(contract, model, 0 * expiry)
        closing = jnp.subtract(*of_both(model, "dividend_yield"))
        crossing = (_log(first, -1e3) - _log(second, -1e3)) / jnp.where(closing == 0, 1, closing)
        crossing = jnp.where((crossing > 0) & (crossing < expiry), crossing, expiry)
        shares = jnp.linspace(0, 1, _SEARCH_TIMES + 1, dtype=expiry.dtype)
        # At expiry 0 all times tie, so choose as for a slightly longer one: theta is then the limit from above.
        horizon = jnp.maximum(expiry, epsilon(expiry) ** 0.5)
        best = jnp.argmax(worth(jnp.append(shares * horizon, crossing)))
        return worth(jnp.where(contract.american, jnp.append(shares * expiry, crossing)[best], expiry))

    def working_size(self, contract: Rainbow, model: TwoAssets) -> int:
        return 8 if contract.european is True else _SEARCH_TIMES


class Stulz(RainbowSolver):
    """Stulz (1982): calls and puts on the minimum or the maximum."""

    handles = (EUROPEAN,)

    def routes(self, contract: Rainbow, model: TwoAssets) -> Routes:
        return Margrabe().routes(contract, model) if contract.linear else super().routes(contract, model)

    def working_size(self, contract: Rainbow, model: TwoAssets) -> int:
        return 64

    def price(self, contract: Rainbow, model: TwoAssets) -> Array:
        assets, cash, deviations, correlation = view = outlook(contract, model)
        sign, best = contract.sign, 1 if contract.on == "max" else -1
        apart, logs = view.apart, _log(assets, -1e4)
        # With each asset as numeraire: it ends in the money, and it is the one that counts.
        in_money = sign * ((logs - _log(cash, -2e4)) / deviations + deviations / 2)
        counts = best * ((logs - logs[::-1]) / apart + apart / 2)
        leaning = (deviations - deviations[::-1] + (1 - correlation) * deviations[::-1]) / apart
        # The strike is paid if both assets end in the money or, where one is enough, unless neither does.
        either = sign * best
        x, y = -either * (in_money - sign * deviations)
        correlations = jnp.append(either * jnp.clip(leaning, -1, 1), correlation)
        chances = bivariate_cdf(jnp.append(in_money, x), jnp.append(counts, y), correlations)
        exercised = jnp.where(either > 0, 1 - chances[2], chances[2])
        return larger(sign * (jnp.sum(assets * chances[:2]) - cash * exercised), 0)


class Margrabe(RainbowSolver):
    """Margrabe (1978): the exchange of one asset for the other, which is a spread with a strike of 0."""

    handles = (EUROPEAN,)

    def violations(self, contract: Rainbow, model: TwoAssets) -> Violations:
        requirement = f"must be 0 for a closed form on a {contract.on}; Auto() prices any strike"
        yield unsupported("strike", contract.strike, contract.strike != 0, requirement)

    def price(self, contract: Rainbow, model: TwoAssets) -> Array:
        assets, cash, deviations, _ = view = outlook(contract, model)
        received, apart = contract.sign * assets, view.apart
        exchanged = (received[0] * received[1]) < 0
        sizes = jnp.log(jnp.where(exchanged, abs(received), 1))
        # The mean of the log ratio with each asset, and then cash, as numeraire. Cash gives the slope in the strike.
        tilts = jnp.stack([apart**2, -(apart**2), deviations[1] ** 2 - deviations[0] ** 2]) / 2
        chances = cdf(jnp.sign(received[0]) * (sizes[0] - sizes[1] + tilts) / apart)
        chances = jnp.where(exchanged, chances, received.sum() > 0)
        return larger(jnp.sum(jnp.append(received, -contract.sign * cash) * chances), 0)
