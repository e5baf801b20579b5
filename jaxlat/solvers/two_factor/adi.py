"""Early exercise, barriers and cash dividends under Heston's, Merton's and Bates's models.

An explicit lattice would need steps short enough for its highest variance, so this one takes implicit steps along each
axis in turn (alternating directions, or ADI). The spot and today's variance enter only through the last interpolation.
"""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.batching import Sharing
from jaxlat.contracts import Barrier, Barriers, Digital, SpotContract, Touch, Vanilla
from jaxlat.features import DIVIDENDS, EXERCISES, Handled, Term
from jaxlat.models import Affine, Heston
from jaxlat.models.curve import value_at
from jaxlat.numerics import uneven
from jaxlat.numerics.arrays import Numeric, at_least, larger
from jaxlat.numerics.extrapolation import richardson
from jaxlat.numerics.kinks import positive_part
from jaxlat.solvers.base import Route, Solver, WithDerivativesOf, rounding_error
from jaxlat.solvers.limits import Deterministic, escrow_violations, has_no_variance
from jaxlat.solvers.timeline import Period, is_escrowed, timeline
from jaxlat.solvers.two_factor.mesh import SPOT_RANGE, anchor, spot_nodes, variance_nodes
from jaxlat.solvers.two_factor.operators import Columns, Operator, columns_of, jump_matrix, rows_of
from jaxlat.status import Status, Violation

_MARKETS: Handled = {Heston, Term.CURVES, Term.CASH_DIVIDENDS, Term.PROPORTIONAL_DIVIDENDS}
_KNOCKABLE: Handled = {Barrier, Touch, Term.DOUBLE_BARRIER, *_MARKETS}
_MOST_JUMPS = 500
"""Expected over an option's life. Each costs steps."""
_BLUR = 1 / 4
"""The share of one step's cost of waiting over which `blurred` exercise is rounded off: a node or two."""
_EASING = 1.7
"""The last step of a period is 2 less this times the mean."""
_LEAST_PORTION = 1 / 4
"""Of the steps, for a period that ends in a dividend: however short, it must spread the jump left at a barrier."""
_DAMPED_STEPS = 2
_OUT_OF_REACH = 1e15
_UNSETTLED = 0.1
"""The share of the contract's size by which two grids may differ before neither is believed."""


