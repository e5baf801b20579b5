"""Run a function of one option over a batch: broadcast, route, chunk, thread, shard and differentiate."""

from jaxlat.batching.alike import find_alike, map_alike, number_alike
from jaxlat.batching.eager import call_compiled
from jaxlat.batching.groups import TILE, Sharing, group_range
from jaxlat.batching.kernel import Kernel, jacobian
from jaxlat.batching.mapping import map_groups, map_options
from jaxlat.batching.policy import ACCELERATOR, CPU, FEW, Policy, using
from jaxlat.batching.sharding import committed_device, find_mesh, on_one_device, over_devices, stays_on_device
from jaxlat.batching.threads import refuse_forked_child
from jaxlat.batching.together import map_together

__all__ = [
    "ACCELERATOR",
    "CPU",
    "FEW",
    "TILE",
    "Kernel",
    "Policy",
    "Sharing",
    "call_compiled",
    "committed_device",
    "find_alike",
    "find_mesh",
    "group_range",
    "jacobian",
    "map_alike",
    "map_groups",
    "map_options",
    "map_together",
    "number_alike",
    "on_one_device",
    "over_devices",
    "refuse_forked_child",
    "stays_on_device",
    "using",
]
