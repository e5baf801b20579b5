"""Refit the constants of the American solvers that come from a fit, and print them beside those in use.

    python tools/refit_constants.py

The two guesses only start an iteration, so a better fit saves time and changes no converged price.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from scipy.optimize import least_squares

import jaxlat as jl
from jaxlat.solvers.american import base, boundary, caps
from jaxlat.solvers.analytic.scaled import ScaledCall
from jaxlat.solvers.lattice.flat import SmoothLattice

COUNT = 1000
MONEYNESS, EXPIRY, VOL, RATE, YIELD = (
    np.random.default_rng(0).uniform([0.8, 0.1, 0.1, 0.002, 0.002], [1.2, 3, 0.6, 0.1, 0.1], (COUNT, 5)).T
)


def report(name: str, misses: Callable[[Sequence[float]], jax.Array], used: Sequence[float]) -> None:
    fitted = least_squares(
        lambda constants: np.ravel(misses(constants)), used, bounds=(0, np.inf), loss="soft_l1", f_scale=0.1
    ).x
    for label, constants in (("in use", np.array(used)), ("refitted", fitted)):
        print(f"{name}, {label}: {constants.round(2)}, median miss {np.median(abs(misses(constants))):.1%}")


def boundary_guess() -> None:
    grid, puts = boundary.Grid(8, 12, 30), boundary.Problem(RATE * EXPIRY, YIELD * EXPIRY, VOL * np.sqrt(EXPIRY))
    depths = jax.vmap(lambda put: boundary.solve(grid, put))(puts).T
    report("boundary.GUESS", lambda x: np.log(boundary.first_guess(grid, puts, x)[0] / depths), boundary.GUESS)


def search_guess() -> None:
    calls = ScaledCall(np.log(MONEYNESS), VOL * np.sqrt(EXPIRY), RATE * EXPIRY, YIELD * EXPIRY)
    levels, final = jax.vmap(caps.boundary_bound)(calls), base.final_level(calls)
    report("base.GUESS", lambda x: np.log((base.search_range(calls, 8, x)[0] - final) / (levels - final)), base.GUESS)


def lattice_order() -> None:
    puts = jl.Vanilla(kind="put", strike=100 * MONEYNESS, expiry=EXPIRY, exercise="american")
    market = jl.BlackScholes(spot=100.0, vol=VOL, rate=RATE, dividend_yield=YIELD)
    truth, steps = jl.price(puts, market, jl.solvers.Auto("high")), [64, 256, 1024]
    errors = [np.std(jl.price(puts, market, SmoothLattice(count, extrapolated=False)) - truth) for count in steps]
    print(f"The flat lattice's order on American puts: {-np.polyfit(np.log(steps), np.log(errors), 1)[0]:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    boundary_guess()
    search_guess()
    lattice_order()
