"""Options on two assets."""

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxlat as jl
from jaxlat import solvers
from tests.support.two_assets import (
    american_exchange,
    bermudan_exchange,
    book,
    breen,
    each,
    european,
    process,
    ratio_vol,
    sample,
)

FAST = solvers.Auto("fast")
ONS = ["min", "max", "spread", "basket"]


def with_limits(options):
    """The sample, with its first options moved to the awkward corners."""
    corners = [
        {"vol1": 0.0},
        {"vol2": 0.0},
        {"vol1": 0.0, "vol2": 0.0},
        {"expiry": 0.0},
        {"strike": 0.0},
        {"strike": -20.0},
        {"spot1": 0.0},
        {"spot1": 0.0, "spot2": 0.0},
        {"spot2": 1e4},
        {"rate": -0.03, "yield1": -0.01},
        {"rate": 0.0, "yield1": 0.0, "yield2": 0.0},
        {"vol1": 0.01, "vol2": 1.5},
        {"vol1": 0.3, "vol2": 0.3, "correlation": 1.0},
        {"vol1": 0.3, "vol2": 0.3, "correlation": -1.0},
        {"vol1": 0.3, "vol2": 0.301, "correlation": 1.0},
        {"vol1": 0.3, "vol2": 0.3, "correlation": 1.0, "spot1": 99.0, "spot2": 99.0, "yield1": 0.02, "yield2": 0.02},
        {"correlation": 0.9999},
        {"correlation": -0.9999},
        {"expiry": 1e-8},
        {"expiry": 30.0},
    ]
    for number, corner in enumerate(corners):
        for name, value in corner.items():
            options[name][number] = value
    return options


def differences(price, options):
    """Every Greek of `price(options)`, by central differences."""

    def slope(function, name, step):
        return lambda o: (function(o | {name: o[name] + step}) - function(o | {name: o[name] - step})) / (2 * step)

    def pair(name, step):
        return np.stack([slope(price, f"{name}{i}", step)(options) for i in (1, 2)], axis=-1)

    def curvature(i, j):
        return slope(slope(price, f"spot{i}", 0.02), f"spot{j}", 0.02)(options)

    inside = options | {"correlation": np.clip(options["correlation"], -1 + 2e-6, 1 - 2e-6)}
    return jl.TwoAssetGreeks(
        price(options),
        pair("spot", 1e-3),
        np.stack([curvature(1, 1), curvature(2, 2)], axis=-1),
        pair("vol", 1e-5),
        -slope(price, "expiry", 1e-5)(options),
        slope(price, "rate", 1e-5)(options),
        pair("yield", 1e-5),
        curvature(1, 2),
        slope(price, "correlation", 1e-6)(inside),
    )


@pytest.mark.parametrize("on", ONS)
def test_european_prices_match_integration(on):
    options = with_limits(sample(80))
    if on == "spread":
        options["strike"][20:] -= 100
    truth = [european(on, o, (0.7, 1.2)) for o in each(options)]
    np.testing.assert_allclose(jl.price(*book(on, options, weights=[0.7, 1.2])), truth, rtol=0, atol=1e-7)


def test_margrabe_matches_integration_and_needs_a_strike_of_zero():
    options = with_limits(sample(40)) | {"strike": 0.0}
    truth = [european("spread", o) for o in each(options)]
    np.testing.assert_allclose(jl.price(*book("spread", options), solvers.Analytic()), truth, rtol=0, atol=1e-8)
    with pytest.raises(ValueError, match="strike must be 0 for a closed form on a spread"):
        jl.price(*book("spread", sample(2)), solvers.Analytic())


def test_european_on_curves_and_proportional_dividends():
    rate = jl.Curve(times=[0.5, 3], values=[0.02, 0.06])
    first = jl.BlackScholes(spot=100, vol=jl.Curve(times=[0.25, 2], values=[0.4, 0.2]), rate=rate)
    dividends = jl.Dividends(times=[0.3, 1.5], proportional=0.03)
    second = jl.BlackScholes(spot=95, vol=jl.Curve(times=[0.5, 0.6], values=[0.1, 0.3]), rate=rate, dividends=dividends)
    model = jl.TwoAssets(first=first, second=second, correlation=0.8)
    vol1, vol2, overlap = np.sqrt(0.07), np.sqrt(0.05), 0.25 * 0.04 + 0.25 * 0.02 + 0.5 * 0.06
    flat = {"kind": "put", "strike": 100, "expiry": 1, "spot1": 100, "spot2": 95 * 0.97, "vol1": vol1, "vol2": vol2}
    flat |= {"yield1": 0, "yield2": 0, "rate": 0.04, "correlation": 0.8 * overlap / (vol1 * vol2)}
    put = jl.Rainbow(kind="put", on="max", strike=100, expiry=1)
    assert jl.price(put, model) == pytest.approx(european("max", flat), abs=1e-8)


