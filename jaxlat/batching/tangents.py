"""A batch's Jacobian blocks as a linear map from the tangents of its inputs to that of one output.

Under a plain `jax.grad`, JAX would compile each array operation of that map anew for every batch size, and keep them
all. So where the blocks are known the map is one primitive, which NumPy evaluates and transposes.
"""

import dataclasses
import string

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxlat.batching.kernel import Leaves
from jaxlat.batching.policy import to_device
from jaxlat.numerics import is_traced, namespace, total


@dataclasses.dataclass(eq=False)
class Slopes:
    value: Array
    blocks: Leaves
    """For each input. Their axes are the batch's, then one option's output's, and last one option's input's."""
    shapes: list[tuple[int, ...]]
    """The inputs' own, which broadcast to the batch."""
    rank: int
    """The batch's."""

    def times(self, *tangents: Array) -> Array:
        if not tangents:
            return namespace(self.value).zeros_like(self.value)
        return self.forward(*tangents) if is_traced(self.blocks) else _slopes_p.bind(*tangents, slopes=self)

    def forward(self, *tangents: Array) -> Array:
        pattern = "{both},{inputs}->{outputs}"
        return to_device(total(self._product(pattern, i, _on_host(x).squeeze()) for i, x in enumerate(tangents)))

    def backward(self, cotangent: Array) -> Leaves:
        pattern, vector = "{both},{outputs}->{inputs}", _on_host(cotangent)
        return to_device([self._product(pattern, i, vector).reshape(shape) for i, shape in enumerate(self.shapes)])

    def _product(self, pattern: str, number: int, vector: Array | np.ndarray) -> Array:
        """With one input's block. The pattern names its axes, the input's that are longer than 1, and the output's."""
        block, shape = self.blocks[number], self.shapes[number]
        both = string.ascii_letters[: block.ndim]
        outputs, inputs = both[: self.value.ndim], both[: self.rank] + both[self.value.ndim :]
        aligned = zip(inputs[len(inputs) - len(shape) :], shape, strict=True)
        inputs = "".join(letter for letter, size in aligned if size != 1)
        with jax.default_matmul_precision("highest"), np.errstate(all="ignore"):
            return namespace(block, vector).einsum(
                pattern.format(both=both, inputs=inputs, outputs=outputs), block, vector
            )


def _on_host(x: Array) -> Array | np.ndarray:
    return x if is_traced(x) else np.asarray(x)


def _forward(*tangents: Array, slopes: Slopes) -> Array:
    return slopes.forward(*tangents)


_slopes_p = Primitive("jaxlat_slopes")
_slopes_p.def_impl(_forward)
_slopes_p.def_abstract_eval(lambda *_, slopes: jax.core.ShapedArray(slopes.value.shape, slopes.value.dtype))
ad.deflinear2(_slopes_p, lambda cotangent, *_, slopes: slopes.backward(ad.instantiate_zeros(cotangent)))
batching.primitive_batchers[_slopes_p] = lambda tangents, axes, slopes: (jax.vmap(slopes.forward, axes)(*tangents), 0)
mlir.register_lowering(_slopes_p, mlir.lower_fun(_forward, multiple_results=False))
