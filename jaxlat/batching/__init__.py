"""Run a function of one option over a batch: broadcast, route, chunk, thread, shard and differentiate."""

from jaxlat.batching.groups import Sharing, group_range
from jaxlat.batching.kernel import Kernel, jacobian
from jaxlat.batching.mapping import map_groups, map_options
from jaxlat.batching.policy import ACCELERATOR, CPU, FEW, Policy, using
from jaxlat.batching.sharding import find_mesh, over_devices

__all__ = [
    "ACCELERATOR",
    "CPU",
    "FEW",
    "Kernel",
    "Policy",
    "Sharing",
    "find_mesh",
    "group_range",
    "jacobian",
    "map_groups",
    "map_options",
    "over_devices",
    "using",
]
