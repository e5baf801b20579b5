"""The capped option of Broadie and Detemple (1996), section 1."""

from jaxlat.contracts.base import Option
from jaxlat.fields import AMOUNT, NOT_NEGATIVE, Numbers, number


class Capped(Option):
    """A European option that is exercised automatically when the spot reaches `cap`.

    A call pays max(min(spot, cap) - strike, 0). A put's cap lies below the spot, and it pays
    max(strike - max(spot, cap), 0).
    """

    strike: Numbers = number(AMOUNT)
    cap: Numbers = number(NOT_NEGATIVE)
