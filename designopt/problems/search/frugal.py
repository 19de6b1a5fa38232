"""Search an interval or a box of a given number of `samples`, where every point is costly.

An ordinary search follows the known peaks, and looks for others on a small part of the sample.
Only the thorough search evaluates all of it. Peaks are climbed no further than `tol` requires.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from designopt._arrays import EPS, TINY, Array, Rows
from designopt.problems.search import samples
from designopt.problems.search.boxes import BoxRegion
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
from designopt.problems.search.summits import Aim, Stencil, Summit, climb, climbed

_SHARE = 0.02  # of tol: the error allowed in a height, which the verifier's probes must not feel
_LEAST_SCALE = 1e-4  # of the range of the values: tol is relative to this if psi is nearer zero
_OF_TERMS = 1e-2  # a range of the values below this share of their terms in x counts as this much
# The error allowed at a trial point, as a share of the change in the worst case. A rise is refused
# anyway. After a fall, the next step must be able to tell its own gain from the error.
_OF_RISE, _OF_FALL = 0.05, 0.003
# A step that changes x and the known peaks by less than these shares brings no new peak that is
# worth the sample. The second also is the rise, of the range, that settles a verifier's probe.
_SHORT_STEP, _SMALL_CHANGE = 0.03, 0.1
_ORDINARY = 1.5  # points in an ordinary sample, for each unit of the whole one's square root
_CONTENDER = 0.2  # of the range: an ordinary search of a box climbs no hill that starts lower
_NARROWER = 16  # the drop across stencils, each time that narrow ones find the top higher
_LEAP = 0.1  # of a side
_DIGITS = 13  # of a coordinate, so that a point that is reached in two ways is one point
_MOST_STENCILS = 2000
_COMPARED = 800  # the most points of a box's sample among which hilltops are sought


class FrugalRegion(Region):
    """One cell, as the unit cube in those of its dimensions that have width."""

    follows_narrow_peaks = False
    keeps_anchors = True

    def __init__(self, box: BoxRegion, shape: tuple[int, ...], count: int) -> None:
        self.box, self.shape, self.count = box, shape, count
        self.dimension = box.dimension
        # On a line a first stencil is a point's neighbours, which the thorough search has seen.
        self.resolution = self._spacing(count) / (1 if self.dimension == 1 else 8)

    def points(self, coordinates: Array) -> Array:
        return self.box.points(coordinates.round(_DIGITS)).reshape(-1, *self.shape)

    def search(self, surface: Surface, hints: Hints, request: Request) -> Found:
        return _Search(self, surface, hints, request).found()

    def sample(self, hints: Hints, request: Request) -> tuple[Array, float]:
        """Return the points to look at, and the distance within which two are neighbours."""
        # Up to n + 1 peaks bind, and each needs a point on it and one beside it.
        least = max(2 * request.variables + 3, int(_ORDINARY * sqrt(self.count)))
        size = self.count if request.thorough else min(least * 2**hints.level, self.count)
        if self.dimension > 1:
            return samples.nested(self.dimension, self.count)[:size], self._spacing(size)
        chosen = np.linspace(0, self.count - 1, size).round()
        return chosen[:, None] / (self.count - 1), self._spacing(size)

    def _spacing(self, count: int) -> float:
        if self.dimension == 1:
            return 1 / (count - 1)
        # Just under a side, so that two corners are never neighbours.
        return min(sqrt(self.dimension) * count ** (-1 / self.dimension), 0.95)


class _Peak(NamedTuple):
    summit: Summit
    piece: int
    sign: float
    new: bool  # whether no peak of the iterate led to it

    @property
    def site(self) -> Array:
        return np.append(self.summit.place, self.piece)

    def coincides(self, other: "_Peak") -> bool:
        reach = np.minimum(self.summit.stencil.steps, other.summit.stencil.steps)
        near = (np.abs(self.summit.place - other.summit.place) <= reach).all()
        return bool(near) and (self.piece, self.sign) == (other.piece, other.sign)


class _Search:
    """One search of a `FrugalRegion`. It asks for values freely, since none is computed twice."""

    def __init__(
        self, region: FrugalRegion, surface: Surface, hints: Hints, request: Request
    ) -> None:
        self.region, self.surface, self.hints, self.request = region, surface, hints, request
        self.sample, self.spacing = region.sample(hints, request)
        self.peaks: list[_Peak] = []  # distinct, and the highest first

    def found(self) -> Found:
        """Climb from the known peaks, and then from the other hilltops."""
        hints, known = self.hints, self.hints.peaks
        stencils = [self._stencil_at(site) for site in known]
        centres = known.copy()
        centres[:, :-1] = np.reshape([each.centre for each in stencils], centres[:, :-1].shape)
        if not self._needs_sample(centres):
            self.sample = self.sample[:0]
        binding = _apart(hints.anchors[: hints.binding], known, 0.0)
        recalled = np.vstack((binding, _apart(hints.leaders, known, self.region.resolution)))
        points = np.vstack((self.sample, recalled[:, :-1], centres[:, :-1]))
        values = self.surface(points)
        self._set_scales(values)

        self._climb(centres, stencils, new=False)
        if self.request.thorough and len(known):
            gain = self.peaks[0].summit.height - self._heights(self._values(known)).max()
            hints.smoothness /= _NARROWER if gain > self.tolerance else 1
        if self.request.probing:
            recalled = recalled[self._heights(self._values(recalled)) > self.top]
        self._climb_other_hills(recalled)
        if len(self.sample):
            self._climb_hilltops(points, values)
            self._climb_across_faces()
        if not self.peaks:  # the function is 0 or -inf throughout
            self._climb(every_piece(points[:1], 1))
        del self.peaks[2 * self.request.variables + 4 :]
        self._remember(values)
        peaks, signs = self._sites(), np.array([each.sign for each in self.peaks])
        if self.region.dimension > 1:
            # Where a binding peak has leapt along a ridge, its old place is a cutting plane.
            bound = squared_distances(known, hints.anchors[: hints.binding]) == 0
            binding = np.vstack((binding, _apart(centres[bound.any(axis=1)], peaks, _LEAP)))
        fixed = self._fixed_sites(binding, peaks, values.shape[1])
        tops = signs * [each.summit.height for each in self.peaks]
        return Found(
            np.vstack((fixed, peaks)), np.append(self._values(fixed), tops), 0, signs,
            np.full(signs.size, BROAD), len(self.sample), tolerance=self.tolerance,
            spread=self.spread, mirrored=self.request.absolute or hints.nonnegative,
        )  # fmt: skip

    def _stencil_at(self, site: Array) -> Stencil:
        first = Stencil(site[:-1], np.full(site.size - 1, self.region.resolution))
        return self.hints.stencils.get(site.tobytes(), first)

    def _sites(self) -> Array:
        return np.reshape([each.site for each in self.peaks], (-1, self.region.dimension + 1))

    def _values(self, sites: Array) -> Array:
        if not len(sites):
            return np.empty(0)
        return self.surface(sites[:, :-1])[np.arange(len(sites)), pieces_of(sites)]

    def _heights(self, values: Array) -> Array:
        return np.abs(values) if self.request.absolute else values

    def _needs_sample(self, centres: Array) -> bool:
        """Whether the step from the iterate may have raised a peak that matters."""
        hints, request = self.hints, self.request
        if request.thorough or request.probing:
            return request.thorough
        if hints.x is None or request.x is None or not 0 < len(centres) == hints.values.size:
            return True
        values = self._values(centres)
        rise = self._heights(values).max() - self._heights(hints.values).max()
        if request.objective and rise > hints.spread:
            return False
        short = np.abs(request.x - hints.x).max() <= _SHORT_STEP * np.abs(hints.x).max()
        return not (short and np.abs(values - hints.values).max() <= _SMALL_CHANGE * hints.spread)

    def _set_scales(self, values: Array) -> None:
        hints, request = self.hints, self.request
        finite = values[values > -np.inf]
        self.top = top = float(self._heights(finite).max()) if finite.size else 0.0
        self.spread = top - (0.0 if request.absolute else finite.min(initial=top))
        if not len(self.sample):
            self.spread = max(self.spread, hints.spread)
        # A constraint's worst case is near zero, which says nothing of the accuracy that it needs.
        terms = request.round_off / EPS
        level = abs(top) if request.objective else terms or np.inf
        scale = min(max(level, _LEAST_SCALE * self.spread), max(self.spread, _OF_TERMS * terms))
        floor = 4 * EPS * (self.spread + abs(top)) + request.round_off + TINY
        self.tolerance = _SHARE * request.tol * scale + floor
        self.ceiling = np.inf
        if request.thorough or hints.x is None or not hints.values.size:
            return
        before = float(self._heights(hints.values).max())
        if request.probing:
            self.tolerance = max(self.tolerance, _OF_RISE * (top - before))
            self.ceiling = before + _SMALL_CHANGE * hints.spread + self.tolerance
        elif request.objective:
            self.tolerance = max(
                self.tolerance, _OF_RISE * (top - before), _OF_FALL * (before - top)
            )
            self.ceiling = before + hints.spread + self.tolerance

    def _climb(self, sites: Array, stencils: list[Stencil] | None = None, new: bool = True) -> None:
        """Add the peaks that climbs from `sites` reach."""
        if not len(sites):
            return
        starts = stencils or [self._stencil_at(site)._replace(centre=site[:-1]) for site in sites]
        pieces, values = pieces_of(sites), self._values(sites)
        signs = np.where(self.request.absolute & (values < 0), -1.0, 1.0)
        if self.request.absolute and self.request.thorough:
            # A fit may pass through all the points of a small sample, and err to either side.
            zeros = (np.abs(values) <= self.tolerance).nonzero()[0]
            starts = starts + [starts[index] for index in zeros]
            pieces, signs = np.append(pieces, pieces[zeros]), np.append(signs, -signs[zeros])

        def evaluate(points: Array, owners: Rows) -> Array:
            return self._values(as_sites(points, pieces[owners])) * signs[owners]

        aim = Aim(
            self.tolerance, _SHARE * self.request.tol, self.spread, self.hints.smoothness, self.top,
            self.spacing / 2, self.request.thorough, self.ceiling,
        )  # fmt: skip
        summits = climbed(evaluate, [climb(start, aim, far=new) for start in starts])
        for summit, piece, sign in zip(summits, pieces.tolist(), signs.tolist(), strict=True):
            peak = _Peak(summit, piece, sign, new)
            same = next((i for i, each in enumerate(self.peaks) if peak.coincides(each)), None)
            if same is None:
                self.peaks.append(peak)
            elif summit.height > self.peaks[same].summit.height + self.tolerance:
                self.peaks[same] = self.peaks[same]._replace(summit=summit)
        self.peaks.sort(key=lambda each: -each.summit.height)
        self.top = max(self.top, self.peaks[0].summit.height)

    def _climb_other_hills(self, sites: Array, higher: Array | None = None) -> None:
        """Climb from `sites`, unless the way up to a `higher` point has no dip at its middle.

        The default is the nearest peak. This is Ursem's hill-valley test.
        """
        if higher is None:
            if not self.peaks:
                return self._climb(sites)
            peaks = self._sites()
            low = self._heights(self._values(sites)) <= self.top + self.tolerance
            distances = squared_distances(sites, peaks)
            higher = np.where(low[:, None], peaks[distances.argmin(axis=1)], sites)[:, :-1]
            wanted = ~low | (distances.min(axis=1) > self.region.resolution**2)
            sites, higher = sites[wanted], higher[wanted]
        values = self._values(sites)
        between = self._values(as_sites((sites[:, :-1] + higher) / 2, pieces_of(sites)))
        signs = np.where(self.request.absolute & (values < 0), -1.0, 1.0)
        if self.request.thorough:  # a sag below the chord may hide a valley too
            values = (values + self._values(as_sites(higher, pieces_of(sites)))) / 2
        return self._climb(sites[signs * between <= signs * values])

    def _climb_hilltops(self, points: Array, values: Array) -> None:
        """Climb from the highest `points` that have no higher neighbour, the peaks included."""
        request, s = self.request, self.region.dimension
        lowest = 0.0 if request.absolute else -np.inf
        if s > 1 and len(self.sample) < self.region.count:
            lowest = max(lowest, self.top - _CONTENDER * self.spread - self.tolerance)
        rows = [np.empty((0, 2 * s + 2))]  # a height, a site, and the nearest higher point
        for piece in range(values.shape[1]):
            for sign in (1.0, -1.0) if request.absolute else (1.0,):
                own = [p.summit for p in self.peaks if (p.piece, p.sign) == (piece, sign)]
                places = np.vstack([*(each.place for each in own), points])
                tops = [each.height + self.tolerance for each in own]
                heights = np.append(tops, sign * values[:, piece])
                at, higher = _hilltops(places, heights, self.spacing)
                table = np.c_[heights[at], places[at], np.full(at.size, piece), places[higher]]
                rows.append(table[(at >= len(own)) & (heights[at] > lowest)])
        # A climb in a box costs about as much as eight points of the sample.
        most = request.variables + 1 + len(self.sample) // (2 if s == 1 else 8)
        table = np.vstack(rows)
        table = table[np.argsort(-table[:, 0], kind="stable")[:most]]
        self._climb_other_hills(table[:, 1 : s + 2], table[:, s + 2 :])

    def _climb_across_faces(self) -> None:
        """Try each coordinate of the highest peaks at its far face, which no climb crosses to."""
        s, tried = self.region.dimension, set()
        most = self.request.variables + 1 if self.request.thorough else 1
        for _ in range(s * most if s > 1 else 0):
            fresh = (each for each in self.peaks[:most] if each.site.tobytes() not in tried)
            if (peak := next(fresh, None)) is None:
                return
            tried.add(peak.site.tobytes())
            sites = np.tile(peak.site, (s, 1))
            sites[np.arange(s), np.arange(s)] = peak.summit.place < 0.5
            heights = self._heights(self._values(sites))
            best = heights.argmax(0, keepdims=True)
            if heights.max() > peak.summit.height:
                self._climb(sites[best])

    def _remember(self, values: Array) -> None:
        """Keep the stencils, and the peaks that the iterate does not know, for later searches."""
        hints = self.hints
        # An objective that has never been negative may be a magnitude, whose linear model goes
        # wrong at zero. Its negatives say so. They are only a guess, and no part of any verdict.
        guessing = self.request.objective and not self.request.thorough
        hints.nonnegative &= guessing and bool(values.min() >= 0)
        for peak in self.peaks:
            hints.stencils.pop(peak.site.tobytes(), None)
            hints.stencils[peak.site.tobytes()] = peak.summit.stencil
        for key in list(hints.stencils)[:-_MOST_STENCILS]:
            del hints.stencils[key]
        if self.peaks[0].new and len(hints.peaks):
            highest = self.peaks[0].site[None]
            others = _apart(hints.leaders, highest, 2 * self.region.resolution)
            hints.leaders = np.vstack((highest, others))[: self.request.variables + 1]

    def _fixed_sites(self, binding: Array, peaks: Array, count: int) -> Array:
        """Return the pieces besides the `peaks`. With fewer than n + 1 a linear model has no floor.

        Those of the iterate come first, since the algorithm compares their gradients.
        """
        fixed = _apart(binding, peaks, self.region.resolution)
        room = self.request.variables + 1 - len(peaks) - len(fixed)
        if room <= 0 or not len(self.sample):
            return fixed
        spare = self.hints.anchors[self.hints.binding :]
        fixed = np.vstack((fixed, _apart(spare, peaks, self.region.resolution)[:room]))
        sites = every_piece(self.sample, count)
        sites = sites[np.argsort(-self._heights(self._values(sites)), kind="stable")]
        while len(fixed) + len(peaks) <= self.request.variables and len(sites):
            sites = _apart(sites, np.vstack((fixed, peaks)), self.spacing / 2)
            fixed = np.vstack((fixed, sites[:1]))
        return fixed


def _apart(sites: Array, others: Array, distance: float) -> Array:
    """Return the `sites` that are further than `distance` from all the `others`."""
    return sites[squared_distances(sites, others).min(axis=1, initial=np.inf) > distance**2]


def _hilltops(points: Array, heights: Array, spacing: float) -> tuple[Rows, Rows]:
    """Return the points with no higher neighbour, and the nearest higher point to each.

    Of equal points the first counts as higher. Where no more need be asked, a point is its own.
    """
    ranked = np.argsort(-heights, kind="stable")
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0], kind="stable")
        ranks = np.pad(ranked.argsort()[order], 1, constant_values=ranked.size)
        tops = order[(ranks[1:-1] < ranks[:-2]) & (ranks[1:-1] < ranks[2:])]
        return tops, tops
    ranked = ranked[:_COMPARED]
    sites = as_sites(points[ranked], np.zeros(ranked.size))
    distances = squared_distances(sites, sites)
    distances[np.triu_indices(ranked.size)] = np.inf
    alone = distances.min(axis=1) > spacing**2
    return ranked[alone], ranked[distances.argmin(axis=1)[alone]]
