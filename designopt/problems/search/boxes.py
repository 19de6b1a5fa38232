"""Find the peaks of a function on a box: sample it, then ascend from many points at once."""

from itertools import product

import numpy as np

from designopt._arrays import EPS, Array, Rows
from designopt.problems.search import samples
from designopt.problems.search.accuracy import accuracy_of
from designopt.problems.search.exploration import SAME_PEAK, Effort, Exploration, Peaks
from designopt.problems.search.regions import (
    BROAD,
    Found,
    Hints,
    Region,
    Request,
    Surface,
    every_piece,
    pieces_of,
    squared_distances,
)
from designopt.problems.search.tracking import DORMANT

_ACCURACY = 1e-13  # of a peak's height; Newton's method makes the last digits cheap
_ORDINARY, _THOROUGH = 300, 20_000  # points in a sample, at least
_DOUBLINGS = 6  # of the ordinary effort, when the thorough search finds missed peaks
# Up to this dimension the ordinary sample shows every broad hill. Beyond it no sample does, and
# peaks are better sought from those that are known.
_COVERED = 3
_LEADERS = 256  # remembered peaks; each costs one point a search
_SHORT_WAY = 0.03  # until some variable has changed by this share, the sample is not taken again
_SAME_HILL = 0.02  # a remembered peak that is closer to a new one is taken to have moved there


class BoxRegion(Region):
    """A box, as the unit cube in those of its dimensions that have width."""

    stride = 0.05
    keeps_anchors = True

    def __init__(self, lower: Array, upper: Array, log: Array, count: int | None = None) -> None:
        self.thorough_sample = count or _THOROUGH
        self.lower, self.upper, self.log = lower, upper, log.nonzero()[0]
        self.wide = upper > lower
        self.widths = (upper - lower) * (1 + 4 * EPS)  # round-off must not fall short of a face
        self.dimension = int(self.wide.sum())

    def points(self, coordinates: Array) -> Array:
        position = coordinates
        if self.dimension < self.wide.size:
            position = np.zeros((len(coordinates), self.wide.size))
            position[:, self.wide] = coordinates
        y = position * self.widths
        y += self.lower
        if self.log.size:
            low, high, along = self.lower[self.log], self.upper[self.log], position[:, self.log]
            y[:, self.log] = np.maximum(low ** (1 - along) * high**along, low)
        return np.minimum(y, self.upper, out=y)

    def search(self, surface: Surface, hints: Hints, request: Request) -> Found:
        effort = self._effort(hints, request)
        sample, side = samples.sample(self.dimension, effort.sample)
        if fresh := self._needs_sample(hints, request):
            hints.sampled_at = request.x
        else:
            sample, side = sample[:0], 0
        grid = samples.offered_grid(self.dimension, request.offered)
        # Ascents start from all the seeds, and from the highest of the other known sites.
        seeds = np.vstack([hints.peaks, *(p.site for p in hints.narrow if p.misses < DORMANT)])
        dormant = (p.site for p in hints.narrow if p.misses >= DORMANT)
        known = np.vstack((seeds, hints.anchors, hints.leaders, *dormant))
        everything = np.concatenate((grid, known[:, :-1], sample))
        values = surface(everything)
        heights = np.abs(values) if request.absolute else values
        count, first = values.shape[1], len(grid) + len(known)

        # From here on, sites are numbered as the flattened values are.
        numbers = np.arange(len(grid), first) * count + pieces_of(known)
        seeded, recalled = numbers[: len(seeds)], numbers[len(seeds) :]
        nearest = squared_distances(known[len(seeds) :], seeds).min(axis=1, initial=1)
        others = recalled[nearest > _SAME_HILL**2]
        highest = others[np.argsort(-heights.reshape(-1)[others])[: effort.leaders]]
        tops = seeded[:0]
        if fresh:
            tops = _hilltops(sample, side, values[first:], request.absolute, effort.starts)
        entries = np.concatenate((seeded, highest, first * count + tops, [heights.argmax()]))
        at, pieces = np.divmod(np.unique(entries), count)
        signs = np.where(request.absolute & (values[at, pieces] < 0), -1.0, 1.0)
        starts = Peaks(everything[at], heights[at, pieces], pieces, signs, np.full(at.size, BROAD))

        accuracy = accuracy_of(surface, everything, values, hints, request, _ACCURACY)
        exploration = Exploration(surface, accuracy, request, effort)
        if request.probing and not request.thorough:
            peaks = exploration.followed(starts, hints.anchors[: hints.binding])
        else:
            peaks = exploration.ascended(starts, effort.ridges)
        if request.thorough:
            peaks = exploration.swept(peaks)
        if self.dimension > _COVERED and (request.thorough or not request.probing):
            peaks = exploration.scanned(peaks, retuning=fresh)
        peaks = peaks.select(slice(effort.kept))

        sites = peaks.sites
        _remember_leaders(hints, sites[: request.variables + effort.leaders])
        apart = squared_distances(hints.anchors, sites).min(axis=1) > (10 * SAME_PEAK) ** 2
        fixed = np.append(np.arange(len(grid) * count), recalled[: apart.size][apart])
        spare = exploration.runners_up(peaks, 3 * request.variables)
        return Found(
            np.concatenate((every_piece(grid, count), hints.anchors[apart], spare.sites, sites)),
            np.concatenate((values.reshape(-1)[fixed], spare.values, peaks.values)),
            len(grid) * count, peaks.signs, peaks.axes,
            len(everything) + exploration.swept_points, accuracy.noise,
        )  # fmt: skip

    def _needs_sample(self, hints: Hints, request: Request) -> bool:
        """Whether the sample may show something that it did not the last time."""
        x, last = request.x, hints.sampled_at
        if request.thorough or x is None or last is None or not len(hints.peaks):
            return True
        return not request.probing and bool((np.abs(x - last) > _SHORT_WAY * np.abs(last)).any())

    def _effort(self, hints: Hints, request: Request) -> Effort:
        """Up to n + 1 peaks bind at a solution, so most counts grow with the n variables."""
        n, factor = request.variables, 2 ** min(hints.level, _DOUBLINGS)
        if self.dimension <= _COVERED:
            sample, starts, kept = max(_ORDINARY, 20 * n) * factor, 4 * n + 12, 8 * n + 24
        else:
            sample, starts, kept = _ORDINARY * factor, 12 * factor, 2 * n + 12
        if request.thorough:
            return Effort(
                max(self.thorough_sample, 4 * sample), starts=4 * n + 200, kept=kept + 200,
                leaders=40, expanded=n + 30, scanned=3, neighbours=60, ridges=n + 20,
            )  # fmt: skip
        return Effort(
            sample, starts, kept, leaders=8, expanded=n + 2, scanned=1, neighbours=16, ridges=n + 4
        )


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
