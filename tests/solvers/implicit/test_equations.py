"""Local vol by implicit differences: against closed forms, an independent PDE, the lattice and one another."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlat as jl
from jaxlat.solvers import Auto, Lattice
from tests.support import pde

TIMES, LEVELS = np.array([0.05, 0.2, 0.5]), 100 * np.exp(0.05 * np.sinh(np.linspace(-3, 3, 13)))
WINGS = np.minimum(0.1 + np.array([[60], [25], [8]]) * np.log(LEVELS / 101) ** 2, 5)
"""10% at the money, and up to 500% in the wings."""
DIVIDENDS = [(0.125, 1.0), (0.5, 0.5)]
WINGED = jl.LocalVol(
    spot=100.0,
    rate=0.05,
    dividend_yield=0.01,
    dividends=jl.Dividends(times=[0.125, 0.5], cash=[1.0, 0.5]),
    times=TIMES,
    levels=LEVELS,
    vols=WINGS,
)
ROWS = [("put", 80, 0.05), ("put", 100, 0.05), ("call", 110, 0.1), ("put", 104, 0.2), ("call", 95, 0.2)]
OPTIONS = jl.Vanilla(**dict(zip(("kind", "strike", "expiry"), zip(*ROWS, strict=True), strict=True)))
GRID = jl.Vanilla(kind=[[["call"]], [["put"]]], strike=np.linspace(60, 150, 10), expiry=[[1e-3], [0.125], [0.3], [4]])


def by_pde(kind, strike, expiry, **terms):
    def vol(time, spots):
        return np.interp(np.log(spots + 1e-9), np.log(LEVELS), WINGS[np.searchsorted(TIMES, time)])

    market = {"rate": 0.05, "dividend_yield": 0.01, "dividends": DIVIDENDS, "knots": TIMES}
    return pde.price(pde.vanilla(kind, strike), expiry, vol, **market, **terms)


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_high_wings_match_a_pde(exercise):
    options = OPTIONS.replace(exercise=exercise)
    method = "ForwardEquation" if exercise == "european" else "BackwardEquation"
    assert all(text.startswith(method) for text in Auto().explain(options, WINGED))
    truth = [by_pde(*row, american=exercise == "american") for row in ROWS]
    assert_allclose(jl.price(options, WINGED), truth, atol=1e-3, rtol=0)


@pytest.mark.parametrize("vol", [0.0, 0.01, 0.3, 1.5])
def test_a_flat_surface_gives_the_closed_form(vol):
    market = WINGED.replace(vols=np.full_like(WINGS, vol), dividends=WINGED.dividends.replace(cash=[0.0, 0.0]))
    exact = jl.price(GRID, jl.BlackScholes(spot=100.0, vol=vol, rate=0.05, dividend_yield=0.01))
    assert_allclose(jl.price(GRID, market), exact, atol=1e-4, rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_puts_up_to_their_exercise_boundary_have_true_prices_and_vegas(dtype):
    strikes = np.linspace([105, 110, 115, 120], [118, 127, 135, 148], 40)
    puts = jl.Vanilla(kind="put", strike=strikes, expiry=[1 / 12, 0.25, 0.5, 1], exercise="american")
    truth = jl.greeks(puts, jl.BlackScholes(spot=100.0, vol=0.275, rate=0.04), Auto("high"))
    assert np.all(truth.vega[0] > 5) and np.all(truth.vega[-1] == 0)
    surface = jl.LocalVol(spot=100.0, rate=0.04, times=[0.14, 0.28, 1], levels=[50, 200], vols=np.full((3, 2), 0.275))
    puts, surface = jax.tree.map(lambda x: np.asarray(x, dtype), (puts, surface))
    found = jl.greeks(puts, surface)
    assert found.price.dtype == dtype
    assert_allclose(found.price, truth.price, atol=3e-3, rtol=0)
    assert np.sqrt(np.mean((found.vega - truth.vega) ** 2)) < 0.1


def test_a_price_does_not_depend_on_the_rest_of_the_batch():
    mixed = jl.Vanilla(kind="put", strike=[80, np.nan, 0, 100, 90], expiry=[0.05, 1, 1, 300, 0])
    prices = np.asarray(jl.price(mixed, WINGED))
    assert_array_equal(prices[:3], [jl.price(OPTIONS, WINGED)[0], np.nan, 0])
    assert 0 <= prices[3] < 1e-4 and prices[4] == 0


@pytest.mark.slow
def test_the_two_equations_agree_where_dividends_can_take_the_whole_spot():
    dividends = jl.Dividends(times=[0.125, 0.25], cash=[20.0, 5.0], proportional=[0.0, 0.1])
    market = WINGED.replace(dividends=dividends, rate=jl.Curve(times=[0.2, 1], values=[0.01, 0.06]))
    assert_allclose(*(jl.price(GRID, market, x) for x in (Auto("high"), Lattice(accuracy="high"))), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_the_gradient_in_the_surface_matches_a_bump(exercise):
    options = jl.Vanilla(kind="put", strike=[90, 100, np.nan, 105], expiry=[0.1, 0.6, 1, 0], exercise=exercise)

    def total(vols):
        return jax.numpy.nansum(jl.price(options, WINGED.replace(vols=vols)))

    bump = 1e-4 * np.random.default_rng(0).normal(size=WINGS.shape) * WINGS
    slope = np.sum(jax.grad(total)(WINGS) * bump)
    assert_allclose(slope, (total(WINGS + bump) - total(WINGS - bump)) / 2, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {"lower": 93.0, "upper": 112.0, "rebate": 0.5, "window": (0.02, 0.15)},
        {"lower": 96.0, "knock": "in"},
        {"upper": 104.0, "monitoring": [0.04, 0.08, 0.125, 0.16, 0.2]},
    ],
)
def test_barriers_under_high_wings_match_a_pde(terms):
    rows = [(*row, style) for row in ROWS[3:] for style in ("european", "american")]
    columns = dict(zip(("kind", "strike", "expiry", "exercise"), zip(*rows, strict=True), strict=True))
    truth = [by_pde(*row, american=style == "american", **terms) for *row, style in rows]
    assert_allclose(jl.price(jl.Barrier(**columns, **terms), WINGED), truth, atol=2e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "strike", "exercise", "lower", "window"),
    [
        ("call", 85, "european", 104, (0.25, 0.25)),
        ("call", 85, "european", 104, (0.6, 1)),
        ("call", 85, "american", 104, (0.25, 1)),
        ("put", 100, "american", 80, (0.125, 1)),
        ("put", 100, "american", 80, (0, 1)),
    ],
)
def test_the_jump_that_a_window_or_a_dividend_leaves_need_not_fall_on_a_node(kind, strike, exercise, lower, window):
    terms, market = {"lower": lower, "upper": 125, "window": window}, {"rate": 0.05, "dividend_yield": 0.01}
    option = jl.Barrier(kind=[kind], strike=strike, expiry=0.6, exercise=[exercise], **terms)
    american, paid = exercise == "american", [(0.125, 10), (0.5, 3)]
    truth = pde.price(
        pde.vanilla(kind, strike), 0.6, pde.flat(0.3), dividends=paid, american=american, **terms, **market
    )
    flat = WINGED.replace(vols=np.full_like(WINGS, 0.3), dividends=WINGED.dividends.replace(cash=[10, 3]))
    assert_allclose(jl.price(option, flat, Lattice()), truth, atol=2e-3, rtol=0)


@pytest.mark.slow
def test_an_american_knock_out_whose_window_opens_on_an_ex_date_matches_the_lattice():
    terms = {"lower": 80, "upper": 125, "upper_growth": 0.2, "rebate": 3, "window": (0.125, 0.1875)}
    put = jl.Barrier(kind="put", strike=98, expiry=0.25, exercise="american", **terms)
    dividends = jl.Dividends(times=[0.0625, 0.125], cash=[3, 10], proportional=[0, 0.05], model="escrowed")
    market = {"rate": 0.08, "dividend_yield": -0.01, "dividends": dividends}
    ours = jl.price(put, WINGED.replace(vols=np.full_like(WINGS, 0.23), **market), Lattice())
    assert_allclose(ours, jl.price(put, jl.BlackScholes(spot=100, vol=0.23, **market)), atol=2e-3, rtol=0)


@pytest.mark.slow
def test_dividends_may_take_the_whole_spot():
    flat = WINGED.replace(vols=np.full_like(WINGS, 0.35), dividends=WINGED.dividends.replace(cash=[90, 1]))
    market = {"rate": 0.05, "dividend_yield": 0.01, "dividends": [(0.125, 90), (0.5, 1)]}
    truth = pde.price(pde.vanilla("put", 110), 0.6, pde.flat(0.35), **market)
    ours = jl.price(jl.Vanilla(kind="put", strike=110, expiry=0.6), flat, Lattice())
    assert_allclose(ours, truth, rtol=1e-4)
