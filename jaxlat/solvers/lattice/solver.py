"""`Lattice`, and which scheme and form of the backward driver it gives each option."""

from dataclasses import replace

from jaxlat.contracts import SpotContract, Vanilla
from jaxlat.models import LocalVol, OneAsset
from jaxlat.numerics import Mask, is_traced, may_hold, namespace
from jaxlat.solvers.backward import limit_route
from jaxlat.solvers.base import Route, Routes, Solver, check_count, check_precision, check_word
from jaxlat.solvers.implicit.backward import BackwardEquation
from jaxlat.solvers.lattice import scales
from jaxlat.solvers.lattice.engine import EARLY_SHARE, MAX_STEPS, SPOTS, DateToDate, EventLattice
from jaxlat.solvers.lattice.flat import SmoothLattice
from jaxlat.solvers.lattice.reach import deviations_kept
from jaxlat.solvers.limits import has_no_variance

_STEPS = {"fast": (64, 152), "standard": (256, 512), "high": (2048, 4096)}
"""For flat parameters, where two lattices are extrapolated, and for all else."""
_IMPLICIT_SCALE = {"fast": 0.55, "standard": 1.0, "high": 4.0}
_VANILLAS, _EXOTICS, _TWO_FACTORS = (
    BackwardEquation(64, (18, 48)),
    BackwardEquation(128, (48, 48)),
    BackwardEquation(80, (28, 30), 30),
)
"""The standard sizes for implicit steps."""
NEARLY_USUAL = 1.25
"""Spots that would need no more than so many times the usual nodes make do with those, a little further apart."""


class Lattice(Solver[SpotContract, OneAsset]):
    """The most accurate lattice for its cost. Its time grid lands on every dividend, date and curve knot.

    Args:
        steps: time steps over the life of an option without events. Early or dense dates add to them. Where the model
            needs implicit steps, their mesh grows as the root of this count, and 512 gives the standard one.
        accuracy: "fast", "standard" (the default) or "high", in place of `steps`: the counts that `Auto` uses.
    """

    steps: int | None = None
    accuracy: str | None = None

    handles = BackwardEquation.handles

    def __post_init__(self) -> None:
        if self.steps is not None:
            if self.accuracy is not None:
                raise ValueError("Lattice: give steps or accuracy, not both")
            check_count(self, "steps", 4, MAX_STEPS)
        if self.accuracy is not None:
            check_word(self, "accuracy", _STEPS)

    def check(self, contract: SpotContract, model: OneAsset) -> None:
        super().check(contract, model)
        check_precision(self.accuracy, contract)

    def routes(self, contract: SpotContract, model: OneAsset) -> Routes:
        flat, general = (self.steps,) * 2 if self.steps else _STEPS[self.accuracy or "standard"]
        smooth: Solver = SmoothLattice(flat)
        if smooth.covers(contract, model):
            return smooth.routes(contract, model)
        if EventLattice(general).covers(contract, model) and not contract.has_running_terms:
            still = has_no_variance(contract, model)
            needs_none = not (contract.has_own_events or may_hold(~still))
            return [limit_route(contract, still), *([] if needs_none else _explicit_routes(general, contract, model))]
        is_vanilla = type(contract) is Vanilla and contract.exercise_dates is None and isinstance(model, LocalVol)
        sizes = _TWO_FACTORS if model.factor() is not None else _VANILLAS if is_vanilla and not self.steps else _EXOTICS
        scale = (self.steps / 512) ** 0.5 if self.steps else _IMPLICIT_SCALE[self.accuracy or "standard"]
        return sizes.scaled(scale).routes(contract, model)


def smooth_counterpart(steps: int, model: OneAsset, precise: bool = False) -> Solver:
    """The smooth lattice that stands in for a textbook tree: for its derivatives or, if `precise`, its error."""
    steps = min(max(steps // 2, 64), 2048)
    if model.dividends is None:
        return SmoothLattice(steps, extrapolated=precise)
    return EventLattice(4 * steps if precise else 2 * steps)


def _explicit_routes(steps: int, contract: SpotContract, model: OneAsset) -> Routes:
    """Each form is a program to compile. Under `jit` all are compiled, so there the finest does for the rare ones."""
    opening, dense = scales.needs_opening(contract, model), scales.needs_more_nodes(contract, model)
    sharing, usual = _can_share(contract, model, nodes=2), EventLattice(steps)
    # The usual nodes do only if they hold every spot that could share.
    wide = may_hold(sharing) and may_hold(sharing ^ _can_share(contract, model, NEARLY_USUAL))
    shared = replace(usual, shared=True, wide=wide)
    finest, dated = replace(usual, opening=True, dense=True), scales.suits_convolutions(contract, model)
    if is_traced(opening, dense):
        needs_more = opening | dense if isinstance(dated, bool) else opening | dense | ~dated
        rest = usual if dated is False else DateToDate(steps)
        return [Route(needs_more, finest), Route(sharing, shared), Route(True, rest)]
    return [
        Route(opening & dense, finest),
        Route(opening, replace(usual, opening=True)),
        Route(dense & sharing, replace(shared, dense=True)),
        Route(dense, finest),
        Route(sharing, shared),
        Route(dated, DateToDate(steps)),
        Route(True, usual),
    ]


def _can_share(contract: SpotContract, model: OneAsset, nodes: float) -> Mask:
    """Where a spot is near enough the middle of its group for so many times the usual nodes to resolve them all."""
    axes = SPOTS.axes([*contract.entries(), *model.entries()])
    if not axes:
        return False
    xp = namespace(contract, model)
    valid = (model.spot > 0) & (model.spot < xp.inf)
    logs = xp.log(xp.where(valid, model.spot, 1))
    top, bottom = (xp.where(valid, x, -xp.inf).max(axes, keepdims=True) for x in (logs, -logs))
    middle = (top - bottom) / 2
    # The first period has the closest nodes. Its own range takes a part of them, and the rest can hold other spots.
    deviation = model.total_variance(contract.expiry) ** 0.5
    first = model.total_variance(scales.first_date(contract, model)) ** 0.5
    span = xp.minimum(deviation, first / EARLY_SHARE**0.5)
    return abs(logs - middle) < deviations_kept(contract) * xp.minimum(nodes * span - first, (nodes - 1) * deviation)
