"""The pieces from which to build a contract or a model of your own."""

from jaxlat.contracts.base import Contract, Exercise, Option, exercise_style
from jaxlat.contracts.spot import Barriers, SpotContract
from jaxlat.fields import AMOUNT, FINITE, POSITIVE, VOL, Numbers, number
from jaxlat.models.base import Diffusion

__all__ = [
    "AMOUNT",
    "FINITE",
    "POSITIVE",
    "VOL",
    "Barriers",
    "Contract",
    "Diffusion",
    "Exercise",
    "Numbers",
    "Option",
    "SpotContract",
    "exercise_style",
    "number",
]
