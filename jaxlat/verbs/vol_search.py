"""One option's search for its implied vol: given the price at the last vol tried, which vol to try next.

Pricing is the whole cost, so the search interpolates in a measure of price that is almost linear in vol: the
European implied vol, which is cheap. That measure only proposes. The bracket rests on the solver's own prices.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts import Contract, Option, Vanilla
from jaxlat.fields import MAX_VOL
from jaxlat.models import OneAsset, cash_owed, pays_from_spot
from jaxlat.numerics import Pair, black_deviation, choose, epsilon, first_of, namespace, smaller
from jaxlat.solvers.analytic import present_values
from jaxlat.status import Status

OPEN = -1
"""In place of a status: the search goes on, or this end of the bracket has not been priced."""

_COMPARABLE_SHARE = 0.8
"""Other options can be worth more than any European one. Beyond this share of its ceiling, a cruder measure serves."""


class Search(NamedTuple):
    """The state of the search, for one option or along a batch. Statuses are integers."""

    vol: Array
    """The vol to price next or, once the status is OK, the answer."""
    status: Array
    floor: Array
    """The price at vol 0."""
    floor_vol: Array
    quote_vol: Array
    """The floor and the quote as `_rough_vol` reads them."""
    low: Array
    high: Array
    low_status: Array
    high_status: Array
    """The bracket, and the solver's status at each end."""
    last: Array
    last_gap: Array
    older: Array
    older_gap: Array
    """The two latest vols worth interpolating through, or NaN, and how far each missed the quote."""
    allowance: Array
    """A miss that ends the search, or NaN if it should find every digit."""

    @classmethod
    def unstarted(cls, quote: Array, status: Array, bracket: list[Array]) -> "Search":
        """Searches that are about to price their lowest vol."""
        xp, (low, high) = namespace(status, quote, bracket), bracket or (0.0, MAX_VOL)
        zero, ok = xp.zeros_like(quote), xp.zeros_like(status)
        blank, low = cls(*[zero + jnp.nan] * len(cls._fields)), zero + low
        return blank._replace(vol=low, status=status, low=low, low_status=ok, high=zero + high, high_status=ok + OPEN)


class Trial(NamedTuple):
    """One option and its quote, with what the solver made of it at the vol just tried."""

    contract: Contract
    model: OneAsset
    quote: Array
    price: Array
    status: Array

    @property
    def miss(self) -> Array:
        return abs(self.price - self.quote)

    @property
    def meets_quote(self) -> Array:
        return self.miss <= 2 * epsilon(self.quote) * _size(self.contract, self.model)


def begin(trial: Trial, search: Search) -> Search:
    """Place the quote against the price at vol 0, and make the first guess."""
    contract, model, quote, floor, status = trial
    resolution = price_resolution(contract, model)
    floor_vol, quote_vol = (_rough_vol(trial, floor, price) for price in (floor, quote))
    status = first_of(
        (status != Status.OK, status),
        ((quote <= floor + resolution) & (quote > 0) & _falls_at_first(contract, model), Status.NOT_MONOTONE),
        (quote < floor - resolution, Status.BELOW_LOWER_BOUND),
        (quote <= floor + resolution, Status.NOT_IDENTIFIABLE),
        (quote == jnp.inf, Status.ABOVE_UPPER_BOUND),
        otherwise=search.status,
    )
    vol = smaller(quote_vol, MAX_VOL)
    return search._replace(vol=vol, status=status, floor=floor, floor_vol=floor_vol, quote_vol=quote_vol)


def advance(kinked: bool, trial: Trial, search: Search) -> Search:
    """Take in the trial at `search.vol`; then finish, or choose the next vol."""
    contract, model, quote, price, status = trial
    resolution, search = price_resolution(contract, model), _narrow(search, price < quote, trial)
    gap, first_guess = _gap(_rough_vol(trial, search.floor, price), search)
    step = _step(search, jnp.where(price > search.floor + resolution, gap, jnp.nan), first_guess, kinked)

    close = trial.meets_quote | (trial.miss <= search.allowance)
    found = (step.settled | close) & (trial.miss <= 1e-3 * (quote - search.floor))
    at_limit = search.vol >= MAX_VOL
    outcome = first_of(
        (at_limit & (price < quote - resolution), Status.ABOVE_UPPER_BOUND),
        (at_limit & (trial.miss <= resolution), Status.NOT_IDENTIFIABLE),
        (found, Status.OK),
        (jnp.isinf(search.quote_vol) & (status != Status.OK), Status.ABOVE_UPPER_BOUND),
        otherwise=_status_of_bracket(search),
    )
    return _moved(search, step, found, outcome)


