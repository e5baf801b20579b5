"""Over the whole domain, `Auto` gives a price within its no-arbitrage bounds and finite gradients, or a status."""

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat import solvers

slow = pytest.mark.slow
FAST = solvers.Auto("fast")


def draw(count, seed):
    """Expiries from a minute to 50 years, vols to 300% and rates from -10% to 50%, with some of each exact limit."""
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    def sometimes(limit, values):
        return np.where(rng.random(count) < 0.04, limit, values)

    def rates():
        return sometimes(0, rng.uniform(-0.1, 0.5, count) * rng.choice([0.1, 1], count))

    expiry = sometimes(0, np.where(rng.random(count) < 0.3, spread(2e-6, 0.1), spread(0.1, 50)))
    vol = sometimes(0, np.where(rng.random(count) < 0.2, spread(1e-4, 0.05), spread(0.05, 3)))
    distance = rng.normal(size=count) * np.where(rng.random(count) < 0.5, np.minimum(vol * np.sqrt(expiry), 1), 0.5)
    rate = rates()
    terms = {"kind": rng.choice(["call", "put"], count), "strike": sometimes(0, 100 * np.exp(distance))}
    market = jl.BlackScholes(spot=np.full(count, 100.0), vol=vol, rate=rate, dividend_yield=sometimes(rate, rates()))
    return terms | {"expiry": expiry}, market, rng


def priced(contract, model, solver=FAST, refused=0.0):
    """The prices, which must have finite gradients. At most a share `refused` may be UNSUPPORTED, and so NaN."""
    result = jl.evaluate(contract, model, solver)
    ok = np.asarray(result.status) == jl.Status.OK
    assert set(np.asarray(result.status)[~ok].tolist()) <= {jl.Status.UNSUPPORTED}
    assert np.mean(~ok) <= refused
    assert np.isfinite(np.asarray(result.error)[ok]).all()

    def total(model, expiry):
        return jax.numpy.nansum(jl.price(contract.replace(expiry=expiry), model, solver))

    for slope in jax.tree.leaves(jax.grad(total, (0, 1))(model, contract.expiry)):
        assert np.isfinite(slope).all()
    return np.asarray(result.price)


def assert_between(lower, prices, upper, slack):
    """To within `slack` of the larger bound or of the spot. A NaN, which has a status, passes."""
    slack = slack * np.maximum(np.where(np.isfinite(upper), upper, lower), 100)
    outside = np.flatnonzero((prices < lower - slack) | (prices > upper + slack) | (prices < 0))
    assert not outside.size, [
        (i, *(np.broadcast_to(x, prices.shape)[i] for x in (lower, prices, upper))) for i in outside
    ]


def ceiling(terms, market):
    """The most that the asset (for a call) or the strike (for a put) can be worth today, whenever it is received."""
    asset, cash = (np.maximum(np.exp(-x * terms["expiry"]), 1) for x in (market.dividend_yield, market.rate))
    return np.where(terms["kind"] == "call", market.spot * asset, terms["strike"] * cash)


def intrinsic(terms, underlying):
    return np.maximum(np.where(terms["kind"] == "call", 1, -1) * (underlying - terms["strike"]), 0)


def european(terms, market):
    return np.asarray(jl.price(jl.Vanilla(**terms), market))


@slow
def test_american():
    terms, market, _ = draw(2000, 0)
    prices = priced(jl.Vanilla(**terms, exercise="american"), market, solvers.Auto())
    floor = np.maximum(european(terms, market), intrinsic(terms, 100))
    assert_between(floor, prices, ceiling(terms, market), 1e-6)


@slow
def test_bermudan():
    terms, market, rng = draw(400, 1)
    dates = np.sort(rng.random((400, 3))) * terms["expiry"][:, None]
    prices = priced(jl.Vanilla(**terms, exercise=jl.Bermudan(times=dates)), market)
    assert_between(european(terms, market), prices, jl.price(jl.Vanilla(**terms, exercise="american"), market), 2e-3)


@slow
def test_cash_dividends_and_curves():
    terms, market, rng = draw(400, 2)
    dates = np.sort(rng.random((400, 3))) * 1.2 * terms["expiry"][:, None]
    vols = jl.Curve(times=dates, values=market.vol[:, None] * rng.uniform(0.5, 1, (400, 3)))
    paying = market.replace(vol=vols, dividends=jl.Dividends(times=dates[::-1], cash=rng.exponential(3, (400, 3))))
    prices = priced(jl.Vanilla(**terms, exercise="american"), paying)
    assert_between(intrinsic(terms, 100), prices, ceiling(terms, market), 2e-3)


