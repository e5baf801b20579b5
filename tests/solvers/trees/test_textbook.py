"""The textbook trees: published figures, a plain NumPy tree, convergence orders and limits."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlat as jl
from jaxlat import solvers
from jaxlat.benchmark.workloads import broadie_detemple
from jaxlat.numerics.extrapolation import richardson
from jaxlat.solvers.trees.schemes import SCHEMES, Step
from tests.support import quantlib_vanilla, tables

slow = pytest.mark.slow


def full_tree(sign, strike, expiry, american, market, probabilities, moves, steps):
    """Every node, one option a row. `moves` are the branches' log returns, lowest first."""
    spot, rate, sign, strike, expiry, american = (
        np.asarray(x)[..., None] for x in (market.spot, market.rate, sign, strike, expiry, american)
    )
    span, down, spacing = len(moves) - 1, moves[0][:, None], (moves[1] - moves[0])[:, None]

    def gain(step):
        return sign * (spot * np.exp(step * down + np.arange(span * step + 1) * spacing) - strike)

    values = np.maximum(gain(steps), 0)
    for step in reversed(range(steps)):
        size = span * step + 1
        values = np.exp(-rate * expiry / steps) * sum(
            p[:, None] * values[:, j : j + size] for j, p in enumerate(probabilities)
        )
        values = np.where(american, np.maximum(values, gain(step)), values)
    return values[:, 0]


def test_broadie_detemple_binomial_column():
    rows = tables.load("broadie_detemple1996_tables1_2")
    prices = jl.price(tables.vanilla(rows), tables.market(rows), solvers.Binomial(300, "hull_white"))
    np.testing.assert_allclose(prices, rows.binomial, atol=6e-4)


def test_broadie_detemple_true_values():
    rows = tables.load("broadie_detemple1996_tables1_2")
    prices = jl.price(tables.vanilla(rows), tables.market(rows), solvers.Binomial(15_000, "hull_white"))
    np.testing.assert_allclose(prices, rows.true_value, atol=6e-4)


def test_breen_binomial_column():
    rows = tables.load("breen1991_table1")
    prices = jl.price(tables.vanilla(rows), tables.market(rows), solvers.Binomial(150))
    np.testing.assert_allclose(prices, rows.binomial, atol=0.005)


@pytest.mark.parametrize(
    ("column", "solver"),
    [
        ("binomial", solvers.Binomial(6, "hull_white")),
        ("binomial_richardson", solvers.Binomial(12, "hull_white", richardson=True)),
        ("bbs", solvers.BBS(12)),
        ("bbsr", solvers.BBSR(12)),
    ],
)
def test_broadie_detemple_bbs_example(column, solver):
    # The paper priced its put as the symmetric call.
    call = jl.Vanilla(kind="call", strike=100, expiry=0.5, exercise="american")
    market = jl.BlackScholes(spot=90, vol=0.3, dividend_yield=0.05)
    published = tables.load("broadie_detemple1996_bbs_example").set_index("steps")[column][solver.steps]
    assert jl.price(call, market, solver) == pytest.approx(published, abs=6e-4)


def hard_sample(count, steps):
    """High drift, low and high vol and long expiry, with strikes out to the edge of the band."""
    rng = np.random.default_rng(5)
    expiry, vol = rng.uniform(0.1, 30, count), np.exp(rng.uniform(np.log(0.01), np.log(0.8), count))
    deviation = vol * np.sqrt(expiry)
    carry = np.clip(rng.uniform(-0.6, 0.6, count) * deviation * math.sqrt(steps) / expiry, -0.4, 0.4)
    rate = np.maximum(carry, 0) + rng.uniform(-0.03, 0.08, count)
    reach = carry * expiry * rng.random(count) + deviation * rng.uniform(-6.5, 6.5, count)
    options = jl.Vanilla(
        kind=rng.choice(["call", "put"], count),
        strike=100 * np.exp(np.clip(reach, -2.3, 8)),
        expiry=expiry,
        exercise=rng.choice(["european", "american"], count),
    )
    return options, jl.BlackScholes(spot=100.0, vol=vol, rate=rate, dividend_yield=rate - carry)


