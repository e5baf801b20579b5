"""What moves the asset: dynamics, curves and dividends."""

from jaxlat.models.base import Affine, Coefficients, Diffusion, Model, OneAsset
from jaxlat.models.black_scholes import BlackScholes, Flat
from jaxlat.models.curve import Curve, extremes, integral, stretch_at, value_at
from jaxlat.models.dividends import Dividends
from jaxlat.models.heston import Heston
from jaxlat.models.jumps import Jumps
from jaxlat.models.local_vol import LocalVol
from jaxlat.models.present_values import cash_owed, discount, is_escrowed, pays_cash, pays_from_spot, prepaid_forward
from jaxlat.models.two_assets import TwoAssets
from jaxlat.models.vol_surface import VolSurface

__all__ = [
    "Affine",
    "BlackScholes",
    "Coefficients",
    "Curve",
    "Diffusion",
    "Dividends",
    "Flat",
    "Heston",
    "Jumps",
    "LocalVol",
    "Model",
    "OneAsset",
    "TwoAssets",
    "VolSurface",
    "cash_owed",
    "discount",
    "extremes",
    "integral",
    "is_escrowed",
    "pays_cash",
    "pays_from_spot",
    "prepaid_forward",
    "stretch_at",
    "value_at",
]