class AdiLattice(Solver[SpotContract, Affine]):
    """Extrapolated from `steps` steps on `spots` by `variances` nodes, and from half the steps and spots."""

    steps: int
    spots: int
    variances: int
    shares: tuple[str, ...] = ()
    """The fields that the rollback does not depend on: the spot if the grid is laid out about the contract's `anchor`,
    and the strike too if the price is proportional to the two together."""
    blurred: bool = False
    """Whether to round off the choice to exercise, without which second derivatives miss the boundary's movement."""

    handles = (
        {Vanilla, Digital, Term.JUMPS, *EXERCISES, *DIVIDENDS, *_MARKETS},
        {*_KNOCKABLE, *EXERCISES},
        {*_KNOCKABLE, Term.KNOCK_IN},
    )
    failure = (Status.NUMERICAL_FAILURE, "the lattice does not converge at such extreme parameters")

    def price(self, contract: SpotContract, model: Affine) -> Array:
        price, gap = self._extrapolated(contract, model)
        size = abs(contract.gain(model.spot)) + abs(contract.gain(0 * model.spot)) + getattr(contract, "amount", 0)
        return jnp.where(abs(gap) > _UNSETTLED * (size + getattr(contract, "rebate", 0)), jnp.nan, price)

    def error(self, contract: SpotContract, model: Affine, price: Array) -> Array:
        """The gap to a coarser result, and a share of that one's extrapolation in case the two agree by chance."""
        coarser = dataclasses.replace(self._halved(), variances=self.variances * 3 // 4)
        rough, correction = coarser._extrapolated(contract, model)
        # Without an exercise boundary, what the extrapolation leaves is of fourth order.
        gap, correction = abs(price - rough), abs(correction)
        estimate = jnp.where(contract.american, gap + correction / 16, gap / 2 + correction / 256)
        return estimate + self.steps * rounding_error(price, contract)

    def routes(self, contract: SpotContract, model: Affine) -> list[Route]:
        pays_cash = model.dividends is not None and model.dividends.cash is not None
        scales = isinstance(contract, Vanilla) and contract.barriers() is None and not pays_cash
        near = (anchor(contract) < SPOT_RANGE * model.spot) & (model.spot < SPOT_RANGE * anchor(contract))
        return [
            Route(has_no_variance(contract, model), Deterministic()),
            Route(near, dataclasses.replace(self, shares=("spot", "strike") if scales else ("spot",))),
            Route(True, self),
        ]

    def violations(self, contract: SpotContract, model: Affine) -> Iterator[Violation]:
        yield from escrow_violations(contract, model)
        for name in ("lower_growth", "upper_growth") if isinstance(contract, Barrier) else ():
            growth = getattr(contract, name)
            yield Violation(name, growth, growth != 0, "must be 0 under Heston's model", Status.UNSUPPORTED)
        if model.jumps is not None:
            expected, requirement = model.jumps.intensity * contract.expiry, f"must be at most {_MOST_JUMPS}"
            yield Violation(
                "jumps.intensity * expiry", expected, expected > _MOST_JUMPS, requirement, Status.UNSUPPORTED
            )

    def for_curvature(self, contract: SpotContract) -> Solver:
        if contract.american is False or self.blurred:
            return self
        return WithDerivativesOf(self, dataclasses.replace(self, blurred=True))

    def sharing(self) -> Sharing | None:
        return Sharing(set(self.shares), least=2, by_value=True) if self.shares else None

    def working_size(self, contract: SpotContract, model: Affine) -> int:
        return self.spots * self.variances

    def resolution(self) -> float:
        return 8 / self.spots

    def _halved(self) -> Self:
        return dataclasses.replace(self, steps=self.steps // 2, spots=self.spots // 2)

    def _extrapolated(self, contract: SpotContract, model: Affine) -> tuple[Array, Array]:
        """The price, and the gap between the two results that it is extrapolated from."""
        unit, option = jnp.ones_like(contract.expiry), (contract, model)
        if "strike" in self.shares:
            option = contract.with_fields(strike=unit), model.with_fields(spot=model.spot / anchor(contract))
            unit = anchor(contract)
        rough, fine = unit * self._halved()._hold(*option, 1), unit * self._hold(*option, 2)
        hold, payoff = at_least(richardson([rough, fine], [1, 2], [2]), 0), contract.exercise_value(model.spot)
        allowed = contract.exercisable_today
        if (barriers := contract.barriers()) is not None and barriers.knock == "out":
            hit = barriers.are_hit_today(model.spot)
            hold, allowed = jnp.where(hit, barriers.rebate, hold), allowed & ~hit
        return jnp.where(allowed & (payoff > hold), payoff, hold), fine - rough

    def _hold(self, contract: SpotContract, model: Affine, multiple: int) -> Array:
        """The value if held today, with a `multiple` of some whole number of steps in each period."""
        barriers = contract.barriers()
        if barriers is None or barriers.knock == "out":
            return self._roll_back(contract, model, multiple, barriers)

        # A knock-in is the option itself, less a knock-out that pays the same less the rebate.
        def leg(guarded: Array) -> Array:
            lower = None if barriers.lower is None else jnp.where(guarded, barriers.lower, 0)
            upper = None if barriers.upper is None else jnp.where(guarded, barriers.upper, np.inf)
            return self._roll_back(contract, model, multiple, Barriers(lower, upper), guarded * barriers.rebate)

        plain, knock_out = lax.map(leg, jnp.array([False, True]))
        return plain - jnp.where(barriers.are_hit_today(model.spot), 0, knock_out)

    def _roll_back(
        self, contract: SpotContract, model: Affine, multiple: int, barriers: Barriers | None, less: Numeric = 0
    ) -> Array:
        periods = timeline(contract, model)
        risky = model.spot - periods.escrow_at(0)[0]
        served = (anchor(contract), SPOT_RANGE) if self.shares else (risky, 1)
        columns = columns_of(*spot_nodes(contract, model, periods, barriers, *served, self.spots))
        rows = rows_of(model, variance_nodes(model, contract.expiry, self.variances))
        jumps = None if model.jumps is None else jump_matrix(model.jumps, columns.spots)
        spots, rebate = columns.spots, None if barriers is None else barriers.rebate
        payoff = _payoff(contract, spots) - less
        jump_drift = 0 if model.jumps is None else model.jumps.intensity * model.jumps.mean_return
        # Jumps are explicit, and so stable only in steps shorter than the wait for one.
        for_jumps = 0 if model.jumps is None else 2 * model.jumps.intensity * periods.length
        portions = jnp.sqrt(periods.length / contract.expiry)
        if barriers is not None:
            portions = larger(portions, _LEAST_PORTION * periods.ex_date.astype(portions.dtype))
        counts = multiple * jnp.ceil(self.steps / multiple * portions + for_jumps)

        def period_back(values: Array, terms: tuple[Period, Array]) -> tuple[Array, None]:
            period, count = terms
            values = _before_date(contract, model, columns, period, rebate, values)
            if rebate is not None:
                # An American is exercised an instant before the hit. Left to the steps, that would pass for income.
                at_hit = jnp.where(contract.american & (payoff > rebate), payoff, rebate)
                values = jnp.where(period.real & (columns.alive == 0)[None], at_hit[None], values)
            level = 1 if isinstance(model, Heston) else value_at(vars(model)["vol"], period.middle[None]) ** 2
            operator = Operator.of(rows, columns, jumps, level * rows.variances, period.rate, period.carry - jump_drift)
            return _steps_back(contract, operator, period, count, self.blurred, values), None

        values = jnp.tile(payoff, (len(rows.variances), 1))
        values, _ = lax.scan(period_back, values, (periods, lax.stop_gradient(counts)), reverse=True)
        if isinstance(model, Heston):
            values = uneven.interpolate(rows.variances, values.T, model.variance[None], 6).T
        return uneven.interpolate(spots, values, jnp.clip(risky, spots[0], spots[-1])[None], 6)[0, 0]


def _payoff(contract: SpotContract, spots: Array) -> Array:
    """The values at expiry, with a kink or a jump between two nodes shared out between them."""
    payoff = positive_part(contract.gain(spots))
    if (paying := contract.paying_range()) is None:
        return payoff
    low, high = (jnp.clip(edge, spots[0] / 2, spots[-1] * 2) for edge in paying)
    return payoff * _share_between(spots, low, high)


def _share_between(spots: Array, low: Array, high: Array) -> Array:
    """The share of each node's cell that lies between two spots."""
    cells = jnp.concatenate([spots[:1], (spots[1:] + spots[:-1]) / 2, spots[-1:]])
    return jnp.diff(jnp.clip(cells, low, high)) / jnp.diff(cells)


def _before_date(
    contract: SpotContract, model: Affine, columns: Columns, period: Period, rebate: Numeric | None, values: Array
) -> Array:
    """The values just before the date that ends a period, from those just after. The nodes leave out any escrow, and
    one on a barrier stands for the spots just inside it."""
    spots, escrowed = columns.spots, is_escrowed(model)
    if contract.exercise_dates is not None:
        gain = contract.gain(spots + escrowed * (period.escrow * period.kept - period.cash))[None]
        values += jnp.where(period.exercisable & ~period.expires, positive_part(gain - values, axis=1), 0)
    if model.dividends is None:
        return values

    def or_exercised(held: Array) -> Array:
        if contract.american is False:
            return held
        return held + contract.american * positive_part(contract.gain(spots + period.escrow)[None] - held, axis=1)

    fallen = period.kept * spots if escrowed else period.ex_dividend(spots)
    slope = columns.alive[0] * (values[:, 1:2] - values[:, :1]) / (spots[1] - spots[0])
    below = values[:, :1] + slope * (fallen - spots[0])[None]
    held = jnp.where(fallen[None] < spots[0], below, uneven.interpolate(spots, values, larger(fallen, spots[0]), 4))
    held = or_exercised(held)
    if rebate is not None:
        # The value may jump at the spot that falls onto a lower barrier, which is seldom midway between two nodes.
        knocked = (1 - columns.alive[0]) * _share_between(spots, spots[0] / 2, (spots[0] + period.cash) / period.kept)
        inside, outside = (or_exercised(jnp.zeros_like(values) + x) for x in (values[:, :1], rebate))
        held += knocked[None] * (outside - inside)
    return jnp.where(period.ex_date, held, values)


def _steps_back(
    contract: SpotContract, operator: Operator, period: Period, count: Array, blurred: bool, values: Array
) -> Array:
    """Through one period. Steps grow from nothing, which damps any kink at its end, and shrink again toward its start,
    which damps the ripples that long steps leave about the exercise boundary."""

    def behind(steps: Array) -> Array:
        share = steps.astype(values.dtype) / count
        return period.length * share**2 * (1 + _EASING * (1 - share))

    def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left = behind(number + 1)
        dt = left - behind(number)
        if contract.american is False:
            return operator.step(*state, dt)
        gain = contract.gain(operator.columns.spots + period.escrow_at(period.length - left))
        payoff = jnp.where(contract.american & (gain > 0), gain, -_OUT_OF_REACH)[None]
        # With a barrier a dividend leaves a jump in the values, whose ripples would set off exercise.
        damped = contract.barriers() is not None and contract.american & (number < _DAMPED_STEPS)
        if not blurred:
            return operator.step(*state, dt, payoff, damped=damped)
        cost = -operator.along_axes(jnp.broadcast_to(gain, values.shape))
        least = np.finfo(dt.dtype).eps ** 0.5 * (abs(gain) + operator.columns.spots)[None]
        return operator.step(*state, dt, payoff, lax.stop_gradient(larger(_BLUR * dt * cost, least)), damped)

    return lax.fori_loop(np.int32(0), count.astype(np.int32), step, (values, jnp.zeros_like(values)))[0]
