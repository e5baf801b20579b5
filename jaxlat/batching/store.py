"""Programs kept between runs: machine code for plain calls, and traces for calls under a user's `jit`."""

import contextlib
import dataclasses
import functools
import gc
import secrets
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import cast

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.export import Exported
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.stages import Compiled, Lowered

from jaxlat.batching import folder, keys, notice, programs, threads
from jaxlat.batching.kernel import Leaves
from jaxlat.batching.policy import CPU, default_device

_thread = threading.local()
jax.monitoring.register_event_listener(lambda event, **_: vars(_thread).update({event: True}))
_FROM_JAX_CACHE = "/jax/compilation_cache/cache_hits"
_whatever_fails = contextlib.suppress(Exception)
"""Whatever keeps an entry from being read or written, making the program afresh is the cure."""


def compiled(function: Callable, arguments: tuple, recipe: object) -> tuple[Callable, object]:
    """`function` compiled for `arguments`, and the shapes of its results. The `recipe` must determine the function.

    A new program is traced here and compiled on another thread, so that the caller can go on to trace the next.
    """
    path = _path((recipe, _shapes(arguments)), "program")
    if program := _load(path):
        return program, program.out_info

    # The name keeps JAX's cache from answering in place of an entry that an upgrade or damage has cost us.
    def named(*values: object) -> object:
        return function(*values)

    named.__name__ = secrets.token_hex() if path and path.exists() else sys.modules["jaxlat"].__version__
    with notice.waiting(), _tracing():
        # A program that is found by its text must show all its arguments there. Newer JAX never frees such a one.
        lowered = jax.jit(named, keep_unused=path is None and folder.find() is not None).lower(*arguments)
    text = lowered.as_text()
    if "custom_call" in text:  # it is not known what a library or a callback needs before it can be called
        path = None
    elif path is None and "jax.const" not in text:
        # Only tracing shows what a user's own code does today, unless JAX has left its tables out of the text.
        path = _path((text, str(lowered.out_tree)), "program")
        if program := _load(path):
            return program, program.out_info
    future = threads.in_background(functools.partial(_compile, lowered, path))
    future.add_done_callback(lambda done: done.exception() and programs.forget())  # the next call tries again
    return lambda *values: future.result()(*values), lowered.out_info


def traced(function: Callable[..., Leaves], arguments: tuple, recipe: object) -> Leaves:
    """`function(*arguments)` within a program that is being traced. It cannot be differentiated or mapped."""
    on_one_device = jax.sharding.get_abstract_mesh().empty
    path = _path((recipe, _shapes(arguments)), "trace") if on_one_device else None
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
    if path and (exported := _trace(flat, leaves, path)):
        return _stored_p.bind(*leaves, exported=exported, function=flat)
    return flat(*leaves)


@contextlib.contextmanager
def _tracing() -> Iterator[None]:
    """A trace makes millions of objects that stay alive, and searching them for garbage takes an eighth of its time."""
    with contextlib.ExitStack() as after:
        if gc.isenabled():
            gc.disable()
            after.callback(gc.enable)
        yield


def _shapes(arguments: tuple) -> object:
    return jax.tree.structure(arguments), [(x.shape, x.dtype) for x in jax.tree.leaves(arguments)]


def _path(recipe: object, suffix: str) -> Path | None:
    place, name = folder.find(), keys.key(recipe)
    return place / f"{name}.{suffix}" if place and name else None


def _load(path: Path | None) -> Compiled | None:
    if path:
        with _whatever_fails:
            device, (code, inputs, outputs) = default_device(), cast(tuple, folder.read(path))
            return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    return None


def _compile(lowered: Lowered, path: Path | None) -> Compiled:
    vars(_thread).clear()
    with notice.waiting():
        program = lowered.compile(cast(dict, _compiler_options()))  # JAX's annotation leaves out integers
    if path and _FROM_JAX_CACHE not in vars(_thread):  # from there, a program loses its code when it is stored again
        with _whatever_fails:
            folder.write(path, serialize_executable.serialize(program))
    return program


def _compiler_options() -> dict[str, str | bool | int]:
    """On a CPU, the older of JAX 0.10's two code generators takes half as long, and most kernels run about as fast.

    Cutting the code into a part for each core, where XLA would make 32, saves a further fifth. XLA stops at vectors
    of 256 bits; where the processor has 512, the lattice runs half as fast again with them.
    """
    if default_device().platform != "cpu" or not jaxlib.__version__.startswith("0.10."):
        return {}
    return {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(CPU.workers(), 32),
        "xla_cpu_prefer_vector_width": 512,
    }


def _trace(function: jax.stages.Wrapped, leaves: Leaves, path: Path) -> Exported | None:
    with _whatever_fails:
        return cast(Exported, folder.read(path))
    exported = None
    with _whatever_fails, _tracing():
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
        exported = dataclasses.replace(jax.export.export(function)(*shapes), _get_vjp=None)
        folder.write(path, exported)
    return exported


def _lower(context: mlir.LoweringRuleContext, *leaves: mlir.ir.Value, exported: Exported, function: Callable) -> list:
    """A trace suits only the platform that it was stored for, and a user may lower for any."""
    suits = tuple(context.module_context.platforms) == exported.platforms
    return mlir.lower_fun(exported.call if suits else function)(context, *leaves)


_stored_p = Primitive("jaxlat_stored")
_stored_p.multiple_results = True
_stored_p.def_abstract_eval(lambda *_, exported, function: exported.out_avals)
_stored_p.def_impl(lambda *leaves, exported, function: function(*leaves))
mlir.register_lowering(_stored_p, _lower)
