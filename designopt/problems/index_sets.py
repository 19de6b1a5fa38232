"""The sets over which a semi-infinite function takes its maximum."""

from abc import ABC, abstractmethod
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import attrs
import numpy as np

from designopt._arrays import Array, finite_vector, real_array
from designopt._settings import require_count

MAX_DIMENSION = 32
MAX_POINTS = 50_000_000
MAX_CELLS = 10_000  # each is searched by itself
MAX_SAMPLES = 1_000_000
_UNSTATED_SAMPLES = 8  # for each dimension of a factor that has none, beside one that has


class IndexSet(ABC):
    """A set of index points y: an `Interval`, a `Box`, `Points`, or a union or product of them.

    ``a | b`` holds the points of either set. ``a * b`` holds every point of `a` joined to every
    point of `b`: functions receive shape (m, s), with the coordinates of `a` first. This class is
    the common type of all these sets, and is not meant to be subclassed.

    Examples
    --------
    >>> import designopt as do
    >>> bands = do.Interval(0, 0.2) | do.Interval(0.3, 0.5)
    >>> len(bands.parts), bands.shape
    (2, ())
    >>> (bands * do.Box([-1, -1], [1, 1])).shape
    (3,)
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one point: () on a line, and (s,) in s dimensions."""

    @property
    def parts(self) -> tuple["IndexSet", ...]:
        """The intervals, boxes, point sets and products of those whose union is this set."""
        return (self,)

    def __or__(self, other: "IndexSet") -> "IndexSet":
        if not isinstance(other, IndexSet):
            raise TypeError(f"a union must join index sets, got {other!r:.60}")
        if other.shape != self.shape:
            raise ValueError(
                f"a union must join sets whose points have one shape, "
                f"got shapes {self.shape} and {other.shape}"
            )
        return Union(self.parts + other.parts)

    def __mul__(self, other: "IndexSet") -> "IndexSet":
        if not isinstance(other, IndexSet):
            raise TypeError(f"a product must join index sets, got {other!r:.60}")
        _require_few_cells(self, other)
        parts = tuple(_product(first, second) for first in self.parts for second in other.parts)
        return parts[0] if len(parts) == 1 else Union(parts)


def _number(value: Any, field: Any) -> float:
    vector = finite_vector(value, field.name)
    if vector.size != 1:
        raise ValueError(f"{field.name} must be one number, got {vector.size}; for several use Box")
    return float(vector[0])


def _corner(value: Any, field: Any) -> tuple[float, ...]:
    return tuple(finite_vector(value, field.name).tolist())


def _sample_size(value: Any) -> int | None:
    if value is None:
        return None
    require_count(value, "samples", 2)
    if value > MAX_SAMPLES:
        raise ValueError(f"samples must be at most {MAX_SAMPLES:,}, got {int(value):,}")
    return int(value)


def _shown(index_set: Any) -> str:
    fields = attrs.asdict(index_set, recurse=False).items()
    given = ", ".join(f"{name}={value!r}" for name, value in fields if value is not None)
    return f"{type(index_set).__name__}({given})"


def _point_array(value: Any) -> Array:
    entries = getattr(value, "shape", None)
    if entries and entries[0] > MAX_POINTS:
        raise ValueError(f"array must have at most {MAX_POINTS:,} points, got {entries[0]:,}")
    array = np.atleast_1d(real_array(value, "array"))
    if array.ndim > 2 or not array.size:
        raise ValueError(
            f"array must have shape (m,) or (m, s) with m >= 1, got shape {array.shape}"
        )
    if not np.isfinite(array).all():
        raise ValueError("array must be finite, got NaN or inf")
    array.flags.writeable = False
    return array


@attrs.frozen(repr=False)
class Interval(IndexSet):
    """All y with low <= y <= high. Functions receive points of shape (m,).

    Parameters
    ----------
    low, high : float
        Finite, with ``low < high``.
    log : bool
        Search evenly in log y, as suits frequency. `low` must be positive.
    samples : int, optional
        The number of evenly spaced points in the most thorough search, for a costly function. A
        peak that shows at none of them is missed. The default is about 16,000.

    Examples
    --------
    >>> import designopt as do
    >>> do.Interval(0.01, 100, log=True)
    Interval(low=0.01, high=100.0, log=True)
    """

    low: float = attrs.field(converter=attrs.Converter(_number, takes_field=True))  # type: ignore[misc]
    high: float = attrs.field(converter=attrs.Converter(_number, takes_field=True))  # type: ignore[misc]
    log: bool = attrs.field(default=False, kw_only=True, converter=bool)
    samples: int | None = attrs.field(default=None, kw_only=True, converter=_sample_size)

    __repr__ = _shown

    def __attrs_post_init__(self) -> None:
        if not self.low < self.high:
            hint = "; for a single point use Points" if self.low == self.high else ""
            raise ValueError(
                f"an Interval must have low < high, got low={self.low} and high={self.high}{hint}"
            )
        if self.log and not self.low > 0:
            raise ValueError(f"low must be positive when log=True, got {self.low}")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one point: ()."""
        return ()


@attrs.frozen(repr=False)
class Box(IndexSet):
    """All y with lower <= y <= upper, in up to 32 dimensions. Points have shape (m, s).

    Parameters
    ----------
    lower, upper : array_like, shape (s,)
        Opposite corners. A side may have no width, as a tolerance of zero has.
    samples : int, optional
        The number of points in the most thorough search, for a costly function: corners, and a
        scatter. A peak that no climb from them reaches is missed. The default is about 70,000.

    Examples
    --------
    >>> import designopt as do
    >>> do.Box([0, -1], [1, 1]).shape
    (2,)
    """

    lower: tuple[float, ...] = attrs.field(converter=attrs.Converter(_corner, takes_field=True))  # type: ignore[misc]
    upper: tuple[float, ...] = attrs.field(converter=attrs.Converter(_corner, takes_field=True))  # type: ignore[misc]
    samples: int | None = attrs.field(default=None, kw_only=True, converter=_sample_size)

    __repr__ = _shown

    def __attrs_post_init__(self) -> None:
        if len(self.lower) != len(self.upper):
            raise ValueError(
                f"lower and upper must have one length, got {len(self.lower)} and {len(self.upper)}"
            )
        if len(self.lower) > MAX_DIMENSION:
            raise ValueError(
                f"a Box must have at most {MAX_DIMENSION} dimensions, got {len(self.lower)}; "
                "sample it yourself and pass Points"
            )
        widths = np.subtract(self.upper, self.lower)
        if widths.min() < 0 or not widths.any():
            index = int(widths.argmin())
            raise ValueError(
                f"a Box must have lower <= upper and some width, got lower={self.lower[index]} "
                f"and upper={self.upper[index]} at index {index}"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one point: (s,)."""
        return (len(self.lower),)


