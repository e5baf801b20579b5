"""Books of options from rows of terms. Every book of a kind has one structure, so that it compiles once."""

import numpy as np

import jaxlat as jl
from jaxlat.solvers.base import Route
from jaxlat.solvers.lattice.engine import EventLattice
from jaxlat.solvers.limits import Deterministic, has_no_variance
from tests.support import pde


class OneProgram(EventLattice):
    """The usual form of the standard lattice, for every option, so that it compiles once."""

    def routes(self, contract, model):
        return [Route(has_no_variance(contract, model), Deterministic()), Route(True, self)]


LATTICE = OneProgram(512)


def column(rows, name, default):
    return np.array([row.get(name, default) for row in rows])


def schedule(rows, name, width, padding):
    """Each row's list of numbers or of tuples, padded to `width`."""
    return np.array([[*row.get(name, ()), *[padding] * (width - len(row.get(name, ())))] for row in rows], float)


def option_terms(rows):
    defaults = {"kind": "put", "strike": 100.0, "expiry": 1.0, "exercise": "european"}
    return {name: column(rows, name, default) for name, default in defaults.items()}


def market(rows, model="spot"):
    """A rate, yield or vol is a number, or its values up to 0.3 years, up to 0.7 and after."""

    def curve(name, default):
        return jl.Curve(times=[0.3, 0.7, 2.0], values=[np.broadcast_to(row.get(name, default), 3) for row in rows])

    cash, shares = (schedule(rows, name, 4, (np.inf, 0)) for name in ("dividends", "proportional"))
    dates = np.where(np.isfinite(cash[..., 0]), cash[..., 0], shares[..., 0])
    return jl.BlackScholes(
        spot=column(rows, "spot", 100.0),
        vol=curve("vol", 0.25),
        rate=curve("rate", 0.05),
        dividend_yield=curve("dividend_yield", 0.0),
        dividends=jl.Dividends(times=dates, cash=cash[..., 1], proportional=shares[..., 1], model=model),
    )


def by_pde(row, **more):
    terms = {"rate": 0.05} | row | more
    payoff = pde.vanilla(terms.pop("kind", "put"), terms.pop("strike", 100.0))
    american = terms.pop("exercise", "european") == "american"
    return pde.price(payoff, terms.pop("expiry", 1.0), pde.flat(terms.pop("vol", 0.25)), american=american, **terms)
