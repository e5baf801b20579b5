"""Asian and lookback options with nothing left to chance: no vol, no time or a spot of 0."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Lookback
from jaxlat.models import BlackScholes
from jaxlat.numerics import greatest, larger
from jaxlat.solvers.base import Route, Routes, unsupported
from jaxlat.solvers.limits import has_no_variance
from jaxlat.solvers.path.averaging import PathOption, Timeline, step_count, timeline
from jaxlat.solvers.path.state import WITH_ANY_DIVIDENDS, B, P, PathSolver, gain, opening
from jaxlat.status import Violation

_SEARCH_TIMES = 512


class DeterministicPath(PathSolver[PathOption, BlackScholes]):
    """The best discounted payoff along the path of the forward. Unlike `Deterministic`, it carries a state."""

    handles = (WITH_ANY_DIVIDENDS,)

    def price(self, contract: PathOption, model: BlackScholes) -> Array:
        return self._best(contract, model, _SEARCH_TIMES)

    def error(self, contract: PathOption, model: BlackScholes, price: Array) -> Array:
        return abs(price - self._best(contract, model, _SEARCH_TIMES // 3)) + super().error(contract, model, price)

    def working_size(self, contract: PathOption, model: BlackScholes) -> int:
        return _SEARCH_TIMES + step_count(contract, model)

    def _best(self, contract: PathOption, model: BlackScholes, times: int) -> Array:
        line = timeline(contract, model, () if contract.european is True else np.arange(1, times) / times)
        first, discounts = opening(contract, model, line), jnp.exp(-jnp.cumsum(line.interest))
        spots, before, now = _path(contract, model, line, first)
        worth = discounts * gain(contract, spots, now)
        early = [
            jnp.where(contract.exercisable_today, gain(contract, model.spot, first), 0),
            jnp.where(line.exercise | contract.american, worth, 0),
            jnp.where(contract.american, discounts * gain(contract, spots, before), 0),
        ]
        return larger(greatest(jnp.hstack([worth[-1], *early])), 0)


def _path(contract: PathOption, model: BlackScholes, line: Timeline, first: Array) -> tuple[Array, Array, Array]:
    """At each step's end: the spot, and the state before and after any fixing there."""
    kept = larger(0, model.spot - jnp.cumsum(line.cash / line.forwards()))  # what the cash dividends have left
    spots = kept * line.forwards()
    if isinstance(contract, Lookback):
        extremes = contract.direction * larger(lax.cummax(contract.direction * spots), contract.direction * first)
        return spots, extremes, extremes
    known = line.past + line.today
    weights = known + jnp.cumsum(line.spread + line.fixing)
    if contract.average == "arithmetic":
        origin, (spread, fixing) = known * first, (kept * each for each in line.contributions())
    else:
        logs = jnp.log(jnp.where(spots > 0, spots, 1))
        origin = known * jnp.log(jnp.where(first > 0, first, 1))
        spread, fixing = line.spread * (logs - line.growth / 2), line.fixing * logs
    total = origin + jnp.cumsum(spread + fixing)

    def average(total: Array, weight: Array) -> Array:
        mean = total / jnp.where(weight > 0, weight, 1)
        if contract.average == "geometric":
            before_ruin = jnp.max(jnp.where(spots > 0, weights, jnp.where(model.spot > 0, known, line.past)))
            mean = jnp.where(weight <= before_ruin, jnp.exp(mean), 0)
        return jnp.where(weight > 0, mean, spots)

    earlier = jnp.where(line.fixing > 0, jnp.append(known, weights[:-1]), weights)
    return spots, average(total - fixing, earlier), average(total, weights)


def deviation_violation(contract: PathOption, model: BlackScholes, limit: float, what: str) -> Violation:
    """Refuses the options whose log spot spreads further than a grid can follow."""
    variance, requirement = model.total_variance(contract.expiry), f"must be at most {limit:g} for {what}"
    return unsupported("vol * sqrt(expiry)", variance**0.5, variance > limit**2, requirement)


class StochasticPathSolver(PathSolver[P, B]):
    """A solver that never meets a limit: those options go to `DeterministicPath`."""

    def routes(self, contract: P, model: B) -> Routes:
        return [Route(has_no_variance(contract, model), DeterministicPath()), Route(True, self)]
