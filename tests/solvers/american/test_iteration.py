"""The default method for American calls and puts, over its whole domain."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxlat as jl
from jaxlat import solvers
from jaxlat.benchmark.workloads import CONVERGED, broadie_detemple, rms_relative_error
from jaxlat.numerics.normal import quick_cdf
from tests.support import peer, tables

slow = pytest.mark.slow
PUT = jl.Vanilla(kind="put", strike=100, expiry=1, exercise="american")


def whole_domain(count, seed):
    """Expiry from a minute to 50 years, vol from 0 to 300%, and rates and yields from -10% to 50%."""
    rng = np.random.default_rng(seed)

    def either(*choices):
        return np.choose(rng.integers(len(choices), size=count), choices)

    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    def any_rate():
        return either(rng.uniform(-0.1, 0.5, count), rng.uniform(-0.1, 0.1, count), log_uniform(1e-9, 0.1), 0)

    expiry = either(log_uniform(1 / 525_600, 50), rng.uniform(0, 50, count), rng.uniform(0, 3, count))
    vol = either(log_uniform(1e-6, 3), rng.uniform(0, 3, count), rng.uniform(0.02, 0.6, count)) * (
        rng.random(count) > 0.02
    )
    rate = any_rate()
    income = np.where(rng.random(count) < 0.1, rate, any_rate())
    width = np.minimum(vol * np.sqrt(expiry) + 0.3 * abs(rate - income) * expiry, 1)
    options = jl.Vanilla(kind=rng.choice(["call", "put"], count), strike=100, expiry=expiry, exercise="american")
    return options, jl.BlackScholes(
        spot=100 * np.exp(width * rng.normal(size=count)), vol=vol, rate=rate, dividend_yield=income
    )


@pytest.mark.slow
def test_the_reference_is_quantlibs():
    calls, market = broadie_detemple(150)
    reference = jl.price(calls, market, CONVERGED)
    assert rms_relative_error(reference, peer.american(calls, market)) < 1e-8  # QuantLib's own error is half that
    assert rms_relative_error(reference, jl.price(calls, market, solvers.BoundaryIteration(36, 56, 40, 256))) < 5e-10


@pytest.mark.slow
@pytest.mark.parametrize(("accuracy", "target"), [("fast", 3.5e-5), ("standard", 2e-6), ("high", 1e-8)])
def test_accuracy_and_its_estimate(accuracy, target):
    calls, market = broadie_detemple(2500, seed=1)
    truth, result = jl.price(calls, market, CONVERGED), jl.evaluate(calls, market, solvers.Auto(accuracy))
    assert rms_relative_error(result.price, truth) < target
    actual = abs(result.price - truth)
    assert np.mean(actual <= result.error) >= 0.95
    assert np.median(result.error) <= 20 * np.median(actual)


@pytest.mark.parametrize("table", ["broadie_detemple1996_tables1_2", "breen1991_table1", "breen1991_table2"])
def test_published_options(table):
    rows = tables.load(table)
    np.testing.assert_allclose(
        jl.price(tables.vanilla(rows), tables.market(rows), CONVERGED), rows.converged, atol=1e-6
    )


def test_greeks_against_quantlib():
    puts = PUT.replace(expiry=[0.2, 1, 3, 2])
    market = jl.BlackScholes(
        spot=[95, 110, 90, 100], vol=[0.3, 0.2, 0.4, 0.25], rate=0.05, dividend_yield=[0, 0.02, 0.08, 0.05]
    )
    greeks = jl.greeks(puts, market)
    np.testing.assert_allclose((greeks.delta, greeks.gamma), peer.difference(puts, market, "spot", 0.25), rtol=5e-5)
    for name, field in (("vega", "vol"), ("rho", "rate"), ("dividend_rho", "dividend_yield")):
        np.testing.assert_allclose(getattr(greeks, name), peer.difference(puts, market, field, 1e-3)[0], rtol=3e-4)
    later, sooner = (peer.american(puts.replace(expiry=puts.expiry + dt), market) for dt in (1e-3, -1e-3))
    np.testing.assert_allclose(greeks.theta, (sooner - later) / 2e-3, rtol=1e-4)


@slow
def test_greeks_on_the_sample():
    calls, market = broadie_detemple(2500, seed=2)
    greeks, truth = jl.greeks(calls, market), jl.greeks(calls, market, CONVERGED)
    assert np.quantile(abs(greeks.delta - truth.delta), 0.99) < 2e-5
    assert np.quantile(abs(greeks.gamma - truth.gamma) / np.maximum(truth.gamma, 1e-12), 0.99) < 1e-3


@pytest.mark.slow
def test_whole_domain_within_bounds_with_finite_greeks():
    options, market = whole_domain(1500, seed=0)
    greeks = jl.greeks(options, market)
    assert np.isfinite(greeks).all()
    growth = np.exp(-np.where(options.is_call, market.dividend_yield, market.rate) * options.expiry)
    ceiling = np.where(options.is_call, market.spot, 100) * np.maximum(growth, 1)
    floor = np.maximum(jl.price(options.replace(exercise="european"), market), options.exercise_value(market.spot))
    assert np.all(greeks.price >= floor - 1e-7 * ceiling)
    assert np.all(greeks.price <= ceiling * (1 + 1e-7))


@pytest.mark.slow
def test_whole_domain_against_a_lattice():
    options, market = whole_domain(300, seed=1)
    lattice = jl.evaluate(options, market, solvers.Lattice(1024))
    gap = abs(jl.price(options, market) - lattice.price)
    assert np.all(gap <= 2 * lattice.error + 3e-5 * np.maximum(lattice.price, 1))
    assert np.quantile(gap / np.maximum(lattice.price, 1), 0.9) < 2e-5


@pytest.mark.slow
def test_two_boundaries():
    market = jl.BlackScholes(spot=[20, 55, 70, 100], vol=0.1, rate=-0.02, dividend_yield=-0.05)
    prices = jl.price(PUT.replace(expiry=3), market)
    np.testing.assert_allclose(
        prices, jl.price(PUT.replace(expiry=3), market, solvers.Binomial(15_000, "hull_white")), atol=2e-4
    )
    assert (prices == 100 - market.spot).tolist() == [False, True, True, False]


@pytest.mark.slow
def test_a_long_put_is_the_perpetual_one():
    vol, rate = np.array([0.02, 0.2, 2.5]), 0.45
    power = 2 * rate / vol**2
    boundary = 100 * power / (1 + power)
    market = jl.BlackScholes(spot=100, vol=vol, rate=rate)
    np.testing.assert_allclose(
        jl.price(PUT.replace(expiry=50), market), (100 - boundary) * (boundary / 100) ** power, rtol=1e-5
    )
    np.testing.assert_allclose(jl.exercise_boundary(PUT.replace(expiry=50), market, 0.0), boundary, rtol=1e-5)


def test_symmetry_scaling_and_monotonicity():
    calls, market = broadie_detemple(500)
    prices = jl.price(calls, market)
    mirrored = jl.BlackScholes(spot=100, vol=market.vol, rate=market.dividend_yield, dividend_yield=market.rate)
    np.testing.assert_allclose(jl.price(calls.replace(kind="put", strike=market.spot), mirrored), prices, rtol=1e-12)
    np.testing.assert_allclose(
        jl.price(calls.replace(strike=1e-2), market.replace(spot=market.spot / 1e4)) * 1e4, prices, rtol=1e-10
    )
    assert np.all(jl.price(calls.replace(expiry=1.05 * calls.expiry), market) >= prices)
    assert np.all(jl.price(calls, market.replace(vol=1.05 * market.vol)) >= prices)


@pytest.mark.slow
def test_float32():
    exact = broadie_detemple(2500)
    greeks, truth = jl.greeks(*jax.tree.map(np.float32, exact)), jl.greeks(*exact)
    assert greeks.price.dtype == np.float32
    assert rms_relative_error(greeks.price, truth.price) < 1e-5
    assert np.quantile(abs(greeks.delta - truth.delta), 0.99) < 2e-5


def test_auto_says_what_it_chose():
    market = jl.BlackScholes(
        spot=100, vol=[0.2, 0.2, 0.2, 0, -1], rate=[0.05, -0.01, -0.01, 0.05, 0], dividend_yield=[0, 0, -0.05, 0, 0]
    )
    names = [text.split("(")[0] for text in solvers.Auto().explain(PUT, market)]
    assert names == ["BoundaryIteration", "BlackScholesFormula", "SmoothLattice", "Deterministic", ""]


class TestExerciseBoundary:
    market = jl.BlackScholes(spot=100, vol=0.3, rate=0.06, dividend_yield=[0.02, 0.09])
    times = (0, 0.5, 0.9)

    @pytest.mark.parametrize("kind", ["call", "put"])
    def test_exercise_starts_there(self, kind):
        options = PUT.replace(kind=kind)
        boundary = np.asarray(jl.exercise_boundary(options, self.market, self.times))
        later = options.replace(expiry=1 - np.array(self.times))
        market = self.market.replace(dividend_yield=self.market.dividend_yield[:, None])
        inside, outside = (boundary * (1 + side * options.sign * 2e-3) for side in (1, -1))
        for spot, low, high in ((inside, -2e-6, 2e-6), (outside, 2e-6, 1e-2)):
            time_value = peer.american(later, market.replace(spot=spot)) - options.exercise_value(spot).ravel()
            assert np.all((low < time_value) & (time_value < high))

    def test_ends(self):
        boundary = jl.exercise_boundary(PUT, self.market, [1, 1.1, -0.1])
        np.testing.assert_allclose(boundary, [[100, np.nan, np.nan], [100 * 6 / 9, np.nan, np.nan]], rtol=3e-4)
        never = jl.exercise_boundary(
            PUT.replace(kind=["call", "put"]), jl.BlackScholes(spot=100, vol=0.3, rate=[0.05, -0.01]), 0.0
        )
        assert never.tolist() == [np.inf, 0]

    @slow
    def test_curves_dividends_and_no_cost_of_waiting(self):
        rising = jl.BlackScholes(spot=100, vol=0.3, rate=jl.Curve(times=[0.4, 1], values=[0.01, 0.06]))
        late = jl.exercise_boundary(PUT, rising.replace(rate=0.06), [0.5, 0.9])
        np.testing.assert_allclose(jl.exercise_boundary(PUT, rising, [0.5, 0.9]), late, rtol=2e-3)
        free = rising.replace(rate=rising.rate.replace(values=[0, 0]))
        assert jl.exercise_boundary(PUT, free, [0.5, 0.9]).tolist() == [0, 0]
        # No put is exercised just before a large dividend, and afterwards the dividend is forgotten.
        paying = rising.replace(rate=0.06, dividends=jl.Dividends(times=[0.45], proportional=0.05))
        before, *after = jl.exercise_boundary(PUT, paying, [0.44, 0.5, 0.9])
        np.testing.assert_allclose(after, late, rtol=2e-3)
        assert before < 2

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("solver", "rtol"), [(solvers.Lattice(256), 2e-3), (solvers.Binomial(1000), 1e-2)], ids=repr
    )
    def test_from_a_lattice(self, solver, rtol):
        exact = jl.exercise_boundary(PUT, self.market, self.times)
        np.testing.assert_allclose(jl.exercise_boundary(PUT, self.market, self.times, solver), exact, rtol=rtol)

    @pytest.mark.parametrize(("solver", "rtol"), [(None, 2e-3), (solvers.BBSR(256), 0.03)], ids=repr)
    @pytest.mark.slow
    def test_its_derivative(self, solver, rtol):
        def boundary(vol, solver=None):
            return jl.exercise_boundary(PUT, self.market.replace(vol=vol), self.times, solver)

        np.testing.assert_allclose(
            jax.jacfwd(boundary)(0.3, solver), (boundary(0.301) - boundary(0.299)) / 0.002, rtol=rtol
        )


def test_quick_cdf():
    x = np.linspace(-8, 8, 1001)
    np.testing.assert_allclose(jax.jit(quick_cdf)(x), norm.cdf(x), rtol=1e-9)
