"""Barrier options on the lattice."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlat as jl
from jaxlat import solvers
from tests.support import books, tables

AMERICAN = {"exercise": "american"}


def barrier_terms(rows):
    defaults = {"lower": 0.0, "upper": np.inf, "rebate": 0.0, "lower_growth": 0.0, "upper_growth": 0.0}
    return books.option_terms(rows) | {name: books.column(rows, name, default) for name, default in defaults.items()}


def prices(rows, knock="out"):
    terms = barrier_terms(rows)
    if "monitoring" in rows[0]:
        terms["monitoring"] = books.schedule(rows, "monitoring", 256, np.inf)
    window = tuple(books.column(rows, "window", (0, np.inf)).T)
    contract = jl.Barrier(**terms, knock=knock, window=window)
    return np.asarray(jl.price(contract, books.market(rows), books.LATTICE))


def closed_form(rows, knock="out"):
    terms = barrier_terms(rows)
    defaults = {"spot": 100.0, "vol": 0.25, "rate": 0.05, "dividend_yield": 0.0}
    market = jl.BlackScholes(**{name: books.column(rows, name, default) for name, default in defaults.items()})
    return np.asarray(jl.price(jl.Barrier(**terms, knock=knock), market, solvers.Analytic()))


def random_rows(count, seed):
    """Single and double barriers, a fifth of them 0.1% from the spot and a third of them moving."""
    rng = np.random.default_rng(seed)

    def gap():
        return 0.001 if rng.random() < 0.2 else rng.uniform(0.01, 0.4)

    return [
        {
            "kind": rng.choice(["call", "put"]),
            "strike": rng.uniform(80, 120),
            "expiry": rng.uniform(0.1, 2),
            "vol": rng.uniform(0.1, 0.6),
            "rate": rng.uniform(-0.01, 0.1),
            "dividend_yield": rng.uniform(0, 0.06),
            "rebate": rng.choice([0.0, 3.0]),
            "lower": 100 * np.exp(-gap()) if i % 3 != 0 else 0.0,
            "upper": 100 * np.exp(gap()) if i % 3 != 1 else np.inf,
            "lower_growth": rng.uniform(-0.1, 0.1) * (i > 2 * count / 3),
            "upper_growth": rng.uniform(-0.1, 0.1) * (i > 2 * count / 3),
        }
        for i in range(count)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("knock", ["out", "in"])
def test_matches_the_closed_forms(knock):
    rows = random_rows(300, seed=1)
    errors = abs(prices(rows, knock) - closed_form(rows, knock))
    assert np.quantile(errors, 0.99) < 2e-4
    assert errors.max() < 1e-3


def test_rogers_stapleton_tables():
    table = tables.load("rogers_stapleton1998_barriers").drop_duplicates("table").dropna(subset="lower")
    table = table.fillna({"upper": np.inf, "upper_growth": 0})
    rows = [row | {"window": (0, row["window_end"])} for row in table.to_dict("records")]
    assert_allclose(prices(rows), table.converged, atol=5e-5, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("knock", ["out", "in"])
def test_american_exercise_dividends_and_windows_match_a_pde(knock):
    dividends = {"dividends": [(0.25, 2.0), (0.75, 2.0)]}
    rows = [
        AMERICAN | {"lower": 90.0},
        AMERICAN | {"upper": 110.0, "rebate": 2.0},
        AMERICAN | {"lower": 70.0, "upper": 120.0, "rebate": 1.0} | dividends,
        AMERICAN | {"kind": "call", "upper": 130.0, "dividend_yield": 0.06},
        AMERICAN | {"kind": "call", "lower": 95.0, "strike": 90.0} | dividends,
        AMERICAN | {"lower": 85.0, "window": (0.25, 0.6)},
        {"kind": "call", "lower": 90.0, "rebate": 1.0} | dividends,
        {"kind": "call", "lower": 80.0, "upper": 125.0, "window": (0.5, 1.0)} | dividends,
        {"spot": 88.0, "lower": 90.0, "window": (0.1, 0.5)},
    ]
    assert_allclose(prices(rows, knock), [books.by_pde(row, knock=knock) for row in rows], atol=1e-3, rtol=0)


@pytest.mark.slow
def test_in_plus_out_is_the_vanilla_for_european_options_only():
    terms = {"vol": [0.2, 0.35, 0.25], "rate": [0.02, 0.08, 0.05], "proportional": [(0.4, 0.03)], "window": (0.1, 0.9)}
    rows = [row | terms | {"rebate": 0.0} for row in random_rows(48, seed=2)]
    vanilla = jl.price(jl.Vanilla(**books.option_terms(rows)), books.market(rows))
    assert_allclose(prices(rows, "in") + prices(rows, "out"), vanilla, atol=5e-4, rtol=0)
    put = [AMERICAN | {"lower": 90.0}]
    assert prices(put, "in") + prices(put, "out") > prices([AMERICAN]) + 1


@pytest.mark.slow
def test_a_spot_at_or_past_a_live_barrier():
    rows = [
        {"spot": spot, "lower": 90.0, "upper": 110.0, "rebate": 2.0, "exercise": exercise}
        for exercise in ("european", "american")
        for spot in (20.0, 89.9, 90.0, 110.0, 130.0)
    ]
    assert (prices(rows) == 2).all()
    vanilla = [books.by_pde({"spot": row["spot"], "exercise": row["exercise"]}) for row in rows]
    assert_allclose(prices(rows, "in"), vanilla, atol=1e-3, rtol=0)
    assert prices([{"kind": "call", "spot": 0.1, "lower": 0.5, "strike": 1.9}]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("knock", ["out", "in"])
def test_limits_match_the_closed_forms(knock):
    limits = [{"vol": 0.0}, {"expiry": 0.0}, {"spot": 0.0}, {"strike": 0.0}, {"rate": 0.0}, {"dividend_yield": 0.05}]
    limits += [{"vol": 0.0, "dividend_yield": 0.2}, {"expiry": 1e-4}, {"lower_growth": 0.5}, {"vol": 2.0}]
    sides = [{"lower": 90.0}, {"upper": 103.0}, {"lower": 80.0, "upper": 130.0}, {"lower": 99.9, "upper": 100.1}, {}]
    rows = [
        {"kind": kind, "rebate": 1.0, "strike": 101.0} | side | limit
        for kind, side, limit in itertools.product(("call", "put"), sides, limits)
    ]
    assert_allclose(prices(rows, knock), closed_form(rows, knock), atol=1e-3, rtol=0)


@pytest.mark.slow
def test_american_exercise_on_a_known_path():
    falling = AMERICAN | {"vol": 0.0, "dividend_yield": 0.25, "lower": 90.0}
    hit = np.log(100 / 90) / 0.2
    assert_allclose(prices([falling]), 10 * np.exp(-0.05 * hit))
    assert_allclose(prices([falling], "in"), 100 * (np.exp(-0.05) - np.exp(-0.25)))


@pytest.mark.slow
def test_discrete_monitoring_matches_a_pde():
    monthly = {"monitoring": list(np.arange(1, 13) / 12)}
    rows = [
        monthly | {"kind": "call", "upper": 130.0, "rebate": 2.0},
        monthly | AMERICAN | {"lower": 85.0, "upper": 115.0},
        monthly | {"spot": 94.0, "kind": "call", "lower": 95.0, "dividends": [(0.25, 2.0), (0.6, 2.0)]},
        monthly | {"lower": 90.0, "window": (0.3, 0.8)},
    ]
    assert_allclose(prices(rows), [books.by_pde(row) for row in rows], atol=1e-3, rtol=0)


@pytest.mark.slow
def test_discrete_monitoring_matches_monte_carlo():
    dates = np.arange(1, 13) / 12
    shocks = np.random.default_rng(3).standard_normal((200_000, 12))
    paths = 100 * np.exp((0.05 - 0.25**2 / 2) * dates + 0.25 * np.cumsum(shocks, axis=1) / np.sqrt(12))
    alive = (paths > 90 * np.exp(0.05 * dates)).all(axis=1) & (paths < 140).all(axis=1)
    payoffs = np.exp(-0.05) * alive * np.maximum(paths[:, -1] - 100, 0)
    row = {"kind": "call", "lower": 90.0, "lower_growth": 0.05, "upper": 140.0, "monitoring": dates}
    assert abs(prices([row]) - payoffs.mean()) < 3 * payoffs.std() / np.sqrt(len(payoffs))


@pytest.mark.slow
def test_discrete_monitoring_converges_to_continuous():
    row, counts = {"kind": "call", "lower": 90.0}, np.array([16, 64, 256])
    discrete = prices([row | {"monitoring": np.arange(1, count + 1) / count} for count in counts])
    gaps = discrete - closed_form([row])
    assert 0.4 < -np.polyfit(np.log(counts), np.log(gaps), 1)[0] < 0.6
    # The limit is approached as if the barrier stood 0.5826 of one interval's deviation further away.
    assert_allclose(discrete[-1], closed_form([row | {"lower": 90 * np.exp(-0.5826 * 0.25 / 16)}]), atol=5e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("knock", ["out", "in"])
def test_bermudan_lies_between_european_and_american(knock):
    contract = jl.Barrier(kind="put", strike=100.0, expiry=1.0, upper=105.0, knock=knock)
    dates = np.where(np.arange(64) < [[1], [4], [64]], np.arange(1, 65) / [[1], [4], [64]], np.inf)
    market = jl.BlackScholes(spot=100.0, vol=0.25, rate=0.05)
    once, quarterly, often = jl.price(contract.replace(exercise=jl.Bermudan(times=dates)), market)
    american = books.by_pde(AMERICAN | {"upper": 105.0, "knock": knock})
    assert_allclose(once, closed_form([{"upper": 105.0}], knock)[0], atol=1e-4, rtol=0)
    assert once < quarterly < often < american < often + 0.01


@pytest.mark.slow
def test_greeks_match_the_closed_form():
    rows = [row for row in random_rows(300, seed=4) if row["lower"] == 0]
    contract = jl.Barrier(**books.option_terms(rows), **{x: books.column(rows, x, 0) for x in ("upper", "rebate")})
    market = jl.BlackScholes(spot=np.full(len(rows), 100.0), **{x: books.column(rows, x, 0) for x in ("vol", "rate")})

    def sensitivities(solver):
        greeks = jl.greeks(contract, market, solver)
        in_level = jax.grad(lambda upper: jl.price(contract.replace(upper=upper), market, solver).sum())
        return np.array([*greeks[1:], in_level(contract.upper)])

    found, exact = sensitivities(solvers.Lattice()), sensitivities(solvers.Analytic())
    assert (np.mean(abs(found - exact) <= 0.005 * abs(exact), axis=1) >= 0.95).all()
