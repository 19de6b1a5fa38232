"""Search the regions of an index set for the peaks of a family, within a run's budget."""

import time
from functools import partial
from typing import Any

import numpy as np

from designopt._arrays import EPS, Array
from designopt.problems.context import Context
from designopt.problems.family import Family
from designopt.problems.index_sets import Cells, IndexSet, Points, cells, samples_of
from designopt.problems.search.boxes import BoxRegion
from designopt.problems.search.frugal import FrugalRegion
from designopt.problems.search.intervals import THOROUGH_STEPS, Intervals
from designopt.problems.search.regions import (
    Found,
    Hints,
    PointRegion,
    Region,
    Request,
    Surface,
    Undefined,
)
from designopt.problems.search.tracking import recover, remember

_BATCH = 4200  # index points a call, which bounds the user's temporary arrays
_FIRST_BATCH = 8  # under a deadline, until the function's speed is known
_SHORTEST_CALL = 0.01  # seconds; shorter calls would not keep a deadline noticeably better


def is_frugal(part: IndexSet) -> bool:
    """Whether a part of an index set has fewer `samples` than any default search takes."""
    return (samples_of(part) or THOROUGH_STEPS) < THOROUGH_STEPS


def _continua(index_set: IndexSet) -> list[Region]:
    """Return the regions of the intervals and boxes. Lines with equal samples share one."""
    regions: list[Region] = []
    lines: dict[int | None, list[Cells]] = {}
    for part in index_set.parts:
        if isinstance(part, Points):
            continue
        own, count = cells(part), samples_of(part)
        if own.wide.sum() == 1 and not is_frugal(part):
            lines.setdefault(count, []).append(own)
            continue
        for lower, upper in zip(own.lower, own.upper, strict=True):
            box = BoxRegion(lower, upper, own.log, count)
            regions.append(
                FrugalRegion(box, part.shape, count) if count and is_frugal(part) else box
            )
    return regions + [Intervals(own, index_set.shape, count) for count, own in lines.items()]


class Sampler:
    """Searches the regions of one index set for the peaks of one family."""

    def __init__(self, family: Family, index_set: IndexSet, absolute: bool) -> None:
        self.family, self.absolute = family, absolute
        parts = index_set.parts
        continuous = [cells(each) for each in parts if not isinstance(each, Points)]
        self.regions = _continua(index_set)
        self.continuous = len(self.regions)
        if arrays := [each.array for each in parts if isinstance(each, Points)]:
            self.regions.append(PointRegion(np.concatenate(arrays)))
        self.rate = 0.0  # points a second in the last call, if there is a deadline
        shapes = [array.tobytes() for each in continuous for array in each]
        self.key = shapes, [samples_of(each) for each in parts], len(self.regions)

    def hints(self, context: Context) -> list[Hints]:
        """Return each region's hints; those of a run over another index set are dropped."""
        memory = context.memory
        if memory.get("index_set") != self.key:
            memory["index_set"] = self.key
            memory["hints"] = [Hints.none(region.dimension) for region in self.regions]
        return memory["hints"]

    def values(self, x: Array, y: Array, context: Context, matrices: Any = None) -> Array:
        """Return the family's values, in counted calls. `matrices` are those at `y`, if known."""
        family, deadline = self.family, context._budget.deadline
        # A function on Points alone may rely on getting them all, in their order.
        timed = deadline < np.inf and self.continuous and family.vectorized
        size = _BATCH if self.continuous else len(y)
        blocks, done = [], 0
        while done < len(y):
            if timed:
                started = time.time()
                allowed = max((deadline - started) / 2, _SHORTEST_CALL)
                size = int(min(self.rate * allowed + 1, _BATCH)) if self.rate else _FIRST_BATCH
            batch = slice(done, done + size)
            points = y[batch]
            blocks.append(family.counted_values(x, points, family.part(matrices, batch), context))
            done += len(points)
            if timed:
                self.rate = len(points) / max(time.time() - started, 1e-6)
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def search(self, x: Array, context: Context) -> list[Found]:
        """Search every region."""
        hints = self.hints(context)
        return [self._ordinary(x, context, index, each) for index, each in enumerate(hints)]

    def _ordinary(self, x: Array, context: Context, index: int, hints: Hints) -> Found:
        found = self._search(x, context, index, hints, False)
        if self._recover(x, context, index, hints, found, False):
            found = self._search(x, context, index, hints, False)
            remember(hints, found, x)
        return found

    def search_again(
        self, x: Array, context: Context, index: int, earlier: Found, *, thorough: bool
    ) -> Found:
        """Search one region for all that is known now, given an `earlier` search at this `x`."""
        hints = self.hints(context)[index]
        self._recover(x, context, index, hints, earlier, True)
        accepted, hints.peaks = hints.peaks, earlier.peaks
        try:
            found = self._search(x, context, index, hints, thorough)
        finally:
            hints.peaks = accepted
        remember(hints, found, x)
        return found

    def _search(
        self, x: Array, context: Context, index: int, hints: Hints, thorough: bool
    ) -> Found:
        steepness = context.memory.get("steepness")
        round_off = 0.0 if steepness is None else EPS * float(steepness @ np.abs(x))
        request = Request(
            self.absolute, x.size, round_off, thorough, x, context._tol, context._objective,
            context._probing and len(hints.peaks) > 0,
        )  # fmt: skip
        try:
            with np.errstate(all="ignore"):
                return self.regions[index].search(self._surface(index, context, x), hints, request)
        except Undefined as undefined:
            return undefined.found

    def _recover(
        self, x: Array, context: Context, index: int, hints: Hints, found: Found, thorough: bool
    ) -> bool:
        """Note the narrow peaks in `found`, and return whether others have been followed to `x`."""
        if not (lacking := remember(hints, found, x)):
            return False
        surface_at = partial(self._surface, index, context)
        with np.errstate(all="ignore"):
            return recover(lacking, surface_at, x, found.noise, thorough=thorough)

    def _surface(self, index: int, context: Context, x: Array) -> Surface:
        def surface(coordinates: Array) -> Array:
            values = self.values(x, self.regions[index].points(coordinates), context)
            heights = np.abs(values) if self.absolute else values
            if index < self.continuous and not heights.max() < np.inf:
                point, piece = divmod(int(np.argmin(heights < np.inf)), values.shape[1])
                raise Undefined(np.append(coordinates[point], piece), values[point, piece])
            return values

        return surface
