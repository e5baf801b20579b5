"""The free parameters of a local-vol surface, and what counts as rough."""

import itertools
import math

import numpy as np

_LEVEL_SPACING = 0.14
_KNOT_SPACING = 0.16
"""Both in asinh(log moneyness / standard deviation): even near the forward, and in proportion to the distance beyond.
Levels go by the first expiry's standard deviation, and a row's knots by its own."""
_MOST_LEVELS = 112
_MOST_KNOTS = 2000
_BEND, _SLOPE, _TWIST, _CHANGE = 0.2, 0.1, 0.2, 0.3
"""The weights of the squares that `Knots.roughness` integrates."""


def default_levels(spot: float, strikes: np.ndarray, deviation: float) -> np.ndarray:
    """Levels that span the strikes, as close near the spot as an expiry with this standard deviation needs."""
    places = np.arcsinh(np.log(strikes / spot) / deviation)
    low, high = min(places.min(), -1), max(places.max(), 1)
    # Each count is a program to compile, so there are few.
    count = min(16 * math.ceil((high - low) / _LEVEL_SPACING / 16), _MOST_LEVELS)
    return spot * np.exp(deviation * np.sinh(np.linspace(low, high, count)))


class Knots:
    """For each row, the levels at which its log vol is free. It is interpolated between them, and level beyond."""

    def __init__(self, places: np.ndarray, spans: np.ndarray | None) -> None:
        """`places` has each level's asinh(log moneyness / standard deviation) for each row, and `spans` the least and
        the greatest that each row has to reach. Without `spans`, every level is free."""
        self.places = places
        if spans is None:
            self.free = [np.arange(places.shape[1])] * len(places)
        else:
            spacing = max(_KNOT_SPACING, np.ptp(spans, axis=1).sum() / _MOST_KNOTS)
            self.free = [_thinned(row, low, high, spacing) for row, (low, high) in zip(places, spans, strict=True)]
        ends = np.cumsum([0, *map(len, self.free)])
        self.size, self.slices = ends[-1], list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.bases = [hats(row, row[free]) for row, free in zip(places, self.free, strict=True)]
        """For each row, the matrix from its parameters to its log vols."""

    def logs(self, x: np.ndarray) -> np.ndarray:
        return np.array([basis @ x[part] for basis, part in zip(self.bases, self.slices, strict=True)])

    def pick(self, logs: np.ndarray) -> np.ndarray:
        """The parameters that come nearest to these log vols."""
        return np.concatenate([row[free] for row, free in zip(logs, self.free, strict=True)])

    def roughness(self) -> np.ndarray:
        """The matrix R for which x'Rx integrates, along each row, the squares of: the log vol's curvature and slope,
        and its change since the row before and the slope of that change."""
        matrix = np.zeros((self.size, self.size))
        for row, (free, part) in enumerate(zip(self.free, self.slices, strict=True)):
            gaps = np.diff(self.places[row, free])[:, None]
            slope = np.diff(np.eye(len(free)), axis=0) / gaps
            bend = np.diff(slope, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)
            matrix[part, part] += _BEND * bend.T @ bend + _SLOPE * slope.T @ (gaps * slope)
            if row:
                both = slice(self.slices[row - 1].start, part.stop)
                change = np.hstack([-self.bases[row - 1][free], np.eye(len(free))])
                twist = slope @ change
                matrix[both, both] += _CHANGE * _KNOT_SPACING * change.T @ change + _TWIST * twist.T @ (gaps * twist)
        return matrix


def hats(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix that interpolates linearly from values at `knots` to `points`, and is level beyond them."""
    place = np.interp(points, knots, np.arange(len(knots)))
    return np.maximum(1 - abs(place[:, None] - np.arange(len(knots))), 0)


def _thinned(places: np.ndarray, low: float, high: float, spacing: float) -> np.ndarray:
    """The positions of places about `spacing` apart that cover `low` to `high`."""
    wanted = np.linspace(low - spacing / 2, high + spacing / 2, int((high - low) / spacing) + 2)
    return np.unique(abs(places - wanted[:, None]).argmin(axis=1))
