"""The nearest point that satisfies linear inequalities."""

import numpy as np
import scipy.optimize

from designopt._arrays import EPS, Array
from designopt.problems.polyhedron import Polyhedron

# An entry this far below the largest of its row is round-off, as cos(pi / 2) is.
ROUND_OFF_ENTRY = 1e-13
# A column of larger entries is real, however small beside its rows: ohms beside farads give one.
FAINTEST = 1e-10
# A row holds if it is exceeded by no more than this share of its terms.
_HOLDS = 1e-13
# Rows that meet this many times farther away than the farthest of them do not meet at all.
_FARTHEST = 1e7
# How much the variables' units may differ in a first projection. A variable with a faint
# coefficient would otherwise be thrown far away, to do what the others can do nearby.
_UNIT_RATIO = 1e3


def without_round_off(matrix: Array, x: Array, values: Array) -> Array:
    """Return the gradients `matrix` of some `values` at `x`, with round-off entries set to zero.

    Such an entry is negligible in its row, in its effect, and in its column or as a number, so
    that a variable in large units is not mistaken for one.
    """
    entries = np.abs(matrix)
    tiny = entries <= ROUND_OFF_ENTRY * entries.max(axis=1, keepdims=True)
    if not (tiny & (entries > 0)).any():
        return matrix
    terms = np.abs(values) + entries @ np.where(np.abs(x) < 4 * EPS, 1.0, np.abs(x))
    tiny &= entries * np.maximum(np.abs(x), 1.0) <= ROUND_OFF_ENTRY * terms[:, None]
    tiny &= (entries <= ROUND_OFF_ENTRY * entries.max(axis=0)) | (
        entries <= FAINTEST * np.maximum(np.abs(values), 1.0)[:, None]
    )
    return np.where(tiny, 0.0, matrix)


def round_off_in(matrix: Array, x: Array, values: Array) -> Array:
    """Return a bound on what the round-off entries of the gradients `matrix` add to `values`."""
    return 2 * np.abs(matrix - without_round_off(matrix, x, values)) @ np.abs(x)


def coupled_sizes(gradients: Array, x: Array) -> Array:
    """Return the least change of each variable that matches the other terms of some row, or inf."""
    slopes = np.abs(gradients)
    reaches = (slopes @ np.abs(x))[:, None] / slopes
    return np.where(reaches > 2 * np.abs(x), reaches, np.inf).min(axis=0, initial=np.inf)


def nonnegative_least_squares(matrix: Array) -> Array | None:
    """Return the u >= 0 that brings ``matrix @ u`` nearest to the last unit vector."""
    target = np.zeros(len(matrix))
    target[-1] = 1.0
    try:
        return scipy.optimize.nnls(matrix, target, maxiter=30 * sum(matrix.shape))[0]
    except (RuntimeError, ValueError):  # it cycles on round-off, or the matrix overflowed
        return None


def least_distance(matrix: Array, excess: Array) -> Array | None:
    """Return the shortest d with ``excess + matrix @ d <= 0``, or None if there is none.

    This is the reduction to non-negative least squares in Lawson and Hanson, *Solving Least
    Squares Problems*, chapter 23.
    """
    norms = np.sqrt(np.vecdot(matrix, matrix))
    if (excess[~(norms > 0)] > 0).any():
        return None
    live = (norms > 0) & (excess > -np.inf)
    rows, distances = matrix[live] / norms[live, None], excess[live] / norms[live]
    if not (unit := distances.max(initial=0.0)) > 0:
        return np.zeros(matrix.shape[1])
    near = distances > -_FARTHEST * unit
    columns = np.concatenate((rows[near].T, [distances[near] / unit]))
    columns /= np.sqrt(np.vecdot(columns.T, columns.T))
    if (weights := nonnegative_least_squares(columns)) is None:
        return None
    reached = columns @ weights
    if not 1 - reached[-1] > _FARTHEST**-2:
        return None
    # The rows that bind give the step more accurately than the residual does.
    binding = weights > 0
    return np.linalg.lstsq(rows[near][binding], -distances[near][binding], rcond=1e-14)[0]


