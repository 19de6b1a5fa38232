"""Samples of the unit cube that cover every coordinate finely, and their highest points."""

from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist

from designopt._arrays import Array, Rows

TOURS = 2  # each crosses a resonance twice, at other values of the remaining coordinates
_LEAST_SIDE = 7  # a lattice with fewer points a side says little about where the peaks are
_OVERHANG = 0.15  # a scatter is stretched this far past each face, so that faces get points
_FEW_DIMENSIONS = 6  # beyond it corners are many, and random points as even as Kronecker's
_TOKEN = 2  # corners and inner points, which show the range of the values
_COMPARED = 800  # the most points of a scatter among which neighbours are sought


@lru_cache(maxsize=32)
def offered_grid(dimension: int, count: int) -> Array:
    """Return all corners and `count` scattered points, or in many dimensions a few of each.

    There they lie so far below the peaks that they seldom repay the cost of their derivatives.
    """
    if dimension > _FEW_DIMENSIONS:
        return np.concatenate((_corners(dimension, _TOKEN), _scattered(dimension, _TOKEN)))
    return np.concatenate((_corners(dimension, 2**dimension), _scattered(dimension, count)))


@lru_cache(maxsize=32)
def sample(dimension: int, count: int) -> tuple[Array, int]:
    """Return about `count` points, and their number a side if they form a lattice, else 0."""
    side = round(count ** (1 / dimension))
    if side < _LEAST_SIDE:
        return np.concatenate((_corners(dimension, count), _scattered(dimension, count))), 0
    # The lattice is sheared by up to one step, so that no two inner points share a coordinate.
    # Its outer layers are pressed onto the faces.
    indices = np.indices((side,) * dimension).reshape(dimension, -1).T
    each = np.arange(dimension)
    shear = float(side) ** -((each[:, None] - each) % dimension)
    return np.clip((indices @ shear - 1) / (side - 2), 0.0, 1.0), side


@lru_cache(maxsize=32)
def nested(dimension: int, count: int) -> Array:
    """Return `count` points of which any first few are a sample too: up to half are corners."""
    corners = np.unique(_corners(dimension, count // 2), axis=0)
    corners = np.random.default_rng(3).permutation(corners)
    scatter = _scattered(dimension, 2 * count)
    scatter = scatter[(scatter % 1 != 0).any(axis=1)][: count - len(corners)]
    turns = np.append(2 * np.arange(len(scatter)), 2 * np.arange(len(corners)) + 1)
    return np.concatenate((scatter, corners))[turns.argsort()]


def tours(dimension: int, positions: Array) -> Array:
    """Return points on closed curves, on each of which every coordinate goes from 0 to 1 and back.

    Curve j is laid on the positions 2j to 2j + 1. It crosses a resonance whichever coordinate is
    the frequency, at a cost that does not grow with the dimension. The phases differ, since a mode
    may show only where two tolerances do.
    """
    curve, turn = np.divmod(positions, 2)
    phases = np.random.default_rng(2).random((TOURS, dimension))
    return np.sin(np.pi * (turn[:, None] + phases[curve.astype(np.intp)])) ** 2


def hilltops(points: Array, side: int, heights: Array, most: int) -> Rows:
    """Return at most `most` high points of a `sample` that have no higher neighbour."""
    if side:
        tops = _lattice_maxima(heights.reshape((side,) * points.shape[1]))
        return tops[np.argsort(-heights[tops], kind="stable")[:most]]
    top = np.argsort(-heights)[: min(6 * most, _COMPARED)]
    distances = cdist(points[top], points[top], "sqeuclidean")
    distances[np.triu_indices(top.size)] = np.inf
    # The points farthest from any higher point head their own hills.
    return top[np.argsort(-distances.min(axis=1), kind="stable")[:most]]


def _lattice_maxima(cube: Array) -> Rows:
    highest = cube
    for axis in range(cube.ndim):
        before = highest.swapaxes(0, axis)
        after = before.copy()
        np.maximum(after[1:], before[:-1], out=after[1:])
        np.maximum(after[:-1], before[1:], out=after[:-1])
        highest = after.swapaxes(0, axis)
    return (cube >= highest).ravel().nonzero()[0]


def _kronecker_steps(dimension: int) -> Array:
    """The powers of the generalised golden ratio, whose multiples fill the cube evenly."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (dimension + 1))
    return root ** -np.arange(1.0, dimension + 1)


def _scattered(dimension: int, count: int) -> Array:
    if dimension > _FEW_DIMENSIONS:
        points: Array = np.random.default_rng(0).random((count, dimension))
    else:
        points = (0.5 + np.arange(count)[:, None] * _kronecker_steps(dimension)) % 1
    return np.clip((1 + 2 * _OVERHANG) * points - _OVERHANG, 0.0, 1.0)


def _corners(dimension: int, most: int) -> Array:
    if 2**dimension <= most:
        return np.indices((2,) * dimension).reshape(dimension, -1).T.astype(float)
    return np.random.default_rng(1).integers(0, 2, (most, dimension)).astype(float)
