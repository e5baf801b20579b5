"""The closed forms for barrier options."""

import itertools

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.linalg import solve_banded

import jaxlat as jl
from jaxlat import solvers
from tests.support import tables

ANALYTIC = solvers.Analytic()
USUAL = {
    "kind": "call",
    "strike": 100.0,
    "expiry": 1.0,
    "lower": 0.0,
    "upper": np.inf,
    "rebate": 0.0,
    "lower_growth": 0.0,
    "upper_growth": 0.0,
    "spot": 100.0,
    "vol": 0.25,
    "rate": 0.05,
    "dividend_yield": 0.02,
}
MARKET = ("spot", "vol", "rate", "dividend_yield")


def book(knock="out", **changes):
    """Every field as an array, so that all tests share a few compiled programs."""
    fields = dict(zip(USUAL, np.broadcast_arrays(*(USUAL | changes).values(), np.ones(2)[:, None]), strict=False))
    market = jl.BlackScholes(**{name: fields.pop(name) for name in MARKET})
    return jl.Barrier(knock=knock, **fields), market


def price(knock="out", **changes):
    return np.asarray(jl.price(*book(knock, **changes), ANALYTIC))[0]


def vanilla(**changes):
    contract, market = book(**changes)
    return np.asarray(jl.price(jl.Vanilla(kind=contract.kind, strike=contract.strike, expiry=contract.expiry), market))[
        0
    ]


def sample(count, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "kind": rng.choice(["call", "put"], count),
        "strike": rng.uniform(60, 140, count),
        "expiry": rng.integers(10, 1500, count) / 365,
        "lower": 100 * np.exp(-(10 ** rng.uniform(-3, 0, count))),
        "upper": 100 * np.exp(10 ** rng.uniform(-1.5, 0, count)),
        "vol": rng.uniform(0.1, 0.6, count),
        "rate": rng.uniform(0, 0.1, count),
        "dividend_yield": rng.uniform(0, 0.1, count),
    }


def quantlib(option, make, engine):
    today = ql.Settings.instance().evaluationDate
    days = ql.Actual365Fixed()
    rate, income = (ql.YieldTermStructureHandle(ql.FlatForward(today, option[k], days)) for k in MARKET[2:])
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), option["vol"], days))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if option["kind"] == "call" else ql.Option.Put, option["strike"])
    instrument = make(payoff, ql.EuropeanExercise(today + round(365 * option["expiry"])))
    instrument.setPricingEngine(
        engine(ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), income, rate, vol))
    )
    return instrument.NPV()


def each(options):
    return [dict(zip(options, row, strict=True)) for row in zip(*options.values(), strict=True)]


@pytest.mark.parametrize("knock", ["out", "in"])
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_one_barrier_with_a_rebate_matches_quantlib(side, knock):
    options = sample(100)
    del options["upper" if side == "lower" else "lower"]
    style = getattr(ql.Barrier, ("Down" if side == "lower" else "Up") + knock.title())
    truth = [
        quantlib(o, lambda *terms, o=o: ql.BarrierOption(style, o[side], 3, *terms), ql.AnalyticBarrierEngine)
        for o in each(options)
    ]
    np.testing.assert_allclose(price(knock, rebate=3.0, **options), truth, rtol=0, atol=1e-10)


def sine_series(o):
    """A double knock-out from the eigenfunctions of the corridor, which share nothing with images."""
    low, high, strike = (np.log(o[name] / 100) for name in ("lower", "upper", "strike"))
    tilt = (o["rate"] - o["dividend_yield"]) / o["vol"] ** 2 - 0.5
    waves, sign = np.pi * np.arange(1, 2000) / (high - low), 1 if o["kind"] == "call" else -1
    ends = np.array([np.clip(strike, low, high), high if sign > 0 else low])[:, None]
    asset, cash = (np.exp(k * ends + 1j * waves * (ends - low)) / (k + 1j * waves) for k in (tilt + 1, tilt))
    payoff = np.diff(100 * asset - o["strike"] * cash, axis=0).imag
    decay = np.exp(-(o["rate"] + (tilt**2 + waves**2) * o["vol"] ** 2 / 2) * o["expiry"])
    return 2 / (high - low) * np.sum(np.sin(-waves * low) * decay * payoff)


