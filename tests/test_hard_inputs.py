"""Inputs that are easy to get wrong with a status of OK. The truths are closed forms or independent computations."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat.io import read_market

pytestmark = pytest.mark.promise
slow = pytest.mark.slow
PUT = jl.Vanilla(kind="put", strike=100, expiry=0.5, exercise="american")
LOW_VOL = jl.Heston(
    spot=100,
    rate=0.06,
    dividend_yield=0.01,
    variance=0.0025,
    long_variance=0.0025,
    reversion=0.5,
    vol_of_vol=0.3,
    correlation=0.5,
)


def test_a_short_european_under_local_vol_in_float32():
    call = jl.Vanilla(kind="call", strike=100, expiry=np.array([1, 7, 30, 200]) / 365)
    market = jl.BlackScholes(spot=100, vol=0.2, rate=0.04)
    flat = jl.LocalVol(spot=100, rate=0.04, times=[0.5, 1], levels=[80, 100, 120], vols=np.full((2, 3), 0.2))
    truth = jl.price(call, market)
    assert truth[2] == pytest.approx(2.45126, abs=1e-5)
    with jax.enable_x64(False):
        np.testing.assert_allclose(jl.price(call, flat), truth, atol=2e-4)


@slow
def test_a_gradient_in_hestons_model_from_several_threads():
    """With LAPACK's batched solves on JAX 0.10.2, this waited for ever."""
    puts, rate = PUT.replace(expiry=[0.5, 1, 1.5, 2]), jl.Curve(times=[0.5, 1, 2], values=[0.03, 0.04, 0.05])
    model = jl.Heston(
        spot=100.0, rate=rate, variance=0.04, long_variance=0.04, reversion=1.5, vol_of_vol=0.5, correlation=-0.7
    )
    slopes = jax.grad(lambda model: jl.price(puts, model).sum())(model)
    for name, bump in (("variance", 1e-3), ("vol_of_vol", 1e-2), ("correlation", 1e-2)):
        up, down = (jl.price(puts, model.replace(**{name: getattr(model, name) + x})).sum() for x in (bump, -bump))
        assert getattr(slopes, name) == pytest.approx(float(up - down) / (2 * bump), rel=0.01, abs=0.01), name


@slow
def test_a_put_waits_for_its_dividend_unless_the_spot_is_below_the_interest():
    """Below the dividend, waiting for it gains the whole spot and loses the interest on the strike."""
    first, strike = np.array([0.1, 0.02, 0.2]), np.array([100, 130, 80])
    dividends = jl.Dividends(times=np.stack([first, first + 0.25], axis=1), cash=1.0)
    boundary = jl.exercise_boundary(
        PUT.replace(strike=strike), jl.BlackScholes(spot=100, vol=0.2, rate=0.04, dividends=dividends), 0.0
    )
    np.testing.assert_allclose(boundary, -strike * np.expm1(-0.04 * first), atol=0.01)


@slow
def test_theta_of_an_american_asian_with_few_fixings():
    put = jl.Asian(kind="put", strike=105, expiry=1, fixings=np.arange(1, 9) / 8, exercise="american")
    market = jl.BlackScholes(spot=100, vol=0.17, rate=0.05)
    theta = jax.jvp(lambda time: jl.price(put.elapse(time), market), (0.0,), (1.0,))[1]
    assert theta == pytest.approx(-1.152, rel=0.02)


@slow
def test_float32_greeks_minutes_from_expiry():
    puts = PUT.replace(strike=[100.018, 100, 99.97, 100.05], expiry=np.array([5, 1, 15, 60]) / (365 * 24 * 60))
    market = jl.BlackScholes(spot=100, vol=0.07, rate=0.04, dividend_yield=0.015)
    truth = jl.greeks(puts, market)
    assert truth.delta[0] == pytest.approx(-0.798, abs=1e-3)
    with jax.enable_x64(False):
        found = jl.greeks(puts, market.replace(rate=jl.Curve(times=[1, 2], values=[0.04, 0.04])))
    np.testing.assert_allclose(found.delta, truth.delta, atol=3e-3)
    for name in ("gamma", "vega", "theta"):
        np.testing.assert_allclose(getattr(found, name), getattr(truth, name), rtol=0.03, err_msg=name)


@slow
def test_heston_with_a_low_vol_and_a_high_carry():
    """A plain exercise rule earns 0.1788 ± 0.0011 at a spot of 104 on exactly sampled variances, and no rule can earn
    more than the price. QuantLib's finite differences give 0.156 there, but they also give the European -0.007."""
    put = PUT.replace(expiry=2)
    american = jl.greeks(put, LOW_VOL.replace(spot=[104, 108]))
    assert american.price[0] == pytest.approx(0.1788, abs=0.0025)
    assert (american.delta[1], american.gamma[1]) == pytest.approx((-0.0130, 0.0025), abs=1e-4)
    spots = LOW_VOL.replace(spot=[92.5, 90, 100])
    bermudan = jl.price(put.replace(exercise=jl.Bermudan(times=[2.0])), spots)
    np.testing.assert_allclose(bermudan, jl.price(put.replace(exercise="european"), spots), atol=2e-3)
    assert bermudan[0] == pytest.approx(0.6690, abs=5e-4)


@slow
def test_a_fitted_surface_far_from_its_spot_and_in_the_money():
    market = read_market(Path(__file__).parent / "reference" / "fitted_market.json")
    put = PUT.replace(strike=111.61, expiry=1.9)
    theta = jax.jvp(lambda time: jl.price(put.elapse(time), market.elapse(time)), (0.0,), (1.0,))[1]
    assert theta == pytest.approx(-0.1548, abs=2e-3)

    put, moves = jl.Vanilla(kind="put", strike=92, expiry=14 / 365), np.array([-0.15, -0.1, 0.1])
    fine = [jl.price(put, market.replace(spot=100 * (1 + move)), jl.solvers.Auto("high")) for move in moves]
    np.testing.assert_allclose(jl.scenarios(put, market, spot=moves).ravel(), fine, atol=1e-3)
