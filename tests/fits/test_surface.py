"""The surface on a chain with steep wings: inside the quotes, smooth between them, and steady when they move."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlat as jl
from jaxlat import fits
from jaxlat.solvers import Auto
from tests.support.smiles import MARKET, chain

OPTIONS, BID, ASK = chain()
MID, HALF_SPREAD = (BID + ASK) / 2, (ASK - BID) / 2


@functools.cache
def fitted():
    return fits.local_vol(OPTIONS, MARKET, bid=BID, ask=ASK)


def inside(residuals):
    return abs(np.asarray(residuals)) <= HALF_SPREAD


def test_steep_wings_are_fitted_inside_the_quotes():
    fit = fitted()
    assert fit.converged and inside(fit.residuals).all()
    assert fit.model.vols.max() > 8 * fit.model.spot_vols().values.max()
    assert_allclose(fit.residuals, jl.price(OPTIONS, fit.model) - MID, atol=1e-12)
    assert_allclose(np.exp(fit.params), fit.model.vols)


def test_held_out_and_stale_quotes_do_not_move_the_fit():
    held, stale = np.arange(len(MID)) % 4 == 2, np.arange(len(MID)) % 40 == 17
    fit = fits.local_vol(OPTIONS, MARKET, bid=BID + stale, ask=ASK + stale, weights=1.0 * ~held)
    assert inside(fit.residuals + stale).mean() >= 0.97


def test_a_refit_starts_from_the_last_surface():
    losses = []
    again = fits.local_vol(OPTIONS, fitted().model, bid=BID, ask=ASK, callback=lambda step: losses.append(step.loss))
    assert again.converged and inside(again.residuals).all()
    assert again.iterations <= 2 < fitted().iterations and len(losses) == again.iterations + 1


def test_a_fit_that_is_stopped_says_so_and_reports_its_own_residuals():
    fit = fits.local_vol(OPTIONS, MARKET, bid=BID, ask=ASK, max_iterations=1)
    assert (fit.converged, fit.iterations, fit.message) == (False, 1, "stopped by max_iterations=1")
    assert_allclose(fit.residuals, jl.price(OPTIONS, fit.model) - MID, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "grid", [{"times": [0.03]}, {"times": [0.01, 0.02, 0.07, 0.2, 1], "levels": [400, 470, 490, 500, 510, 550]}]
)
def test_the_grid_may_be_given(grid):
    fit = fits.local_vol(OPTIONS, MARKET, jl.price(OPTIONS, MARKET.replace(vol=0.4)), **grid)
    assert fit.converged and list(fit.model.times) == grid["times"]
    assert_allclose(fit.model.vols, 0.4, atol=2e-3)


@pytest.mark.slow
def test_american_residuals_hold_at_high_accuracy():
    american = OPTIONS.replace(exercise="american")
    fit = fits.local_vol(american, MARKET, bid=BID, ask=ASK)
    assert inside(fit.residuals).mean() >= 0.97
    assert_allclose(fit.residuals, jl.price(american, fit.model) - MID, atol=1e-12)
    assert np.all(abs(jl.price(american, fit.model, Auto("high")) - MID - fit.residuals) < 0.15 * HALF_SPREAD)


@pytest.mark.slow
def test_barriers_and_deltas_move_little_when_quotes_move_within_their_spreads():
    barriers = jl.Barrier(kind=["put", "call", "call"], strike=[500, 500, 490], expiry=0.08, lower=[470, 490, 485])

    def prices_and_deltas(model):
        prices = [np.asarray(jl.price(barriers, model.shift("spot", move))) for move in (-0.5, 0.5)]
        return np.mean(prices, axis=0), prices[1] - prices[0]

    prices, deltas = prices_and_deltas(fitted().model)
    for seed in range(3):
        move = HALF_SPREAD * np.random.default_rng(seed).uniform(-0.5, 0.5, len(MID))
        moved = prices_and_deltas(fits.local_vol(OPTIONS, MARKET, bid=BID + move, ask=ASK + move).model)
        assert_allclose(moved[0], prices, atol=HALF_SPREAD.max(), rtol=0)
        assert_allclose(moved[1], deltas, atol=0.01, rtol=0)