@pytest.mark.parametrize(("accelerated", "column", "tolerance"), [(False, "", 6e-4), (True, "accelerated_", 1e-3)])
def test_breen_table_4(accelerated, column, tolerance):
    rows, puts, market = breen()
    prices = jl.price(puts, market, solvers.TwoAssetLattice(60, accelerated))
    np.testing.assert_allclose(prices, rows[f"{column}multinomial"], rtol=0, atol=tolerance)


def test_the_four_branch_lattice_at_every_correlation():
    options = sample(24) | {"correlation": np.tile([-1, -0.999, 0.3, 0.999, 1, 1], 4)}
    options["vol1"][:6] = 0.002
    european_price = jl.price(*book("min", options))
    prices = {
        name: jl.price(*book("min", options, exercise=jl.Bermudan(times=times)), solvers.TwoAssetLattice(60))
        for name, times in (("never", np.full(60, np.inf)), ("always", np.arange(60) * options["expiry"][:, None] / 60))
    }
    np.testing.assert_allclose(prices["never"], european_price, rtol=0.01, atol=0.06)
    american = jl.price(*book("min", options, exercise="american"), solvers.TwoAssetLattice(60))
    np.testing.assert_allclose(prices["always"], american, rtol=1e-12)


@pytest.mark.slow
def test_auto_meets_breen_table_4_converged():
    rows, puts, market = breen()
    np.testing.assert_allclose(jl.price(puts, market), rows.converged, rtol=0, atol=1.5e-3)


@pytest.mark.slow
def test_exercise_on_the_ridge_matches_a_barrier_formula():
    """With no strike and no yields, a call on the minimum is exercised as soon as the assets meet."""
    options = sample(8, 1) | {"kind": "call", "strike": 0.0, "yield1": 0.0, "yield2": 0.0}
    options["correlation"][:2] = -1, 1
    # Until then the lower asset is a martingale, so the price is that asset itself.
    lower = np.minimum(options["spot1"], options["spot2"])
    np.testing.assert_allclose(jl.price(*book("min", options, exercise="american")), lower, rtol=0, atol=2e-3)

    # A lower asset that grows faster is held until they meet: an up-and-out call on the ratio, with a rebate.
    options |= {"spot1": np.linspace(80, 99.9, 8), "spot2": 100.0, "yield1": -0.08, "yield2": 0.01}
    today = ql.Settings.instance().evaluationDate
    truth = []
    for o in each(options):
        payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 1e-9), ql.EuropeanExercise(today + 365)
        option = ql.BarrierOption(ql.Barrier.UpOut, 100, 100, payoff, exercise)
        option.setPricingEngine(ql.AnalyticBarrierEngine(process(o["spot1"], ratio_vol(o), 0.01, -0.08, o["expiry"])))
        truth.append(option.NPV())
    np.testing.assert_allclose(jl.price(*book("min", options, exercise="american")), truth, rtol=0, atol=2e-3)


def test_bad_input_is_named():
    options = sample(3)
    contract, model = book("min", options)
    with pytest.raises(ValueError, match=r"second\.rate must equal the first asset's.*index 0 \(3 of 3"):
        jl.price(contract, model.replace(second=model.second.replace(rate=0.2)))
    with pytest.raises(ValueError, match="the same number or the same Curve"):
        model.replace(second=model.second.replace(rate=jl.Curve(times=[1], values=[0.05])))
    with pytest.raises(ValueError, match="correlation must be between -1 and 1"):
        jl.price(contract, model.replace(correlation=1.01))
    with pytest.raises(ValueError, match="weights needs a last axis of 2"):
        contract.replace(weights=[1, 2, 3])
    with pytest.raises(ValueError, match="weights must be positive with on='min'"):
        jl.price(contract.replace(weights=[1, -1]), model)
    with pytest.raises(ValueError, match="multiple of 6"):
        solvers.TwoAssetLattice(50, accelerated=True)
    with pytest.raises(ValueError, match="steps must be from 1 to 2,400"):
        solvers.TwoAssetLattice(10**6)
    with pytest.raises(ValueError, match="needs a TwoAssets model"):
        jl.price(contract, model.first)
    with pytest.raises(ValueError, match=r"first\.vol times sqrt\(expiry\) must be at most 4"):
        jl.price(*book("min", options | {"vol1": 9.0, "expiry": 1.0}, exercise="american"))


