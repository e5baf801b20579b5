"""Run a function of one option over a batch: broadcast, route, chunk, thread, shard and differentiate."""

from jaxlat.batching.eager import call_compiled
from jaxlat.batching.groups import TILE, WHOLE_MODEL, Sharing, group_range, number_alike
from jaxlat.batching.kernel import Applied, Execution, Kernel, Leaves
from jaxlat.batching.mapping import map_options, map_update
from jaxlat.batching.padding import padded
from jaxlat.batching.policy import ACCELERATOR, CPU, Policy, to_device, using
from jaxlat.batching.sharding import as_one_program, committed_device, find_mesh, stays_on_device
from jaxlat.batching.threads import refuse_forked_child

__all__ = [
    "ACCELERATOR",
    "CPU",
    "TILE",
    "WHOLE_MODEL",
    "Applied",
    "Execution",
    "Kernel",
    "Leaves",
    "Policy",
    "Sharing",
    "as_one_program",
    "call_compiled",
    "committed_device",
    "find_mesh",
    "group_range",
    "map_options",
    "map_update",
    "number_alike",
    "padded",
    "refuse_forked_child",
    "stays_on_device",
    "to_device",
    "using",
]
