"""A chain's implied vols come from rollbacks that its strikes share."""

import numpy as np
import pytest

import jaxlat as jl
from jaxlat import solvers
from jaxlat.verbs import chain_vols

pytestmark = pytest.mark.slow


def noisy_chain(seed):
    """Rows in no order, uneven strikes, a ragged smile, and dividends near the interest on the strike."""
    rng, count = np.random.default_rng(seed), 900
    strike, expiry = 100 * np.exp(rng.normal(0, 0.15, count)), rng.choice([0.04, 0.3, 0.7, 1.5], count)
    options = jl.Vanilla(kind=rng.choice(["call", "put"], count), strike=strike, expiry=expiry, exercise="american")
    vol = rng.uniform(0.12, 0.6) * (1 - 0.5 * np.tanh(np.log(strike / 100)) + rng.normal(0, 0.02, count))
    dividends = jl.Dividends(times=rng.uniform(0.02, 0.25) + np.arange(6) / 4, cash=rng.uniform(0.3, 2, 6))
    return options, jl.BlackScholes(spot=100.0, vol=vol, rate=rng.uniform(0.01, 0.08), dividends=dividends)


@pytest.mark.parametrize("seed", range(6))
def test_the_vols_reprice_the_quotes_within_the_lattices_error(seed, monkeypatch):
    options, market = noisy_chain(seed)
    quotes, guesses, solve = np.array(jl.price(options, market)), [], chain_vols.solve
    quotes[:3] = np.nan, -1, 1e4
    monkeypatch.setattr(chain_vols, "solve", lambda *terms: guesses.append(solve(*terms)) or guesses[0])
    vol, status = map(np.asarray, jl.implied_vol(options, market, quotes))
    assert len(set(guesses[0].rows[guesses[0].settled])) > 300
    assert status[:3].tolist() == [jl.Status.MISSING, jl.Status.BELOW_LOWER_BOUND, jl.Status.ABOVE_UPPER_BOUND]
    has_time_value = quotes > jl.price(options, market.replace(vol=0.0)) + 1e-6
    assert (status == jl.Status.OK)[3:][has_time_value[3:]].all()
    repriced, error, _ = jl.evaluate(options, market.replace(vol=vol))
    misses = abs(repriced - quotes)
    # The quotes carry the error of each option's own lattice, and the vols that of a shared one.
    assert np.mean((misses < error + 1e-4)[status == jl.Status.OK]) > 0.99 and np.nanmax(misses) < 4e-4


def test_a_named_solver_gives_every_digit():
    options, market = noisy_chain(0)
    solver = solvers.Lattice()
    quotes = jl.price(options, market, solver)
    vol, status = jl.implied_vol(options, market, quotes, solver)
    assert abs(jl.price(options, market.replace(vol=vol), solver) - quotes)[status == jl.Status.OK].max() < 1e-7


def test_quotes_worth_next_to_nothing_are_searched_for():
    puts = jl.Vanilla(kind="put", strike=np.linspace(50, 100, 51), expiry=0.05, exercise="american")
    market = jl.BlackScholes(spot=100.0, vol=0.6, rate=0.05, dividends=jl.Dividends(times=[0.04], cash=0.3))
    vol, status = jl.implied_vol(puts, market, jl.price(puts, market))
    assert (status == jl.Status.OK).sum() > 45 and np.nanmax(abs(vol - 0.6)) < 2e-4
