"""Asian and lookback options with nothing left to chance: no vol, no time or a spot of 0."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Lookback
from jaxlat.contracts.asian import ARITHMETIC, FLOATING, GEOMETRIC
from jaxlat.numerics.arrays import larger
from jaxlat.solvers.base import Route
from jaxlat.solvers.deterministic import has_known_path, total_variance
from jaxlat.solvers.path.state import EXERCISES, PathSolver, gain, opening
from jaxlat.solvers.path.timeline import MARKETS, Timeline, step_count, timeline
from jaxlat.status import Fault, Status

EVERYTHING = {"Asian", "Lookback", ARITHMETIC, GEOMETRIC, FLOATING, *EXERCISES, *MARKETS}

_SEARCH_TIMES = 512


class ForwardPath(PathSolver):
    """The best discounted payoff along the path of the forward."""

    handles = (EVERYTHING,)

    def price(self, contract: Any, model: Any) -> Array:
        return self._best(contract, model, _SEARCH_TIMES)

    def error(self, contract: Any, model: Any, price: Array) -> Array:
        return abs(price - self._best(contract, model, _SEARCH_TIMES // 3)) + super().error(contract, model, price)

    def footprint(self, contract: Any, model: Any) -> int:
        return _SEARCH_TIMES + step_count(contract, model)

    def _best(self, contract: Any, model: Any, times: int) -> Array:
        line = timeline(contract, model, () if contract.european is True else np.arange(1, times) / times)
        before, now = _states(contract, model, line)
        spots, discounts = model.spot * line.forwards(), jnp.exp(-jnp.cumsum(line.interest))
        worth = discounts * gain(contract, spots, now)
        early = [
            jnp.where(contract.exercisable_today, gain(contract, model.spot, opening(contract, model, line)), 0)[None],
            jnp.where(line.exercise | contract.american, worth, 0),
            jnp.where(contract.american, discounts * gain(contract, spots, before), 0),
        ]
        choices = jnp.concatenate([worth[-1:], *early])
        return larger(choices[jnp.argmax(choices)], 0)


def _states(contract: Any, model: Any, line: Timeline) -> tuple[Array, Array]:
    """The state at each step's end, before and after any fixing there."""
    spots, first = model.spot * line.forwards(), opening(contract, model, line)
    if isinstance(contract, Lookback):
        extremes = contract.direction * larger(lax.cummax(contract.direction * spots), contract.direction * first)
        return extremes, extremes
    known = line.past + line.today
    weight = known + jnp.cumsum(line.spread + line.fixing)
    if contract.average == "arithmetic":
        origin, (spread, fixing) = known * first, (model.spot * each for each in line.contributions())
    else:
        alive = model.spot > 0
        logs = jnp.log(jnp.where(alive, spots, 1))
        origin = known * jnp.log(jnp.where(first > 0, first, 1))
        spread, fixing = line.spread * (logs - line.growth / 2), line.fixing * logs
    total = origin + jnp.cumsum(spread + fixing)

    def average(total: Array, weight: Array) -> Array:
        mean = total / jnp.where(weight > 0, weight, 1)
        if contract.average == "geometric":
            mean = jnp.where(alive | (weight <= line.past), jnp.exp(mean), 0)
        return jnp.where(weight > 0, mean, spots)

    earlier = jnp.append(known, weight[:-1]) + line.spread
    return average(total - fixing, earlier), average(total, weight)


def deviation_fault(contract: Any, model: Any, limit: float, what: str) -> Fault:
    """Refuses the options whose log spot spreads further than a grid can follow."""
    variance, requirement = total_variance(contract, model), f"must be at most {limit:g} for {what}"
    return Fault("vol * sqrt(expiry)", variance**0.5, variance > limit**2, requirement, Status.UNSUPPORTED)


class UncertainPathSolver(PathSolver):
    """A solver that never meets a limit: those options go to `ForwardPath`."""

    def routes(self, contract: Any, model: Any) -> list[Route]:
        return [Route(has_known_path(contract, model), ForwardPath()), Route(True, self)]
