"""Which values of a program are needed, if all that is wanted of it is the way that its loops and branches go."""

import functools
import operator
from collections.abc import Iterable

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

Flags = tuple[bool, ...]
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
"""Primitives that only call a program, and the parameter that holds it."""


@functools.cache
def needed(program: ClosedJaxpr | Jaxpr, wanted: Flags) -> set[Var]:
    """The variables that steer the program, or lead to the `wanted` outputs."""
    jaxpr = getattr(program, "jaxpr", program)
    found = _chosen(jaxpr.outvars, wanted)
    for equation in reversed(jaxpr.eqns):
        found |= _chosen(equation.invars, operands(equation, tuple(name in found for name in equation.outvars)))
    return found


def operands(equation: JaxprEqn, wanted: Flags) -> Flags:
    """For each operand, whether it is needed."""
    name, terms = equation.primitive.name, equation.params
    if name in CALLS:
        return _inputs(terms[CALLS[name]], wanted)
    if name == "cond":
        return True, *map(any, zip(*(_inputs(branch, wanted) for branch in terms["branches"]), strict=True))
    if name == "scan":
        return _looped(terms["jaxpr"], terms["num_consts"], wanted[: terms["num_carry"]], wanted[terms["num_carry"] :])
    if name == "while":
        tested, fixed = _inputs(terms["cond_jaxpr"], (True,)), terms["cond_nconsts"]
        return tested[:fixed] + _looped(terms["body_jaxpr"], terms["body_nconsts"], _either(wanted, tested[fixed:]))
    return (any(wanted),) * len(equation.invars)


def _looped(body: ClosedJaxpr, fixed: int, carried: Flags, stacked: Flags = ()) -> Flags:
    inputs = _inputs(body, carried + stacked)
    more = _either(carried, inputs[fixed : fixed + len(carried)])
    return (
        inputs[:fixed] + more + inputs[fixed + len(more) :] if more == carried else _looped(body, fixed, more, stacked)
    )


def _inputs(program: ClosedJaxpr | Jaxpr, wanted: Flags) -> Flags:
    return tuple(name in needed(program, wanted) for name in getattr(program, "jaxpr", program).invars)


def _chosen(names: Iterable[object], flags: Flags) -> set[Var]:
    return {name for name, flag in zip(names, flags, strict=True) if flag and isinstance(name, Var)}


def _either(first: Flags, second: Flags) -> Flags:
    return tuple(map(operator.or_, first, second))
