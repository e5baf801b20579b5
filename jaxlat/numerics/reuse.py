"""Keeping XLA from working a value out many times.

On a CPU it copies every cheap operation into each kernel that needs the result. A long formula with several uses is
then compiled for each of them, and again for each of their derivatives.
"""

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def once(values: Array) -> Array:
    """The same values, which are computed once however many kernels use them. So are their derivatives."""
    return _once_p.bind(values)


def _through_a_call(values: Array) -> Array:
    """XLA removes an `optimization_barrier` before it forms kernels, but it forms none across a call.

    With another shape, the result is not overwritten by a kernel that reads it. Such a kernel is not vectorised.
    """
    values = values[None]
    with set_xla_metadata(inlineable="false"):
        values = jax.jit(lambda same: same)(values)
    return values[0]


_once_p = Primitive("jaxlat_once")
_once_p.def_impl(lambda values: values)
_once_p.def_abstract_eval(lambda values: values)
ad.deflinear(_once_p, lambda cotangent: [once(cotangent)])
batching.defvectorized(_once_p)
mlir.register_lowering(_once_p, lambda _, values: [values])
mlir.register_lowering(_once_p, mlir.lower_fun(_through_a_call, multiple_results=False), platform="cpu")
