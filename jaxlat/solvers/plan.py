"""Before any pricing: fix the precision, validate every option and assign it to a solver."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts import KINDS, Contract, Option
from jaxlat.features import Term
from jaxlat.models import Model, OneAsset, cash_owed, is_escrowed
from jaxlat.numerics import Mask, is_traced, known_value, may_hold, namespace
from jaxlat.record import Entry, WordArray, broadcast_shape
from jaxlat.solvers.base import Route, Routes, Solver, Violations, unsupported
from jaxlat.status import Status, Violation
from jaxlat.sticky import stand_in


class Plan(NamedTuple):
    """A validated batch. Its arrays are NumPy's wherever the input is concrete."""

    contract: Contract
    model: Model
    solver: Solver
    """The one that was asked for."""
    extras: tuple[Array, ...]
    entries: tuple[Entry, ...]
    """The leaves of (contract, model, extras), as they were given."""
    solvers: tuple[Solver, ...]
    route: Array
    """For each option, its position in `solvers`, or -1 if its status is not OK."""
    status: Array
    violations: tuple[Violation, ...]
    """The rules that some option breaks, or under tracing may break."""

    @property
    def axes(self) -> tuple[int, ...]:
        """For each leaf, how many trailing axes belong to one option."""
        return tuple(entry.spec.axes for entry in self.entries)

    @property
    def traced(self) -> bool:
        return is_traced([entry.value for entry in self.entries])

    @property
    def dtype(self) -> np.dtype:
        return self.contract.expiry.dtype

    def only(self, solvers: Sequence[Solver]) -> "Plan":
        """The plan in which the options of any other solver are unsupported."""
        xp = namespace(self.route)
        places = [solvers.index(each) if each in solvers else -1 for each in (*self.solvers, None)]
        route = xp.asarray(places, np.int32)[self.route]
        status = xp.where((route < 0) & (self.route >= 0), np.int32(Status.UNSUPPORTED), self.status)
        return self._replace(solvers=tuple(solvers), route=route, status=status)


def check_types(contract: object, model: object, solver: object) -> None:
    for given, kind in ((contract, Contract), (model, Model), (solver, Solver)):
        if not isinstance(given, kind):
            name, what = kind.__name__.lower(), type(given).__name__
            if isinstance(given, type):
                what = f"the class {given.__name__}; call it to make one"
            raise TypeError(f"{name} must be a jaxlat {name}, got {what}")


def make_plan(contract: Contract, model: Model, solver: Solver, *extras: Entry) -> Plan:
    """Raise on wrong structure; record impossible values in the status. `extras` are further per-option inputs."""
    check_types(contract, model, solver)
    contract = with_kind_as_data(contract)
    model, of_surface = stand_in(contract, model)
    entries = [*contract.entries(), *model.entries(), *extras]
    shape, dtype = broadcast_shape(entries), _precision(entries)
    structure = jax.tree.structure((contract, model, tuple(0 for _ in extras)))
    with jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        leaves = [_cast(entry.value, dtype) for entry in entries]
        seen_contract, seen_model, _ = jax.tree.unflatten(structure, map(_as_seen, leaves))
        solvers, route, violations = _route(solver, seen_contract, seen_model)
        violations = [each for each in of_surface if may_hold(each.bad)] + violations
        status = cast(Array, np.zeros(shape, np.int32))
        for violation in reversed(violations):  # so that an option's first violation is the one reported
            bad = violation.bad.any(axis=tuple(range(-violation.axes, 0))) if violation.axes else violation.bad
            status = namespace(bad, status).where(bad, np.int32(violation.status), status)
        route = namespace(status, route).where(status == 0, route, np.int32(-1))
    contract, model, values = jax.tree.unflatten(structure, leaves)
    return Plan(contract, model, solver, values, tuple(entries), solvers, route, status, tuple(violations))


def _route(solver: Solver, contract: Contract, model: Model) -> tuple[tuple[Solver, ...], Array, list[Violation]]:
    solver.check(contract, model)
    priced, refusals = _within_reach(solver, contract, model)
    solvers, route = assign(solver.routes(priced, model))
    rules = [*contract.violations(), *model.violations(), *refusals, *_escrow_violations(contract, model)]
    for number, method in enumerate(solvers):
        routed = namespace(route).asarray(route == number)
        for rule in method.violations(priced, model):
            rules.append(rule._replace(bad=rule.bad & routed[..., *[None] * rule.axes]))
    return solvers, route, [violation for violation in rules if _occurs(violation.bad)]


