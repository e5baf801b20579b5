"""Independent prices under Heston's, Merton's and Bates's models. The benchmarks use them too."""

import jax
import numpy as np
import QuantLib as ql

import jaxlat as jl
from tests.support.quantlib_vanilla import TODAY

FIELDS = ("variance", "reversion", "long_variance", "vol_of_vol", "correlation")


def sample(count, seed=0, longest=3.0):
    """Calls and puts that expire in whole days, under parameters such as fits give. Most break Feller's condition."""
    rng = np.random.default_rng(seed)
    expiry = np.round(np.exp(rng.uniform(np.log(7), np.log(365 * longest), count))) / 365
    ranges = {"variance": (0.01, 0.16), "long_variance": (0.02, 0.12), "reversion": (0.5, 5), "vol_of_vol": (0.1, 1)}
    ranges |= {"correlation": (-0.9, 0.3), "rate": (0, 0.08), "dividend_yield": (0, 0.05)}
    model = jl.Heston(spot=100.0, **{name: rng.uniform(*ends, count) for name, ends in ranges.items()})
    strike = 100 * np.exp(rng.uniform(-0.35, 0.35, count) * expiry**0.5)
    return jl.Vanilla(kind=rng.choice(["call", "put"], count), strike=strike, expiry=expiry), model


def chain(expiries, strikes):
    """Out-of-the-money options from a month to two years, listed one after another as a vendor would."""
    expiry = np.repeat(np.round(np.geomspace(30, 730, expiries)) / 365, strikes)
    strike = 100 * np.exp(np.tile(np.linspace(-0.35, 0.25, strikes), expiries) * expiry**0.5)
    return jl.Vanilla(kind=np.where(strike < 100, "put", "call"), strike=strike, expiry=expiry)


def one_by_one(contract, model):
    """The options of a batch without schedules."""
    shape = np.broadcast_shapes(contract.shape, model.shape)
    for index in np.ndindex(shape):
        yield jax.tree.map(lambda x, index=index: np.broadcast_to(x, shape)[index], (contract, model))


def curves(model):
    rates = (ql.FlatForward(TODAY, float(x), ql.Actual365Fixed()) for x in (model.rate, model.dividend_yield))
    return list(map(ql.YieldTermStructureHandle, rates))


def quantlib_model(model):
    ql.Settings.instance().evaluationDate = TODAY
    terms = *curves(model), ql.QuoteHandle(ql.SimpleQuote(float(model.spot)))
    terms += tuple(float(getattr(model, name)) for name in FIELDS)
    if (jumps := model.jumps) is None:
        return ql.HestonModel(ql.HestonProcess(*terms))
    return ql.BatesModel(ql.BatesProcess(*terms, *map(float, (jumps.intensity, jumps.mean, jumps.deviation))))


def payoff_and_exercise(option):
    end = TODAY + round(365 * float(option.expiry))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if option.is_call else ql.Option.Put, float(option.strike))
    return payoff, ql.AmericanExercise(TODAY, end) if option.american else ql.EuropeanExercise(end)


def instruments(engine, contract, model):
    """QuantLib's calls and puts, each with `engine(its model)`."""
    built = []
    for option, market in one_by_one(contract, model):
        built.append(ql.VanillaOption(*payoff_and_exercise(option)))
        built[-1].setPricingEngine(engine(quantlib_model(market)))
    return built


def quantlib(engine, contract, model):
    return np.array([each.NPV() for each in instruments(engine, contract, model)])


def converged(model):
    """An engine for Europeans: Andersen and Lake's contour or, with jumps, adaptive quadrature."""
    if isinstance(model, ql.BatesModel):
        return ql.BatesEngine(model, 1e-12, 1_000_000)
    rule = ql.FourierIntegration.expSinh(1e-12)
    return ql.AnalyticHestonEngine(model, ql.AnalyticHestonEngine.AngledContour, rule, 1e-14)


def brute_force_call(strike, expiry, model, reach=2e5):
    """Lewis's integral by the midpoint rule, for correlations of 1 and -1, where QuantLib's quadratures fail or err."""
    u = np.arange(0.05, reach, 0.1)
    power, noise = 0.5 + 1j * u, model.vol_of_vol**2
    pull = model.reversion - model.correlation * model.vol_of_vol * power
    root = np.sqrt(pull**2 + noise * (u * u + 0.25))
    ratio, decay = (pull - root) / (pull + root), np.exp(-root * expiry)
    settled = (pull - root) * expiry - 2 * np.log((1 - ratio * decay) / (1 - ratio))
    today = (pull - root) * (1 - decay) / (1 - ratio * decay)
    cash = strike * np.exp(-model.rate * expiry)
    log_moment = (model.reversion * model.long_variance * settled + model.variance * today) / noise
    terms = np.exp(log_moment + 1j * u * np.log(model.spot / cash)).real / (u * u + 0.25)
    return model.spot - np.sqrt(model.spot * cash) / np.pi * 0.1 * terms.sum()
