"""Find every peak of a function on a union of intervals."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from designopt._arrays import EPS, Array, Rows
from designopt.problems.index_sets import Cells
from designopt.problems.search.regions import (
    Found,
    Hints,
    Region,
    Request,
    Surface,
    as_sites,
    every_piece,
    heights_at,
    pieces_of,
    squared_distances,
    undefined,
)

_THOROUGH = 16_384
_DENSEST = 2**17
# Around a parabola's vertex at several scales, so that one round gains two digits or more...
_AROUND = np.array([-1 / 16, -1 / 128, -1 / 2048, 0, 1 / 2048, 1 / 128, 1 / 16])
# ...and evenly through the bracket, so that a kink or a jump is also closed in on.
_ACROSS = np.array([0.2, 0.4, 0.6, 0.8])
# Around the last peaks, in grid spacings. With no wide gap between rungs, round-off on the
# innermost cannot pass for a peak that is really further out.
_LADDER = np.array([-0.1, -3e-3, -1e-4, -3e-6, 0, 3e-6, 1e-4, 3e-3, 0.1])


class Intervals(Region):
    """Cells in which one coordinate varies.

    Cell j is laid on the coordinates 2j to 2j + 1, so that one call serves them all.
    """

    dimension = 1

    def __init__(self, parts: Sequence[Cells], shape: tuple[int, ...]) -> None:
        lower = np.concatenate([each.lower for each in parts])
        upper = np.concatenate([each.upper for each in parts])
        self.count = len(lower)
        self.corners = lower if shape else None
        self.axes = (upper > lower).argmax(axis=1)
        self.ends = np.array([lower, upper])[:, np.arange(self.count), self.axes]
        self.log = np.concatenate([np.full(len(each.lower), each.log.any()) for each in parts])
        self.scaled = np.where(self.log, np.log(np.where(self.log, self.ends, 1.0)), self.ends)
        self.any_log = bool(self.log.any())

    def points(self, coordinates: Array) -> Array:
        position = coordinates.reshape(-1)
        cell: Any = 0
        if self.count > 1 or self.corners is not None:
            cell = (position / 2).astype(np.intp)
            position = position - 2 * cell
        low, high = self.ends[:, cell]
        if self.any_log:
            y = self.scaled[0, cell] * (1 - position) + self.scaled[1, cell] * position
            y = np.exp(y, out=y, where=self.log[cell]).clip(low, high)
            y = np.where(position == 0, low, np.where(position == 1, high, y))
        else:
            y = np.minimum(np.maximum(low * (1 - position) + high * position, low), high)
        if self.corners is None:
            return y
        points = self.corners[cell]
        points[np.arange(y.size), self.axes[cell]] = y
        return points

    def search(self, surface: Surface, hints: Hints, request: Request) -> Found:
        absolute, thorough = request.absolute, request.thorough
        offered = 3 * request.variables + 12
        steps = min(offered * max(3, -(-128 // offered)) * 2**hints.level, _DENSEST)
        steps -= steps % offered
        grid, nodes = _nodes(self.count, offered, steps, thorough)
        anchors = hints.anchors
        if hints.peaks.size or hints.pinned.size or anchors.size:
            ladders = hints.peaks[:, :1] + _LADDER / steps
            start = 2 * np.floor(hints.peaks[:, :1] / 2)
            ladders = np.minimum(np.maximum(ladders, start), start + 1)
            nodes = np.concatenate((nodes, ladders.ravel(), hints.pinned[:, 0], anchors[:, 0]))
            nodes.sort()
            nodes = nodes[np.append(True, nodes[1:] > nodes[:-1])]
        values = surface(nodes)
        if (trouble := undefined(nodes, np.abs(values) if absolute else values)) is not None:
            return trouble

        at, pieces, signs, sides = _local_maxima(nodes, values, self.count, absolute)
        heights = signs * values[at, pieces]
        most = 5000 if thorough else 4 * request.variables + 100
        if at.size > most:
            keep = np.sort(np.argpartition(2 * heights - sides.min(axis=0), -most)[-most:])
            at, pieces, signs, heights = at[keep], pieces[keep], signs[keep], heights[keep]
            sides = sides[:, keep]
        peaks = nodes[at]
        level = abs(heights.max())
        spread = heights.max() - (0.0 if absolute else values[values > -np.inf].min(initial=level))
        tolerance = (
            1e-11 * min(level, spread) + 4 * EPS * level + request.round_off + 1e-14 * spread
        )
        inner = (peaks % 1 != 0).nonzero()[0]
        if inner.size:
            bracket = nodes[at[inner, None] + np.arange(-1, 2)]
            levels = np.array([sides[0, inner], heights[inner], sides[1, inner]]).T
            peaks[inner], heights[inner] = _polish(
                surface, bracket, levels, pieces[inner], signs[inner], tolerance
            )

        # Peaks that coincide, to within round-off in the values, count once.
        if peaks.size > 1:
            twin = (peaks[1:] - peaks[:-1] < 3e-5 / steps) & (signs[1:] == signs[:-1])
            twin &= (np.abs(heights[1:] - heights[:-1]) <= tolerance) & (pieces[1:] == pieces[:-1])
            if twin.any():
                first_lower = heights[:-1] < heights[1:]
                keep = ~(
                    np.append(twin & first_lower, False) | np.append(False, twin & ~first_lower)
                )
                peaks, heights, pieces, signs = (a[keep] for a in (peaks, heights, pieces, signs))
        sites = as_sites(peaks[:, None], pieces)
        if anchors.size:
            anchors = anchors[squared_distances(anchors, sites).min(axis=1) > (0.1 / steps) ** 2]
        on_grid = values[nodes.searchsorted(grid)].reshape(-1)
        anchored = values[nodes.searchsorted(anchors[:, 0]), pieces_of(anchors)]
        return Found(
            np.concatenate((every_piece(grid[:, None], values.shape[1]), anchors, sites)),
            np.concatenate((on_grid, anchored, signs * heights)),
            on_grid.size, signs, nodes.size,
        )  # fmt: skip


def _local_maxima(
    nodes: Array, values: Array, count: int, absolute: bool
) -> tuple[Rows, Rows, Array, Array]:
    """Return the nodes, pieces and signs of the sample's peaks, and the heights on either side."""
    values = values.T
    signs = np.where(values < 0, -1.0, 1.0) if absolute else np.ones(values.shape)
    heights = np.abs(values) if absolute else values
    sides = np.full((2, *values.shape), -np.inf)
    np.multiply(signs[:, 1:], values[:, :-1], out=sides[0, :, 1:])
    np.multiply(signs[:, :-1], values[:, 1:], out=sides[1, :, :-1])
    if count > 1:
        starts = nodes.searchsorted(2.0 * np.arange(1, count))
        sides[0][:, starts] = sides[1][:, starts - 1] = -np.inf
    pieces, at = ((heights > sides[0]) & (heights >= sides[1])).nonzero()
    if not at.size:
        pieces = at = np.zeros(1, np.intp)
    return at, pieces, signs[pieces, at], sides[:, pieces, at]


