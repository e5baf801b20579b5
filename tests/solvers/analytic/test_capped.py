"""The capped option, against quadrature over the first time that the spot reaches the cap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import jaxlat as jl
from jaxlat import solvers
from tests.support import american


def by_quadrature(kind, cap, strike, expiry, vol, rate, dividend_yield, spot=100.0):
    sign = 1 if kind == "call" else -1
    gap, drift = sign * np.log(cap / spot), sign * (rate - dividend_yield - vol**2 / 2)

    def on_reaching(time):
        return np.exp(-rate * time) * gap / time * norm.pdf(gap, drift * time, vol * np.sqrt(time))

    def at_expiry(move):
        never_reached = -np.expm1(-2 * gap * (gap - move) / (vol**2 * expiry))
        density = norm.pdf(move, drift * expiry, vol * np.sqrt(expiry))
        return sign * (spot * np.exp(sign * move) - strike) * density * never_reached

    early, late = quad(on_reaching, 0, expiry)[0], quad(at_expiry, sign * np.log(strike / spot), gap)[0]
    return sign * (cap - strike) * early + np.exp(-rate * expiry) * late


def capped(rows, spot=100.0):
    kind, cap, strike, expiry, vol, rate, dividend_yield = map(list, zip(*rows, strict=True))
    contract = jl.Capped(kind=kind, cap=cap, strike=strike, expiry=expiry)
    return contract, jl.BlackScholes(spot=spot, vol=vol, rate=rate, dividend_yield=dividend_yield)


ROWS = [
    ("call", 130, 100, 1, 0.3, 0.03, 0.07),
    ("call", 105, 80, 5, 0.2, 0.08, 0),
    ("call", 110, 100, 2, 0.005, 0.05, 0),
    ("call", 120, 95, 3, 0.2, -0.02, 0),  # f = 0
    ("call", 120, 95, 3, 0.1, -0.02, -0.03),  # f is imaginary
    ("put", 80, 100, 1, 0.3, 0.05, 0),
    ("put", 60, 90, 10, 0.8, 0, 0),
    ("put", 90, 110, 4, 0.08, -0.01, -0.005),
]


@pytest.mark.parametrize("solver", [solvers.Analytic(), solvers.Auto()], ids=repr)
def test_closed_form(solver):
    assert_allclose(jl.price(*capped(ROWS), solver), [by_quadrature(*row) for row in ROWS], rtol=1e-7)


LIMITS = [
    (("call", 95, 80, 1, 0.2, 0.05, 0), 15),  # already beyond the cap
    (("put", 105, 120, 1, 0.2, 0.05, 0), 15),
    (("call", 100, 80, 1, 0.2, 0.05, 0), 20),
    (("call", 110, 120, 1, 0.2, 0.05, 0), 0),  # the cap comes before the strike
    (("put", np.inf, 120, 1, 0.2, 0.05, 0), 0),
    (("call", np.inf, 100, 1, 0.2, 0.05, 0), 10.450584),  # no cap
    (("put", 0, 100, 1, 0.2, 0.05, 0), 5.573526),
    (("call", 120, 90, 0, 0.2, 0.05, 0), 10),
    (("call", 110, 90, 5, 0, 0.05, 0), 20 / 1.1),  # the forward reaches the cap
    (("call", 110, 90, 1, 0, 0.05, 0), 100 - 90 * np.exp(-0.05)),
    (("call", 110, 0, 1, 0.2, 0.05, 0), 100),  # the asset, sooner or later
    (("put", 80, 0, 1, 0.2, 0.05, 0), 0),
]


def test_limits():
    rows, expected = zip(*LIMITS, strict=True)
    assert_allclose(jl.price(*capped(rows)), expected, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_greeks_are_slopes_and_finite_at_the_limits():
    greeks = jl.greeks(*capped(ROWS))
    up, middle, down = (jl.price(*capped(ROWS, 100 + step)) for step in (1e-3, 0, -1e-3))
    assert_allclose(greeks.delta, (up - down) / 2e-3, rtol=1e-6)
    assert_allclose(greeks.gamma, (up - 2 * middle + down) / 1e-6, rtol=1e-4, atol=1e-6)
    assert np.isfinite(jl.greeks(*capped([row for row, _ in LIMITS], np.array([[100.0], [0.0]])))).all()


@pytest.mark.slow
def test_whole_domain_is_within_bounds_with_finite_greeks():
    vanilla, model = american.whole_domain(1000)
    cap = 100 * np.exp(vanilla.sign * np.random.default_rng(1).exponential(0.5, 1000))
    contract = jl.Capped(kind=vanilla.kind, strike=100.0, expiry=vanilla.expiry, cap=cap)
    price, _, status = jl.evaluate(contract, model)
    priced = np.asarray(status == jl.Status.OK)
    assert (priced | (model.rate * contract.expiry < -2)).all()
    most = abs(cap - 100) * np.exp(np.maximum(-model.rate * contract.expiry, 0))
    assert ((price >= 0) & (price <= most + 1e-9))[priced].all()
    assert np.isfinite(jl.greeks(contract, model.replace(rate=np.where(priced, model.rate, 0)))).all()


def test_rates_beyond_the_series_are_refused():
    with pytest.raises(ValueError, match="rate times expiry must be at least -2"):
        jl.price(*capped([("call", 120, 100, 50, 0.2, -0.1, -0.1)]))
