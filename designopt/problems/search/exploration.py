"""The stages by which the peaks of a box are found from starting points."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from designopt._arrays import TINY, Array, Rows
from designopt.problems.search import samples
from designopt.problems.search.accuracy import Accuracy
from designopt.problems.search.ascent import Heights, ascend
from designopt.problems.search.lines import line_maxima
from designopt.problems.search.regions import BROAD, Request, Surface, as_sites, squared_distances
from designopt.problems.search.ridges import evolve, follow_ridges

SAME_PEAK = 1e-4  # peaks that are closer are one
_TOUR_STEPS = 16_384  # as on an interval; the sweeps along the axes share as many
_MOST_CROSSINGS = 1000  # local maxima of tours and sweeps that are polished
_LEVELS = np.linspace(0, 1, 13)  # of a scan along one coordinate
_AT_FACE = 1e-3  # a crest that ends this near a face has run into it
_NEIGHBOUR_RIDGES = 3  # that are followed in a round: most lead back to the peak they came from
_FOLLOWED = 3  # starts that do not bind may have overtaken those that do
_CONTENDER = 0.05  # only sites this near the top, as a share of the range, are worth extra cost


class Effort(NamedTuple):
    """The sizes of one search."""

    sample: int  # points
    starts: int  # taken from the sample
    kept: int  # peaks that become pieces
    leaders: int  # remembered sites to start from
    expanded: int  # the highest peaks, whose neighbours along the axes are tried
    scanned: int  # of those, how many are tried at all levels, and not only at the two faces
    neighbours: int  # that are ascended from, in one round
    ridges: int  # jammed ascents that are finished


class Peaks(NamedTuple):
    """Starts or ends of ascents."""

    places: Array
    heights: Array
    pieces: Rows
    signs: Array
    axes: Rows

    @property
    def sites(self) -> Array:
        return as_sites(self.places, self.pieces)

    @property
    def values(self) -> Array:
        return self.signs * self.heights

    def select(self, which: Array | slice) -> "Peaks":
        return Peaks(*(each[which] for each in self))

    def joined(self, other: "Peaks") -> "Peaks":
        return Peaks(*map(np.concatenate, zip(self, other, strict=True)))

    def ranking(self) -> Rows:
        """Return the distinct ones, highest first."""
        order = np.argsort(-self.heights, kind="stable")
        sites = self.sites[order]
        return order[~np.tril(squared_distances(sites, sites) < SAME_PEAK**2, -1).any(axis=1)]


class Exploration:
    """The stages of one search. Each returns distinct peaks, highest first."""

    def __init__(
        self, surface: Surface, accuracy: Accuracy, request: Request, effort: Effort
    ) -> None:
        self.surface, self.accuracy, self.request, self.effort = surface, accuracy, request, effort
        self.swept_points = 0
        self.top = -np.inf
        self.neighbours: Peaks | None = None

    def evaluator(self, peaks: Peaks) -> Heights:
        """Return the function that `peaks` ascend, each on its own piece and with its own sign."""

        def evaluate(points: Array, owners: Rows) -> Array:
            values = self.surface(points)
            return values[np.arange(owners.size), peaks.pieces[owners]] * peaks.signs[owners]

        return evaluate

    def ascended(self, starts: Peaks, ridges: int) -> Peaks:
        """Ascend by Newton's method, then along ridges, and last by the evolution strategy.

        Of the ascents that jam, only the highest `ridges` get the two costly methods.
        """
        peaks = starts.select(starts.ranking())
        doubtful, sharpness = ascend(
            self.evaluator(peaks), peaks.places, peaks.heights, self.accuracy
        )
        peaks.axes[:] = np.where(sharpness.any(axis=1), sharpness.argmax(axis=1), BROAD)
        order = peaks.ranking()
        self.top = max(self.top, peaks.heights[order[0]])
        jammed = order[doubtful[order]][:ridges]
        if not jammed.size:
            return peaks.select(order)

        creased = self._along_ridges(peaks, jammed, sharpness)
        self.top = max(self.top, peaks.heights.max())
        creased = creased[peaks.heights[creased] > self.top - _CONTENDER * self.accuracy.spread]
        if creased.size:
            some = peaks.select(creased)
            evolve(self.evaluator(some), some.places, some.heights, 100 * self.accuracy.tolerance)
            peaks.places[creased], peaks.heights[creased] = some.places, some.heights
        return peaks.select(peaks.ranking())

    def followed(self, starts: Peaks, binding: Array) -> Peaks:
        """Ascend only from the `binding` sites and from the highest few; the rest stay put."""
        starts = starts.select(starts.ranking())
        chosen = (squared_distances(starts.sites, binding) == 0).any(axis=1)
        chosen[:_FOLLOWED] = True
        peaks = self.ascended(starts.select(chosen), self.effort.ridges)
        peaks = peaks.joined(starts.select(~chosen))
        return peaks.select(peaks.ranking())

    def _along_ridges(self, peaks: Peaks, which: Rows, sharpness: Array) -> Rows:
        """Follow the ridges of some `peaks`, and return those that are still jammed."""
        some = peaks.select(which)
        # A ridge is crossed along its sharpest coordinate, if possible one that is not at a face.
        inside = np.minimum(some.places, 1 - some.places) > _AT_FACE
        weights = sharpness[which] / (sharpness[which].max(axis=1, keepdims=True) + TINY)
        across = (2 * inside + weights).argmax(axis=1)
        outcome = follow_ridges(
            self.evaluator(some), some.places, some.heights, across, self.accuracy
        )
        peaks.places[which], peaks.heights[which] = some.places, some.heights
        distinct = some.ranking()
        return which[distinct[outcome.doubtful[distinct]]]

    def swept(self, peaks: Peaks) -> Peaks:
        """Add the peaks that fine sweeps cross: on tours, and along each axis from the highest."""
        s = peaks.places.shape[1]
        starts = self._crossings(partial(samples.tours, s), samples.TOURS, _TOUR_STEPS)
        along_axes = partial(_on_axes, peaks.places[0])
        starts = starts.joined(self._crossings(along_axes, s, _TOUR_STEPS // s))
        peaks = peaks.joined(self.ascended(starts, self.effort.ridges))
        return peaks.select(peaks.ranking())

    def _crossings(self, curves: Callable[[Array], Array], count: int, steps: int) -> Peaks:
        """Return the highest local maxima on `count` curves, and those that stand out most."""
        nodes = (np.linspace(0, 1, steps + 1) + 2.0 * np.arange(count)[:, None]).reshape(-1)
        self.swept_points += nodes.size

        def along(positions: Array) -> Array:
            return self.surface(curves(positions))

        values, rough = along(nodes), self.accuracy._replace(tolerance=self.accuracy.prominent)
        maxima = line_maxima(along, nodes, values, self.request.absolute, _MOST_CROSSINGS, rough)
        positions, heights, pieces, signs = maxima
        # A ridge that is low where it is crossed may be the highest peak elsewhere.
        around: Rows = np.clip(
            nodes.searchsorted(positions)[:, None] + np.array([-2, 1]), 0, nodes.size - 1
        )
        excess = heights - signs * values[around, pieces[:, None]].mean(axis=1)
        excess[positions % 1 == 0] = 0.0
        most = self.effort.ridges
        chosen = np.union1d(np.argsort(-heights)[:most], np.argsort(-excess)[:most])
        axes = np.full(heights.size, BROAD)
        return Peaks(curves(positions), heights, pieces, signs, axes).select(chosen)

    def scanned(self, peaks: Peaks, *, retuning: bool = True) -> Peaks:
        """Add the peaks that are reached by resetting coordinates of the highest, best first.

        No sample covers a cube of many dimensions, and no ascent crosses to the opposite face.
        Without `retuning`, only the neighbours that are already the highest are ascended from.
        """
        done = peaks.sites[:0]
        for _ in range(2 * peaks.places.shape[1]):
            best = peaks.select(slice(self.effort.expanded))
            fresh = squared_distances(best.sites, done).min(axis=1, initial=1) > SAME_PEAK**2
            if not fresh.any():
                break
            done = np.concatenate((done, best.sites[fresh]))
            starts = self._neighbours(best.select(fresh), fresh.nonzero()[0] < self.effort.scanned)
            wanted = squared_distances(starts.sites, peaks.sites).min(axis=1) > SAME_PEAK**2
            bar = best.heights[-1] + self.accuracy.prominent
            if self.neighbours is None:
                self.neighbours = starts.select(wanted)
            # A lower neighbour may win once an inner coordinate, such as frequency, is retuned.
            if not self.request.thorough:
                inner = (starts.places % 1 != 0).any(axis=1)
                wanted &= (starts.heights > best.heights[0]) | inner & retuning
            if not wanted.any():
                break
            highest = np.argsort(-starts.heights[wanted])[: self.effort.neighbours]
            reached = self.ascended(starts.select(wanted).select(highest), _NEIGHBOUR_RIDGES)
            peaks = peaks.joined(reached)
            peaks = peaks.select(peaks.ranking())
            if not reached.heights[0] > bar:
                break
        return peaks

    def runners_up(self, peaks: Peaks, most: int) -> Peaks:
        """Return the highest neighbours of `peaks` that the scans saw, if they are near the top.

        Where a tolerance has almost no effect, a small step in x makes its other end the worse
        one. As a piece, that neighbour shows the algorithm the kink before it steps over it.
        """
        if self.neighbours is None:
            return peaks.select(slice(0))
        near = self.neighbours.heights > self.top - _CONTENDER * self.accuracy.spread
        some = self.neighbours.select(near)
        some = some.select(np.argsort(-some.heights)[:most])
        return some.select(squared_distances(some.sites, peaks.sites).min(axis=1) > _LEVELS[1] ** 2)

    def _neighbours(self, peaks: Peaks, finely: Array) -> Peaks:
        """Return the best other hill along each axis from `peaks`."""
        count, s = peaks.places.shape
        offsets = np.abs(_LEVELS - peaks.places[:, :, None])
        tried = finely[:, None, None] | (_LEVELS % 1 == 0) & (offsets > 0)
        owners, axes, levels = tried.nonzero()
        points = peaks.places[owners]
        points[np.arange(owners.size), axes] = _LEVELS[levels]
        found = np.full((count, s, _LEVELS.size + 2), -np.inf)
        found[owners, axes, levels + 1] = self.evaluator(peaks)(points, owners)
        middle = found[..., 1:-1]
        hills = (middle >= found[..., :-2]) & (middle >= found[..., 2:]) & (offsets > _LEVELS[1])
        hills |= (middle > peaks.heights[:, None, None]) | (_LEVELS % 1 == 0) & (offsets == 1)
        middle = np.where(hills, middle, -np.inf)
        heights, targets = middle.max(axis=2), _LEVELS[middle.argmax(axis=2)]

        owners, axes = (heights > -np.inf).nonzero()
        starts = peaks.select(owners)._replace(heights=heights[owners, axes])
        starts.places[np.arange(owners.size), axes] = targets[owners, axes]
        return starts


def _on_axes(centre: Array, positions: Array) -> Array:
    """Return points on the lines through `centre`; that along axis j is laid on 2j to 2j + 1."""
    axes, coordinates = np.divmod(positions, 2)
    points = np.tile(centre, (positions.size, 1))
    points[np.arange(positions.size), axes.astype(np.intp)] = coordinates
    return points