@pytest.mark.slow
@pytest.mark.parametrize("on", ["max", "basket"])
def test_european_greeks_match_differences(on):
    options = sample(60)
    truth = differences(lambda o: np.asarray(jl.price(*book(on, o))), options)
    for name, ours, theirs in zip(truth._fields, jl.greeks(*book(on, options)), truth, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-5, err_msg=name)
    assert all(np.isfinite(greek).all() for greek in jl.greeks(*book(on, with_limits(options))))


@pytest.mark.slow
def test_american_exchange_options_and_their_greeks():
    options = sample(8, 2) | {"strike": 0.0}
    options["correlation"][:4] = 1, -1, 1, 0.3
    options["vol1"][2:4], options["vol2"][2:4] = (0.25, 0.01), (0.3, 0.8)
    truth = differences(lambda o: np.array([*map(american_exchange, each(o))]), options)
    result = jl.greeks(*book("spread", options, exercise="american"))
    np.testing.assert_allclose(result.price, truth.price, rtol=0, atol=2e-3)
    for name, ours, theirs in zip(truth._fields, result, truth, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=5e-3, atol=1e-5 + 1e-3 * np.median(abs(theirs)), err_msg=name)


@pytest.mark.slow
def test_bermudan_exchange_options_are_exact_and_tend_to_american():
    options = sample(4, 5) | {"strike": 0.0, "expiry": 1.0, "kind": "put", "yield1": 0.01, "yield2": 0.1}
    schedules = [[], [3 / 365, 100 / 365, 101 / 365, 0.7, 0.999], np.arange(1, 12) / 12, np.arange(1, 100) / 100]
    times = np.array([np.r_[dates, -0.1, np.full(99 - len(dates), np.inf)] for dates in schedules])
    prices = jl.price(*book("spread", options, exercise=jl.Bermudan(times=times[:, None])))
    truth = [[bermudan_exchange(o, dates) for o in each(options)] for dates in schedules]
    np.testing.assert_allclose(prices, truth, rtol=0, atol=2e-3)
    shortfall = np.array([*map(american_exchange, each(options))]) - np.asarray(prices)
    assert (np.diff(shortfall, axis=0) < 0).all()
    assert (abs(shortfall[-1]) < 0.2 * shortfall[-2]).all()  # 100 dates against 12, at first order


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_american_limits_are_within_bounds_with_finite_greeks(dtype):
    options = with_limits(sample(24))
    options["kind"] = np.array([["call"], ["put"]])
    contract, model = book("min", options, exercise="american")
    result = jl.greeks(*jax.tree.map(dtype, (contract, model)), FAST)
    assert all(np.isfinite(greek).all() for greek in result)
    spots = model.first.spot, model.second.spot
    least = np.maximum(jl.price(contract.replace(exercise="european"), model), contract.exercise_value(*spots))
    most = 1.1 * np.where(contract.is_call, np.minimum(*spots) + np.maximum(-contract.strike, 0), abs(contract.strike))
    assert ((result.price >= least - 1e-4) & (result.price <= most)).all()


@pytest.mark.slow
def test_finite_differences_agree_for_each_asset():
    first = jl.BlackScholes(spot=100.0, vol=0.2, rate=0.04, dividend_yield=0.01)
    market = jl.TwoAssets(first=first, second=first.replace(spot=95.0, vol=0.35), correlation=0.4)
    check = jl.check_greeks(jl.Rainbow(kind="call", on="max", strike=[90, 100, 120], expiry=1.5), market)
    assert check.agree.tolist() == [True] * 3
    for autodiff, difference in zip(check.autodiff, check.finite_difference, strict=True):
        np.testing.assert_allclose(difference, autodiff, rtol=2e-3)
