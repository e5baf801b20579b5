"""The base of every contract and model: an immutable, keyword-only pytree of arrays that broadcast."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator
from typing import ClassVar, NamedTuple, Self, cast, dataclass_transform

import jax
import numpy as np
from jax import Array

from jaxlat.features import Feature
from jaxlat.fields import Number, Word, flag, from_flags, number, part, to_numbers, word
from jaxlat.numerics import Numeric, namespace
from jaxlat.status import Status, Violation


class Entry(NamedTuple):
    """One numeric leaf of a record."""

    name: str
    value: Array
    spec: Number

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shape = getattr(self.value, "shape", ())
        return shape[: len(shape) - self.spec.axes]


# Records are frozen, but told so, mypy reads an inherited `Field` as the type that it is given.
@dataclass_transform(kw_only_default=True, field_specifiers=(number, flag, word, part))
class Record:
    """Subclasses declare their fields with `number`, `word` and `part`.

    Construction converts the fields and checks their structure. Values are checked by the verbs, through
    `violations`, because `evaluate` must accept bad ones.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]  # as the dataclass protocol has it

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten, cls._flatten)

    def __post_init__(self) -> None:
        for field in _fields(self):
            self._set(field.name, self._convert(field, getattr(self, field.name)))
        self._complete()
        broadcast_shape(list(self.entries()))

    def replace(self, **fields: object) -> Self:
        """A copy with the given fields changed."""
        return dataclasses.replace(self, **fields)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape: all fields broadcast together, without their schedule axes."""
        return broadcast_shape(list(self.entries()))

    def __getitem__(self, rows: object) -> Self:
        """The options that NumPy's indexing would select from an array of this `shape`. Schedules stay whole."""
        shape = self.shape
        positions = np.arange(math.prod(shape)).reshape(shape)[cast(int, rows)]
        leaves = []
        for _, value, spec in self.entries():
            rank = np.ndim(value) - spec.axes
            if rank > 0:
                own, xp = value.shape[rank:], namespace(value)
                value = xp.broadcast_to(value, shape + own).reshape(-1, *own)[positions]
            leaves.append(value)
        selected = jax.tree.unflatten(jax.tree.structure(self), leaves)
        if selected.shape != np.shape(positions):
            raise IndexError(f"this {type(self).__name__} is a single one, and has no rows to select")
        return selected

    __iter__: ClassVar[None] = None  # or Python, NumPy and pandas would take a record for a sequence

    def features(self) -> set[Feature]:
        """What a solver must handle to price this record. A solver refuses any feature it does not list."""
        unknown: set[Feature] = set() if self.is_built_in() else {self.defining_class()}
        return unknown | {feature for _, record in self._parts() for feature in record.features()}

    @classmethod
    @functools.cache
    def defining_class(cls) -> type:
        """This class or, if it only adds conveniences, the one that it adds them to."""
        return next((base for base in cls.__mro__ if issubclass(base, Record) and base.adds_meaning()), cls)

    @classmethod
    def is_built_in(cls) -> bool:
        return cls.defining_class().__module__.startswith("jaxlat.")

    @classmethod
    def adds_meaning(cls) -> bool:
        """Whether the class may be priced differently from its bases, as it may if it has further fields."""
        return bool({field.name for field in _fields(cls)} - {field.name for field in _fields(cls.__mro__[1])})

    def violations(self) -> Iterator[Violation]:
        """The rules on values, the gravest first. Subclasses add those that span several fields."""
        for name, value, spec in self._own_entries():
            yield Violation(name, value, value != value, "is NaN", Status.MISSING, spec.axes)
            for rule in spec.rules:
                yield Violation(name, value, rule.broken(value), rule.requirement, rule.status, spec.axes)
        for name, record in self._parts():
            yield from (violation._replace(field=f"{name}.{violation.field}") for violation in record.violations())

    def elapse(self, time: Numeric) -> Self:
        """The record as it stands `time` later, with the dates that have passed at 0. This defines theta."""
        changes = {name: record.elapse(time) for name, record in self._parts()}
        for field in _fields(self):
            spec, value = field.metadata.get("spec"), getattr(self, field.name)
            if isinstance(spec, Number) and spec.dated:
                changes[field.name] = jax.tree.map(functools.partial(_nearer, time, spec.axes), value)
        return self.with_fields(**changes)

    def with_fields(self, **fields: object) -> Self:
        """Like `replace`, without conversion or checks: for solvers, whose fields are already arrays."""
        record = object.__new__(type(self))
        vars(record).update(vars(self), **fields)
        return record

    def entries(self, prefix: str = "") -> Iterator[Entry]:
        """Every numeric leaf, in pytree order."""
        for name, spec in _specs(cast(type, type(self))):
            if isinstance(value := getattr(self, name), Record):
                yield from value.entries(f"{prefix}{name}.")
            else:
                yield from _entries(prefix + name, value, spec)

    def _complete(self) -> None:
        """Check, and fill in, whatever structure spans several fields."""

    def _convert(self, field: dataclasses.Field, value: object) -> object:
        spec, also = field.metadata.get("spec"), field.metadata.get("also", ())
        if isinstance(value, also) or (value is None and field.default is None) or not field.metadata:
            return value
        if isinstance(spec, Number):
            return to_numbers(field.name, from_flags(value) if spec.is_flag else value, spec.axes)
        if isinstance(spec, Word):
            return _to_words(field.name, value, spec)
        raise TypeError(f"{field.name} must be a {also[0].__name__}, got {value!r:.80}")

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _parts(self) -> Iterator[tuple[str, "Record"]]:
        return ((name, value) for name, value in vars(self).items() if isinstance(value, Record))

    def _own_entries(self) -> Iterator[Entry]:
        for name, spec in _specs(cast(type, type(self))):
            if not isinstance(value := getattr(self, name), Record):
                yield from _entries(name, value, spec)

    def _flatten(self) -> tuple[list[object], tuple]:
        """Single words and undeclared fields are static; all else is data."""
        values, (declared, undeclared) = vars(self), _declared(cast(type, type(self)))
        data = tuple([name for name in declared if not isinstance(values[name], str)])
        static = tuple([(name, values[name]) for name in undeclared + declared if name not in data])
        return [values[name] for name in data], (data, static)

    def _flatten_with_keys(self) -> tuple[list[tuple[object, object]], tuple]:
        children, layout = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), children, strict=True)), layout

    @classmethod
    def _unflatten(cls, layout: tuple, children: Iterable[object]) -> Self:
        record = object.__new__(cls)
        vars(record).update(zip(layout[0], children, strict=True), **dict(layout[1]))
        return record


