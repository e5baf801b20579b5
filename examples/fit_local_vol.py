"""Fit the forwards and then a local-vol surface to an American chain, and plot smile, surface and residuals.

python examples/fit_local_vol.py [calibration.png]
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
from generated_chain import DIVIDENDS, RATE, SPOT, Chain, generate

import jaxlat as jl
from jaxlat import fits


def main(path: str = "calibration.png") -> None:
    jax.config.update("jax_enable_x64", True)
    options, bid, ask = chain = generate()
    market = jl.BlackScholes(spot=SPOT, vol=0.0, rate=RATE, dividends=DIVIDENDS)

    carry = fits.forwards(options, market, bid=bid, ask=ask)
    for expiry, forward in zip(carry.expiries, carry.forwards, strict=True):
        print(f"expiry {expiry:4}: forward {forward:.3f}")

    out_of_the_money = np.stack([options.strike >= SPOT, options.strike < SPOT])
    fit = fits.local_vol(
        options,
        carry.model,
        bid=bid,
        ask=ask,
        weights=1.0 * out_of_the_money,
        callback=lambda progress: print(f"iteration {progress.iteration}: loss {progress.loss:.1f}"),
    )
    inside = np.abs(fit.residuals) <= (ask - bid) / 2
    print(f"converged: {fit.converged}")
    print(f"inside bid and ask: {inside[out_of_the_money].mean():.0%} of the quotes fitted", end=", ")
    print(f"{inside[~out_of_the_money].mean():.0%} of those in the money, which were left out")
    plot(chain, fit, out_of_the_money).savefig(path, dpi=100)


def plot(chain: Chain, fit: jl.Calibration, shown: np.ndarray) -> plt.Figure:
    options, bid, ask = chain
    prices = np.stack([bid, ask, (bid + ask) / 2 + np.asarray(fit.residuals)])
    vols = np.asarray(jl.implied_vol(options, fit.model, prices).vol)
    low, high, fitted = np.where(shown[0], vols[:, 0], vols[:, 1])
    misses = np.where(shown[0], *(np.asarray(fit.residuals) / ((ask - bid) / 2)))

    figure, (smile, surface, residuals) = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
    for row, (expiry, strikes) in enumerate(zip(options.expiry.ravel(), options.strike, strict=True)):
        smile.vlines(strikes, low[row], high[row], color=f"C{row}", linewidth=3, alpha=0.5)
        smile.plot(strikes, fitted[row], color=f"C{row}", linewidth=1, label=f"{expiry:g} years")
        residuals.plot(strikes, misses[row], "o", color=f"C{row}", markersize=4)
    smile.set(title="Smile: fit (line), bid to ask (bars)", xlabel="strike", ylabel="implied vol")
    smile.legend()

    model = fit.model
    rows = np.repeat(model.vols, 2, axis=0)  # each row holds from the time before it up to its own
    mesh = surface.pcolormesh(model.levels, np.repeat([0, *model.times], 2)[1:-1], rows, shading="gouraud")
    surface.set(title="Local vol", xlabel="spot", ylabel="time in years")
    figure.colorbar(mesh)

    residuals.axhspan(-1, 1, color="0.92", zorder=0)
    residuals.set(title="Residuals: grey is bid to ask", xlabel="strike", ylabel="half spreads", ylim=(-1.5, 1.5))
    return figure


if __name__ == "__main__":
    main(*sys.argv[1:2])
