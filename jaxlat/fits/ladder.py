"""The prices of a whole chain, where each strike would otherwise need a two-factor rollback of its own."""

import numpy as np

from jaxlat.contracts import Vanilla
from jaxlat.models import Heston, OneAsset, pays_cash
from jaxlat.numerics import lagrange_matrix
from jaxlat.solvers import Solver
from jaxlat.verbs import driver
from jaxlat.verbs.price import prices_of

_RUNG = 1.5
"""The ratio of neighbouring strikes on the ladder that stands in for a chain's own."""


def chain_prices(options: Vanilla, model: OneAsset, solver: Solver | None = None) -> np.ndarray:
    """For options along one axis, with NaN for any that cannot be priced.

    Under Heston's model with cash dividends they are interpolated. Moving an option's strike to a nearby rung, and its
    spot in proportion, changes only the dividends' share of both. The price is smooth in that share, and all the
    options of an expiry that are moved to one rung share a rollback.

    Strikes of 80 to 120 then take 8 rollbacks and err by up to 2 cents. A `Sample` errs by half a cent, but takes 18.
    """
    plan = driver.plan(options, model, solver)
    if not isinstance(model, Heston) or not pays_cash(model) or all("strike" in _shared(each) for each in plan.solvers):
        return np.asarray(prices_of(plan), float)
    spot, strike, neighbours = float(model.spot), np.broadcast_to(options.strike, options.shape), np.array([-1, 0, 1])
    with np.errstate(all="ignore"):
        place = np.log(strike / spot) / np.log(_RUNG)
        rungs = spot * _RUNG ** (np.round(place) + neighbours[:, None])
        weights = lagrange_matrix(_RUNG**-neighbours, _RUNG ** (np.round(place) - place)).T * strike / rungs
        moved = (
            options.replace(strike=rungs.astype(plan.dtype)),
            model.replace(spot=(spot * rungs / strike).astype(plan.dtype)),
        )
    return np.sum(weights * prices_of(driver.plan(*moved, solver)), axis=0)


def _shared(solver: Solver) -> set[str]:
    return set(sharing.fields) if (sharing := solver.sharing()) else set()