@pytest.mark.parametrize(
    ("scheme", "steps"),
    [("crr", 3), ("crr", 256), ("tian", 131), pytest.param("crr", 1023, marks=slow)]
    + [pytest.param(scheme, 501, marks=slow) for scheme in SCHEMES],
)
def test_band_moves_no_price_by_1e_8_of_the_strike(scheme, steps):
    options, market = hard_sample(400, steps)
    dt = options.expiry / steps
    step = Step(
        (market.rate - market.dividend_yield) * dt, market.vol * np.sqrt(dt), np.log(100 / options.strike), steps
    )
    p, up, down = map(np.asarray, jax.jit(lambda *x: SCHEMES[scheme].branches(Step(*x, steps)))(*step[:3]))
    expected = full_tree(
        options.sign, options.strike, options.expiry, options.american, market, (1 - p, p), (down, up), steps
    )
    valid = (p >= 0) & (p <= 1)
    result = jl.evaluate(options, market, solvers.Binomial(steps, scheme)) if not valid.all() else None
    prices = result.price if result else jl.price(options, market, solvers.Binomial(steps, scheme))
    assert valid.mean() > 0.8
    assert np.max((abs(np.asarray(prices) - expected) / options.strike)[valid]) < 1e-8


def test_trinomial_is_the_full_kamrad_ritchken_tree():
    steps, stretch = 201, math.sqrt(1.5)
    options, market = hard_sample(200, steps / 30)
    dt = options.expiry / steps
    jump = stretch * market.vol * np.sqrt(dt)
    tilt = (market.rate - market.dividend_yield - market.vol**2 / 2) * np.sqrt(dt) / (2 * stretch * market.vol)
    tree = (1 / 3 - tilt, 1 / 3 + 0 * tilt, 1 / 3 + tilt), (-jump, 0 * jump, jump)
    expected = full_tree(options.sign, options.strike, options.expiry, options.american, market, *tree, steps)
    assert np.max(abs(jl.price(options, market, solvers.Trinomial(steps)) - expected) / options.strike) < 1e-8


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("leisen_reimer", "lr"),
        *(
            pytest.param(*pair, marks=slow)
            for pair in [("jarrow_rudd", "jr"), ("tian", "tian"), ("trigeorgis", "trigeorgis"), ("joshi", "joshi4")]
        ),
    ],
)
def test_schemes_match_quantlib(ours, theirs):
    calls, market = broadie_detemple(40)
    expected = quantlib_vanilla.pricer(quantlib_vanilla.binomial(61, theirs), calls, market)()
    np.testing.assert_allclose(jl.price(calls, market, solvers.Binomial(61, ours)), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "order"),
    [(name, scheme.european_order) for name, scheme in SCHEMES.items()],
)
def test_each_scheme_has_its_order(name, order):
    """By the binomial sum on the scheme's own branches, which needs no compiled rollback."""
    from scipy.stats import binom

    calls, market = broadie_detemple(60)
    exact = np.asarray(jl.price(calls.replace(exercise="european"), market))
    counts, errors = np.array([21, 41, 81, 161]), []
    for n in counts.tolist():
        dt = calls.expiry / n
        step = Step(
            *map(
                jnp.asarray,
                ((market.rate - market.dividend_yield) * dt, market.vol * np.sqrt(dt), np.log(market.spot / 100)),
            ),
            n,
        )
        p, up, down = (np.asarray(x)[:, None] for x in SCHEMES[name].branches(step))
        ups = np.arange(n + 1)
        payoff = np.maximum(market.spot[:, None] * np.exp(ups * up + (n - ups) * down) - 100, 0)
        prices = np.exp(-market.rate * calls.expiry) * (binom.pmf(ups, n, p) * payoff).sum(axis=1)
        errors.append(np.median(abs(prices - exact)))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(
    ("make", "order"),
    [
        (solvers.Trinomial, 1),
        pytest.param(solvers.BBS, 1, marks=slow),
        pytest.param(solvers.Lattice, 1.7, marks=slow),
        *(
            pytest.param(lambda n, scheme=scheme: solvers.Binomial(n, scheme), 1, marks=slow, id=scheme)
            for scheme in SCHEMES
        ),
    ],
)
def test_american_order(make, order):
    calls, market = broadie_detemple(300)
    exact, counts = jl.price(calls, market), (32, 256)
    # Under jit, an option for which a short tree has no valid probability is NaN.
    errors = [np.nanmean(abs(jax.jit(jl.price)(calls, market, make(n)) - exact)) for n in counts]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.25)


@pytest.mark.slow
def test_averaging_and_the_control_variate():
    calls, market = broadie_detemple(20)
    european = calls.replace(exercise="european")
    six, seven = (jl.price(calls, market, solvers.Binomial(n, "hull_white")) for n in (6, 7))
    averaged = jl.price(calls, market, solvers.Binomial(6, "hull_white", average=True))
    np.testing.assert_allclose(averaged, (six + seven) / 2, rtol=1e-12)
    corrected = six - jl.price(european, market, solvers.Binomial(6, "hull_white")) + jl.price(european, market)
    controlled = jl.price(calls, market, solvers.Binomial(6, "hull_white", control_variate=True))
    np.testing.assert_allclose(controlled, np.maximum(corrected, market.spot - 100), rtol=1e-12)


