import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from jax.sharding import Mesh, PartitionSpec

import jaxlat as jl
from jaxlat import Status, solvers

PUT = jl.Vanilla(kind="put", strike=100.0, expiry=1.0, exercise="american")
MARKET = jl.BlackScholes(spot=100.0, vol=np.nan, rate=0.05, dividend_yield=0.01)


def sample(count, seed, exercise="american"):
    """Calls and puts from a day to ten years, far in and out of the money, with rates of either sign."""
    rng = np.random.default_rng(seed)
    expiry, vol = np.exp(rng.uniform(np.log([[1 / 365], [0.03]]), np.log([[10], [1.5]]), (2, count)))
    strike = 100 * np.exp(rng.uniform(-3, 3, count) * vol * np.sqrt(expiry))
    rate, dividend_yield = rng.uniform(-0.02, 0.12, (2, count))
    contract = jl.Vanilla(kind=rng.choice(["call", "put"], count), strike=strike, expiry=expiry, exercise=exercise)
    return contract, jl.BlackScholes(spot=100.0, vol=vol, rate=rate, dividend_yield=dividend_yield)


def assert_round_trip(contract, model, solver=None):
    prices = np.asarray(jl.price(contract, model, solver))
    vega = (prices - jl.price(contract, model.replace(vol=model.vol - 1e-6), solver)) / 1e-6
    vol, status = map(np.asarray, jl.implied_vol(contract, model.replace(vol=np.nan), prices, solver))
    sensitive = np.asarray(vega > 0.01)
    assert sensitive.mean() > 0.5
    np.testing.assert_allclose(vol[sensitive], np.broadcast_to(model.vol, vol.shape)[sensitive], rtol=0, atol=1e-8)
    assert np.array_equal(np.isnan(vol), status != Status.OK)
    return status


def names(result):
    return [Status(code).name for code in np.ravel(result.status)]


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_round_trip(exercise):
    status = assert_round_trip(*sample(2000, 0, exercise))
    assert set(status) <= {Status.OK, Status.NOT_IDENTIFIABLE}


def test_a_named_tree_is_inverted_as_it_stands():
    strikes = np.linspace(80, 125, 200)
    assert_round_trip(PUT.replace(strike=strikes), MARKET.replace(vol=np.linspace(0.2, 0.6, 200)), solvers.Binomial(25))


@pytest.mark.slow
@pytest.mark.parametrize("dividend_model", ["spot", "escrowed"])
def test_round_trip_with_cash_dividends(dividend_model):
    contract, model = sample(500, 2)
    dividends = jl.Dividends(times=[0.02, 0.27, 0.52, 0.77], cash=0.8, model=dividend_model)
    assert_round_trip(contract, model.replace(dividends=dividends))


def test_lookbacks_and_geometric_asians():
    vanilla, model = sample(100, 3, "european")
    assert_round_trip(jl.Lookback(kind=vanilla.kind, expiry=vanilla.expiry), model)
    asians = jl.Asian(kind=["put", "call"], strike=100.0, expiry=1.0, average="geometric")
    result = jl.implied_vol(asians, MARKET, jl.price(asians, MARKET.replace(vol=0.3)))
    assert names(result) == ["OK", "NOT_MONOTONE"]
    np.testing.assert_allclose(result.vol[0], 0.3, atol=1e-8)


def test_agrees_with_quantlib():
    today = ql.Date(1, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    rate, dividend_yield = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed())) for x in (0.05, 0.01)
    )
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividend_yield, rate, vol)
    strikes, quotes = [70.0, 100.0, 130.0], []
    for strike in strikes:
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.AmericanExercise(today, today + 365))
        option.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
        quotes.append(option.NPV())
    np.testing.assert_allclose(jl.implied_vol(PUT.replace(strike=strikes), MARKET, quotes).vol, 0.3, atol=5e-5)


