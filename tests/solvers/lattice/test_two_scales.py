"""Options with a feature far smaller than their whole range, priced as a user would: by `Auto`.

The right values are from closed forms, QuantLib or a converged Crank-Nicolson grid.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxlat as jl
from jaxlat import solvers

pytestmark = pytest.mark.slow


def market(vol, rate, dividend_yield=0.0, **more):
    return jl.BlackScholes(spot=100.0, vol=vol, rate=rate, dividend_yield=dividend_yield, **more)


def assert_right(contract, model, truth, tolerance=1e-3, solver=None):
    """The price is within the tolerance, and the estimate admits its error, give or take the truth's last digit."""
    price, error, status = jl.evaluate(contract, model, solver)
    assert (status == jl.Status.OK).all()
    assert_allclose(price, truth, atol=tolerance, rtol=0)
    assert (abs(price - np.array(truth)) <= error + tolerance / 10).all()


def black(sign, forward, strike, deviation):
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * stats.norm.cdf(sign * d1) - strike * stats.norm.cdf(sign * (d1 - deviation)))


def with_one_dividend(sign, strike, expiry, vol, rate, time, cash):
    """A European option, by integrating Black's formula over the spot on the ex-date."""

    def after(z):
        spot = max(100 * np.exp((rate - vol**2 / 2) * time + vol * np.sqrt(time) * z) - cash, 1e-12)
        left = expiry - time
        return stats.norm.pdf(z) * black(sign, spot * np.exp(rate * left), strike, vol * np.sqrt(left))

    kinks = [(np.log((cash + x) / 100) - (rate - vol**2 / 2) * time) / (vol * np.sqrt(time)) for x in (0, strike)]
    return np.exp(-rate * expiry) * integrate.quad(after, -9, 9, points=np.clip(kinks, -8, 8), epsabs=1e-11)[0]


@pytest.mark.parametrize("accuracy", ["standard", "high"])
def test_american_knock_outs_with_the_strike_near_the_barrier(accuracy):
    calls = jl.Barrier(kind="call", strike=[99, 97], lower=[98.4, 97.6], expiry=[2.72, 1.98], exercise="american")
    assert_right(
        calls, market([0.44, 0.42], [0.007, 0.029], [0.073, 0.028]), [1.4693, 3], solver=solvers.Auto(accuracy)
    )


def test_american_knock_outs_with_a_thin_layer_at_the_spot():
    puts = jl.Barrier(kind="put", strike=[102.48, 500], upper=[100.19, 128.76], expiry=[6.44, 6.6], exercise="american")
    model = market([0.021, 1.65], [0.021, 0.018], [0.145, 0.095])
    price, error, _ = jl.evaluate(puts, model)
    # The first is exercised only as it meets the barrier, which makes its gain there a rebate.
    european, with_rebate = jl.price(puts.replace(exercise="european", rebate=[[0], [102.48 - 100.19]]), model)[:, 0]
    assert_allclose(european, 33.03, atol=5e-3)
    assert abs(price[0] - with_rebate) < min(1e-3, error[0])
    assert abs(price[1] - 400.0122) < min(1e-3, error[1] + 1e-4)


def test_only_a_barrier_near_an_exercise_boundary_takes_the_refined_lattice():
    options = jl.Barrier(kind=["call", "call", "put"], strike=[99, 120, 120], lower=98.4, expiry=1, exercise="american")
    methods = solvers.Auto().explain(options, market(0.3, 0.05, 0.03 + np.array([0.04, 0, 0])))
    assert ["opening" in method for method in methods] == [True, False, False]


def test_a_layer_too_thin_to_resolve_has_a_status():
    puts = jl.Barrier(kind="put", strike=[102.48] * 2, upper=[100.19, 100.0002], expiry=[6.44] * 2, exercise="american")
    result = jl.evaluate(puts, market([0.021, 0.0007], [0.021] * 2, [0.145] * 2))
    assert result.status.tolist() == [jl.Status.OK, jl.Status.NUMERICAL_FAILURE]


def test_a_barrier_watched_on_the_last_days():
    call = jl.Barrier(kind="call", strike=100, upper=120, expiry=3, monitoring=3 - np.arange(12)[::-1] / 365)
    assert_right(call, market(0.25, 0.03), 1.06088)


def test_a_window_of_the_last_day():
    call = jl.Barrier(kind="call", strike=100, upper=130, expiry=2, window=(2 - 1 / 365, 2))
    assert_right(call, market(0.25, 0.05), 3.25755)


