"""Find the peaks of a function on a box: sample it, then climb from many points at once."""

from functools import lru_cache
from typing import Any

import numpy as np

from designopt._arrays import EPS, Array
from designopt.problems.index_sets import Box
from designopt.problems.search.ascent import climb, scan_axes
from designopt.problems.search.regions import (
    Curve,
    Found,
    Hints,
    Region,
    squared_distances,
    undefined,
)

_SAME_PEAK = 1e-4**2


class BoxRegion(Region):
    """A box, as the unit cube in those of its dimensions that have width."""

    stride = 0.05

    def __init__(self, box: Box) -> None:
        self.lower, self.upper = np.array(box.lower), np.array(box.upper)
        self.wide = self.upper > self.lower
        self.dimension = int(self.wide.sum())

    def points(self, coordinates: Array) -> Array:
        position = coordinates
        if self.dimension < self.wide.size:
            position = np.zeros((len(coordinates), self.wide.size))
            position[:, self.wide] = coordinates
        y = self.lower * (1 - position) + self.upper * position
        return np.minimum(np.maximum(y, self.lower), self.upper)

    def search(
        self, curve: Curve, hints: Hints, *, absolute: bool, variables: int, noise: float,
        thorough: bool,
    ) -> Found:  # fmt: skip
        def surface(coordinates: Array) -> Array:
            return curve(self.points(coordinates))

        size = max(300, 20 * variables, 100 * self.dimension) * 2 ** min(hints.level, 6)
        grid = _offered(self.dimension, 3 * variables + 12)
        sample, side = _sample(self.dimension, max(20_000, 4 * size) if thorough else size)
        seeds = np.concatenate((hints.peaks, hints.pinned))
        everything = np.concatenate((grid, hints.anchors, seeds, sample))
        values = surface(everything)
        if (trouble := undefined(everything, np.abs(values) if absolute else values)) is not None:
            return trouble
        fixed, first = len(grid) + len(hints.anchors), len(everything) - len(sample)

        most = 4 * variables + (200 if thorough else 12)
        starts = [np.arange(len(grid), first)]
        for sign in (1.0, -1.0) if absolute else (1.0,):
            heights = sign * values[first:]
            tops = (
                _grid_maxima(heights, side, self.dimension)
                if side
                else _spaced(sample, heights, most)
            )
            tops = tops[heights[tops] >= 0] if absolute else tops
            starts.append(first + tops[np.argsort(-heights[tops])[:most]])
        starts.append((np.abs(values) if absolute else values).argmax(0, keepdims=True))
        at = np.unique(np.concatenate(starts))
        signs = np.where(absolute & (values[at] < 0), -1.0, 1.0)
        heights = signs * values[at]
        level = abs(heights.max())
        spread = heights.max() - (0.0 if absolute else values[values > -np.inf].min(initial=level))
        tolerance = 1e-13 * min(level, spread) + 2 * EPS * level + noise + 1e-15 * spread
        peaks, heights = climb(surface, everything[at], heights, signs, tolerance, spread)

        if self.dimension > 3 and heights.max() < np.inf:
            best = np.argsort(-heights)[: 10 if thorough else 3]
            scanned, reached = scan_axes(
                surface, peaks[best], heights[best], signs[best], tolerance
            )
            if (higher := reached > heights[best]).any():
                turned = signs[best][higher]
                scanned, reached = climb(
                    surface, scanned[higher], reached[higher], turned, tolerance, spread
                )
                peaks = np.concatenate((peaks, scanned))
                heights, signs = np.append(heights, reached), np.append(signs, turned)

        order = np.argsort(np.where(heights == heights, -heights, -np.inf), kind="stable")
        peaks, heights, signs = peaks[order], heights[order], signs[order]
        twins: Any = np.tril(squared_distances(peaks, peaks) < _SAME_PEAK, -1).any(axis=1)
        keep = (~twins).nonzero()[0][: 2 * most]
        peaks, heights, signs = peaks[keep], heights[keep], signs[keep]
        rows = np.arange(fixed)
        if len(hints.anchors):
            apart = squared_distances(hints.anchors, peaks).min(axis=1) > 100 * _SAME_PEAK
            rows = rows[np.append(np.ones(len(grid), bool), apart)]
        return Found(
            np.concatenate((everything[rows], peaks)),
            np.concatenate((values[rows], signs * heights)),
            len(grid), signs, len(everything),
        )  # fmt: skip


def _scattered(dimension: int, count: int) -> Array:
    """An even scatter (Kronecker's), pushed outwards so that faces and edges get points."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (dimension + 1))
    steps = root ** -np.arange(1.0, dimension + 1)
    if dimension > 6:
        points: Array = np.random.default_rng(0).random((count, dimension))
    else:
        points = (0.5 + np.arange(count)[:, None] * steps) % 1
    return np.clip(1.3 * points - 0.15, 0.0, 1.0)


def _corners(dimension: int, most: int) -> Array:
    if 2**dimension <= most:
        return np.indices((2,) * dimension).reshape(dimension, -1).T.astype(float)
    return np.random.default_rng(1).integers(0, 2, (most, dimension)).astype(float)


@lru_cache(maxsize=32)
def _offered(dimension: int, count: int) -> Array:
    return np.concatenate((_corners(dimension, 64), _scattered(dimension, count)))


@lru_cache(maxsize=32)
def _sample(dimension: int, count: int) -> tuple[Array, int]:
    """Return about `count` points, and their number a side if they form a grid, else 0."""
    side = round(count ** (1 / dimension))
    if side >= 7:
        return np.indices((side,) * dimension).reshape(dimension, -1).T / (side - 1), side
    return np.concatenate((_corners(dimension, count), _scattered(dimension, count))), 0


def _grid_maxima(heights: Array, side: int, dimension: int) -> Array:
    cube = heights.reshape((side,) * dimension)
    highest = cube
    for axis in range(dimension):
        before = highest.swapaxes(0, axis)
        after = before.copy()
        np.maximum(after[1:], before[:-1], out=after[1:])
        np.maximum(after[:-1], before[1:], out=after[:-1])
        highest = after.swapaxes(0, axis)
    return (cube >= highest).ravel().nonzero()[0]


def _spaced(sample: Array, heights: Array, most: int) -> Array:
    """Return high points of a scattered sample that have no higher one among their neighbours."""
    top = np.argsort(-heights)[: min(6 * most, 800)]
    distances = squared_distances(sample[top], sample[top])
    distances[np.triu_indices(top.size)] = np.inf
    # The points farthest from any higher point head their own hills.
    return top[np.argsort(-distances.min(axis=1), kind="stable")[:most]]
