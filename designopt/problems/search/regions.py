"""What the searches of intervals and of boxes have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from designopt._arrays import Array

Curve: TypeAlias = Callable[[Array], Array]


@attrs.define(eq=False)
class Found:
    """Index points with their values, in a region's own coordinates, shape (m, s).

    The first `grid` points are the same at every x, the last ``len(signs)`` are local maximisers
    of ``sign * value``, and any between are earlier binding points.
    """

    coordinates: Array
    values: Array
    grid: int
    signs: Array
    sampled: int

    @property
    def peaks(self) -> Array:
        """The coordinates of the local maximisers."""
        return self.coordinates[len(self.coordinates) - len(self.signs) :]


@attrs.define(eq=False)
class Hints:
    """What earlier searches of one region learnt. Plain data, kept in the context's memory."""

    peaks: Array
    anchors: Array  # points that were binding
    pinned: Array  # peaks that only the thorough search saw
    level: int = 0  # how often the sample has been made denser

    @classmethod
    def none(cls, dimension: int) -> "Hints":
        """Return the hints of a first search."""
        empty = np.empty((0, dimension))
        return cls(empty, empty, empty)


class Region(ABC):
    """A part of an index set, with coordinates in which its points are evenly important."""

    dimension: int
    stride = 0.3  # a peak that moves further in one step is taken for another peak

    @abstractmethod
    def points(self, coordinates: Array) -> Array:
        """Return the index points y at `coordinates`, shape (m, s)."""

    @abstractmethod
    def search(
        self, curve: Curve, hints: Hints, *, absolute: bool, variables: int, noise: float,
        thorough: bool,
    ) -> Found:  # fmt: skip
        """Find the local maximisers of `curve`, a function of y whose round-off is `noise`."""


class PointRegion(Region):
    """A finite set, all of which is evaluated. Its coordinate is the point's number."""

    dimension = 1

    def __init__(self, array: Array) -> None:
        self.array = array
        self.coordinates = np.arange(len(array), dtype=float)[:, None]

    def points(self, coordinates: Array) -> Array:
        if coordinates is self.coordinates:
            return self.array
        return self.array[coordinates[:, 0].astype(np.intp)]

    def search(
        self, curve: Curve, hints: Hints, *, absolute: bool, variables: int, noise: float,
        thorough: bool,
    ) -> Found:  # fmt: skip
        return Found(self.coordinates, curve(self.array), len(self.array), np.empty(0), 0)


def undefined(coordinates: Array, values: Array) -> Found | None:
    """Return a point where the function is NaN or +inf, if there is one."""
    if values.max() < np.inf:
        return None
    index = int(np.argmin(values < np.inf))
    return Found(coordinates[index : index + 1], values[index : index + 1], 0, np.empty(0), 0)


def squared_distances(first: Array, second: Array) -> Array:
    """Return the squared distance between each row of `first` and each row of `second`."""
    if first.shape[1] == 1:
        return (first - second.T) ** 2
    return cdist(first, second, "sqeuclidean")
