"""Find the peaks of a function on a box: sample it, then ascend from many points at once."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from designopt._arrays import Array, Rows
from designopt.problems.search import samples
from designopt.problems.search.accuracy import Accuracy, accuracy_of
from designopt.problems.search.ascent import Heights, ascend
from designopt.problems.search.lines import line_maxima
from designopt.problems.search.regions import (
    BROAD,
    Found,
    Hints,
    Region,
    Request,
    Surface,
    as_sites,
    every_piece,
    pieces_of,
    squared_distances,
)
from designopt.problems.search.ridges import evolve, follow_ridges
from designopt.problems.search.tracking import DORMANT

_ACCURACY = 1e-13  # of a peak's height; Newton's method makes the last digits cheap
_SAME_PEAK = 1e-4  # peaks that are closer are one
_SAME_HILL = 0.02  # a remembered peak that is closer to a new one is taken to have moved there
_THOROUGH = 20_000  # points in the thorough sample
_DENSEST = 6  # how often missed peaks can double the ordinary sample
_TOUR_STEPS = 16_384  # as on an interval; the sweeps along the axes share as many
_MOST_CROSSINGS = 1000  # local maxima of tours and sweeps that are polished
_LEADERS = 256  # remembered peaks; each costs one point a search
_LEVELS = np.linspace(0, 1, 13)  # of a scan along one coordinate
_SCANNED = 3  # peaks get all those levels; the others only the two faces
_COVERED = 3  # dimensions up to which the ordinary sample finds the hills without scans
_RIDGE_ATTEMPTS = 2
_CONTENDER = 0.05  # the evolution strategy is spent only this near the top, as a share of the range


class _Effort(NamedTuple):
    starts: int  # from the sample, besides four for each variable
    leaders: int  # remembered peaks to start from, and new ones to remember
    expanded: int  # the highest peaks, whose neighbours along the axes are tried
    ridges: int  # jammed ascents that are finished, besides one for each variable


_ORDINARY, _FINAL = _Effort(12, 4, 3, 4), _Effort(200, 40, 30, 20)


class _Peaks(NamedTuple):
    """Starts or ends of ascents."""

    places: Array
    heights: Array
    pieces: Rows
    signs: Array
    axes: Rows

    @property
    def sites(self) -> Array:
        return as_sites(self.places, self.pieces)

    def select(self, which: Array | slice) -> "_Peaks":
        return _Peaks(*(each[which] for each in self))

    def joined(self, other: "_Peaks") -> "_Peaks":
        return _Peaks(*map(np.concatenate, zip(self, other, strict=True)))

    def ranking(self) -> Rows:
        """Return the distinct ones, highest first."""
        order = np.argsort(-self.heights, kind="stable")
        sites = self.sites[order]
        return order[~np.tril(squared_distances(sites, sites) < _SAME_PEAK**2, -1).any(axis=1)]


class BoxRegion(Region):
    """A box, as the unit cube in those of its dimensions that have width."""

    stride = 0.05

    def __init__(self, lower: Array, upper: Array, log: Array) -> None:
        self.lower, self.upper, self.log = lower, upper, log.nonzero()[0]
        self.wide = upper > lower
        self.dimension = int(self.wide.sum())

    def points(self, coordinates: Array) -> Array:
        position = coordinates
        if self.dimension < self.wide.size:
            position = np.zeros((len(coordinates), self.wide.size))
            position[:, self.wide] = coordinates
        y = self.lower * (1 - position) + self.upper * position
        if self.log.size:
            low, high, along = self.lower[self.log], self.upper[self.log], position[:, self.log]
            y[:, self.log] = low ** (1 - along) * high**along
        return np.minimum(np.maximum(y, self.lower), self.upper)

    def search(self, surface: Surface, hints: Hints, request: Request) -> Found:
        s, effort = self.dimension, _FINAL if request.thorough else _ORDINARY
        size = max(300, (20 if s <= _COVERED else 0) * request.variables) * 2 ** min(
            hints.level, _DENSEST
        )
        sample, side = samples.sample(s, max(_THOROUGH, 4 * size) if request.thorough else size)
        grid = samples.offered_grid(s, request.offered)
        awake = [each.site for each in hints.narrow if each.misses < DORMANT]
        dormant = [each.site for each in hints.narrow if each.misses >= DORMANT]
        known = np.vstack((hints.anchors, hints.peaks, *awake, hints.leaders, *dormant))
        everything = np.concatenate((grid, known[:, :-1], sample))
        values = surface(everything)
        heights = np.abs(values) if request.absolute else values
        count, first = values.shape[1], len(grid) + len(known)

        # Starts are entries of the flattened values.
        most = 4 * request.variables + effort.starts
        fresh = (
            most
            if s <= _COVERED or request.thorough
            else (4 if hints.peaks.size else 12) * 2 ** min(hints.level, 4)
        )
        recalled = np.arange(len(grid), first) * count + pieces_of(known)
        seeds, leaders = np.split(recalled, [len(known) - len(hints.leaders) - len(dormant)])
        anchored = seeds[: len(hints.anchors)]
        if s > _COVERED:
            seeds, leaders = seeds[anchored.size :], np.append(leaders, anchored)
        leaders = leaders[np.argsort(-heights.reshape(-1)[leaders])[: effort.leaders]]
        tops = first * count + _hilltops(sample, side, values[first:], request.absolute, fresh)
        entries = np.unique(np.concatenate((seeds, leaders, tops, [heights.argmax()])))
        at, pieces = np.divmod(entries, count)
        signs = np.where(request.absolute & (values[at, pieces] < 0), -1.0, 1.0)
        starts = _Peaks(everything[at], heights[at, pieces], pieces, signs, np.full(at.size, BROAD))

        accuracy = accuracy_of(surface, everything, values, hints, request, _ACCURACY)
        search = _Search(surface, accuracy, request, effort)
        peaks, sampled = search.ascended(starts.select(starts.ranking())), len(everything)
        if request.thorough:
            peaks = search.swept(peaks)
            sampled += search.swept_points
        if s > _COVERED:
            peaks = search.scanned(peaks)
        peaks = peaks.select(
            slice(2 * most if s <= _COVERED else 2 * request.variables + effort.starts)
        )

        sites = peaks.sites
        _remember_leaders(hints, sites[: effort.leaders])
        apart = squared_distances(hints.anchors, sites).min(axis=1) > (10 * _SAME_PEAK) ** 2
        fixed = np.append(np.arange(len(grid) * count), anchored[apart])
        return Found(
            np.concatenate((every_piece(grid, count), hints.anchors[apart], sites)),
            np.concatenate((values.reshape(-1)[fixed], peaks.signs * peaks.heights)),
            len(grid) * count, peaks.signs, peaks.axes, sampled, accuracy.noise,
        )  # fmt: skip


def _hilltops(sample: Array, side: int, values: Array, absolute: bool, most: int) -> Rows:
    """Return the entries of the flattened `values` from which to ascend."""
    count, signs = values.shape[1], (1.0, -1.0) if absolute else (1.0,)
    entries = []
    for piece, sign in product(range(count), signs):
        heights = sign * values[:, piece]
        tops = samples.hilltops(sample, side, heights, most)
        entries.append((tops[heights[tops] >= 0] if absolute else tops) * count + piece)
    # Of many pieces each keeps its best start, and the other starts go to the highest.
    tops = np.concatenate(entries)
    heights = np.abs(values.reshape(-1)[tops]) if absolute else values.reshape(-1)[tops]
    highest = tops[np.argsort(-heights, kind="stable")[: 2 * most]]
    return np.concatenate([highest, *(each[:1] for each in entries)])


def _remember_leaders(hints: Hints, sites: Array) -> None:
    others = squared_distances(hints.leaders, sites).min(axis=1) > _SAME_HILL**2
    hints.leaders = np.concatenate((sites, hints.leaders[others]))[:_LEADERS]
    hints.revision += 1


class _Search:
    """The stages of one search. Each returns distinct peaks, highest first."""

    def __init__(
        self, surface: Surface, accuracy: Accuracy, request: Request, effort: _Effort
    ) -> None:
        self.surface, self.accuracy, self.request, self.effort = surface, accuracy, request, effort
        self.swept_points = 0
        self.top = -np.inf

    def evaluator(self, peaks: _Peaks) -> Heights:
        def evaluate(points: Array, owners: Rows) -> Array:
            values = self.surface(points)
            return values[np.arange(owners.size), peaks.pieces[owners]] * peaks.signs[owners]

        return evaluate

    def ascended(self, starts: _Peaks) -> _Peaks:
        """Ascend by Newton's method, then along ridges, and last by the evolution strategy."""
        accuracy = self.accuracy
        doubtful, sharpness = ascend(self.evaluator(starts), *starts[:2], accuracy)
        starts.axes[:] = np.where(sharpness.any(axis=1), sharpness.argmax(axis=1), BROAD)
        order = starts.ranking()
        jammed = order[doubtful[order]][: self.effort.ridges + self.request.variables]
        self.top = max(self.top, starts.heights.max())
        if not jammed.size:
            return starts.select(order)

        some = starts.select(jammed)
        # A crest that has run into a face is crossed along another coordinate.
        creased = []
        weight = sharpness[jammed] + 1e-300
        for _ in range(_RIDGE_ATTEMPTS):
            inside = np.minimum(some.places, 1 - some.places) > 1e-3
            across = (weight * np.where(inside, 1.0, 1e-9)).argmax(axis=1)
            outcome = follow_ridges(self.evaluator(some), *some[:2], across, accuracy)
            starts.places[jammed], starts.heights[jammed] = some[:2]
            weight[np.arange(across.size), across] = 0.0
            again = some.ranking()
            again = again[outcome.doubtful[again]]
            crest = some.places[again, across[again]]
            at_face = np.minimum(crest, 1 - crest) < 1e-3
            creased.append(jammed[again[~at_face]])
            again = again[at_face]
            jammed, some, weight = jammed[again], some.select(again), weight[again]
            if not jammed.size:
                break
        jammed = np.concatenate([jammed, *creased])

        self.top = max(self.top, starts.heights.max())
        jammed = jammed[starts.heights[jammed] > self.top - _CONTENDER * accuracy.spread]
        if jammed.size:
            some = starts.select(jammed)
            evolve(self.evaluator(some), *some[:2], 100 * accuracy.tolerance)
            starts.places[jammed], starts.heights[jammed] = some[:2]
        return starts.select(starts.ranking())

    def swept(self, peaks: _Peaks) -> _Peaks:
        """Add the peaks that fine sweeps cross: on tours, and along each axis from the highest."""
        s = peaks.places.shape[1]
        starts = self._crossings(partial(samples.tours, s), samples.TOURS, _TOUR_STEPS)
        along_axes = partial(_on_axes, peaks.places[0])
        starts = starts.joined(self._crossings(along_axes, s, _TOUR_STEPS // s))
        peaks = peaks.joined(self.ascended(starts.select(starts.ranking())))
        return peaks.select(peaks.ranking())

    def _crossings(self, curves: Callable[[Array], Array], count: int, steps: int) -> _Peaks:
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
        return _Peaks(curves(positions), heights, pieces, signs, axes).select(chosen)

    def scanned(self, peaks: _Peaks) -> _Peaks:
        """Add the peaks that are reached by resetting coordinates of the highest, best first.

        No sample covers a cube of many dimensions, and no ascent crosses to the opposite face.
        """
        done = peaks.sites[:0]
        for _ in range(2 * peaks.places.shape[1]):
            best = peaks.select(slice(self.effort.expanded))
            fresh = squared_distances(best.sites, done).min(axis=1, initial=1) > _SAME_PEAK**2
            if not fresh.any():
                break
            done = np.concatenate((done, best.sites[fresh]))
            starts = self._neighbours(best.select(fresh), fresh.nonzero()[0] < _SCANNED)
            known = squared_distances(starts.sites, peaks.sites).min(axis=1) < _SAME_PEAK**2
            starts = starts.select(~known)
            if not starts.heights.size:
                break
            bar = best.heights[-1] + self.accuracy.prominent
            reached = self.ascended(starts.select(starts.ranking()[: 2 * self.effort.expanded]))
            peaks = peaks.joined(reached)
            peaks = peaks.select(peaks.ranking())
            if not reached.heights[0] > bar:
                break
        return peaks

    def _neighbours(self, peaks: _Peaks, finely: Array) -> _Peaks:
        """Return the best other hill along each axis from `peaks`, and all gains made together."""
        count, s = peaks.places.shape
        evaluate, each = self.evaluator(peaks), np.arange(count)
        offsets = np.abs(_LEVELS - peaks.places[:, :, None])
        tried = finely[:, None, None] | (_LEVELS % 1 == 0) & (offsets > 0)
        owners, axes, levels = tried.nonzero()
        points = peaks.places[owners]
        points[np.arange(owners.size), axes] = _LEVELS[levels]
        found = np.full((count, s, _LEVELS.size + 2), -np.inf)
        found[owners, axes, levels + 1] = evaluate(points, owners)
        middle = found[..., 1:-1]
        hills = (middle >= found[..., :-2]) & (middle >= found[..., 2:]) & (offsets > _LEVELS[1])
        hills |= (middle > peaks.heights[:, None, None]) | (_LEVELS % 1 == 0) & (offsets == 1)
        middle = np.where(hills, middle, -np.inf)
        heights, targets = middle.max(axis=2), _LEVELS[middle.argmax(axis=2)]

        owners, axes = (heights > -np.inf).nonzero()
        starts = peaks.select(owners)._replace(heights=heights[owners, axes])
        starts.places[np.arange(owners.size), axes] = targets[owners, axes]
        gains = heights > peaks.heights[:, None] + self.accuracy.tolerance
        if (several := gains.sum(axis=1) > 1).any():
            places = np.where(gains, targets, peaks.places)[several]
            together = {"places": places, "heights": evaluate(places, each[several])}
            starts = starts.joined(peaks.select(several)._replace(**together))
        return starts


def _on_axes(centre: Array, positions: Array) -> Array:
    """Return points on the lines through `centre`; that along axis j is laid on 2j to 2j + 1."""
    axes, coordinates = np.divmod(positions, 2)
    points = np.tile(centre, (positions.size, 1))
    points[np.arange(positions.size), axes.astype(np.intp)] = coordinates
    return points
