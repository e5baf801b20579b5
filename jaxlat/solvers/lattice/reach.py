"""Where the spot can be at the end of each period, and how fast it moves there."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import SpotContract
from jaxlat.fields import MAX_VOL
from jaxlat.numerics.arrays import running_sum
from jaxlat.solvers.lattice.grid import magnified, stretched, to_spots
from jaxlat.solvers.lattice.problem import Problem
from jaxlat.solvers.timeline import Period, is_escrowed

_VOL_HEADROOM = math.sqrt(2.4)
"""A node's vol may be this many times the one that it is spaced for: the outer probabilities are then 0.4."""
_MOST_STRETCH = 2.0
"""In inverse standard deviations. More would leave too few nodes within two of them; shorter steps serve instead."""
_PROBES = np.sinh(np.linspace(-6, 6, 81))
"""Where the vol is sampled, in standard deviations from the forward: every 15%, out to 200."""


class Reach(NamedTuple):
    """Each field has an entry for each period. Logs are those of the spot over the root."""

    vol: Array
    """Near the forward."""
    stepping_vol: Array
    """The one that sets the length of a step."""
    stretch: Array | None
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
    return 9.0 if not contract.has_linear_gain else 4.5 if contract.barriers() is None else 5.5


def finest_spacing(like: Array) -> float:
    """On closer nodes, rounding would swamp gamma."""
    return float(np.finfo(like.dtype).eps) ** 0.5


def reach_of(problem: Problem, periods: Period, steps: Array) -> Reach:
    model, kept = problem.model, deviations_kept(problem.contract)
    # Derivatives must not drag the nodes across the kinks of a surface or the jumps of a payoff of unknown shape.
    problem, periods = (problem, periods) if problem.has_steady_steps else _frozen(problem, periods)
    shrink = lax.stop_gradient(jnp.log(periods.kept))
    forward = running_sum(periods.carry * periods.length + shrink) - shrink

    stepping_vol = vol = vols_at(problem, periods, forward[:, None])[:, 0]
    stretch, widest = None, None
    if not model.is_lognormal:
        vol, stepping_vol, stretch, widest = _fit_to_smile(problem, periods, forward, vol)
    deviation = _deviation(vol, periods)
    # A payoff of unknown shape may grow as the square of the spot, which weights paths two variances higher.
    half = deviation * (kept if problem.contract.has_linear_gain else jnp.maximum(kept, kept / 2 + 2 * deviation))
    if widest is not None:
        half = jnp.minimum(stretched(half, stretch), jnp.maximum(half, kept * widest))
    low, high = _after_cash_dividends(problem, periods, forward, half, steps)
    return Reach(vol, stepping_vol, stretch, periods.carry, deviation, forward, low, high)


def vols_at(problem: Problem, periods: Period, logs: Array) -> Array:
    """The vol half-way through each period, at a row of logs for each."""
    return jax.vmap(problem.model.local_vol)(periods.middle, logs + jnp.log(problem.root))


def _frozen(problem: Problem, periods: Period) -> tuple[Problem, Period]:
    return problem._replace(model=lax.stop_gradient(problem.model)), lax.stop_gradient(periods)


def _deviation(vol: Array, periods: Period) -> Array:
    return jnp.sqrt(running_sum(vol**2 * periods.length) + finest_spacing(vol) ** 2)


