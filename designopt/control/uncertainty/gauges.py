"""What the search of the ranges measures on the loop around one plant. Higher is worse."""

from abc import ABC, abstractmethod
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

import attrs
import numpy as np

from designopt import Context
from designopt._arrays import TINY, Array
from designopt.control.goals.goal import Goal, meter_of, opening_of
from designopt.control.goals.meter import Meter
from designopt.control.goals.relaxable import Relaxable
from designopt.control.linsys.peaks import find_peaks, within
from designopt.control.linsys.response import continuous_poles
from designopt.control.loops.kinds import Opening, close
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability, PlantModel
from designopt.control.structures.variables import Variables

_NOTHING = np.zeros(0)
_POLISH = 1e-10  # the relative accuracy of the closest approach to -1
_MOST_APPROACHES = 12


class Reading(NamedTuple):
    """A gauge's height on one loop, and the local peaks of which it is the highest.

    A peak's place is the binary logarithm of its frequency or time, or twice a value's position.
    """

    height: float
    places: Array = _NOTHING
    heights: Array = _NOTHING


class Specimen:
    """One plant of a family, with what is prepared for it whatever the controller's parameters."""

    def __init__(self, model: PlantModel, variables: Variables, goals: list[Goal]) -> None:
        self.model, self.variables, self.goals = model, variables, goals
        self._meters: dict[int, tuple[Meter, Opening | None]] = {}

    @cached_property
    def approximation(self) -> PlantModel | None:
        """A rational model whose poles are close to this plant's, if there is one."""
        return self.model.rational_approximation()

    def poles(self, loop: Loop) -> Array:
        """Return the loop's poles in the s-plane, or those of an approximation; perhaps none."""
        if "guide poles" not in loop.memo:
            guide: Loop | None = loop
            if not self.model.offers(Capability.POLES):
                model = self.approximation
                guide = None if model is None else close(model, self.variables, loop.x)
            poles = guide.poles if guide is not None and guide.defined else _NOTHING
            loop.memo["guide poles"] = continuous_poles(poles, loop.dt)
        return loop.memo["guide poles"]

    def meter(self, goal: int) -> Meter:
        """Return a goal's meter."""
        if goal not in self._meters:
            opening = opening_of(self.goals[goal], self.model, self.variables)
            model = self.model if opening is None else opening.model
            self._meters[goal] = meter_of(self.goals[goal], model), opening
        return self._meters[goal][0]

    def seen(self, goal: int, loop: Loop) -> tuple[Meter, Loop]:
        """Return that, and the loop that it looks at."""
        meter, opening = self.meter(goal), self._meters[goal][1]
        return meter, loop if opening is None else opening.of(loop)


class Gauge(ABC):
    """One thing to maximise over the ranges."""

    @abstractmethod
    def read(self, specimen: Specimen, loop: Loop) -> Reading:
        """Measure a loop. A height of -inf says nothing of it."""


@attrs.frozen
class Abscissa(Gauge):
    """The spectral abscissa: the largest real part of a pole. The loop need not be stable."""

    def read(self, specimen: Specimen, loop: Loop) -> Reading:
        poles = specimen.poles(loop)
        return Reading(poles.real.max(initial=-inf), np.log2(np.abs(poles) + TINY), poles.real)


@attrs.frozen
class PoleBarrier(Gauge):
    """Minus the sum of the logarithms of the decay rates.

    A slow pole hides all others from the spectral abscissa, and here it only adds a constant.
    """

    def read(self, specimen: Specimen, loop: Loop) -> Reading:
        rates = -specimen.poles(loop).real
        return Reading(-np.log(np.maximum(rates, TINY)).sum() if rates.size else -inf)


@attrs.frozen
class Approach(Gauge):
    """Minus the least size of det(I + G K), which is zero where a stable loop turns unstable."""

    def read(self, specimen: Specimen, loop: Loop) -> Reading:
        if not loop.stable:
            return Reading(-inf)

        def inverse(omega: Array) -> Array:
            return 1 / loop.return_difference(omega)[:, None, None]

        grid = loop.frequencies()
        if loop.resolution is not None:
            grid = within(grid, loop.band)
        sizes = np.nan_to_num(np.abs(inverse(grid)).ravel())
        omega = find_peaks(inverse, grid, sizes, _POLISH, _MOST_APPROACHES, loop.resolution)
        heights = -np.abs(loop.return_difference(omega)) if omega.size else _NOTHING
        return Reading(np.fmax.reduce(heights, initial=-inf), np.log2(omega + TINY), heights)


@attrs.frozen
class GoalPeaks(Gauge):
    """A goal as tuning sees it.

    With a `level`, a goal that jumps is replaced by a continuous function that shows a jump past
    that level coming.
    """

    goal: int
    level: float | None = None

    def read(self, specimen: Specimen, loop: Loop) -> Reading:
        meter, loop = specimen.seen(self.goal, loop)
        if not loop.stable:
            return Reading(inf)
        if self.level is not None and isinstance(meter, Relaxable):
            meter = meter.held_to(self.level)
        pieces = meter.pieces(loop, Context.unbounded(loop.x.size))
        places = [_place(pieces.label(row)[1], loop.dt) for row in range(pieces.values.size)]
        return Reading(pieces.value, np.array(places), pieces.values)


@attrs.frozen
class GoalValue(Gauge):
    """A goal as the verdict measures it."""

    goal: int

    def read(self, specimen: Specimen, loop: Loop) -> Reading:
        meter, loop = specimen.seen(self.goal, loop)
        return Reading(meter.verified(loop)[0] if loop.stable else inf)


def _place(label: Any, dt: float) -> float:
    if label is None:
        return np.nan
    if isinstance(label, int):
        return 2.0 * label
    if isinstance(label, complex):
        label = continuous_poles(np.array(label), dt)
    return float(np.log2(np.clip(abs(label), TINY, 1 / TINY)))
