"""What is priced: payoffs and terms."""

from jaxlat.contracts.asian import Asian
from jaxlat.contracts.autocallable import Autocallable
from jaxlat.contracts.barrier import Barrier
from jaxlat.contracts.base import KINDS, Bermudan, Contract, Option
from jaxlat.contracts.capped import Capped
from jaxlat.contracts.convertible import Convertible
from jaxlat.contracts.custom import Custom
from jaxlat.contracts.digital import Digital
from jaxlat.contracts.events import BetweenDates, Value, Values
from jaxlat.contracts.lookback import Lookback
from jaxlat.contracts.rainbow import Rainbow
from jaxlat.contracts.spot import Barriers, SpotContract
from jaxlat.contracts.touch import Touch
from jaxlat.contracts.vanilla import Vanilla

__all__ = [
    "KINDS",
    "Asian",
    "Autocallable",
    "Barrier",
    "Barriers",
    "Bermudan",
    "BetweenDates",
    "Capped",
    "Contract",
    "Convertible",
    "Custom",
    "Digital",
    "Lookback",
    "Option",
    "Rainbow",
    "SpotContract",
    "Touch",
    "Value",
    "Values",
    "Vanilla",
]
