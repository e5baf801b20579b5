import functools
import re
import runpy

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlat as jl
from jaxlat import fits
from tests.support import ROOT

EXAMPLES = ROOT / "examples"
RATE, EX_DATE, CASH = 0.04, 0.3, 1.5
EXPIRIES = np.array([[0.25], [0.5], [1.0]])
STRIKES = np.round(100 * np.exp(np.linspace(-0.4, 0.3, 11) * np.sqrt(EXPIRIES)))
AMERICAN = jl.Vanilla(kind=[[["call"]], [["put"]]], strike=STRIKES, expiry=EXPIRIES, exercise="american")
EUROPEAN = AMERICAN.replace(exercise="european")
MARKET = jl.BlackScholes(spot=100.0, vol=np.nan, rate=RATE)
TRUE_FORWARDS = np.ravel(
    100 * np.exp(RATE * EXPIRIES) - (EXPIRIES > EX_DATE) * CASH * np.exp(RATE * (EXPIRIES - EX_DATE))
)


def true_vol(time, spot):
    skew = np.tanh(np.log(spot / 100) / 0.5)
    return np.where(time <= 0.5, 0.22, 0.27) - 0.1 * skew + 0.06 * skew**2


@functools.cache
def independent_prices(vol=true_vol):
    """`AMERICAN` under a local `vol` with one cash dividend, by explicit finite differences in the log of the spot."""
    steps, spacing = 6000, 0.006
    spots = 100 * np.exp(spacing * np.arange(-250, 251))
    signs, strikes, expiries = (x.ravel() for x in np.broadcast_arrays([[[1]], [[-1]]], STRIKES, EXPIRIES))
    payoff = np.maximum(signs[:, None] * (spots - strikes[:, None]), 0)
    values = payoff.copy()
    for step in range(steps, 0, -1):
        if step == round(EX_DATE * steps):
            values = np.maximum([np.interp(spots - CASH, spots, row) for row in values], payoff)
        variance = vol((step - 0.5) / steps, spots[1:-1]) ** 2
        spread, tilt = variance / (2 * steps * spacing**2), (RATE - variance / 2) / (2 * steps * spacing)
        held = (spread - tilt) * values[:, :-2] + (1 - 2 * spread) * values[:, 1:-1] + (spread + tilt) * values[:, 2:]
        values[:, 1:-1] = np.maximum(held * np.exp(-RATE / steps), payoff[:, 1:-1])
        unborn = expiries * steps < step - 0.5
        values[unborn] = payoff[unborn]
    return values[:, 250].reshape(AMERICAN.shape)


def test_borrow_is_recovered_from_a_dirty_chain():
    borrow = jl.Curve(times=EXPIRIES.ravel(), values=[0.01, 0.05, 0.02])
    prices = np.asarray(jl.price(EUROPEAN, MARKET.replace(vol=true_vol(0, STRIKES), dividend_yield=borrow)))
    bid, ask = prices - 0.01, prices + 0.01
    bid[0, 0, 6], bid[1, 1, 5], ask[0, 2, 6], bid[0, 2, 6] = np.nan, 50, 0, 0  # missing, crossed, not quoted
    result = fits.forwards(EUROPEAN, MARKET, bid=bid, ask=ask)
    assert result.converged
    np.testing.assert_array_equal(result.expiries, EXPIRIES.ravel())
    np.testing.assert_allclose(result.forwards, 100 * np.exp(np.cumsum([0.03, -0.01, 0.04]) / 4), atol=1e-3)
    np.testing.assert_allclose(result.model.dividend_yield.values, borrow.values, atol=1e-4)


def test_a_stale_spot_is_recovered():
    prices = jl.price(EUROPEAN, MARKET.replace(vol=0.3, spot=101.0, dividend_yield=0.02))
    np.testing.assert_allclose(fits.forwards(EUROPEAN, MARKET, prices, fit_spot=True).model.spot, 101, atol=1e-3)


@pytest.mark.slow
def test_a_dividend_is_recovered_where_parity_fails():
    market = MARKET.replace(dividends=jl.Dividends(times=EX_DATE, cash=0.5))

    def errors(prices):
        result = fits.forwards(AMERICAN, market, prices, fit="dividends")
        assert result.converged
        by_parity = (STRIKES + (prices[0] - prices[1]) * np.exp(RATE * EXPIRIES))[:, 6]
        return [abs(forwards - TRUE_FORWARDS).max() for forwards in (result.forwards, by_parity)]

    fitted, by_parity = errors(independent_prices(lambda time, spot: np.full_like(spot, 0.25)))
    assert fitted < 0.005 < 0.3 < by_parity
    # A skew biases the fit, which takes each pair's early-exercise premiums from one flat vol.
    fitted, by_parity = errors(independent_prices())
    assert fitted < by_parity / 3


