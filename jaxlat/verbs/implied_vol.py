"""Implied vols.

The search runs on the whole batch, one round of pricing at a time, because the method that a solver picks for
an option depends on its vol. Each round prices only the options that are still open.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

import jaxlat.frames as frames
from jaxlat.batching import Applied, Leaves, map_update, number_alike
from jaxlat.contracts import Asian, Barrier, Contract, Lookback, Vanilla
from jaxlat.fields import MAX_VOL, Number, to_numbers
from jaxlat.models import BlackScholes, Diffusion, Model, OneAsset
from jaxlat.numerics import Pair, as_rows, choose, is_staging, is_traced, namespace, pick, quotient, where_in_batch
from jaxlat.record import Entry, align
from jaxlat.solvers import Auto, Solver
from jaxlat.solvers.analytic import BlackScholesFormula
from jaxlat.solvers.plan import Plan
from jaxlat.status import Status
from jaxlat.verbs import chain_vols, driver, vol_search
from jaxlat.verbs.european_vol import european_vol
from jaxlat.verbs.price import price_one
from jaxlat.verbs.vol_search import OPEN, Search, Trial

_MAX_ROUNDS = 100
"""Bisection alone closes the bracket in about 40."""
_Rule = Callable[..., Search]


class ImpliedVol(NamedTuple):
    """What `implied_vol` returns."""

    vol: Array
    status: Array
    """A `Status` code for each quote. Where it is not OK, the vol is NaN."""

    def to_frame(self, contract: Contract | None = None) -> "frames.DataFrame":
        """A pandas DataFrame with a row for each option, led by the terms of the `contract` if that is given."""
        return frames.frame_of(self, contract)


def implied_vol(
    contract: Contract,
    model: Model,
    price: ArrayLike,
    solver: Solver | None = None,
    *,
    bracket: tuple[ArrayLike, ArrayLike] | None = None,
) -> ImpliedVol:
    """The flat vol, from 0 to 10, at which `solver` gives each `price`.

    The model supplies the spot, the rates and the dividends; its own vol is not used. No value raises an error:
    a quote without a vol has a status that names the cause. Derivatives follow from the implicit function theorem.
    In a chain with cash dividends the strikes share work, and the vols reprice the quotes to about the lattice's own
    error; a named `solver` is searched to its last digits.

    A price that can fall as vol rises, such as a barrier option's, needs a `bracket=(low, high)` of vols whose prices
    lie either side of the quote. A quote beyond both is `BELOW_LOWER_BOUND` or `ABOVE_UPPER_BOUND`.
    """
    entries = [Entry("price", to_numbers("price", price), Number())]
    if bracket is not None:
        if not isinstance(bracket, tuple | list) or len(bracket) != 2:
            raise ValueError(f"bracket must be a pair (low, high), got {bracket!r:.80}")
        entries += [Entry("bracket", to_numbers("bracket", end), Number()) for end in bracket]
    return driver.on_devices(_implied_vol, contract, without_vol(model), solver, *entries)


def _implied_vol(plan: Plan) -> ImpliedVol:
    if len(plan.extras) == 1 and plan.contract.european is True and plan.solvers == (BlackScholesFormula(),):
        (vol, cause), status = driver.run(european_vol, plan)
        status = namespace(cause, status).where(status == Status.OK, cause, status).astype(np.int32)
        return ImpliedVol(where_in_batch(status == Status.OK, vol, np.nan), status)

    shape, first = plan.status.shape, _first_status(plan)
    quote, status, *bracket = (as_rows(x, shape) for x in (plan.extras[0], first, *plan.extras[1:]))
    leaves, structure = jax.tree.flatten(_Inputs(plan.contract, cast(OneAsset, plan.model), quote, status, bracket))
    count, axes = len(plan.axes) - len(plan.extras), (*plan.axes, 0)
    terms = [as_rows(x, shape, own) if x.ndim > own else x for x, own in zip(leaves[:count], axes, strict=False)]
    vol, status = _Quotes(terms + leaves[count:], axes, structure, plan.solver).solve()
    return ImpliedVol(vol.reshape(shape), status.reshape(shape))


def _first_status(plan: Plan) -> Array:
    """OPEN for each quote that is worth a search, or else the reason why it is not."""
    (quote, *bracket), status = plan.extras, plan.status
    xp = namespace(plan.contract, plan.extras, status)
    causes = [(quote != quote, Status.MISSING), (plan.contract.expiry == 0, Status.EXPIRED)]
    if bracket:
        low, high = align(*bracket)
        missing, invalid = (low != low) | (high != high), (low < 0) | (low >= high) | (high > MAX_VOL)
        causes += [(missing, Status.MISSING), (invalid, Status.INVALID_INPUT)]
    else:
        causes += [(xp.logical_not(_rises_with_vol(plan.contract)), Status.NOT_MONOTONE)]
    for applies, cause in causes:
        status = xp.where((status == Status.OK) & xp.broadcast_to(applies, status.shape), np.int32(cause), status)
    return xp.where(status == Status.OK, np.int32(OPEN), status)


def without_vol(model: Model) -> BlackScholes:
    """The model's spot, rates and dividends, as a `BlackScholes` with vol 0."""
    if isinstance(model, OneAsset):
        if not (model.is_built_in() or {Diffusion, OneAsset} & set(type(model).__bases__)):
            Auto().check(Vanilla(kind="call", strike=1.0, expiry=1.0), model)  # it may add more than a vol
        return BlackScholes(spot=0.0, vol=0.0).with_fields(
            spot=model.spot, rate=model.rate, dividend_yield=model.dividend_yield, dividends=model.dividends
        )
    if isinstance(model, Model):
        raise TypeError(f"{type(model).__name__} has no single vol to imply; fit one of its vols with calibrate")
    return model  # the plan says what is wrong with it


