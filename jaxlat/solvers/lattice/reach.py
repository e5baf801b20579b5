"""Where the spot can be at the end of each period, and how fast it moves there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import SpotContract
from jaxlat.models import OneAsset, pays_from_spot, value_at
from jaxlat.numerics import Pair, running_sum
from jaxlat.solvers.backward import Problem, to_spots
from jaxlat.solvers.timeline import Period


class Reach(NamedTuple):
    """Each field has an entry for each period. Logs are those of the spot over the root."""

    vol: Array
    carry: Array
    deviation: Array
    """Of the log spot at the period's end."""
    forward: Array
    low: Array
    high: Array


def deviations_kept(contract: SpotContract) -> float:
    """Either side of the forward. Beyond them the value is taken as linear in the spot, as a linear gain's is.

    A barrier out there would take the whole value from exp(-deviations**2 / 2) of the paths, so it needs more.
    """
    if not contract.has_linear_gain:
        return 9.0
    return 4.5 if contract.barriers() is None and not contract.has_own_events else 5.5


def reach_of(problem: Problem, periods: Period, steps: Array) -> Reach:
    kept, model = deviations_kept(problem.contract), problem.model
    if not problem.contract.has_linear_gain:  # derivatives must not drag the nodes across its jumps
        model, periods = lax.stop_gradient((model, periods))
    shrink = lax.stop_gradient(jnp.log(periods.kept))
    forward = running_sum(periods.carry * periods.length + shrink) - shrink
    vol = jax.vmap(vol_at, (None, 0))(model, periods.middle)
    deviation = jnp.sqrt(running_sum(vol**2 * periods.length) + problem.finest**2)
    # A payoff of unknown shape may grow as the square of the spot, which weights paths two variances higher.
    half = deviation * (kept if problem.contract.has_linear_gain else jnp.maximum(kept, kept / 2 + 2 * deviation))
    low, high = _after_cash_dividends(problem, periods, forward, half, steps)
    return Reach(vol, periods.carry, deviation, forward, low, high)


def vol_at(model: OneAsset, time: Array) -> Array:
    """The vol of a lognormal model."""
    return value_at(vars(model)["vol"], time[None])[0]


def _after_cash_dividends(problem: Problem, periods: Period, forward: Array, half: Array, steps: Array) -> list[Array]:
    """The range `half` either side of the forward, lowered by the cash paid so far."""
    low, high = forward - half, forward + half
    if not pays_from_spot(problem.model):
        return [low, high]

    def pay(lost: Array, date: Pair) -> Pair:
        """Follow the lowest, middle and highest paths through a dividend, which may exceed any of them."""
        paths, cash = date
        falls = jnp.log(jnp.maximum(1 - cash / to_spots(problem.root, paths + lost), 1 / 16))
        # Far below the middle the value is nearly straight: only a fine lattice gains by following that path to 0.
        return lost + jnp.maximum(falls, jnp.sqrt(jnp.maximum(steps / 64, 9)) * falls[1]), lost

    paths = lax.stop_gradient((jnp.stack([low, forward, high], axis=1), periods.cash / periods.kept))
    lost = lax.scan(pay, jnp.zeros_like(paths[0][0]), paths)[1]
    return [low + jnp.maximum(lost[:, 0], lost[:, 2] - 6), high + lost[:, 2]]
