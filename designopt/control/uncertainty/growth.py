"""Ranges that grow about their nominal values, and the least growth that destabilises a loop."""

from collections.abc import Callable
from math import e, inf
from typing import Any

import attrs
import numpy as np

from designopt._arrays import EPS, Array
from designopt._budget import Budget
from designopt.control.goals.goal import meter_of
from designopt.control.goals.robust import stability_constraints
from designopt.control.loops.kinds import close
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import PlantModel
from designopt.control.structures.variables import Variables
from designopt.control.uncertainty.bench import Bench, Specimens
from designopt.control.uncertainty.family import Family, Point
from designopt.control.uncertainty.uncertain import Uncertain, box_of
from designopt.control.uncertainty.worst_cases import RangeSearch
from designopt.control.verdict.stability import is_sound
from designopt.report import number
from designopt.status import Halt, Status

LARGEST = 1000.0  # times the ranges; a loop that survives this has no margin to speak of
_GROWTH = e  # from one size to the next: no round factor, which would put a mass at exactly 0
_CLOSEST = 1e-5  # of the margin: the last search looks this far inside it
_STRIDE = 4.0  # by which that gap changes, where each search gains little more than the gap
_MOST_SEARCHES = 200
_BISECTED = 1e-7  # of the margin, to which a crossing is located, and by which it is passed
_EDGE = 1e-6  # of a range: how far it stays from where the plant ends, and may be singular
_AUDITED = 16  # plants, and as many corners, on which the support of the data is checked
_RETREATS = 10  # bisections towards the nominal plant, from parameters that give none


