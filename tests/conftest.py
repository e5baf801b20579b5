import importlib.metadata
import os
from pathlib import Path

# Two devices let the tests shard.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ.setdefault("MPLBACKEND", "agg")
# The tests spend most of their time compiling. XLA's older code generator takes half as long, and with a cache the
# workers share programs, and a second run compiles only what has changed.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxlat-tests"

import jax  # noqa: E402
import pytest  # noqa: E402

from jaxlat.batching import programs  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def room_to_compile():
    """Between tests, so that it never happens inside one that counts compilations."""
    held, limit = programs.mappings()
    if held > limit / 2:
        programs.forget()
        jax.clear_caches()


@pytest.fixture(scope="module")
def unoptimised():
    """For tests that run each of many programs once, on a few options: they compile in under half the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    programs.forget()
