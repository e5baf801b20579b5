"""What all models share, and what the backward driver asks of a model of one asset."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxlat.features import Feature
from jaxlat.fields import AMOUNT, FINITE, Numbers, number, part
from jaxlat.models.curve import Curve, TermStructure, integral
from jaxlat.models.dividends import Dividends
from jaxlat.models.jumps import Jumps
from jaxlat.numerics import Mask, Numeric, quick_log
from jaxlat.record import Record


class Model(Record):
    """Anything that an option can be priced under."""

    def shift(self, name: str, amount: Numeric) -> Self:
        """The model with `amount` added to "spot", "vol", "rate" or "dividend_yield". This defines the Greeks.

        A curve or a surface moves in parallel.
        """
        value = getattr(self, name)
        return self.with_fields(**{name: value.shift(amount) if isinstance(value, Curve) else value + amount})

    def features(self) -> set[Feature]:
        return super().features() | {self.defining_class()}


class Coefficients(NamedTuple):
    """A model's noise and its second factor's drift, each per year. The drift of the spot follows from the rates."""

    variance: Numeric
    """Of the spot's return."""
    factor_drift: Numeric = 0.0
    factor_variance: Numeric = 0.0
    covariance: Numeric = 0.0
    """Of the spot's return and the factor."""


class OneAsset(Model):
    """An asset with a rate, a continuous yield and discrete dividends.

    For a model with a second factor, derive from it directly. Define `coefficients`, `factor` and `factor_nodes`,
    and declare a field `vol` that gives the usual size of the spot's vol.
    """

    is_interface: ClassVar[bool] = True
    is_steady: ClassVar[bool] = False
    """Whether the coefficients change with time only at `knots`, so that many steps can share them."""
    if TYPE_CHECKING:
        jumps: Jumps | None = part(Jumps, default=None)
    else:
        jumps = None  # a field only of the models that allow them

    spot: Numbers = number(AMOUNT)
    rate: TermStructure = number(FINITE, also=(Curve,), default=0.0)
    dividend_yield: TermStructure = number(FINITE, also=(Curve,), default=0.0)
    dividends: Dividends | None = part(Dividends, default=None)

    def in_market(self, other: "OneAsset") -> Self:
        """These dynamics, with the spot, the rates and the dividends of another model."""
        return self.replace(**{name: getattr(other, name) for name in ("spot", "rate", "dividend_yield", "dividends")})

    def coefficients(self, time: Array, spots: Array, factors: Array) -> Coefficients:
        """One option's coefficients at one time, for a row of spots and a column of values of the factor."""
        raise NotImplementedError(f"{type(self).__name__} must define coefficients(time, spots, factors)")

    def coefficients_at(self, spots: Array, factors: Array) -> Callable[[Array], Coefficients]:
        """The same as a function of the time, so that a model can do once what depends on the nodes alone."""
        return lambda time: self.coefficients(time, spots, factors)

    def factor(self) -> Array | None:
        """The second factor today, if there is one."""
        return None

    def factor_nodes(self, expiry: Array, count: int) -> Array:
        """So many values of the factor, rising smoothly, that span about four standard deviations up to expiry."""
        raise NotImplementedError(f"{type(self).__name__} must define factor_nodes(expiry, count)")

    def calm_well(self, expiry: Array) -> tuple[Array, Array] | None:
        """For one option: a spot at which the vol dips, and the distance in log within which it doubles."""
        return None

    @classmethod
    def adds_meaning(cls) -> bool:
        return super().adds_meaning() or not {"coefficients", "local_vol"}.isdisjoint(vars(cls))

    def knots(self) -> list[Array]:
        """For one option, the schedules of times at which a parameter jumps."""
        return [term.times[:-1] for term in vars(self).values() if isinstance(term, Curve)]

    def total_variance(self, expiry: Array) -> Array:
        """About the variance of the log spot at expiry, and 0 only if it has none. It sees the whole batch.

        The default suits a model with a field `vol`, which is also the one that vega shifts.
        """
        return integral(vars(self)["vol"], expiry, power=2)


class Diffusion(OneAsset):
    """dS / S = (rate - dividend_yield) dt + vol(t, S) dW. Derive from it directly, and the lattice prices under yours.

    Define `local_vol`, and declare a field `vol` that gives its usual size.
    """

    is_interface: ClassVar[bool] = True
    is_lognormal: ClassVar[bool] = False
    """Whether the vol ignores the spot and changes only at `knots`, which lets the lattice do less."""

    def local_vol(self, time: Array, log_spots: Array) -> Array:
        """One option's vol at one time, for each of a vector of log spots."""
        raise NotImplementedError(f"{type(self).__name__} must define local_vol(time, log_spots)")

    def coefficients(self, time: Array, spots: Array, factors: Array) -> Coefficients:
        log_spots = jnp.log(spots[0, :1]) if self.is_lognormal else quick_log(spots[0])
        return Coefficients(jnp.broadcast_to(self.local_vol(time, log_spots), log_spots.shape)[None] ** 2)


class Affine(OneAsset):
    """An asset whose log has known moments: a diffusion that does not depend on the spot, and optional `jumps`."""

    jumps: Jumps | None = part(Jumps, default=None)

    is_steady: ClassVar[bool] = True

    def diffusion_variance(self, expiry: Array) -> Array:
        """The expected variance from now to expiry, without the jumps. It sees the whole batch."""
        raise NotImplementedError

    def log_moment(self, power: Array, expiry: Array) -> Array:
        """For one option, log E[(spot at expiry / forward)**power] at each complex power, without the jumps."""
        raise NotImplementedError

    def has_moment(self, power: Array, expiry: Array) -> Mask:
        """Whether that moment is finite, at each real power."""
        return True

    def total_variance(self, expiry: Array) -> Array:
        return self.diffusion_variance(expiry) + (0 if self.jumps is None else self.jumps.total_variance(expiry))
