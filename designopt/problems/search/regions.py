"""What the searches of intervals and of boxes have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from designopt._arrays import Array, Rows

# Takes m points in a region's own coordinates, and returns the k pieces at each, shape (m, k).
Surface: TypeAlias = Callable[[Array], Array]

APART = 1e12  # the squared distance between sites of different pieces: more than within any region
BROAD = -1  # in place of the axis across which a peak is narrow


@attrs.frozen
class Request:
    """What one search is to do."""

    absolute: bool
    variables: int  # the more there are, the more peaks can bind
    round_off: float  # that x causes in the values
    thorough: bool
    x: Array | None = None
    tol: float = 1e-8  # of the run
    objective: bool = True  # or else the function is a part of a constraint
    probing: bool = False  # whether it is enough to follow the known peaks

    @property
    def offered(self) -> int:
        """The size of the grid whose points are pieces at every x.

        A few points for each variable keep the model bounded where there are too few peaks.
        """
        return 3 * self.variables + 12


@attrs.define(eq=False)
class Found:
    """Sites with their values. A site is a row: a region's own coordinates, then a piece's number.

    The first `grid` sites are the same at every x, the last ``len(signs)`` are local maximisers
    of ``sign * value``, and any between are earlier binding points.
    """

    sites: Array
    values: Array
    grid: int
    signs: Array = attrs.Factory(lambda: np.empty(0))
    axes: Rows = attrs.Factory(lambda: np.empty(0, np.intp))  # across each narrow peak, or BROAD
    sampled: int = 0
    noise: float = 0.0  # the standard deviation of the values near the highest peak
    tolerance: float = 0.0  # by how much the climbs were allowed to stop short of the peaks
    spread: float = 0.0  # the range of the values
    mirrored: bool = False  # whether the negative of every site is a piece too

    @property
    def fixed(self) -> int:
        """The number of sites that are not local maximisers."""
        return len(self.sites) - len(self.signs)

    @property
    def peaks(self) -> Array:
        """The sites of the local maximisers."""
        return self.sites[self.fixed :]

    @property
    def heights(self) -> Array:
        """The local maxima."""
        return self.signs * self.values[self.fixed :]


class Undefined(Exception):
    """Ends a search at a site where the function is NaN or +inf. It never reaches the user."""

    def __init__(self, site: Array, value: float) -> None:
        self.found = Found(site[None], np.array([value]), 0)


@attrs.define(eq=False)
class NarrowPeak:
    """A peak that a sample may step over, and where it was last seen."""

    site: Array
    sign: float
    axis: int
    x: Array
    deficit: float  # how far it was below the highest peak, as a share of that peak's size
    misses: int = 0  # how often in a row it has been looked for in vain


@attrs.define(eq=False)
class Hints:
    """What earlier searches of one region learnt: plain data of bounded size."""

    peaks: Array  # the sites of the last iterate's peaks
    anchors: Array  # sites that were binding
    leaders: Array  # in a box, the highest peaks of recent searches at any x
    narrow: list[NarrowPeak] = attrs.Factory(list)
    level: int = 0  # how often the sample has been made denser
    noisy: bool = True  # or not yet known to be free of noise
    revision: int = 0  # counts the searches that left narrow peaks or leaders
    sampled_at: Array | None = None  # the x of the last search that took a sample
    x: Array | None = None  # the last iterate
    values: Array = attrs.Factory(lambda: np.empty(0))  # at its peaks
    spread: float = 0.0  # the range of the values there
    binding: int = 0  # how many of the anchors bind there; they come first
    nonnegative: bool = True  # whether the values may be magnitudes, for all that has been seen
    smoothness: float = 1.0  # lowered when wide stencils prove to misplace the peaks
    stencils: dict[bytes, Any] = attrs.Factory(dict)  # on which recent peaks were found, by site

    @classmethod
    def none(cls, dimension: int) -> "Hints":
        """Return the hints of a first search."""
        empty = np.empty((0, dimension + 1))
        return cls(empty, empty, empty)


class Region(ABC):
    """A part of an index set, with coordinates in which its points are evenly important."""

    dimension: int
    stride = 0.3  # a peak that moves further in one step is taken for another peak
    resolution = 1e-6  # sites that are closer differ only in how well they were polished
    follows_narrow_peaks = True
    keeps_anchors = False  # whether sites stay pieces for a while after they have ceased to bind

    @abstractmethod
    def points(self, coordinates: Array) -> Array:
        """Return the index points y at `coordinates`, shape (m, s)."""

    @abstractmethod
    def search(self, surface: Surface, hints: Hints, request: Request) -> Found:
        """Find the local maximisers of each piece of `surface`, which is never NaN or +inf."""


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
        return Found(self.sites, values.reshape(-1), values.size)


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


def cell_start(coordinates: Array) -> Array:
    """Return the least coordinates of the cell around a point; every cell's sides are 1 long."""
    return 2 * np.floor(coordinates / 2)


def squared_distances(first: Array, second: Array) -> Array:
    """Return the squared distance between each site of `first` and each site of `second`."""
    if first.shape[1] == 2:
        distances = (first[:, :1] - second[:, 0]) ** 2
    else:
        distances = cdist(first[:, :-1], second[:, :-1], "sqeuclidean")
    distances[first[:, -1:] != second[:, -1]] = APART
    return distances
