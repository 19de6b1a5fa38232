"""The nearest point that satisfies linear inequalities."""

import numpy as np
import scipy.optimize

from designopt._arrays import EPS, Array
from designopt._matrices import (
    Matrix,
    as_dense,
    by_column,
    by_row,
    column_maxima,
    columns_times,
    diagonal,
    entries,
    over_columns,
    over_rows,
    row_counts,
    row_norms,
    with_entries,
)
from designopt.problems.polyhedron import Polyhedron
from designopt.problems.sparse.quadratic import solve_quadratic

# An entry this far below the largest of its row is round-off, as cos(pi / 2) is.
ROUND_OFF_ENTRY = 1e-13
# A column of larger entries is real, however small beside its rows: ohms beside farads give one.
FAINTEST = 1e-10
# A row holds if it is exceeded by no more than this share of its terms.
_HOLDS = 1e-13
_AIM_IF_SPARSE = 16 * EPS  # the misses of thousands of rows in a chain add up
# Rows that meet this many times farther away than the farthest of them do not meet at all.
_FARTHEST = 1e7
# How much the variables' units may differ in a first projection. A variable with a faint
# coefficient would otherwise be thrown far away, to do what the others can do nearby.
_UNIT_RATIO = 1e3


def without_round_off(matrix: Matrix, x: Array, values: Array) -> Matrix:
    """Return the gradients `matrix` of some `values` at `x`, with round-off entries set to zero.

    Such an entry is negligible in its row, in its effect, and in its column or as a number, so
    that a variable in large units is not mistaken for one.
    """
    sizes = np.abs(entries(matrix))
    tiny = sizes <= ROUND_OFF_ENTRY * by_row(matrix, over_rows(np.maximum, matrix, sizes, 0.0))
    if not (tiny & (sizes > 0)).any():
        return matrix
    x, values = np.abs(x), np.abs(values)
    terms = values + abs(matrix) @ np.where(x < 4 * EPS, 1.0, x)
    effects = sizes * by_column(matrix, np.maximum(x, 1.0))
    tiny &= effects <= ROUND_OFF_ENTRY * by_row(matrix, terms)
    tiny &= (sizes <= ROUND_OFF_ENTRY * by_column(matrix, column_maxima(matrix))) | (
        sizes <= FAINTEST * by_row(matrix, np.maximum(values, 1.0))
    )
    return with_entries(matrix, np.where(tiny, 0.0, entries(matrix)))


def round_off_in(matrix: Matrix, x: Array, values: Array) -> Array:
    """Return a bound on what the round-off entries of the gradients `matrix` add to `values`."""
    return 2 * abs(matrix - without_round_off(matrix, x, values)) @ np.abs(x)


def coupled_sizes(gradients: Matrix, x: Array) -> Array:
    """Return the least change of each variable that matches the other terms of some row, or inf."""
    slopes, x = abs(gradients), np.abs(x)
    reaches = by_row(slopes, slopes @ x) / entries(slopes)
    reaches = np.where(reaches > 2 * by_column(slopes, x), reaches, np.inf)
    return over_columns(np.minimum, slopes, reaches, np.inf)


def typical_slopes(gradients: Matrix) -> Array:
    """Return each column's root mean square; in a sparse matrix, over the rows that it enters."""
    if isinstance(gradients, np.ndarray):
        return np.hypot.reduce(np.abs(gradients)) / len(gradients) ** 0.5
    counts = over_columns(np.add, gradients, 1.0 * (entries(gradients) != 0), 0.0)
    return over_columns(np.hypot, gradients, entries(gradients), 0.0) / np.maximum(counts, 1) ** 0.5


def nonnegative_least_squares(matrix: Array) -> Array | None:
    """Return the u >= 0 that brings ``matrix @ u`` nearest to the last unit vector."""
    target = np.zeros(len(matrix))
    target[-1] = 1.0
    try:
        return scipy.optimize.nnls(matrix, target, maxiter=30 * sum(matrix.shape))[0]
    except (RuntimeError, ValueError):  # it cycles on round-off, or the matrix overflowed
        return None


