"""Samples and brute-force references for the published American methods."""

import numpy as np

import jaxlat as jl


def options(kind, spot, strike, expiry, vol, rate, dividend_yield=0.0, exercise="american"):
    """A contract and a model laid out like the published tables, so that they share compiled programs."""
    kind, exercise = np.atleast_1d(kind), np.atleast_1d(exercise)
    return (
        jl.Vanilla(kind=kind, strike=strike, expiry=expiry, exercise=exercise),
        jl.BlackScholes(spot=spot, vol=vol, rate=rate, dividend_yield=dividend_yield),
    )


def ordinary(count, seed=0, lowest_rate=0.0):
    random = np.random.default_rng(seed)
    spot, expiry, vol = random.uniform((70, 0.1, 0.1), (130, 3, 0.6), (count, 3)).T
    rate, dividend_yield = random.uniform(lowest_rate, 0.1, (2, count))
    return options(random.choice(["call", "put"], count), spot, 100.0, expiry, vol, rate, dividend_yield)


def whole_domain(count, seed=0):
    """Expiries from a minute to 50 years, vols up to 300%, and rates and yields from -10% to 50%."""
    random = np.random.default_rng(seed)

    def even(low, high):
        return random.uniform(low, high, count)

    def spread(low, high):
        return np.exp(even(np.log(low), np.log(high)))

    def either(*draws):
        return np.choose(random.integers(len(draws), size=count), draws)

    def rates():
        return either(even(-0.1, 0.5), even(0, 0.1), even(-0.03, 0.01), 0, spread(1e-10, 1e-2))

    rate = rates()
    expiry, vol = (
        either(spread(2e-6, 50), even(0, 3), even(0, 50)),
        either(spread(1e-6, 3), even(0.05, 0.8), even(0, 3)),
    )
    near = np.exp(even(-3, 3) * np.minimum(vol * np.sqrt(expiry), 2))
    spot = 100 * either(near, even(0.6, 1.5), spread(1e-3, 1e3), 1)
    kind = random.choice(["call", "put"], count)
    return options(kind, spot, 100.0, expiry, vol, rate, either(rates(), rates(), rates(), rate))


def tree(contract, model, steps, dates=None, kept=lambda step: 1):
    """The Cox-Ross-Rubinstein tree, node by node, with early exercise at `dates` (steps; by default all)."""
    sign = np.where(np.asarray(contract.kind) == "call", 1, -1)
    dt = contract.expiry / steps
    up = np.exp(model.vol * np.sqrt(dt))
    chance = (np.exp((model.rate - model.dividend_yield) * dt) - 1 / up) / (up - 1 / up)

    def exercise(step):
        spots = model.spot * kept(step) * up ** np.arange(-step, step + 1, 2)[:, None]
        return np.maximum(sign * (spots - contract.strike), 0)

    values = exercise(steps)
    for step in reversed(range(steps)):
        values = np.exp(-model.rate * dt) * (chance * values[1:] + (1 - chance) * values[:-1])
        if dates is None or step in dates:
            values = np.maximum(values, exercise(step))
    return values[0]
