"""An option's European twin, whose price is a floor under its own."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Contract
from jaxlat.models import Model
from jaxlat.numerics import at_least, if_any_in_chunk
from jaxlat.solvers.base import Solver
from jaxlat.solvers.plan import assign


def at_least_european(values: Array, contract: Contract, model: Model, solvers: Sequence[Solver]) -> Array:
    """The values, lifted to the price without early exercise if one of the `solvers` gives that."""
    if contract.european is True:
        return values
    twin, model = lax.stop_gradient((contract.with_fields(exercise="european"), model))
    floor = jnp.full_like(contract.expiry, -jnp.inf)
    if (solver := next((each for each in solvers if each.covers(twin, model)), None)) is None:
        return values
    methods, route = assign(solver.routes(twin, model))
    for number, method in enumerate(methods):
        usable = jnp.asarray((route == number) & solver.applies(twin, model))
        for violation in method.violations(twin, model):
            usable &= ~jnp.any(violation.bad)
        price = if_any_in_chunk(usable, functools.partial(method.price, twin, model), floor)
        floor = jnp.where(usable & jnp.isfinite(price), price, floor)
    return at_least(values, floor)