@slow
def test_repeated_richardson_peels_off_each_order():
    put, market = (
        jl.Vanilla(kind="put", strike=70, expiry=4),
        jl.BlackScholes(spot=100, vol=0.5, rate=0.1),
    )  # his Fig. 3

    def error(steps, passes):
        tree = solvers.Richardson(solvers.Binomial(steps, "middle_of_tree"), passes)
        return abs(jl.price(put, market, tree) - jl.price(put, market))

    for passes in (1, 2):
        assert np.log2(error(64, passes) / error(128, passes)) == pytest.approx(passes + 1, abs=0.25)


def test_richardson_is_exact_for_uneven_counts():
    counts = [7, 13, 27]
    assert richardson([2 + 3 / n**0.5 - 5 / n for n in counts], counts, [0.5, 1]) == pytest.approx(2, abs=1e-12)


@pytest.mark.parametrize("scheme", ["leisen_reimer", "joshi"])
def test_strike_centred_schemes_far_from_the_money(scheme):
    strike = np.array([1e-6, 1, 30, 80, 100, 125, 400, 1e4, 1e9])[:, None, None]
    options = jl.Vanilla(kind=["call", "put"], strike=strike, expiry=[[1e-4], [0.02], [2.0]])
    market = jl.BlackScholes(spot=100, vol=0.1, rate=0.03, dividend_yield=0.01)
    prices = jl.price(options, market, solvers.Binomial(61, scheme))
    np.testing.assert_allclose(prices, jl.price(options, market), atol=5e-4, rtol=1e-10)


@pytest.mark.slow
def test_an_invalid_probability_is_reported():
    put = jl.Vanilla(kind="put", strike=100, expiry=1, exercise="american")
    market = jl.BlackScholes(spot=100, vol=[0.2, 0.001], rate=0.1)
    with pytest.raises(ValueError, match=r"at index 1 \(1 of 2 affected\): a probability falls outside \[0, 1\]"):
        jl.price(put, market, solvers.Binomial(64))
    result = jl.evaluate(put, market, solvers.Binomial(64))
    assert result.status.tolist() == [jl.Status.OK, jl.Status.INVALID_PROBABILITY]
    assert np.isnan(result.price).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, solvers.Binomial(256), solvers.Lattice(64)], ids=repr)
def test_awkward_american_options(solver):
    rows = [  # kind, spot, strike, rate, yield, vol, expiry, price
        ("call", 100, 80, -0.05, 0, 0.03, 3, 20),
        ("put", 36, 40, -0.012, 0, 0.2, 362 / 365, 5.781564),
        ("put", 90, 100, 0.05, 0, 0, 1, 10),
        ("call", 100, 90, 0.05, 0, 0, 1, 100 - 90 * math.exp(-0.05)),
        ("put", 100, 100, 0.05, 0.1, 0, 30, 25),  # best exercised after log(2) / 0.05 years
        ("put", 90, 100, 0.05, 0, 0.2, 0, 10),
        ("call", 90, 100, 0.05, 0, 0.2, 0, 0),
        ("call", 90, 0, 0.05, 0.02, 0.2, 1, 90),
        ("call", 90, 0, 0.05, -0.02, 0.2, 1, 90 * math.exp(0.02)),
        ("put", 90, 0, 0.05, 0, 0.2, 1, 0),
        ("put", 0, 100, 0.05, 0, 0.2, 1, 100),
        ("put", 1e-6, 100, 0.05, 0, 0.2, 1, 100 - 1e-6),
        ("put", 1e9, 100, 0.05, 0, 0.2, 1, 0),
    ]
    kind, spot, strike, rate, income, vol, expiry, expected = map(list, zip(*rows, strict=True))
    options = jl.Vanilla(kind=kind, strike=strike, expiry=expiry, exercise="american")
    greeks = jl.greeks(options, jl.BlackScholes(spot=spot, vol=vol, rate=rate, dividend_yield=income), solver)
    tolerance = np.where(np.arange(len(rows)) == 1, 1e-6 if solver is None else 3e-3, 1e-9)
    np.testing.assert_array_less(abs(np.asarray(greeks.price) - expected), tolerance)
    assert np.isfinite(greeks).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: solvers.Binomial(0), "steps must be from 1 to 200,000"),
        (lambda: solvers.Trinomial(10**9), "steps must be from"),
        (lambda: solvers.Binomial(10.5), "must be a Python integer"),
        (lambda: solvers.Binomial(10, "cox"), "scheme must be one of 'crr'"),
        (lambda: solvers.Binomial(4, richardson=3), "too few|at least"),
        (lambda: solvers.Richardson(solvers.Analytic()), "converges with its step count"),
        (lambda: solvers.Auto("best"), "accuracy must be one of"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
