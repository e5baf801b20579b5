"""Calls, puts and user payoffs with dividends, curves and Bermudan exercise."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlat as jl
from jaxlat import solvers
from jaxlat.solvers.lattice.engine import EventLattice
from tests.support import books, pde, tables

AMERICAN = {"exercise": "american"}
STYLES = [{"kind": kind, "exercise": style} for kind in ("call", "put") for style in ("european", "american")]
CURVES = {"vol": [0.2, 0.4, 0.3], "rate": [0.01, 0.08, 0.04], "dividend_yield": [0.05, 0.0, 0.02]}


def prices(rows, model="spot", solver=books.LATTICE):
    return np.asarray(jl.price(jl.Vanilla(**books.option_terms(rows)), books.market(rows, model), solver))


def black(sign, forward, strike, deviation):
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * stats.norm.cdf(sign * d1) - strike * stats.norm.cdf(sign * (d1 - deviation)))


def breen_table():
    table = tables.load("breen1991_table3")
    return table, [[float(time) for time in times.split(";")] for times in table.dividend_times]


@pytest.mark.parametrize(
    ("field", "amount", "truth"),
    [("proportional", "dividend_proportional", "converged"), ("dividends", "dividend_cash", "converged_cash")],
)
def test_breen_table_3(field, amount, truth):
    table, dates = breen_table()
    rows = [
        row | {field: [(time, row[amount]) for time in times]}
        for row, times in zip(table.to_dict("records"), dates, strict=True)
    ]
    assert_allclose(prices(rows), table[truth], atol=2e-4, rtol=0)


def test_breen_table_3_on_the_binomial_tree():
    table, dates = breen_table()
    dividends = jl.Dividends(times=[times + [np.inf] * (3 - len(times)) for times in dates], proportional=0.0125)
    market = tables.market(table).replace(dividends=dividends)
    assert_allclose(jl.price(tables.vanilla(table), market, solvers.Binomial(150)), table.binomial, atol=0.009, rtol=0)


@pytest.mark.parametrize("model", ["spot", "escrowed"])
def test_matches_quantlib(model):
    today, days = ql.Date(1, 1, 2030), [45, 135, 225, 315]
    ql.Settings.instance().evaluationDate = today
    rate, income = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual360())) for x in (0.05, 0.01))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual360()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), income, rate, vol)
    dividends, engine = ql.DividendVector([today + day for day in days], [1.5] * 4), ql.FdBlackScholesVanillaEngine

    def finite_differences(kind, exercise):
        style = ql.AmericanExercise(today, today + 360) if exercise == "american" else ql.EuropeanExercise(today + 360)
        option = ql.VanillaOption(ql.PlainVanillaPayoff(1 if kind == "call" else -1, 100), style)
        settings = 0, ql.FdmSchemeDesc.Douglas(), False, -ql.nullDouble(), getattr(engine, model.title())
        option.setPricingEngine(engine(process, dividends, 2000, 1000, *settings))
        return option.NPV()

    rows = [style | {"dividend_yield": 0.01, "dividends": [(day / 360, 1.5) for day in days]} for style in STYLES]
    assert_allclose(prices(rows, model), [finite_differences(**style) for style in STYLES], atol=5e-4, rtol=0)


def test_escrowed_american_call_is_roll_geske_whaley():
    strikes, rate, vol, date, cash = np.array([85.0, 100.0, 115.0]), 0.05, 0.25, 0.75, 4.0
    risky, correlation = 100 - cash * np.exp(-rate * date), -np.sqrt(date)
    joint = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf

    def formula(strike):
        def regret(spot):
            held = black(1, spot, strike * np.exp(-rate * (1 - date)), vol * np.sqrt(1 - date))
            return held - (spot + cash - strike)

        a1 = (np.log(risky / strike) + rate + vol**2 / 2) / vol
        b1 = (np.log(risky / optimize.brentq(regret, 1, 1000)) + (rate + vol**2 / 2) * date) / (vol * np.sqrt(date))
        a2, b2 = a1 - vol, b1 - vol * np.sqrt(date)
        paid = strike * np.exp(-rate) * joint([a2, -b2]) + (strike - cash) * np.exp(-rate * date) * stats.norm.cdf(b2)
        return risky * (stats.norm.cdf(b1) + joint([a1, -b1])) - paid

    rows = [AMERICAN | {"kind": "call", "strike": strike, "dividends": [(date, cash)]} for strike in strikes]
    assert_allclose(prices(rows, "escrowed"), list(map(formula, strikes)), atol=5e-5, rtol=0)


def test_european_on_curves_is_black_scholes_on_the_integrals():
    spans = np.array([0.3, 0.4, 0.3])
    rate, income = spans @ CURVES["rate"], spans @ CURVES["dividend_yield"]
    strikes, deviation = np.array([70.0, 100.0, 130.0]), np.sqrt(spans @ np.square(CURVES["vol"]))
    truth = np.exp(-rate) * black(-1, 98 * np.exp(rate - income), strikes, deviation)
    rows = [CURVES | {"strike": strike, "proportional": [(0.5, 0.02)]} for strike in strikes]
    assert_allclose(prices(rows), truth, atol=5e-5, rtol=0)
    assert_allclose(prices(rows, solver=solvers.Analytic()), truth, rtol=1e-12)


def test_both_models_have_one_forward_with_cash_and_proportional_together():
    dividends = {"dividends": [(0.2, 2.0), (0.6, 3.0)], "proportional": [(0.2, 0.01), (0.6, 0.04)]}
    forward = ((100 * np.exp(0.01) * 0.99 - 2) * np.exp(0.02) * 0.96 - 3) * np.exp(0.02)
    rows = [dividends | {"kind": kind} for kind in ("call", "put")]
    for call, put in (prices(rows), prices(rows, "escrowed"), prices(rows, "escrowed", solvers.Analytic())):
        assert_allclose(call - put, np.exp(-0.05) * (forward - 100), atol=1e-5)
    assert_allclose(prices(rows, "escrowed"), prices(rows, "escrowed", solvers.Analytic()), atol=5e-5, rtol=0)


def test_dividends_today_in_the_past_and_after_expiry_are_ignored():
    ignored = {"dividends": [(-0.5, 5.0), (0.0, 5.0), (1.001, 5.0)]}
    assert_allclose(prices([style | ignored for style in STYLES]), prices(STYLES), rtol=1e-12)


@pytest.mark.parametrize(
    "dividends",
    [
        pytest.param([(1.0, 3.0)], id="on the expiry date"),
        pytest.param([(1 / 365, 3.0)], id="tomorrow"),
        pytest.param([(0.5, 1.0), (0.5001, 1.0), (0.5002, 1.0)], id="several within a step"),
        pytest.param([(0.5, 40.0)], id="large"),
    ],
)
def test_awkward_dividends_match_a_pde(dividends):
    rows = [style | {"dividends": dividends} for style in STYLES]
    assert_allclose(prices(rows), list(map(books.by_pde, rows)), atol=1e-3, rtol=0)


def test_dividends_on_one_date_add_up():
    apart, together = ([style | {"dividends": x} for style in STYLES] for x in ([(0.5, 1), (0.5, 2)], [(0.5, 3)]))
    assert_allclose(prices(apart), prices(together), rtol=1e-12)


def test_a_dividend_larger_than_the_spot():
    rows = [style | {"dividends": [(0.5, 400.0)]} for style in STYLES]
    until_the_date = black(1, 100, 100 * np.exp(-0.025), 0.25 * np.sqrt(0.5))
    assert_allclose(prices(rows), [0, until_the_date, 100 * np.exp(-0.05), 100 * np.exp(-0.025)], atol=1e-3)
    with pytest.raises(ValueError, match="spot must exceed the present value of the escrowed dividends"):
        prices(rows, "escrowed")


def test_limits():
    paid = {"dividends": [(0.5, 10.0)], "vol": 0.0}
    known = [0, 100 - 100 * np.exp(-0.025), 100 * np.exp(-0.05) - 100 + 10 * np.exp(-0.025), 110 * np.exp(-0.025) - 100]
    assert_allclose(prices([style | paid for style in STYLES]), known, atol=1e-12)
    assert_allclose(prices([style | paid | {"vol": 1e-5} for style in STYLES]), known, atol=1e-4)
    assert_allclose(prices([style | {"expiry": 0.0, "spot": 90.0} for style in STYLES]), [0, 0, 10, 10])
    assert_allclose(prices([style | {"spot": 0.0} for style in STYLES]), [0, 0, 100 * np.exp(-0.05), 100])
    free = [style | paid | {"vol": 0.25, "strike": 0.0} for style in STYLES]
    assert_allclose(prices(free), [100 - 10 * np.exp(-0.025), 100, 0, 0], atol=1e-4)


def domain(count, seed):
    rng = np.random.default_rng(seed)
    choices = {
        "spot": [0.0, 1e-3, 50.0, 100.0, 1e4],
        "strike": [0.0, 1.0, 100.0, 100.0, 1e4],
        "expiry": [0.0, 1e-8, 0.01, 0.5, 1.0, 30.0],
        "vol": [0.0, 1e-6, 0.01, 0.3, 0.3, 2.0, 10.0, [0.3, 0.0, 0.3], [0.0, 0.0, 0.3]],
        "rate": [-0.03, 0.0, 0.05, 0.3],
        "dividend_yield": [-0.02, 0.0, 0.05],
        "dividends": [[], [(1e-9, 1.0)], [(0.25, 1.0), (0.5, 1.0)], [(0.005, 200.0), (0.5, 50.0)]],
    }
    return [STYLES[i % 4] | {name: x[rng.integers(len(x))] for name, x in choices.items()} for i in range(count)]


def assert_within_bounds(rows, values):
    terms, spot = books.option_terms(rows), books.column(rows, "spot", 0)
    call, american = terms["kind"] == "call", terms["exercise"] == "american"
    growth = np.exp(-np.where(call, *(books.column(rows, x, 0) for x in ("dividend_yield", "rate"))) * terms["expiry"])
    ceiling = np.where(call, spot, terms["strike"]) * np.where(american, np.maximum(growth, 1), growth)
    floor = american * np.maximum(np.where(call, 1, -1) * (spot - terms["strike"]), 0)
    outside = ~((values >= floor) & (values <= ceiling * (1 + 1e-4) + 1e-6))
    assert not [(rows[i], values[i], ceiling[i]) for i in np.flatnonzero(outside)]


def test_prices_over_the_whole_domain_are_within_bounds():
    rows = domain(600, seed=0)
    assert_within_bounds(rows, prices(rows))


def test_bermudan_rises_from_european_to_american():
    counts = np.array([1, 4, 16, 32, 64])[:, None]
    dates = np.where(np.arange(64) < counts, np.arange(1, 65) / counts, np.inf)
    dates = np.vstack([dates, np.r_[0.0, np.full(63, np.inf)]])
    put = jl.Vanilla(kind="put", strike=[100.0] * 5 + [150.0], expiry=1.0, exercise=jl.Bermudan(times=dates))
    *values, today = np.asarray(jl.price(put, jl.BlackScholes(spot=100.0, vol=0.25, rate=0.05)))
    european, american = prices([{}, AMERICAN])
    assert_allclose(values[0], european, atol=2e-5, rtol=0)
    assert (np.diff([*values, american]) > 0).all()
    assert_allclose(2 * values[-1] - values[-2], american, atol=5e-4, rtol=0)
    assert today == 50


def test_lattice_settings():
    with pytest.raises(ValueError, match="steps or accuracy"):
        solvers.Lattice(64, accuracy="high")
    with pytest.raises(ValueError, match="steps must be from 4"):
        solvers.Lattice(2)
    with pytest.raises(ValueError, match="accuracy must be one of"):
        solvers.Lattice(accuracy="best")


def test_auto_uses_the_closed_form_where_there_is_one():
    rows = [style | {"dividends": [(0.5, 1.0)]} for style in STYLES]
    contract = jl.Vanilla(**books.option_terms(rows))
    spot, escrowed = (solvers.Auto().explain(contract, books.market(rows, model)) for model in ("spot", "escrowed"))
    assert ["Lattice" in name for name in (*spot, *escrowed)] == [True] * 4 + [False, True] * 2


def butterfly_and_digital(spot, digital):
    return jnp.where(digital > 0, spot > 105, jnp.maximum(10 - abs(spot - 100), 0) + 0.1 * jnp.maximum(90 - spot, 0))


@pytest.mark.slow
def test_custom_payoffs():
    rows = [{"dividends": [(0.25, 2.0), (1.0, 2.0)]}] * 2 + [{}]
    contract = jl.Custom(payoff=butterfly_and_digital, params=[0.0, 0.0, 1.0], expiry=1.0)
    put = jl.Custom(payoff=lambda spot, _: jnp.maximum(100 - spot, 0), expiry=1.0, exercise="american")
    values = jl.price(contract, books.market(rows))
    payoff = np.asarray(butterfly_and_digital(pde.SPOTS, 0.0))
    assert_allclose(values[0], pde.price(lambda _: payoff, 1.0, pde.flat(0.25), rate=0.05, **rows[0]), atol=3e-4)
    assert_allclose(values[2], np.exp(-0.05) * stats.norm.cdf((np.log(100 / 105) + 0.05) / 0.25 - 0.125), atol=2e-5)
    assert_allclose(jl.price(put, books.market(rows)), prices([row | AMERICAN for row in rows]), atol=1e-3, rtol=0)


@pytest.mark.slow
def test_greeks_are_finite_everywhere_and_true_next_to_a_dividend():
    rows = [AMERICAN | {"kind": kind, "dividends": [(date, 3.0)]} for kind in ("call", "put") for date in (0.003, 0.5)]
    rows = [row | {"strike": strike} for row, strike in itertools.product(rows, (80.0, 100.0))]
    sweep = domain(200, seed=1)
    greeks = jl.greeks(jl.Vanilla(**books.option_terms(rows + sweep)), books.market(rows + sweep), books.LATTICE)
    assert not [(rows + sweep)[i] for i in np.flatnonzero(~np.isfinite(greeks).all(axis=0))]

    low, middle, high = (np.array([books.by_pde(row, spot=100 + x) for row in rows]) for x in (-0.125, 0, 0.125))
    assert_allclose(greeks.delta[: len(rows)], (high - low) / 0.25, atol=3e-4)
    assert_allclose(greeks.gamma[: len(rows)], (high - 2 * middle + low) * 64, rtol=5e-3)
    for name, field, value in (("vega", "vol", 0.25), ("rho", "rate", 0.05), ("dividend_rho", "dividend_yield", 0)):
        up, down = (prices([row | {field: value + x} for row in rows]) for x in (1e-3, -1e-3))
        assert_allclose(getattr(greeks, name)[: len(rows)], (up - down) / 2e-3, rtol=2e-3, atol=1e-2)
    later, sooner = (
        prices([row | {"expiry": 1 - x, "dividends": [(row["dividends"][0][0] - x, 3.0)]} for row in rows])
        for x in (1e-4, -1e-4)
    )
    assert_allclose(greeks.theta[: len(rows)], (later - sooner) / 2e-4, rtol=5e-3)


@pytest.mark.promise
@pytest.mark.slow
def test_gradients_in_dividends_and_curve_values():
    rows = [CURVES | AMERICAN | {"kind": kind, "dividends": [(0.2, 2.0), (0.8, 2.0)]} for kind in ("call", "put")]
    contract, market = jl.Vanilla(**books.option_terms(rows)), books.market(rows)

    def values(point):
        vol, rate = market.vol.replace(values=point[:, :3]), market.rate.replace(values=point[:, 3:6])
        moved = market.replace(vol=vol, rate=rate, dividends=market.dividends.replace(cash=point[:, 6:]))
        return jl.price(contract, moved, books.LATTICE)

    point = np.hstack([market.vol.values, market.rate.values, market.dividends.cash])
    slopes = jax.grad(lambda point: values(point).sum())(point)
    bumped = [(values(point + bump) - values(point - bump)) / 2e-3 for bump in 1e-3 * np.eye(10)[:8]]
    assert_allclose(slopes[:, :8], np.transpose(bumped), rtol=2e-3, atol=1e-3)
    assert (slopes[:, 8:] == 0).all()


@pytest.mark.slow
def test_european_error_falls_as_the_square_of_the_steps():
    contract = jl.Vanilla(kind="call", strike=np.linspace(80, 120, 16), expiry=1.0)
    market = jl.BlackScholes(spot=100.0, vol=jl.Curve(times=[0.5, 1.0], values=[0.4, 0.5]), rate=0.05)
    coarse, fine = (abs(jl.price(contract, market, EventLattice(n)) - jl.price(contract, market)) for n in (64, 512))
    assert 1.7 < np.log(coarse.mean() / fine.mean()) / np.log(8) < 2.3
