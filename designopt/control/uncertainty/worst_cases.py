"""The search of the ranges for one controller: first for instability, then for each goal."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import inf

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.control.goals.relaxable import Relaxable
from designopt.control.loops.kinds import close
from designopt.control.loops.plant_model import Capability
from designopt.control.uncertainty.bench import Bench
from designopt.control.uncertainty.climbing import NOISE, Climber, Landscape
from designopt.control.uncertainty.family import Point, as_points, sample
from designopt.control.uncertainty.gauges import (
    Abscissa,
    Approach,
    Gauge,
    GoalPeaks,
    GoalValue,
    PoleBarrier,
    Reading,
)
from designopt.control.verdict.stability import is_sound
from designopt.problems.search import samples
from designopt.status import Halt

_QUICK_SAMPLES = 17, 49, 32  # for one parameter, two, and more; as many corners come with the last
_SAMPLES_EACH, _MOST_SAMPLES = 200, 600  # of the thorough search, for each parameter and in all
_HILLS = 0.25  # that the thorough search climbs, times the square root of the size of its sample
_MOST_SEEDS = 6  # earlier worst cases that are climbed again
_CONTENDER = 0.1  # of the spread of the heights: a seed further below the top is left alone
_WINDOW = 0.75  # in octaves, to either side of a peak that is followed beneath a higher one
_MOST_WINDOWS = 4
_REACH = 2.0  # a peak may rise this many times as far above its best sample as that is above usual
_AUDITED = 3  # of the least stable loops, on which the verdict's second opinion is asked
_BRINK = 0.01  # of the nominal decay rate: the verdict is shown a slower loop, to warn of it


@attrs.define(eq=False)
class Findings:
    """What one search found.

    Attributes
    ----------
    unstable : Point or None
        A plant whose loop is not shown to be stable. If there is one, the goals were not searched.
    peaks : dict
        For each goal, its local maxima as (height, point), the worst first.
    heights : dict
        For each goal, its heights at the seeds.
    doubtful : Point or None
        A plant whose data do not support a verdict.
    slowest : Point or None
        A plant whose loop is far closer to instability than the nominal one.
    count : int
        The plants that were looked at.
    complete : bool
        False if the time ran out.
    """

    unstable: Point | None = None
    peaks: dict[int, list[tuple[float, Point]]] = attrs.Factory(dict)
    heights: dict[int, dict[Point, float]] = attrs.Factory(dict)
    doubtful: Point | None = None
    slowest: Point | None = None
    count: int = 0
    complete: bool = True


class _Unbounded(Exception):
    """Ends an ascent at a plant that nothing can be worse than."""

    def __init__(self, point: Point) -> None:
        self.point = point


class RangeSearch:
    """One search, quick or `thorough`, which also starts from some `seeds`."""

    def __init__(self, bench: Bench, thorough: bool, seeds: Sequence[Point] = ()) -> None:
        self.bench, self.thorough, self.family = bench, thorough, bench.specimens.family
        self.seeds = list(dict.fromkeys([*seeds, self.family.centre]))
        dimension = self.family.dimension
        most = self.family.uncertain.samples or min(_SAMPLES_EACH * dimension, _MOST_SAMPLES)
        few = min(_QUICK_SAMPLES[min(dimension, len(_QUICK_SAMPLES)) - 1], most)
        self.coarse = [*self.seeds, *self.family.spread(few)]
        self.sample, self.side = sample(dimension, most if thorough else few)
        self.hills = max(1, round(_HILLS * most**0.5))
        self.least_stable: list[Point] = []

    @property
    def points(self) -> list[Point]:
        """Where every gauge is read before it is climbed."""
        return [*self.coarse, *as_points(self.sample), *self.least_stable]

    def gauge(self, goal: int) -> Gauge:
        """Return what measures a goal in this search."""
        return GoalValue(goal) if self.thorough else GoalPeaks(goal)

    def run(self, goals: Sequence[int] = ()) -> Findings:
        """Search for instability and, if there is none, for the worst cases of some goals."""
        bench, found, ends = self.bench, Findings(), {goal: list[Point]() for goal in goals}
        try:
            with np.errstate(all="ignore"):
                found.unstable = self._instability(goals)
                for goal in goals:
                    if found.unstable is None:
                        ends[goal] = self._worst(goal)
                        found.unstable = self._most_unstable()
        except Halt:
            found.complete = False
            found.unstable = next((p for p, stable in bench.stable.items() if not stable), None)
        if found.unstable is None:
            found.slowest = self._slowest()
            for goal in goals:
                readings = bench.readings.get(self.gauge(goal), {})
                heights = {p: r.height if r.height < inf else inf for p, r in readings.items()}
                found.peaks[goal] = _ranked(heights, self.seeds, ends[goal])
                found.heights[goal] = {each: heights.get(each, -inf) for each in self.seeds}
        found.doubtful, found.count = next(iter(bench.doubtful), None), len(bench.stable)
        return found

    def _instability(self, goals: Sequence[int]) -> Point | None:
        bench = self.bench
        bench.take(self.coarse, [Abscissa()])
        if self.thorough and all(bench.stable.values()):
            RangeSearch(bench, False, self.seeds)._summits(Abscissa(), Abscissa())  # often enough
        if (point := self._most_unstable()) is not None:
            return point
        gauges: list[Gauge] = [Abscissa(), PoleBarrier()] if self.thorough else [Abscissa()]
        # A delay may be zero at the nominal plant, or at one end of its range.
        probes = self.family.centre, *((end,) * self.family.dimension for end in (0.0, 1.0))
        if not all(bench.specimens.at(each).model.offers(Capability.POLES) for each in probes):
            gauges.append(Approach())
        # The goals are read now, to close each loop once.
        bench.take(self.points, [*gauges, *map(self.gauge, goals)])
        ends = [self._summits(each, each) for each in gauges if all(bench.stable.values())]
        if (point := self._most_unstable()) is not None or not self.thorough:
            return point
        # A resonance that is too low to show in the sample is highest where it is least damped.
        self.least_stable = list(dict.fromkeys(each for own in ends for each in own))
        audited = (each for own in ends for each in own[:_AUDITED])
        return next((each for each in audited if not self._sound(each)), None)

    def _slowest(self) -> Point | None:
        readings = self.bench.readings.get(Abscissa(), {})
        if (nominal := readings.get(self.family.centre)) is None:
            return None
        point = max(readings, key=lambda each: readings[each].height)
        return point if readings[point].height > _BRINK * nominal.height else None

    def _sound(self, point: Point) -> bool:
        specimens = self.bench.specimens
        return is_sound(close(specimens.at(point).model, specimens.variables, self.bench.x))

    def _most_unstable(self) -> Point | None:
        """Climb the spectral abscissa from the unstable plants seen so far, if there are any."""
        bench = self.bench
        if not (unstable := [point for point, stable in bench.stable.items() if not stable]):
            return None
        heights = bench.heights(unstable, Abscissa())
        if not 0 <= heights.max() < inf or not self.family.dimension:
            # Without poles to go by, the farthest is likely to be the worst.
            return unstable[np.abs(np.subtract(unstable, self.family.centre)).sum(axis=1).argmax()]
        start = unstable[heights.argmax()]
        known = np.array([each.height for each in bench.readings[Abscissa()].values()])
        climber = Climber(lambda points: bench.heights(as_points(points), Abscissa()), known, False)
        top = as_points(climber.peaks_from(np.array([start])))[0]
        return start if bench.stable[top] else top

    def _worst(self, goal: int) -> list[Point]:
        """Return the local maxima of a goal, each of which has been measured."""
        gauge, specimen = self.gauge(goal), self.bench.specimens.at(self.family.centre)
        guide = GoalPeaks(goal)
        if isinstance(specimen.meter(goal), Relaxable):
            level = float(self.bench.heights(self.points, gauge).max())
            guide = GoalPeaks(goal, level) if abs(level) < inf else guide
        ends = self._summits(gauge, guide)
        self.bench.take(ends, [gauge])
        return ends

    def _summits(self, gauge: Gauge, guide: Gauge) -> list[Point]:
        """Climb a gauge, and whatever its `guide` shows beneath it."""
        landscape = self._landscape(gauge, lambda reading: reading.height)
        try:
            heights = landscape(np.array(self.points))
            if not self.family.dimension or not heights.max() > -inf:
                return []
            climber = Climber(landscape, heights, self.thorough)
            ends = as_points(climber.peaks_from(self._starts(heights), self.thorough))
            for start, hidden, known in self._beneath(guide, ends):
                ends += as_points(Climber(hidden, known, False).peaks_from(np.array([start])))
        except _Unbounded as unbounded:
            return [unbounded.point]
        return ends

    def _starts(self, heights: Array) -> Array:
        """Return the best point, the seeds that come close, and the sample's other hills."""
        finite, seeded = heights[heights > -inf], heights[: len(self.seeds)]
        close_by = np.flatnonzero(seeded >= finite.max() - _CONTENDER * np.ptp(finite))
        chosen = [heights.argmax(), *close_by[np.argsort(-seeded[close_by])][:_MOST_SEEDS]]
        if self.thorough:
            first = len(self.coarse)
            sampled = heights[first : first + len(self.sample)]
            chosen += list(first + samples.hilltops(self.sample, self.side, sampled, self.hills))
        return np.array(self.points)[chosen]

    def _beneath(self, guide: Gauge, ends: list[Point]) -> Iterator[tuple[Point, Landscape, Array]]:
        """Yield what may rise above the top, with a start and some of its heights.

        A resonance or a pole that is the worst only in a small part of the ranges shows nowhere
        else, unless it is followed by itself.
        """
        jumping = isinstance(guide, GoalPeaks) and guide.level is not None
        if not self.thorough and not jumping:
            return
        points = [*ends, *self.least_stable, *self.coarse]
        whole = self._landscape(guide, lambda reading: reading.height)
        tops = whole(np.array(points))
        if jumping and tops.max() > -inf:
            yield points[tops.argmax()], whole, tops
        if not self.thorough:
            return
        readings, promising = self.bench.read(points, guide), []
        places = np.concatenate([each.places for each in readings])
        for place in np.unique(np.rint(places[np.isfinite(places)])).tolist():
            known = np.array([_near(each, place) for each in readings])
            best, seen = int(known.argmax()), known[known > -inf]
            promise = known[best] + _REACH * (known[best] - np.median(seen))
            if promise > tops.max() + NOISE * abs(tops.max()):
                promising.append((known[best], place, best, known))
        promising.sort(key=lambda each: -each[0])
        followed: list[float] = []
        for _, place, best, known in promising:
            # The window is centred on the peak, so that two neighbours do not follow the same one.
            reading = readings[best]
            centre = float(reading.places[reading.heights == _near(reading, place)][0])
            if centre not in followed and len(followed) < _MOST_WINDOWS:
                followed.append(centre)
                yield points[best], self._landscape(guide, partial(_near, place=centre)), known

    def _landscape(self, gauge: Gauge, height: Callable[[Reading], float]) -> Landscape:
        def landscape(coordinates: Array) -> Array:
            points = as_points(coordinates)
            readings = self.bench.read(points, gauge)
            for point, reading in zip(points, readings, strict=True):
                if not (self.bench.stable[point] and reading.height < inf):
                    raise _Unbounded(point)
            return np.array([height(each) for each in readings])

        return landscape


def _ranked(
    heights: dict[Point, float], seeds: list[Point], ends: list[Point]
) -> list[tuple[float, Point]]:
    """Return the worst plant, and then the ends of the ascents.

    Among plants that only noise tells apart, a seed or an end counts as the worst.
    """
    if not heights:
        return []
    top = max(heights.values())
    bar = top - NOISE * abs(top) if abs(top) < inf else top
    ranked = sorted(ends, key=lambda point: -heights[point])
    worst = next(each for each in [*seeds, *ranked, *heights] if heights.get(each, np.nan) >= bar)
    return [(heights[point], point) for point in dict.fromkeys([worst, *ranked])]


def _near(reading: Reading, place: float) -> float:
    """Return the highest of a reading's peaks in the window around a place."""
    return float(reading.heights[np.abs(reading.places - place) <= _WINDOW].max(initial=-inf))
