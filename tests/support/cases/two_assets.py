import numpy as np

from jaxlat import solvers
from tests.support.cases import Case
from tests.support.two_assets import american_exchange, book, breen, each, european, sample

rows, puts, market = breen()
exchanges = sample(20, 4) | {"strike": 0.0}


def by_quadrature(on, weights=(1, 1)):
    terms = rows.rename(columns={"spot": "spot1", "vol": "vol1"}).assign(yield1=0.0, yield2=0.0)
    return lambda: [european(on, option, weights) for option in terms.to_dict("records")]


CASES = [
    Case("stulz", puts.replace(exercise="european"), market, solvers.Analytic(), by_quadrature("min")),
    Case(
        "two_asset_lattice",
        puts.replace(exercise="european", on="basket"),
        market,
        solvers.TwoAssetLattice(12),
        by_quadrature("basket", (0.5, 0.5)),
    ),
    Case(
        "two_asset_american",
        *book("spread", exchanges, exercise="american"),
        solvers.Auto("fast"),
        lambda: np.array([*map(american_exchange, each(exchanges))]),
    ),
]
