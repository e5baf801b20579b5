"""European spread and basket options as one integral."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.contracts import Rainbow
from jaxlat.models import TwoAssets
from jaxlat.numerics import epsilon, gauss_legendre, larger, pdf, root, tiny
from jaxlat.solvers.analytic import black
from jaxlat.solvers.two_factor.formulas import EUROPEAN, RainbowSolver, outlook

_REACH = 8.0
_LAYER = 8.0
"""This many widths from the money, Black's formula is the intrinsic value."""


class BasketQuadrature(RainbowSolver):
    """Of the two holdings and the strike, one stands alone against the other two. Given the ratio of that pair,
    the option exchanges one lognormal for another, so its price is Black's formula integrated over the ratio.
    """

    points: int = 20
    """In each panel."""

    handles = (EUROPEAN,)

    def working_size(self, contract: Rainbow, model: TwoAssets) -> int:
        return 9 * self.points

    def error(self, contract: Rainbow, model: TwoAssets, price: Array) -> Array:
        view = outlook(contract, model)
        blur = _blur(price) * view.deviations.sum() * abs(view.assets).sum()
        finer = BasketQuadrature(2 * self.points).price(contract, model)
        return 2 * abs(price - finer) + blur + super().error(contract, model, price)

    def price(self, contract: Rainbow, model: TwoAssets) -> Array:
        assets, cash, deviations, correlation = view = outlook(contract, model)
        received = contract.sign * jnp.append(assets, -cash)
        gains, losses = (received > 0).sum(), (received < 0).sum()
        side = jnp.where(gains == 1, 1, -jnp.ones_like(cash))
        order = (jnp.argmax(side * received) + jnp.arange(3)) % 3
        uncertain = (gains > 0) & (losses > 0)
        amounts = jnp.where(uncertain, (side * received)[order], jnp.asarray([1, -1, -1], cash.dtype))

        # A trace of independent noise in each asset keeps the derivatives true at a correlation of 1 or -1.
        variances = deviations**2
        noise = _blur(cash) * lax.stop_gradient(variances.sum())
        determinant = variances[0] * variances[1] * (1 - correlation) * (1 + correlation) + noise * variances.sum()
        # For each of the three, the variance of the log ratio of the other two.
        pair, to_second, to_first = jnp.append(variances[::-1] + noise, view.ratio_variance + 2 * noise)[order]
        loadings = (to_first - to_second + jnp.stack([pair, -pair])) / (2 * jnp.sqrt(pair))
        share = self._exchange(-amounts[1:] / amounts[0], loadings, jnp.sqrt(determinant / pair))

        parity = jnp.where(side > 0, 0, received.sum())
        return larger(jnp.where(uncertain, amounts[0] * share + parity, received.sum()), 0)

    def _exchange(self, costs: Array, loadings: Array, deviation: Array) -> Array:
        """The mean of max(1 - cost, 0), where the cost is two lognormals in z times one more of this deviation."""
        nodes, weights = (each[None] for each in gauss_legendre(self.points, costs.dtype))
        edges = _panels(*lax.stop_gradient((costs, loadings, deviation)))
        lengths = jnp.diff(edges)[:, None]
        z = edges[:-1, None] + lengths * nodes
        cost, eps = sum(_terms(costs, loadings, z)), epsilon(z)
        value = jnp.where(cost < eps, 1 - cost, black(1, jnp.ones_like(z), jnp.clip(cost, eps, 1 / eps), deviation))
        mass = lengths * weights * pdf(z)
        return jnp.sum(mass * value) / mass.sum()


def _blur(like: Array) -> float:
    return epsilon(like) ** 0.75


def _terms(costs: Array, loadings: Array, z: Array) -> list[Array]:
    return [cost * jnp.exp(loading * (z - loading / 2)) for cost, loading in zip(costs, loadings, strict=True)]


def _panels(costs: Array, loadings: Array, deviation: Array) -> Array:
    """Edges that close in on the points where the cost is 1. Its log is convex, so there are at most two."""

    def total(z: Array) -> Array:
        return jnp.add(*_terms(costs, loadings, z)) + tiny(costs)

    def slope(z: Array) -> Array:
        first, second = _terms(costs, loadings, z)
        return loadings[0] * first + loadings[1] * second

    ends = jnp.asarray([-_REACH, _REACH], costs.dtype) + 0 * deviation
    low, high = ends
    scale = jnp.full_like(deviation, 0.01)
    cheapest = root(lambda z: -slope(z) / total(z), 0 * low, low, high, scale)[None]
    left = root(lambda z: jnp.log(total(z)), low, low, cheapest[0], scale)
    right = root(lambda z: -jnp.log(total(z)), high, cheapest[0], high, scale)
    roots = jnp.stack([left, right])

    first, second = _terms(costs, loadings, roots)
    cost = total(roots)
    curvature = (first / cost) * (second / cost) * (loadings[0] - loadings[1]) ** 2
    layers = _LAYER * deviation / (abs(slope(roots)) / cost + jnp.sqrt(deviation * curvature / 2))
    edges = jnp.concatenate([ends, 0 * cheapest, cheapest, roots, roots - layers, roots + layers])
    return jnp.sort(jnp.clip(jnp.nan_to_num(edges), -_REACH, _REACH))
