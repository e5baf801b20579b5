"""The backward driver with implicit steps, for any contract on one asset under any model.

Implicit steps are stable whatever the vol, so the nodes can crowd about the spot while the wings have vols of several
hundred percent. The fine mesh has half the coarse one's spacing and step, and so a quarter of its error in both.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxlat.batching import Sharing
from jaxlat.contracts import SpotContract, Vanilla
from jaxlat.features import BARRIER_TERMS, DIVIDENDS, EXERCISES, Term
from jaxlat.models import Affine, Diffusion, Heston, LocalVol, OneAsset, integral, is_escrowed, pays_cash
from jaxlat.numerics import Mask, Pair
from jaxlat.solvers.backward import BackwardSolver, Grid, Mesh, Scheme, limit_route, roll_back, within_bounds
from jaxlat.solvers.base import Route, Routes, Solver, Violations, WithDerivativesOf, rounding_error, unsupported
from jaxlat.solvers.implicit.extent import FURTHEST
from jaxlat.solvers.implicit.layout import Layout
from jaxlat.solvers.implicit.operators import extrapolated
from jaxlat.solvers.implicit.step import ImplicitSteps
from jaxlat.solvers.limits import has_no_variance, is_deterministic
from jaxlat.solvers.timeline import guards_of, most_dates, timeline
from jaxlat.status import Status

_MOST_JUMPS = 500
"""Expected over an option's life. Each costs steps."""
_MUCH_INTEREST = 0.15
"""The rate and the yield over an option's life at which it gets the most steps."""
_STEEP = 1.5
"""The most drift over an option's life, in standard deviations, that nodes which stay in place resolve well."""
_BLOCK = 4
"""Coarse steps that share their coefficients, where blocks must have one length."""
_CALL_NOISE = 0.2
"""Over the cells squared, as a share of the price: five times that of the bond of Ayache, Forsyth and Vetzal."""
_UNSETTLED = 0.1
"""The share of the spot plus the price by which two meshes may differ before neither is believed."""


