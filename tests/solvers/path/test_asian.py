"""Asian options under Auto, in closed form and by approximation."""

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat import solvers
from tests.support import asian as references
from tests.support import tables
from tests.support.asian import asians, klassen

slow = pytest.mark.slow
MARKET = jl.BlackScholes(spot=100.0, vol=0.3, rate=0.05, dividend_yield=0.02)
CALL = jl.Asian(kind="call", strike=100.0, expiry=1.0)
TOLERANCES = {"european": {"standard": 1e-4, "high": 5e-6}, "american": {"standard": 3e-3, "high": 1e-3}}


def table_cases():
    quick = {("european", False, False, "standard")}
    for exercise, by_accuracy in TOLERANCES.items():
        for floating, discrete in [(False, False), (False, True), (True, False), (True, True)]:
            for accuracy in by_accuracy if len(klassen(exercise, floating, discrete)) else ():
                case = exercise, floating, discrete, accuracy
                yield pytest.param(*case, marks=() if case in quick else slow)


@pytest.mark.parametrize(("exercise", "floating", "discrete", "accuracy"), list(table_cases()))
def test_klassens_tables(exercise, floating, discrete, accuracy):
    rows = klassen(exercise, floating, discrete)
    prices = jl.price(*asians(rows), solvers.Auto(accuracy))
    np.testing.assert_allclose(prices, rows.truth, rtol=0, atol=TOLERANCES[exercise][accuracy])


@slow
def test_table_11_greeks_and_theta_of_a_seasoned_average():
    rows = tables.load("klassen2001_table11")
    contract, market = asians(rows)
    start, accrued = np.array([[0.0], [-0.5], [0.3]]), 90.0
    greeks = jl.greeks(contract.replace(start=start, accrued_average=accrued), market)
    np.testing.assert_allclose(greeks.delta[0], rows.converged_delta, rtol=1e-3)
    np.testing.assert_allclose(greeks.gamma[0], rows.converged_gamma, rtol=1e-3)
    # Time passes and the spot stays: theta then obeys the Black-Scholes equation.
    expected = 0.09 * (greeks.price - 100 * greeks.delta) - 0.5**2 / 2 * 100**2 * greeks.gamma
    np.testing.assert_allclose(greeks.theta, expected, atol=2e-3)


@slow
@pytest.mark.parametrize(
    ("past", "noise"),
    [({"start": -0.25}, 1), ({"fixings": np.arange(-2, 7) / 6}, 3)],  # the bumps reach the kink at the strike
    ids=["continuous", "few_fixings"],
)
def test_american_greeks_are_slopes_of_the_price(past, noise):
    contract = CALL.replace(exercise="american", accrued_average=98.0, **past)
    greeks, bumps = jl.greeks(contract, MARKET), np.array([-1.0, 0.0, 1.0])

    def bumped(field, size):
        """The grid moves with the inputs, so differences need a finer one."""
        return np.asarray(jl.price(contract, MARKET.shift(field, size * bumps), solvers.Auto("high")))

    assert greeks.gamma == pytest.approx(np.diff(bumped("spot", 4), 2)[0] / 16, rel=0.01 * noise)
    for name, field, size in (
        ("delta", "spot", 1),
        ("vega", "vol", 0.02),
        ("rho", "rate", 0.02),
        ("dividend_rho", "dividend_yield", 0.02),
    ):
        down, _, up = bumped(field, size)
        assert getattr(greeks, name) == pytest.approx((up - down) / (2 * size), rel=2e-3 * noise)
    expected = 0.05 * greeks.price - 0.03 * 100 * greeks.delta - 0.3**2 / 2 * 100**2 * greeks.gamma
    if "fixings" in past:  # today's fixing moves with the spot, which adds to delta and gamma
        assert expected < greeks.theta < 0


@slow
@pytest.mark.parametrize("table", [6, 7])
def test_finite_differences_confirm_klassens_american_values(table):
    rows = tables.load("klassen2001_tables6_7").query(f"table == {table}")
    terms = rows.strike.to_numpy(), *rows.iloc[0][["spot", "expiry", "vol", "rate"]]
    rough, fine = (references.american_call_by_differences(*terms, steps) for steps in (64, 128))
    np.testing.assert_allclose(2 * fine - rough, rows.aba, rtol=0, atol=3e-3)


