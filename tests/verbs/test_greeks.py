"""Greeks against closed forms and QuantLib, through `greeks` and through the user's own autodiff."""

import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import pytest
from scipy.stats import norm

import jaxlat as jl
from jaxlat import solvers
from jaxlat.benchmark.workloads import broadie_detemple
from jaxlat.solvers.lattice.pasting import paste
from jaxlat.solvers.trees.schemes import SCHEMES
from tests.support import peer

slow = pytest.mark.slow

# A smoothed textbook tree gives this call a quarter of its gamma, and a plain one gives 0.
CALL = jl.Vanilla(kind="call", strike=100, expiry=3, exercise="american")
MARKET = jl.BlackScholes(spot=100.0, vol=0.3, dividend_yield=0.07)


def relative(values, truth):
    return abs(np.asarray(values) - truth) / np.maximum(abs(truth), 1e-12)


def test_black_scholes_greeks():
    spot, strike, expiry, vol, rate, income, sign = 100, np.array([80, 125.0]), 1.5, 0.3, 0.04, 0.02, np.array([1, -1])
    d1 = (np.log(spot / strike) + (rate - income + vol**2 / 2) * expiry) / (vol * expiry**0.5)
    asset = sign * spot * np.exp(-income * expiry) * norm.cdf(sign * d1)
    cash = sign * strike * np.exp(-rate * expiry) * norm.cdf(sign * (d1 - vol * expiry**0.5))
    vega = spot * np.exp(-income * expiry) * norm.pdf(d1) * expiry**0.5
    theta = income * asset - rate * cash - vega * vol / (2 * expiry)
    expected = [
        asset - cash,
        asset / spot,
        vega / (spot**2 * vol * expiry),
        vega,
        theta,
        expiry * cash,
        -expiry * asset,
    ]
    options = jl.Vanilla(kind=["call", "put"], strike=strike, expiry=expiry)
    greeks = jl.greeks(options, jl.BlackScholes(spot=spot, vol=vol, rate=rate, dividend_yield=income))
    np.testing.assert_allclose(greeks, expected, rtol=1e-11)


@pytest.mark.slow
def test_bbsr_greeks_on_the_broadie_detemple_sample():
    calls, market = broadie_detemple(4096)
    greeks, truth = jl.greeks(calls, market, solvers.BBSR(256)), jl.greeks(calls, market)
    assert np.quantile(abs(greeks.delta - truth.delta), 0.95) < 2e-4
    assert np.max(abs(greeks.delta - truth.delta)) < 2e-3
    assert np.quantile(relative(greeks.gamma, truth.gamma), 0.95) < 2e-3
    assert np.min(greeks.gamma) >= 0
    for name in ("vega", "rho", "dividend_rho", "theta"):
        assert np.quantile(relative(getattr(greeks, name), getattr(truth, name)), 0.95) < 5e-3


@pytest.mark.slow
def test_delta_across_the_exercise_boundary():
    puts = jl.Vanilla(kind="put", strike=100, expiry=[[0.25], [1.0], [4.0]], exercise="american")
    market = jl.BlackScholes(spot=100, vol=0.2, rate=0.08)
    market = market.replace(spot=jl.exercise_boundary(puts, market, 0.0) * np.linspace(0.97, 1.1, 300)[None])
    greeks, truth = jl.greeks(puts, market, solvers.BBSR(256)), jl.greeks(puts, market)
    assert np.max(abs(greeks.delta - truth.delta)) < 2e-3
    assert np.min(greeks.gamma) >= 0


@slow
@pytest.mark.parametrize(
    "solver",
    [
        solvers.Binomial(256),
        *(solvers.Binomial(200, scheme) for scheme in list(SCHEMES)[2::2]),
        solvers.BBSR(256),
        solvers.Trinomial(200),
        solvers.Lattice(128),
        None,
    ],
    ids=repr,
)
def test_nested_autodiff_gives_gamma_vanna_and_volga(solver):
    spots = np.array([80.0, 100.0, 125.0])

    def total(spot, vol):
        return jl.price(CALL, MARKET.replace(spot=spot, vol=vol), solver).sum()

    ((gamma, vanna), (_, volga)) = jax.tree.map(np.diag, jax.hessian(total, (0, 1))(spots, np.full(3, 0.3)))
    market = MARKET.replace(spot=spots)
    np.testing.assert_allclose(gamma, peer.difference(CALL, market, "spot", 0.5)[1], rtol=2e-3)
    np.testing.assert_allclose(volga, peer.difference(CALL, market, "vol", 0.005)[1], rtol=0.02, atol=0.3)
    low, high = (peer.difference(CALL, market.replace(vol=vol), "spot", 0.5)[0] for vol in (0.298, 0.302))
    np.testing.assert_allclose(vanna, (high - low) / 0.004, rtol=0.01, atol=3e-3)


@slow
@pytest.mark.parametrize(
    "market",
    [MARKET, MARKET.replace(dividend_yield=jl.Curve(times=[1, 3], values=[0.07, 0.07]))],
    ids=["flat", "curve"],
)
def test_volga_as_the_slope_of_vega(market):
    volga = jax.jacfwd(lambda vol: jl.greeks(CALL, market.replace(vol=vol), solvers.Lattice(64)).vega)(0.3)
    assert volga == pytest.approx(peer.difference(CALL, MARKET, "vol", 0.005)[1][0], abs=0.5)


def test_grad_of_grad_under_jit():
    gamma = jax.jit(jax.grad(jax.grad(lambda spot: jl.price(CALL, MARKET.replace(spot=spot), solvers.BBS(64)))))
    assert gamma(100.0) == pytest.approx(0.01012, rel=2e-3)


@slow
def test_the_pasting_rule_has_the_derivatives_of_its_values():
    gain = jnp.array([-0.8, -0.3, 0.4, 2.1, 5.0])
    jax.test_util.check_grads(paste, (2 + 0.1 * gain, jnp.full(5, 2.0), jnp.full(5, 0.1), 0.17), order=2)
    jax.test_util.check_grads(lambda hold, cost: paste(hold, 0 * hold, cost, 1 / 6, 0.1), (gain, jnp.ones(5)), order=2)


@pytest.mark.parametrize("solver", [None, solvers.Binomial(256), solvers.BBSR(256)], ids=repr)
def test_finite_differences_agree(solver):
    calls, market = broadie_detemple(200)
    check = jl.check_greeks(calls, market, solver)
    assert check.agree.mean() >= 0.95
    assert np.median(relative(check.finite_difference.gamma, check.autodiff.gamma)) < 5e-3
    assert "finite difference" in str(check)
    assert "dividend_rho" in str(check)


def test_finite_differences_catch_a_wrong_derivative():
    class Frozen(solvers.Solver):
        handles = ({"Vanilla"},)

        def price(self, contract, model):
            return model.spot * model.vol * jax.lax.stop_gradient(model.vol)

    check = jl.check_greeks(CALL.replace(exercise="european"), MARKET, Frozen())
    assert not check.agree
    assert check.finite_difference.vega == pytest.approx(2 * check.autodiff.vega)


def test_theta_at_expiry_is_the_limit_from_above():
    puts = jl.Vanilla(kind="put", strike=100, expiry=0, exercise=["european", "american", "american"])
    greeks = jl.greeks(
        puts, jl.BlackScholes(spot=90, vol=0.2, rate=0.05, dividend_yield=[0, 0, 0.1]), solvers.Binomial(4)
    )
    np.testing.assert_allclose(greeks.theta, [5, 0, -4], atol=1e-12)
    np.testing.assert_allclose(greeks.delta, -1)