def test_two_barriers_match_the_sine_series():
    options = sample(300)
    np.testing.assert_allclose(price(**options), [sine_series(o) for o in each(options)], rtol=0, atol=1e-11)


def test_rogers_stapleton_tables():
    rows = tables.load("rogers_stapleton1998_barriers").query("steps == 25 and table != '6c'")
    rows = rows.fillna({"lower": 0, "upper": np.inf, "lower_growth": 0, "upper_growth": 0})
    fields = {name: rows[name].to_numpy(float) for name in USUAL if name in rows and name != "kind"}
    np.testing.assert_allclose(price(**fields), rows.converged, rtol=0, atol=1e-8)


def finite_differences(option, nodes):
    """A knock-out's rebate alone, by Crank-Nicolson on a grid that stretches with the corridor."""
    o = USUAL | option
    low, width = np.log(o["lower"] / o["spot"]), np.log(o["upper"] / o["lower"])
    widening, place = o["upper_growth"] - o["lower_growth"], np.linspace(0, 1, nodes + 1)
    values = np.where((place == 0) | (place == 1), 1.0, 0)
    times = o["expiry"] * (1 - np.linspace(0, 1, nodes + 1) ** 3)
    for later, now in itertools.pairwise(times):
        spacing = (width + widening * (later + now) / 2) / nodes
        drift = o["rate"] - o["dividend_yield"] - o["vol"] ** 2 / 2 - o["lower_growth"] - widening * place[1:-1]
        spread, carry = o["vol"] ** 2 / 2 / spacing**2, drift / 2 / spacing
        up, middle, down = ((later - now) / 2 * x for x in (spread + carry, -2 * spread - o["rate"], spread - carry))
        bands = np.zeros((3, nodes + 1))
        bands[0, 2:], bands[1], bands[2, :-2] = -up, np.r_[1, np.full(nodes - 1, 1 - middle), 1], -down
        values[1:-1] += up * values[2:] + middle * values[1:-1] + down * values[:-2]
        values = solve_banded((1, 1), bands, values)
    around = np.argsort(abs(place + low / width))[:5]
    return np.polyfit(place[around] + low / width, values[around], 4)[-1]


@pytest.mark.parametrize(
    "option",
    [
        {"lower": 80.0, "upper": 130.0},
        {"lower": 80.0, "upper": 130.0, "lower_growth": 0.1, "upper_growth": -0.15},
        {"lower": 92.0, "upper": 105.0, "lower_growth": -0.2, "upper_growth": 0.1},
        {"lower": 98.0, "upper": 103.0},
        {"lower": 70.0, "upper": 150.0, "rate": -0.02, "dividend_yield": 0.0, "vol": 0.2},  # the root is 0
        {"lower": 50.0, "upper": 250.0, "rate": -0.06, "dividend_yield": -0.07, "vol": 0.15, "expiry": 30.0},
        {"lower": 90.0, "upper": 120.0, "rate": 0.1, "dividend_yield": -0.1, "vol": 0.05},
    ],
)
def test_rebate_at_either_barrier_matches_finite_differences(option):
    coarse, fine = (finite_differences(option, nodes) for nodes in (300, 600))
    assert price(kind="put", strike=0.0, rebate=1.0, **option) == pytest.approx((4 * fine - coarse) / 3, abs=2e-7)


def test_a_distant_second_barrier_changes_nothing():
    options = sample(200) | {"rebate": 2.0, "lower_growth": 0.05, "rate": np.linspace(-0.1, 0.1, 200)}
    far, none = (price(**options | {"upper": level}) for level in (1e9, np.inf))
    np.testing.assert_allclose(far, none, rtol=0, atol=1e-11)


def test_in_plus_out_is_the_vanilla_and_at_rate_zero_the_rebate():
    options = sample(200) | {"rebate": 2.0, "rate": 0.0, "lower_growth": np.linspace(-0.3, 0.3, 200)}
    np.testing.assert_allclose(price("in", **options) + price(**options), vanilla(**options) + 2, rtol=0, atol=1e-11)


