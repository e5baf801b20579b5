"""Rogers and Stapleton (1998)."""

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat import solvers
from jaxlat.solvers.trees.walk import Walk
from tests.support import tables

BARRIERS = tables.load("rogers_stapleton1998_barriers").fillna(
    {"lower": 0, "upper": np.inf, "lower_growth": 0, "upper_growth": 0, "window_end": 1}
)
PUTS = tables.load("rogers_stapleton1998_table7")
WALK = solvers.RogersStapleton(200)


def by_steps(counts):
    return pytest.mark.parametrize(
        "steps", [pytest.param(n, marks=[] if n in (25, 200) else pytest.mark.slow) for n in sorted(set(counts))]
    )


def knock_outs(rows):
    terms = {
        name: rows[name] for name in ("kind", "strike", "expiry", "lower", "upper", "lower_growth", "upper_growth")
    }
    return jl.Barrier(window=(0, rows.window_end), **terms)


@by_steps(BARRIERS.steps)
def test_tables_1_to_6(steps):
    rows = BARRIERS[BARRIERS.steps == steps]
    prices = np.asarray(jl.price(knock_outs(rows), tables.market(rows), solvers.RogersStapleton(steps)))
    fixed = rows.modified_recomputed.notna()
    np.testing.assert_allclose(prices[fixed], rows.modified_recomputed[fixed], rtol=0, atol=6e-6)
    # The error is of order 1 / steps. The recomputed column shows up to 13 / steps.
    np.testing.assert_allclose(prices[fixed], rows.converged[fixed], rtol=0, atol=13 / steps)
    np.testing.assert_allclose(prices[~fixed], rows.converged[~fixed], rtol=0, atol=6 / steps)


@by_steps(PUTS.steps)
def test_table_7(steps):
    rows = PUTS[PUTS.steps == steps]
    prices = jl.price(tables.vanilla(rows), tables.market(rows), solvers.RogersStapleton(steps))
    np.testing.assert_allclose(prices, rows.modified_recomputed, rtol=0, atol=6e-6)
    np.testing.assert_allclose(prices, rows.converged, rtol=0, atol=0.4 / steps)


def test_table_7_extrapolated():
    rows = PUTS[PUTS.steps == 200]
    prices = np.asarray(jl.price(tables.vanilla(rows), tables.market(rows), solvers.Richardson(WALK, passes=2)))
    ladder = PUTS.pivot(index="spot", columns="steps", values="modified_recomputed")[[50, 100, 200]]
    np.testing.assert_allclose(
        prices, ladder @ np.array([1 + 2**0.5, -4 - 3 * 2**0.5, 4 + 2 * 2**0.5]), rtol=0, atol=1e-4
    )
    np.testing.assert_allclose(prices[::2], rows.richardson[::2], rtol=0, atol=6e-4)


def test_the_series_match_the_formulas_and_are_smooth_at_zero_drift():
    def quantities(lean):
        walk = Walk(lean)
        return jax.numpy.stack([walk.reach(1.0, 1), walk.reach(0.3, -1), walk.discount(0.01), *walk.step_time()])

    y = np.array([-3, -0.5, 0.4, 2, 0, -1e-9, 1e-9])
    values, slopes = jax.jit(jax.vmap(lambda y: jax.jvp(quantities, (y,), (1.0,))))(y)
    y = y[:4]
    tanh, sech2 = np.tanh(y), np.cosh(y) ** -2
    variance = (tanh / y) ** 2 + tanh / y**3 - 1 / y**2
    printed = [
        np.expm1(2 * y) / (2 * np.sinh(2 * y)),
        (np.exp(-0.6 * y) - 1) / (np.exp(-0.6 * y) - np.exp(2 * y)),
        np.cosh(y) / np.cosh(np.sqrt(y**2 + 0.02)),
        tanh / y,
        variance,
        (3 * tanh - (3 * y + 2 * y**2 * tanh) * sech2) / y**5 / variance**1.5,
    ]
    np.testing.assert_allclose(values[:4].T, printed, rtol=1e-12)
    np.testing.assert_allclose(values[4, np.array([0, 1, 3, 4, 5])], [0.5, 0.3 / 1.3, 1, 2 / 3, 1.959592], rtol=1e-6)
    np.testing.assert_allclose(slopes[4:], np.tile([0.5, -0.3 / 1.3, 0, 0, 0, 0], (3, 1)), atol=1e-8)


def market(**changes):
    return jl.BlackScholes(**{"spot": 100.0, "vol": 0.2, "rate": 0.02} | changes)


def test_knock_ins_puts_and_limits_follow_the_closed_forms():
    put = jl.Barrier(kind="put", knock="in", strike=105, expiry=1, upper=115, upper_growth=0.03)
    spots = np.array([0, 50, 100, 114.9, 115, 130, 100, 100, 100])
    model = market(spot=spots, vol=[0.2] * 6 + [0, 0.2, 1.5], rate=[0.02] * 7 + [-0.03, 0.02])
    np.testing.assert_allclose(jl.price(put, model, WALK), jl.price(put, model, solvers.Analytic()), rtol=0, atol=0.02)


@pytest.mark.slow
def test_greeks_are_true_beside_the_barrier_and_through_zero_drift():
    call = jl.Barrier(kind="call", strike=100, expiry=1, lower=90)
    model = market(spot=np.array([90.1, 95, 110])[:, None], rate=0.02 + np.array([-1e-9, 0, 1e-9]))
    greeks = jl.greeks(call, model, WALK)
    assert np.ptp(np.asarray(greeks), axis=-1).max() < 1e-5
    up, middle, down = (jl.price(call, model.shift("spot", step), solvers.Analytic()) for step in (0.01, 0, -0.01))
    np.testing.assert_allclose(greeks.price, middle, rtol=0, atol=5e-3)
    np.testing.assert_allclose(greeks.delta, (up - down) / 0.02, rtol=1e-5)
    np.testing.assert_allclose(greeks.gamma, (up - 2 * middle + down) / 1e-4, rtol=1e-3)


def test_what_the_paper_does_not_cover_is_refused():
    call = jl.Barrier(kind="call", strike=100, expiry=1, lower=90)
    for contract, model, message in [
        (call.replace(rebate=1), market(), "rebate must be 0 for RogersStapleton"),
        (call.replace(exercise="american"), market(), "cannot handle"),
        (call.replace(exercise=["european", "american"]), market(), "exercise must be 'european'"),
        (call.replace(monitoring=[0.5]), market(), "cannot handle discrete monitoring"),
        (call, market(vol=1e-4), "too strong a drift"),
    ]:
        with pytest.raises(ValueError, match=message):
            jl.price(contract, model, WALK)
    with pytest.raises(ValueError, match="steps must be from 1 to 50,000"):
        solvers.RogersStapleton(0)
