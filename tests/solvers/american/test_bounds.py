"""`bounds`, and the bound on the exercise boundary behind it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlat as jl
from jaxlat import solvers
from jaxlat.solvers.american.caps import boundary_bound
from jaxlat.solvers.analytic.scaled import ScaledCall
from tests.support import american, tables


def test_broadie_detemple_tables():
    rows = tables.load("broadie_detemple1996_tables1_2")
    lower, upper = jl.bounds(tables.vanilla(rows), tables.market(rows))
    assert_allclose(lower, rows.lower_bound, rtol=0, atol=6e-4)
    assert_allclose(upper, rows.upper_bound, rtol=0, atol=1.5e-3)
    assert (lower - 1e-6 <= rows.converged.values).all() and (rows.converged.values <= upper + 1e-6).all()


@pytest.mark.parametrize("name", ["breen1991_table1", "breen1991_table2", "breen1989_table2"])
def test_published_puts_lie_between_the_bounds(name):
    rows = tables.load(name)
    lower, upper = jl.bounds(tables.vanilla(rows), tables.market(rows))
    assert (lower - 1e-6 <= rows.converged.values).all() and (rows.converged.values <= upper + 1e-6).all()


@pytest.mark.slow
def test_random_prices_lie_between_close_bounds():
    contract, model = american.ordinary(1000)
    lower, upper = jl.bounds(contract, model)
    price = jl.price(contract, model, solvers.Auto("high"))
    assert (lower - 1e-7 <= price).all() and (price <= upper + 1e-7).all()
    assert (upper - lower <= 0.02 * price + 1e-3).all()


@pytest.mark.slow
def test_bounds_hold_over_the_whole_domain():
    contract, model = american.whole_domain(1000)
    lower, upper = jl.bounds(contract, model)
    price, error, _ = jl.evaluate(contract, model)
    slack = error + 1e-7 * (100 + price)
    assert (lower <= upper).all()
    assert (lower - slack <= price).all() and (price <= upper + slack).all()
    assert (upper - lower <= 0.03 * (100 + price)).all()


@pytest.mark.slow
def test_bounds_hold_between_two_boundaries():
    spot = np.array([10.0, 30, 50, 70, 90, 110])
    contract, model = american.options("put", spot, 100.0, 3.0, 0.12, -0.01, -0.04)
    lower, upper = jl.bounds(contract, model)
    price = (american.tree(contract, model, 1500) + american.tree(contract, model, 1501)) / 2
    assert (lower - 1e-3 <= price).all() and (price <= upper + 1e-3).all()
    assert (upper - lower < 0.2).all()


def test_bounds_meet_where_the_price_is_known():
    contract, model = american.options(
        ["put", "put", "put", "call"],
        spot=[90, 90, 90, 100],
        strike=100.0,
        expiry=[0, 1, 1, 1],
        vol=[0.2, 0, 0.2, 0.2],
        rate=0.05,
        exercise=["american", "american", "european", "american"],
    )
    assert_allclose(jl.bounds(contract, model), [[10, 10, 10.214165, 10.450584]] * 2, atol=1e-6)


@pytest.mark.slow
def test_boundary_bound_has_the_limits_of_theorem_1():
    expiry, vol, dividend_yield = np.array([[1e-9], [1e4]]), 0.2, 0.06
    rate = np.array([0.03, 0.09])
    call = ScaledCall(*np.broadcast_arrays(0.0, vol * np.sqrt(expiry), rate * expiry, dividend_yield * expiry))
    short, long = np.exp(jax.jit(jax.vmap(jax.vmap(boundary_bound)))(call))
    b = dividend_yield - rate + vol**2 / 2
    f = np.sqrt(b**2 + 2 * rate * vol**2)
    assert_allclose(short, [1, 1.5], rtol=1e-4)
    assert_allclose(long, (b + f) / (b + f - vol**2), rtol=1e-7)


def test_what_the_bounds_do_not_cover_is_refused():
    contract, model = american.ordinary(2)
    with pytest.raises(ValueError, match="not with curves"):
        jl.bounds(contract, model.replace(rate=jl.Curve(times=[1, 2], values=[0.01, 0.02])))
    with pytest.raises(ValueError, match="vol must not be negative"):
        jl.bounds(contract, model.replace(vol=-0.2))
