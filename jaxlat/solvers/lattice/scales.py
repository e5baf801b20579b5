"""Features far smaller than an option's whole range, and the finer periods that resolve them.

Near today, the spot may lie in a thin layer beside a barrier or the exercise boundary. The lattice then opens with a
series of ever shorter periods, each with nodes spaced for its own range. Later in life, two events may fall too close
together for the usual steps to fit between. The periods about them then get short steps, on a longer vector of nodes.

The tests here see a whole batch, to route it, and then the one option, to lay out its lattice.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat.contracts import Barriers, SpotContract
from jaxlat.models import Curve, OneAsset, extremes, pays_from_spot
from jaxlat.numerics import Mask, Numeric, Pair, namespace
from jaxlat.record import align, date_tolerance, due_by
from jaxlat.solvers.timeline import Period, event_schedules, guards_of, is_due

DATES_COVERED = 32
"""Between two dates there should be at least 1 / this of the nominal steps."""
_OPENING = 8.0 ** -np.arange(1, 6)
"""Shares of the life at which the opening periods end. Each has nodes sqrt(8) times as close as the next."""
_LEAST_OPENING = 0.002
"""The smallest deviation of the log spot that gets a period: its nodes are then a basis point or two apart."""
_SETTLING_STEPS = 2
"""After so many of the usual steps, a sharp feature is smooth enough for the usual nodes: exp(-4 pi**2 / 3) = 2e-6."""
_SMALL_DIVIDEND = 0.01
"""A share of the spot. On the eve of expiry it costs the usual nodes about 1e-5 of the spot, and saves a program."""
_WIDE = 1.5
"""A deviation of the log spot at which the usual nodes are over 10% apart."""
_STEEP = 2.0
"""A drift, in deviations over the life, at which its boundary layer is three of the usual cells thick."""


def needs_opening(contract: SpotContract, model: OneAsset) -> Mask:
    """Where a layer too thin for the usual nodes may lie at today's spot."""
    variance, barriers = model.total_variance(contract.expiry), guards_of(contract)
    thin = is_steep(contract, model) | _is_wide(contract, model)
    if barriers is None:
        return contract.american is not False and contract.american & thin
    # Only a few cells may fit between a barrier and the exercise boundary, and a stencil needs six: half a deviation.
    xp, close = namespace(contract, model), False
    for level, inward in ((barriers.lower, 1), (barriers.upper, -1)):
        if level is not None and contract.american is not False:
            span = level, level * xp.exp(inward * variance**0.5)
            near = xp.log(level / model.spot) ** 2 < variance / 4
            close = close | near & _is_held_only_near(contract, model, barriers, *span)
    return thin | (contract.american & close)


def needs_more_nodes(contract: SpotContract, model: OneAsset) -> Mask:
    """Where the usual vector of nodes is too short for the spacing that some period needs."""
    needs = _is_wide(contract, model) | (guards_of(contract) is not None and is_steep(contract, model))
    if not event_schedules(contract, model):
        return needs
    # A barrier's jump errs as the spacing, and a kink only as its square, so it can do with half as many steps.
    xp, fewest = namespace(contract, model), 2 / 5 if contract.barriers() or contract.has_own_events else 1 / 5
    gap = _date_gaps(contract, model)[1].min(axis=-1)
    if pays_from_spot(model):
        largest, dividends = cash_due(contract, model).max(axis=-1), model.dividends
        if contract.has_linear_gain and not contract.events() and dividends and dividends.proportional is None:
            gap = xp.where(largest < _SMALL_DIVIDEND * model.spot, contract.expiry, gap)
        gap = xp.minimum(gap, _squeeze(largest, model.spot, contract.expiry))
    return needs | (gap * xp.maximum(date_count(contract, model), DATES_COVERED) < fewest * contract.expiry)


def suits_convolutions(contract: SpotContract, model: OneAsset) -> Mask:
    """Where nothing happens between the dates, and one spacing resolves the first period as it does the rest."""
    is_dated = contract.american is False and not guards_of(contract) and contract.events()
    if not (is_dated and contract.has_linear_gain) or isinstance(vars(model)["vol"], Curve):
        return False
    count = namespace(contract, model).maximum(date_count(contract, model), DATES_COVERED)
    return first_date(contract, model) * count > 2 / 5 * contract.expiry


def step_multiple(contract: SpotContract, model: OneAsset) -> Array:
    """From 1 to 4: a wide range takes more steps, to keep its nodes close."""
    return jnp.clip(model.total_variance(contract.expiry) * (2 / _WIDE**2), 1, 4)


def date_count(contract: SpotContract, model: OneAsset) -> Array:
    """Only those in the option's life count, so that padding a schedule leaves the price alone."""
    counts = (is_due(times, contract).sum(-1) for times in event_schedules(contract, model))
    return sum(counts, 0 * contract.expiry).astype(contract.expiry.dtype)


def first_date(contract: SpotContract, model: OneAsset) -> Array:
    xp, first = namespace(contract, model), contract.expiry
    for times in event_schedules(contract, model):
        first = xp.minimum(first, xp.where(*align(is_due(times, contract), times), np.inf).min(axis=-1))
    return first


