"""One option's search for its implied vol: given the price at the last vol tried, which vol to try next.

Pricing is the whole cost, so the search interpolates in a measure of price that is almost linear in vol: the
European implied vol, which is cheap. That measure only proposes. The bracket rests on the solver's own prices.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxlat.contracts import Contract, Vanilla
from jaxlat.fields import MAX_VOL
from jaxlat.models import OneAsset
from jaxlat.models.curve import integral
from jaxlat.numerics.normal import cdf, pdf
from jaxlat.status import Status

OPEN = -1
"""In place of a status: the search goes on, or this end of the bracket has not been priced."""

_COMPARABLE_SHARE = 0.8
"""Other options can be worth more than any European one. Beyond this share of its ceiling, a cruder measure serves."""


class Search(NamedTuple):
    """The state of the search. Statuses are held as floats, like everything that passes through a kernel."""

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


def begin(contract: Contract, model: OneAsset, quote: Array, floor: Array, status: Array, search: Search) -> Search:
    """Place the quote against the price at vol 0, and make the first guess."""
    resolution = _resolution(contract, model)
    floor_vol, quote_vol = (_rough_vol(contract, model, quote, floor, price) for price in (floor, quote))
    status = _first(
        (status != Status.OK, status),
        (quote < floor - resolution, Status.BELOW_LOWER_BOUND),
        (quote <= floor + resolution, Status.NOT_IDENTIFIABLE),
        (quote == jnp.inf, Status.ABOVE_UPPER_BOUND),
        otherwise=search.status,
    )
    vol = jnp.where(quote_vol < MAX_VOL, quote_vol, MAX_VOL)
    return search._replace(vol=vol, status=status, floor=floor, floor_vol=floor_vol, quote_vol=quote_vol)


def advance(
    contract: Contract, model: OneAsset, quote: Array, price: Array, status: Array, search: Search, kinked: bool
) -> Search:
    """Take in the solver's price and status at `search.vol`; then finish, or choose the next vol.

    The last step is taken on trust, without a price. If the price is `kinked` in the vol, it must be far shorter.
    """
    vol, miss, time_value = search.vol, abs(price - quote), quote - search.floor
    resolution, tolerance = _resolution(contract, model), max(1e-9, 32 * float(jnp.finfo(vol.dtype).eps))
    search = _narrow(search, price < quote, status, contract.expiry)

    price_vol = _rough_vol(contract, model, quote, search.floor, price)
    level, target = (_straighten(rough_vol, search.floor_vol) for rough_vol in (price_vol, search.quote_vol))
    gap = level - target
    informative = (price > search.floor + resolution) & jnp.isfinite(gap)
    # With one point, take the rough vol to be proportional to the vol. That step covers only half the way to
    # the foot of a parabola, so it is stretched for a quote near the floor.
    first_step = vol * (search.quote_vol / price_vol - 1) * jnp.maximum(2 * level / (level + target), 1)
    proposal, uncertainty = _interpolate(search, gap, vol + first_step)
    step = abs(proposal - vol)
    # As in Brent's method, steps must keep shrinking, or bisection takes over.
    shrinks = ~(step > 0.5 * abs(search.last - search.older))
    trusted = informative & shrinks & (search.low <= proposal) & (proposal <= search.high)

    settled = trusted & (uncertainty <= tolerance) & (step <= (2 if kinked else 250) * tolerance)
    found = (settled | (miss <= _rounding(contract, model))) & (miss <= 1e-3 * time_value)
    at_limit, closed = vol >= MAX_VOL, search.high - search.low <= tolerance
    beyond_any_vol = jnp.isinf(search.quote_vol)
    outcome = _first(
        (at_limit & (price < quote - resolution), Status.ABOVE_UPPER_BOUND),
        (at_limit & (miss <= resolution), Status.NOT_IDENTIFIABLE),
        (found, Status.OK),
        (beyond_any_vol & (status != Status.OK), Status.ABOVE_UPPER_BOUND),
        (closed & (search.low_status > 0), search.low_status),
        (closed & (search.high_status > 0), search.high_status),
        (closed & (search.low == 0), Status.NOT_IDENTIFIABLE),
        (closed, Status.OK),  # the solver's price steps over the quote here
        otherwise=search.status,
    )
    return search._replace(
        vol=jnp.where(trusted, proposal, jnp.where(found, vol, _bisect(search))),
        status=outcome,
        last=jnp.where(informative, vol, search.last),
        last_gap=jnp.where(informative, gap, search.last_gap),
        older=jnp.where(informative, search.last, search.older),
        older_gap=jnp.where(informative, search.last_gap, search.older_gap),
    )


def _narrow(search: Search, too_cheap: Array, status: Array, expiry: Array) -> Search:
    """Move one end of the bracket to the vol just tried.

    A solver fails at vols that are too low or too high for it, so a failure closes the side away from any success.
    """
    priced_above, priced_below = search.high_status == Status.OK, (search.low_status == Status.OK) & (search.low > 0)
    fails_low = priced_above | (~priced_below & (search.vol**2 * expiry < 1))
    is_low = jnp.where(status == Status.OK, too_cheap, fails_low)
    return search._replace(
        low=jnp.where(is_low, search.vol, search.low),
        low_status=jnp.where(is_low, status, search.low_status),
        high=jnp.where(is_low, search.high, search.vol),
        high_status=jnp.where(is_low, search.high_status, status),
    )


def _bisect(search: Search) -> Array:
    middle = jnp.where(search.low > 0, jnp.sqrt(search.low * search.high), search.high / 2)
    return jnp.where(search.high_status == OPEN, jnp.minimum(2 * search.low, MAX_VOL), middle)


def _interpolate(search: Search, gap: Array, first: Array) -> tuple[Array, Array]:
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


def _rough_vol(contract: Contract, model: OneAsset, quote: Array, floor: Array, price: Array) -> Array:
    """A rising function of `price` that is close to its implied vol. It is infinite beyond a vanilla's ceiling."""
    root_time = jnp.sqrt(contract.expiry)
    if isinstance(contract, Vanilla):
        asset, cash = prepaid_forward(model, contract.expiry), contract.strike * discount(model.rate, contract.expiry)
        base = contract.intrinsic(asset, cash)
        ceiling = jnp.where(contract.is_call, jnp.maximum(model.spot, asset), jnp.maximum(contract.strike, cash))
        reach = jnp.where(contract.european, 1, jnp.full_like(base, _COMPARABLE_SHARE))
    else:  # only its time value is like a vanilla's
        asset, cash, base = model.spot, _strike(contract, model), floor
        ceiling, reach = jnp.full_like(base, jnp.inf), jnp.full_like(base, _COMPARABLE_SHARE)
    room = jnp.minimum(asset, cash)
    european = _black_deviation(abs(jnp.log(asset / cash)), (price - base) / room) / root_time
    european = jnp.where(price - base > _resolution(contract, model) / 2, european, 0)
    crude = jnp.sqrt((price - floor) / (_size(contract, model) / 2 * root_time))
    comparable = (room > 0) & (quote - base < reach * room)
    return jnp.where(price > ceiling, jnp.inf, jnp.where(comparable, european, crude))


