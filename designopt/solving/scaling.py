"""Natural units for the variables and the constraints, read from the problem itself."""

import numpy as np

from designopt._arrays import TINY, Array
from designopt.algorithms.model import representatives
from designopt.problems.base import Pieces
from designopt.solving.problem import Point


def typical_sizes(point: Point, lower: Array, upper: Array) -> Array:
    """Return a unit for each variable: its size, or the change that moves the functions."""
    size = np.abs(point.x)
    reach = np.full(size.size, np.inf)
    for pieces in (point.objective, *point.constraints):
        if not abs(pieces.value) < np.inf:
            continue
        rows = representatives(pieces.values, 3 * size.size + 20)
        values, slopes = pieces.values[rows], np.abs(pieces.gradients(rows))
        slopes[~np.isfinite(slopes)] = 0.0
        if pieces is point.objective:
            # The spread of the values, unlike their size, does not see a constant offset.
            columns = np.sqrt((slopes**2).mean(axis=0))
            if columns @ size < 1e-13 * abs(pieces.value) and columns.any():
                size = np.where(columns > 0, 0.0, size)  # too small to have any effect
            variation = float(columns @ size) or pieces.value - values.min() or abs(pieces.value)
            if variation > 0:
                reach = variation / columns
        else:
            distances = (np.abs(values) + slopes @ size)[:, None] / slopes
            reach = np.minimum(reach, np.where(distances > 0, distances, np.inf).min(axis=0))
    reach = np.minimum(reach, upper - lower)

    known = (reach > 0) & (reach < np.inf)
    others = size[size > 0] if size.any() else reach[known]
    common = float(others.max()) if others.size else 1.0
    # A start that is tiny beside both its reach and the other variables stands for zero.
    negligible = (size < 1e-9 * reach) & (size < 1e-3 * common)
    sizes = np.clip(0.1 * reach, size, 100 * size)
    sizes = np.where(negligible, np.minimum(reach, common), sizes)
    sizes = np.where(size == 0, np.where(known, reach, common), sizes)
    return np.where(sizes > 0, sizes, common)


def constraint_scale(pieces: Pieces, sizes: Array) -> float | Array:
    """Return what makes a constraint's values distances, in units of `sizes`.

    Fixed pieces get one factor each, since the rows of one function may have unlike units.
    """
    if pieces.fixed:
        blocks = np.array_split(np.arange(pieces.values.size), 1 + pieces.values.size // 10_000)
    else:
        blocks = [representatives(pieces.values, 30)]
    steepness = np.concatenate(
        [np.linalg.norm(pieces.gradients(rows) * sizes, axis=1) for rows in blocks]
    )
    steepness[~np.isfinite(steepness)] = 0.0
    if not pieces.fixed:
        return 1 / (float(steepness.max()) + abs(pieces.value) or 1.0)
    extent = steepness + np.abs(pieces.values)
    usable = (extent > TINY) & (extent < np.inf)
    return 1 / np.where(usable, extent, extent[usable].max() if usable.any() else 1.0)