def begin_in_bracket(trial: Trial, search: Search) -> Search:
    """Take in the price at the low end of the user's bracket, and go to the high end."""
    found = trial.meets_quote
    status = first_of((trial.status != Status.OK, trial.status), (found, Status.OK), otherwise=search.status)
    vol = jnp.where(found, search.low, search.high)
    return search._replace(vol=vol, status=status, floor=trial.price, last=search.low, last_gap=-trial.miss)


def advance_in_bracket(trial: Trial, search: Search) -> Search:
    """As `advance`, on the prices themselves, which may rise or fall with the vol."""
    *_, quote, price, status = trial
    rises, at_high_end = quote > search.floor, search.high_status == OPEN
    gap = jnp.where(rises, price - quote, quote - price)
    search = _narrow(search, gap < 0, trial)
    step = _step(search, gap, search.vol, kinked=True)
    found = step.settled | trial.meets_quote
    outcome = first_of(
        (at_high_end & (status != Status.OK), status),
        (found, Status.OK),
        (at_high_end & (gap < 0), jnp.where(rises, Status.ABOVE_UPPER_BOUND, Status.BELOW_LOWER_BOUND)),
        otherwise=_status_of_bracket(search),
    )
    return _moved(search, step, found, outcome)


class _Step(NamedTuple):
    gap: Array
    """How far the last price missed the quote, in a measure that rises with the vol; NaN if that tells nothing."""
    proposal: Array
    trusted: Array
    settled: Array
    """Whether the proposal can be taken as the answer, without a price."""


def _gap(price_vol: Array, search: Search) -> Pair:
    """The gap between a price and the quote, and the vol to try if this is the only price so far."""
    level, target = (_straighten(rough_vol, search.floor_vol) for rough_vol in (price_vol, search.quote_vol))
    # Take the rough vol to be proportional to the vol. That step covers only half the way to the foot of a parabola,
    # so it is stretched for a quote near the floor.
    step = search.vol * (search.quote_vol / price_vol - 1) * jnp.maximum(2 * level / (level + target), 1)
    return level - target, search.vol + step


def _step(search: Search, gap: Array, first_guess: Array, kinked: bool) -> _Step:
    """If the price is `kinked` in the vol, the last step must be far shorter."""
    proposal, uncertainty = _interpolate(search, gap, first_guess)
    length, tolerance = abs(proposal - search.vol), _tolerance(search)
    # As in Brent's method, steps must keep shrinking, or bisection takes over.
    shrinks = ~(length > 0.5 * abs(search.last - search.older))
    trusted = jnp.isfinite(gap) & shrinks & (search.low <= proposal) & (proposal <= search.high)
    settled = trusted & (uncertainty <= tolerance) & (length <= (2 if kinked else 250) * tolerance)
    return _Step(gap, proposal, trusted, settled)


def _moved(search: Search, step: _Step, found: Array, status: Array) -> Search:
    informed = search._replace(last=search.vol, last_gap=step.gap, older=search.last, older_gap=search.last_gap)
    vol = jnp.where(step.trusted, step.proposal, jnp.where(found, search.vol, _bisect(search)))
    return choose(jnp.isfinite(step.gap), informed, search)._replace(vol=vol, status=status)


def _status_of_bracket(search: Search) -> Array:
    """What a bracket that has closed without meeting the quote says."""
    closed = search.high - search.low <= _tolerance(search)
    return first_of(
        (closed & (search.low_status > 0), search.low_status),
        (closed & (search.high_status > 0), search.high_status),
        (closed & (search.low == 0), Status.NOT_IDENTIFIABLE),
        (closed, Status.OK),  # the solver's price steps over the quote here
        otherwise=search.status,
    )


def _tolerance(search: Search) -> float:
    return max(1e-9, 32 * epsilon(search.vol))


