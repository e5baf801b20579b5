"""The four-branch lattice of Boyle, Evnine and Gibbs (1989), and Breen's (1991) accelerated form of it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat.contracts import Rainbow
from jaxlat.models import TwoAssets
from jaxlat.numerics import Pair, larger, log_limit, richardson
from jaxlat.solvers.base import KinkedSolver, Solver
from jaxlat.solvers.two_factor.formulas import EARLY, RainbowSolver, of_both
from jaxlat.solvers.two_factor.plane import PlaneLattice, european_solver


class TwoAssetLattice(KinkedSolver[Rainbow, TwoAssets], RainbowSolver):
    """Each step moves each asset up or down by vol * sqrt(dt), with probabilities that match the log moments.

    Where one of those would be negative, as it is near a correlation of 1 or -1, the nodes carry the drift
    instead and the probabilities are (1 +- correlation) / 4. A Bermudan date goes to the nearest step.

    With `accelerated`, an American price is extrapolated from those with one, two and three exercise dates.
    """

    accelerated: bool = False

    handles = (EARLY,)
    most_steps = 2400

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.accelerated and self.steps % 6:
            raise ValueError(
                "TwoAssetLattice: accelerated=True exercises at halves and thirds of the expiry, "
                f"so steps must be a multiple of 6, got {self.steps}"
            )

    def check(self, contract: Rainbow, model: TwoAssets) -> None:
        super().check(contract, model)
        if self.accelerated and contract.exercise_dates is not None:
            raise ValueError("TwoAssetLattice cannot accelerate Bermudan exercise; use accelerated=False or Auto()")

    def price(self, contract: Rainbow, model: TwoAssets) -> Array:
        step = np.arange(self.steps)
        if (dates := contract.exercise_dates) is not None:
            nearest = jnp.where(dates > 0, jnp.maximum(jnp.round(dates / contract.expiry * self.steps), 1), dates)
            return self._roll_back(contract, model, (nearest[None] == step[:, None].astype(dates.dtype)).any(axis=1))
        if not self.accelerated:
            return self._roll_back(contract, model, jnp.broadcast_to(contract.american, step.shape))
        schedules = np.stack([(step > 0) & (step * dates % self.steps == 0) for dates in (1, 2, 3)])
        prices = jax.vmap(lambda allowed: self._roll_back(contract, model, allowed))(schedules)
        payoff = contract.exercise_value(model.first.spot, model.second.spot)
        return jnp.where(contract.american, larger(richardson(list(prices), (1, 2, 3), (1, 2)), payoff), prices[0])

    def working_size(self, contract: Rainbow, model: TwoAssets) -> int:
        return max((self.steps + 1) ** 2, self.counterpart(contract, model).working_size(contract, model))

    def counterpart(self, contract: Rainbow, model: TwoAssets, precise: bool = False) -> Solver:
        return european_solver(contract) if contract.european is True else PlaneLattice(128 * (1 + self.steps // 500))

    def _roll_back(self, contract: Rainbow, model: TwoAssets, allowed: Array) -> Array:
        """The value at the root, if exercise is `allowed` at those steps before the last."""
        dt = contract.expiry / self.steps
        jumps = of_both(model, "vol") * jnp.sqrt(dt)
        growths = (model.flat_rate - of_both(model, "dividend_yield")) * dt
        leans = (growths - jumps**2 / 2) / jnp.where(jumps > 0, jumps, 1)
        first, second = (jnp.asarray(signs, dt.dtype) for signs in ([-1, -1, 1, 1], [-1, 1, -1, 1]))
        level = (1 + first * second * model.correlation) / 4
        leaning = level + (first * leans[0] + second * leans[1]) / 4
        valid = (leaning >= 0).all() & (jumps > 0).all()
        weights = jnp.exp(-model.flat_rate * dt) * jnp.where(valid, leaning, level)
        drifts = jnp.where(valid, 0, growths - jnp.log(jnp.cosh(jumps)))
        ups, limit = jnp.arange(self.steps + 1, dtype=dt.dtype), log_limit(dt)

        def payoff(step: Array | int) -> Array:
            rows, columns = (
                asset.spot * jnp.exp(jnp.minimum(step * drifts[i] + (2 * ups - step) * jumps[i], limit))
                for i, asset in enumerate(model.flat_assets)
            )
            return contract.exercise_value(rows[:, None], columns[None])

        def step_back(values: Array, when: Pair) -> tuple[Array, None]:
            step, allowed = when
            values = jnp.pad(values, (0, 1))  # nodes beyond a step's own never reach the root
            corners = values[:-1, :-1], values[:-1, 1:], values[1:, :-1], values[1:, 1:]
            hold = sum(weight * corner for weight, corner in zip(weights, corners, strict=True))
            return jnp.where(allowed, larger(payoff(step), hold), hold), None

        return lax.scan(step_back, payoff(self.steps), (ups[:-1], allowed), reverse=True)[0][0, 0]