def test_each_quote_without_a_vol_names_the_cause():
    rows = [
        # strike, expiry, quote, status
        (100, 1, 8.0, "OK"),
        (130, 1, 29.9, "BELOW_LOWER_BOUND"),
        (100, 1, -1.0, "BELOW_LOWER_BOUND"),
        (100, 1, -np.inf, "BELOW_LOWER_BOUND"),
        (130.1, 1, 30.1, "NOT_IDENTIFIABLE"),
        (60, 1, 0.0, "NOT_IDENTIFIABLE"),
        (0, 1, 0.0, "NOT_IDENTIFIABLE"),
        (0, 1, 1.0, "ABOVE_UPPER_BOUND"),
        (100, 1, 100.0, "ABOVE_UPPER_BOUND"),
        (100, 1, 250.0, "ABOVE_UPPER_BOUND"),
        (100, 1, np.inf, "ABOVE_UPPER_BOUND"),
        (100, 0.001, 50.0, "ABOVE_UPPER_BOUND"),
        (110, 0, 10.0, "EXPIRED"),
        (110, -0.1, 10.0, "EXPIRED"),
        (100, 1, np.nan, "MISSING"),
        (np.nan, 1, 8.0, "MISSING"),
        (-5, 1, 8.0, "INVALID_INPUT"),
        (100, 1, 90.0, "OK"),
        (400, 10, 310.0, "OK"),  # worth more than any European put
    ]
    strike, expiry, quote, expected = zip(*rows, strict=True)
    puts = PUT.replace(strike=strike, expiry=expiry)
    result = jl.implied_vol(puts, MARKET, quote)
    assert names(result) == list(expected)
    solved = np.array(expected) == "OK"
    repriced = jl.evaluate(puts, MARKET.replace(vol=result.vol)).price
    np.testing.assert_allclose(repriced[solved], np.array(quote)[solved], atol=1e-6)
    assert np.isnan(result.vol[~solved]).all()


def test_the_lower_bound_is_the_best_time_to_exercise_not_the_payoff():
    model = MARKET.replace(rate=0.02, dividend_yield=0.1)
    times = np.linspace(0, 30, 100_001)
    floor = np.max(110 * np.exp(-0.02 * times) - 100 * np.exp(-0.1 * times))
    result = jl.implied_vol(PUT.replace(strike=110.0, expiry=30.0), model, [floor - 1e-3, floor + 0.5])
    assert names(result) == ["BELOW_LOWER_BOUND", "OK"]


def test_the_search_recovers_from_vols_too_low_for_the_tree():
    tree = solvers.Binomial(25)  # valid from a vol of (rate - yield) * sqrt(dt) = 0.008
    puts, vols = PUT.replace(strike=np.linspace(103.8, 105, 8)[:, None], exercise="european"), np.array([0.0085, 0.01])
    assert_round_trip(puts, MARKET.replace(vol=vols), tree)


def test_a_quote_that_needs_a_vol_the_tree_cannot_take_says_so():
    tree, call = solvers.Trinomial(4), PUT.replace(kind="call", exercise="european")  # valid up to a vol of about 3.3
    assert names(jl.implied_vol(call, MARKET, [20.0, 98.9, 150.0], tree)) == [
        "OK",
        "INVALID_PROBABILITY",
        "ABOVE_UPPER_BOUND",
    ]


def test_the_models_own_vol_is_not_used():
    expected = jl.implied_vol(PUT, MARKET, 8.0).vol
    assert expected.shape == ()
    surface = jl.LocalVol(spot=100.0, rate=0.05, dividend_yield=0.01, times=[1], levels=[100], vols=[[0.5]])
    for model in (MARKET.replace(vol=[-1, 20, 3]), MARKET.replace(vol=jl.Curve(times=[1], values=[0.3])), surface):
        assert np.array_equal(jl.implied_vol(PUT, model, 8.0).vol, expected)


def test_contracts_whose_price_can_fall_with_vol_say_so():
    digital = jl.Custom(payoff=lambda spot, _: 1.0 * (spot > 100), expiry=1.0)
    assert names(jl.implied_vol(digital, MARKET, [0.5, np.nan])) == ["NOT_MONOTONE", "MISSING"]
    knock_out = jl.Barrier(kind="call", strike=100.0, expiry=1.0, upper=130.0)
    assert names(jl.implied_vol(knock_out, MARKET, 2.0)) == ["NOT_MONOTONE"]