@pytest.mark.parametrize(
    ("average", "strike"),
    [("arithmetic", 95.0), pytest.param("arithmetic", None, marks=slow), ("geometric", None)],
)
def test_seasoned_irregular_schedule_with_curves_against_monte_carlo(average, strike):
    fixings = np.array([0.71, -0.3, -0.05, 0.0, 0.04, 0.4, 0.43, 0.9, 1.7, np.inf])
    market = MARKET.replace(
        vol=jl.Curve(times=[0.5, 2.0], values=[0.2, 0.35]),
        rate=jl.Curve(times=[0.25, 2.0], values=[0.01, 0.06]),
        dividends=jl.Dividends(times=[0.4, 0.8], proportional=[0.03, 0.02]),
    )
    t = np.array([0.04, 0.4, 0.43, 0.71, 0.9, 1.0])
    interest = 0.01 * np.minimum(t, 0.25) + 0.06 * np.maximum(t - 0.25, 0)
    drops = np.log(0.97) * (t >= 0.4) + np.log(0.98) * (t >= 0.8)
    variances = 0.2**2 * np.minimum(t, 0.5) + 0.35**2 * np.maximum(t - 0.5, 0)
    spots = references.simulate(t, 100.0, interest - 0.02 * t + drops, variances)
    there, back = (np.log, np.exp) if average == "geometric" else (np.positive, np.positive)
    mean = back((2 * there(93.0) + there(100.0) + there(spots[..., :-1]).sum(axis=-1)) / 8)
    gains = np.exp(-interest[-1]) * (spots[..., -1] - mean if strike is None else mean - strike)

    contract = jl.Asian(
        kind=["call", "put"], strike=strike, expiry=1.0, average=average, fixings=fixings, accrued_average=93.0
    )
    prices = jl.price(contract, market)
    for price, sign in zip(prices, (1, -1), strict=True):
        truth, error = references.mean_and_error(np.maximum(sign * gains, 0))
        assert abs(price - truth) < 4 * error < 0.08
    if strike is not None:  # put-call parity
        forward = (2 * 93 + 100 + 100 * np.exp(interest - 0.02 * t + drops)[:-1].sum()) / 8
        assert prices[0] - prices[1] == pytest.approx(np.exp(-interest[-1]) * (forward - strike), abs=1e-10)


@slow
@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_lattice_without_exercise_dates_is_european(average):
    market = MARKET.replace(
        vol=jl.Curve(times=[0.5, 2.0], values=[0.2, 0.35]), dividends=jl.Dividends(times=[0.4], proportional=[0.03])
    )
    contract = CALL.replace(kind=[["call"], ["put"]], average=average, start=[-1, 0, 0.6, 1], accrued_average=104.0)
    bermudan = jl.price(contract.replace(exercise=jl.Bermudan(times=[np.inf])), market)
    np.testing.assert_allclose(bermudan, jl.price(contract, market), rtol=0, atol=2e-3)


def test_closed_forms():
    rows = tables.load("klassen2001_table1")
    np.testing.assert_allclose(jl.price(*asians(rows), solvers.Analytic()), rows.analytic, rtol=0, atol=1e-9)
    figure_9 = CALL.replace(strike=110.0, average="geometric"), jl.BlackScholes(spot=100.0, vol=0.3, rate=0.1)
    assert jl.price(*figure_9, solvers.Analytic()) == pytest.approx(4.440155210, abs=1e-9)
    with pytest.raises(ValueError, match="strike must be 0 for an arithmetic average"):
        jl.price(CALL, MARKET, solvers.Analytic())


def test_approximations_match_klassens_columns():
    curran = jl.price(*asians(tables.load("klassen2001_table9")), solvers.Curran())
    np.testing.assert_allclose(curran, [14.9627, 8.8003, 4.6694, 18.1386, 12.9753, 9.0737], rtol=0, atol=5e-5)
    matched = jl.price(*asians(tables.load("klassen2001_table8").query("vol == 0.5")), solvers.TurnbullWakeman())
    np.testing.assert_allclose(matched, [13.3933198, 19.0300189, 22.9822101, 23.9267448], rtol=0, atol=1e-7)


