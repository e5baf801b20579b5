"""Asians, lookbacks, capped options and two assets over the whole domain.

Where no independent method reaches so far, the contract is one that amounts to a simpler option. Its solver does not
know that, and does all its usual work.
"""

import numpy as np
import pytest
from scipy import special

import jaxlat as jl
from jaxlat import solvers
from tests.support import two_assets
from tests.support.draws import Draws, assert_estimates_hold

pytestmark = pytest.mark.slow
NEVER = jl.Bermudan(times=[np.inf])
"""No early exercise, in a form that goes to a lattice."""


def american(draws, **changes):
    vanilla = jl.Vanilla(**draws.option, exercise="american")
    return jl.price(vanilla, draws.flat.replace(**changes), solvers.Auto("high"))


def two_fixings(draws, exercise="european"):
    """Once the first is known, half an option on the second is left."""
    time = draws.shortly_before_expiry()
    left = draws.expiry - time

    def value(spots):
        strike = 2 * draws.strike - spots
        sure = np.maximum(-strike, 0) * np.exp(-draws.rate * left) * (draws.sign > 0)
        return (draws.black(spots, np.maximum(strike, 1e-200), left) + sure) / 2

    contract = jl.Asian(**draws.option, fixings=np.stack([time, draws.expiry], axis=1), exercise=exercise)
    return contract, draws.flat, draws.expected(value, time)


def two_fixings_on_the_lattice(draws):
    return two_fixings(draws, NEVER)


def floating_strikes(draws):
    """One fixing makes an option that starts at the money on that date."""
    time = draws.shortly_before_expiry()
    truth = np.exp(-draws.income * time) * draws.black(100, 100, draws.expiry - time)
    return jl.Asian(kind=draws.kind, expiry=draws.expiry, fixings=time[:, None]), draws.flat, truth


def geometric_averages(draws, exercise="european"):
    """Kemna and Vorst (1990): the average is lognormal, with a third of the variance."""
    contract, model = jl.Asian(**draws.option, average="geometric", exercise=exercise), draws.flat
    draws.income, draws.vol = (draws.rate + draws.income + draws.vol**2 / 6) / 2, draws.vol / 3**0.5
    return contract, model, draws.black(100, draws.strike, draws.expiry)


def geometric_averages_on_the_lattice(draws):
    return geometric_averages(draws, NEVER)


def american_asians(draws):
    """Until its only fixing, the average is the spot."""
    return jl.Asian(**draws.option, exercise="american", fixings=draws.expiry[:, None]), draws.flat, american(draws)


def asians_after_cash_dividends(draws, exercise="european"):
    """The only fixing is at expiry, after two dividends that take up to a third of the spot."""
    times = draws.expiry[:, None] * draws.rng.uniform(0, 1, (draws.count, 2))
    carry = np.exp((draws.rate - draws.income)[:, None] * times)
    model = draws.flat.replace(dividends=jl.Dividends(times=times, cash=carry * draws.rng.uniform(0, 16, times.shape)))
    truth = jl.price(jl.Vanilla(**draws.option, exercise=exercise), model, solvers.Auto("high"))
    return jl.Asian(**draws.option, exercise=exercise, fixings=draws.expiry[:, None]), model, truth


def american_asians_after_cash_dividends(draws):
    return asians_after_cash_dividends(draws, "american")


def american_floating_strikes(draws):
    """With every fixing past, the average is a fixed strike."""
    terms = {"kind": draws.kind, "expiry": draws.expiry, "fixings": [-1.0], "accrued_average": draws.strike}
    return jl.Asian(**terms, exercise="american"), draws.flat, american(draws)


def beyond(draws, direction, level):
    """The discounted mean of how far the extreme passes a level, from the chance that it reaches each further one."""
    drift, deviation = direction * (draws.rate - draws.income - draws.vol**2 / 2) * draws.expiry, draws.deviation
    nodes, weights = (x[:, None] / 2 for x in np.polynomial.legendre.leggauss(1000))
    span = abs(drift) + deviation * (9 + deviation)
    far = direction * np.log(level / 100) + span * (nodes + 0.5)
    direct, reflected = (special.log_ndtr((side * drift - far) / deviation) for side in (1, -1))
    reached = np.exp(direction * far + np.logaddexp(direct, reflected + 2 * drift * far / deviation**2))
    return 100 * np.exp(-draws.rate * draws.expiry) * span * np.sum(weights * reached, axis=0)


def lookbacks(draws, exercise="european"):
    gain = np.maximum(draws.sign * (100 - draws.strike), 0)
    truth = gain * np.exp(-draws.rate * draws.expiry) + beyond(draws, draws.sign, draws.strike + draws.sign * gain)
    return jl.Lookback(**draws.option, exercise=exercise), draws.flat, truth


def american_lookbacks(draws):
    """The payoff never falls, so without interest there is no reason to take it early."""
    draws.rate = -abs(draws.rate) / 8
    draws.flat = draws.flat.replace(rate=draws.rate)
    return lookbacks(draws, "american")