def _fields(record: object) -> Iterable[dataclasses.Field]:
    return getattr(record, "__dataclass_fields__", {}).values()


@functools.cache
def _specs(cls: type) -> tuple[tuple[str, object], ...]:
    return tuple((field.name, field.metadata.get("spec")) for field in _fields(cls))


@functools.cache
def _declared(cls: type) -> tuple[tuple[str, ...], ...]:
    """The names of the fields that `number`, `word` or `part` declares, and of the rest."""
    return tuple(tuple(field.name for field in _fields(cls) if bool(field.metadata) == is_) for is_ in (True, False))


def _entries(name: str, value: object, spec: object) -> list[Entry]:
    if value is None or not isinstance(spec, Number):
        return []
    if isinstance(value, float) or hasattr(value, "shape"):
        return [Entry(name, cast(Array, value), spec)]
    return [Entry(name + jax.tree_util.keystr(path), leaf, spec) for path, leaf in jax.tree.leaves_with_path(value)]


def _nearer(elapsed: Numeric, axes: int, times: Array) -> Array:
    xp = namespace(elapsed, times)
    times, elapsed = align(times, xp.reshape(elapsed, xp.shape(elapsed) + (1,) * axes))
    return xp.where(times > 0, xp.where(not_after(times, elapsed), 0, times - elapsed), times)


