"""Results as labelled tables, for those who have pandas."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlat.record import Record, WordArray
from jaxlat.status import Status

if TYPE_CHECKING:
    from pandas import DataFrame


def frame_of(result: NamedTuple, contract: Record | None) -> "DataFrame":
    """A row for each option, indexed by its position in the batch and led by the contract's terms if that is given.

    The first field has the batch's shape. Another may have further axes, and gets a column for each entry.
    """
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_frame needs the pandas package: pip install 'jaxlat[cli]'") from None
    fields = {name: np.asarray(values) for name, values in result._asdict().items()}
    shape = next(iter(fields.values())).shape
    if contract is not None and (len(contract.shape) > len(shape) or not _fits(contract.shape, shape)):
        raise ValueError(f"the contract has shape {contract.shape}, but the result has shape {shape}")
    columns = {} if contract is None else {name: np.broadcast_to(x, shape) for name, x in _terms(contract).items()}
    for name, values in fields.items():
        if name == "status":
            values = np.array([status.name for status in Status])[values]
        for own in np.ndindex(values.shape[len(shape) :]):
            columns["_".join([name, *map(str, own)])] = values[..., *own]
    index = pd.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return all(size in (1, full) for size, full in zip(shape[::-1], whole[::-1], strict=False))


def _terms(contract: Record) -> dict[str, np.ndarray]:
    """Those with one value for each option, unless they were left at their defaults."""
    terms, numbers = {}, {entry.name for entry in contract.entries() if not entry.spec.axes}
    for field in dataclasses.fields(contract):
        value = getattr(contract, field.name)
        is_default = isinstance(value, str | float) and value == field.default
        if (field.name in numbers or isinstance(value, str | WordArray)) and not is_default:
            terms[field.name] = np.asarray(value)
    return terms
