"""Run a function of one option over a batch: broadcast, route, chunk, thread, shard and differentiate."""

from jaxlat.batching.kernel import Kernel, jacobian
from jaxlat.batching.mapping import map_options
from jaxlat.batching.policy import ACCELERATOR, CPU, Policy, using

__all__ = ["ACCELERATOR", "CPU", "Kernel", "Policy", "jacobian", "map_options", "using"]
