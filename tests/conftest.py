import collections
import itertools
import math
import os
import time
from pathlib import Path

# Two devices let the tests shard.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ.setdefault("MPLBACKEND", "agg")
# The tests spend most of their time compiling, so the workers share programs and keep them for a second run.
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxlat-tests"
STARTED = time.monotonic()
os.environ["JAXLAT_CACHE_DIR"] = str(CACHE / "store")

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


@pytest.fixture(autouse=True)
def optimisation(request):
    """Unoptimised code compiles in under half the time and runs several times slower, which suits small batches.

    The slow tests run what users get: they change no setting of the compiler's.
    """
    optimised = {mark.name for mark in request.node.iter_markers()} & {"slow", "optimised"}
    jax.config.update("jax_disable_most_optimizations", not optimised)


def pytest_configure(config):
    """The quick tests, when run alone, also give their own `jit` functions XLA's quicker code generator."""
    if config.option.markexpr == "not slow" and jax.__version__.startswith("0.10."):
        os.environ.setdefault(
            "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        )


def pytest_addoption(parser):
    parser.addoption("--whole-table", action="store_true", help="run every cell of tests/test_table.py: over an hour")
    parser.addoption("--start-within", type=float, default=math.inf, help="skip the tests not begun in so many seconds")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """If time may run out, `promise` tests go first. Then the files keep one pace, a case of each test in turn."""
    if config.getoption("--start-within") == math.inf:
        return
    files, cases, share = collections.defaultdict(list), collections.defaultdict(itertools.count), {}
    for item in items:
        if not item.get_closest_marker("promise"):
            files[item.path].append(item)
    for tests in files.values():
        tests.sort(key=lambda item: next(cases[item.path, item.originalname]))
        share |= {item: number / len(tests) for number, item in enumerate(tests)}
    items.sort(key=lambda item: share.get(item, -1))


def pytest_runtest_setup(item):
    if time.monotonic() - STARTED > item.config.getoption("--start-within"):
        pytest.skip("the time given by --start-within has run out")
