"""User-written payoffs."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxlat as jl
from jaxlat import solvers

MARKET = jl.BlackScholes(spot=100, vol=0.25, rate=0.05, dividend_yield=0.02)
STRIKES = np.linspace(80, 125, 10)


def put(spot, params):
    return jnp.maximum(params["strike"] - spot, 0)


def digital(spot, strike):
    return spot > strike


@pytest.mark.slow
def test_a_custom_put_has_the_vanilla_greeks():
    exercise = [["european"], ["american"]]
    custom = jl.Custom(payoff=put, params={"strike": STRIKES}, expiry=1.5, exercise=exercise)
    vanilla = jl.Vanilla(kind="put", strike=STRIKES, expiry=1.5, exercise=exercise)
    np.testing.assert_allclose(jl.greeks(custom, MARKET), jl.greeks(vanilla, MARKET), rtol=2e-3)
    np.testing.assert_allclose(
        jl.price(custom, MARKET, solvers.Binomial(9)), jl.price(vanilla, MARKET, solvers.Binomial(9))
    )


def test_a_jump_between_nodes_is_integrated():
    d2 = (np.log(100 / STRIKES) + 0.03 - 0.25**2 / 2) / 0.25
    prices = jl.price(jl.Custom(payoff=digital, params=STRIKES, expiry=1), MARKET)
    np.testing.assert_allclose(prices, np.exp(-0.05) * norm.cdf(d2), atol=2e-5)  # a plain tree is off by 2e-2


def test_a_payoff_that_grows_fast_and_can_be_negative():
    contract = jl.Custom(payoff=lambda spot, _: spot**3 - 5e6, expiry=4)
    expected = np.exp(-0.2) * (1e6 * np.exp(4 * (3 * 0.03 + 3 * 0.25**2)) - 5e6)
    assert jl.price(contract, MARKET, solvers.Auto("fast")) == pytest.approx(expected, rel=1e-5)


def test_no_vol():
    custom = jl.Custom(payoff=put, params={"strike": 100}, expiry=30, exercise="american")
    assert jl.price(custom, jl.BlackScholes(spot=100, vol=0, rate=0.05, dividend_yield=0.1)) == pytest.approx(
        25, abs=1e-4
    )


def test_what_cannot_work_is_refused():
    with pytest.raises(TypeError, match="payoff must be a function"):
        jl.Custom(payoff=3, expiry=1)
    with pytest.raises(ValueError, match="one number for one spot"):
        jl.price(jl.Custom(payoff=lambda spot, _: jnp.stack([spot, spot]), expiry=1), MARKET)
    with pytest.raises(ValueError, match="needs a strike"):
        jl.price(jl.Custom(payoff=digital, params=1, expiry=1), MARKET, solvers.Binomial(9, "joshi"))
