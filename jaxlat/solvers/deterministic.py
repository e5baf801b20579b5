"""The limits in which nothing is left to chance: no vol, no time, a spot of 0 or a strike of 0."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Vanilla
from jaxlat.models import LocalVol
from jaxlat.models.curve import integral
from jaxlat.numerics.arrays import Numeric
from jaxlat.solvers.base import AMERICAN, Route, Solver

_SEARCH_TIMES = 1024


class Deterministic(Solver):
    """The best discounted payoff along the forward path, for flat parameters."""

    handles = ({"Vanilla", "Custom", AMERICAN},)

    def price(self, contract: Any, model: Any) -> Array:
        def worth(time: Array) -> Array:
            forward = model.spot * jnp.exp((model.rate - model.dividend_yield) * time)
            return jnp.exp(-model.rate * time) * contract.exercise_value(forward)

        if contract.european is True:
            return worth(contract.expiry)
        shares = _best_shares(contract, model) if isinstance(contract, Vanilla) else _even_shares(contract)
        # At expiry 0 all times tie, so choose as for an expiry just long enough to tell them apart: that
        # makes theta the limit from above.
        horizon = jnp.maximum(contract.expiry, np.finfo(shares.dtype).eps ** 0.5)
        best = lax.stop_gradient(jnp.argmax(worth(shares * horizon)))
        return worth(jnp.where(contract.american, shares[best], 1) * contract.expiry)

    def error(self, contract: Any, model: Any, price: Array) -> Array:
        error = super().error(contract, model, price)
        if isinstance(contract, Vanilla):
            return error
        # Between two searched times, a payoff of slope 1 moves by at most this much.
        drift = (abs(model.rate) + abs(model.dividend_yield)) * contract.expiry / _SEARCH_TIMES
        return error + jnp.where(contract.american, drift * (model.spot + abs(price)), 0)

    def footprint(self, contract: Any, model: Any) -> int:
        return 8 if isinstance(contract, Vanilla) else _SEARCH_TIMES


def _best_shares(contract: Vanilla, model: Any) -> Array:
    """As shares of the expiry: now, the end, and the time at which S exp(-q t) - K exp(-r t) is stationary."""
    interest, income = model.rate * contract.strike, model.dividend_yield * model.spot
    carry = (model.rate - model.dividend_yield) * contract.expiry
    turns = (interest * income > 0) & (abs(carry) > np.finfo(carry.dtype).eps)
    turn = jnp.log(jnp.where(turns, interest, 1) / jnp.where(turns, income, 1)) / jnp.where(turns, carry, 1)
    return jnp.stack([jnp.zeros_like(turn), jnp.ones_like(turn), jnp.clip(turn, 0, 1)])


def _even_shares(contract: Any) -> Array:
    return jnp.linspace(0, 1, _SEARCH_TIMES + 1, dtype=contract.expiry.dtype)


def total_variance(contract: Any, model: Any) -> Numeric:
    """The variance of the log spot at expiry; under local vol, the most that it can be."""
    vol = model.vols.max(axis=(-2, -1)) if isinstance(model, LocalVol) else model.vol
    return integral(vol, contract.expiry, power=2)


def has_known_path(contract: Any, model: Any) -> Numeric:
    """Where the spot cannot leave its forward, to rounding."""
    return (total_variance(contract, model) <= (16 * np.finfo(model.spot.dtype).eps) ** 2) | (model.spot == 0)


def is_certain(contract: Any, model: Any) -> Numeric:
    """Where the payoff is linear over every spot that can be reached."""
    known = has_known_path(contract, model)
    return known | (contract.strike == 0) if isinstance(contract, Vanilla) else known


class FlatSolver(Solver):
    """A solver for flat parameters that never meets a limit: those options go to `Deterministic`."""

    def routes(self, contract: Any, model: Any) -> list[Route]:
        return [Route(is_certain(contract, model), Deterministic()), Route(True, self)]
