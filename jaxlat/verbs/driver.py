"""The path that every verb takes: plan the batch, map a function of one option over it, report failures."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlat.batching import Kernel, map_options
from jaxlat.contracts import Contract
from jaxlat.models import Model
from jaxlat.numerics.arrays import Numeric, is_traced, namespace
from jaxlat.record import Entry
from jaxlat.solvers import Auto, Solver
from jaxlat.solvers.plan import Plan, describe, locate, make_plan
from jaxlat.status import Status

PerOption = Callable[..., Sequence[jax.Array]]
"""`function(solver, contract, model, *extras)`. It keys the compilation cache, so it must not be a new closure."""


class Outcome(NamedTuple):
    outputs: list[Numeric]
    """NaN wherever the status is not OK."""
    status: Numeric


def plan(contract: Contract, model: Model, solver: Solver | None, *extras: Entry) -> Plan:
    return make_plan(contract, model, Auto() if solver is None else solver, *extras)


def run(function: PerOption, plan: Plan) -> Outcome:
    """Apply `function` to every valid option. A NaN or an infinity in the first output marks a failure."""
    leaves, structure = jax.tree.flatten((plan.contract, plan.model, *plan.extras))
    kernels = [Kernel(function, solver, structure) for solver in plan.solvers]
    outputs = map_options(kernels, plan.route, leaves, plan.axes)

    xp, rank = namespace(outputs, plan.status), plan.status.ndim
    failed = ~xp.isfinite(outputs[0]).all(axis=tuple(range(rank, outputs[0].ndim)))
    causes = xp.asarray([solver.failure[0] for solver in plan.solvers], np.int32)
    status = xp.where(failed, causes[plan.route], plan.status)
    ok = status == Status.OK
    return Outcome([xp.where(ok.reshape(ok.shape + (1,) * (x.ndim - rank)), x, np.nan) for x in outputs], status)


def run_or_raise(function: PerOption, plan: Plan) -> list[Numeric]:
    """The outputs of `run`. If the input is concrete, any fault other than a NaN input raises ValueError."""
    if is_traced(plan.contract, plan.model, plan.extras):
        return run(function, plan).outputs
    for fault in plan.faults:
        if fault.status != Status.MISSING:
            raise ValueError(describe(fault))
    outputs, status = run(function, plan)
    if not is_traced(status) and np.any(failed := np.asarray(status != plan.status)):
        solver = plan.solvers[plan.route[failed][0]]
        raise ValueError(f"{solver} cannot price the option{locate(failed)}: {solver.failure[1]}")
    return outputs


def to_device(tree: Any) -> Any:
    """Results as JAX arrays. Unlike `jnp.asarray`, this compiles nothing for a new shape."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)
