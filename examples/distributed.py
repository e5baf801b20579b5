"""Price one book across several processes, each holding its own part, and take the gradient of its value.

Under Slurm or on a cloud TPU, start it with no arguments: JAX finds the other processes. Elsewhere, start
each process as `python distributed.py HOST:PORT PROCESSES NUMBER`, where HOST is process 0's address.
"""

import json
import sys

import jax
import numpy as np

import jaxlat as jl

OPTIONS_PER_DEVICE = 500


def part_of_book(first: int, count: int) -> jl.Vanilla:
    """Stands for reading this process's rows of a file."""
    row = first + np.arange(count)
    return jl.Vanilla(kind="put", strike=80.0 + row % 41, expiry=0.25 + row % 12 / 4, exercise="american")


def book_value(vol: jax.Array, puts: jl.Vanilla) -> tuple[jax.Array, jax.Array]:
    prices = jl.price(puts, jl.BlackScholes(spot=100, vol=vol, rate=0.05), jl.solvers.Lattice(32))
    return prices.sum(), prices


def main(arguments: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    if arguments:
        address, processes, number = arguments
        jax.distributed.initialize(
            address,
            int(processes),
            int(number),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    else:
        jax.distributed.initialize()

    by_option = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("book",)), jax.P("book"))
    count = OPTIONS_PER_DEVICE * jax.local_device_count()
    mine = part_of_book(jax.process_index() * count, count)
    puts = jax.tree.map(lambda rows: jax.make_array_from_process_local_data(by_option, rows), mine)

    with jax.set_mesh(by_option.mesh):
        (value, prices), vega = jax.jit(jax.value_and_grad(book_value, has_aux=True))(0.25, puts)
    local = np.concatenate([shard.data for shard in prices.addressable_shards])
    print(json.dumps({"book_value": float(value), "book_vega": float(vega), "local_prices": local.tolist()}))


if __name__ == "__main__":
    main(sys.argv[1:])
