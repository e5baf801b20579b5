"""A payoff written by the user."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxlat.contracts.base import Exercise, exercise_style
from jaxlat.contracts.spot import SpotContract
from jaxlat.fields import number, to_numbers


class Custom(SpotContract):
    """Pays `payoff(spot, params)`, any JAX function of one spot and one option's parameters.

    `params` is an array, or a dict or tuple of arrays. Like every numeric field, they broadcast with the
    batch. Each new `payoff` function is compiled once, so define it outside any loop.
    """

    payoff: Callable[..., jax.Array]
    exercise: Exercise = exercise_style()
    params: object = number(default=None)

    def exercise_value(self, spot: jax.Array) -> jax.Array:
        """One option's payoff at each of the spots."""

        def pay(each: jax.Array) -> jax.Array:
            value = jnp.asarray(self.payoff(each, self.params), each.dtype)
            if value.ndim:
                raise ValueError(f"payoff must return one number for one spot, got shape {value.shape}")
            return value

        return jax.vmap(pay)(spot.ravel()).reshape(spot.shape)

    def _convert(self, field: dataclasses.Field, value: object) -> object:
        if field.name != "params":
            return super()._convert(field, value)
        return jax.tree.map(lambda x: to_numbers("params", x), value, is_leaf=lambda x: isinstance(x, list))

    def _complete(self) -> None:
        if not callable(self.payoff):
            raise TypeError(f"payoff must be a function of (spot, params), got {self.payoff!r:.80}")
