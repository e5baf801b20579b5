"""A smooth local-vol surface, fitted straight to American or European quotes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlat.contracts import Vanilla
from jaxlat.fits.chain import Chain, read_chain
from jaxlat.models import LocalVol, OneAsset
from jaxlat.numerics.arrays import Numeric
from jaxlat.solvers import Solver
from jaxlat.verbs.calibrate import Calibration, Progress, calibrate
from jaxlat.verbs.implied_vol import implied_vol

_LEVELS = 21
_BEND_WEIGHT = 3
_VOL_RANGE = (0.01, 5.0)


def local_vol(
    contract: Vanilla,
    model: OneAsset,
    price: ArrayLike | None = None,
    solver: Solver | None = None,
    *,
    bid: ArrayLike | None = None,
    ask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    smoothness: float = 1.0,
    times: ArrayLike | None = None,
    levels: ArrayLike | None = None,
    callback: Callable[[Progress], Any] | None = None,
    max_iterations: int = 50,
) -> Calibration:
    """Fit a `LocalVol`, which is the result's `model`. Its `params` are the logs of the vols.

    Quotes that have no implied vol are left out.

    Args:
        model: gives the spot, the rates and the dividends; `forwards` can fit them first. Its vol is not used.
        smoothness: scales the penalty on the surface's slope and curvature in the spot, and its change over time.
        times, levels: the grid. By default it has a row for each expiry, and levels that span the strikes and lie
            closest together near the spot.

    The other arguments are those of `calibrate`.
    """
    if not 0 <= smoothness < np.inf:
        raise ValueError(f"smoothness must be a finite number, 0 or more, got {smoothness!r}")
    chain = read_chain(contract, model, price, bid, ask, weights)
    market = chain.market
    implied = np.asarray(implied_vol(contract, market, np.where(chain.weights > 0, chain.price, np.nan), solver).vol)
    used = np.isfinite(implied)
    if not used.any():
        raise ValueError("no quote has an implied vol; see the statuses that implied_vol gives")

    times = np.unique(chain.expiry[used]) if times is None else times
    levels = _levels(chain, implied, used) if levels is None else levels
    grid = LocalVol(
        spot=market.spot,
        rate=market.rate,
        dividend_yield=market.dividend_yield,
        dividends=market.dividends,
        times=times,
        levels=levels,
        vols=np.ones((np.size(times), np.size(levels)), implied.dtype),
    )

    def roughness(logs: Numeric) -> Numeric:
        # The slopes make the surface level off where no quote reaches, since a high vol there coarsens the lattice.
        terms = _BEND_WEIGHT * jnp.diff(logs, n=2, axis=1), jnp.diff(logs, axis=1), jnp.diff(logs, axis=0)
        return smoothness**0.5 * jnp.concatenate([term.ravel() for term in terms])

    return calibrate(
        lambda logs: grid.replace(vols=jnp.exp(logs)),
        np.log(_first_guess(chain, implied, used, grid)).astype(implied.dtype),
        contract,
        chain.price,
        solver,
        weights=np.where(used, chain.weights, 0),
        bounds=tuple(np.log(_VOL_RANGE)),
        penalty=roughness,
        callback=callback,
        max_iterations=max_iterations,
        tolerance=1e-3,
    )


def _levels(chain: Chain, implied: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Even in asinh(log moneyness / width): as fine near the spot as the first expiry needs, and wider beyond."""
    spot = float(chain.market.spot)
    moneyness = np.log(chain.strike[used] / spot)
    width = np.median(implied[used]) * np.sqrt(chain.expiry[used].min())
    low, high = np.arcsinh([min(moneyness.min() / width, -1), max(moneyness.max() / width, 1)])
    return (spot * np.exp(width * np.sinh(np.linspace(low, high, _LEVELS)))).astype(implied.dtype)


def _first_guess(chain: Chain, implied: np.ndarray, used: np.ndarray, grid: LocalVol) -> np.ndarray:
    """For each row, the smile of the nearest expiry."""
    expiries, rows = np.unique(chain.expiry[used]), []
    for time in np.asarray(grid.times):
        mine = used & (chain.expiry == expiries[np.argmin(abs(expiries - time))])
        order = np.argsort(chain.strike[mine])
        rows.append(np.interp(grid.levels, chain.strike[mine][order], implied[mine][order]))
    return np.clip(rows, 2 * _VOL_RANGE[0], _VOL_RANGE[1] / 2)
