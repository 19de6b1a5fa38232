"""The peaks of a function on the unit cube, where each value costs a closed loop.

The ascents and the scans along the axes are the core's. Its sweeps and its ways to finish a jammed
ascent take tens of thousands of values, so the simplex method of Nelder and Mead stands in.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.optimize

from designopt._arrays import Array
from designopt.problems.search.accuracy import Accuracy
from designopt.problems.search.ascent import ascend
from designopt.problems.search.exploration import Effort, Exploration, Peaks
from designopt.problems.search.regions import BROAD, Request

Landscape: TypeAlias = Callable[[Array], Array]  # from points, shape (m, s), to their heights

NOISE = 1e-8  # of a height: what the polish of peaks and the simulation of steps leave
_NEWTON_DIMENSIONS = 6  # beyond it a Hessian in all coordinates costs more than a whole sample
_SCANNED_DIMENSIONS = 3  # from here on a sample is too coarse to show every hill
_SCANS = Effort(0, 0, 0, 0, expanded=3, scanned=2, neighbours=3, ridges=0)
_MOST_LEAPS = 6
_SIMPLEX = 0.02  # its first size
_SIMPLEX_VALUES = 60  # for each coordinate
_FINEST = 1e-7  # the size of the simplex at which a jump is located


class Climber(Exploration):
    """Ascends one landscape, whose scale some `known` heights show."""

    def __init__(self, landscape: Landscape, known: Array, thorough: bool) -> None:
        finite = known[np.isfinite(known)]
        spread = float(np.ptp(finite))
        floor = NOISE * max(abs(float(finite.max())), float(finite.max() - np.median(finite)))
        accuracy = Accuracy(spread, floor, floor, 0.0)
        request = Request(absolute=False, variables=0, round_off=0.0, thorough=thorough)
        super().__init__(lambda points: landscape(points)[:, None], accuracy, request, _SCANS)
        self.landscape = landscape

    def peaks_from(self, starts: Array, scan: bool = False) -> Array:
        """Return the distinct local maxima that the `starts` lead to, the highest first."""
        count, dimension = starts.shape
        first = np.zeros(count, np.intp)
        peaks = Peaks(starts.copy(), self.landscape(starts), first, first + 1.0, first + BROAD)
        peaks = self.ascended(peaks, 1)
        if scan and dimension >= _SCANNED_DIMENSIONS:
            peaks = self.scanned(peaks)
        return peaks.places

    def ascended(self, starts: Peaks, ridges: int) -> Peaks:
        peaks = starts.select(starts.ranking())
        dimension = peaks.places.shape[1]
        if dimension > (_NEWTON_DIMENSIONS if self.request.thorough else 2):
            for k in range(len(peaks.places)):
                self._leap(peaks, k)
            peaks = peaks.select(peaks.ranking())
        doubtful, _ = ascend(self.evaluator(peaks), peaks.places, peaks.heights, self.accuracy)
        best = int(peaks.heights.argmax())
        if doubtful[best] and peaks.heights[best] > self.top:
            self._finish(peaks, best)
        self.top = max(self.top, peaks.heights[best])
        return peaks.select(peaks.ranking())

    def _leap(self, peaks: Peaks, k: int) -> None:
        """Move coordinates to the faces that are no lower, where most tolerances end anyway."""
        dimension = peaks.places.shape[1]
        each = np.arange(dimension)
        for _ in range(_MOST_LEAPS):
            here, height = peaks.places[k], peaks.heights[k]
            trials = np.tile(here, (2, dimension, 1))
            trials[:, each, each] = [[0.0], [1.0]]
            found = self.landscape(trials.reshape(-1, dimension)).reshape(2, -1)
            faces, gains = found.argmax(axis=0), found.max(axis=0) - height
            floor = self.accuracy.floor
            moving = gains > np.where(here % 1 == 0, floor, -floor)
            if not moving.any():
                return
            best = np.where(moving, gains, -np.inf).argmax()
            # Moves that each gain may lose together.
            options = np.array([np.where(moving, faces, here), trials[faces[best], best]])
            heights = self.landscape(options)
            chosen = int(heights[0] < heights[1] - floor)
            peaks.places[k], peaks.heights[k] = options[chosen], heights[chosen]

    def _finish(self, peaks: Peaks, k: int) -> None:
        """Go on from a ridge, a crease or a jump, without derivatives."""
        start = peaks.places[k].copy()
        free = np.flatnonzero((start % 1 != 0) | (start.size <= _NEWTON_DIMENSIONS))
        if not free.size:
            return

        def depth(coordinates: Array) -> float:
            point = start.copy()
            point[free] = coordinates
            return -float(self.landscape(point[None])[0])

        steps = np.diag(np.where(start[free] > 0.5, -_SIMPLEX, _SIMPLEX))
        options = {
            "initial_simplex": start[free] + np.r_[np.zeros((1, free.size)), steps],
            "maxfev": _SIMPLEX_VALUES * free.size,
            "xatol": _FINEST,
            "fatol": np.inf,
        }
        found = scipy.optimize.minimize(
            depth, start[free], method="Nelder-Mead", bounds=[(0, 1)] * free.size, options=options
        )
        if -found.fun > peaks.heights[k] + self.accuracy.floor:
            peaks.places[k, free], peaks.heights[k] = found.x, -found.fun