def test_a_spot_at_or_past_the_barrier():
    options = {"spot": np.array([0.0, 0.1, 80, 120, 500]), "lower": 80.0, "upper": 120.0, "rebate": 3.0}
    np.testing.assert_array_equal(price(**options), 3)
    np.testing.assert_allclose(price("in", **options), vanilla(**options))
    assert price(spot=0.1, lower=0.5, strike=1.9) == 0


@pytest.mark.parametrize("lower", [0.0, 90.0])
def test_low_vol_tends_to_the_forward_path(lower):
    options = {"vol": np.array([0, 1e-14, 1e-9, 1e-6, 1e-4]), "rebate": 3.0, "lower": lower}
    np.testing.assert_allclose(price(upper=102.0, **options), 3 / 1.02 ** (0.05 / 0.03), atol=1e-6)
    np.testing.assert_allclose(price(upper=104.0, **options), vanilla(**options), atol=1e-12)


def test_a_rate_beyond_the_series_is_refused():
    with pytest.raises(ValueError, match="rate times expiry must be at least -2"):
        price(lower=90.0, rebate=1.0, rate=-0.1, expiry=30.0)


@pytest.mark.slow
def test_greeks_match_differences():
    options = USUAL | sample(60) | {"rebate": 2.0, "rate": np.linspace(-0.05, 0.1, 60), "lower_growth": 0.02}
    options["upper"][::2], options["strike"][:4] = np.inf, options["lower"][:4]
    greeks = jl.greeks(*book(**options), ANALYTIC)
    for greek, name in zip(("delta", "vega", "rho", "dividend_rho"), MARKET, strict=True):
        up, down = (price(**options | {name: options[name] + step}) for step in (1e-6, -1e-6))
        np.testing.assert_allclose(getattr(greeks, greek)[0], (up - down) / 2e-6, rtol=1e-6, atol=1e-6)
    spot, vol, rate, income = (options[name] for name in MARKET)
    flow = greeks.theta[0] + (rate - income) * spot * greeks.delta[0] + (vol * spot) ** 2 / 2 * greeks.gamma[0]
    np.testing.assert_allclose(flow, rate * greeks.price[0], atol=1e-8)


def whole_domain(count):
    rng = np.random.default_rng(1)

    def spread(low, high, *limits):
        return np.where(rng.random(count) < 0.1, rng.choice(limits, count), 10 ** rng.uniform(low, high, count))

    return {
        "kind": rng.choice(["call", "put"], count),
        "strike": spread(0, 3, 0.0, 100.0),
        "expiry": spread(-6, 1.3, 0.0),
        "spot": np.where(rng.random(count) < 0.9, 100, spread(0, 3, 0.0)),
        "lower": 100 * np.exp(-spread(-5, 0.5, np.inf)),
        "upper": 100 * np.exp(spread(-5, 0.5, np.inf)),
        "vol": spread(-7, 0.7, 0.0),
        "rebate": 1.0,
    } | {
        name: rng.choice([-0.09, 0.2], count) * spread(-2, 0, 0.0)
        for name in ("rate", "dividend_yield", "lower_growth", "upper_growth")
    }


@pytest.mark.slow
def test_the_whole_domain_is_within_bounds_with_finite_greeks():
    options = whole_domain(5000)
    greeks = jl.greeks(*book(**options), ANALYTIC)
    assert np.isfinite(greeks).all()
    most = vanilla(**options) + np.maximum(1, np.exp(-options["rate"] * options["expiry"]))
    assert ((greeks.price[0] >= 0) & (greeks.price[0] <= most + 1e-9)).all()


@pytest.mark.slow
def test_float32_and_reverse_mode_over_the_whole_domain():
    single = jax.tree.map(np.float32, book(**whole_domain(2000)))
    greeks = jl.greeks(*single, ANALYTIC)
    assert np.isfinite(greeks).all()
    exact = jl.price(*jax.tree.map(np.float64, single), ANALYTIC)
    assert np.quantile(abs(greeks.price - exact), 0.99) < 5e-4
    slopes = jax.grad(lambda pair: jl.price(*pair, ANALYTIC).sum())(single)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