@attrs.frozen(eq=False)
class Points(IndexSet):
    """Exactly the given points: a fixed grid, measured frequencies, or scenarios.

    Parameters
    ----------
    array : array_like, shape (m,) or (m, s)

    Examples
    --------
    >>> import designopt as do
    >>> do.semi_infinite_max(lambda x, y: x[0] * y, do.Points([1, 2, 5]))([2])
    10.0
    """

    array: Array = attrs.field(converter=_point_array)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one point."""
        return self.array.shape[1:]


@attrs.frozen
class Union(IndexSet):
    """What ``a | b`` returns."""

    _parts: tuple[IndexSet, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._parts[0].shape

    @property
    def parts(self) -> tuple[IndexSet, ...]:
        return self._parts

    def __repr__(self) -> str:
        return " | ".join(map(repr, self._parts))


@attrs.frozen
class Product(IndexSet):
    """What ``a * b`` returns, or each part of it: a product of unions is a union of products.

    The `factors` are intervals, boxes and point sets, and not all of them are point sets.
    """

    factors: tuple[Interval | Box | Points, ...]

    def __attrs_post_init__(self) -> None:
        dimension = sum(prod(each.shape) for each in self.factors if not isinstance(each, Points))
        if dimension > MAX_DIMENSION:
            raise ValueError(
                f"the intervals and boxes of a product must have at most {MAX_DIMENSION} "
                f"dimensions in all, got {dimension}"
            )
        if (count := samples_of(self) or 0) > MAX_SAMPLES:
            raise ValueError(
                f"the samples of a product's factors are multiplied, and must come to at most "
                f"{MAX_SAMPLES:,}, got {count:,}"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(prod(each.shape) for each in self.factors),)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.factors))


class Cells(NamedTuple):
    """One part of an index set as a union of c boxes, whose sides may have no width.

    A product has a cell for each choice of a point from each of its point sets.
    """

    lower: Array  # shape (c, s); s is 1 on a line
    upper: Array
    log: Array  # shape (s,): which coordinates are spaced evenly in their logarithm

    @property
    def wide(self) -> Array:
        """Which coordinates vary within a cell, shape (s,). They are the same in every cell."""
        return self.upper[0] > self.lower[0]


def cells(part: IndexSet) -> Cells:
    """Return the cells of one of an index set's `parts`."""
    if isinstance(part, Interval):
        return Cells(np.array([[part.low]]), np.array([[part.high]]), np.array([part.log]))
    if isinstance(part, Box):
        return Cells(np.array([part.lower]), np.array([part.upper]), np.zeros(part.shape, bool))
    if isinstance(part, Points):
        rows = part.array.reshape(len(part.array), -1)
        return Cells(rows, rows, np.zeros(rows.shape[1], bool))
    lower, upper, log = zip(*map(cells, _factors(part)), strict=True)
    return Cells(reduce(_pairs, lower), reduce(_pairs, upper), np.concatenate(log))


def samples_of(part: IndexSet) -> int | None:
    """Return the size of the thorough search in each cell of a part, or None for the default."""
    factors = [each for each in _factors(part) if not isinstance(each, Points)]
    if all(each.samples is None for each in factors):
        return None
    return prod(each.samples or _UNSTATED_SAMPLES * prod(each.shape) for each in factors)


def _pairs(first: Array, second: Array) -> Array:
    """Return every row of `first` joined to every row of `second`."""
    return np.hstack((first.repeat(len(second), axis=0), np.tile(second, (len(first), 1))))


def _factors(part: Any) -> tuple[Interval | Box | Points, ...]:
    return part.factors if isinstance(part, Product) else (part,)


def _product(first: IndexSet, second: IndexSet) -> IndexSet:
    if isinstance(first, Points) and isinstance(second, Points):
        return Points(_pairs(cells(first).lower, cells(second).lower))
    return Product(_factors(first) + _factors(second))


def _require_few_cells(first: IndexSet, second: IndexSet) -> None:
    """Refuse a product that is too large, before it is formed."""

    def size(part: IndexSet) -> int:
        return prod(len(each.array) for each in _factors(part) if isinstance(each, Points))

    total = prod(sum(map(size, each.parts)) for each in (first, second))
    points = prod(
        sum(size(part) for part in each.parts if isinstance(part, Points))
        for each in (first, second)
    )
    if points > MAX_POINTS:
        raise ValueError(f"a product must have at most {MAX_POINTS:,} points, got {points:,}")
    if total - points > MAX_CELLS:
        raise ValueError(
            f"a product must consist of at most {MAX_CELLS:,} intervals and boxes, one for each "
            f"choice of parts and points, got {total - points:,}"
        )
