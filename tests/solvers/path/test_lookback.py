"""Lookback options."""

import numpy as np
import pytest
from scipy import integrate, special

import jaxlat as jl
from jaxlat import solvers
from jaxlat.numerics.extrapolation import richardson
from tests.support.asian import american_lookback_put

slow = pytest.mark.slow
MARKET = jl.BlackScholes(spot=100.0, vol=0.3, rate=0.08, dividend_yield=0.02)


def expected_extreme(side, level, vol, carry):
    """The mean of the further of `level` and the extreme over a year, from the law of first passage."""
    drift = side * (carry - vol**2 / 2)

    def passes(y):
        image = np.exp(2 * drift * y / vol**2 + special.log_ndtr((-y - drift) / vol))
        return 100 * np.exp(side * y) * (special.ndtr((drift - y) / vol) + image)

    start = side * np.log(level / 100)
    return level + side * integrate.quad(passes, start, start + abs(drift) + 12 * vol, epsabs=1e-12, limit=200)[0]


@pytest.mark.parametrize("strike", [None, 104.0])
@pytest.mark.parametrize("kind", ["call", "put"])
def test_formula_against_the_law_of_the_extreme(kind, strike):
    side = (1 if kind == "call" else -1) * (-1 if strike is None else 1)
    grid = np.meshgrid([0.002, 0.3, 1.5], [-0.1, -1e-9, 0, 1e-4, 0.03, 0.1], [100, 100 + 7 * side])
    vol, carry, extreme = (each.ravel() for each in grid)
    level = extreme if strike is None else side * np.maximum(side * extreme, side * strike)
    mean = np.vectorize(expected_extreme)(side, level, vol, carry)
    truth = np.exp(-0.05) * side * (mean - (100 * np.exp(carry) if strike is None else strike))
    market = jl.BlackScholes(spot=100.0, vol=vol, rate=0.05, dividend_yield=0.05 - carry)
    prices = jl.price(jl.Lookback(kind=kind, strike=strike, expiry=1.0, extreme=extreme), market, solvers.Analytic())
    np.testing.assert_allclose(prices, truth, rtol=0, atol=1e-8)


@slow
@pytest.mark.parametrize("strike", [None, 104.0])
def test_lattice_against_the_formula(strike):
    side = np.array([[1], [-1]]) * (-1 if strike is None else 1)
    contract = jl.Lookback(kind=[["call"], ["put"]], strike=strike, expiry=1.0, extreme=100.0 + side * [0, 15, 5])
    market = MARKET.replace(vol=[0.3, 0.3, 0.05])
    as_curve = market.replace(rate=jl.Curve(times=[0.5, 1.0], values=[0.08, 0.08]))
    np.testing.assert_allclose(jl.price(contract, as_curve), jl.price(contract, market), rtol=0, atol=3e-3)


@slow
def test_american_floating_put_against_a_tree():
    counts = [1000, 4000, 16000]
    truth = richardson([american_lookback_put(n, 100.0, 1.0, 0.3, 0.08, 0.02) for n in counts], counts, [0.5, 1])
    price = jl.price(jl.Lookback(kind="put", expiry=1.0, exercise="american"), MARKET)
    assert price == pytest.approx(truth, abs=3e-3)


@slow
def test_american_fixed_strike_with_a_dividend_against_the_average_tree():
    contract = jl.Lookback(kind=["call", "put"], strike=100.0, expiry=1.0, exercise="american")
    # The drop is a whole number of levels on each tree, so that none of them interpolates.
    market = MARKET.replace(dividends=jl.Dividends(times=[0.5], proportional=[-np.expm1(-0.3 / 8)]))
    counts = (64, 256, 1024)
    trees = [jl.price(contract, market, solvers.AverageTree(steps, "R0", spacing=1)) for steps in counts]
    np.testing.assert_allclose(jl.price(contract, market), richardson(trees, counts, [0.5, 1]), rtol=0, atol=1e-3)


@slow
def test_limits_have_finite_greeks():
    market = jl.BlackScholes(spot=[100, 100, 0, 100, 100], vol=[0, 0.3, 0.3, 0.3, 1e-7], rate=0.05)
    contract = jl.Lookback(kind="call", expiry=[1, 0, 1, 1, 1], extreme=[90, 90, 0, 0, 100])
    greeks = jl.greeks(contract, market)
    discount = np.exp(-0.05)
    np.testing.assert_allclose(greeks.price, [100 - 90 * discount, 10, 0, 100, 100 - 100 * discount], atol=1e-9)
    assert np.isfinite(greeks).all()


@pytest.mark.parametrize(
    ("kind", "strike", "extreme", "which"),
    [("call", 100.0, 90.0, "maximum"), ("put", None, 90.0, "maximum"), ("call", None, 110.0, "minimum")],
)
def test_extreme_on_the_wrong_side_of_the_spot(kind, strike, extreme, which):
    with pytest.raises(ValueError, match=f"extreme is the {which} so far"):
        jl.price(jl.Lookback(kind=kind, strike=strike, expiry=1.0, extreme=extreme), MARKET)
