"""What the searches of intervals and of boxes have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from designopt._arrays import Array, Rows

# Takes m points in a region's own coordinates, and returns the k pieces at each, shape (m, k).
Surface: TypeAlias = Callable[[Array], Array]

APART = 1e12  # the squared distance between sites of different pieces: more than within any region


@attrs.frozen
class Request:
    """What one search is to do."""

    absolute: bool
    variables: int  # the more there are, the more peaks can bind
    round_off: float  # in the values
    thorough: bool


@attrs.define(eq=False)
class Found:
    """Sites with their values. A site is a row: a region's own coordinates, then a piece's number.

    The first `grid` sites are the same at every x, the last ``len(signs)`` are local maximisers
    of ``sign * value``, and any between are earlier binding points.
    """

    sites: Array
    values: Array
    grid: int
    signs: Array
    sampled: int

    @property
    def peaks(self) -> Array:
        """The sites of the local maximisers."""
        return self.sites[len(self.sites) - len(self.signs) :]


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
        empty = np.empty((0, dimension + 1))
        return cls(empty, empty, empty)


class Region(ABC):
    """A part of an index set, with coordinates in which its points are evenly important."""

    dimension: int
    stride = 0.3  # a peak that moves further in one step is taken for another peak

    @abstractmethod
    def points(self, coordinates: Array) -> Array:
        """Return the index points y at `coordinates`, shape (m, s)."""

    @abstractmethod
    def search(self, surface: Surface, hints: Hints, request: Request) -> Found:
        """Find the local maximisers of each piece of `surface`."""


class PointRegion(Region):
    """A finite set, all of which is evaluated. Its coordinate is the point's number."""

    dimension = 1

    def __init__(self, array: Array) -> None:
        self.array = array
        self.coordinates = np.arange(len(array), dtype=float)[:, None]
        self.sites = np.empty((0, 2))

    def points(self, coordinates: Array) -> Array:
        if coordinates is self.coordinates:
            return self.array
        return self.array[coordinates[:, 0].astype(np.intp)]

    def search(self, surface: Surface, hints: Hints, request: Request) -> Found:
        values = surface(self.coordinates)
        if len(self.sites) != values.size:
            self.sites = every_piece(self.coordinates, values.shape[1])
        return Found(self.sites, values.reshape(-1), values.size, np.empty(0), 0)


def as_sites(coordinates: Array, pieces: Array) -> Array:
    """Return the sites of `pieces` at `coordinates`, shape (m, s)."""
    return np.concatenate((coordinates, pieces[:, None]), axis=1)


def every_piece(coordinates: Array, count: int) -> Array:
    """Return the sites of all `count` pieces at each point, in the order of flattened values."""
    sites = np.empty((len(coordinates), count, coordinates.shape[1] + 1))
    sites[..., :-1], sites[..., -1] = coordinates[:, None], np.arange(count)
    return sites.reshape(-1, sites.shape[-1])


def pieces_of(sites: Array) -> Rows:
    """Return the number of each site's piece."""
    return sites[:, -1].astype(np.intp)


def heights_at(surface: Surface, points: Array, pieces: Rows, signs: Array) -> Array:
    """Return ``signs[i]`` times piece ``pieces[i]`` at each of ``points[i]``, in one call."""
    values = surface(points.reshape(-1, *points.shape[2:])).reshape(*points.shape[:2], -1)
    own = values[..., 0] if values.shape[2] == 1 else values[np.arange(len(pieces)), :, pieces]
    return own * signs[:, None]


def undefined(coordinates: Array, values: Array) -> Found | None:
    """Return a site where `values`, shape (m, k), are NaN or +inf, if there is one."""
    if values.max() < np.inf:
        return None
    point, piece = np.unravel_index(np.argmin(values < np.inf), values.shape)
    site = np.append(coordinates[point], piece)
    return Found(site[None], values[point, piece : piece + 1], 0, np.empty(0), 0)


def squared_distances(first: Array, second: Array) -> Array:
    """Return the squared distance between each site of `first` and each site of `second`."""
    if first.shape[1] == 2:
        distances = (first[:, :1] - second[:, 0]) ** 2
    else:
        distances = cdist(first[:, :-1], second[:, :-1], "sqeuclidean")
    distances[first[:, -1:] != second[:, -1]] = APART
    return distances
