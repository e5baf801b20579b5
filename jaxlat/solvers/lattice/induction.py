"""Backward induction through all the periods.

Options differ in their dates and step counts, yet share one compiled loop. It runs over blocks of steps, each within
one period. On a CPU the options of a chunk keep in step, so that they cross their dates together. On an accelerator the
host would have to wait for the length of each block, so blocks have one length and each option goes at its own pace.
For reverse mode the number of blocks is fixed too, and each is checkpointed, so that it stores one vector.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics.loops import largest_in_chunk
from jaxlat.solvers.lattice.events import after_expiry, cross
from jaxlat.solvers.lattice.grid import Grid
from jaxlat.solvers.lattice.problem import Layers, Problem
from jaxlat.solvers.lattice.step import take_steps
from jaxlat.solvers.timeline import Period, latest_real


def roll_back(problem: Problem, periods: Period, grids: Grid, size: int, budget: float) -> Layers:
    """The values at the start of the first grid, in blocks of at most `size` steps. All take at most `budget`."""
    counts = jnp.where(periods.real, jnp.maximum(jnp.ceil(grids.steps / size), 1), 0).astype(np.int32)
    counts = largest_in_chunk(counts) if problem.keeps_in_step else counts
    slots = np.arange(len(counts), dtype=np.int32)
    later = slots[None] > slots[:, None]
    before = jnp.sum(jnp.where(later, counts[None], 0), axis=1, dtype=np.int32)  # blocks are numbered back from expiry
    total, last = before[0] + counts[0], latest_real(periods.real)
    following = jnp.min(jnp.where(later & periods.real[None], slots[None], last[-1]), axis=1)

    def at(slot: Array) -> tuple[Period, Grid]:
        return jax.tree.map(lambda x: x.at[slot].get(mode="promise_in_bounds"), (periods, grids))

    def block(number: Array, layers: Layers) -> Layers:
        slot = jnp.sum(before > number, dtype=np.int32)
        # A slot that is real only for other options of the chunk borrows a period, and takes none of its steps.
        period, grid = at(last[slot])
        mine = periods.real[slot] & (number < total)
        done = jnp.where(mine, (number - before[slot]).astype(grid.steps.dtype) * size, grid.steps + 1)

        def enter() -> Layers:
            crossed = cross(problem, period, grid, at(following[slot])[1], layers)
            return tuple(jnp.where(done == 0, new, old) for new, old in zip(crossed, layers, strict=True))

        return take_steps(problem, period, grid, problem.if_needed(done == 0, enter, layers), done, size)

    layers = after_expiry(problem, *at(last[-1]))
    if not problem.reversible:
        return lax.fori_loop(np.int32(0), largest_in_chunk(total), block, layers)

    def block_if_needed(layers: Layers, number: Array) -> tuple[Layers, None]:
        work = jax.checkpoint(functools.partial(block, number), prevent_cse=False)
        return lax.cond(number < largest_in_chunk(total), work, lambda same: same, layers), None

    return lax.scan(block_if_needed, layers, jnp.arange(len(counts) + math.ceil(budget / size), dtype=np.int32))[0]
