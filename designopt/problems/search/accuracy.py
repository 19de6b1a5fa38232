"""How accurately peaks can be, and need to be, located."""

from typing import NamedTuple

import numpy as np

from designopt._arrays import EPS, Array
from designopt.problems.search.regions import Hints, Request, Surface, cell_start

# Noise is measured on two rows of points (More and Wild, "Estimating computational noise", 2011).
# They are finer than any sample, and coarser than single precision. They begin a little way from
# the peak, which may be a kink.
_NOISE_PROBES = 1e-3 + np.outer([4e-6, 5e-7], np.arange(24)).reshape(-1, 1)
# The median size of a fourth difference of normal noise, in standard deviations.
_MEDIAN_DIFFERENCE = 0.6745 * 70**0.5
# Those of a smooth function are 8 ** 4 times as large on the coarser row; those of noise are alike.
_ALIKE = 10
_RESOLUTION = 1e-14  # of a height, as a share of the range of the values


class Accuracy(NamedTuple):
    """The scales of one search."""

    spread: float  # the range of the values
    floor: float  # differences up to this may be round-off or noise
    tolerance: float  # the error allowed in the height of a peak
    noise: float  # the measured standard deviation, or 0 if it is mere round-off

    @property
    def prominent(self) -> float:
        """How far a feature must stand out to be neither noise nor negligible."""
        return 1e-9 * self.spread + 10 * self.floor


def accuracy_of(
    surface: Surface, points: Array, values: Array, hints: Hints, request: Request, relative: float
) -> Accuracy:
    """Return the scales for a sample's `values`, if peaks are wanted to a `relative` accuracy."""
    heights = np.abs(values) if request.absolute else values
    point, piece = divmod(int(heights.argmax()), values.shape[1])
    top = float(heights[point, piece])
    level = abs(top)
    lowest = 0.0 if request.absolute else float(values.min())
    if lowest == -np.inf:
        lowest = values[values > -np.inf].min(initial=level)
    spread = top - lowest
    floor, noise = 4 * EPS * level + request.round_off, 0.0
    if hints.noisy or request.thorough:
        measured = _noise(surface, points[point], piece)
        noise = measured if measured > floor + _RESOLUTION * spread else 0.0
        hints.noisy, floor = noise > 0, floor + 3 * noise
    tolerance = relative * min(level, spread) + _RESOLUTION * spread + floor
    return Accuracy(spread, floor, tolerance, noise)


def _noise(surface: Surface, point: Array, piece: int) -> float:
    """Estimate the standard deviation of the noise in one piece near `point`."""
    inwards = np.where(point - cell_start(point) < 0.5, 1.0, -1.0)
    rows = surface(point + inwards * _NOISE_PROBES)[:, piece].reshape(2, -1)
    differences = np.sort(np.abs(np.diff(rows, 4)))
    coarse, fine = differences[:, differences.shape[1] // 2].tolist()
    alike = coarse < _ALIKE * fine and fine < _ALIKE * coarse
    return (coarse + fine) / 2 / _MEDIAN_DIFFERENCE if alike else 0.0
