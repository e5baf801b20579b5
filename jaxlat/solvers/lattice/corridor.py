"""Two barriers, watched continuously, that may stand closer together than the usual nodes.

Paths leave a corridor at the rate pi**2 vol**2 / (2 width**2), so a narrow one needs fine nodes only for a short time.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Barriers, SpotContract
from jaxlat.models import OneAsset, is_escrowed
from jaxlat.numerics import larger, running_sum
from jaxlat.solvers.backward import Problem
from jaxlat.solvers.lattice.reach import vol_at
from jaxlat.solvers.timeline import Period

SPARE_NODES = 7
"""Beyond those that span the range: a stencil's width, and one for rounding to a barrier."""
_CELLS = 8
"""The fewest across a corridor: a stencil must fit."""
EXTRA_STEPS = 512
"""Steps that corridors may add. On `_CELLS` cells each keeps exp(-pi**2 / 384) of the paths, which leaves 2e-6."""
_EMPTIED = 3.2
"""Once the integral of vol**2 / width**2 reaches this, exp(-pi**2 * 1.6) = 1.4e-7 of the paths are left."""


def cuts(contract: SpotContract, model: OneAsset) -> Array:
    """Dates that give a narrow or narrowing corridor periods of its own, by the last of which it is empty."""
    expiry, barriers = contract.expiry, cast(Barriers, contract.barriers())
    start = jnp.maximum(barriers.window[0], 0) if barriers.window else jnp.zeros_like(expiry)
    vol = vol_at(model, start)
    width, widening = _width(barriers, start), barriers.upper_growth - barriers.lower_growth
    integrals = jnp.asarray(_EMPTIED / 2.0 ** np.arange(6), start.dtype)
    waits = integrals * width**2 / (vol**2 - integrals * width * widening)
    narrows = -3 * widening * expiry > width
    useful = narrows | ((barriers.knock == "in") & (integrals > 2) & (waits < expiry / 2))
    return jnp.where(useful & (waits > 0), start + waits, 0)


def mark_emptied(problem: Problem, barriers: Barriers, periods: Period, vols: Array) -> tuple[Period, Array]:
    """By the end of which periods a double knock-in has been hit. After that, nodes need not follow its barriers."""
    if not barriers.form_corridor or barriers.knock == "out" or is_escrowed(problem.model):
        return periods, jnp.zeros_like(periods.real)
    first, last = (larger(_width(barriers, time), 1e-9) for time in (periods.start, periods.end))
    emptied = running_sum(jnp.where(periods.guarded, vols**2 * periods.length, 0) / (first * last)) > 0.99 * _EMPTIED
    return periods._replace(guarded=periods.guarded & ~jnp.append(False, emptied[:-1])), emptied


def knock_out_cells(both: Array, widths: list[Array], spacing: Array, nodes: int) -> list[Array]:
    """The cells across the corridor, and their spacing at the start and the end of each period."""
    across = jnp.clip(jnp.floor(jnp.sqrt(widths[0] * widths[1]) / spacing), _CELLS, nodes - SPARE_NODES)
    return [across, *(jnp.where(both, width / across, spacing) for width in widths)]


def knock_in_cells(
    both: Array, widths: list[Array], spacing: Array, nodes: int, tightest: Array, share: Array, variance: Array
) -> list[Array]:
    """The same for a knock-in. The option that it turns into needs its whole range and its `share` of the steps."""
    width = jnp.minimum(*widths)
    crowded = both & (width < _CELLS * spacing) & (width > tightest)
    allowance = jnp.sum(jnp.where(crowded, share, 0))
    closest = jnp.maximum(tightest, spacing * lax.stop_gradient(jnp.sqrt(allowance / (1 + allowance))))
    across = jnp.floor(jnp.maximum(width / spacing, jnp.clip(width / closest, 1, _CELLS)))
    first, last = (jnp.where(both & (width > closest), each / across, spacing) for each in widths)
    # Spacings that change fast would carry the far nodes faster than the vol can follow. A corridor of so few cells
    # loses as many paths at its mean width.
    rushed = crowded & (abs(last - first) * first * (nodes / 4) > variance)
    return [across, *(jnp.where(rushed, jnp.sqrt(first * last), each) for each in (first, last))]


def _width(barriers: Barriers, time: Array) -> Array:
    """In log spot. It is infinite where a mixed book lacks either barrier."""
    lower, upper = barriers.sides(0 * time)
    width = jnp.log(upper.level / lower.level) + (upper.growth - lower.growth) * time
    return jnp.where(lower.exists & upper.exists, width, jnp.inf)