def _fit_to_smile(problem: Problem, periods: Period, forward: Array, centre_vol: Array) -> tuple[Array, ...]:
    """The typical vol, the stepping vol, the stretch, and the deviation at the highest vol in reach.

    Nodes a distance d from the centre are sqrt(1 + (stretch * d)**2) times as far apart, and so suit a vol that many
    times as high. The stretch is the least that covers the smile, and that takes the nodes as far as the paths go.
    """
    kept, travel = deviations_kept(problem.contract), periods.carry * periods.length / 2
    rough = _deviation(
        jnp.maximum(centre_vol, problem.model.total_variance(jnp.ones_like(travel[0])) ** 0.5 / 50), periods
    )
    offsets = rough[:, None] * jnp.asarray(_PROBES, forward.dtype)[None]
    vols = jnp.minimum(vols_at(problem, periods, (forward - travel)[:, None] + offsets), MAX_VOL)
    vol = jnp.sqrt(jnp.mean(vols[:, abs(_PROBES) < 1.5] ** 2, axis=1)) + finest_spacing(vols)
    deviation = _deviation(vol, periods)

    distances = jnp.maximum(abs(offsets) - abs(travel)[:, None], 0)  # the nodes drift, and the smile stays
    furthest = jnp.maximum(_furthest(offsets, vols, 1.25 * kept * jnp.sqrt(periods.end)), kept * deviation[:, None])
    vols = jnp.where(distances <= furthest, vols, 0)
    widest = _deviation(vols.max(axis=1), periods)
    excess = jnp.maximum((vols / (_VOL_HEADROOM * vol[:, None])) ** 2 - 1, 0)
    covering = jnp.max(jnp.sqrt(excess) / jnp.maximum(distances, deviation[:, None]), axis=1)
    # Paths to the wings cross the middle first, so they spread as a vol between the two would.
    reaching = _inverse_sinhc(jnp.sqrt(widest / deviation)) / (kept * deviation)
    stretch = jnp.clip(jnp.maximum(covering, reaching), 1e-3 / deviation, _MOST_STRETCH / deviation)
    needed = jnp.max(vols / (_VOL_HEADROOM * magnified(distances, stretch[:, None])), axis=1)
    return vol, jnp.maximum(vol, needed), stretch, widest


def _furthest(offsets: Array, vols: Array, journeys: Array) -> Array:
    """For each probe, how far paths get on its side of the forward, in its period or an earlier one.

    In the integral of 1 / vol over the log spot (Lamperti's transform) they spread as a Brownian motion does.
    """
    middle, sides = len(_PROBES) // 2, []
    for outward in (np.arange(middle, -1, -1), np.arange(middle, len(_PROBES))):
        distances, speeds = abs(offsets[:, outward]), vols[:, outward] + finest_spacing(vols)
        legs = jnp.diff(distances, axis=1) / speeds[:, 1:]
        entered = jnp.cumsum(legs, axis=1) - legs <= journeys[:, None]
        sides.append(lax.cummax(jnp.max(jnp.where(entered, distances[:, 1:], 0), axis=1))[:, None])
    return jnp.where(offsets < 0, sides[0], sides[1])


def _inverse_sinhc(ratio: Array) -> Array:
    """About the u at which sinh(u) / u is `ratio`: its limit near 0, and two rounds of the fixed point."""
    u = jnp.sqrt(6 * jnp.maximum(ratio - 1, 0))
    return jnp.arcsinh(ratio * jnp.arcsinh(ratio * u))


def _after_cash_dividends(problem: Problem, periods: Period, forward: Array, half: Array, steps: Array) -> list[Array]:
    """The range `half` either side of the forward, lowered by the cash paid so far."""
    low, high, dividends = forward - half, forward + half, problem.model.dividends
    if dividends is None or dividends.cash is None or is_escrowed(problem.model):
        return [low, high]

    def pay(lost: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        """Follow the lowest, middle and highest paths through a dividend, which may exceed any of them."""
        paths, cash = date
        falls = jnp.log(jnp.maximum(1 - cash / to_spots(problem.root, paths + lost), 1 / 16))
        # Far below the middle the value is nearly straight: only a fine lattice gains by following that path to 0.
        return lost + jnp.maximum(falls, jnp.sqrt(jnp.maximum(steps / 64, 9)) * falls[1]), lost

    paths = lax.stop_gradient((jnp.stack([low, forward, high], axis=1), periods.cash / periods.kept))
    lost = lax.scan(pay, jnp.zeros_like(paths[0][0]), paths)[1]
    return [low + jnp.maximum(lost[:, 0], lost[:, 2] - 6), high + lost[:, 2]]
