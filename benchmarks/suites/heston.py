"""Heston's model against QuantLib: a European surface, American options and a calibration."""

import operator
from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import jaxlat as jl
from benchmarks.harness import Result, Settings
from benchmarks.quantlib_setup import recalculating
from jaxlat import fits, solvers
from jaxlat.benchmark.timing import Runner, race
from tests.support import heston

MODEL = jl.Heston(
    spot=100.0,
    rate=0.04,
    dividend_yield=0.01,
    variance=0.04,
    long_variance=0.06,
    reversion=1.5,
    vol_of_vol=0.6,
    correlation=-0.7,
)
AMERICANS = 40
PEER_AMERICANS = 3
GRID = (200, 200, 50)
"""QuantLib's time steps, spots and variances."""


def run(settings: Settings) -> Iterator[Result]:
    yield from _europeans(settings)
    yield from _americans(settings)
    yield from _calibrations(settings)


def _europeans(settings: Settings) -> Iterator[Result]:
    surface = heston.chain(20, 100)
    cast = settings.cast(surface, MODEL)
    runners = {
        "jaxlat": Runner(lambda: jl.price(*cast), 2000),
        "quantlib": recalculating(heston.instruments(ql.AnalyticHestonEngine, surface, MODEL)),
    }
    ours, peer = race(runners, settings.rounds).values()
    error = abs(ours.output - heston.quantlib(heston.converged, surface, MODEL)).max()
    yield Result("2,000 Europeans: largest error", error, at_most=1e-6)
    yield Result("2,000 Europeans: throughput", ours.per_second, "a second")
    yield Result("2,000 Europeans: against AnalyticHestonEngine", ours.per_second / peer.per_second, "x", at_least=20)


def _americans(settings: Settings) -> Iterator[Result]:
    options, models = heston.sample(AMERICANS)
    puts = options.replace(kind="put", exercise="american")
    cast, put = settings.cast(puts, models), jl.Vanilla(kind="put", strike=100, expiry=1, exercise="american")
    one, grid = (settings.cast(put, MODEL.replace(spot=spot)) for spot in (100.0, np.linspace(80, 120, 41)))
    instruments = heston.instruments(lambda model: ql.FdHestonVanillaEngine(model, *GRID), puts, models)
    runners = {
        "jaxlat": Runner(lambda: jl.price(*cast), AMERICANS),
        "quantlib": recalculating(instruments[:PEER_AMERICANS]),
        "one": Runner(lambda: jl.price(*one)),
        "grid": Runner(lambda: jl.price(*grid)),
    }
    ours, peer, alone, together = race(runners, min(settings.rounds, 3)).values()
    truth = np.asarray(jl.price(puts, models, solvers.Auto("high")))
    yield Result('Americans: largest error against "high"', abs(ours.output - truth).max(), at_most=3e-3)
    yield Result("Americans: QuantLib's largest error", abs(peer.output - truth[:PEER_AMERICANS]).max())
    yield Result("Americans: throughput", ours.per_second, "a second")
    yield Result("Americans: against FdHestonVanillaEngine", ours.per_second / peer.per_second, "x", at_least=10)
    yield Result("Americans: cost of 41 spots against one", alone.per_second / together.per_second, "x", at_most=1.5)


def _calibrations(settings: Settings) -> Iterator[Result]:
    market = jl.BlackScholes(spot=MODEL.spot, vol=0.0, rate=MODEL.rate, dividend_yield=MODEL.dividend_yield)
    europeans = heston.chain(10, 100)

    def fit(options: jl.Vanilla) -> Runner:
        prices, cast = np.asarray(jl.price(options, MODEL)), settings.cast(options, market)
        return Runner(lambda: list(operator.itemgetter(*heston.FIELDS)(fits.heston(*cast, prices).params)))

    runners = {
        "Europeans": fit(europeans),
        "Americans": fit(europeans.replace(exercise="american")),
        "Europeans by QuantLib's Levenberg-Marquardt": _quantlib_fit(europeans),
    }
    truth = np.array([getattr(MODEL, name) for name in heston.FIELDS])
    for name, timing in race(runners, min(settings.rounds, 3)).items():
        yield Result(f"Fit to 1,000 {name}", 1 / timing.per_second, "s", at_most=None if "QuantLib" in name else 3)
        yield Result(f"Fit to 1,000 {name}: worst parameter's relative error", abs(timing.output / truth - 1).max())


def _quantlib_fit(options: jl.Vanilla) -> Runner:
    """From a start like that of `fits.heston`, with errors in price."""
    vols = np.asarray(jl.implied_vol(options, MODEL, jl.price(options, MODEL)).vol)
    start = MODEL.replace(variance=0.04, long_variance=0.04, reversion=2, vol_of_vol=0.6, correlation=-0.6)

    def calibrate() -> list[float]:
        model = heston.quantlib_model(start)
        engine, helpers = ql.AnalyticHestonEngine(model), []
        rates = heston.curves(MODEL)
        for expiry, strike, vol in zip(options.expiry, options.strike, vols, strict=True):
            terms = ql.Period(round(365 * expiry), ql.Days), ql.NullCalendar(), MODEL.spot, strike
            quote = ql.QuoteHandle(ql.SimpleQuote(vol))
            helpers.append(ql.HestonModelHelper(*terms, quote, *rates, ql.BlackCalibrationHelper.PriceError))
            helpers[-1].setPricingEngine(engine)
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(500, 50, 1e-8, 1e-8, 1e-8))
        return [model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()]

    return Runner(calibrate)
