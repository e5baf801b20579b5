import numpy as np

from jaxlat import solvers
from tests.support.cases import Case
from tests.support.two_assets import american_exchange, book, breen, each, sample

rows, puts, market = breen()
exchanges = sample(20, 4) | {"strike": 0.0}

CASES = [
    Case("stulz", puts.replace(exercise="european"), market, solvers.Analytic()),
    Case("two_asset_lattice", puts.replace(exercise="european", on="basket"), market, solvers.TwoAssetLattice(12)),
    Case(
        "two_asset_american",
        *book("spread", exchanges, exercise="american"),
        solvers.Auto("fast"),
        lambda: np.array([*map(american_exchange, each(exchanges))]),
    ),
]
