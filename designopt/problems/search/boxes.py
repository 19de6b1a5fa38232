"""Find the peaks of a function on a box: sample it, then climb from many points at once."""

from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from designopt._arrays import EPS, Array
from designopt.problems.search.ascent import ascend, scan_axes
from designopt.problems.search.regions import (
    Found,
    Hints,
    Region,
    Request,
    Surface,
    as_sites,
    every_piece,
    pieces_of,
    squared_distances,
    undefined,
)

_SAME_PEAK = 1e-4**2


class BoxRegion(Region):
    """A box, as the unit cube in those of its dimensions that have width."""

    stride = 0.05

    def __init__(self, lower: Array, upper: Array, log: Array) -> None:
        self.lower, self.upper, self.log = lower, upper, log.nonzero()[0]
        self.wide = upper > lower
        self.dimension = int(self.wide.sum())

    def points(self, coordinates: Array) -> Array:
        position = coordinates
        if self.dimension < self.wide.size:
            position = np.zeros((len(coordinates), self.wide.size))
            position[:, self.wide] = coordinates
        y = self.lower * (1 - position) + self.upper * position
        if self.log.size:
            low, high, along = self.lower[self.log], self.upper[self.log], position[:, self.log]
            y[:, self.log] = low ** (1 - along) * high**along
        return np.minimum(np.maximum(y, self.lower), self.upper)

    def search(self, surface: Surface, hints: Hints, request: Request) -> Found:
        absolute, variables, thorough = request.absolute, request.variables, request.thorough
        size = max(300, 20 * variables, 100 * self.dimension) * 2 ** min(hints.level, 6)
        grid = _offered(self.dimension, 3 * variables + 12)
        sample, side = _sample(self.dimension, max(20_000, 4 * size) if thorough else size)
        seeds = np.concatenate((hints.anchors, hints.peaks, hints.pinned))
        everything = np.concatenate((grid, seeds[:, :-1], sample))
        values = surface(everything)
        if (trouble := undefined(everything, np.abs(values) if absolute else values)) is not None:
            return trouble
        count, first = values.shape[1], len(everything) - len(sample)

        most = 4 * variables + (200 if thorough else 12)
        seeded = np.arange(len(grid), first) * count + pieces_of(seeds)
        starts = [seeded]
        for piece, sign in product(range(count), (1.0, -1.0) if absolute else (1.0,)):
            heights = sign * values[first:, piece]
            tops = (
                _grid_maxima(heights, side, self.dimension)
                if side
                else _spaced(sample, heights, most)
            )
            tops = tops[heights[tops] >= 0] if absolute else tops
            starts.append((first + tops[np.argsort(-heights[tops])[:most]]) * count + piece)
        starts.append(np.array([(np.abs(values) if absolute else values).argmax()]))
        at, pieces = np.divmod(np.unique(np.concatenate(starts)), count)
        signs = np.where(absolute & (values[at, pieces] < 0), -1.0, 1.0)
        heights = signs * values[at, pieces]
        level = abs(heights.max())
        spread = heights.max() - (0.0 if absolute else values[values > -np.inf].min(initial=level))
        tolerance = (
            1e-13 * min(level, spread) + 2 * EPS * level + request.round_off + 1e-15 * spread
        )
        peaks, heights = ascend(surface, everything[at], heights, pieces, signs, tolerance, spread)

        if self.dimension > 3 and heights.max() < np.inf:
            best = np.argsort(-heights)[: 10 if thorough else 3]
            scanned, reached = scan_axes(
                surface, peaks[best], heights[best], pieces[best], signs[best], tolerance
            )
            if (higher := reached > heights[best]).any():
                own, turned = pieces[best][higher], signs[best][higher]
                scanned, reached = ascend(
                    surface, scanned[higher], reached[higher], own, turned, tolerance, spread
                )
                peaks, pieces = np.concatenate((peaks, scanned)), np.append(pieces, own)
                heights, signs = np.append(heights, reached), np.append(signs, turned)

        order = np.argsort(np.where(heights == heights, -heights, -np.inf), kind="stable")
        peaks, heights, signs = as_sites(peaks, pieces)[order], heights[order], signs[order]
        twins: Any = np.tril(squared_distances(peaks, peaks) < _SAME_PEAK, -1).any(axis=1)
        keep = (~twins).nonzero()[0][: 2 * most]
        peaks, heights, signs = peaks[keep], heights[keep], signs[keep]
        apart = squared_distances(hints.anchors, peaks).min(axis=1) > 100 * _SAME_PEAK
        rows = np.append(np.arange(len(grid) * count), seeded[: apart.size][apart])
        return Found(
            np.concatenate((every_piece(grid, count), hints.anchors[apart], peaks)),
            np.concatenate((values.reshape(-1)[rows], signs * heights)),
            len(grid) * count, signs, len(everything),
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
    distances = cdist(sample[top], sample[top], "sqeuclidean")
    distances[np.triu_indices(top.size)] = np.inf
    # The points farthest from any higher point head their own hills.
    return top[np.argsort(-distances.min(axis=1), kind="stable")[:most]]
