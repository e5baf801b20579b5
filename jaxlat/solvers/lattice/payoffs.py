"""A contract as a rollback sees it: values as functions of the spot's multiple of the root's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import SpotContract, Vanilla
from jaxlat.models import Flat
from jaxlat.numerics import Mask, Numeric, choose, larger, moment_samples, quick_cdf, with_curvature
from jaxlat.solvers.analytic import black
from jaxlat.solvers.lattice.band import Tree
from jaxlat.solvers.symmetry import as_put

_CELLS_PER_NODE = 8
_WINDOW_NODES = 6


class Payoff:
    """Of any shape. `kept` is the share of the spot that proportional dividends have left by the step in question."""

    reflects: Mask = False
    """Whether the lattice is that of 1 / spot."""

    def __init__(self, contract: SpotContract, model: Flat, root: Array) -> None:
        self.unit = jnp.ones_like(root)
        """The money that a value of 1 stands for."""
        self._contract, self._model, self._root = contract, model, root

    def exercise(self, levels: Array, kept: Numeric = 1) -> Array:
        """What exercise pays; where it is not allowed, no more than holding."""
        return jnp.where(self._contract.american, self.final(levels, kept), np.finfo(levels.dtype).min / 4)

    def final(self, levels: Array, kept: Numeric = 1) -> Array:
        """The values at expiry."""
        return self._contract.exercise_value(self._root * kept * levels)

    def european(self, levels: Array, spacing: Array, dt: Array, kept: Numeric = 1) -> Array:
        """The continuous model's values `dt` before expiry, without early exercise.

        The payoff is sampled in fine cells, and summed against the normal density. The cells stay put under
        differentiation and only the density moves, so derivatives of every order see the payoff's kinks and jumps.
        """
        model, window = self._model, _CELLS_PER_NODE * _WINDOW_NODES
        variance = model.vol**2 * dt
        means = jnp.log(levels) + (model.rate - model.dividend_yield) * dt - variance / 2
        origin, width = lax.stop_gradient((means[len(levels) // 2], spacing / _CELLS_PER_NODE))
        cells = np.arange(-window, _CELLS_PER_NODE * (len(levels) - 1) + window + 1)
        centres = origin + width * jnp.asarray(cells - _CELLS_PER_NODE * (len(levels) // 2), levels.dtype)
        root = lax.stop_gradient(self._root * kept)
        samples = moment_samples(
            lambda x: self._contract.exercise_value(root * jnp.exp(x)), centres[0], width, len(cells)
        )

        nearby = _CELLS_PER_NODE * np.arange(len(levels))[:, None] + np.arange(2 * window + 1)
        gaps = centres[nearby] - (means + jnp.log(self._root * kept / root))[:, None]
        weights = jax.nn.softmax(-(gaps**2) / (2 * jnp.maximum(variance, width**2 / 4)))
        return jnp.exp(-model.rate * dt) * jnp.sum(weights * samples[nearby], axis=-1)

    def waiting_cost(self, levels: Array, dt: Array) -> Array:
        """What putting off exercise by `dt` loses: `dt` times minus the pricing operator on the payoff."""
        model, (value, slope, curvature) = self._model, with_curvature(self.final, levels)
        carry, variance = (model.rate - model.dividend_yield) * levels, (model.vol * levels) ** 2
        cost = model.rate * value - carry * slope - variance / 2 * curvature
        return jnp.where(self._contract.american, cost * dt, 0)


class _UnitPut(Payoff):
    """A call or put as a put of strike 1. Its values are bounded, so a band's edge and overflow do no harm."""

    def __init__(self, contract: Vanilla, model: Flat, root: Array) -> None:
        self.reflects = call = contract.is_call
        self.unit = jnp.where(call, root, contract.strike)
        self._moneyness = jnp.where(call, contract.strike, root) / self.unit
        *_, self._vol, self._rate, self._yield = as_put(contract, model)
        self._allowed = jnp.asarray(contract.american, root.dtype)

    def _legs(self, levels: Array, kept: Numeric) -> tuple[Numeric, Array]:
        """What exercise receives and gives up. A dividend lowers the first for a call, the second for a put."""
        if isinstance(kept, int):
            return 1, self._moneyness * levels
        return jnp.where(self.reflects, kept, 1), jnp.where(self.reflects, 1, kept) * self._moneyness * levels

    def exercise(self, levels: Array, kept: Numeric = 1) -> Array:
        received, given = self._legs(levels, kept)
        return self._allowed * received - given

    def final(self, levels: Array, kept: Numeric = 1) -> Array:
        received, given = self._legs(levels, kept)
        return larger(received - given, 0)

    def european(self, levels: Array, spacing: Array, dt: Array, kept: Numeric = 1) -> Array:
        received, given = self._legs(levels, kept)
        asset, cash = given * jnp.exp(-self._yield * dt), received * jnp.exp(-self._rate * dt)
        return larger(black(-1, asset, cash, self._vol * jnp.sqrt(dt), quick_cdf), 0)

    def waiting_cost(self, levels: Array, dt: Array) -> Array:
        dt = dt * self._allowed
        return self._rate * dt - (self._yield * self._moneyness * dt) * levels


def payoff_of(contract: SpotContract, model: Flat, root: Array) -> Payoff:
    return _UnitPut(contract, model, root) if isinstance(contract, Vanilla) else Payoff(contract, model, root)


def oriented(tree: Tree, payoff: Payoff) -> Tree:
    """The tree that the payoff's levels refer to."""
    if payoff.reflects is False:
        return tree
    return choose(payoff.reflects, tree.reflected(), tree)
