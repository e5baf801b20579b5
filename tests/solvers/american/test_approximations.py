"""The formula-based American methods, against their papers' tables and independent prices."""

import runpy

import jax
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxlat as jl
from jaxlat import solvers
from tests.support import ROOT, american, tables

ROWS = tables.load("broadie_detemple1996_tables1_2")
CALLS, MARKET = tables.vanilla(ROWS), tables.market(ROWS)
PUTS = american.options("put", ROWS.strike, ROWS.spot, ROWS.expiry, ROWS.vol, ROWS.dividend_yield, ROWS.rate)

QUADRATIC, KIM = solvers.BaroneAdesiWhaley(), solvers.KimIntegral(16)
COLUMNS = {
    "quadratic": (QUADRATIC, 6e-4),
    "lba": (solvers.LBA(), 1e-3),
    "luba": (solvers.LUBA(), 6e-4),
    "geske_johnson": (solvers.GeskeJohnson(2), 6e-4),
    "bunch_johnson": (solvers.BunchJohnson(), 6e-4),
    "method_of_lines": (solvers.MethodOfLines(), 6e-4),
}
METHODS = [solver for solver, _ in COLUMNS.values()]
slow = pytest.mark.slow


@pytest.mark.parametrize("column", COLUMNS)
def test_broadie_detemple_tables(column):
    solver, tolerance = COLUMNS[column]
    prices = jl.price(CALLS, MARKET, solver)
    assert_allclose(prices, ROWS[column], rtol=0, atol=tolerance)
    if solver != QUADRATIC:  # whose published put is not the symmetric call
        assert_allclose(jl.price(*PUTS, solver), prices, rtol=1e-12)


@pytest.mark.parametrize(
    ("table", "column", "solver", "tolerance"),
    [
        ("breen1991_table2", "quadratic", QUADRATIC, 0.005),
        ("breen1991_table2", "geske_johnson", solvers.GeskeJohnson(3), 0.005),
        pytest.param("breen1991_table1", "geske_johnson", solvers.GeskeJohnson(4), 0.003, marks=slow),
    ],
)
def test_breen_tables(table, column, solver, tolerance):
    rows = tables.load(table)
    published = rows[column].replace(3.3632, 3.389)  # a misprint, noted in the table
    assert_allclose(jl.price(tables.vanilla(rows), tables.market(rows), solver), published, rtol=0, atol=tolerance)


def test_quadratic_approximation_agrees_with_quantlib():
    random = np.random.default_rng(0)
    kinds, days = ["call", "put"] * 10, random.integers(30, 1500, 20)
    spots, vols, rates, yields = random.uniform((70, 0.1, 0.01, 0.01), (130, 0.6, 0.1, 0.1), (20, 4)).T
    today, basis = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()

    def quantlib(kind, days, spot, vol, rate, dividend_yield):
        curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, x, basis)) for x in (dividend_yield, rate)]
        surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, basis))
        process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, surface)
        payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), 100)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + int(days)))
        option.setPricingEngine(ql.BaroneAdesiWhaleyApproximationEngine(process))
        return option.NPV()

    prices = jl.price(*american.options(kinds, spots, 100.0, days / 365, vols, rates, yields), QUADRATIC)
    # QuantLib stops its search for the critical spot at 1e-6 of the strike.
    assert_allclose(prices, list(map(quantlib, kinds, days, spots, vols, rates, yields)), rtol=0, atol=1e-4)


