"""Independent prices of Asian and lookback options, and Klassen's tables as contracts."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, ndimage

import jaxlat as jl
from tests.support import tables

NAMES = ["table1", "tables2_4", "tables3_5", "tables6_7", "table8", "table9", "table10", "table11"]


def klassen(exercise, floating, discrete):
    """The distinct options of one structure in his tables, with the best known value as `truth`."""
    rows = pd.concat([tables.load(f"klassen2001_{name}") for name in NAMES])
    rows = rows.drop_duplicates(["strike", "expiry", "rate", "vol", "exercise", "fixings", "start"])
    rows = rows[(rows.exercise == exercise) & (rows.strike.isna() == floating) & (rows.fixings.notna() == discrete)]
    return rows.assign(truth=rows.converged.fillna(rows.aba))


def asians(rows):
    """The contract and the market of rows that share a structure."""
    fixings = None
    if rows.fixings.notna().all():
        fixings = np.full((len(rows), int(rows.fixings.max())), np.inf)
        for schedule, count, expiry in zip(fixings, rows.fixings.astype(int), rows.expiry, strict=True):
            schedule[:count] = np.linspace(0, expiry, count)
    contract = jl.Asian(
        kind=rows.kind,
        strike=None if rows.strike.isna().all() else rows.strike,
        expiry=rows.expiry,
        exercise=rows.exercise.iloc[0],
        fixings=fixings,
        start=rows.start,
    )
    return contract, tables.market(rows)


def every_path(payoff, steps, expiry, spot, vol, rate, dividend_yield, exercise_steps=()):
    """The value on a Cox-Ross-Rubinstein tree that does not recombine. `payoff` takes paths, a row each."""
    dt = expiry / steps
    up = np.exp(vol * np.sqrt(dt))
    chance = (np.exp((rate - dividend_yield) * dt) - 1 / up) / (up - 1 / up)
    moves = np.array(list(itertools.product((1 / up, up), repeat=steps)))
    paths = spot * np.cumprod(np.column_stack([np.ones(len(moves)), moves]), axis=1)
    values = np.maximum(payoff(paths), 0)
    for step in range(steps - 1, -1, -1):
        values = np.exp(-rate * dt) * (values.reshape(-1, 2) @ [1 - chance, chance])
        if step in exercise_steps:
            values = np.maximum(values, payoff(paths[:: 2 ** (steps - step), : step + 1]))
    return values[0]


def american_call_by_differences(strikes, spot, expiry, vol, rate, steps):
    """American calls on a continuous average, from a fixed grid in log(spot) and log(average).

    Each step is half a step along the average's characteristics, central differences in the spot with exact
    time stepping, the other half, and exercise. One solution for a strike of 1 serves every strike.
    """
    reach, dt = vol * np.sqrt(expiry), expiry / steps
    x, a = np.linspace(-5 * reach, 5 * reach, 281), np.linspace(-3 * reach, 3 * reach, 321)
    bend, drift = vol**2 / 2 / (x[1] - x[0]) ** 2, (rate - vol**2 / 2) / (2 * (x[1] - x[0]))
    generator = (bend + drift) * np.eye(x.size, k=1) + (bend - drift) * np.eye(x.size, k=-1) - 2 * bend * np.eye(x.size)
    generator[[0, -1]] = 0
    diffuse = np.exp(-rate * dt) * linalg.expm(dt * generator)
    spots, averages, rows = np.exp(x)[:, None], np.exp(a), np.arange(x.size)[:, None]

    def advect(values, start, end):
        position = (np.log(spots + (averages - spots) * start / end) - a[0]) / (a[1] - a[0])
        position = np.clip(position, 1, a.size - 2.001)
        k = position.astype(int)
        u = position - k
        p, q, r, s = (values[rows, k + i] for i in (-1, 0, 1, 2))
        return q + u * (r - q) + u * (u - 1) / 6 * ((2 - u) * (p - 2 * q + r) + (1 + u) * (q - 2 * r + s))

    values = np.maximum(averages - 1, 0) + 0 * spots
    for step in range(steps - 1, -1, -1):
        values = advect(diffuse @ advect(values, step + 0.5, step + 1), step, step + 0.5)
        if step:
            values = np.maximum(values, averages - 1)
    return strikes * ndimage.map_coordinates(values[:, 0], [(np.log(spot / strikes) - x[0]) / (x[1] - x[0])])


def simulate(times, spot, log_forwards, variances, paths=200_000, seed=0):
    """Antithetic lognormal spots at `times`: shape (2, paths, times)."""
    draws = np.random.default_rng(seed).standard_normal((paths, len(times)))
    noise = np.cumsum(draws * np.sqrt(np.diff(variances, prepend=0)), axis=1)
    return spot * np.exp(log_forwards - variances / 2 + np.stack([noise, -noise]))


def mean_and_error(payoffs):
    pairs = payoffs.mean(axis=0)
    return pairs.mean(), pairs.std() / np.sqrt(pairs.size)


def american_lookback_put(steps, spot, expiry, vol, rate, dividend_yield):
    """A fresh floating-strike put on Cheuk and Vorst's (1997) tree in maximum / spot."""
    dt = expiry / steps
    up = np.exp(vol * np.sqrt(dt))
    chance = (np.exp((rate - dividend_yield) * dt) - 1 / up) / (up - 1 / up)
    values = payoff = up ** np.arange(steps + 1) - 1
    for step in range(steps, 0, -1):
        hold = chance * up * np.append(values[0], values[: step - 1]) + (1 - chance) / up * values[1:]
        values = np.maximum(np.exp(-rate * dt) * hold, payoff[:step])
    return spot * values[0]