def project(polyhedron: Polyhedron, x: Array, sizes: Array | None = None) -> Array | None:
    """Return a point of the polyhedron near `x` in units of `sizes`; None if it seems empty."""
    x = polyhedron.clip(x)
    if len(polyhedron.sides) == 1:
        return x
    found = _nearest(polyhedron, x, sizes)
    return None if found is None else kept_inside(polyhedron, found)


def kept_inside(polyhedron: Polyhedron, x: Array) -> Array:
    """Clip a point that is feasible but for round-off, and move it inside the kept rows.

    It keeps a margin to them, since the user's function rounds the same sums differently.
    """
    x = polyhedron.clip(x)
    if polyhedron.context.kept is None:
        return x
    matrix, limit = polyhedron.matrix[polyhedron.kept], polyhedron.limit[polyhedron.kept]
    is_sum = np.count_nonzero(matrix, axis=1) > 1
    for growth in (2.0, 8.0, 32.0):
        terms, excess = np.abs(matrix) @ np.abs(x), matrix @ x - limit
        if (excess + 2 * EPS * terms * is_sum <= 0).all():
            break
        units = np.abs(x) + 1e-3 * np.abs(x).max()
        # Opposite rows leave no room for a margin.
        for margin in growth * EPS * (2 * terms * is_sum + (terms + excess) * (excess > 0)), 0.0:
            if (step := least_distance(matrix * units, excess + margin)) is not None:
                x = polyhedron.clip(x + units * step)
                break
    # A row on one variable is met exactly, since no margin is small beside a limit of zero.
    for row in (~is_sum & (matrix @ x > limit)).nonzero()[0]:
        x = np.where(matrix[row] != 0, limit[row] / (matrix[row].sum() or 1.0), x)
    return polyhedron.clip(x)


def _nearest(polyhedron: Polyhedron, x: Array, sizes: Array | None) -> Array | None:
    matrix, limit = polyhedron.matrix, polyhedron.limit
    excess = matrix @ x - limit
    if (excess <= _HOLDS * (np.abs(matrix) @ np.abs(x) + np.abs(limit))).all():
        return x
    significant = without_round_off(matrix, x, limit)
    for units in _units(significant, x, excess) if sizes is None else [sizes]:
        if (found := _projected(polyhedron, significant, x, units)) is not None:
            return found
    # Only the smallest variables may be free to move.
    return _projected(polyhedron, significant, x, np.full(x.size, np.abs(x).max() or 1.0))


def _units(matrix: Array, x: Array, excess: Array) -> list[Array]:
    """Return units to try: a variable's own size, or else what it takes to mend a violated row."""
    with np.errstate(all="ignore"):
        mending = np.where(matrix != 0, np.abs(excess[:, None] / matrix), np.inf)
    others = np.where(mending > 0, mending, np.inf).min(axis=0)
    needed = mending[excess > 0].min(axis=0)
    least = mending[excess > 0].min(axis=1)
    common = least[least < np.inf].max(initial=0.0) or 1.0
    units = np.where(needed < np.inf, needed, np.where(others < np.inf, others, common))
    capped = np.clip(units, common / _UNIT_RATIO, common * _UNIT_RATIO)
    return [np.maximum(np.abs(x), each) for each in (capped, units)]


def _projected(polyhedron: Polyhedron, significant: Array, x: Array, sizes: Array) -> Array | None:
    matrix, limit, moved = polyhedron.matrix, polyhedron.limit, 0.0
    for _ in range(5):  # each round removes the round-off of the last
        excess = matrix @ x - limit
        terms = np.abs(matrix) @ np.abs(x) + np.abs(limit)
        # A variable that should have reached zero keeps the round-off of the move.
        left = 4 * EPS * moved * (np.abs(matrix) @ sizes) + 2 * np.abs(
            matrix - significant
        ) @ np.abs(x)
        if (excess <= _HOLDS * terms + left).all():
            return x
        step = least_distance(significant * sizes, excess - 8 * EPS * terms - left / 2)
        if step is None:
            # Rows that pass through the origin have no terms to excuse their round-off.
            scale = np.abs(matrix) @ sizes
            left += 8 * EPS * scale * np.max(excess / np.where(scale > 0, scale, np.inf))
            step = least_distance(significant * sizes, excess - 8 * EPS * terms - left)
        if step is None:
            return None
        x, moved = polyhedron.clip(x + sizes * step), max(moved, float(np.abs(step).max()))
    return None
