"""max(values, 0) on a grid, for values that cross 0 between its nodes."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat.numerics.arrays import larger


def rounded_positive_part(values: Array) -> Array:
    """Rounded off over two nodes each way by a kernel that adds no area, so sums over it have no saw-tooth."""
    frozen = lax.stop_gradient(values)
    width = 2 * jnp.sqrt(sum(_slope(frozen, axis) ** 2 for axis, size in enumerate(values.shape) if size > 1))
    near = abs(values) < width
    square = (values / jnp.where(near, width, 1)) ** 2
    rounded = values / 2 + width * (5 + square * (45 + square * (-25 + 7 * square))) / 64
    return jnp.where(near, rounded, larger(values, 0))


@jax.custom_jvp
def positive_part(values: Array) -> Array:
    """Exact, and its second derivative keeps the spike at the kink, which comes from a moving exercise boundary."""
    return larger(values, 0)


@jax.custom_jvp
def _is_positive(values: Array) -> Array:
    return (values > 0).astype(values.dtype)


def _spike(values: Array) -> Array:
    """Dirac's delta of the values: each crossing along the first axis, shared between the nodes beside it."""
    low, high = values[:-1], values[1:]
    crosses = ((low > 0) != (high > 0)) & (abs(high - low) > 1000 * jnp.finfo(values.dtype).eps)
    squared = jnp.where(crosses, high - low, 1) ** 2
    from_above, from_below = (jnp.where(crosses, abs(other) / squared, 0) for other in (high, low))
    edge = jnp.zeros_like(values[:1])
    return jnp.concatenate([from_above, edge]) + jnp.concatenate([edge, from_below])


def _slope(values: Array, axis: int) -> Array:
    return jnp.asarray(jnp.gradient(values, axis=axis))


positive_part.defjvps(lambda tangent, _, values: tangent * _is_positive(values))
_is_positive.defjvps(lambda tangent, _, values: tangent * _spike(lax.stop_gradient(values)))
