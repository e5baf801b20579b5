"""Refit the weights of LBA and LUBA to your own distribution of options.

    python tools/refit_lba_luba.py [options]

Edit `sample` to draw the options that you price. The script fits on one sample, measures on another, and prints
solvers to paste into your code.
"""

import sys

import jax
import numpy as np
from scipy.optimize import least_squares

import jaxlat as jl
from jaxlat import solvers

SMALLEST_PRICE = 0.5
"""Relative errors of cheaper options mean little, so they are left out."""


def sample(count: int, seed: int) -> tuple[jl.Vanilla, jl.BlackScholes]:
    """Long-dated, volatile puts. Give every numeric field one value an option, and keep the rate positive."""
    random = np.random.default_rng(seed)
    puts = jl.Vanilla(
        kind="put", strike=np.full(count, 100.0), expiry=random.uniform(2, 10, count), exercise="american"
    )
    market = jl.BlackScholes(
        spot=random.uniform(70, 130, count),
        vol=random.uniform(0.3, 0.9, count),
        rate=random.uniform(0.02, 0.12, count),
        dividend_yield=random.uniform(0, 0.03, count),
    )
    return puts, market


def refit(solver: solvers.LBA | solvers.LUBA, options: jl.Vanilla, market: jl.BlackScholes) -> solvers.Solver:
    """The same solver with the coefficients that minimise the squared relative error (Broadie and Detemple, B.7)."""
    truth = np.asarray(jl.price(options, market))
    base, spread, regressors = map(np.array, jax.jit(jax.vmap(solver.regression))(options, market))
    counted = (truth >= SMALLEST_PRICE) & (spread != 0)
    truth, base, spread, regressors = truth[counted], base[counted], spread[counted], regressors.T[counted]

    def relative_errors(coefficients: np.ndarray) -> np.ndarray:
        return (base + spread * np.clip(regressors @ coefficients, *solver.limits)) / truth - 1

    # The paper's weighted regression, then a polish that knows the weight is kept within limits.
    linear = np.linalg.lstsq(regressors * (spread / truth)[:, None], 1 - base / truth)[0]
    return type(solver)(least_squares(relative_errors, linear, x_scale="jac").x)


def rms_error(solver: solvers.Solver, options: jl.Vanilla, market: jl.BlackScholes) -> float:
    truth, prices = (np.asarray(jl.price(options, market, each)) for each in (None, solver))
    counted = truth >= SMALLEST_PRICE
    return float(np.sqrt(np.mean((prices[counted] / truth[counted] - 1) ** 2)))


def main(count: int = 2500) -> None:
    jax.config.update("jax_enable_x64", True)
    training, unseen = sample(count, seed=0), sample(count, seed=1)
    for published in (solvers.LBA(), solvers.LUBA()):
        fitted = refit(published, *training)
        before, after = (rms_error(solver, *unseen) for solver in (published, fitted))
        print(f"RMS relative error of {published}: {before:.2e} as published, {after:.2e} refitted")
        print(f"solvers.{fitted}\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