class BackwardEquation(BackwardSolver):
    """Finite differences, extrapolated from a coarse mesh of these sizes and from one twice as fine."""

    cells: int
    steps: tuple[int, int]
    """The fewest and the most, over a life without events."""
    factors: int = 0
    """The nodes of a second factor."""
    moving: bool = False
    """Whether the nodes see new coefficients at every step. Otherwise they see new ones only at the model's knots."""
    shares: tuple[str, ...] = ()
    """The fields that the rollback does not depend on: the spot, and the strike if the price scales with the two."""
    blurred: bool = False
    """See `ImplicitSteps`."""

    handles = (
        {SpotContract, OneAsset, Diffusion, Heston, Term.JUMPS, Term.CURVES, *BARRIER_TERMS, *EXERCISES, *DIVIDENDS},
    )
    failure = (Status.NUMERICAL_FAILURE, "the mesh does not converge at such extreme parameters")

    @property
    def forward_limit(self) -> float:  # type: ignore[override]
        """Reverse mode takes twice as long to compile. Under a second factor it also keeps far more."""
        return 32 if self.factors else 16

    def price(self, contract: SpotContract, model: OneAsset) -> Array:
        price, gap = self._extrapolated(contract, model)
        size = model.spot + abs(price) + abs(contract.gain(0 * model.spot))
        return jnp.where(abs(gap) > _UNSETTLED * size, jnp.nan, within_bounds(contract, model, price))

    def error(self, contract: SpotContract, model: OneAsset, price: Array) -> Array:
        """The gap to a coarser result, and a share of that one's extrapolation in case the two agree by chance."""
        rough, correction = self.scaled(0.6)._extrapolated(contract, model)
        # Without an exercise boundary or a date, what the extrapolation leaves is of fourth order.
        is_smooth = contract.european & (not contract.events())
        gap, correction = abs(price - rough), abs(correction)
        estimate = jnp.where(is_smooth, 0.85 * gap + correction / 64, 1.5 * gap + correction / 10)
        if contract.has_running_terms:  # a call's level falls anywhere in a cell: a noise that two samples may hide
            estimate += _CALL_NOISE * abs(price) / self.cells**2
        # Both pairs of meshes stop at the same distance, which only a very wide range reaches.
        estimate += jnp.where(model.total_variance(contract.expiry) > 4, math.exp(-FURTHEST) * abs(price), 0)
        return estimate + self.cells * rounding_error(price, contract)

    def scaled(self, factor: float) -> "BackwardEquation":
        """With so many times the cells and the steps, and a second factor's nodes to match."""
        fewest, most = (max(2, round(factor * count)) for count in self.steps)
        factors = self.factors and max(8, round(math.sqrt(factor) * self.factors))
        return dataclasses.replace(
            self, cells=max(12, round(factor * self.cells)), steps=(fewest, most), factors=factors
        )

    def routes(self, contract: SpotContract, model: OneAsset) -> Routes:
        solver, still = self, has_no_variance(contract, model)
        if isinstance(model, Affine):
            scales = type(contract) is Vanilla and not pays_cash(model)
            solver = dataclasses.replace(self, shares=("spot", "strike") if scales else ("spot",))
            still = is_deterministic(contract, model) if scales else still
        return [
            limit_route(contract, still),
            Route(_moves(contract, model), dataclasses.replace(solver, moving=True)),
            Route(True, solver),
        ]

    def violations(self, contract: SpotContract, model: OneAsset) -> Violations:
        if (jumps := model.jumps) is not None:
            name, expected = "jumps.intensity * expiry", jumps.intensity * contract.expiry
            yield unsupported(name, expected, expected > _MOST_JUMPS, f"must be at most {_MOST_JUMPS}")

    def for_curvature(self, contract: SpotContract) -> Solver:
        if contract.american is False or self.blurred:
            return self
        finer = self if self.factors else dataclasses.replace(self, cells=256, steps=(128, 128))
        return WithDerivativesOf(self, dataclasses.replace(finer, blurred=True))

    def sharing(self) -> Sharing | None:
        return Sharing(set(self.shares), least=2, by_value=True, method=self.in_group()) if self.shares else None

    def working_size(self, contract: SpotContract, model: OneAsset) -> int:
        """A second factor counts for a quarter, so that an accelerator's many launches each serve more options."""
        return 2 * self.cells * max(self.factors // 4, 1)

    def sort_key(self, contract: SpotContract, model: OneAsset) -> Array:
        return contract.expiry

    def resolution(self) -> float:
        return 4 / self.cells

    def _extrapolated(self, contract: SpotContract, model: OneAsset) -> Pair:
        """The price, and the gap between the two results that it is extrapolated from."""
        unit = jnp.ones_like(contract.expiry)
        if "strike" in self.shares:
            unit, contract = vars(contract)["strike"], contract.with_fields(strike=unit)
            model = model.with_fields(spot=model.spot / unit)
        problem, periods = self.problem(contract, model, 2 * self.cells + 1), timeline(contract, model)
        drifts = self.moving or isinstance(model, Affine)
        layout = Layout(problem, periods, self.factors, self._step_count(contract, model), drifts)

        budget = self.steps[1] * (math.sqrt(1 + most_dates(contract, model)) + 1) + 3 * len(periods.real)
        budget += (model.jumps is not None) * 3 * _MOST_JUMPS

        def value(mesh: Mesh, grids: Grid, multiple: int) -> Array:
            on_mesh = problem._replace(mesh=mesh, nodes=problem.nodes[: len(mesh.places)])
            block = 1 if self.moving else math.ceil(multiple * budget) if problem.keeps_in_step else _BLOCK * multiple
            steps = ImplicitSteps(on_mesh, self.blurred, self.moving, grids.spacing[0])
            return roll_back(on_mesh, periods, grids, Scheme(steps, block, multiple * budget), model)

        close, rough = value(layout.mesh, layout.grids, 2), value(*layout.coarse(), 1)
        price = extrapolated(close, rough)
        if problem.early:  # where one mesh says to exercise, the two have no common expansion
            gain = contract.gain(model.spot)
            price = jnp.where(contract.american & ((close == gain) | (rough == gain)), close, price)
        return unit * price, unit * (close - rough)

    def _step_count(self, contract: SpotContract, model: OneAsset) -> Array:
        """Early exercise errs as the interest at stake over the square of the steps."""
        interest = abs(integral(model.rate, contract.expiry)) + abs(integral(model.dividend_yield, contract.expiry))
        return jnp.clip(self.steps[1] * jnp.sqrt(lax.stop_gradient(interest) / _MUCH_INTEREST), *self.steps)


def _moves(contract: SpotContract, model: OneAsset) -> Mask:
    """Where the coefficients at a node change within a period."""
    if not model.is_steady or contract.has_running_terms:
        return True
    moves: Mask = False
    if barriers := guards_of(contract):
        if is_escrowed(model):
            return True
        moves = barriers.form_corridor and barriers.lower_growth != barriers.upper_growth
        if isinstance(model, LocalVol):
            moves = (barriers.lower_growth != 0) | (barriers.upper_growth != 0)
    if not isinstance(model, LocalVol):
        return moves
    drift = integral(model.rate, contract.expiry) - integral(model.dividend_yield, contract.expiry)
    is_steep = drift**2 >= _STEEP**2 * integral(model.spot_vols(), contract.expiry, power=2)
    return is_escrowed(model) or moves | is_steep
