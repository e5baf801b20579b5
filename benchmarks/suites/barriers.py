"""Barrier options against QuantLib: closed form against closed form, and lattice against tree where there is none."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import QuantLib as ql
from matplotlib.figure import Figure

import jaxlat as jl
from benchmarks.harness import Result, Settings, with_spot_greeks
from benchmarks.quantlib_setup import TODAY, flat_process, recalculating
from jaxlat import solvers
from jaxlat.benchmark.timing import Runner, race
from jaxlat.benchmark.workloads import down_and_out, worst_percent

COUNT, CHECKED, PEER_COUNT = 2048, 256, 16
LATTICE = solvers.Lattice(accuracy="standard")
PEER_STEPS = (400, 3200)
"""Of QuantLib's tree, its only engine for American barriers. It still errs more at the finer count."""


def quantlib(
    options: jl.Barrier,
    market: jl.BlackScholes,
    engine: Callable[[ql.BlackScholesMertonProcess], ql.PricingEngine],
    count: int,
) -> Runner:
    def build(i: int) -> ql.BarrierOption:
        process = flat_process(market.spot, market.vol[i], market.rate[i], market.dividend_yield[i], ql.Actual360())
        payoff = ql.PlainVanillaPayoff(int(options.sign[i]), options.strike[i])
        last = TODAY + round(360 * options.expiry[i])
        exercise = ql.AmericanExercise(TODAY, last) if options.american else ql.EuropeanExercise(last)
        option = ql.BarrierOption(ql.Barrier.DownOut, options.lower[i], options.rebate[i], payoff, exercise)
        option.setPricingEngine(engine(process))
        return option

    return recalculating([build(i) for i in range(count)])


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
    yield from _closed_forms(settings)
    yield from _americans(settings)
    yield from _accuracy(settings)


def _closed_forms(settings: Settings) -> Iterator[Result]:
    book = down_and_out(32_768)
    runners = {
        "jaxlat": Runner(functools.partial(jl.price, *settings.cast(*book)), 32_768),
        "QuantLib": quantlib(*book, ql.AnalyticBarrierEngine, 2048),
    }
    ours, peer = race(runners, settings.rounds).values()
    yield Result("European, closed form: throughput", ours.per_second, "a second")
    yield Result("European: against QuantLib's AnalyticBarrierEngine", ours.per_second / peer.per_second, "x")


def _americans(settings: Settings) -> Iterator[Result]:
    """Calls without a rebate: for these, exercise an instant before the hit makes no difference of convention."""
    options, market = down_and_out(COUNT)
    options = options.replace(kind=np.full(COUNT, "call"), strike=options.strike + 20, rebate=np.zeros(COUNT))
    book = options.replace(exercise="american"), market
    runners = {"jaxlat": Runner(functools.partial(jl.price, *settings.cast(*book)), COUNT)}
    for steps in PEER_STEPS:
        tree = functools.partial(lambda steps, process: ql.BinomialBarrierEngine(process, "crr", steps), steps)
        runners[f"QuantLib, {steps:,} steps"] = quantlib(*book, tree, PEER_COUNT)
    timings = race(runners, min(settings.rounds, 3))
    few = jax.tree.map(lambda x: x[:PEER_COUNT] if np.ndim(x) else x, book)
    truth, ours = jl.price(*few, solvers.Lattice(8192)), timings["jaxlat"].per_second
    yield Result("American: throughput", ours, "a second")
    for name, timing in timings.items():
        yield Result(f"American, {name}: median error", float(np.median(abs(timing.output[:PEER_COUNT] - truth))))
        if name != "jaxlat":
            yield Result(f"American: against {name}", ours / timing.per_second, "x")


def _accuracy(settings: Settings) -> Iterator[Result]:
    options, market = down_and_out(CHECKED)
    error = worst_percent(jl.price(*settings.cast(options, market), LATTICE), jl.price(options, market))
    yield Result("European on the lattice: error, 99th percentile", error, at_most=2e-4)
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
