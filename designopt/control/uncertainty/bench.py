"""Closes one controller around many plants of a family, and keeps what the gauges read."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from designopt._arrays import Array
from designopt._budget import UNLIMITED, Budget
from designopt.control.goals.goal import Goal
from designopt.control.loops.kinds import close
from designopt.control.structures.variables import Variables
from designopt.control.uncertainty.family import Family, Point
from designopt.control.uncertainty.gauges import Gauge, GoalValue, Reading, Specimen
from designopt.parallel.workers import Map

# Prepared plants are kept from round to round, up to about this many matrix entries and data.
_KEPT_ENTRIES, _OVERHEAD = 1_000_000, 1000
_WORTH_SENDING = 16  # small plants; fewer are closed in less time than a worker takes to answer
_BETWEEN_CLOCKS = 128  # plants that go to the workers at once, if there is a deadline


class Specimens:
    """The plants of a family, prepared for one structure and some goals."""

    def __init__(self, family: Family, variables: Variables, goals: Sequence[Goal] = ()) -> None:
        self.family, self.variables, self.goals = family, variables, list(goals)
        nominal = family.nominal
        data = 0 if nominal.frequencies is None else len(nominal.frequencies)
        self.size = _OVERHEAD + nominal.states**2 + data
        self.at = lru_cache(_KEPT_ENTRIES // self.size)(self._prepared)

    def __reduce__(self) -> tuple[Any, ...]:
        return Specimens, (self.family, self.variables, self.goals)

    def _prepared(self, point: Point) -> Specimen:
        return Specimen(self.family.model(point), self.variables, self.goals)

    def examine(
        self, x: Array, task: tuple[Point, list[Gauge]]
    ) -> tuple[bool, bool, list[Reading]]:
        """Return whether a loop is stable, whether that is in doubt, and some gauges' readings."""
        point, gauges = task
        specimen = self.at(point)
        try:
            with np.errstate(all="ignore"):
                loop = close(specimen.model, self.variables, x)
                readings = [gauge.read(specimen, loop) for gauge in gauges]
                final = any(isinstance(gauge, GoalValue) for gauge in gauges)
                return loop.stable, final and bool(loop.reservation), readings
        except Exception as error:
            self.family.locate(error, point)
            raise


class Bench:
    """The loops of one controller. No gauge is read twice on one plant.

    Attributes
    ----------
    stable : dict
        For each point that has been looked at, whether its loop is shown to be stable.
    doubtful : list of Point
        Where a loop counts as stable, but its data do not support a verdict.
    readings : dict
        For each gauge, its readings by point.
    """

    def __init__(
        self, specimens: Specimens, x: Array, mapper: Map = map, budget: Budget = UNLIMITED
    ) -> None:
        self.specimens, self.x, self.mapper, self.budget = specimens, x, mapper, budget
        self.stable: dict[Point, bool] = {}
        self.doubtful: list[Point] = []
        self.readings: dict[Gauge, dict[Point, Reading]] = {}

    def take(self, points: Sequence[Point], gauges: Sequence[Gauge]) -> None:
        """Read the gauges at some points. It raises `Halt` when the time is up."""
        known = {gauge: self.readings.setdefault(gauge, {}) for gauge in gauges}
        asked = ((p, [g for g in known if p not in known[g]]) for p in dict.fromkeys(points))
        tasks = [
            (point, lacking) for point, lacking in asked if lacking or point not in self.stable
        ]
        worthwhile = len(tasks) * self.specimens.size >= _WORTH_SENDING * _OVERHEAD
        mapper = self.mapper if worthwhile else map
        size = _BETWEEN_CLOCKS if self.budget.deadline < np.inf else len(tasks) + 1
        for first in range(0, len(tasks), size):
            batch = tasks[first : first + size]
            answers = mapper(partial(self.specimens.examine, self.x), batch)
            for (point, lacking), (stable, doubtful, readings) in zip(batch, answers, strict=True):
                self.stable[point] = stable
                self.doubtful += [point] * doubtful
                for gauge, reading in zip(lacking, readings, strict=True):
                    known[gauge][point] = reading
                self.budget.check_time()

    def read(self, points: Sequence[Point], gauge: Gauge) -> list[Reading]:
        """Return one gauge's readings at some points."""
        self.take(points, [gauge])
        return [self.readings[gauge][point] for point in points]

    def heights(self, points: Sequence[Point], gauge: Gauge) -> Array:
        """Return the heights of those readings."""
        return np.array([each.height for each in self.read(points, gauge)])
