"""Asians and lookbacks on a stock that pays cash, against Monte Carlo and quadrature."""

import numpy as np
import pytest

import jaxlat as jl
from tests.support.asian import mean_and_error

TIMES = np.arange(1, 13) / 12
CASH = np.where(np.arange(12) == 2, 3.0, 0) + np.where(np.arange(12) == 8, 12.0, 0)
VOL, RATE = 0.3, 0.05
KINDS, SIGNS = ["call", "put"], (1, -1)
EARLY_EXERCISE_ERROR = 3e-3
"""The manual's figure at "standard"."""


def market(model="spot", **terms):
    dividends = jl.Dividends(times=TIMES[CASH > 0], cash=CASH[CASH > 0], model=model)
    return jl.BlackScholes(spot=100.0, vol=VOL, rate=RATE, dividends=dividends).replace(**terms)


def simulate(model, paths=300_000):
    """Antithetic spots on each of `TIMES`, and the paths' lowest and highest spots, drawn from Brownian bridges."""
    rng, step = np.random.default_rng(0), TIMES[0]
    escrow = np.sum(CASH * np.exp(-RATE * TIMES)) * (model == "escrowed")
    spot, spots = np.full((2, paths), 100.0), []
    low = high = spot
    for cash in CASH:
        move = (RATE - VOL**2 / 2) * step + VOL * step**0.5 * np.outer([1, -1], rng.standard_normal(paths))
        risky, escrow = spot - escrow, escrow * np.exp(RATE * step)
        reach = np.sqrt(move**2 + 2 * VOL**2 * step * rng.exponential(size=paths))
        lowest, highest = (
            risky * np.exp((move + side * reach) / 2) + escrow * (1 - RATE * step / 2) for side in (-1, 1)
        )
        spot, escrow = risky * np.exp(move) + escrow - cash, max(escrow - cash, 0)
        low, high = np.minimum(low, np.minimum(lowest, spot)), np.maximum(high, highest)
        spots.append(spot)
    return np.array(spots), low, high


def assert_near(prices, payoffs):
    for price, payoff in zip(prices, payoffs, strict=True):
        mean, error = mean_and_error(np.exp(-RATE) * np.maximum(payoff, 0))
        assert abs(price - mean) < 3.5 * error < 0.08


@pytest.mark.slow
@pytest.mark.parametrize(("model", "strike"), [("spot", 95.0), ("escrowed", None)])
def test_asians(model, strike):
    spots, _, _ = simulate(model)
    gain = spots[-1] - spots.mean(axis=0) if strike is None else spots.mean(axis=0) - strike
    prices = jl.price(jl.Asian(kind=KINDS, strike=strike, expiry=1.0, fixings=TIMES), market(model))
    assert_near(prices, [sign * gain for sign in SIGNS])


@pytest.mark.slow
def test_lookbacks():
    spots, low, high = simulate("spot")
    assert_near(jl.price(jl.Lookback(kind=KINDS, expiry=1.0), market()), [spots[-1] - low, high - spots[-1]])


@pytest.mark.slow
def test_early_exercise_on_the_first_of_two_fixings():
    """Both are ex-dates. Holding on is then worth half a European option, which leaves one integral."""
    times, cash, strike = [0.5, 1.0], [3.0, 6.0], 95.0
    normals = np.linspace(-8, 8, 8001)
    first = 100 * np.exp((RATE - VOL**2 / 2) / 2 + VOL * 0.5**0.5 * normals) - cash[0]
    rest = jl.Vanilla(kind="call", strike=np.maximum(2 * strike + cash[1] - first, 0), expiry=0.5)
    held = jl.price(rest, jl.BlackScholes(spot=first, vol=VOL, rate=RATE)) / 2
    held += np.exp(-RATE / 2) * np.maximum(first - 2 * strike - cash[1], 0) / 2
    truth = np.exp(-RATE / 2) * np.average(np.maximum(first - strike, held), weights=np.exp(-(normals**2) / 2))
    call = jl.Asian(kind="call", strike=strike, expiry=1.0, fixings=times, exercise=jl.Bermudan(times=times))
    found = jl.evaluate(call, market(dividends=jl.Dividends(times=times, cash=cash)))
    assert abs(found.price - truth) < min(found.error, EARLY_EXERCISE_ERROR)


@pytest.mark.slow
def test_an_american_that_never_starts_averaging_is_a_vanilla():
    terms = {"kind": KINDS, "strike": 95.0, "expiry": 1.0, "exercise": "american"}
    found = jl.evaluate(jl.Asian(**terms, fixings=[1.0]), market())
    assert (
        abs(found.price - jl.price(jl.Vanilla(**terms), market())) < np.minimum(found.error, EARLY_EXERCISE_ERROR)
    ).all()


def test_without_vol_the_path_is_the_forward_and_stops_at_zero():
    puts = jl.Asian(kind="put", strike=100, expiry=1.0, fixings=[0.2, 0.5, 1.0], average="geometric")
    prices = jl.price(puts, market(spot=[100, 10], vol=0, rate=0))
    np.testing.assert_allclose(prices, [100 - (100 * 97 * 85) ** (1 / 3), 100])


def test_dividends_that_take_most_of_the_spot_are_refused():
    with pytest.raises(ValueError, match="at most 70% of the spot"):
        jl.price(jl.Lookback(kind="call", expiry=1.0), market(spot=20))
