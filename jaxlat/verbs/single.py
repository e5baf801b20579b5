"""One option at a time.

Planning a batch in Python takes many times as long as a quick method takes to price one option. So a single option gets
a program that holds the plan as well, for the method that the last option of its kind needed. If that program finds
that this one needs another method, or is invalid, the option is planned as any batch is.

A batch of 300 would be about twice as quick that way, as it is under `jit`. But the program's size is the batch's, so a
caller would wait seconds for each new size, to save 2 ms a call.
"""

import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxlat.batching import CPU, WHOLE_MODEL, Applied, Leaves, call_compiled
from jaxlat.contracts import Contract
from jaxlat.models import Model
from jaxlat.numerics import is_staging
from jaxlat.solvers import Solver
from jaxlat.solvers.plan import Plan, make_plan, with_kind_as_data

Result = TypeVar("Result")
Verb = Callable[[Plan], Result]


def answer(verb: Verb[Result], contract: Contract, model: Model, solver: Solver) -> Result | None:
    """The verb's result, if the option is one valid set of numbers, or of arrays of one, that a quick method prices."""
    leaves, structure = jax.tree.flatten((with_kind_as_data(contract), model))
    if any(getattr(leaf, "size", 1) != 1 for leaf in leaves) or is_staging():
        return None
    types = tuple([(getattr(x, "dtype", None), getattr(x, "weak_type", False), getattr(x, "ndim", 0)) for x in leaves])
    return _kind(verb, structure, solver, types, jax.enable_x64.value).answer(leaves)


class _Kind(Generic[Result]):
    """Options that differ only in their numbers."""

    def __init__(self, verb: Verb[Result], structure: PyTreeDef, solver: Solver, *_: object) -> None:
        self.verb, self.structure, self.solver = verb, structure, solver
        self.last: tuple[Applied[Result], np.dtype] | None = None
        self.traces = True
        """Until the user's own classes turn out to need values."""

    def answer(self, leaves: Leaves) -> Result | None:
        if (result := self._as_last(leaves)) is not None or not self.traces:
            return result
        contract, model = self.structure.unflatten(leaves)
        plan = make_plan(contract, model, self.solver)
        if plan.violations or any(plan.axes):
            return None
        method, self.last = plan.solvers[plan.route.item()], None
        if CPU.is_quick(method.working_size(plan.contract, plan.model)) and method.sharing() is not WHOLE_MODEL:
            program = Applied(_guarded, (self.verb, self.structure, self.solver, method, plan.route.shape))
            self.last = program, plan.dtype
        return self._as_last(leaves)

    def _as_last(self, leaves: Leaves) -> Result | None:
        if (last := self.last) is None:
            return None
        values = np.array([x if isinstance(x, float) else x.item() for x in leaves], last[1])
        try:
            result = call_compiled(last[0], values)
        except jax.errors.JAXTypeError:
            self.last, self.traces = None, False
            return None
        return None if np.isnan(np.asarray(jax.tree.leaves(result)[0])) else result


_kind = functools.lru_cache(256)(_Kind)


def _guarded(
    verb: Verb[Result], structure: PyTreeDef, solver: Solver, method: Solver, shape: tuple, values: Array
) -> Result:
    """A verb as a function of one vector. It gives NaN unless the method suits the option."""
    contract, model = structure.unflatten(list(values))
    plan = make_plan(contract, model, solver)
    # Where it cannot see values, a solver may use a more general form of the method.
    forms = [each for each in plan.solvers if type(each) is type(method)]
    form = min(forms or plan.solvers, key=lambda each: len(vars(each).items() - vars(method).items()))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape), verb(plan.only([form])))
