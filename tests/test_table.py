"""Every contract on one asset under every model that takes it, from an hour to ten years.

Each model here reduces to one flat Black-Scholes market, whose own prices and Greeks the other tests hold to closed
forms. A pair of contract and model has eight cells: two precisions, plain and under `jit`, and prices or Greeks. Each
cell is a program that takes many seconds to compile. So the slow tests run every pair in one cell: the Greeks for one
pair of each contract, and prices for the rest. `pytest -m slow tests/test_table.py --whole-table` runs all the cells.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlat as jl

VOL, EXPIRY = 0.25, np.array([1 / 8760, 1 / 365, 30 / 365, 1.0, 10.0])
DEVIATION = VOL * np.sqrt(EXPIRY)
DATES = EXPIRY[:, None] * np.array([0.25, 0.5, 0.75, 1.0])


def at(deviations):
    return 100 * np.exp(deviations * DEVIATION)


def smooth_put(spot, strike):
    return jnp.maximum(strike - spot, 0)


OPTION = {"kind": ["put", "call", "put", "put", "call"], "strike": at(0.2), "expiry": EXPIRY}
CONTRACTS = {
    "european": jl.Vanilla(**OPTION),
    "american": jl.Vanilla(**OPTION, exercise="american"),
    "bermudan": jl.Vanilla(**OPTION, exercise=jl.Bermudan(times=DATES)),
    "knock_out": jl.Barrier(**OPTION, lower=at(-1), upper=at(1.5), exercise="american"),
    "knock_in": jl.Barrier(**OPTION, lower=at(-0.5), knock="in", monitoring=DATES),
    "digital": jl.Digital(**OPTION, amount=100 * DEVIATION),
    "touch": jl.Touch(expiry=EXPIRY, upper=at(0.7), amount=100 * DEVIATION, paid="hit"),
    "custom": jl.Custom(payoff=smooth_put, params=at(0.2), expiry=EXPIRY),
    "autocallable": jl.Autocallable(
        expiry=EXPIRY, dates=DATES, trigger=at(0.3)[:, None], coupon=10 * DEVIATION, strike=100, lower=at(-1)
    ),
    "convertible": jl.Convertible(
        expiry=EXPIRY, face=at(0.2), ratio=1, put_times=DATES[:, :1], put_prices=100, hazard=0.02
    ),
    "asian": jl.Asian(**OPTION, fixings=DATES),
    "lookback": jl.Lookback(kind="put", expiry=EXPIRY),
    "capped": jl.Capped(kind="call", strike=at(0.2), cap=at(1), expiry=EXPIRY),
}

FLAT = jl.BlackScholes(spot=100.0, vol=VOL, rate=0.04, dividend_yield=0.01)
NO_JUMPS = jl.Jumps(intensity=0.0, mean=-0.1, deviation=0.1)
CALM = jl.Heston(
    spot=0, variance=VOL**2, long_variance=VOL**2, reversion=1.5, vol_of_vol=0, correlation=-0.5
).in_market(FLAT)
MODELS = {
    "flat": FLAT,
    "curves": FLAT.replace(
        rate=jl.Curve(times=[0.05, 3], values=[0.04, 0.04]), dividends=jl.Dividends(times=[0.04, 0.6], cash=0.0)
    ),
    "local_vol": jl.LocalVol(spot=0, times=[0.5, 1], levels=[80, 100, 120], vols=np.full((2, 3), VOL)).in_market(FLAT),
    "heston": CALM,
    "merton": FLAT.replace(jumps=NO_JUMPS),
    "bates": CALM.replace(jumps=NO_JUMPS),
}
ONLY = {"asian": ("flat", "curves"), "lookback": ("flat", "curves"), "capped": ("flat",)}
SETTINGS = [("float32", "plain"), ("float64", "plain"), ("float32", "jit"), ("float32", "plain"), ("float64", "jit")]
WITH_GREEKS = {
    ("european", "local_vol"): ("float32", "jit"),
    ("american", "heston"): ("float32", "plain"),
    ("bermudan", "curves"): ("float32", "jit"),
    ("knock_out", "merton"): ("float64", "plain"),
    ("knock_in", "curves"): ("float32", "plain"),
    ("digital", "bates"): ("float32", "jit"),
    ("touch", "local_vol"): ("float32", "plain"),
    ("custom", "curves"): ("float64", "plain"),
    ("autocallable", "local_vol"): ("float32", "plain"),
    ("convertible", "flat"): ("float32", "plain"),
    ("asian", "curves"): ("float64", "jit"),
    ("lookback", "curves"): ("float32", "plain"),
    ("capped", "flat"): ("float32", "jit"),
}

UNITS = jl.Greeks(
    100 * DEVIATION, 1, 1 / (100 * DEVIATION), 100 * np.sqrt(EXPIRY), 100 * DEVIATION / EXPIRY, *[100 * EXPIRY] * 2
)
TOLERANCES = jl.Greeks(3e-4, 2e-3, 2e-2, 5e-3, 5e-3, 1e-2, 1e-2)
"""As shares of `UNITS`, in which an option at the money has Greeks of 0.2 to 0.5."""


def pytest_generate_tests(metafunc):
    rows = []
    for (i, contract), (j, model) in itertools.product(enumerate(CONTRACTS), enumerate(MODELS)):
        if model not in ONLY.get(contract, MODELS):
            continue
        if metafunc.config.getoption("--whole-table"):
            rows += [(contract, model, verb, *each) for verb in ("price", "greeks") for each in sorted(set(SETTINGS))]
        elif (contract, model) in WITH_GREEKS:
            cell = contract, model, "greeks", *WITH_GREEKS[contract, model]
            rows.append(pytest.param(*cell, marks=pytest.mark.promise))
        elif model != "flat":  # that is the truth of the others
            rows.append((contract, model, "price", *SETTINGS[(i + j) % len(SETTINGS)]))
    metafunc.parametrize(("contract", "model", "verb", "dtype", "mode"), rows)


@pytest.mark.slow
def test_models_that_reduce_to_one_another_agree(contract, model, verb, dtype, mode):
    function = getattr(jl, verb)
    expected = jax.tree.leaves(function(CONTRACTS[contract], FLAT))
    with jax.enable_x64(dtype == "float64"):
        found = jax.tree.leaves((jax.jit(function) if mode == "jit" else function)(CONTRACTS[contract], MODELS[model]))
    # Every step rounds a note's whole value, however little of it can change within an hour.
    rounding = 8 * np.finfo(dtype).eps * (100 + expected[0]) / UNITS.price
    for name, ours, theirs, unit, tolerance in zip(UNITS._fields, found, expected, UNITS, TOLERANCES, strict=False):
        assert ours.dtype == dtype
        allowed = tolerance + rounding * (1 if name == "price" else 30)
        assert (abs(np.asarray(ours) - theirs) / unit <= allowed).all(), (name, ours, theirs)
