"""Backward induction through all the periods.

Options differ in their dates and step counts, yet share one compiled loop. It runs over blocks of equally many
steps, each block within one period, and skips the work that no option in the chunk needs. The loop's length is
fixed and each block is checkpointed, so reverse mode stores one vector a block.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.numerics.arrays import running_sum
from jaxlat.solvers.lattice.events import after_expiry, cross
from jaxlat.solvers.lattice.grid import Grid, step_budget
from jaxlat.solvers.lattice.problem import Layers, Problem
from jaxlat.solvers.lattice.step import take_steps
from jaxlat.solvers.timeline import Period


def roll_back(problem: Problem, periods: Period, grids: Grid, steps: int, size: int) -> Layers:
    """The values at the start of the first grid, in blocks of `size` steps.

    `steps` is the most that the grids' nominal count can be.
    """
    counts = jnp.where(periods.real, jnp.maximum(jnp.ceil(grids.steps / size), 1), 0).astype(np.int32)
    through = running_sum(counts[::-1])[::-1]  # blocks are numbered back from expiry
    blocks = jnp.arange(len(counts) + math.ceil(step_budget(steps) / size), dtype=np.int32)
    owners = jnp.maximum(jnp.sum(through[None] > blocks[:, None], axis=1) - 1, 0)
    done = (blocks - (through - counts)[owners]).astype(grids.steps.dtype) * size
    needed = _any_option(jnp.stack([blocks < through[0], done == 0], axis=1))

    def at(owner: Array) -> tuple[Period, Grid]:
        return jax.tree.map(lambda x: x.at[owner].get(mode="promise_in_bounds"), (periods, grids))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def work(layers: Layers, owner: Array, previous: Array, done: Array, crossing: Array) -> Layers:
        period, grid = at(owner)

        def enter() -> Layers:
            crossed = cross(problem, period, grid, at(previous)[1], layers)
            return tuple(jnp.where(done == 0, new, old) for new, old in zip(crossed, layers, strict=True))

        return take_steps(problem, period, grid, lax.cond(crossing, enter, lambda: layers), done, size)

    def block(layers: Layers, plan: tuple[Array, ...]) -> tuple[Layers, None]:
        owner, previous, done, (busy, crossing) = plan
        return lax.cond(busy, lambda: work(layers, owner, previous, done, crossing), lambda: layers), None

    previous = jnp.concatenate([owners[:1], owners[:-1]])
    return lax.scan(block, after_expiry(problem, *at(owners[0])), (owners, previous, done, needed))[0]


@jax.custom_batching.custom_vmap
def _any_option(flags: Array) -> Array:
    """The flags, which under `vmap` become true if they are for any option. A `cond` on them stays a branch."""
    return flags


@_any_option.def_vmap
def _any_in_chunk(size: int, mapped: Any, flags: Array) -> tuple[Array, bool]:
    return _any_option(flags.any(axis=0)), False
