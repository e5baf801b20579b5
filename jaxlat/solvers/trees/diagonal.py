"""The binomial tree swept by diagonals: Breen (1989)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxlat.batching import Kernel, map_options
from jaxlat.contracts import SpotContract, Vanilla
from jaxlat.features import Term
from jaxlat.models import BlackScholes, Flat
from jaxlat.numerics import Pair, larger
from jaxlat.solvers.base import Route, Routes, Solver
from jaxlat.solvers.lattice.band import Tree
from jaxlat.solvers.lattice.payoffs import oriented, payoff_of
from jaxlat.solvers.plan import make_plan
from jaxlat.solvers.symmetry import as_put
from jaxlat.solvers.trees.accelerated import has_dividends
from jaxlat.solvers.trees.textbook import Binomial, TreeSolver


class Diagonal(NamedTuple):
    """The nodes of the put's tree that lie `downs` down moves from the root, by their number of up moves."""

    downs: Array
    values: Array
    exercise: Array
    valued: Array
    """How many holding and exercise values the sweep has needed so far."""


class DiagonalBinomial(TreeSolver[Vanilla]):
    """The price of `Binomial(steps)`, from only those nodes that can affect it.

    Nodes from which a put cannot end in the money are worth nothing, and those from which it must are exercised.
    The rest are valued diagonal by diagonal until one is held throughout, and a weighted sum leads from that one
    to the root. Where the paper's propositions fail, the whole tree is valued.
    """

    handles = ({Vanilla, Term.AMERICAN, Term.PROPORTIONAL_DIVIDENDS},)
    most_steps = 20_000

    def nodes_valued(self, contract: Vanilla, model: BlackScholes) -> Array:
        """For each option, the holding and exercise values that the method needs, counted as in Breen's Table 2.

        The whole tree has (steps + 1)**2. An option that needs no tree, or has no price, counts 0.
        """
        plan = make_plan(contract, model, self)
        leaves, structure = jax.tree.flatten((plan.contract, plan.model))
        kernels = [Kernel(_count, solver, structure) for solver in plan.solvers]
        (counts,) = map_options(kernels, plan.route, lax.stop_gradient(leaves), plan.axes)
        return jnp.asarray(counts.astype(jnp.int32))

    def tree(self, contract: Vanilla, model: Flat) -> Tree:
        return Binomial(self.steps).tree(contract, model)

    def price(self, contract: Vanilla, model: Flat) -> Array:
        payoff = payoff_of(contract, model, model.spot)
        down, up = oriented(self.tree(contract, model), payoff).weights
        last = self.sweep(contract, model)
        # Eqs. 6 and 7: the paths that first meet the diagonal at each node, and their discounted probability.
        ups = jnp.arange(1, self.steps + 1, dtype=up.dtype)
        logs = jnp.cumsum(jnp.log(up * (last.downs + ups - 1) / ups))
        weights = jnp.exp(xlogy(last.downs, down) + jnp.pad(logs, (1, 0)))
        return larger(contract.exercise_value(model.spot), payoff.unit * jnp.sum(weights * last.values))

    def sweep(self, contract: Vanilla, model: Flat) -> Diagonal:
        """The first diagonal, going toward the root, whose lowest node is held; or else the root's own."""
        payoff = payoff_of(contract, model, model.spot)
        tree = oriented(self.tree(contract, model), payoff)
        (down, up), move = tree.weights, tree.spacing / 2
        put = as_put(contract, model)
        ups = jnp.arange(self.steps + 1, dtype=move.dtype)
        # How many nodes end in the money, which is the paper's a + 1 and the length of a diagonal.
        length = jnp.clip(jnp.ceil((self.steps + jnp.log(put.strike / put.spot) / move) / 2), 0, self.steps + 1)

        def exercise(ups: Array, downs: Array) -> Array:
            return larger(payoff.exercise(jnp.exp((ups - downs) * move)), 0)

        def unfinished(diagonal: Diagonal) -> Array:
            return (diagonal.downs > 0) & (diagonal.values[0] <= diagonal.exercise[0]) & (diagonal.values[0] > 0)

        def settle(above: Array, node: Pair) -> Pair:
            below, pays = node
            value = larger(up * above + down * below, pays)
            return value, value

        def advance(diagonal: Diagonal) -> Diagonal:
            downs = diagonal.downs - 1
            pays = exercise(ups, downs)
            _, values = lax.scan(settle, jnp.zeros_like(up), (diagonal.values, pays), reverse=True)
            # Each diagonal has one node more that is out of the money, and so needs no exercise value.
            valued = diagonal.valued + 2 * length - jnp.minimum(boundary - diagonal.downs, length)
            return Diagonal(downs, values, pays, valued)

        boundary = self.steps + 1 - length
        pays = jnp.where(ups < length, exercise(ups, boundary), 0)
        return lax.while_loop(unfinished, advance, Diagonal(boundary, pays, pays, length))

    def working_size(self, contract: Vanilla, model: Flat) -> int:
        return max(8, self.steps // 32)  # the inner loop works on one node an option

    def routes(self, contract: Vanilla, model: Flat) -> Routes:
        limit, rest = super().routes(contract, model)
        put = as_put(contract, model)
        # Proposition 1 needs the interest on the strike to outweigh the income from every spot below it.
        fails = (put.rate <= 0) | (put.dividend_yield > put.rate) | has_dividends(contract, model)
        return [limit, Route(fails | contract.european, WholeTree(self.steps)), rest]


class WholeTree(Binomial):
    """The plain tree with no node left out."""

    def price(self, contract: SpotContract, model: Flat) -> Array:
        return self.roll(contract, model, reach=jnp.inf)

    def working_size(self, contract: SpotContract, model: Flat) -> int:
        return self.steps


def _count(solver: Solver, contract: Vanilla, model: Flat) -> tuple[Array]:
    if isinstance(solver, DiagonalBinomial):
        return (solver.sweep(contract, model).valued,)
    return (jnp.full_like(model.spot, (solver.steps + 1) ** 2 if isinstance(solver, WholeTree) else 0),)