def _polish(
    surface: Surface, bracket: Array, levels: Array, pieces: Rows, signs: Array, tolerance: float
) -> tuple[Array, Array]:
    """Shrink all brackets at once, until none can hide a value higher by `tolerance`."""
    live = np.arange(len(bracket))
    places, heights = bracket, levels
    for _ in range(60):
        left, right = places[:, 1] - places[:, 0], places[:, 2] - places[:, 1]
        rise, fall = (
            (heights[:, 1] - heights[:, 0]) / left,
            (heights[:, 1] - heights[:, 2]) / right,
        )
        # Near a peak the curve is concave, so it stays under each side's slope carried on.
        hidden = np.maximum(rise * right, fall * left)
        width = left + right
        going = (hidden > tolerance) & (width > 8 * EPS * places[:, 2] + 1e-18)
        if not going.all():
            bracket[live], levels[live] = places, heights
            if not going.any():
                break
            live, places, heights = live[going], places[going], heights[going]
            left, right, rise, fall, width = (a[going] for a in (left, right, rise, fall, width))
        vertex = places[:, 1] + (rise * right - fall * left) / (2 * (rise + fall))
        vertex = np.where(vertex == vertex, vertex, places[:, 1])
        low, high = places[:, :1], places[:, 2:]
        trials = np.concatenate(
            (vertex[:, None] + width[:, None] * _AROUND, low + width[:, None] * _ACROSS), axis=1
        )
        trials = np.minimum(np.maximum(trials, low), high)
        found = heights_at(surface, trials, pieces[live], signs[live])
        if not found.max() < np.inf:
            worst = np.unravel_index(np.argmin(found < np.inf), found.shape)
            bracket[live[worst[0]], 1], levels[live[worst[0]], 1] = trials[worst], np.nan
            break
        trials = np.concatenate((places[:, 1:2], trials, low, high), axis=1)
        found = np.concatenate((heights[:, 1:2], found, heights[:, ::2]), axis=1)
        each = np.arange(live.size)[:, None]
        chosen = np.empty((live.size, 3), np.intp)
        chosen[:, 1] = found[:, :-2].argmax(axis=1)
        offsets = trials - trials[each, chosen[:, 1:2]]
        chosen[:, 0] = np.where(offsets < 0, offsets, -np.inf).argmax(axis=1)
        chosen[:, 2] = np.where(offsets > 0, offsets, np.inf).argmin(axis=1)
        places, heights = trials[each, chosen], found[each, chosen]
    else:
        bracket[live], levels[live] = places, heights
    return bracket[:, 1], levels[:, 1]


@lru_cache(maxsize=32)
def _nodes(count: int, offered: int, steps: int, thorough: bool) -> tuple[Array, Array]:
    """Return the grid that is offered as pieces, and the finer one that is searched."""

    def spaced(number: int) -> Array:
        # Half-way to Chebyshev spacing: the ripples of an approximation crowd at the ends.
        even = np.linspace(0, 1, number + 1)
        return (even + np.sin(np.pi / 2 * even) ** 2) / 2

    nodes = spaced(steps)
    grid = nodes[:: steps // offered]
    edge = np.geomspace(1e-7, 0.3 / steps, 5)
    if thorough:
        edge = np.geomspace(1e-12, 0.3 / steps, 60)
        nodes = np.concatenate((nodes, np.linspace(0, 1, max(_THOROUGH, 8 * steps + 2))))
    nodes = np.concatenate((nodes, edge, 1 - edge))
    starts = 2.0 * np.arange(count)[:, None]
    return (grid + starts).ravel(), np.unique(nodes + starts)
