"""Samples of options on two assets, and prices for them that owe nothing to jaxlat."""

import numpy as np
import QuantLib as ql
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.signal import fftconvolve
from scipy.special import ndtr

import jaxlat as jl
from tests.support import tables

NUMBERS = ("strike", "expiry", "spot1", "spot2", "vol1", "vol2", "yield1", "yield2", "rate", "correlation")


def sample(count, seed=0):
    """A sixth of the correlations are exactly 1 or -1."""
    rng = np.random.default_rng(seed)
    ranges = {"spot": (80, 120), "vol": (0.05, 0.6), "yield": (0, 0.1)}
    return {f"{name}{i}": rng.uniform(*ends, count) for name, ends in ranges.items() for i in (1, 2)} | {
        "kind": rng.choice(["call", "put"], count),
        "strike": rng.uniform(90, 110, count),
        "expiry": rng.uniform(0.1, 2, count),
        "rate": rng.uniform(0, 0.1, count),
        "correlation": np.clip(rng.uniform(-1.2, 1.2, count), -1, 1),
    }


def book(on, options, **terms):
    """Every field as an array, so that tests share compiled programs."""
    o = dict(zip(options, np.broadcast_arrays(*options.values()), strict=True))
    first, second = (
        jl.BlackScholes(spot=o[f"spot{i}"], vol=o[f"vol{i}"], rate=o["rate"], dividend_yield=o[f"yield{i}"])
        for i in (1, 2)
    )
    contract = jl.Rainbow(on=on, kind=o["kind"], strike=o["strike"], expiry=o["expiry"], **terms)
    return contract, jl.TwoAssets(first=first, second=second, correlation=o["correlation"])


def each(options):
    return [dict(zip(options, row, strict=True)) for row in np.broadcast(*options.values())]


def breen():
    """Breen (1991) Table 4: the rows, the puts and the market."""
    rows = tables.load("breen1991_table4")
    renamed = rows.rename(columns={"spot": "spot1", "vol": "vol1"}).assign(yield1=0.0, yield2=0.0)
    return rows, *book("min", {name: renamed[name].to_numpy() for name in ("kind", *NUMBERS)}, exercise="american")


def european(on, o, weights=(1, 1)):
    """Given the first asset, the payoff is made of calls on the second. Integrate those over the first."""
    root, sign = np.sqrt(o["expiry"]), 1 if o["kind"] == "call" else -1
    strike, rho, own, other = o["strike"], o["correlation"], o["vol1"] * root, o["vol2"] * root
    f1, f2 = (w * o[f"spot{i}"] * np.exp((o["rate"] - o[f"yield{i}"]) * o["expiry"]) for i, w in enumerate(weights, 1))
    left = other * np.sqrt(1 - rho**2)

    def levels(z):
        return f1 * np.exp(own * (z - own / 2)), f2 * np.exp(rho * other * (z - rho * other / 2))

    def given(z):
        first, second = levels(z)

        def call(level):
            if level <= 0 or left * second == 0:
                return max(second - level, 0)
            d = np.log(second / level) / left + left / 2
            return second * ndtr(d) - level * ndtr(d - left)

        mean, value = {
            "max": (first + call(first), max(first - strike, 0) + call(max(first, strike))),
            "min": (second - call(first), call(strike) - call(max(first, strike))),
            "basket": (first + second, call(strike - first)),
            "spread": (first - second, call(first - strike) + first - strike - second),
        }[on]
        return (value if sign > 0 else value - mean + strike) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    def kinks(z):
        a, b = levels(z)
        return np.array([a - strike, b - strike, a - b, a + b - strike, a - b - strike])

    grid = np.linspace(-12, 12, 2401)
    crossings = np.argwhere(np.diff(kinks(grid) > 0))
    roots = {round(brentq(lambda z, k=k: kinks(z)[k], *grid[i : i + 2]), 9) for k, i in crossings}
    points = [root + offset for root in roots for offset in (-0.03, 0, 0.03)]
    return np.exp(-o["rate"] * o["expiry"]) * quad(given, -12, 12, points=[0, *points], limit=200, epsabs=1e-10)[0]


def process(spot, vol, rate, income, expiry):
    """With time scaled so that the expiry is one year."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, x * expiry, days)) for x in (income, rate))
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), vol * np.sqrt(expiry), days)
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.BlackScholesMertonProcess(quote, *curves, ql.BlackVolTermStructureHandle(surface))


def ratio_vol(o):
    return np.sqrt(o["vol1"] ** 2 + o["vol2"] ** 2 - 2 * o["correlation"] * o["vol1"] * o["vol2"])


def american_exchange(o):
    """An American spread with a strike of 0 is a vanilla option on one asset in units of the other."""
    today = ql.Settings.instance().evaluationDate
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if o["kind"] == "call" else ql.Option.Put, o["spot2"])
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
    ratio = process(o["spot1"], ratio_vol(o), o["yield2"], o["yield1"], o["expiry"])
    option.setPricingEngine(ql.QdFpAmericanEngine(ratio, ql.QdFpAmericanEngine.highPrecisionScheme()))
    return option.NPV()


def bermudan_exchange(o, dates):
    """The same with a few dates, by convolving with the ratio's density from each to the next."""
    vol, sign = ratio_vol(o), 1 if o["kind"] == "call" else -1
    logs = np.linspace(-8, 8, 16001) * vol * np.sqrt(o["expiry"])
    values = payoff = np.maximum(sign * (o["spot1"] * np.exp(logs) - o["spot2"]), 0)
    for wait in np.diff([0, *dates, o["expiry"]])[::-1]:
        density = np.exp(-((logs + (o["yield2"] - o["yield1"] - vol**2 / 2) * wait) ** 2) / (2 * vol**2 * wait))
        values = np.exp(-o["yield2"] * wait) * fftconvolve(np.maximum(values, payoff), density / density.sum(), "same")
    return values[len(logs) // 2]
