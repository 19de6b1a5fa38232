"""The test that the upper bound on mu stays below 1 between the frequencies of a grid too.

Any constant scaling gives an upper bound, and the Hamiltonian level-set test finds all the
intervals on which that is below 1. So the band is covered by such intervals, each with the scaling
that is best in the middle of a gap that the earlier ones left.
"""

from typing import NamedTuple

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.mu import Blocks, upper_bound
from designopt.control.linsys.peaks import Band, Curve, crossings
from designopt.control.linsys.response import INFINITE, gains

_NARROWEST = 1e-13  # of a gap, relative to its frequency; round-off decides within it
# The best scaling of a triangular matrix is infinite, and would ruin the Hamiltonian. Its logarithm
# is cut to the first of these that costs at most a share of the room below 1.
_CAPS, _SHARE = (3.0, 6.0, 12.0, 24.0), 0.1


class Sweep(NamedTuple):
    """Frequencies at which the bound reaches 1, and whether the whole band is below."""

    above: Array
    covered: bool


def sweep(
    curve: Curve, system: Matrices, dt: float, blocks: Blocks, grid: Array, most_tests: int
) -> Sweep:
    """Cover the band between the ends of a sorted grid, for the `system` whose `curve` is given."""
    gaps, tests, on_grid = [(grid[0], grid[-1])], 0, curve(grid)
    while gaps and tests < most_tests:
        lows, highs = np.array(gaps).T
        # An infinite gap is entered at the grid's last point, or a little past its own start.
        inner = np.maximum(lows, grid[grid < INFINITE].max(initial=1.0))
        omega = _middles(lows, np.where(highs < INFINITE, highs, 16 * inner))
        values, lefts, rights = _scalings(curve(omega), blocks)
        if not (values < 1).all():
            return Sweep(omega[~(values < 1)], False)
        tests, earlier, gaps = tests + len(gaps), gaps, []
        for (low, high), middle, left, right in zip(earlier, omega, lefts, rights, strict=True):
            a, b, c, d = system
            scaled = Matrices(a, b * right, left[:, None] * c, left[:, None] * d * right)
            edges = np.r_[crossings(scaled, dt, 1.0), middle]
            edges = np.unique(np.r_[low, edges[(edges > low) & (edges < high)], high])
            probes = _middles(edges[:-1], np.where(edges[1:] < INFINITE, edges[1:], 4 * edges[:-1]))
            open_ = ~(gains(left[:, None] * curve(probes) * right) < 1)
            # The grid stands guard over a crossing that round-off has hidden.
            inside = (grid > low) & (grid < high)
            missed = grid[inside][~(gains(left[:, None] * on_grid[inside] * right) < 1)]
            open_[edges.searchsorted(missed) - 1] = True
            gaps += _joined(edges, open_, middle)
    return Sweep(np.zeros(0), not gaps)


def _middles(lows: Array, highs: Array) -> Array:
    return np.where(lows > 0, np.sqrt(lows * highs), highs / 4)


def _scalings(m: Array, blocks: Blocks) -> tuple[Array, Array, Array]:
    """Return the bounds, and moderate scalings D and 1 / D that nearly attain them."""
    values, left, right, _ = upper_bound(m, blocks, 1e-9)
    with np.errstate(all="ignore"):
        # The last block has the scaling 1, so what divides its columns is the bound alone.
        logs = np.log(left), np.log(right / right[:, -1:])
        left, right = np.exp(logs[0]), np.exp(logs[1])
        for cap in reversed(_CAPS):
            rows, columns = (np.exp(np.clip(each, -cap, cap)) for each in logs)
            good = gains(rows[:, :, None] * m * columns[:, None]) <= values + _SHARE * (1 - values)
            left[good], right[good] = rows[good], columns[good]
    return values, left, right


def _joined(edges: Array, open_: Array, middle: float) -> list[Band]:
    """Return the runs of open intervals. They are split at the `middle`, so that gaps shrink."""
    gaps: list[Band] = []
    for low, high in zip(edges[:-1][open_].tolist(), edges[1:][open_].tolist(), strict=True):
        if gaps and gaps[-1][1] == low != middle:
            low = gaps.pop()[0]
        gaps.append((low, high))
    return [(low, high) for low, high in gaps if high - low > _NARROWEST * high]
