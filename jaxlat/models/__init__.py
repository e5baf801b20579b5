"""What moves the asset: dynamics, curves and dividends."""

from jaxlat.models.base import Diffusion, Model, OneAsset
from jaxlat.models.black_scholes import BlackScholes, Flat
from jaxlat.models.curve import Curve
from jaxlat.models.dividends import Dividends
from jaxlat.models.local_vol import LocalVol
from jaxlat.models.two_assets import TwoAssets

__all__ = ["BlackScholes", "Curve", "Diffusion", "Dividends", "Flat", "LocalVol", "Model", "OneAsset", "TwoAssets"]
