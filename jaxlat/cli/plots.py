"""Pictures of a chain's vols."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from jaxlat import LocalVol
from jaxlat.io.messages import counted, log
from jaxlat.io.spelling import DAYS_A_YEAR
from jaxlat.io.writing import replacing

_MOST_PANELS = 12
_COLOURS = {"put": "tab:orange", "call": "tab:blue"}


def save(figure: Figure, path: str) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=110)
    log.info(f"drew {path}")


def smiles(quotes: pd.DataFrame, name: str) -> Figure:
    """A panel an expiry. `quotes` has the columns of `Chain.quotes`, and iv_bid, iv_mid and iv_ask."""
    figure = Figure(figsize=(13, 8.5), layout="constrained")
    _draw_smiles(figure, quotes, f"Implied vols of {name}")
    return figure


def calibration(quotes: pd.DataFrame, model: LocalVol, name: str) -> Figure:
    """Smiles above the surface and the residuals. `quotes` also has iv_model, and residual as a price."""
    figure = Figure(figsize=(13, 12), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(2.2, 1))
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    _draw_smiles(above, quotes, f"Local-vol fit to {name}")
    surface, residuals = below.subplots(1, 2)

    rows = np.repeat(100 * np.asarray(model.vols), 2, axis=0)  # a row holds from the time before it up to its own
    days = DAYS_A_YEAR * np.repeat([0, *np.asarray(model.times)], 2)[1:-1]
    mesh = surface.pcolormesh(model.levels, days, rows, shading="gouraud", norm="log", rasterized=True)
    surface.set(title="Local vol", xlabel="spot", ylabel="days")
    ticks = [10, 15, 20, 30, 40, 60, 80, 120, 200, 400] if rows.max() > 2 * rows.min() else MaxNLocator(5)
    below.colorbar(mesh, label="%", ticks=ticks, format="%.4g").minorticks_off()

    half_spread = (quotes["ask"] - quotes["bid"]) / 2
    if (half_spread > 0).any():
        misses = quotes["residual"] / half_spread.where(half_spread > 0)
        residuals.axhspan(-1, 1, color="0.9", zorder=0)
        residuals.set(title="Model less mid; grey is bid to ask", ylabel="half spreads")
    else:
        misses = quotes["residual"]
        residuals.set(title="Model less quote", ylabel="price")
    dots = residuals.scatter(quotes["strike"], misses, 9, DAYS_A_YEAR * quotes["expiry"], cmap="plasma")
    residuals.set(xlabel="strike")
    below.colorbar(dots, label="days to expiry")
    return figure


def _draw_smiles(figure: Figure | SubFigure, quotes: pd.DataFrame, title: str) -> None:
    """Out-of-the-money quotes with a bid, where there are any: the others say little about vol."""
    quotes = quotes[quotes["iv_mid"].notna()]
    telling = ((quotes["strike"] >= quotes["spot"]) == (quotes["kind"] == "call")) & (quotes["bid"] != 0)
    if telling.any():
        quotes, title = quotes[telling], f"{title}, out of the money"
    expiries = np.unique(quotes["expiry"])
    if expiries.size > _MOST_PANELS:
        title += f" ({_MOST_PANELS} of {expiries.size} expiries)"
        expiries = expiries[np.linspace(0, expiries.size - 1, _MOST_PANELS).round().astype(int)]
    figure.suptitle(title if expiries.size else f"{title}: no quote has one", parse_math=False)
    figure.supxlabel("strike", fontsize="medium")
    figure.supylabel("implied vol (%)", fontsize="medium")
    across, legend = math.ceil(math.sqrt(expiries.size)), {}
    for number, expiry in enumerate(expiries, start=1):
        axes = figure.add_subplot(math.ceil(expiries.size / across), across, number)
        smile = quotes[quotes["expiry"] == expiry].sort_values("strike")
        for kind, side in smile.groupby("kind"):
            colour, mid = _COLOURS[kind], side["iv_mid"]
            bid, ask = (side[column].fillna(mid) for column in ("iv_bid", "iv_ask"))
            axes.vlines(side["strike"], 100 * bid, 100 * ask, color=colour, linewidth=1, alpha=0.5)
            (legend[f"{kind}s: bid, mid and ask"],) = axes.plot(side["strike"], 100 * mid, ".", color=colour, ms=4)
        if "iv_model" in smile:
            (legend["model"],) = axes.plot(smile["strike"], 100 * smile["iv_model"], color="black", linewidth=1)
        legend["spot"] = axes.axvline(smile["spot"].median(), color="grey", linewidth=0.8, linestyle=":")
        axes.set_title(counted(round(expiry * DAYS_A_YEAR), "day"), fontsize="medium")
        axes.grid(alpha=0.25)
    if legend:
        figure.legend(legend.values(), legend.keys(), loc="outside lower right", ncols=4, frameon=False)
