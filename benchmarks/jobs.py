"""A desk's jobs, written with the public names of the first release, so that any version can run them.

`python -m benchmarks.jobs NAME FILE` runs the job once for each line of its input, prints the time that it took, and
saves its output to FILE.
"""

import functools
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxlat as jl

Book = tuple[jl.Vanilla, jl.BlackScholes]
QUARTERLY = jl.Dividends(times=[0.1, 0.35, 0.6, 0.85], cash=0.8)


def grid(dividends: jl.Dividends | None = None) -> Book:
    puts = jl.Vanilla(kind="put", strike=np.linspace(70, 130, 200), expiry=1.0, exercise="american")
    return puts, jl.BlackScholes(spot=np.linspace(80, 120, 41)[:, None], vol=0.25, rate=0.05, dividends=dividends)


def chain() -> Book:
    expiry, strike = np.array([1, 2, 3, 6, 9, 12])[:, None] / 12, np.linspace(80, 120, 81)
    moneyness = np.log(strike / 100) / np.sqrt(expiry)
    options = jl.Vanilla(kind=[[["call"]], [["put"]]], strike=strike, expiry=expiry, exercise="american")
    vol = 0.25 - 0.08 * moneyness + 0.1 * moneyness**2
    return options, jl.BlackScholes(spot=100.0, vol=vol, rate=0.05, dividends=QUARTERLY)


def unrelated(count: int = 4096) -> Book:
    kind, strike, vol, rate, first, cash = np.random.default_rng(0).random((count, 6)).T
    dividends = jl.Dividends(times=(0.01 + 0.23 * first[:, None]) + np.arange(4) / 4, cash=0.2 + 1.3 * cash[:, None])
    kinds = np.where(kind < 0.5, "call", "put")
    options = jl.Vanilla(kind=kinds, strike=80 + 40 * strike, expiry=1.0, exercise="american")
    return options, jl.BlackScholes(spot=100.0, vol=0.15 + 0.35 * vol, rate=0.01 + 0.07 * rate, dividends=dividends)


def europeans(count: int = 262_144) -> Book:
    kind, strike, expiry, vol = np.random.default_rng(0).random((4, count))
    options = jl.Vanilla(kind=np.where(kind < 0.5, "call", "put"), strike=80 + 40 * strike, expiry=0.1 + 2 * expiry)
    return options, jl.BlackScholes(spot=100.0, vol=0.15 + 0.5 * vol, rate=0.04, dividend_yield=0.01)


def one_put() -> Book:
    put = jl.Vanilla(kind="put", strike=100.0, expiry=1.0, exercise="american")
    return put, jl.BlackScholes(spot=100.0, vol=0.25, rate=0.05)


def implying(book: Book) -> Callable[[], jax.Array]:
    quotes = np.asarray(jl.price(*book))
    return lambda: jl.implied_vol(*book, quotes).vol


def repeated(call: Callable[[], jax.Array], times: int = 200) -> Callable[[], jax.Array]:
    return lambda: [call().block_until_ready() for _ in range(times)][-1]


JOBS: dict[str, Callable[[], Callable[[], object]]] = {
    "flat_grid": lambda: functools.partial(jl.price, *grid()),
    "flat_grid_greeks": lambda: functools.partial(jl.greeks, *grid()),
    "dividend_grid": lambda: functools.partial(jl.price, *grid(QUARTERLY)),
    "dividend_grid_greeks": lambda: functools.partial(jl.greeks, *grid(QUARTERLY)),
    "chain_vols": lambda: implying(chain()),
    "standard": lambda: functools.partial(jl.price, *unrelated()),
    "fast": lambda: functools.partial(jl.price, *unrelated(), jl.solvers.Auto("fast")),
    "european_vols": lambda: implying(europeans()),
    "one_option": lambda: repeated(functools.partial(jl.price, *one_put())),
    "first_jit": lambda: functools.partial(jax.jit(jl.price), *unrelated_flat()),
}


def unrelated_flat() -> Book:
    options, market = unrelated(1000)
    return options, market.replace(dividends=None)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, path = sys.argv[1:]
    job = JOBS[name]()
    jax.devices()
    for _ in sys.stdin:
        start = time.perf_counter()
        output = jax.block_until_ready(job())
        print(time.perf_counter() - start, flush=True)
    np.save(path, output)
