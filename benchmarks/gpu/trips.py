"""How often each loop and branch of a program runs, where that depends on the data.

The program is replayed with a label on each such place, which survives into XLA's optimised form. A second replay adds
counters and returns nothing else, so XLA drops all the work that does not steer the program.
"""

import collections
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

LABEL = "counted_place_"
_MOST_PLACES = 4096
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}


def labelled(program: ClosedJaxpr) -> Callable[..., list[Array]]:
    """The program as a function of its flat inputs. Branch b of the place labelled n is counter n + b."""
    return lambda *inputs: _Replay(None).run(program, inputs)


def counter(program: ClosedJaxpr) -> Callable[..., Array]:
    """A function of the same inputs that gives the counters."""

    def count(*inputs: Array) -> Array:
        counts = jax.new_ref(jnp.zeros(_MOST_PLACES, np.int32))
        _Replay(counts).run(program, inputs)
        return counts[...]

    return jax.jit(count)


class _Replay:
    def __init__(self, counts: jax.Ref | None) -> None:
        self.counts, self.numbers = counts, itertools.count()
        self.path: tuple[int, ...] = ()
        self.places: dict[tuple[int, ...], int] = collections.defaultdict(lambda: 4 * next(self.numbers))

    def run(self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[Array]) -> list[Array]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(names: Sequence) -> list[Array]:
            return [name.val if isinstance(name, Literal) else values[name] for name in names]

        outer = self.path
        for equation in jaxpr.eqns:
            self.path = (*outer, id(equation))  # JAX may trace a body twice, and it must keep its label
            values.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        self.path = outer
        return read(jaxpr.outvars)

    def _apply(self, equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
        name, terms = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(terms[_CALLS[name]], inputs)
        if name == "remat2":
            return self.run(terms["jaxpr"], inputs)
        if name == "scan":
            return self._scan(terms, inputs)
        if name in ("while", "cond"):
            place = self.places[self.path]
            with jax.named_scope(f"{LABEL}{place}"):
                return (self._while if name == "while" else self._cond)(terms, inputs, place)
        outputs = equation.primitive.bind(*inputs, **terms)
        return outputs if equation.primitive.multiple_results else [outputs]

    def _counted(self, number: int, program: ClosedJaxpr, inputs: Sequence[Array]) -> list[Array]:
        if self.counts is not None:
            self.counts[number] += 1
        return self.run(program, inputs)

    def _while(self, terms: dict, inputs: list[Array], place: int) -> list[Array]:
        tests, fixed = terms["cond_nconsts"], terms["cond_nconsts"] + terms["body_nconsts"]

        def goes_on(state: list[Array]) -> Array:
            return self.run(terms["cond_jaxpr"], [*inputs[:tests], *state])[0]

        def body(state: list[Array]) -> list[Array]:
            new = self._counted(place, terms["body_jaxpr"], [*inputs[tests:fixed], *state])
            if not (live := goes_on(state)).ndim:
                return new
            # Under `vmap` each element has its own test.
            masks = (lax.broadcast_in_dim(live, x.shape, range(live.ndim)) for x in new)
            return list(map(lax.select, masks, new, state))

        return lax.while_loop(lambda state: goes_on(state).any(), body, inputs[fixed:])

    def _cond(self, terms: dict, inputs: list[Array], place: int) -> list[Array]:
        branches = [
            lambda *x, b=b, each=each: self._counted(place + b, each, x) for b, each in enumerate(terms["branches"])
        ]
        return lax.switch(inputs[0], branches, *inputs[1:])

    def _scan(self, terms: dict, inputs: list[Array]) -> list[Array]:
        fixed, carried = terms["num_consts"], terms["num_carry"]

        def body(state: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            outputs = self.run(terms["jaxpr"], [*inputs[:fixed], *state, *row])
            return outputs[:carried], outputs[carried:]

        state, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
        state, rows = lax.scan(body, state, rows, terms["length"], terms["reverse"], terms["unroll"])
        return [*state, *rows]
