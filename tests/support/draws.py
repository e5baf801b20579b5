"""Options from the whole domain: vols from 2% to 300%, an hour to 30 years, barriers from 0.1% away, close dates."""

import jax
import numpy as np
from scipy import stats

import jaxlat as jl


class Draws:
    def __init__(self, seed, count=400):
        self.count, self.rng = count, np.random.default_rng(seed)
        self.vol, self.expiry = self.spread(0.02, 3), self.spread(1 / 8760, 30)
        self.rate, self.income = self.rng.uniform(-0.02, 0.15, self.count), self.rng.uniform(0, 0.15, self.count)
        self.deviation = self.vol * np.sqrt(self.expiry)
        self.strike = 100 * np.exp(self.rng.uniform(-1.5, 1.5, self.count) * np.minimum(self.deviation, 1))
        self.kind = self.rng.choice(["call", "put"], self.count)
        self.sign = np.where(self.kind == "call", 1, -1)
        self.option = {"kind": self.kind, "strike": self.strike, "expiry": self.expiry}
        self.flat = jl.BlackScholes(spot=100.0, vol=self.vol, rate=self.rate, dividend_yield=self.income)
        self.level = self.flat.replace(rate=jl.Curve(times=self.expiry[:, None] / 3, values=self.rate[:, None]))

    def spread(self, low, high):
        return np.exp(self.rng.uniform(np.log(low), np.log(high), self.count))

    def levels(self):
        side, (below, above) = (
            np.arange(self.count) % 3,
            (self.spread(0.001, 0.002 + 2 * self.deviation) for _ in range(2)),
        )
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


def assert_estimates_hold(contract, model, truth, dtype=np.float64, supported=True):
    """The estimate covers 99% of the errors and is never ten times too small. Returns the prices and the estimates."""
    price, estimate, status = map(np.asarray, jl.evaluate(*jax.tree.map(dtype, (contract, model))))
    priced = status == jl.Status.OK
    assert np.mean(priced | ~np.asarray(supported)) >= 0.99
    estimate = estimate + 1e-6  # the truth's own error
    shortfall = (abs(price - truth) / estimate)[priced]
    assert np.sum(shortfall > 1) <= np.ceil(0.01 * priced.sum())
    assert shortfall.max() <= 10
    return price, estimate