def _rises_with_vol(contract: Contract) -> Array | bool:
    """Whether the payoff is convex in the path of the spot, which makes the price rise with vol."""
    if isinstance(contract, Asian) and contract.average == "geometric":
        # A geometric mean is concave, so only the side that is short of it qualifies.
        return contract.kind == ("call" if contract.strike is None else "put")
    return isinstance(contract, Vanilla | Asian | Lookback) and not isinstance(contract, Barrier)


class _Inputs(NamedTuple):
    contract: Contract
    model: OneAsset
    quote: Array
    status: Array
    """As each search starts."""
    bracket: Leaves


@dataclasses.dataclass(frozen=True)
class _Quotes:
    """A batch along one axis."""

    leaves: Leaves
    axes: tuple[int, ...]
    structure: PyTreeDef
    solver: Solver

    @functools.cached_property
    def inputs(self) -> _Inputs:
        return self.structure.unflatten(self.leaves)

    def solve(self) -> tuple[Array, ...]:
        """Each option's vol and status."""
        # Concrete leaves stay outside the differentiable function, where they can still rule out routes.
        traced = {i: leaf for i, leaf in enumerate(self.leaves) if is_traced(leaf)}
        if not traced:
            return self._search()
        root = jax.custom_jvp(lambda leaves: tuple(map(jnp.asarray, fixed._with(leaves)._search())))
        fixed = self._with(dict.fromkeys(traced))
        root.defjvp(lambda primals, tangents: fixed._with(*primals)._differentiate(*tangents), symbolic_zeros=True)
        return root(traced)

    def _differentiate(self, tangents: dict[int, Array]) -> tuple[Pair, Pair]:
        """Price less quote stays 0, so the vol moves by minus that difference's change at a fixed vol, over vega."""
        vol, status = map(jnp.asarray, self.solve())
        moving = {i: tangent for i, tangent in tangents.items() if not isinstance(tangent, SymbolicZero)}

        def excess(vol: Array, leaves: dict[int, Array]) -> Array:
            trial = self._with(leaves)._try(vol)
            return trial.price - trial.quote

        point = {i: jnp.asarray(self.leaves[i]) for i in moving}
        _, change = jax.linearize(excess, vol, point)
        vega = change(jnp.ones_like(vol), jax.tree.map(jnp.zeros_like, point))
        solved = (status == Status.OK) & (vega != 0)
        slope = quotient(-change(jnp.zeros_like(vol), moving), vega, solved)
        return (vol, status), (slope, cast(Array, np.zeros(status.shape, jax.dtypes.float0)))

    def _search(self) -> Pair:
        staged = is_traced(self.leaves) or is_staging()
        vol, status = self._search_staged() if staged else self._search_eagerly()
        xp = namespace(vol, status)
        return xp.where(status == 0, vol, np.nan), xp.where(status == OPEN, np.int32(Status.NUMERICAL_FAILURE), status)

    def _search_eagerly(self) -> Pair:
        """Finished options leave the batch, so the few that take many rounds cost the others nothing."""
        quotes = self._with(dict(enumerate(map(np.asarray, self.leaves))))
        search, (begin, advance) = Search.unstarted(*quotes.inputs[2:]), self._rules()
        vol, status, rows = search.vol.copy(), search.status.copy(), np.arange(len(search.vol))
        for count in range(_MAX_ROUNDS):
            still_open = np.flatnonzero(search.status == OPEN)
            if not still_open.size:
                break
            if still_open.size < rows.size:
                rows, quotes = rows[still_open], quotes._take(still_open)
                search = pick(search, still_open)
            search = self._update(advance if count else begin, quotes._try(search.vol), search)
            if not count and not self.inputs.bracket:
                quotes._share_work(search)
            vol[rows], status[rows] = search.vol, search.status
        return vol, status

    def _share_work(self, search: Search) -> None:
        """After the first round: finish, or begin well, the searches that lie along a chain. It writes in place."""
        contract, model, quote, *_ = self.inputs
        if not chain_vols.applies(contract, model, self.solver):
            return
        # Options of one series differ in no leaf but the strike.
        terms = zip(jax.tree.leaves((contract, model)), self.axes, strict=False)
        fixed = [leaf for leaf, own in terms if leaf.ndim > own and leaf is not cast(Vanilla, contract).strike]
        series = np.where(search.status == OPEN, number_alike(fixed, len(quote)), -1)

        def options(rows: np.ndarray) -> tuple:
            return self._take(rows).inputs[:2]

        found = chain_vols.solve(options, series, np.asarray(quote), np.asarray(search.floor), self.solver)
        search.vol[found.rows], search.allowance[found.rows] = found.vols, found.allowance
        search.status[found.rows[found.settled]] = Status.OK

    def _search_staged(self) -> Pair:
        def one_round(state: tuple[Array, Search]) -> tuple[Array, Search]:
            count, search = state
            is_open = search.status == OPEN
            trial = self._try(jnp.where(is_open, search.vol, jnp.nan))  # a missing vol is not priced
            begin, advance = (functools.partial(self._update, rule, trial) for rule in self._rules())
            moved = lax.cond(count == 0, begin, advance, search)
            return count + 1, choose(is_open, moved, search)

        def unfinished(state: tuple[Array, Search]) -> Array:
            return (state[0] < _MAX_ROUNDS) & jnp.any(state[1].status == OPEN)

        # Inside `shard_map` the carry must vary over the devices from the start.
        zero = sum(jnp.zeros_like(leaf, np.int32, shape=()) for leaf in self.leaves)
        search = Search(*(x + jnp.astype(zero, x.dtype) for x in Search.unstarted(*self.inputs[2:])))
        _, search = lax.while_loop(unfinished, one_round, (jnp.int32(0), search))
        return search.vol, search.status

    def _rules(self) -> tuple[_Rule, _Rule]:
        """For the first round, and for the rest."""
        if self.inputs.bracket:
            return vol_search.begin_in_bracket, vol_search.advance_in_bracket
        kinked = self.solver.differentiable(*self.inputs[:2]) is not self.solver
        return vol_search.begin, Applied(vol_search.advance, (kinked,))

    def _try(self, vol: Array) -> Trial:
        contract, model, quote, *_ = self.inputs
        (prices,), status = driver.run(price_one, driver.plan(contract, model.with_fields(vol=vol), self.solver))
        return Trial(contract, model, quote, prices, status)

    def _update(self, rule: _Rule, trial: Trial, search: Search) -> Search:
        """The open searches, moved on by the `rule`."""
        return map_update(rule, search.status == OPEN, trial, search, self.axes)

    def _with(self, leaves: Mapping[int, Array | np.ndarray | None]) -> Self:
        merged = [cast(Array, leaves.get(i, leaf)) for i, leaf in enumerate(self.leaves)]
        return dataclasses.replace(self, leaves=merged)

    def _take(self, rows: np.ndarray) -> Self:
        return self._with({i: leaf[rows] for i, leaf in enumerate(self.leaves) if leaf.ndim > self.axes[i]})
