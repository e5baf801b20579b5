"""The path that every verb takes: plan the batch, map a function of one option over it, report failures."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxlat import batching
from jaxlat.batching import Applied, Kernel, Leaves, map_options, to_device
from jaxlat.contracts import Contract
from jaxlat.models import Model
from jaxlat.numerics import is_staging, is_traced, known_value, may_hold, namespace, where_in_batch
from jaxlat.record import Entry, broadcast_shape
from jaxlat.solvers import Auto, Solver
from jaxlat.solvers.plan import Plan, check_types, describe, locate, make_plan
from jaxlat.status import Status
from jaxlat.verbs import single

_AUTO = Auto()
Result = TypeVar("Result")
PerOption = Callable[..., Sequence[jax.Array]]
"""`function(solver, contract, model, *extras)`. It keys the compilation cache, so it must not be a new closure."""


def plan(contract: Contract, model: Model, solver: Solver | None, *extras: Entry) -> Plan:
    return make_plan(contract, model, _AUTO if solver is None else solver, *extras)


def run(function: PerOption, plan: Plan, gives_greeks: bool = False) -> tuple[Leaves, Array]:
    """The outputs of `function` for every option, and their status. They are NaN wherever that is not OK.

    A NaN or an infinity in the first output marks a failure.
    """
    leaves, structure = jax.tree.flatten((*_padded(plan), *plan.extras))
    kernels = [Kernel(function, solver, structure, gives_greeks=gives_greeks) for solver in plan.solvers]
    outputs = map_options(kernels, plan.route, leaves, plan.axes, [entry.name for entry in plan.entries])
    first, rank = known_value(outputs[0]), plan.status.ndim
    failed = ~namespace(first).isfinite(first).all(axis=tuple(range(rank, first.ndim)))
    status = plan.status
    if not may_hold(failed | (plan.route < 0)):
        return outputs, status
    for number, solver in enumerate(plan.solvers):
        status = namespace(failed, status).where(failed & (plan.route == number), np.int32(solver.failure[0]), status)
    return [where_in_batch(status == Status.OK, x, np.nan) for x in outputs], status


def _padded(plan: Plan) -> tuple[Contract, Model]:
    """Padding spares compilations, but not under `jit`. On an accelerator it would cost launches, and a user's own
    solver may not expect it."""
    ours = all(type(solver).__module__.startswith("jaxlat.") for solver in plan.solvers)
    if not any(plan.axes) or not ours or not batching.policy.current().threaded or is_staging():
        return plan.contract, plan.model
    return batching.padded(plan.contract), batching.padded(plan.model)


def run_or_raise(function: PerOption, plan: Plan, gives_greeks: bool = False) -> Leaves:
    """The outputs of `run`. If the input is concrete, any violation other than a NaN input raises ValueError."""
    raise_violations(plan)
    outputs, status = run(function, plan, gives_greeks)
    if status is plan.status or plan.traced or is_traced(status):
        return outputs
    if np.any(failed := np.asarray(status != plan.status)):
        solver = plan.solvers[plan.route[failed][0]]
        raise ValueError(f"{solver} cannot price the option{locate(failed)}: {solver.failure[1]}")
    return outputs


def raise_violations(plan: Plan) -> None:
    """If the input is concrete, raise ValueError on any violation other than a NaN."""
    for violation in () if plan.traced else plan.violations:
        if violation.status != Status.MISSING:
            raise ValueError(describe(violation))


def on_devices(
    verb: single.Verb[Result], contract: Contract, model: Model, solver: Solver | None, *extras: Entry
) -> Result:
    """The `verb` of these options' plan as JAX arrays, on the device or the mesh that holds the inputs."""
    batching.refuse_forked_child()
    check_types(contract, model, solver := _AUTO if solver is None else solver)
    leaves, structure = jax.tree.flatten((contract, model, *(entry.value for entry in extras)))
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    mesh = batching.find_mesh(arrays)
    device = batching.committed_device(arrays) if mesh is None else None
    with contextlib.nullcontext() if device is None else jax.default_device(device):
        on_host = mesh is None and device is None and not extras and not (arrays and is_traced(arrays))
        if on_host and (result := single.answer(verb, contract, model, solver)) is not None:
            return result
        if mesh is None and not batching.stays_on_device(arrays):
            return to_device(verb(make_plan(contract, model, solver, *extras)), device)
        entries = [*contract.entries(), *model.entries(), *extras]
        broadcast_shape(entries)
        local = Applied(_of_leaves, (verb, structure, solver, tuple((entry.name, entry.spec) for entry in extras)))
        result = batching.as_one_program(local, mesh, tuple(entry.spec.axes for entry in entries), leaves)
    first = jax.tree.leaves(result)[0]
    if not is_traced(first) and first.is_fully_addressable and not hasattr(result, "status") and jnp.isnan(first).any():
        with jax.set_mesh(None):  # on the host the verb sees values, and raises if they are impossible
            local(jax.device_get(leaves))
    return result


def _of_leaves(
    verb: single.Verb[Result], structure: PyTreeDef, solver: Solver, extras: tuple, leaves: Leaves
) -> Result:
    """The verb on one device's leaves. `extras` has the name and the spec of each further input."""
    contract, model, *values = structure.unflatten(leaves)
    entries = (Entry(name, value, spec) for (name, spec), value in zip(extras, values, strict=True))
    return verb(make_plan(contract, model, solver, *entries))
