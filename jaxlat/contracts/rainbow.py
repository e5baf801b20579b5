"""Options on two assets."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxlat.contracts.base import Exercise, Option, exercise_style
from jaxlat.fields import FINITE, Numbers, OptionalNumbers, number, word
from jaxlat.numerics import Numeric
from jaxlat.status import Violation


class Rainbow(Option):
    """A call or put on the minimum, maximum, spread or basket of two assets, each times its weight.

    The spread is the first less the second, and the basket their sum. `weights` has a last axis of 2. It defaults
    to a half each for a basket and to 1 each otherwise. The strike may be negative.
    """

    strike: Numbers = number(FINITE)
    exercise: Exercise = exercise_style()
    on: str = word("min", "max", "spread", "basket")
    weights: OptionalNumbers = number(FINITE, axes=1, default=None)

    @property
    def linear(self) -> bool:
        """Whether the underlying is a weighted sum of the assets."""
        return self.on in ("spread", "basket")

    @property
    def holdings(self) -> tuple[Numeric, Numeric]:
        """The units of each asset in the underlying: the weights, with the second negated for a spread."""
        usual = 0.5 if self.on == "basket" else 1.0
        first, second = (usual, usual) if self.weights is None else (self.weights[..., 0], self.weights[..., 1])
        return first, -second if self.on == "spread" else second

    def combine(self, first: Numeric, second: Numeric) -> Array:
        """The underlying, from the value of each holding."""
        return {"min": jnp.minimum, "max": jnp.maximum}.get(self.on, jnp.add)(first, second)

    def exercise_value(self, first: Numeric, second: Numeric) -> Array:
        """The payoff at these two spots."""
        units = self.holdings
        return self.intrinsic(self.combine(units[0] * first, units[1] * second), self.strike)

    def violations(self) -> Iterator[Violation]:
        yield from super().violations()
        if self.weights is not None and not self.linear:
            yield Violation("weights", self.weights, self.weights <= 0, f"must be positive with on={self.on!r}", axes=1)

    def _complete(self) -> None:
        if self.weights is not None and self.weights.shape[-1] != 2:
            raise ValueError(f"weights needs a last axis of 2, one for each asset, got shape {self.weights.shape}")
