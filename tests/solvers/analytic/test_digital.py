"""Digitals and touches: the closed forms against QuantLib, and the lattice against the closed forms."""

import itertools

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxlat as jl
from jaxlat import solvers

MARKET = jl.BlackScholes(spot=100.0, vol=0.25, rate=0.05, dividend_yield=0.02)
LEVEL_CURVE = MARKET.replace(rate=jl.Curve(times=[0.4], values=[0.05]))
TODAY, EXPIRY = ql.Date(1, 1, 2030), ql.Date(1, 1, 2031)
KINDS, STRIKES = np.array([["call"], ["put"]]), np.array([70.0, 99.0, 100.0, 125.0])
LOWER, UPPER = np.array([85.0, 99.5, 0, 0, 80.0, 95.0]), np.array([np.inf, np.inf, 101.0, 140.0, 130.0, 120.0])


def quantlib(option, engine):
    ql.Settings.instance().evaluationDate = TODAY
    income, rate = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, ql.Actual365Fixed())) for x in (0.02, 0.05))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.25, ql.Actual365Fixed()))
    option.setPricingEngine(
        engine(ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), income, rate, vol))
    )
    return option


@pytest.mark.parametrize("pays", ["cash", "asset"])
def test_digitals_and_their_greeks_match_quantlib(pays):
    def peer(sign, strike):
        payoff = ql.CashOrNothingPayoff(sign, strike, 1) if pays == "cash" else ql.AssetOrNothingPayoff(sign, strike)
        option = quantlib(ql.VanillaOption(payoff, ql.EuropeanExercise(EXPIRY)), ql.AnalyticEuropeanEngine)
        return [getattr(option, x)() for x in ("NPV", "delta", "gamma", "vega", "theta", "rho", "dividendRho")]

    found = jl.greeks(jl.Digital(kind=KINDS, strike=STRIKES, expiry=1.0, amount=3.0, pays=pays), MARKET)
    expected = [peer(*each) for each in itertools.product((1, -1), STRIKES)]
    assert_allclose(np.reshape(found, (7, -1)).T, 3 * np.array(expected), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("paid", ["expiry", "hit"])
def test_touches_match_quantlib(paid):
    def peer(lower, upper):
        exercise = ql.AmericanExercise(TODAY, EXPIRY, paid == "expiry")
        if lower == 0 or upper == np.inf:
            payoff = ql.CashOrNothingPayoff(*((1, upper) if lower == 0 else (-1, lower)), 1)
            return quantlib(ql.VanillaOption(payoff, exercise), ql.AnalyticDigitalAmericanEngine).NPV()

        def double(knock, lower, upper, exercise):
            option = ql.DoubleBarrierOption(knock, lower, upper, 0, ql.CashOrNothingPayoff(1, 0, 1), exercise)
            return quantlib(option, ql.AnalyticDoubleBarrierBinaryEngine).NPV()

        if paid == "expiry":
            return np.exp(-0.05) - double(ql.DoubleBarrier.KnockOut, lower, upper, ql.EuropeanExercise(EXPIRY))
        return sum(double(knock, lower, upper, exercise) for knock in (ql.DoubleBarrier.KIKO, ql.DoubleBarrier.KOKI))

    found = jl.price(jl.Touch(expiry=1.0, lower=LOWER, upper=UPPER, paid=paid), MARKET)
    expected = list(map(peer, LOWER, UPPER))
    assert_allclose(found[:4], expected[:4], rtol=1e-9)
    assert_allclose(found[4:], expected[4:], atol=1e-9 if paid == "expiry" else 2e-4)  # QuantLib's series is slow


def test_parities_and_limits():
    touch = jl.Touch(expiry=1.0, lower=LOWER, upper=UPPER, amount=2.0)
    assert_allclose(jl.price(touch, MARKET) + jl.price(touch.replace(knock="out"), MARKET), 2 * np.exp(-0.05))
    assert_allclose(jl.price(touch.replace(paid="hit"), MARKET.replace(spot=[85, 50, 101, 200, 80, 121])), 2)
    assert_allclose(jl.price(touch.replace(expiry=0.0), MARKET), 0)
    digitals = jl.Digital(kind=KINDS, strike=[0, 99, 104], expiry=1.0)
    assert_allclose(jl.price(digitals, MARKET).sum(axis=0), np.exp(-0.05))
    assert_allclose(jl.price(digitals, MARKET.replace(vol=0.0))[0], np.exp(-0.05) * np.array([1, 1, 0]))
    with pytest.raises(ValueError, match="pays at expiry"):
        touch.replace(knock="out", paid="hit")
    with pytest.raises(ValueError, match="needs lower, upper or both"):
        jl.Touch(expiry=1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        jl.Digital(kind=KINDS, strike=np.tile(STRIKES, (2, 1)), expiry=1.0),
        jl.Touch(expiry=1.0, lower=LOWER, upper=UPPER, paid="hit"),
    ],
    ids=["digital", "touch"],
)
def test_the_lattice_has_the_true_slopes_in_the_strike_and_the_levels(contract):
    names = [name for name in ("strike", "lower", "upper") if hasattr(contract, name)]

    def with_slopes(model, solver):
        def total(terms):
            prices = jl.price(contract.replace(**terms), model, solver)
            return prices.sum(), prices

        slopes, prices = jax.grad(total, has_aux=True)({name: getattr(contract, name) for name in names})
        return prices, list(slopes.values())

    (prices, slopes), (exact, exact_slopes) = with_slopes(LEVEL_CURVE, solvers.Lattice()), with_slopes(MARKET, None)
    assert_allclose(prices, exact, atol=2e-5)
    assert_allclose(slopes, exact_slopes, rtol=5e-3, atol=1e-6)


def test_a_digital_with_a_cash_dividend_matches_quadrature():
    dividends = jl.Dividends(times=[0.5], cash=4.0)
    z = np.linspace(-8, 8, 4001)[:, None]
    spots = 100 * np.exp((0.03 - 0.25**2 / 2) * 0.5 + 0.25 * np.sqrt(0.5) * z) - 4
    later = jl.price(jl.Digital(kind="call", strike=STRIKES, expiry=0.5), MARKET.replace(spot=spots))
    expected = np.exp(-0.025) * np.average(later, axis=0, weights=np.exp(-(z[:, 0] ** 2) / 2))
    found = jl.price(jl.Digital(kind="call", strike=STRIKES, expiry=1.0), MARKET.replace(dividends=dividends))
    assert_allclose(found, expected, atol=2e-5)