def test_limits_of_a_european_average():
    strike, expiry, start, spot, vol, truth = np.array(
        [
            (90, 1, 0, 100, 0, 10 * np.exp(-0.05)),
            (90, 0, 0, 100, 0.3, 10),
            (90, 0, -1, 100, 0.3, 30),
            (0, 1, 0, 100, 0.3, 100 * np.exp(-0.05)),
            (50, 1, -1, 0, 0.3, 10 * np.exp(-0.05)),
            (50, 1, -1, 100, 0.3, 60 * np.exp(-0.05)),
            (1e6, 1, 0, 100, 0.3, 0),
        ]
    ).T
    contract = jl.Asian(kind="call", strike=strike, expiry=expiry, start=start, accrued_average=120.0)
    market = jl.BlackScholes(spot=spot, vol=vol, rate=0.05, dividend_yield=0.05)
    np.testing.assert_allclose(jl.price(contract, market), truth, rtol=0, atol=1e-6)


def test_american_without_vol_exercises_at_the_best_time():
    contract = CALL.replace(strike=90.0, expiry=10.0, exercise="american")
    t = np.linspace(1e-9, 10, 100_001)
    best = np.max(np.exp(-0.2 * t) * (100 * np.expm1(0.1 * t) / (0.1 * t) - 90))
    assert jl.price(contract, MARKET.replace(vol=0.0, rate=0.2, dividend_yield=0.1)) == pytest.approx(best, abs=1e-4)


@slow
def test_sweep_of_the_whole_domain():
    rng, count = np.random.default_rng(0), 48

    def draw(low, high, *special):
        values = np.exp(rng.uniform(np.log(low), np.log(high), count))
        return np.where(rng.random(count) < 0.15, rng.choice(special, count), values)

    expiry, strike = draw(1e-3, 20, 0), draw(30, 300, 0)
    contract = jl.Asian(
        kind=rng.choice(["call", "put"], count),
        strike=strike,
        expiry=expiry,
        exercise=rng.choice(["european", "american"], count),
        start=expiry * rng.choice([-20, -1, 0, 0.5, 1], count),
        accrued_average=draw(50, 200, 0),
    )
    rate, income = draw(0.01, 0.2, 0, -0.02), draw(0.01, 0.2, 0)
    market = jl.BlackScholes(spot=draw(50, 200, 0), vol=draw(0.01, 0.65, 0, 1e-6), rate=rate, dividend_yield=income)
    greeks = jl.greeks(contract, market, solvers.Auto("fast"))
    assert np.isfinite(greeks).all()
    mean = jl.price(contract.replace(kind="call", strike=0.0, exercise="european"), market, solvers.Analytic())
    floor = np.maximum(contract.sign * (mean - strike * np.exp(-rate * expiry)), 0)
    most = np.maximum(market.spot, contract.accrued_average) * (1 + market.vol * np.sqrt(expiry))
    ceiling = np.where(contract.is_call, most, strike) * np.exp(np.maximum(-rate, 0) * expiry)
    assert np.all((greeks.price >= floor - 0.02) & (greeks.price <= ceiling + 1e-9))


@slow
def test_float32():
    rows = klassen("european", floating=False, discrete=False)
    prices = jl.price(*jax.tree.map(np.float32, asians(rows)))
    assert prices.dtype == np.float32
    np.testing.assert_allclose(prices, rows.truth, rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"start": -0.5}, "start must not be in the past unless accrued_average is given"),
        ({"fixings": [-0.1, 0.5]}, "fixings must not be in the past unless accrued_average"),
        ({"start": 1.5}, "start must not be after expiry"),
        ({"fixings": [1.5, np.inf]}, "fixings must include a time at or before expiry"),
        ({"fixings": [0.5], "start": 0.2}, "start must be 0 when fixings"),
        ({"fixings": []}, "fixings must list at least one time"),
        ({"start": -1.0, "average": "geometric", "accrued_average": 0.0}, "must be positive for a geometric"),
        ({"exercise": "american", "expiry": 200.0}, r"vol \* sqrt\(expiry\) must be at most"),
    ],
)
def test_bad_input_is_named(fields, message):
    with pytest.raises(ValueError, match=message):
        jl.price(CALL.replace(**fields), MARKET)


def test_solvers_refuse_what_they_cannot_price():
    with pytest.raises(ValueError, match=r"Curran cannot handle floating strikes.*AverageTree"):
        jl.price(CALL.replace(strike=None), MARKET, solvers.Curran())
    with pytest.raises(ValueError, match="exercise must be 'european'"):
        jl.price(CALL.replace(exercise=["european", "american"]), MARKET, solvers.TurnbullWakeman())
    with pytest.raises(ValueError, match="cash dividends"):
        jl.price(CALL, MARKET.replace(dividends=jl.Dividends(times=[0.5], cash=[1.0])), solvers.Curran())
