"""An independent pricer for one option: Crank-Nicolson on an even grid of spots.

Barriers, strikes and cash dividends must be multiples of the grid's spacing. It is good to about 2e-4.
"""

import itertools

import numpy as np
from scipy.linalg import solve_banded

SPOTS = np.arange(0, 400.1, 0.125)


def price(
    payoff,
    expiry,
    vol,
    *,
    spot=100.0,
    rate=0.0,
    dividend_yield=0.0,
    dividends=(),
    knots=(),
    american=False,
    lower=-1.0,
    upper=np.inf,
    knock="out",
    rebate=0.0,
    window=(0, np.inf),
    monitoring=None,
    steps=400,
):
    """`vol(time, spots)` changes only at `knots`. `dividends` are (time, cash) pairs."""
    pays, index, dividends = payoff(SPOTS), np.arange(len(SPOTS)), dict(dividends)
    beyond = (lower >= SPOTS) | (upper <= SPOTS)
    dead = np.where((lower == SPOTS) | (upper == SPOTS), 0.5, beyond)
    floor = pays if american else np.full_like(pays, -np.inf)
    plain, value = pays, pays if knock == "out" else np.full_like(pays, rebate)
    dates = sorted({0, expiry, *(t for t in (*dividends, *knots, *window, *(monitoring or ())) if 0 < t < expiry)})

    for start, end in reversed(list(itertools.pairwise(dates))):
        guarded = monitoring is None and window[0] <= start and end <= window[1]
        watched = window[0] <= end <= window[1] and (monitoring is None or end in monitoring)
        plain, value, hit = (np.interp(SPOTS - dividends.get(end, 0), SPOTS, x) for x in (plain, value, dead * watched))
        if knock == "in":
            plain, value = np.maximum(plain, floor), value + hit * (plain - value)
        else:
            value = (1 - hit) * np.maximum(value, floor) + hit * np.maximum(rebate, floor)

        spread, drift = (vol((start + end) / 2, SPOTS) * index) ** 2 / 2, (rate - dividend_yield) * index / 2
        down, up = spread - drift, spread + drift
        down[-1], up[-1] = -2 * drift[-1], 0
        count = int(steps * (end - start) / expiry) + 30
        lift = lift_plain = np.zeros_like(pays)
        for step in range(count):
            terms = down, -down - up - rate, up, (end - start) * (2 * step + 1) / count**2, 1 if step < 4 else 0.5
            if knock == "in":
                plain, lift_plain = _step(plain, lift_plain, floor, False, 0, *terms)
                value, _ = _step(value, lift, -np.inf, guarded & beyond, plain, *terms)
            else:
                value, lift = _step(value, lift, floor, guarded & beyond, np.maximum(rebate, floor), *terms)
    nearby = np.argsort(abs(SPOTS - spot))[:3]
    return np.polyfit(SPOTS[nearby] - spot, value[nearby], 2)[-1]


def _step(values, lift, floor, fixed, fixed_values, down, middle, up, dt, implicit):
    """One step back, with exercise by operator splitting: `lift` is the rate at which exercise adds value."""
    change = down * np.roll(values, 1) + middle * values + up * np.roll(values, -1)
    weight = np.where(fixed, 0, implicit * dt)
    bands = [np.roll(-weight * up, 1), 1 - weight * middle, np.roll(-weight * down, -1)]
    known = np.where(fixed, fixed_values, values + dt * ((1 - implicit) * change + lift))
    held = solve_banded((1, 1), np.array(bands), known, check_finite=False) - np.where(fixed, 0, dt * lift)
    values = np.maximum(held, floor)
    return values, (values - held) / dt


def vanilla(kind, strike):
    return lambda spots: np.maximum((spots - strike) * (1 if kind == "call" else -1), 0)


def flat(vol):
    return lambda time, spots: vol
