"""The counts for a call of a verb, compiled for an H100. This needs the `gpu-programs` extra and a CUDA 13 toolkit."""

import functools
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.gpu import hlo, trips
from benchmarks.gpu.hlo import Counts
from jaxlat import batching
from jaxlat.batching import eager, programs

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
}
_RESULT = Counts(synchronisations=1)
"""The host's wait for a program's results."""


class Compiled:
    """A function, compiled for inputs like these."""

    def __init__(self, function: Callable, *inputs: object) -> None:
        with batching.using(batching.ACCELERATOR):
            program, self.outputs = jax.make_jaxpr(function, return_shape=True)(*inputs)
        on_gpu = jax.sharding.SingleDeviceSharding(_device())
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_gpu) for x in program.in_avals]
        # Tuning a matrix product takes a real device.
        options = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
        replay = trips.Replay(program)
        self.text = jax.jit(replay.labelled).lower(*shapes).compile(options).as_text()
        self.program, self.trips = hlo.Program(self.text), jax.jit(replay.counters)

    def count(self, *inputs: object) -> Counts:
        return hlo.total([self.program.count(np.asarray(self.trips(*jax.tree.leaves(inputs)))), _RESULT])


def plain_call(verb: Callable, *arguments: object) -> Counts:
    """With inputs on the host, so that only the routes that they take are compiled."""
    counts = []

    def counting(*key: object) -> eager.Program:
        function, inputs = eager.program_for(*key)
        compiled = Compiled(function, *inputs)

        def call(*values: np.ndarray) -> object:
            counts.append(compiled.count(*values))
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), compiled.outputs)

        return eager.Program(call, *compiled.outputs)

    programs.forget()
    with mock.patch.object(eager, "_compile", counting), batching.using(batching.ACCELERATOR):
        verb(*arguments)
    programs.forget()
    return hlo.total(counts)


@functools.cache
def _device() -> jax.Device:
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" gpu_device_info {{ {facts} }}'
    return topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]