class _Moving(np.ndarray):
    """The value of an input that is being differentiated. A condition on it may hold next to that value, though it does
    not at it: a rebate of 0 must still get the formula that has one."""


def _as_seen(leaf: Array) -> Array:
    """What is known is planned in NumPy, which compiles nothing for a new shape."""
    value = known_value(leaf)
    return cast(Array, value.view(_Moving)) if value is not leaf and isinstance(value, np.ndarray) else leaf


def _occurs(condition: Mask | np.ndarray) -> bool:
    """Like `may_hold`, for these very values."""
    return bool(np.count_nonzero(condition)) if isinstance(condition, np.ndarray) else may_hold(condition)


def describe(violation: Violation) -> str:
    """A concrete violation in words: the field, the rule, the first bad index and value, and the count."""
    bad, values = np.broadcast_arrays(violation.bad, np.asarray(violation.value))
    value = values[bad][0].item()
    shown = f"{value:.7g}" if isinstance(value, float) else repr(value)
    return f"{violation.field} {violation.requirement}: got {shown}{locate(bad)}"


def locate(bad: np.ndarray) -> str:
    """The first index at which a mask holds, and the count."""
    if not bad.ndim:
        return ""
    index = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
    return f" at index {index[0] if bad.ndim == 1 else index} ({np.count_nonzero(bad)} of {bad.size} affected)"


def with_kind_as_data(contract: Contract) -> Contract:
    """The contract with "call" or "put" as a number, so that both share a program."""
    if not isinstance(contract, Option) or not isinstance(contract.kind, str):
        return contract
    codes = [float(KINDS.index(contract.kind))]
    return contract.with_fields(kind=WordArray._unflatten((("codes",), (("words", KINDS),)), codes))


def _precision(entries: list[Entry]) -> np.dtype:
    """float64 if it is enabled, unless every input that has a dtype of its own is narrower."""
    typed = [
        entry.value.dtype
        for entry in entries
        if entry.spec.sets_precision and hasattr(entry.value, "dtype") and not getattr(entry.value, "weak_type", False)
    ]
    narrow = [dtype.itemsize < 8 for dtype in typed if jnp.issubdtype(dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow and all(narrow) else np.float64)


def _cast(value: Array, dtype: np.dtype) -> Array:
    """A single number becomes a NumPy scalar, on which arithmetic is ten times as quick as on an array."""
    if not isinstance(value, jax.core.Tracer):
        return cast(Array, np.asarray(value, dtype)[()])
    return value if value.dtype == dtype and not value.weak_type else jnp.asarray(value, dtype)


def _within_reach(solver: Solver, contract: Contract, model: Model) -> tuple[Contract, list[Violation]]:
    """If a mixed book's American options are beyond the solver: the book as all European, and their violation."""
    if isinstance(contract.american, bool) or solver.covers(contract, model, Term.AMERICAN):
        return contract, []
    requirement = f"must be 'european' for {solver} with this contract and model"
    violation = unsupported("exercise", vars(contract)["exercise"], contract.american, requirement)
    return contract.with_fields(exercise="european"), [violation]


def assign(routes: Routes) -> tuple[tuple[Solver, ...], Array]:
    """The solvers that some option may need, and each option's position among them."""
    live: Routes = []
    left = cast(Array, np.True_)
    for number, (when, solver) in enumerate(routes, start=1):
        takes_all = number == len(routes) or not _occurs(when ^ True)
        # Under `jit`, `left` is unknown. A route that is known to be closed must still not be compiled.
        if (takes_all or _occurs(when)) and _occurs(when := left if takes_all else left & when):
            live.append(Route(when, solver))
            left = left & ~when
        if takes_all or not _occurs(left):
            break
    solvers = tuple(dict.fromkeys(solver for _, solver in live)) or (routes[-1].solver,)
    route = cast(Array, np.int32(0))
    for when, solver in live[1:]:
        route = namespace(when, route).where(when, np.int32(solvers.index(solver)), route)
    return solvers, route


def _escrow_violations(contract: Contract, model: Model) -> Violations:
    """The escrowed model needs something left for the vol to act on."""
    if isinstance(model, OneAsset) and is_escrowed(model):
        escrow = cash_owed(model, contract.expiry)
        requirement = 'must exceed the present value of the escrowed dividends (model="spot" has no such limit)'
        yield Violation("spot", model.spot, (escrow > 0) & (escrow >= model.spot), requirement)