def align(*arrays: Numeric) -> list[Array]:
    """Give the arrays one rank, so that they broadcast even where JAX forbids rank promotion."""
    rank = max(np.ndim(array) for array in arrays)
    return [a if np.ndim(a) in (0, rank) else a[(None,) * (rank - a.ndim)] for a in cast(tuple[Array, ...], arrays)]


def fill_schedule(record: Record, times: str, *amounts: str) -> None:
    """Give each named field an entry for each of the `times`. An empty schedule gets one date, which never comes."""
    dates = getattr(record, times)
    count = dates.shape[-1]
    for name in amounts:
        amount = getattr(record, name)
        if amount.shape[-1] not in (1, count):
            raise ValueError(f"{name} has {amount.shape[-1]} entries along its last axis, but {times} has {count}")
        if not count:
            record._set(name, np.zeros((*amount.shape[:-1], 1), amount.dtype))
        elif amount.shape[-1] != count:
            record._set(name, namespace(amount).broadcast_to(amount, (*amount.shape[:-1], count)))
    if not count:
        record._set(times, np.full((*dates.shape[:-1], 1), np.inf, dates.dtype))


def date_tolerance(time: Array) -> Array:
    """Dates near `time` that differ by less are one date, as 3 * 0.1 and 0.3 are."""
    return 16 * float(np.finfo(np.result_type(getattr(time, "dtype", float), 1.0)).eps) * abs(time)


def not_after(dates: Array, time: Array) -> Array:
    """Which dates come by `time`, even if rounding has put one just after it."""
    return dates <= time + date_tolerance(time)


def due_by(dates: Array, time: Array) -> Array:
    """Which dates are still to come, and come by `time`."""
    return (dates > 0) & not_after(dates, time)


def broadcast_shape(entries: list[Entry]) -> tuple[int, ...]:
    """The entries' common batch shape, or an error that names two which clash."""
    shapes = {entry.batch_shape: entry.name.removesuffix(".codes") for entry in reversed(entries)}
    try:
        return next(iter(shapes)) if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        first, second = next(
            (a, b)
            for a in reversed(shapes)
            for b in shapes
            if any(m != n and 1 not in (m, n) for m, n in zip(a[::-1], b[::-1], strict=False))
        )
        raise ValueError(
            f"{shapes[first]} has batch shape {first} and {shapes[second]} has batch shape {second}, "
            "which do not broadcast; for every combination, give one a new axis with [:, None]"
        ) from None


class WordArray(Record):
    """An array of words, held as numbers so that it can pass through JAX. Compare it with `== "call"`."""

    codes: Array = dataclasses.field(metadata={"spec": Number(sets_precision=False)})
    words: tuple[str, ...]

    def __eq__(self, other: object) -> Array:  # type: ignore[override]
        if not isinstance(other, str):
            return np.asarray(self) == np.asarray(other)
        return self.codes == (self.words.index(other) if other in self.words else -1)

    def __ne__(self, other: object) -> Array:  # type: ignore[override]
        return ~(self == other)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.array(self.words, dtype)[np.asarray(self.codes, int)])

    def __repr__(self) -> str:
        return repr(np.asarray(self)) if isinstance(self.codes, np.ndarray) else f"WordArray({self.codes!r})"

    def violations(self) -> Iterator[Violation]:
        return iter(())


Words = WordArray  # the name under which pickles from version 0.1.0 look for it


def _to_words(name: str, value: object, spec: Word) -> str | WordArray:
    if isinstance(value, WordArray) and value.words == spec.words:
        return value
    expected = " or ".join(map(repr, spec.words))
    text = np.asarray(value).astype(str)
    if text.ndim == 0 and text.item() in spec.words:
        return text.item()
    if text.ndim == 0 or not spec.per_option:
        raise ValueError(f"{name} must be {expected}, got {value!r:.80}")
    codes = np.full(text.shape, -1, np.float32)
    for code, each in enumerate(spec.words):
        codes[text == each] = code
    if (unknown := np.argwhere(codes < 0)).size:
        index = tuple(unknown[0].tolist())
        raise ValueError(f"{name} must be {expected}, got {str(text[index])!r} at index {list(index)}")
    return WordArray(codes=cast(Array, codes), words=spec.words)
