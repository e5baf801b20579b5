import os

# Two devices let the tests shard.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest

from jaxlat.batching.eager import make_room

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Between tests, so that it never happens inside one that counts compilations."""
    make_room(0.5)