@pytest.mark.slow
def test_a_known_surface_and_dividend_are_recovered_together():
    times, levels = np.array([0.5, 1.0]), 100 * np.exp(np.linspace(-0.6, 0.45, 11))

    def build(params):
        dividends = jl.Dividends(times=EX_DATE, cash=params["cash"])
        return jl.LocalVol(spot=100.0, rate=RATE, dividends=dividends, times=times, levels=levels, vols=params["vols"])

    fit = jl.calibrate(
        build,
        {"vols": np.full((2, 11), 0.3), "cash": 0.5},
        AMERICAN,
        independent_prices(),
        bounds=(0.01, 3),
        penalty=lambda params: 0.1 * jnp.diff(params["vols"], n=2),
        tolerance=1e-4,
    )
    assert fit.converged
    np.testing.assert_allclose(fit.params["cash"], CASH, atol=2e-3)
    np.testing.assert_allclose(fit.params["vols"][:, 3:-2], true_vol(times[:, None], levels[3:-2]), atol=3e-3)


@pytest.mark.slow
def test_the_ready_made_surface_recovers_a_known_one():
    market = MARKET.replace(dividends=jl.Dividends(times=EX_DATE, cash=CASH))
    fit = fits.local_vol(AMERICAN, market, independent_prices())
    assert fit.converged
    assert np.abs(fit.residuals).max() < 0.01
    surface = fit.model
    quoted = (surface.levels > 85) & (surface.levels < 115)
    np.testing.assert_allclose(surface.vols[:, quoted], true_vol(EXPIRIES, surface.levels[quoted]), atol=0.01)


@pytest.mark.slow
def test_black_scholes_quotes_give_a_flat_surface():
    market = MARKET.replace(vol=0.25, dividends=jl.Dividends(times=EX_DATE, cash=CASH))
    fit = fits.local_vol(AMERICAN, market, jl.price(AMERICAN, market))
    np.testing.assert_allclose(fit.model.vols, 0.25, atol=2e-3)


@pytest.mark.parametrize(
    ("fit", "changes", "message"),
    [
        (fits.forwards, {"fit": "yield"}, "fit must be"),
        (fits.forwards, {"fit": "dividends"}, "needs the dates"),
        (fits.forwards, {"pairs": 0}, "pairs must be"),
        (fits.forwards, {"contract": EUROPEAN.replace(kind="put")}, "no such pair"),
        (fits.forwards, {"model": MARKET.replace(spot=[99, 100])}, "one underlying"),
        (fits.forwards, {"model": MARKET.replace(rate=np.nan)}, "rate is NaN"),
        (fits.local_vol, {"smoothness": -1}, "smoothness must be"),
        (fits.local_vol, {"price": -1.0}, "no quote has an implied vol"),
        (fits.local_vol, {"price": None}, "give the quotes"),
    ],
)
def test_bad_input_names_the_cause(fit, changes, message):
    with pytest.raises(ValueError, match=message):
        fit(**({"contract": EUROPEAN, "model": MARKET, "price": 5.0} | changes))


def run_example(name, monkeypatch, capsys, *arguments):
    monkeypatch.syspath_prepend(EXAMPLES)
    runpy.run_path(str(EXAMPLES / name))["main"](*arguments)
    return capsys.readouterr().out


@pytest.mark.slow
def test_optax_example(monkeypatch, capsys):
    output = run_example("calibrate_with_optax.py", monkeypatch, capsys)
    assert float(re.findall(r"RMS error +([\d.]+)", output)[-1]) < 1
    assert float(re.search(r"borrow (-?[\d.]+),", output)[1]) == pytest.approx(0.01, abs=1e-3)


@pytest.mark.slow
def test_surface_example(monkeypatch, capsys, tmp_path):
    output = run_example("fit_local_vol.py", monkeypatch, capsys, str(tmp_path / "fit.png"))
    assert "converged: True" in output
    assert "100% of the quotes fitted" in output
    assert (tmp_path / "fit.png").stat().st_size > 10_000
