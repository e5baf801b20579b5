"""Before any pricing: fix the precision, validate every option and assign it to a solver."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlat.contracts import Contract, Option
from jaxlat.contracts.base import KINDS
from jaxlat.models import Model
from jaxlat.numerics.arrays import Numeric, is_traced, may_hold, namespace
from jaxlat.record import Entry, Words, broadcast_shape
from jaxlat.solvers.base import AMERICAN, Route, Solver
from jaxlat.status import Fault, Status


@dataclasses.dataclass(frozen=True)
class Plan:
    """A validated batch. Its arrays are NumPy's wherever the input is concrete."""

    contract: Any
    model: Any
    extras: tuple[Numeric, ...]
    axes: tuple[int, ...]
    """For each leaf of (contract, model, extras), how many trailing axes belong to one option."""
    solvers: tuple[Solver, ...]
    route: Numeric
    """For each option, its position in `solvers`, or -1 if its status is not OK."""
    status: Numeric
    faults: tuple[Fault, ...]
    """The rules that some option breaks, or under tracing may break."""

    @property
    def dtype(self) -> np.dtype:
        return self.contract.expiry.dtype


def make_plan(contract: Contract, model: Model, solver: Solver, *extras: Entry) -> Plan:
    """Raise on wrong structure; record impossible values in the status. `extras` are further per-option inputs."""
    for name, given, kind in (
        ("contract", contract, Contract),
        ("model", model, Model),
        ("solver", solver, Solver),
    ):
        if not isinstance(given, kind):
            what = (
                f"the class {given.__name__}; call it to make one" if isinstance(given, type) else type(given).__name__
            )
            raise TypeError(f"{name} must be a jaxlat {name}, got {what}")
    if isinstance(contract, Option) and isinstance(contract.kind, str):  # so calls and puts share a program
        contract = contract.with_fields(kind=_as_words(contract.kind))

    entries = [*contract.entries(), *model.entries(), *extras]
    shape, dtype = broadcast_shape(entries), _precision(entries)
    structure: Any = jax.tree.structure((contract, model, tuple(0 for _ in extras)))
    with jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        contract, model, values = structure.unflatten([_cast(entry.value, dtype) for entry in entries])
        solver.check(contract, model)
        priced, refusals = _within_reach(solver, contract, model)
        solvers, route = _assign(solver.routes(priced, model))
        faults = [fault for fault in (*contract.faults(), *model.faults(), *refusals) if may_hold(fault.bad)]
        faults += _solver_faults(solvers, route, priced, model)
        status: Numeric = np.zeros(shape, np.int32)
        for fault in reversed(faults):  # so that an option's first fault is the one reported
            bad = fault.bad.any(axis=tuple(range(-fault.axes, 0))) if fault.axes else fault.bad
            status = namespace(bad, status).where(bad, np.int32(fault.status), status)
        route = namespace(status, route).where(status == 0, route, np.int32(-1))
    axes = tuple(entry.spec.axes for entry in entries)
    return Plan(contract, model, values, axes, solvers, route, status, tuple(faults))


def describe(fault: Fault) -> str:
    """A concrete fault in words: the field, the rule, the first bad index and value, and the count."""
    bad, values = np.broadcast_arrays(fault.bad, np.asarray(fault.value))
    index = np.unravel_index(np.argmax(bad), bad.shape)
    value = values[index].item()
    shown = f"{value:.7g}" if isinstance(value, float) else repr(value)
    return f"{fault.field} {fault.requirement}: got {shown}{locate(bad)}"


def locate(bad: np.ndarray) -> str:
    """The first index at which a mask holds, and the count."""
    if not bad.ndim:
        return ""
    index = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
    return f" at index {index[0] if bad.ndim == 1 else index} ({np.count_nonzero(bad)} of {bad.size} affected)"


def _as_words(kind: str) -> Words:
    return Words._unflatten((("codes",), (("words", KINDS),)), [float(KINDS.index(kind))])


def _precision(entries: list[Entry]) -> np.dtype:
    """float64 if it is enabled, unless every input that has a dtype of its own is narrower."""
    typed = [
        entry.value.dtype
        for entry in entries
        if entry.spec.sets_precision and hasattr(entry.value, "dtype") and not getattr(entry.value, "weak_type", False)
    ]
    narrow = [dtype.itemsize < 8 for dtype in typed if jnp.issubdtype(dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow and all(narrow) else np.float64)


def _cast(value: Numeric, dtype: np.dtype) -> Numeric:
    return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)


def _within_reach(solver: Solver, contract: Any, model: Any) -> tuple[Any, list[Fault]]:
    """If a mixed book's American options are beyond the solver: the book as all European, and their fault."""
    if isinstance(contract.american, bool) or solver.covers(contract.features() | model.features() | {AMERICAN}):
        return contract, []
    requirement = f"must be 'european' for {solver} with this contract and model"
    fault = Fault("exercise", contract.exercise, contract.american, requirement, Status.UNSUPPORTED)
    return contract.with_fields(exercise="european"), [fault]


def _assign(routes: list[Route]) -> tuple[tuple[Solver, ...], Numeric]:
    """The solvers that some option may need, and each option's position among them."""
    live: list[Route] = []
    left: Numeric = np.True_
    for number, (when, solver) in enumerate(routes, start=1):
        when = left if number == len(routes) else left & when
        if may_hold(when):
            live.append(Route(when, solver))
            left = left & ~when
        if not may_hold(left):
            break
    solvers = tuple(dict.fromkeys(solver for _, solver in live)) or (routes[-1].solver,)
    route: Numeric = np.int32(0)
    for when, solver in live[1:]:
        route = namespace(when, route).where(when, np.int32(solvers.index(solver)), route)
    return solvers, route


def _solver_faults(solvers: tuple[Solver, ...], route: Numeric, contract: Any, model: Any) -> Iterator[Fault]:
    for number, solver in enumerate(solvers):
        for fault in solver.faults(contract, model):
            routed = namespace(route).asarray(route == number)
            bad = fault.bad & routed.reshape(routed.shape + (1,) * fault.axes)
            if may_hold(bad):
                yield fault._replace(bad=bad)
