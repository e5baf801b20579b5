"""Vanna, volga, charm and veta against closed forms and bumped prices."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxlat as jl
from jaxlat.benchmark.workloads import broadie_detemple
from tests.support import peer

MARKET = jl.BlackScholes(spot=100.0, vol=0.3, rate=0.04, dividend_yield=0.02)
STRIKES = np.array([90.0, 110.0])


def test_black_scholes():
    expiry, vol, rate, income = 1.5, 0.3, 0.04, 0.02
    deviation = vol * expiry**0.5
    d1 = (np.log(100 / STRIKES) + (rate - income) * expiry) / deviation + deviation / 2
    d2, density = d1 - deviation, np.exp(-income * expiry) * norm.pdf(d1)
    vega, d1_slope = 100 * density * expiry**0.5, (rate - income) / deviation - d2 / (2 * expiry)
    charm = income * np.exp(-income * expiry) * norm.cdf(d1) - density * d1_slope
    expected = [-density * d2 / vol, vega * d1 * d2 / vol, charm, vega * (income + d1 * d1_slope - 1 / (2 * expiry))]
    calls = jl.Vanilla(kind="call", strike=STRIKES, expiry=expiry)
    np.testing.assert_allclose(jl.higher_greeks(calls, MARKET), expected, rtol=1e-10)
    check = jl.check_greeks(calls, MARKET, higher=True)
    np.testing.assert_allclose(check.finite_difference, expected, rtol=1e-4)
    assert check.agree.all()


def test_two_assets_are_refused():
    with pytest.raises(TypeError, match="one asset"):
        jl.higher_greeks(None, jl.TwoAssets(first=MARKET, second=MARKET, correlation=0))


@pytest.mark.slow
def test_flat_americans_against_quantlib():
    calls, market = broadie_detemple(60)
    bumps = {"spot": 0.1, "vol": 1e-3, "time": 1 / 360}
    calls = calls.replace(expiry=np.round(calls.expiry * 360) / 360)

    def bumped(*moves):
        move = {name: sum(sign * bumps[name] for each, sign in moves if each == name) for name in bumps}
        shifted = market.shift("spot", move["spot"]).shift("vol", move["vol"])
        return peer.american(calls.elapse(move["time"]), shifted)

    pairs = [("spot", "vol"), ("vol", "vol"), ("spot", "time"), ("vol", "time")]
    for greek, (a, b) in zip(jl.higher_greeks(calls, market), pairs, strict=True):
        truth = sum(i * j * bumped((a, i), (b, j)) for i in (1, -1) for j in (1, -1)) / (4 * bumps[a] * bumps[b])
        assert np.mean(abs(greek - truth) <= 0.005 * abs(truth) + 1e-7) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        jl.Barrier(kind="call", strike=STRIKES, expiry=1, lower=80),
        jl.Asian(kind="put", strike=STRIKES, expiry=1, start=-0.5, accrued_average=95, average="geometric"),
        jl.Lookback(kind="call", strike=STRIKES, expiry=1, extreme=105),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_finite_differences_agree(contract):
    assert jl.check_greeks(contract, MARKET, higher=True).agree.all()
