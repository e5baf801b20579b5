"""Barrier options on the lattice, against the closed forms and QuantLib's two lattices."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import QuantLib as ql
from matplotlib.figure import Figure

import jaxlat as jl
from benchmarks.families import with_spot_greeks
from benchmarks.harness import Result, Runner, Settings, race
from benchmarks.quantlib_setup import TODAY, flat_process, recalculating
from benchmarks.workloads import down_and_out, worst_percent
from jaxlat import solvers

COUNT, CHECKED, PEER_COUNT = 2048, 256, 16
LATTICE = solvers.Lattice(accuracy="standard")
PEERS = {
    "finite differences": lambda process: ql.FdBlackScholesBarrierEngine(process, 400, 1600),
    "binomial tree": lambda process: ql.BinomialBarrierEngine(process, "crr", 1600),
}
"""At these sizes both still err more than the lattice does, so the speed ratio is a lower bound."""


def quantlib(options: jl.Barrier, market: jl.BlackScholes, engine: Callable[[Any], Any]) -> Runner:
    def build(i: int) -> ql.BarrierOption:
        process = flat_process(market.spot, market.vol[i], market.rate[i], market.dividend_yield[i], ql.Actual360())
        payoff = ql.PlainVanillaPayoff(int(options.sign[i]), options.strike[i])
        exercise = ql.EuropeanExercise(TODAY + round(360 * options.expiry[i]))
        option = ql.BarrierOption(ql.Barrier.DownOut, options.lower[i], options.rebate[i], payoff, exercise)
        option.setPricingEngine(engine(process))
        return option

    return recalculating([build(i) for i in range(PEER_COUNT)])


def sensitivities(options: jl.Barrier, market: jl.BlackScholes, solver: solvers.Solver) -> dict[str, np.ndarray]:
    greeks = jl.greeks(options, market, solver)
    in_level = jax.grad(lambda lower: jl.price(options.replace(lower=lower), market, solver).sum())(options.lower)
    return {"delta": greeks.delta, "gamma": greeks.gamma, "vega": greeks.vega, "derivative in the barrier": in_level}


def plot_greeks(path: Path) -> None:
    """Delta and gamma against the spot, where a saw-tooth would show."""
    spots = np.linspace(80, 129.99, 500)
    call = jl.Barrier(kind="call", strike=100.0, expiry=0.5, upper=130.0)
    market = jl.BlackScholes(spot=spots, vol=0.25, rate=0.05, dividend_yield=0.03)
    _, *closed = with_spot_greeks(call, market, solvers.Analytic())
    styles = np.array(["european", "american"])[:, None]
    _, *lattice = with_spot_greeks(call.replace(exercise=styles), market, LATTICE)
    figure = Figure(figsize=(10, 6), layout="constrained")
    for axes, name, truth, values in zip(figure.subplots(2, 2).T, ("Delta", "Gamma"), closed, lattice, strict=True):
        axes[0].plot(spots, truth, color="0.8", linewidth=5, label="closed form")
        for axis, style, value in zip(axes, ("European", "American"), values, strict=True):
            axis.plot(spots, value, linewidth=1.2, label="lattice")
            axis.set(title=f"{name}, {style}", xlabel="Spot")
        axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)


def run(settings: Settings) -> Iterator[Result]:
    exact, (options, market) = down_and_out(COUNT), down_and_out(CHECKED)
    truth = jl.price(*exact, solvers.Analytic())
    runners = {"jaxlat": Runner(functools.partial(jl.price, *settings.cast(*exact), LATTICE), COUNT)}
    runners |= {name: quantlib(*exact, engine) for name, engine in PEERS.items()}
    peers = race(runners, min(settings.rounds, 3))
    ours = peers.pop("jaxlat")
    yield Result("Continuous monitoring: error, 99th percentile", worst_percent(ours.output, truth), at_most=2e-4)
    yield Result("Throughput", ours.per_second, "a second")
    yield Result("First call", ours.first_call, "s")
    fastest = max(peer.per_second for peer in peers.values())
    yield Result("Against the faster of QuantLib's lattices", ours.per_second / fastest, "x", at_least=20)
    # Medians, because QuantLib's finite differences blow up on some of these options.
    for name, timing in {"jaxlat": ours, **{f"QuantLib's {name}": peer for name, peer in peers.items()}}.items():
        errors = abs(np.asarray(timing.output[:PEER_COUNT]) - truth[:PEER_COUNT])
        yield Result(f"{name}: median error on QuantLib's options", float(np.median(errors)))

    monthly = np.arange(1, 25) / 12
    for name, terms in (("American", {"exercise": "american"}), ("Monthly monitoring", {"monitoring": monthly})):
        prices = jl.price(*settings.cast(options.replace(**terms), market), LATTICE)
        converged = jl.price(options.replace(**terms), market, solvers.Lattice(8192))
        yield Result(f"{name}: error, 99th percentile", worst_percent(prices, converged), at_most=1e-3)

    closed = sensitivities(options, market, solvers.Analytic())
    for name, value in sensitivities(*settings.cast(options, market), LATTICE).items():
        # The absolute term is for options that are worth nothing, whose Greeks are 0.
        close = abs(value - closed[name]) <= 0.005 * abs(closed[name]) + 1e-9
        yield Result(f"Share within 0.5% of the closed form: {name}", float(close.mean()), at_least=0.95)
    plot_greeks(settings.output / "barrier_greeks.png")