class Growth:
    """The search for the smallest multiple of the ranges that holds an unstable plant.

    Outside the given ranges the function need not give a plant. Each end of a range stops where it
    ceases to, and the others grow on. Unmodelled dynamics keep their size.

    Attributes
    ----------
    upper : float
        The smallest size at which a loop was found that is not shown to be stable.
    values : ndarray or None
        Its parameters.
    searched : float
        The largest size that a search has cleared.
    stops : ndarray, shape (2, parameters)
        Where the lower and the upper ends have stopped; infinite if they have not.
    count : int
        The loops that were closed.
    """

    def __init__(self, family: Family, variables: Variables, budget: Budget) -> None:
        self.family, self.variables, self.budget = family, variables, budget
        lower, self.nominal, upper = box_of(family.uncertain)
        self.given = np.array((lower, upper))
        self.stops = np.array([[-inf], [inf]]).repeat(lower.size, axis=1)
        self._mu = stability_constraints([family.nominal], variables, [])
        self.values: Array | None = None
        self.upper, self.searched, self.count = inf, 0.0, 0

    def ends(self, size: float) -> Array:
        """Return the ends of the ranges at a size, rounded outwards."""
        if size == 1:
            return self.given
        steps = size * (self.given - self.nominal)
        ends = self.nominal + steps
        ends += 4 * EPS * np.sign(steps) * (np.abs(self.nominal) + np.abs(steps))
        return np.clip(ends, *(self.given if size < 1 else self.stops))

    def grown(self, size: float) -> Uncertain:
        """Return the uncertain plant with its ranges at a size."""
        uncertain = self.family.uncertain
        ranges: Any = dict(zip(uncertain.ranges, self.ends(size).T, strict=True))
        return attrs.evolve(uncertain, ranges=ranges)

    def size_of(self, values: Array) -> float:
        """Return the least size that holds some parameters."""
        return float(self._sizes(values).max())

    def _sizes(self, values: Array) -> Array:
        widths = self.given - self.nominal
        return np.max((values - self.nominal) / np.where(widths, widths, inf), axis=0) + 0.0

    def loop(self, values: Array) -> Loop | None:
        """Return the loop for some parameters; None if, outside the ranges, they give no plant."""
        self.count += 1
        try:
            return close(self.family.model_for(values), self.variables, self.variables.initial)
        except Exception:
            if not self._outside(values):
                raise
            return None

    def _outside(self, values: Array) -> bool:
        return bool(((values < self.given[0]) | (values > self.given[1])).any())

    def fault(self, loop: Loop) -> str:
        """Return how a loop falls short of stability, as the end of a sentence; nothing if not."""
        if not loop.stable:
            return f"is not shown to be stable: {loop.doubt}" if loop.doubt else "is unstable"
        if not is_sound(loop):
            return "is within round-off of instability"
        for goal in self._mu:
            if not (mu := meter_of(goal, loop.model).verified(loop)[0]) < 1:
                return f"does not tolerate its unmodelled dynamics: mu is {number(mu, 5)}"
        return ""

    def _unstable(self, values: Array) -> bool:
        loop = self.loop(values)
        return loop is not None and bool(self.fault(loop))

    def offer(self, values: Array) -> bool:
        """Lower `upper` to a crossing on the way to some parameters, if they destabilise."""
        if not self._unstable(values):
            return False
        # A parameter that plays no part, as when a mass turns negative, must not set the size.
        fewer = values
        for index in np.argsort(-self._sizes(values)):
            trial = np.where(np.arange(values.size) == index, self.nominal, fewer)
            if fewer[index] != trial[index] and self._unstable(trial):
                fewer = trial
        for each in [fewer, values][: 1 + (fewer is not values)]:
            self._bisect_towards(each)
        return True

    def _bisect_towards(self, values: Array) -> None:
        def along(share: float) -> Array:
            return values if share == 1 else self.nominal + share * (values - self.nominal)

        share = _bisected(lambda t: self._unstable(along(t)), 0.0, 1.0, _BISECTED)[1]
        # Right at the crossing the verdict may be round-off's.
        if self._unstable(along(past := min(share * (1 + _BISECTED), 1.0))):
            share = past
        if (size := self.size_of(along(share))) < self.upper * (1 - 2 * _BISECTED):
            self.upper, self.values = size, along(share)
            self.searched = min(self.searched, size * (1 - _CLOSEST))

    def grow(self) -> None:
        """Grow the ranges until a quick search finds instability, and close in on it."""
        size = 1.0
        while not self._search(size, False) and size < LARGEST:
            if np.array_equal(self.ends(size), self.ends(LARGEST)):
                self.searched = LARGEST
                return
            size = min(size * _GROWTH, LARGEST)
            self._find_stops(size)
        self.close_in()

    def close_in(self) -> None:
        """Search just inside `upper`, until that finds nothing."""
        gap = _CLOSEST
        for _ in range(_MOST_SEARCHES if self.values is not None else 0):
            before = self.upper
            if self._search(before * (1 - gap), False):
                if self.upper > before * (1 - _STRIDE * gap):
                    gap = min(gap * _STRIDE, 1 / _STRIDE)
            elif gap <= _CLOSEST:
                return
            else:
                gap = max(gap / _STRIDE**2, _CLOSEST)

    def confirm(self) -> None:
        """Search thoroughly: the given ranges, each tenfold of them, and just inside `upper`."""
        size = 1.0
        for _ in range(_MOST_SEARCHES):
            top = min(self.upper * (1 - _CLOSEST), LARGEST)
            size = top if size * _GROWTH > top else size  # the last sample then covers it well
            if self._search(size, True):
                self.close_in()
            elif size == top:
                return
            else:
                size *= 10

    def reservation(self) -> tuple[float, str]:
        """Return the least size at which a few stable loops rest on data that do not show them."""
        points = [self.family.values(each) for each in self.family.spread(_AUDITED)]
        if self.values is not None:
            points += [self.nominal + share * (self.values - self.nominal) for share in (0.5, 0.9)]
        loops = [(self.size_of(q), self.loop(q)) for q in points if self.size_of(q) < self.upper]
        found = [(size, loop.reservation) for size, loop in loops if loop and loop.reservation]
        return min(found, default=(inf, ""))

    def _search(self, size: float, thorough: bool) -> bool:
        """Return whether the ranges at a size hold an unstable plant. Raises `Halt` when late."""
        family = _Grown(self.grown(size), self.family.nominal, self._outside)
        seeds = (
            [] if self.values is None else [family.point(np.clip(self.values, *self.ends(size)))]
        )
        specimens = Specimens(family, self.variables, self._mu)
        bench = Bench(specimens, self.variables.initial, budget=self.budget)
        found = RangeSearch(bench, thorough, seeds).run(range(len(self._mu)))
        self.count += found.count
        suspects = [peaks[0][1] for peaks in found.peaks.values() if peaks and peaks[0][0] >= 1]
        suspects += [] if found.unstable is None else [found.unstable]
        unstable = any(self.offer(family.used(each)) for each in suspects)
        if not found.complete:
            raise Halt(Status.MAX_TIME)
        if not unstable:
            self.searched = max(self.searched, size)
        return unstable

    def _find_stops(self, size: float) -> None:
        """Move each end alone to where it is at a size, and stop it if the plant ends first."""
        ends = self.ends(size)
        moved = np.where(np.eye(len(self.nominal), dtype=bool), ends[:, None], self.nominal)
        for (side, index), end in np.ndenumerate(ends):
            start = float(self.given[side, index])
            if end == start or np.isfinite(self.stops[side, index]):
                continue

            def lacking(value: float, others: Array = self.nominal, index: int = index) -> bool:
                values = others.copy()
                values[index] = value
                return self.loop(values) is None

            if not lacking(end):
                continue
            step = _EDGE * float(start - self.nominal[index])
            last, beyond = _bisected(lacking, start, float(end), 0.0, abs(step))
            # A limit that moves with another parameter is no end of this one's range.
            if not all(lacking(beyond, others) for others in [*moved[0], *moved[1]]):
                continue
            # Most often a delay or a root ends at zero, and zero itself is allowed.
            at_zero = abs(last) <= abs(step) and not lacking(0.0)
            inside = last - step if abs(last - start) > abs(step) else start
            self.stops[side, index] = 0.0 if at_zero else inside


class _Grown(Family):
    """Parameters that are `outside` and give no plant are moved towards the centre."""

    def __init__(
        self, uncertain: Uncertain, nominal: PlantModel, outside: Callable[[Array], bool]
    ) -> None:
        super().__init__(uncertain, nominal)
        self._outside, self._used = outside, dict[Point, Array]()

    def used(self, point: Point) -> Array:
        """Return the parameters of the plant that `model` gave for a point."""
        return self._used.get(point, self.values(point))

    def model(self, point: Point, *, titled: bool = False) -> PlantModel:
        values, centre = self.values(point), self.values(self.centre)
        found, self._used[point] = self.nominal, centre
        share, step = 1.0, 1.0
        for _ in range(_RETREATS):
            trial = values if share == 1 else centre + share * (values - centre)
            step /= 2
            try:
                found, self._used[point] = self.model_for(trial), trial
            except Exception:
                if not self._outside(trial):
                    raise
                share -= step
            else:
                if share == 1:
                    break
                share += step
        return found


def _bisected(
    holds: Callable[[float], bool], no: float, yes: float, rtol: float, atol: float = 0.0
) -> tuple[float, float]:
    """Return two close numbers, of which a condition holds at the second only."""
    for _ in range(200):
        if abs(yes - no) <= atol + rtol * abs(yes):
            break
        middle = no / 2 + yes / 2
        no, yes = (no, middle) if holds(middle) else (middle, yes)
    return no, yes
