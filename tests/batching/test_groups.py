"""Options that share work have the prices and Greeks that they would have alone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlat as jl

SPOTS, STRIKES = np.linspace(60, 150, 70)[:, None], np.array([80.0, 100.0, 120.0])
PUTS = jl.Vanilla(kind="put", strike=STRIKES, expiry=1.0, exercise="american")
FLAT = jl.BlackScholes(spot=SPOTS, vol=0.25, rate=0.05)
PAYING = FLAT.replace(dividends=jl.Dividends(times=[0.1, 0.35, 0.6, 0.85], cash=0.8))
MARKETS = [pytest.param(FLAT, 2e-6, id="flat"), pytest.param(PAYING, 1e-3, id="dividends", marks=pytest.mark.slow)]


def apart(model):
    """A vol for each option hides what they share."""
    return model.replace(vol=np.full((70, 3), 0.25))


@pytest.mark.parametrize(("model", "tolerance"), MARKETS)
def test_a_grid_has_the_prices_of_its_cells_and_a_bad_one_harms_no_other(model, tolerance):
    spots = SPOTS.copy()
    spots[[0, 7, 66], 0] = np.nan, 0.0, 1e9
    model = model.replace(spot=spots)
    assert_allclose(jl.price(PUTS, model), jl.price(PUTS, apart(model)), atol=tolerance, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "tolerance"), MARKETS)
def test_greeks_of_a_grid(model, tolerance):
    shared, alone = jl.greeks(PUTS, model), jl.greeks(PUTS, apart(model))
    for found, expected in zip(shared, alone, strict=True):
        assert np.quantile(abs(found - expected), 0.95) < 5 * max(tolerance, 1e-4) * abs(expected).max()


@pytest.mark.slow
def test_a_grid_under_jit_and_grad():
    market = FLAT.replace(dividend_yield=0.01)

    def total(vol, spot):
        return jl.price(PUTS, market.replace(vol=vol, spot=spot)).sum()

    vega, delta = jax.jit(jax.grad(total, (0, 1)))(0.25, SPOTS)
    greeks = jl.greeks(PUTS, apart(market))
    assert_allclose(vega, greeks.vega.sum(), rtol=1e-5)
    assert_allclose(delta[:, 0], greeks.delta.sum(axis=1), atol=1e-4)


@pytest.mark.slow
def test_a_grid_of_knock_outs_across_the_barrier_stays_within_its_estimates():
    options = jl.Barrier(kind="call", strike=STRIKES, expiry=1.0, lower=85.0, rebate=1.0)
    level = FLAT.replace(rate=jl.Curve(times=[0.5], values=[0.05]))
    price, error, _ = jl.evaluate(options, level)
    assert (abs(price - jl.price(options, FLAT)) <= np.minimum(error + 2e-6, 2e-4)).all()
