"""Several devices."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxlat as jl
from jaxlat import solvers
from tests.support.samples import broadie_detemple

TREE = solvers.Binomial(8)
COLLECTIVE = re.compile(r" (all-[a-z-]+|collective-[a-z-]+|reduce-scatter)\(")


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return jax.make_mesh((2,), ("book",), (request.param,))


def sharded(tree, mesh):
    return jax.device_put(tree, NamedSharding(mesh, jax.P("book")))


def collectives(function, *args):
    return set(COLLECTIVE.findall(jax.jit(function).lower(*args).compile().as_text()))


def test_sharded_inputs_give_sharded_prices(mesh):
    book = broadie_detemple(10)
    prices = jl.price(*sharded(book, mesh), TREE)
    np.testing.assert_allclose(prices, jl.price(*book, TREE), rtol=1e-12)
    assert [shard.data.shape for shard in prices.addressable_shards] == [(5,), (5,)]


@pytest.mark.parametrize("shape", [(), (7,), (3, 4), (3, 5)])
def test_a_mesh_takes_any_batch_shape(mesh, shape):
    puts = jl.Vanilla(kind="put", strike=np.random.default_rng(0).uniform(80, 120, shape), expiry=1)
    market = jl.BlackScholes(spot=100, vol=0.2, rate=jl.Curve(times=[0.5, 2], values=[0.01, 0.03]))
    with jax.set_mesh(mesh):
        greeks = jl.greeks(puts, market)
    assert len(greeks.price.sharding.device_set) == 2
    np.testing.assert_allclose(greeks, jl.greeks(puts, market), rtol=1e-12)


def test_impossible_values_still_raise(mesh):
    calls, market = broadie_detemple(10)
    with pytest.raises(ValueError, match="vol must not be negative: got -1 at index 7"):
        jl.price(*sharded((calls, market.replace(vol=np.where(np.arange(10) == 7, -1, 0.2))), mesh), TREE)


@pytest.mark.slow
def test_only_the_final_sum_communicates(mesh):
    calls, market = broadie_detemple(10)
    calls = calls.replace(exercise="european")

    def loss(vol, calls, market):
        return (jl.price(calls, market.replace(vol=vol)) ** 2).sum()

    book = sharded((calls, market), mesh)
    assert collectives(lambda *book: (jl.price(*book, TREE), jl.greeks(*book)), *book) == set()
    assert collectives(jax.value_and_grad(loss), 0.2, *book) == {"all-reduce"}
    expected = jax.value_and_grad(loss)(0.2, calls, market)
    with jax.set_mesh(mesh):  # which JAX asks for, outside jit, if the axes are explicit
        np.testing.assert_allclose(jax.value_and_grad(loss)(0.2, *book), expected)


@pytest.mark.slow
def test_implied_vols_are_sharded(mesh):
    calls, market = broadie_detemple(10)
    calls = calls.replace(exercise="european")
    quotes = np.asarray(jl.price(calls, market))
    book = sharded((calls, market, quotes), mesh)
    found = jl.implied_vol(*book)
    np.testing.assert_allclose(found.vol, market.vol, rtol=1e-8)
    assert [shard.data.shape for shard in found.vol.addressable_shards] == [(5,), (5,)]
    assert collectives(jl.implied_vol, *book) == set()