@slow
def test_local_vol():
    terms, market, rng = draw(200, 3)
    vols = market.vol[:, None, None] * rng.uniform(0.6, 1, (200, 2, 3))
    surface = jl.LocalVol(
        spot=market.spot,
        rate=market.rate,
        dividend_yield=market.dividend_yield,
        times=[0.5, 2],
        levels=[70, 100, 140],
        vols=vols,
    )
    lower, upper = (european(terms, market.replace(vol=share * market.vol)) for share in (0.6, 1))
    assert_between(lower, priced(jl.Vanilla(**terms), surface), upper, 2e-3)


@slow
def test_capped():
    terms, market, rng = draw(1000, 4)
    cap = 100 * np.exp(np.where(terms["kind"] == "call", 1, -1) * rng.uniform(-0.1, 1, 1000))
    prices = priced(jl.Capped(**terms, cap=cap), market, refused=0.01)
    assert_between(0, prices, jl.price(jl.Vanilla(**terms, exercise="american"), market), 1e-5)


@pytest.mark.parametrize(
    ("knock", "sides", "extra"),
    [
        ("out", ["lower"], {}),
        pytest.param("in", ["lower", "upper"], {}, marks=slow),
        pytest.param("out", ["lower", "upper"], {"exercise": "american"}, marks=slow),
        pytest.param("in", ["upper"], {"monitoring": [0.01, 0.5, 3.0]}, marks=slow),
    ],
)
def test_barriers(knock, sides, extra):
    terms, market, rng = draw(200, 5)
    lower = 100 * np.exp(0.02 - rng.exponential(0.2, 200))
    levels = {"lower": lower, "upper": lower * np.exp(0.01 + rng.exponential(0.5, 200))}
    prices = priced(jl.Barrier(**terms, **extra, knock=knock, **{side: levels[side] for side in sides}), market)
    vanilla = jl.price(jl.Vanilla(**terms, exercise=extra.get("exercise", "european")), market)
    assert_between(0, prices, vanilla, 2e-3 if extra else 1e-9)


@slow
def test_asians():
    terms, market, _ = draw(300, 6)
    deviation = market.vol * np.sqrt(terms["expiry"])
    arithmetic = priced(jl.Asian(**terms), market, refused=np.mean(deviation > 5))
    geometric = priced(jl.Asian(**terms, average="geometric"), market)
    # The arithmetic mean is the higher one, by so much on average.
    means = [
        jl.price(jl.Asian(kind="call", strike=0, expiry=terms["expiry"], average=each), market, solvers.Analytic())
        for each in ("arithmetic", "geometric")
    ]
    shift = np.where(terms["kind"] == "call", 1, -1) * (means[0] - means[1])
    assert_between(geometric + np.minimum(shift, 0), arithmetic, geometric + np.maximum(shift, 0), 2e-3)

    american = priced(jl.Asian(**terms, exercise="american"), market, refused=np.mean(deviation > 3))
    assert_between(np.maximum(arithmetic, intrinsic(terms, 100)), american, np.inf, 2e-3)


@slow
@pytest.mark.parametrize("floating", [False, True])
def test_lookbacks(floating):
    terms, market, _ = draw(100, 7)
    plain = european(terms | {"strike": 100.0} if floating else terms, market)
    terms["strike"] = None if floating else terms["strike"]
    held = priced(jl.Lookback(**terms), market)
    assert_between(plain, held, np.inf, 1e-9)
    assert_between(held, priced(jl.Lookback(**terms, exercise="american"), market, refused=0.1), np.inf, 2e-3)


@slow
def test_two_assets():
    terms, first, rng = draw(48, 8)
    terms["kind"] = np.full(48, "call")
    second = draw(48, 9)[1].replace(rate=first.rate)
    market = jl.TwoAssets(first=first, second=second, correlation=np.clip(rng.uniform(-1.2, 1.2, 48), -1, 1))
    each = [european(terms, asset) for asset in (first, second)]
    best = priced(jl.Rainbow(**terms, on="max"), market)
    assert_between(np.maximum(*each), best, sum(each), 1e-8)
    assert_between(0, priced(jl.Rainbow(**terms, on="basket"), market), sum(each) / 2, 1e-6)
    american = priced(jl.Rainbow(**terms, on="max", exercise="american"), market, refused=0.15)
    assert_between(best, american, sum(ceiling(terms, asset) for asset in (first, second)), 2e-3)


def straddle(spot, strike):
    return abs(spot - strike)


@slow
def test_custom():
    terms, market, _ = draw(400, 10)
    prices = priced(jl.Custom(payoff=straddle, params=terms["strike"], expiry=terms["expiry"]), market, refused=0.05)
    parts = sum(european(terms | {"kind": kind}, market) for kind in ("call", "put"))
    assert_between(parts, prices, parts, 2e-3)
