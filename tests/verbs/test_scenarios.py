"""Scenarios against the same options written out as they would then stand."""

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat.verbs import driver

MARKET = jl.BlackScholes(spot=100.0, vol=0.25, rate=0.04)
PUTS = jl.Vanilla(kind="put", strike=np.array([90.0, 110.0]), expiry=np.array([0.25, 1.0]))


def test_each_move_has_an_axis_and_an_expired_option_is_worth_its_payoff():
    spot, vol, elapsed = np.array([-0.2, 0, 0.1]), np.array([-0.05, 0.1]), np.array([0, 0.1, 0.25, 0.5])
    market = MARKET.replace(spot=100 * (1 + spot[:, None, None, None]), vol=0.25 + vol[:, None, None])
    expected = jl.price(PUTS.replace(expiry=np.maximum(PUTS.expiry - elapsed[:, None], 0)), market)
    prices = jl.scenarios(PUTS, MARKET, spot=spot, vol=vol, elapsed=elapsed)
    np.testing.assert_allclose(prices, expected, rtol=1e-12, strict=True)
    np.testing.assert_allclose(prices[0, :, -1, 0], 10)


def test_gradients_pass_through_the_moves():
    delta = jax.jit(jax.jacfwd(lambda move: jl.scenarios(PUTS, MARKET, jl.solvers.Analytic(), spot=move[None])))(0.0)
    np.testing.assert_allclose(delta[0, 0, 0], 100 * jl.greeks(PUTS, MARKET).delta)


def test_curves_roll_down_and_past_dividends_are_gone():
    def market(knots, dates):
        dividends = jl.Dividends(times=dates, proportional=0.02)
        return MARKET.replace(vol=jl.Curve(times=knots, values=[0.5, 0.3, 0.2]), dividends=dividends)

    put = PUTS.replace(expiry=1.0)
    later = jl.scenarios(put, market([0.1, 0.5, 1], [3 * 0.1, 0.8]), elapsed=[0.3])
    np.testing.assert_allclose(later[0, 0, 0], jl.price(put.replace(expiry=0.7), market([0, 0.2, 0.7], [9, 0.5])))


@pytest.mark.parametrize(
    ("terms", "later"),
    [
        (
            {"fixings": [-0.25, 0.25, 0.75, 1], "accrued_average": 90},
            {"fixings": [-0.75, -0.25, 0.25, 0.5], "accrued_average": (90 * 110) ** 0.5},
        ),
        ({"start": 0.25}, {"start": -0.25, "accrued_average": 110}),
    ],
)
def test_an_average_takes_in_the_scenarios_spot(terms, later):
    asian = jl.Asian(kind="call", strike=100, expiry=1, average="geometric", **terms)
    expected = jl.price(asian.replace(expiry=0.5, **later), MARKET.replace(spot=110))
    assert jl.scenarios(asian, MARKET, spot=[0.1], elapsed=[0.5]).item() == pytest.approx(expected)


def test_a_lookback_records_a_new_extreme():
    call = jl.Lookback(kind="call", strike=100, expiry=1, extreme=105)
    expected = jl.price(call.replace(extreme=[105, 120]), MARKET.replace(spot=[90, 120]))
    np.testing.assert_allclose(jl.scenarios(call, MARKET, spot=[-0.1, 0.2]).ravel(), expected)


def test_barrier_tests_that_pass_see_the_scenarios_spot():
    # Without vol or rate the call is worth 20 if it has survived.
    starts = np.array([0.0, 0.3, 0.0])
    calls = jl.Barrier(
        kind="call", strike=100, expiry=1, upper=115, window=(starts, 0.6), monitoring=[[0.25], [0.25], [0.75]]
    )
    prices = jl.scenarios(calls, jl.BlackScholes(spot=100, vol=0), spot=[0.2], elapsed=[0.9])
    np.testing.assert_allclose(prices.ravel(), [0, 20, 20])


def test_exercise_dates_lapse():
    put = jl.Vanilla(kind="put", strike=150, expiry=1, exercise=jl.Bermudan(times=[0, 0.3]))
    prices = jl.scenarios(put, MARKET.replace(vol=0), elapsed=[0, 0.1, 3 * 0.1, 0.5])
    np.testing.assert_allclose(prices.ravel(), 150 * np.exp(-0.04 * np.array([0, 0.2, 0, 0.5])) - 100)


def test_spots_share_one_rollback(monkeypatch):
    class Planned(Exception):
        pass

    def stop(function, plan):
        raise Planned(plan)

    monkeypatch.setattr(driver, "run", stop)
    market = MARKET.replace(dividends=jl.Dividends(times=[0.2], cash=1.0))
    with pytest.raises(Planned) as stopped:
        jl.scenarios(PUTS.replace(exercise="american"), market, spot=np.linspace(-0.1, 0.1, 21), vol=[0, 0.1])
    (plan,) = stopped.value.args
    assert [solver.sharing().axes(plan.entries) for solver in plan.solvers] == [(-4,)]


def test_bad_input_raises_but_a_scenario_out_of_range_is_nan():
    assert np.isnan(jl.scenarios(PUTS, MARKET, vol=[-0.3, 0])).ravel().tolist() == [True, True, False, False]
    for moves, message in [({"spot": [-10]}, "relative move"), ({"elapsed": -1}, "years"), ({"vol": [[0]]}, "list")]:
        with pytest.raises(ValueError, match=message):
            jl.scenarios(PUTS, MARKET, **moves)
    with pytest.raises(ValueError, match="vol must not be negative"):
        jl.scenarios(PUTS, MARKET.replace(vol=-0.1), vol=[0.3])
