"""Klassen's method against his fixed-step columns, and against every path of a small tree."""

import numpy as np
import pytest

import jaxlat as jl
from jaxlat import solvers
from jaxlat.solvers import AverageTree
from tests.support import tables
from tests.support.asian import asians, every_path, klassen

slow = pytest.mark.slow
TERMS = {"spot": 100.0, "vol": 0.3, "rate": 0.08, "dividend_yield": 0.03}
MARKET = jl.BlackScholes(**TERMS)


def plain(rows, steps, spacing, **settings):
    return np.asarray(jl.price(*asians(rows), AverageTree(steps, "R0", spacing, **settings)))


@pytest.mark.parametrize(
    ("table", "steps", "spacing", "extrapolation"),
    [(2, 12, 0.1, "R1"), pytest.param(2, 128, 0.01, "R2", marks=slow), pytest.param(4, 32, 0.005, "R2", marks=slow)],
)
def test_tables_2_and_4(table, steps, spacing, extrapolation):
    rows = tables.load("klassen2001_tables2_4").query(f"table == {table} and steps == {steps} and grid_a == {spacing}")
    prices = jl.price(*asians(rows), AverageTree(steps, extrapolation, spacing))
    np.testing.assert_allclose(prices, rows[f"aba_{extrapolation.lower()}"], rtol=0, atol=1e-6)


@slow
def test_american_columns():
    rows = tables.load("klassen2001_tables6_7").query("strike <= 100")
    prices = jl.price(*asians(rows), AverageTree(48, scheme="middle_of_tree"))
    assert np.all(abs(prices - rows.aba_n48.to_numpy()) <= np.where(rows.table == 6, 1e-4, 1e-3))


@pytest.mark.slow
def test_the_two_series_bracket_his_final_american_value():
    rows = tables.load("klassen2001_tables6_7").query("table == 7 and strike == 100")
    middle, below = (jl.price(*asians(rows), AverageTree(256, each)) for each in ("bracket", "R2"))
    assert below < rows.aba.to_numpy() < 2 * middle - below < below + 2e-3


@slow
def test_weekly_fixings():
    rows = tables.load("klassen2001_table9")
    prices = jl.price(*asians(rows), solvers.Richardson(AverageTree(104, "R0", 0.02)))
    np.testing.assert_allclose(prices, rows.aba_n104, rtol=0, atol=1e-5)


@slow
def test_one_step_a_fixing_undervalues_early_exercise():
    rows = klassen("american", floating=True, discrete=True).query("fixings == 14")
    assert plain(rows, 13, 0.005) == pytest.approx(rows.aba_one_step.item(), abs=1e-4)


@slow
def test_trim_costs_no_accuracy():
    rows = tables.load("klassen2001_tables6_7").query("strike == 100")
    np.testing.assert_allclose(plain(rows, 96, 0.02), plain(rows, 96, 0.02, trim=False), rtol=0, atol=1e-7)


def test_small_tree_equals_every_path():
    def payoff(paths):
        """Two past fixings, then every second step up to the sixth."""
        fixed = paths[:, 2:7:2]
        return 102 - (2 * 97 + fixed.sum(axis=1)) / (2 + fixed.shape[1])

    contract = jl.Asian(
        kind="put",
        strike=102.0,
        expiry=1.0,
        exercise=["european", "american"],
        fixings=[-0.5, -0.25, 0.25, 0.5, 0.75],
        accrued_average=97.0,
    )
    truth = [every_path(payoff, 8, 1.0, **TERMS, exercise_steps=steps) for steps in ((), range(8))]
    np.testing.assert_allclose(jl.price(contract, MARKET, AverageTree(8, "R0", 1e-4)), truth, rtol=0, atol=1e-9)


@slow
def test_small_bermudan_lookback_tree_equals_every_path():
    contract = jl.Lookback(kind="put", expiry=1.0, exercise=jl.Bermudan(times=[0.3, 0.7]))
    truth = every_path(lambda paths: paths.max(axis=1) - paths[:, -1], 10, 1.0, **TERMS, exercise_steps=(3, 7))
    assert jl.price(contract, MARKET, AverageTree(10, "R0")) == pytest.approx(truth, abs=1e-9)


@slow
def test_curves_dividends_and_fixings_between_slices():
    market = MARKET.replace(
        vol=jl.Curve(times=[0.5, 2.0], values=[0.2, 0.35]),
        rate=jl.Curve(times=[0.25, 2.0], values=[0.01, 0.06]),
        dividends=jl.Dividends(times=[0.4], proportional=[0.03]),
    )
    contract = jl.Asian(kind="call", strike=98.0, expiry=1.0, average="geometric", fixings=np.arange(1, 11) / 10.3)
    assert abs(jl.price(contract, market, AverageTree(96, "R0")) - jl.price(contract, market)) < 0.01


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 3}, "R2 needs at least 4 steps"),
        ({"steps": 10**6}, "steps must be from 1 to 4,096"),
        ({"steps": 64, "spacing": 0.0}, "spacing must be a number above 0"),
        ({"steps": 4096, "spacing": 1e-4}, "the tables would hold"),
        ({"steps": 64, "extrapolation": "R3"}, "extrapolation must be one of"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        AverageTree(**settings)
