"""Derivatives by autodiff, with the function's value."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlat.numerics.arrays import Function

Point = TypeVar("Point")
Value = TypeVar("Value")


def with_slope(function: Callable[[Array], Value], x: Array) -> tuple[Value, Value]:
    """For a function of one number, or one that acts on each entry."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def with_curvature(function: Function, x: Array) -> tuple[Array, Array, Array]:
    """The value, the slope and the second derivative."""
    (value, slope), (_, curvature) = with_slope(lambda x: with_slope(function, x), x)
    return value, slope, curvature


def jacobian(
    function: Callable[[Point], Value],
    point: Point,
    forward_limit: float = jnp.inf,
    of: Callable[[Value], object] = lambda value: value,
) -> tuple[Value, Point]:
    """The function's value, and the Jacobian of the part that `of` selects.

    Reverse mode is used if there are more than `forward_limit` inputs.
    """

    def selected(x: Point) -> tuple[object, Value]:
        value = function(x)
        return of(value), value

    leaves, structure = jax.tree.flatten(point)
    inputs = sum(leaf.size for leaf in leaves)
    if [leaf.shape for leaf in leaves] == [()]:  # a batch of one tangent is slow to trace
        _, slopes, value = jax.jvp(selected, (point,), (jax.tree.map(jnp.ones_like, point),), has_aux=True)
        return value, jax.tree.map(lambda slope: jax.tree.unflatten(structure, [slope]), slopes)
    slopes, value = (jax.jacrev if inputs > forward_limit else jax.jacfwd)(selected, has_aux=True)(point)
    return value, slopes