def test_european_vols_are_exact_to_rounding():
    contract, model = sample(20_000, 4, "european")
    greeks = jl.greeks(contract, model)
    vol, status = jl.implied_vol(contract, model, greeks.price)
    clear = greeks.vega > 1e-6 * contract.strike
    assert clear.mean() > 0.95 and (status[clear] == Status.OK).all()
    assert (abs(vol - model.vol) * greeks.vega < 2e-15 * (100 + contract.strike))[clear].all()


def test_the_formula_and_the_search_agree_on_every_status():
    grid = np.meshgrid([0, 60, 100, 130], [0, 1e-3, 1, 5], [-1, 0, 0.5, 8, 29, 57, 99, 100, 250, np.inf, np.nan])
    strike, expiry, quote = (np.tile(x.ravel(), 2) for x in grid)
    options = jl.Vanilla(kind=np.repeat(["call", "put"], len(quote) // 2), strike=strike, expiry=expiry)
    model = MARKET.replace(dividend_yield=0.0)
    direct = jl.implied_vol(options, model, quote)
    searched = jl.implied_vol(options.replace(exercise=["european"] * len(quote)), model, quote)
    assert names(direct) == names(searched)
    np.testing.assert_allclose(direct.vol, searched.vol, atol=1e-8)


def test_a_bracket_picks_the_vol_on_either_side_of_a_hump():
    knock_out = jl.Barrier(kind="call", strike=100.0, expiry=1.0, upper=130.0)
    quote = jl.price(knock_out, MARKET.replace(vol=0.12))
    low, high = [0.1, 0.0, 0.1, 0.3, 0.5, 0.3, np.nan], [1.0, 0.09, 0.12, 0.5, 0.3, 11, 1]
    result = jl.implied_vol(knock_out, MARKET, quote, bracket=(low, high))
    assert names(result) == ["OK"] * 3 + ["ABOVE_UPPER_BOUND", "INVALID_INPUT", "INVALID_INPUT", "MISSING"]
    np.testing.assert_allclose(result.vol[::2][:2], 0.12, atol=1e-8)
    assert result.vol[1] < 0.09
    np.testing.assert_allclose(jl.price(knock_out, MARKET.replace(vol=result.vol[1])), quote, atol=1e-7)
    assert names(jl.implied_vol(knock_out, MARKET, 1e-3, bracket=(0.1, 0.5))) == ["BELOW_LOWER_BOUND"]
    with pytest.raises(ValueError, match="bracket must be a pair"):
        jl.implied_vol(knock_out, MARKET, quote, bracket=0.3)


@pytest.mark.slow
def test_a_bracketed_vol_has_the_inverse_of_vega_as_its_slope():
    touch = jl.Touch(expiry=1.0, lower=80.0, upper=120.0, knock="out")
    greeks = jl.greeks(touch, MARKET.replace(vol=0.2))
    vol, slope = jax.jit(jax.value_and_grad(lambda x: jl.implied_vol(touch, MARKET, x, bracket=(0.05, 1)).vol))(
        greeks.price
    )
    np.testing.assert_allclose([vol, slope], [0.2, 1 / greeks.vega], rtol=1e-6)


@pytest.mark.slow
def test_a_put_whose_price_falls_with_vol_before_a_large_dividend():
    put = jl.Vanilla(kind="put", strike=100.0, expiry=1.0)
    model = jl.BlackScholes(spot=100.0, vol=np.nan, rate=0.06, dividends=jl.Dividends(times=[0.5], cash=[[80], [1]]))
    assert names(jl.implied_vol(put.replace(strike=[100, 200]), model, 70.880146)) == [
        "NOT_MONOTONE",
        "BELOW_LOWER_BOUND",
    ]
    np.testing.assert_allclose(jl.implied_vol(put, model, 70.880146, bracket=(0.1, 0.4)).vol[0], 0.3, atol=1e-4)


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_valid_input_passes_debug_nans(exercise):
    with jax.debug_nans(True):
        assert names(jl.implied_vol(PUT.replace(exercise=exercise), MARKET, [8.0, 9.0])) == ["OK", "OK"]


def test_wrong_structure_raises():
    with pytest.raises(ValueError, match=r"strike has batch shape \(2,\) and price has batch shape \(3,\)"):
        jl.implied_vol(PUT.replace(strike=[90, 100]), MARKET, [1, 2, 3])
    with pytest.raises(TypeError, match="price must hold numbers"):
        jl.implied_vol(PUT, MARKET, "8")
    with pytest.raises(TypeError, match="no single vol"):
        jl.implied_vol(PUT, jl.TwoAssets(first=MARKET, second=MARKET, correlation=0.0), 8.0)


def test_shapes_broadcast_and_a_new_size_compiles_nothing(caplog):
    puts = PUT.replace(strike=np.array([[95.0], [105.0]]))
    assert jl.implied_vol(puts, MARKET, np.linspace(8, 9, 5)).vol.shape == (2, 5)  # a few have their own program
    with jax.log_compiles():
        assert jl.implied_vol(puts, MARKET, np.linspace(8, 9, 37)).vol.shape == (2, 37)
        assert jl.implied_vol(puts, MARKET, np.zeros(0)).vol.shape == (2, 0)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_float32():
    contract, model = sample(500, 1)
    vega = (jl.price(contract, model) - jl.price(contract, model.replace(vol=model.vol - 1e-6))) / 1e-6
    contract, narrow = jax.tree.map(np.float32, (contract, model))
    vol, status = jl.implied_vol(contract, narrow, jl.price(contract, narrow))
    assert vol.dtype == np.float32
    clear = vega > 0.025 * (100 + contract.strike)  # rounding in a price grows with the strike
    np.testing.assert_allclose(vol[clear], model.vol[clear], atol=2e-4)
    assert Status.NUMERICAL_FAILURE not in np.asarray(status)


@pytest.mark.slow
def test_gradient_matches_differences_and_ignores_failed_quotes():
    def total(point):
        spot, rate, quote = point
        quotes = jnp.stack([quote, quote + 2, -quote, jnp.nan * spot.astype(int)])
        return jnp.nansum(jl.implied_vol(PUT, MARKET.replace(spot=spot, rate=rate), quotes).vol)

    point = jnp.array([100.0, 0.05, 8.0])
    steps = np.diag([1e-2, 1e-4, 1e-3])
    differences = [(total(point + step) - total(point - step)) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(jax.grad(total)(point), differences, rtol=1e-3)


def european_vol(quote, strike=100.0):
    return jl.implied_vol(PUT.replace(exercise="european", strike=strike), MARKET, quote).vol


@pytest.mark.slow
def test_second_derivative_is_that_of_the_inverse_function():
    def price(vol):
        return jl.price(PUT.replace(exercise="european"), MARKET.replace(vol=vol))

    vega, volga = jax.grad(price)(0.3), jax.hessian(price)(0.3)
    np.testing.assert_allclose(jax.jit(jax.hessian(european_vol))(price(0.3)), -volga / vega**3, rtol=1e-7)


@pytest.mark.slow
def test_jit_vmap_and_shard_map():
    quotes, strikes = jnp.array([8.0, 9.0, -1.0, 12.0]), jnp.array([90.0, 100.0, 100.0, 110.0])
    expected = european_vol(quotes, strikes)
    rows = PartitionSpec("options")
    mesh = Mesh(np.array(jax.devices()), ("options",))
    sharded = jax.shard_map(european_vol, mesh=mesh, in_specs=rows, out_specs=rows)
    for transformed in (jax.vmap(european_vol), sharded):
        np.testing.assert_allclose(jax.jit(transformed)(quotes, strikes), expected, rtol=1e-12)


@pytest.mark.slow
def test_american_vols_under_jit_and_vmap():
    quotes, strikes = jnp.array([8.0, 30.0, 200.0, 12.0]), jnp.array([90.0, 130.0, 100.0, 110.0])

    def solve(quote, strike):
        return jl.implied_vol(PUT.replace(strike=strike), MARKET, quote)

    expected = solve(quotes, strikes)
    for result in (jax.jit(jax.vmap(solve))(quotes, strikes), jax.jit(lambda: solve(quotes, strikes))()):
        np.testing.assert_allclose(result.vol, expected.vol, atol=1e-9)
        assert names(result) == ["OK", "NOT_IDENTIFIABLE", "ABOVE_UPPER_BOUND", "OK"]
