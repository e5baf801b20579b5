"""Price whole arrays of options on lattices with JAX: fast, batched and differentiable."""

from jaxlat import solvers
from jaxlat.contracts import Asian, Barrier, Bermudan, Capped, Custom, Lookback, Rainbow, Vanilla
from jaxlat.models import BlackScholes, Curve, Dividends, LocalVol, TwoAssets
from jaxlat.status import Status
from jaxlat.verbs.bounds import *  # noqa: F403
from jaxlat.verbs.calibrate import *  # noqa: F403
from jaxlat.verbs.check_greeks import GreeksCheck, check_greeks
from jaxlat.verbs.evaluate import Evaluation, evaluate
from jaxlat.verbs.exercise_boundary import exercise_boundary
from jaxlat.verbs.greeks import Greeks, greeks
from jaxlat.verbs.implied_vol import *  # noqa: F403
from jaxlat.verbs.price import price

__version__ = "0.1.0"

__all__ = [
    "Asian",
    "Barrier",
    "Bermudan",
    "BlackScholes",
    "Capped",
    "Curve",
    "Custom",
    "Dividends",
    "Evaluation",
    "Greeks",
    "GreeksCheck",
    "LocalVol",
    "Lookback",
    "Rainbow",
    "Status",
    "TwoAssets",
    "Vanilla",
    "check_greeks",
    "evaluate",
    "exercise_boundary",
    "greeks",
    "price",
    "solvers",
]
