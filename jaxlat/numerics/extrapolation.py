"""Richardson extrapolation."""

from collections.abc import Sequence

from jax import Array

from jaxlat.numerics.arrays import Numeric


def richardson(values: Sequence[Array], counts: Sequence[float], orders: Sequence[Numeric]) -> Array:
    """The limit of f(n) = f + a / n**orders[0] + b / n**orders[1] + ..., given `values` = f(`counts`).

    Each pass of Klassen (2001) eq. 13 removes one term, so k values use the first k - 1 orders. The later
    terms go through the same passes as the values (Brezinski's E-algorithm), which keeps the result exact
    when the counts do not double.
    """
    terms = [[(max(counts) / count) ** orders[k] for count in counts] for k in range(len(values) - 1)]
    while terms:
        leading, *later = terms
        values, *terms = (_eliminate(row, leading) for row in (values, *later))
    return values[0]


def _eliminate(row: Sequence[Array], term: Sequence[Array]) -> list[Array]:
    return [row[i] + (row[i] - row[i - 1]) * (term[i] / (term[i - 1] - term[i])) for i in range(1, len(row))]
