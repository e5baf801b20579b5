"""A user's own contract and model, each in a few lines, with no change to the engine."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat.extend import AMOUNT, FINITE, VOL, Barriers, Diffusion, SpotContract, number
from tests.support import ROOT

MARKET = jl.BlackScholes(spot=100.0, vol=0.25, rate=0.05)


class Turbo(SpotContract):
    """A call that dies where it is at the money."""

    strike: float = number(AMOUNT)

    def gain(self, spot):
        return spot - self.strike

    def barriers(self):
        return Barriers(lower=self.strike)


class ConstantElasticity(Diffusion):
    vol: float = number(VOL)
    elasticity: float = number(FINITE)

    def local_vol(self, time, log_spots):
        return self.vol * jnp.exp(self.elasticity * (log_spots - np.log(100)))


def test_a_new_contract():
    strikes = np.linspace(70, 99, 5)
    same = jl.Barrier(kind="call", strike=strikes, lower=strikes, expiry=1.0)
    np.testing.assert_allclose(jl.price(Turbo(strike=strikes, expiry=1.0), MARKET), jl.price(same, MARKET), atol=1e-4)
    with pytest.raises(ValueError, match="strike must not be negative"):
        jl.price(Turbo(strike=-1.0, expiry=1.0), MARKET)


def test_a_new_diffusion():
    """Against Schroder's (1989) formula for the constant elasticity of variance, at a rate of 0."""
    strikes, elasticity = np.linspace(70, 130, 5), -0.5
    model = ConstantElasticity(spot=100.0, vol=0.25, elasticity=elasticity)
    spot, strike = ((x / 100) ** (-2 * elasticity) / (0.25 * elasticity) ** 2 for x in (100, strikes))
    truth = 100 * stats.ncx2.sf(strike, 2 - 1 / elasticity, spot) - strikes * stats.ncx2.cdf(
        spot, -1 / elasticity, strike
    )
    np.testing.assert_allclose(jl.price(jl.Vanilla(kind="call", strike=strikes, expiry=1.0), model), truth, atol=1e-3)


def test_what_no_solver_knows_is_refused():
    class WithDefault(jl.BlackScholes):
        intensity: float = number(AMOUNT)

    class Chooser(jl.Vanilla):
        choice: float = number(AMOUNT)

    put = {"kind": "put", "strike": 100.0, "expiry": 1.0}
    for solver in (None, jl.solvers.Binomial(8), jl.solvers.Analytic(), jl.solvers.Lattice()):
        with pytest.raises(ValueError, match="cannot handle WithDefault"):
            jl.price(jl.Vanilla(**put), WithDefault(spot=100.0, vol=0.2, intensity=0.1), solver)
        with pytest.raises(ValueError, match="cannot handle Chooser"):
            jl.price(Chooser(**put, choice=0.5), MARKET, solver)
    with pytest.raises(ValueError, match="cannot handle WithDefault"):
        jl.implied_vol(jl.Vanilla(**put), WithDefault(spot=100.0, vol=0.2, intensity=0.1), 8.0)


@pytest.mark.slow
def test_mypy_reports_a_contract_passed_as_a_model(tmp_path):
    pytest.importorskip("mypy")
    script = """import jaxlat as jl
put = jl.Vanilla(kind="put", strike=[90, 100], expiry=1, exercise="american")
jl.greeks(put, jl.BlackScholes(spot=100, vol=0.2, rate=jl.Curve(times=[1], values=[0.05]))).delta
jl.price(put, put)
"""
    (tmp_path / "mine.py").write_text(script)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "mine.py"], cwd=ROOT, capture_output=True, text=True
    )
    (error,) = (line for line in done.stdout.splitlines() if ": error:" in line)
    assert 'mine.py:4: error: Argument 2 to "price" has incompatible type "Vanilla"; expected "Model"' in error