def _black_deviation(distance: Array, share: Array) -> Array:
    """The vol * sqrt(time) at which an option `distance` = |log(F / K)| out of the money has `share` of its ceiling.

    Halley's method on the log of the price, from a lower bound that is exact at the money.
    """
    growth = jnp.expm1(distance)
    start = ndtri(share * (share + growth + 1) / (2 * share + growth))

    def improve(_: int, deviation: Array) -> Array:
        d1 = deviation / 2 - distance / deviation
        value = cdf(d1) - (growth + 1) * cdf(d1 - deviation)
        slope = pdf(d1) / value
        newton = jnp.log(share / value) / slope
        return deviation + newton / (1 + newton / 2 * (d1 * (d1 - deviation) / deviation - slope))

    return lax.fori_loop(0, 3, improve, start + jnp.sqrt(start**2 + 2 * distance))


def prepaid_forward(model: OneAsset, expiry: Array) -> Array:
    """Today's value of the asset delivered at expiry."""
    kept = discount(model.dividend_yield, expiry)
    if model.dividends is None:
        return model.spot * kept
    owed = model.dividends.with_fields(model="escrowed").escrow(model.rate, model.dividend_yield, expiry)
    return (model.spot - owed) * kept * model.dividends.retained(expiry)


def discount(rate: Any, time: Array) -> Array:
    return jnp.exp(-integral(rate, time))


def _strike(contract: Contract, model: OneAsset) -> Array:
    strike = getattr(contract, "strike", None)
    return model.spot if strike is None else strike


def _size(contract: Contract, model: OneAsset) -> Array:
    return model.spot + _strike(contract, model)


def _rounding(contract: Contract, model: OneAsset) -> Array:
    return 2 * float(jnp.finfo(model.spot.dtype).eps) * _size(contract, model)


def _resolution(contract: Contract, model: OneAsset) -> Array:
    """Prices closer than this cannot be told apart."""
    return jnp.maximum(_rounding(contract, model), 1e-13 * _size(contract, model))


def _first(*cases: tuple[Array, Array | Status], otherwise: Array) -> Array:
    """The value of the first case that holds."""
    for holds, value in reversed(cases):
        otherwise = jnp.where(holds, jnp.asarray(value, otherwise.dtype), otherwise)
    return otherwise
