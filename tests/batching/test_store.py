"""Stored programs are found without tracing, and never when they might be stale."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat.batching import Kernel, store
from jaxlat.cli import cache
from jaxlat.verbs.greeks import greeks_of_one
from jaxlat.verbs.price import price_one

DEVICE = jax.devices()[0]
PUT = jl.Vanilla(kind="put", strike=1, expiry=1)
KERNEL = Kernel(price_one, jl.solvers.Binomial(64), jax.tree.structure(PUT))


@pytest.fixture
def lowerings(tmp_path):
    """A function that runs a stored program, and gives how many times it had to be lowered."""

    def run(arguments=KERNEL):
        count = 0

        def lower():
            nonlocal count
            count += 1
            return jax.jit(lambda x: [2 * x]).lower(np.ones(3, np.float32))

        with store.using(tmp_path):
            program = store.compiled(lower, arguments, DEVICE)
        assert program(np.ones(3, np.float32))[0].tolist() == [2, 2, 2] and program.out_info[0].shape == (3,)
        return count

    return run


def test_a_program_is_lowered_once(lowerings):
    assert [lowerings(), lowerings(dataclasses.replace(KERNEL, solver=jl.solvers.Binomial(64)))] == [1, 0]


def test_a_program_that_jax_has_cached_is_stored_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLAT_CACHE_DIR", str(tmp_path / "cache"))

    def lower():
        return jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * y, x)).lower(np.float32(2))

    with cache.compilation_cache(True), store.using(tmp_path):
        lower().compile()
        assert [store.compiled(lower, KERNEL, DEVICE)(np.float32(2)) for _ in range(2)] == [256, 256]


def test_whatever_shapes_a_program_changes_its_key(monkeypatch):
    changes = {
        "function": greeks_of_one,
        "solver": jl.solvers.Binomial(65),
        "structure": jax.tree.structure(PUT.replace(exercise="american")),
        "derivatives": ((0,),),
    }
    arguments = [KERNEL, *(dataclasses.replace(KERNEL, **{name: value}) for name, value in changes.items())]
    arguments += [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (2,)) for dtype in (np.float32, np.float64)]
    keys = [store._key(each, DEVICE) for each in arguments] + [store._key(KERNEL, jax.devices()[1])]
    with jax.enable_x64(False):
        keys.append(store._key(KERNEL, DEVICE))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.append(store._key(KERNEL, DEVICE))
    assert len(set(keys)) == len(keys)


def test_an_edit_to_the_source_or_another_jax_is_another_installation(tmp_path, monkeypatch):
    shutil.copytree(jl.__path__[0], tmp_path / "jaxlat")
    monkeypatch.setattr(store, "__file__", str(tmp_path / "jaxlat/batching/store.py"))
    look = store._installation.__wrapped__
    before = look()
    with open(tmp_path / "jaxlat/numerics/normal.py", "a") as source:
        source.write("#")
    edited = look()
    monkeypatch.setattr(jax, "__version__", "0.0")
    assert len({before, edited, look()}) == 3


class MySolver(jl.solvers.Binomial):
    pass


@pytest.mark.parametrize("change", [{"function": lambda *_: 0}, {"solver": MySolver(64)}, {"solver": np.ones(2)}])
def test_what_depends_on_other_code_is_not_stored(change, lowerings, tmp_path):
    assert lowerings(dataclasses.replace(KERNEL, **change)) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:999] + bytes([x[999] ^ 1]) + x[1000:]]
)
def test_a_damaged_entry_is_replaced(damage, lowerings, tmp_path):
    lowerings()
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [lowerings(), lowerings()] == [1, 0]
