"""What a quote adds to the loss, for a given miss in half spreads."""

from typing import NamedTuple

import numpy as np

_EDGE = 0.85
_WALL = 200.0
"""Beyond `_EDGE` half spreads, the square of the excess counts this many times over."""


class Misfit(NamedTuple):
    """The square of a small miss, but the logarithm of a large one, so that a stale quote drags no others along."""

    knee: float
    """The square at which the one gives way to the other."""
    walled: bool
    """Whether the cost rises steeply towards the bid and the ask."""

    def __call__(self, miss: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cost, half its slope, and the curvature that Gauss-Newton should take for it."""
        excess = self.walled * (miss - np.clip(miss, -_EDGE, _EDGE))
        square = miss**2 + _WALL * excess**2
        share = 1 / (1 + square / self.knee)
        return (
            self.knee * np.log1p(square / self.knee),
            share * (miss + _WALL * excess),
            share * (1 + _WALL * (excess != 0)),
        )
