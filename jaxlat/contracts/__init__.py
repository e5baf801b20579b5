"""What is priced: payoffs and terms."""

from jaxlat.contracts.asian import Asian
from jaxlat.contracts.barrier import Barrier
from jaxlat.contracts.base import Bermudan, Contract, Option
from jaxlat.contracts.capped import Capped
from jaxlat.contracts.custom import Custom
from jaxlat.contracts.lookback import Lookback
from jaxlat.contracts.rainbow import Rainbow
from jaxlat.contracts.vanilla import Vanilla

__all__ = [
    "Asian",
    "Barrier",
    "Bermudan",
    "Capped",
    "Contract",
    "Custom",
    "Lookback",
    "Option",
    "Rainbow",
    "Vanilla",
]