def test_a_dividend_on_the_eve_of_expiry():
    expiry, strike = np.array([0.5, 1, 3, 3]), np.array([100, 90, 100, 120])
    times = expiry - np.array([1, 1, 1, 0.05]) / 365
    calls = jl.Vanilla(kind="call", strike=strike, expiry=expiry, exercise=[["european"], ["american"]])
    model = market(0.3, 0.05, dividends=jl.Dividends(times=times[:, None], cash=2.0))

    def american(strike, expiry, time):
        def at_ex_date(z):
            spot, left = 100 * np.exp(0.005 * time + 0.3 * np.sqrt(time) * z), expiry - time
            held = np.exp(-0.05 * left) * black(1, max(spot - 2, 1e-9) * np.exp(0.05 * left), strike, 0.3 * left**0.5)
            return stats.norm.pdf(z) * max(held, spot - strike)

        kink = (np.log(strike / 100) - 0.005 * time) / (0.3 * np.sqrt(time))
        return np.exp(-0.05 * time) * integrate.quad(at_ex_date, -9, 9, points=[kink], limit=200)[0]

    terms = list(zip(strike, expiry, times, strict=True))
    europeans = [with_one_dividend(1, k, t, 0.3, 0.05, date, 2.0) for k, t, date in terms]
    assert_right(calls, model, [europeans, [american(*each) for each in terms]], 2e-4)


def between(spot, ends):
    return (spot > ends[0]) & (spot < ends[1])


@pytest.mark.parametrize("rate", [0.03, jl.Curve(times=[1.0], values=[0.03])], ids=["flat", "curve"])
def test_jumps_close_together(rate):
    slivers = jl.Custom(payoff=between, params=([104.5, 110], [105.5, 110.25]), expiry=5)
    assert_right(slivers, market(0.6, rate), [0.002042, 0.000476], 5e-5)


def test_carry_large_beside_vol():
    put = jl.Vanilla(kind="put", strike=100, expiry=10, exercise="american")
    assert_right(put, market(0.03, jl.Curve(times=[5.0], values=[0.1])), 0.16517)


def test_float32_at_large_total_variance():
    call = jl.Vanilla(kind="call", strike=100, expiry=30, exercise="american")
    model = market(2, jl.Curve(times=[5, 30], values=[0.05, 0.04]))
    price = jl.price(*jax.tree.map(np.float32, (call, model)))
    assert price.dtype == jnp.float32
    assert_allclose(price, 100, atol=1e-3)


def test_greeks_before_a_special_dividend():
    put = jl.Vanilla(kind="put", strike=5, expiry=1)
    greeks = jl.greeks(put, market(0.6, 0.06, dividends=jl.Dividends(times=[7 / 365], cash=95.0)))
    assert_allclose(greeks.price, with_one_dividend(-1, 5, 1, 0.6, 0.06, 7 / 365, 95), atol=1e-3)
    assert_allclose([greeks.theta, greeks.vega], [-11.071, 1.493], rtol=0.01)


def test_a_price_just_outside_the_exercise_boundary_agrees_with_its_greeks():
    call = jl.Vanilla(kind="call", strike=100, expiry=3.088068, exercise="american")
    spots = 118.742391 + np.linspace(-0.2, 0.2, 41)
    greeks = jl.greeks(call, jl.BlackScholes(spot=spots, vol=0.18005, rate=0.008149, dividend_yield=0.08526))
    exercised = greeks.price == spots - 100
    assert 0 < exercised.sum() < len(spots) and (greeks.price >= spots - 100).all()
    assert (greeks.vega[exercised] == 0).all() and (greeks.delta[exercised] == 1).all()
    assert (greeks.vega[~exercised] > 0).all() and (greeks.delta[~exercised] < 1).all()


def test_a_calls_boundary_just_before_an_ex_date():
    call = jl.Vanilla(kind="call", strike=100, expiry=1, exercise="american")
    model = market(0.25, 0.05, dividends=jl.Dividends(times=[0.75], cash=3.0))
    boundary = jl.exercise_boundary(call, model, [0.5, 0.74, 0.75 - 1e-6, 0.75, 0.75 + 1e-6])

    def time_value(spot):
        return np.exp(-0.0125) * black(1, (spot - 3) * np.exp(0.0125), 100, 0.125) - (spot - 100)

    critical = optimize.brentq(time_value, 100, 200)
    assert_allclose(boundary, [np.inf, np.inf, critical, critical, np.inf], atol=5e-3)
