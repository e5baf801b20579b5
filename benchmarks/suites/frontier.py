"""Speed against accuracy for every American method: Broadie and Detemple's (1996) Figure 2, redrawn."""

import functools
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import QuantLib as ql

import jaxlat as jl
from benchmarks.harness import Result, Settings
from benchmarks.numba_tree import numba_crr
from jaxlat import solvers
from jaxlat.benchmark.timing import Runner, race
from jaxlat.benchmark.workloads import CONVERGED, broadie_detemple, rms_relative_error
from tests.support import quantlib_vanilla as quantlib

COUNT = 16_384
PEER_COUNT = 400

OURS = {
    "Auto (BoundaryIteration)": {level: solvers.Auto(level) for level in ("fast", "standard", "high")},
    "Lattice": {n: solvers.Lattice(n) for n in (32, 64, 256)},
    "BBSR": {n: solvers.BBSR(n) for n in (64, 512)},
    "BBS": {n: solvers.BBS(n) for n in (64, 512)},
    "Binomial": {n: solvers.Binomial(n) for n in (64, 256, 1024)},
    "Trinomial": {n: solvers.Trinomial(n) for n in (64, 256)},
    "DiagonalBinomial": {n: solvers.DiagonalBinomial(n) for n in (60, 150)},
    "AcceleratedBinomial": {n: solvers.AcceleratedBinomial(n) for n in (60, 300)},
    "KimIntegral": {n: solvers.KimIntegral(n) for n in (4, 16)},
    "LUBA": {"": solvers.LUBA()},
    "LBA": {"": solvers.LBA()},
    "MethodOfLines": {"": solvers.MethodOfLines()},
    "BaroneAdesiWhaley": {"": solvers.BaroneAdesiWhaley()},
    "GeskeJohnson": {n: solvers.GeskeJohnson(n) for n in (2, 3)},
    "BunchJohnson": {"": solvers.BunchJohnson()},
}
QUANTLIB = {
    "QuantLib QdFp": {
        "fast": quantlib.fixed_point("fast"),
        "accurate": quantlib.fixed_point("accurate"),
        "high": quantlib.fixed_point("highPrecision"),
    },
    "QuantLib CRR": {n: quantlib.binomial(n) for n in (64, 256)},
    "QuantLib BAW": {"": ql.BaroneAdesiWhaleyApproximationEngine},
}

Points = dict[str, list[tuple[str, float, float]]]
"""For each method: (label, error, options a second)."""


def run(settings: Settings) -> Iterator[Result]:
    exact = broadie_detemple(COUNT)
    book, truth = settings.cast(*exact), jl.price(*exact, CONVERGED)
    runners = {}
    for method, variants in OURS.items():
        for label, solver in variants.items():
            if label != "high" or settings.dtype == "float64":
                runners[f"{method}|{label}"] = Runner(functools.partial(jl.price, *book, solver), COUNT)
    for steps in (64, 256, 1024):
        runners[f"Numba CRR|{steps}"] = Runner(functools.partial(numba_crr, *book, steps), COUNT)
    for method, engines in QUANTLIB.items():
        for label, engine in engines.items():
            count = PEER_COUNT // 4 if label == "high" else PEER_COUNT
            runners[f"{method}|{label}"] = Runner(quantlib.pricer(engine, *exact, count), count)

    points: Points = {}
    for key, timing in race(runners, min(settings.rounds, 3)).items():
        method, label = key.split("|")
        error = rms_relative_error(timing.output, truth)
        points.setdefault(method, []).append((label, error, timing.per_second))
        yield Result(f"{f'{method} {label}'.strip()}, RMS error {error:.1e}", timing.per_second, "a second")
    draw(points, settings.output / f"frontier-{settings.dtype}.png")


def draw(points: Points, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(11, 6.2), layout="constrained")
    colours, markers = iter(plt.get_cmap("tab10").colors * 2), iter("osD^v<>PXp*hH8d" * 2)
    for method, series in points.items():
        labels, errors, speeds = zip(*series, strict=True)
        style = (
            {"color": next(colours)}
            if method in OURS
            else {"color": "0.35", "linestyle": "--", "markerfacecolor": "white"}
        )
        axes.plot(errors, speeds, marker=next(markers), label=method, linewidth=3 if "Auto" in method else 1.2, **style)
        for label, *position in series if len(labels) > 1 else ():
            axes.annotate(label, position, xytext=(5, -9), textcoords="offset points", fontsize=7, color=style["color"])
    axes.set(xscale="log", yscale="log", xlabel="RMS relative error", ylabel="Options a second")
    axes.set_title(f"{COUNT:,} American calls from the Broadie-Detemple distribution (upper left is better)")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)
    plt.close(figure)
