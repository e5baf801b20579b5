"""Options that pay a fixed amount if the spot touches a level, or if it never does."""

from jax import Array

from jaxlat.contracts.barrier import Knockable
from jaxlat.contracts.spot import Barriers, SpotContract
from jaxlat.fields import AMOUNT, Numbers, number, word


class Touch(Knockable, SpotContract):
    """Pays `amount` if the spot touches `lower` or `upper` (`knock="in"`), or if it touches neither (`"out"`).

    A one-touch is `paid` at "expiry" or at the "hit". `window` and `monitoring` are those of `Barrier`.
    """

    amount: Numbers = number(AMOUNT, default=1.0)
    knock: str = word("in", "out", default="in")
    paid: str = word("expiry", "hit", default="expiry")

    def gain(self, spot: Array) -> Array:
        return 0 * spot + (0 if self.paid == "hit" else self.amount)

    def barriers(self) -> Barriers:
        """A payment at the hit is the rebate of a knock-out that pays nothing else."""
        knock, rebate = ("out", self.amount) if self.paid == "hit" else (self.knock, 0 * self.amount)
        return Barriers(self.lower, self.upper, knock, rebate, window=self.window, monitoring=self.monitoring)

    def _complete(self) -> None:
        super()._complete()
        if self.knock == "out" and self.paid == "hit":
            raise ValueError('a no-touch (knock="out") pays at expiry, so paid cannot be "hit"')