def opening_cuts(contract: SpotContract, model: OneAsset) -> Array:
    shares = jnp.asarray(_OPENING, contract.expiry.dtype)
    useful = model.total_variance(contract.expiry) * shares > _LEAST_OPENING**2
    return jnp.where(needs_opening(contract, model) & useful, shares * contract.expiry, 0)


def settling_cuts(contract: SpotContract, model: OneAsset, steps: Array) -> Array:
    """Before each cluster of dates, the time until which its fine nodes must be kept, going backward."""
    dates, gaps = _event_gaps(contract, model)
    cuts = dates - _SETTLING_STEPS * contract.expiry / steps
    sharp = gaps * DATES_COVERED < contract.expiry
    within_another = (sharp[None] & (dates[None] < dates[:, None]) & (dates[None] >= cuts[:, None])).any(axis=1)
    return jnp.where(sharp & ~within_another, cuts, 0)


def longest_steps(contract: SpotContract, model: OneAsset, periods: Period, steps: Array, nominal: Numeric) -> Array:
    """For each period, the step that fits its share into every gap that it lies in, or is about to run into."""
    if not event_schedules(contract, model):
        return jnp.full_like(periods.length, jnp.inf)
    dates, gaps = _event_gaps(contract, model)
    middles, settling = periods.middle[:, None], _SETTLING_STEPS * contract.expiry / steps
    near = (middles > dates[None] - settling) & (middles < (dates + gaps)[None])
    return jnp.min(jnp.where(near, gaps[None], jnp.inf), axis=1) * DATES_COVERED / nominal


def _is_held_only_near(contract: SpotContract, model: OneAsset, barriers: Barriers, level: Array, far: Array) -> Mask:
    """Whether the option may be held beside a barrier at `level`, and yet exercised before the spot gets as `far`.

    It is held there if the barrier pays more than exercise, or if waiting pays. Further off, waiting must cost enough
    to use up that lead: by smooth pasting, it takes sqrt(lead / (cost * expiry)) deviations.
    """
    if not contract.has_linear_gain or barriers.knock == "in" or barriers.window is not None:
        return True
    xp, cash = namespace(contract, model), contract.gain(0 * model.spot)

    def costs(spot: Array) -> Pair:
        """The least and the most that waiting costs a year."""
        interest = [rate * cash for rate in extremes(model.rate)]
        income = [rate * (contract.gain(spot) - cash) for rate in extremes(model.dividend_yield)]
        return xp.minimum(*interest) + xp.minimum(*income), xp.maximum(*interest) + xp.maximum(*income)

    (least, most), lead = costs(level), barriers.rebate - contract.gain(level)
    most = xp.maximum(most, costs(far)[1])
    return ((lead > 0) | (least < 0)) & (most > 0) & (lead < most * contract.expiry)


def _is_wide(contract: SpotContract, model: OneAsset) -> Mask:
    return model.total_variance(contract.expiry) > _WIDE**2


def is_steep(contract: SpotContract, model: OneAsset) -> Array:
    (least_rate, most_rate), (least_yield, most_yield) = extremes(model.rate), extremes(model.dividend_yield)
    carry = namespace(model).maximum(most_rate - least_yield, most_yield - least_rate)
    if (barriers := contract.barriers()) is not None:
        carry = carry + namespace(contract).maximum(abs(barriers.lower_growth), abs(barriers.upper_growth))
    return (carry * contract.expiry) ** 2 > _STEEP**2 * model.total_variance(contract.expiry)


def _event_gaps(contract: SpotContract, model: OneAsset) -> Pair:
    """For one option, the dates of the events, and the gap that each must resolve."""
    dates, gaps = _date_gaps(contract, model)
    if model.dividends is None or not pays_from_spot(model):
        return dates, gaps
    squeezes = _squeeze(cash_due(contract, model), model.spot, contract.expiry)
    return jnp.append(dates, model.dividends.times), jnp.append(gaps, squeezes)


def _date_gaps(contract: SpotContract, model: OneAsset) -> Pair:
    """The dates of the events, and the time from each to the next or to expiry; inf for one outside the life."""
    xp, schedules = namespace(contract, model), align(*event_schedules(contract, model), contract.expiry[..., None])
    batch = np.broadcast_shapes(*(times.shape[:-1] for times in schedules))
    dates = xp.concatenate([xp.broadcast_to(times, batch + times.shape[-1:]) for times in schedules], axis=-1)
    ordered = xp.sort(xp.where(due_by(dates, schedules[-1]), dates, schedules[-1]), axis=-1)
    gaps = xp.diff(ordered, axis=-1)
    return ordered[..., :-1], xp.where(gaps > date_tolerance(schedules[-1]), gaps, np.inf)


def cash_due(contract: SpotContract, model: OneAsset) -> Array:
    """The cash dividends, with 0 for those outside the life."""
    dividends = vars(model)["dividends"]
    return namespace(contract, model).where(*align(is_due(dividends.times, contract), dividends.cash), 0)


def _squeeze(cash: Array, spot: Array, expiry: Array) -> Array:
    """A dividend that leaves a share s of the spot squeezes the value's features by s, as a gap of s**2 would."""
    xp = namespace(cash, spot, expiry)
    left = xp.maximum(1 - 2 * cash / spot, 1 / 16)  # of a spot at the low end of the range
    return xp.where(left < 0.75, left**2 * (expiry / DATES_COVERED), np.inf)
