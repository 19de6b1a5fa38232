"""The sets over which a semi-infinite function takes its maximum."""

from abc import ABC, abstractmethod
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array, finite_vector, real_array

MAX_DIMENSION = 32
MAX_POINTS = 50_000_000


class IndexSet(ABC):
    """A set of index points y: an `Interval`, a `Box`, `Points`, or a union ``a | b`` of them.

    It is the common type of those four, and is not meant to be subclassed.

    Examples
    --------
    >>> import designopt as do
    >>> bands = do.Interval(0, 0.2) | do.Interval(0.3, 0.5)
    >>> len(bands.parts), bands.shape
    (2, ())
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one point: () on a line, and (s,) in s dimensions."""

    @property
    def parts(self) -> tuple["IndexSet", ...]:
        """The intervals, boxes and point sets that make up this set."""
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


def _number(value: Any, field: Any) -> float:
    vector = finite_vector(value, field.name)
    if vector.size != 1:
        raise ValueError(f"{field.name} must be one number, got {vector.size}; for several use Box")
    return float(vector[0])


def _corner(value: Any, field: Any) -> tuple[float, ...]:
    return tuple(finite_vector(value, field.name).tolist())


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


@attrs.frozen
class Interval(IndexSet):
    """All y with low <= y <= high. Functions receive points of shape (m,).

    Parameters
    ----------
    low, high : float
        Finite, with ``low < high``.
    log : bool
        Search evenly in log y, as suits frequency. `low` must be positive.

    Examples
    --------
    >>> import designopt as do
    >>> do.Interval(0.01, 100, log=True)
    Interval(low=0.01, high=100.0, log=True)
    """

    low: float = attrs.field(converter=attrs.Converter(_number, takes_field=True))  # type: ignore[misc]
    high: float = attrs.field(converter=attrs.Converter(_number, takes_field=True))  # type: ignore[misc]
    log: bool = attrs.field(default=False, kw_only=True, converter=bool)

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


@attrs.frozen
class Box(IndexSet):
    """All y with lower <= y <= upper, in up to 32 dimensions. Points have shape (m, s).

    Parameters
    ----------
    lower, upper : array_like, shape (s,)
        Opposite corners. A side may have no width, as a tolerance of zero has.

    Examples
    --------
    >>> import designopt as do
    >>> do.Box([0, -1], [1, 1]).shape
    (2,)
    """

    lower: tuple[float, ...] = attrs.field(converter=attrs.Converter(_corner, takes_field=True))  # type: ignore[misc]
    upper: tuple[float, ...] = attrs.field(converter=attrs.Converter(_corner, takes_field=True))  # type: ignore[misc]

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