def _falls_at_first(contract: Contract, model: OneAsset) -> Array | bool:
    """Whether a put's price may dip below that at vol 0, because a cash dividend cannot take the spot below 0.

    That makes the holder short a put struck at the dividends, D, beside the one struck at D + strike. At low vols the
    one nearer the money has the greater vega.
    """
    if not isinstance(contract, Option) or not pays_from_spot(model):
        return False
    owed = cash_owed(model, contract.expiry)
    return (contract.sign < 0) & (owed * (owed + _strike(contract, model)) > model.spot**2)


def _narrow(search: Search, too_cheap: Array, trial: Trial) -> Search:
    """Move one end of the bracket to the vol just tried.

    A solver fails at vols that are too low or too high for it, so a failure closes the side away from any success.
    """
    priced_above, priced_below = search.high_status == Status.OK, (search.low_status == Status.OK) & (search.low > 0)
    fails_low = priced_above | (~priced_below & (search.vol**2 * trial.contract.expiry < 1))
    raised = search._replace(low=search.vol, low_status=trial.status)
    lowered = search._replace(high=search.vol, high_status=trial.status)
    return choose(jnp.where(trial.status == Status.OK, too_cheap, fails_low), raised, lowered)


def _bisect(search: Search) -> Array:
    middle = jnp.where(search.low > 0, jnp.sqrt(search.low * search.high), search.high / 2)
    return jnp.where(search.high_status == OPEN, jnp.minimum(2 * search.low, MAX_VOL), middle)


def _interpolate(search: Search, gap: Array, first: Array) -> Pair:
    """The vol at which the gap vanishes, by inverse interpolation, and the size of the last term."""
    slope = (search.vol - search.last) / (gap - search.last_gap)
    older_slope = (search.last - search.older) / (search.last_gap - search.older_gap)
    linear = -gap * slope
    quadratic = gap * search.last_gap * (slope - older_slope) / (gap - search.older_gap)
    curved = abs(quadratic) < abs(linear)
    proposal = jnp.where(jnp.isnan(search.last), first, search.vol + linear + jnp.where(curved, quadratic, 0))
    return proposal, abs(jnp.where(curved, quadratic, linear))


def _straighten(rough_vol: Array, floor_vol: Array) -> Array:
    """An American price leaves its floor as the square of the excess vol. The root makes that a line."""
    return jnp.sqrt((rough_vol - floor_vol) * (rough_vol + floor_vol))


def _rough_vol(trial: Trial, floor: Array, price: Array) -> Array:
    """A rising function of `price` that is close to its implied vol. It is infinite beyond a vanilla's ceiling."""
    contract, model, quote, *_ = trial
    root_time, reach = jnp.sqrt(contract.expiry), jnp.full_like(quote, _COMPARABLE_SHARE)
    if isinstance(contract, Vanilla):
        asset, cash = present_values(contract, model)
        base = contract.intrinsic(asset, cash)
        ceiling = jnp.where(contract.is_call, jnp.maximum(model.spot, asset), jnp.maximum(contract.strike, cash))
        reach = jnp.where(contract.european, 1, reach)
    else:  # only its time value is like a vanilla's
        asset, cash, base, ceiling = model.spot, _strike(contract, model), floor, jnp.inf * reach
    room = jnp.minimum(asset, cash)
    share = (price - base) / room
    european = jnp.where(share < 1, black_deviation(abs(jnp.log(asset / cash)), share) / root_time, jnp.nan)
    european = jnp.where(price - base > price_resolution(contract, model) / 2, european, 0)
    crude = jnp.sqrt((price - floor) / (_size(contract, model) / 2 * root_time))
    comparable = (room > 0) & (quote - base < reach * room)
    return jnp.where(price > ceiling, jnp.inf, jnp.where(comparable, european, crude))


def _strike(contract: Contract, model: OneAsset) -> Array:
    strike = getattr(contract, "strike", None)
    return model.spot if strike is None else strike


def _size(contract: Contract, model: OneAsset) -> Array:
    return model.spot + _strike(contract, model)


def price_resolution(contract: Contract, model: OneAsset) -> Array:
    """Prices closer than this cannot be told apart."""
    return max(2 * epsilon(model.spot), 1e-13) * _size(contract, model)