def test_geske_johnson_extrapolates_bermudan_prices():
    contract, model = american.options(
        ["call", "put", "put"], 100.0, 105.0, 2.0, 0.3, [-0.03, 0.08, 0], [0, 0.02, -0.04]
    )

    def on_tree(steps):
        one, two, three = (
            american.tree(contract, model, steps, range(steps // n, steps, steps // n)) for n in (1, 2, 3)
        )
        return three + 3.5 * (three - two) - 0.5 * (two - one)

    truth = np.mean([on_tree(steps) for steps in range(1200, 1260, 6)], axis=0)
    assert_allclose(jl.price(contract, model, solvers.GeskeJohnson(3)), truth, rtol=0, atol=5e-3)


def test_kim_integral_is_near_the_true_price():
    assert_allclose(jl.price(CALLS, MARKET, KIM), ROWS.converged, rtol=2e-3)


@slow
def test_kim_integral_converges_faster_than_first_order():
    errors = [np.linalg.norm(jl.price(CALLS, MARKET, solvers.KimIntegral(n)) - ROWS.converged.values) for n in (16, 64)]
    assert np.log(errors[0] / errors[1]) / np.log(4) > 1.3


@pytest.mark.parametrize("solver", [*METHODS, KIM], ids=repr)
def test_whole_domain_gives_a_price_or_a_reason(solver):
    contract, model = american.whole_domain(300)
    call = np.asarray(contract.is_call)
    rate, income = np.where(call, model.rate, model.dividend_yield), np.where(call, model.dividend_yield, model.rate)
    refused = (rate < income) & (income < 0)
    if isinstance(solver, solvers.MethodOfLines):
        refused |= np.minimum(rate, income) * contract.expiry <= -1
    with pytest.raises(ValueError, match="two exercise boundaries"):
        jl.price(contract, model, solver)
    covered = model.replace(**{name: np.where(refused, 0.01, vars(model)[name]) for name in ("rate", "dividend_yield")})
    assert np.isfinite(jl.price(contract, covered, solver)).all()


def test_limits_and_european_options_are_exact():
    contract, model = american.options(
        "put",
        spot=[90, 90, 0, 90, 90, 90],
        strike=[100, 100, 100, 0, 100, 100],
        expiry=[0, 1, 1, 1, 1, 1],
        vol=[0.2, 0, 0.2, 0.2, 0.2, 0.2],
        rate=[0.05, 0.05, 0.05, 0.05, 0, 0.05],
        exercise=["american"] * 5 + ["european"],
    )
    for solver in METHODS:
        assert_allclose(jl.price(contract, model, solver), [10, 10, 100, 0, 13.589108, 10.214165], atol=1e-6)


def test_method_of_lines_refuses_steps_that_cannot_discount():
    with pytest.raises(ValueError, match="rate times expiry must be above -1"):
        jl.price(*american.options("call", 100.0, 100.0, 30.0, 0.2, -0.05, 0.02), solvers.MethodOfLines())


@pytest.mark.parametrize("solver", [QUADRATIC, pytest.param(solvers.LUBA(), marks=slow)], ids=repr)
def test_greeks_are_the_slopes_of_the_price(solver):
    contract, model = american.ordinary(12, seed=1, lowest_rate=0.01)
    greeks, step = jl.greeks(contract, model, solver), 1e-4

    def bumped(name, amount):
        if name == "expiry":
            return jl.price(contract.replace(expiry=contract.expiry - amount), model, solver)
        return jl.price(contract, model.shift(name, amount), solver)

    for greek, name in (("delta", "spot"), ("vega", "vol"), ("rho", "rate"), ("theta", "expiry")):
        slope = (bumped(name, step) - bumped(name, -step)) / (2 * step)
        assert_allclose(getattr(greeks, greek), slope, rtol=1e-4, atol=1e-5)
    gamma = (bumped("spot", 0.02) - 2 * greeks.price + bumped("spot", -0.02)) / 0.02**2
    assert_allclose(greeks.gamma, gamma, rtol=1e-4, atol=1e-7)


@slow
def test_float32_is_close_to_float64():
    contract, model = american.ordinary(200)
    prices = jl.price(*jax.tree.map(np.float32, (contract, model)), QUADRATIC)
    assert prices.dtype == np.float32
    assert_allclose(prices, jl.price(contract, model, QUADRATIC), rtol=0, atol=2e-4)


@slow
def test_refitting_script_improves_both_methods(capsys):
    runpy.run_path(str(ROOT / "tools" / "refit_lba_luba.py"))["main"](400)
    reports = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("RMS")]
    assert [float(words[-2]) < float(words[-5]) / 2 for words in reports] == [True, True]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: solvers.GeskeJohnson(5), "from 2 to 4"),
        (lambda: solvers.KimIntegral(10**6), "from 1 to 2,000"),
        (lambda: solvers.LBA((1, 2)), "11 finite numbers"),
        (lambda: solvers.LUBA([np.nan] * 16), "16 finite numbers"),
        (lambda: jl.price(CALLS, MARKET.replace(dividends=jl.Dividends(times=0.2, cash=1)), KIM), "cash dividends"),
    ],
)
def test_bad_settings_and_features_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