def least_distance(matrix: Matrix, excess: Array, blur: Array | float = 0.0) -> Array | None:
    """Return the shortest d with ``excess + matrix @ d <= blur``, or None if there is none.

    For a dense matrix this is the reduction to non-negative least squares in Lawson and Hanson,
    *Solving Least Squares Problems*, chapter 23.
    """
    norms, exact, excess = row_norms(matrix), excess, excess - blur
    if (excess[~(norms > 0)] > 0).any():
        return None
    live = (norms > 0) & (excess > -np.inf)
    distances = excess[live] / norms[live]
    if not (unit := distances.max(initial=0.0)) > 0:
        return np.zeros(matrix.shape[1])
    if not isinstance(matrix, np.ndarray):
        unit = max(unit, (exact[live] / norms[live]).max())
        identity, zeros = diagonal(np.ones(matrix.shape[1])), np.zeros(matrix.shape[1])
        found = solve_quadratic(
            identity, zeros, matrix, exact / unit, blur=blur / unit, guess=1.0 * (excess > 0)
        )
        return unit * found.step if found and np.abs(found.step).max() < _FARTHEST else None
    rows, near = matrix[live] / norms[live, None], distances > -_FARTHEST * unit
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
    is_sum = row_counts(matrix) > 1
    for growth in (2.0, 8.0, 32.0):
        terms, excess = abs(matrix) @ np.abs(x), matrix @ x - limit
        if (excess + 2 * EPS * terms * is_sum <= 0).all():
            break
        units = np.abs(x) + 1e-3 * np.abs(x).max()
        # Opposite rows leave no room for a margin.
        for margin in growth * EPS * (2 * terms * is_sum + (terms + excess) * (excess > 0)), 0.0:
            if (step := least_distance(columns_times(matrix, units), excess + margin)) is not None:
                x = polyhedron.clip(x + units * step)
                break
    # A row on one variable is met exactly, since no margin is small beside a limit of zero.
    for row in (~is_sum & (matrix @ x > limit)).nonzero()[0]:
        own = as_dense(matrix[[row]])[0]
        x = np.where(own != 0, limit[row] / (own.sum() or 1.0), x)
    return polyhedron.clip(x)


def _aim(matrix: Matrix) -> float:
    return _HOLDS if isinstance(matrix, np.ndarray) else _AIM_IF_SPARSE


def _nearest(polyhedron: Polyhedron, x: Array, sizes: Array | None) -> Array | None:
    matrix, limit = polyhedron.matrix, polyhedron.limit
    excess = matrix @ x - limit
    if (excess <= _aim(matrix) * (abs(matrix) @ np.abs(x) + np.abs(limit))).all():
        return x
    significant = without_round_off(matrix, x, limit)
    for units in _units(significant, x, excess) if sizes is None else [sizes]:
        if (found := _projected(polyhedron, significant, x, units)) is not None:
            return found
    # Only the smallest variables may be free to move.
    return _projected(polyhedron, significant, x, np.full(x.size, np.abs(x).max() or 1.0))


def _units(matrix: Matrix, x: Array, excess: Array) -> list[Array]:
    """Return units to try: a variable's own size, or else what it takes to mend a violated row."""
    with np.errstate(all="ignore"):
        slopes = entries(matrix)
        mending = np.where(slopes != 0, np.abs(by_row(matrix, excess) / slopes), np.inf)
    others = over_columns(np.minimum, matrix, np.where(mending > 0, mending, np.inf), np.inf)
    mending = np.where(by_row(matrix, excess > 0), mending, np.inf)
    needed = over_columns(np.minimum, matrix, mending, np.inf)
    least = over_rows(np.minimum, matrix, mending, np.inf)
    common = least[least < np.inf].max(initial=0.0) or 1.0
    units = np.where(needed < np.inf, needed, np.where(others < np.inf, others, common))
    capped = np.clip(units, common / _UNIT_RATIO, common * _UNIT_RATIO)
    return [np.maximum(np.abs(x), each) for each in (capped, units)]


def _projected(polyhedron: Polyhedron, significant: Matrix, x: Array, sizes: Array) -> Array | None:
    matrix, limit, moved = polyhedron.matrix, polyhedron.limit, 0.0
    scaled, blur = columns_times(significant, sizes), abs(matrix - significant)
    for share in [_aim(matrix)] * 2 + [_HOLDS] * 3:  # each round removes the round-off of the last
        excess = matrix @ x - limit
        terms = abs(matrix) @ np.abs(x) + np.abs(limit)
        # A variable that should have reached zero keeps the round-off of the move.
        left = 4 * EPS * moved * (abs(matrix) @ sizes) + 2 * blur @ np.abs(x)
        if (excess <= share * terms + left).all():
            return x
        step = least_distance(scaled, excess, 8 * EPS * terms + left / 2)
        if step is None:
            # Rows that pass through the origin have no terms to excuse their round-off.
            scale = abs(matrix) @ sizes
            left += 8 * EPS * scale * np.max(excess / np.where(scale > 0, scale, np.inf))
            step = least_distance(scaled, excess, 8 * EPS * terms + left)
        if step is None:
            return None
        x, moved = polyhedron.clip(x + sizes * step), max(moved, float(np.abs(step).max()))
    return None
