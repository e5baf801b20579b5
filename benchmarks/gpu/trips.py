"""How often each loop and branch of a program runs, where that depends on the data.

The program is replayed with a label on each such place, which survives into XLA's optimised form. A second replay, for
the CPU, adds counters and leaves out all the work that does not steer the program. A value that is left out is None.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from benchmarks.gpu import steering
from benchmarks.gpu.steering import Flags

LABEL = "counted_place_"
_COUNTERS, _MOST_BRANCHES = 4096, 4

Values = Sequence[Array | None]


class Replay:
    """A program as a function of its flat inputs. Branch b of the place labelled n has the counter n + b."""

    def __init__(self, program: ClosedJaxpr) -> None:
        self._program, self._counts = program, None
        self._places: dict[tuple[int, ...], int] = {}
        self._path: tuple[int, ...] = ()

    def labelled(self, *inputs: Array) -> Values:
        self._counts = None
        return self._run(self._program, inputs, (True,) * len(self._program.out_avals))

    def counters(self, *inputs: Array) -> Array:
        self._counts = jax.new_ref(jnp.zeros(_COUNTERS, np.int32))
        self._run(self._program, inputs, (False,) * len(self._program.out_avals))
        return self._counts[...]

    def _run(self, program: ClosedJaxpr | Jaxpr, inputs: Values, wanted: Flags) -> Values:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
        needed, outer = steering.needed(program, wanted), self._path

        def read(names: Sequence, flags: Flags) -> Values:
            return _only([name.val if isinstance(name, Literal) else values[name] for name in names], flags)

        for equation in jaxpr.eqns:
            self._path = (*outer, id(equation))  # one place has one label, however often it is traced
            kept = tuple(name in needed for name in equation.outvars)
            used = steering.operands(equation, kept)
            values.update(
                zip(equation.outvars, self._apply(equation, read(equation.invars, used), used, kept), strict=True)
            )
        self._path = outer
        return read(jaxpr.outvars, wanted)

    def _apply(self, equation: JaxprEqn, inputs: Values, used: Flags, wanted: Flags) -> Values:
        name, terms = equation.primitive.name, equation.params
        if name in steering.CALLS:
            return self._run(terms[steering.CALLS[name]], inputs, wanted)
        if name == "scan":
            return self._scan(terms, inputs, used, wanted)
        if name in ("while", "cond"):
            place = self._places.setdefault(self._path, _MOST_BRANCHES * len(self._places))
            with jax.named_scope(f"{LABEL}{place}"):
                if name == "while":
                    return self._while(terms, inputs, used, place)
                branches = [self._counted(place + b, each, wanted) for b, each in enumerate(terms["branches"])]
                return lax.switch(inputs[0], branches, inputs[1:])
        if not any(wanted):
            return [None] * len(wanted)
        outputs = equation.primitive.bind(*inputs, **terms)
        return outputs if equation.primitive.multiple_results else [outputs]

    def _counted(self, number: int, program: ClosedJaxpr, wanted: Flags) -> Callable[[Values], Values]:
        def run(inputs: Values) -> Values:
            if self._counts is not None:
                self._counts[number] += 1
            return self._run(program, inputs, wanted)

        return run

    def _while(self, terms: dict, inputs: Values, used: Flags, place: int) -> Values:
        tests, fixed = terms["cond_nconsts"], terms["cond_nconsts"] + terms["body_nconsts"]

        def goes_on(state: Values) -> Array:
            return self._run(terms["cond_jaxpr"], [*inputs[:tests], *state], (True,))[0]

        def body(state: Values) -> Values:
            new = self._counted(place, terms["body_jaxpr"], used[fixed:])([*inputs[tests:fixed], *state])
            live = goes_on(state)  # under `vmap` each element has its own test
            return jax.tree.map(functools.partial(_where, live), new, state) if live.ndim else new

        return lax.while_loop(lambda state: goes_on(state).any(), body, inputs[fixed:])

    def _scan(self, terms: dict, inputs: Values, used: Flags, wanted: Flags) -> Values:
        fixed, carried = terms["num_consts"], terms["num_carry"]
        kept = used[fixed : fixed + carried] + wanted[carried:]

        def body(state: Values, row: Values) -> tuple[Values, Values]:
            outputs = self._run(terms["jaxpr"], [*inputs[:fixed], *state, *row], kept)
            return outputs[:carried], outputs[carried:]

        state, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
        state, rows = lax.scan(body, state, rows, terms["length"], terms["reverse"], terms["unroll"])
        return [*state, *rows]


def _only(values: Values, flags: Flags) -> Values:
    return [value if flag else None for value, flag in zip(values, flags, strict=True)]


def _where(live: Array, new: Array, old: Array) -> Array:
    return lax.select(lax.broadcast_in_dim(live, new.shape, range(live.ndim)), new, old)
