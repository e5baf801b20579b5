"""max(values, 0) on a grid, for values that cross 0 between its nodes."""

import jax.numpy as jnp
from jax import Array

from jaxlat.numerics.guarded import epsilon, larger


def positive_part(values: Array, axis: int = 0) -> Array:
    """max(values, 0), with the nodes beside each crossing adjusted so that sums along `axis` equal integrals.

    A kink a share `at` of the way between two nodes costs a sum its slope times (at**2 - at + 1 / 6) / 2
    (Euler-Maclaurin). Giving that back removes a lattice's saw-tooth, and puts the movement of the kink into
    second derivatives.
    """
    values = jnp.moveaxis(values, axis, 0)
    low, high = values[:-1], values[1:]
    crosses = ((low > 0) != (high > 0)) & (abs(high - low) > 1000 * epsilon(values))
    at = low / jnp.where(crosses, low - high, 1)
    lost = jnp.where(crosses, abs(high - low) * (at * (at - 1) + 1 / 6) / 2, 0)
    edge = jnp.zeros_like(values[:1])
    restored = jnp.concatenate([lost * (1 - at), edge]) + jnp.concatenate([edge, lost * at])
    return jnp.moveaxis(larger(values, 0) + restored, 0, axis)
