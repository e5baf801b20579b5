"""The lattice over the whole domain: vols from 2% to 300%, an hour to 30 years, barriers from 0.1% away, close dates.

The truth comes from closed forms, boundary iteration and quadrature, none of which shares code with the lattice.
"""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat import solvers

pytestmark = pytest.mark.slow
COUNT = 400


class Draws:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.vol, self.expiry = self.spread(0.02, 3), self.spread(1 / 8760, 30)
        self.rate, self.income = self.rng.uniform(-0.02, 0.15, COUNT), self.rng.uniform(0, 0.15, COUNT)
        self.deviation = self.vol * np.sqrt(self.expiry)
        self.strike = 100 * np.exp(self.rng.uniform(-1.5, 1.5, COUNT) * np.minimum(self.deviation, 1))
        self.kind = self.rng.choice(["call", "put"], COUNT)
        self.sign = np.where(self.kind == "call", 1, -1)
        self.option = {"kind": self.kind, "strike": self.strike, "expiry": self.expiry}
        self.flat = jl.BlackScholes(spot=100.0, vol=self.vol, rate=self.rate, dividend_yield=self.income)
        self.level = self.flat.replace(rate=jl.Curve(times=self.expiry[:, None] / 3, values=self.rate[:, None]))

    def spread(self, low, high):
        return np.exp(self.rng.uniform(np.log(low), np.log(high), COUNT))

    def levels(self):
        side, (below, above) = np.arange(COUNT) % 3, (self.spread(0.001, 0.002 + 2 * self.deviation) for _ in range(2))
        return {
            "lower": np.where(side != 0, 100 * np.exp(-below), 0),
            "upper": np.where(side != 1, 100 * np.exp(above), np.inf),
        }

    def black(self, spot, strike, time):
        """Broadcast along a first axis of the spot."""
        deviation, asset, cash = self.vol * time**0.5, spot * np.exp(-self.income * time), np.exp(-self.rate * time)
        d1 = np.log(np.maximum(asset, 1e-300) / (strike * cash)) / deviation + deviation / 2
        paid, given = (stats.norm.cdf(self.sign * d) for d in (d1, d1 - deviation))
        return self.sign * (asset * paid - strike * cash * given)

    def expected(self, value, time):
        """The discounted mean of `value(spots at time)`, by the midpoint rule on a fine grid."""
        z = np.linspace(-8, 8 + self.deviation, 20_001)
        spots = 100 * np.exp((self.rate - self.income - self.vol**2 / 2) * time + self.vol * np.sqrt(time) * z)
        return np.exp(-self.rate * time) * (value(spots) * stats.norm.pdf(z)).sum(axis=0) * (z[1] - z[0])

    def shortly_before_expiry(self):
        return self.expiry * (1 - self.spread(1e-4, 0.3))


def americans(draws):
    contract = jl.Vanilla(**draws.option, exercise="american")
    return contract, draws.level, jl.price(contract, draws.flat, solvers.Auto("high"))


def knock_outs(draws, knock="out"):
    contract = jl.Barrier(**draws.option, **draws.levels(), knock=knock, rebate=draws.rng.choice([0.0, 2.0], COUNT))
    return contract, draws.level, jl.price(contract, draws.flat)


def knock_ins(draws):
    return knock_outs(draws, "in")


def american_knock_outs(draws):
    """A call on a stock without dividends is exercised only as it meets its barrier, as if that paid a rebate."""
    draws.flat = draws.flat.replace(dividend_yield=0.0, rate=abs(draws.rate))
    contract = jl.Barrier(kind="call", strike=draws.strike, expiry=draws.expiry, lower=draws.levels()["lower"])
    gain = np.maximum(contract.lower - draws.strike, 0)
    return contract.replace(exercise="american"), draws.flat, jl.price(contract.replace(rebate=gain), draws.flat)


def touches(draws):
    contract = jl.Touch(expiry=draws.expiry, **draws.levels(), amount=20.0, paid="hit")
    return contract, draws.level, jl.price(contract, draws.flat)


def between(spot, ends):
    return 20.0 * (spot > ends[0]) * (spot < ends[1])


def slivers(draws):
    ends = draws.strike, draws.strike * np.exp(draws.spread(2e-3, 1) * np.minimum(draws.deviation, 1))
    low, high = (jl.price(jl.Digital(kind="call", strike=x, expiry=draws.expiry, amount=20), draws.flat) for x in ends)
    return jl.Custom(payoff=between, params=ends, expiry=draws.expiry), draws.level, low - high


def late_dividends(draws):
    time, cash = draws.shortly_before_expiry(), draws.spread(0.1, 60)
    model = draws.flat.replace(dividends=jl.Dividends(times=time[:, None], cash=cash[:, None]))
    truth = draws.expected(
        lambda spots: draws.black(np.maximum(spots - cash, 0), draws.strike, draws.expiry - time), time
    )
    return jl.Vanilla(**draws.option), model, truth


def late_exercise_dates(draws):
    time = draws.shortly_before_expiry()

    def best(spots):
        return np.maximum(draws.black(spots, draws.strike, draws.expiry - time), draws.sign * (spots - draws.strike))

    return jl.Vanilla(**draws.option, exercise=jl.Bermudan(times=time[:, None])), draws.flat, draws.expected(best, time)


BOOKS = americans, knock_outs, knock_ins, american_knock_outs, touches, slivers, late_dividends, late_exercise_dates


@pytest.mark.parametrize(
    ("book", "dtype"), [*((book, np.float64) for book in BOOKS), (americans, np.float32), (knock_outs, np.float32)]
)
def test_the_estimate_covers_the_error(book, dtype):
    draws = Draws(seed=BOOKS.index(book))
    contract, model, truth = book(draws)
    price, estimate, status = map(np.asarray, jl.evaluate(*jax.tree.map(dtype, (contract, model))))
    error, priced = abs(price - truth), status == jl.Status.OK
    assert priced.mean() >= 0.99
    error, estimate = error[priced], estimate[priced] + 1e-6  # the truth's own error
    assert np.mean(error <= estimate) >= 0.99
    assert (error <= 10 * estimate).all()
    assert np.mean(error <= (1e-3 if dtype is np.float64 else 1e-2)) >= 0.97
    assert (price[priced] >= -estimate * (book is slivers)).all()
    if book in (americans, american_knock_outs, late_exercise_dates) and dtype is np.float64:
        assert (price >= jl.price(contract.replace(exercise="european"), draws.flat) - 1e-10)[priced].all()
    if book in (americans, american_knock_outs):
        assert (price >= contract.exercise_value(100.0) - 1e-4 * (dtype is np.float32))[priced].all()