def lookbacks_after_cash_dividends(draws):
    """The spot goes ex at once, and a maximum remembers where it stood."""
    cash = draws.rng.uniform(0, 25, draws.count)
    contract, dividends = jl.Lookback(**draws.option), jl.Dividends(times=[1e-14], cash=cash[:, None])
    later = contract.replace(extreme=100 - cash * (draws.sign < 0)), draws.flat.replace(spot=100 - cash)
    return contract, draws.flat.replace(dividends=dividends), jl.price(*later)


def floating_lookbacks(draws, exercise="european"):
    extreme = 100 * np.exp(-draws.sign * abs(np.log(draws.strike / 100)) * (np.arange(draws.count) % 2))
    held = 100 * np.exp(-draws.income * draws.expiry) - extreme * np.exp(-draws.rate * draws.expiry)
    contract = jl.Lookback(kind=draws.kind, expiry=draws.expiry, extreme=extreme, exercise=exercise)
    return contract, draws.flat, draws.sign * held + beyond(draws, -draws.sign, extreme)


def floating_lookbacks_on_the_lattice(draws):
    return floating_lookbacks(draws, NEVER)


def capped(draws):
    """A knock-out whose rebate is the gain at the cap."""
    cap = 100 * np.exp(draws.sign * draws.spread(0.001, 0.002 + 2 * draws.deviation))
    levels = {"lower": np.where(draws.sign < 0, cap, 0), "upper": np.where(draws.sign > 0, cap, np.inf)}
    knock_out = jl.Barrier(**draws.option, **levels, rebate=np.maximum(draws.sign * (cap - draws.strike), 0))
    return jl.Capped(**draws.option, cap=cap), draws.flat, jl.price(knock_out, draws.flat)


def pairs(draws):
    """The second asset has a vol within a factor of three. A sixth of the correlations are 1 or -1."""
    return draws.option | {
        "rate": draws.rate,
        "correlation": np.clip(draws.rng.uniform(-1.2, 1.2, draws.count), -1, 1),
        "spot1": 100.0,
        "spot2": draws.rng.permutation(draws.strike),
        "vol1": draws.vol,
        "vol2": draws.vol * draws.spread(1 / 3, 1),
        "yield1": draws.income,
        "yield2": draws.rng.permutation(draws.income),
    }


def rainbows(draws, on, exercise="european"):
    terms = pairs(draws)
    truth = [two_assets.european(on, each) for each in two_assets.each(terms)]
    return *two_assets.book(on, terms, weights=[1.0, 1.0], exercise=exercise), truth


def minimums(draws):
    return rainbows(draws, "min")


def baskets(draws):
    return rainbows(draws, "basket")


def maximums_on_the_lattice(draws):
    return rainbows(draws, "max", NEVER)


def american_exchanges(draws):
    """An option on one asset, in units of the other."""
    terms = pairs(draws) | {"spot2": draws.strike, "strike": 0.0}
    truth = american(draws, vol=two_assets.ratio_vol(terms), rate=terms["yield2"])
    return *two_assets.book("spread", terms, exercise="american"), truth


BOOKS = {  # how many to draw, and the greatest deviation that the manual promises
    two_fixings: (400, 5),
    floating_strikes: (400, 5),
    geometric_averages: (400, np.inf),
    lookbacks: (400, np.inf),
    floating_lookbacks: (400, np.inf),
    capped: (400, np.inf),
    minimums: (100, 8),
    baskets: (100, 8),
    two_fixings_on_the_lattice: (100, 3),
    geometric_averages_on_the_lattice: (100, 3),
    american_asians: (100, 3),
    american_floating_strikes: (100, 3),
    american_lookbacks: (100, 3),
    floating_lookbacks_on_the_lattice: (100, 3),
    maximums_on_the_lattice: (12, 4),
    american_exchanges: (30, 4),
    asians_after_cash_dividends: (100, 3),
    american_asians_after_cash_dividends: (100, 3),
    lookbacks_after_cash_dividends: (100, 3),
}
IN_FLOAT32 = two_fixings, lookbacks, american_floating_strikes, minimums


@pytest.mark.parametrize(
    ("book", "dtype"), [*((book, np.float64) for book in BOOKS), *((book, np.float32) for book in IN_FLOAT32)]
)
def test_the_estimate_covers_the_error(book, dtype):
    count, widest = BOOKS[book]
    draws = Draws(list(BOOKS).index(book), count)
    contract, model, truth = book(draws)
    price, _ = assert_estimates_hold(contract, model, truth, dtype, supported=draws.deviation <= widest)
    assert not (price < 0).any()
    if not contract.european and dtype is np.float64:
        twin = jl.evaluate(contract.replace(exercise="european"), model)
        assert not (price < twin.price - twin.error - 1e-12).any()
    if book in (american_asians, american_floating_strikes, american_lookbacks, american_exchanges):
        assert not (price < draws.sign * (100 - draws.strike) - 1e-4 * (dtype is np.float32) - 1e-12).any()
