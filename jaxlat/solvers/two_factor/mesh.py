"""Where the nodes of `AdiLattice` go: close together where the value bends, and far enough out for the tails."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Barriers, SpotContract
from jaxlat.models import Affine, Heston
from jaxlat.numerics.arrays import namespace
from jaxlat.solvers.timeline import Period, is_escrowed

SPOT_RANGE = 4
"""A grid serves the spots within this factor of its contract's `anchor`. Nodes thin out, so the width costs little."""
_REACH = 4.0
"""Standard deviations to each end of an axis: of the vol, and of the log spot when the vol runs high."""
_FOCUS = 0.5
"""The spots are evenly spaced within this many standard deviations of a strike or a barrier, and spread out beyond."""
_FURTHEST = 12.0
"""In log spot. So far out, any value is linear to within exp(-12) of the strike."""
_HALVINGS = 48


def anchor(contract: SpotContract) -> Array:
    """The strike or, for a contract without one, a barrier."""
    if (barriers := contract.barriers()) is None or hasattr(contract, "strike"):
        return vars(contract)["strike"]
    lower, upper = (0.0 if level is None else level for level in (barriers.lower, barriers.upper))
    return namespace(contract).where(lower > 0, lower, upper)


def variance_nodes(model: Affine, expiry: Array, count: int) -> Array:
    """Variances from 0, closest together below their mean over the option's life. A known variance has one node, 1."""
    if not isinstance(model, Heston):
        return jnp.ones_like(expiry)[None]
    mean = model.diffusion_variance(expiry) / expiry + np.finfo(expiry.dtype).eps ** 0.5
    usual = jnp.maximum(jnp.maximum(model.variance, model.long_variance), mean)
    top = (jnp.sqrt(1.5 * usual) + _REACH * _vol_deviation(model, expiry)) ** 2
    shares = jnp.linspace(0, 1, count, dtype=expiry.dtype)
    return lax.stop_gradient(mean / 2 * jnp.sinh(shares * jnp.arcsinh(2 * top / mean)))


def spot_nodes(
    contract: SpotContract,
    model: Affine,
    periods: Period,
    barriers: Barriers | None,
    middle: Array,
    factor: float,
    cells: int,
) -> tuple[Array, Array]:
    """The nodes for spots within a `factor` of `middle`, and whether each end is on a barrier.

    The ends move with the barriers under differentiation. Nothing else moves the nodes.
    """
    middle = lax.stop_gradient(middle)
    width, reach = _scales(*lax.stop_gradient((contract.expiry, model, periods)), middle)
    ends = [jnp.log(middle / factor) - reach, jnp.log(middle * factor) + reach]
    on_barrier, kinks = [jnp.zeros_like(middle, bool)] * 2, [jnp.log(anchor(contract))]
    for side in [] if barriers is None else barriers.sides(0 * middle):
        end, level = int(side.direction < 0), jnp.log(side.level)
        on_barrier[end] = side.exists & (side.direction * (level - ends[end]) > 0)
        ends[end] = jnp.where(on_barrier[end], level, ends[end])
        kinks.append(jnp.where(on_barrier[end], level, kinks[0]))
    # If the spot is far past a barrier, the ends have crossed and any grid will do.
    low, span = ends[0], jnp.where(ends[1] > ends[0], ends[1] - ends[0], reach)
    shares = _crowded(*lax.stop_gradient((jnp.clip((jnp.stack(kinks) - low) / span, 0, 1), width / span)), cells)
    return jnp.exp(low + span * shares), jnp.stack(on_barrier)


def _vol_deviation(model: Heston, expiry: Array) -> Array:
    """A bound on that of the vol at expiry, which has a noise of vol_of_vol / 2 and reverts at reversion / 2."""
    return model.vol_of_vol / 2 * jnp.sqrt(expiry / jnp.maximum(1, model.reversion * expiry))


def _scales(expiry: Array, model: Affine, periods: Period, spot: Array) -> tuple[Array, Array]:
    """In log spot: the width over which a kink is spread or carried, and how far the spot may stray."""
    deviation = wildest = jnp.sqrt(model.total_variance(expiry))
    if isinstance(model, Heston):
        wildest += _vol_deviation(model, expiry) * jnp.sqrt(expiry)
    if model.jumps is not None:
        wildest += abs(model.jumps.mean) / 2 + model.jumps.deviation
    paid = 0 if is_escrowed(model) else jnp.minimum(periods.cash.sum() / spot, 0.9)
    drift = jnp.sum(abs(periods.carry) * periods.length - jnp.log(periods.kept)) - jnp.log1p(-paid)
    least = np.finfo(expiry.dtype).eps ** (1 / 3)  # on closer nodes, rounding would swamp gamma
    return _FOCUS * (deviation + drift) + least, jnp.minimum(_REACH * wildest + drift + least, _FURTHEST)


def _crowded(centres: Array, width: Array, cells: int) -> Array:
    """Nodes from 0 to 1 that are evenly spaced in the sum of asinh(distance from each centre / width)."""

    def stretched(x: Array) -> Array:
        return jnp.arcsinh((x[None] - centres[:, None]) / width).sum(axis=0)

    even = jnp.linspace(0, 1, cells + 1, dtype=width.dtype)
    first, last = stretched(even[::cells])
    if len(centres) == 1:
        return centres + width * jnp.sinh(first + (last - first) * even)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, step = state
        return x + jnp.where(stretched(x) < first + (last - first) * even, step, -step), step / 2

    return lax.fori_loop(0, _HALVINGS, halve, (0 * width + 0 * even + 0.5, 0 * width + 0.25))[0]
