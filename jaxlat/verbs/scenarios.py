"""Prices after the spot and the vol have moved and time has passed."""

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlat.contracts import Contract
from jaxlat.fields import to_numbers
from jaxlat.models import Model, TwoAssets, VolSurface
from jaxlat.numerics import is_traced, namespace
from jaxlat.solvers import Solver
from jaxlat.verbs import driver
from jaxlat.verbs.greeks import on_surface
from jaxlat.verbs.price import prices_of

_MOVES = {
    "spot": (-1, "is a relative move (write 10% down as -0.1), and must be finite and at least -1"),
    "vol": (-np.inf, "must be finite"),
    "elapsed": (0, "is the years that pass, and must be finite and not negative"),
}
"""For each axis of the result, in order, the least move and what is asked of it."""


def scenarios(
    contract: Contract,
    model: Model,
    solver: Solver | None = None,
    *,
    spot: ArrayLike = (0,),
    vol: ArrayLike = (0,),
    elapsed: ArrayLike = (0,),
) -> Array:
    """Every option's price in every scenario, with shape (spots, vols, times, *batch).

    The spot moves at once by the share `spot` (-0.1 is 10% down) and `vol` is added to the vol. Both then stay put
    while `elapsed` years pass, so the fixings and barrier tests of that while see the moved spot, and its exercise
    dates lapse. Bad input is treated as in `price`, but a scenario that takes a valid option out of range, as by
    making its vol negative, gives NaN.
    """
    plan = driver.plan(contract, model, solver)
    driver.raise_violations(plan)
    # Each move has an axis of its own and no other field is broadcast, so that solvers can share work across spots.
    moves = [
        _checked(name, given, plan.dtype).reshape((-1,) + (1,) * (len(_MOVES) - 1 - axis + plan.status.ndim))
        for axis, (name, given) in enumerate(zip(_MOVES, (spot, vol, elapsed), strict=True))
    ]
    with jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
        if isinstance(model, VolSurface):
            prices = driver.to_device(on_surface(contract, model, solver).scenarios(*moves))
        else:
            moved = _moved(model, *moves[:2]).elapse(moves[2])
            later = contract.after(moves[2], getattr(moved, "spot", None))
            prices = driver.on_devices(prices_of, later, moved, solver)
        # Under tracing nothing was raised, and a move may have brought an impossible value back into range.
        return namespace(prices).where(plan.status == 0, prices, np.nan) if plan.violations else prices


def _checked(name: str, given: ArrayLike, dtype: np.dtype) -> Array:
    moves, (least, requirement) = to_numbers(name, given, axes=1), _MOVES[name]
    if moves.ndim != 1:
        raise ValueError(f"{name} must be a list of moves, got shape {moves.shape}")
    allowed = (moves >= least) & (abs(moves) < np.inf)
    if not is_traced(allowed) and not allowed.all():
        raise ValueError(f"{name} {requirement}: got {moves[~allowed][0]:.7g}")
    return namespace(moves).where(allowed, moves, np.nan).astype(dtype)


def _moved(model: Model, spot: Array, vol: Array) -> Model:
    if isinstance(model, TwoAssets):
        return model.with_fields(first=_moved(model.first, spot, vol), second=_moved(model.second, spot, vol))
    return model.shift("spot", vars(model)["spot"] * spot).shift("vol", vol)
