"""Natural units for the variables and the constraints, read from the problem itself."""

import numpy as np

from designopt._arrays import EPS, TINY, Array, irregular, representatives
from designopt._matrices import (
    by_column,
    by_row,
    columns_times,
    entries,
    over_columns,
    row_counts,
    row_norms,
    with_entries,
)
from designopt.problems.base import Pieces, gradients_of
from designopt.problems.polyhedron import Polyhedron
from designopt.problems.problem import Point, is_sparse
from designopt.problems.projection import coupled_sizes, typical_slopes, without_round_off
from designopt.verification.stack import Stack

# Values that differ by less than this share are tied: their spread says nothing of the variables.
_TIED = 1e-6
# A reach below this is round-off in a value that stands for zero, and no unit of a variable,
# unless that value is above the second.
_LEAST_REACH, _LEAST_CHANGE = 1e-14, 1e-6
# A reach that exceeds the next smaller by this factor shows a faint effect, not a large unit.
_REACH_RATIO = 1e10
# A size this far above the variable's value and 1 is tried with a step. It is wrong if that changes
# some piece by the second factor more than its slopes predict.
_HUGE, _SURPRISE = 1e6, 1e3
_ACROSS_ZERO = 1e5  # how far the value at one point of a grid may lie below the others


def typical_sizes(point: Point, polyhedron: Polyhedron) -> Array:
    """Return a unit for each variable: its size, or its reach, the change that moves a function."""
    lower, upper, size = polyhedron.context.lower, polyhedron.context.upper, np.abs(point.x)
    # What cos(pi / 2) or a projection leaves in place of a zero is no size.
    coupled = coupled_sizes(polyhedron.matrix[: polyhedron.starts[-2]], size)
    left = 1e3 * EPS * np.where(coupled < np.inf, np.minimum(coupled, size.max()), 0.0)
    size[size < np.maximum(left, 4 * EPS)] = 0.0
    reach, sparse = np.full(size.size, np.inf), is_sparse(point, polyhedron)
    for pieces in point.functions:
        if not abs(pieces.value) < np.inf:
            continue
        rows = representatives(pieces.values, 3 * size.size + 20)
        values, slopes = pieces.values[rows], abs(gradients_of(pieces, rows, sparse))
        slopes = with_entries(slopes, np.nan_to_num(entries(slopes), posinf=0.0))
        slopes = without_round_off(slopes, point.x, values)
        # The thousands of variables of a sum each make only their share of it.
        shares = np.maximum(row_counts(slopes), 1.0) if sparse else np.ones(1)
        if pieces is point.objective:
            columns = typical_slopes(slopes)
            if columns @ size < 1e-13 * abs(pieces.value) and columns.any():
                size = np.where(columns > 0, 0.0, size)  # too small to have any effect
            # The spread of the values, unlike their size, does not see a constant offset.
            spread = pieces.value - values.min()
            spread = spread if spread > _TIED * abs(pieces.value) else abs(pieces.value)
            terms = float(columns @ size) / (size.size if sparse else 1)
            changes, slopes = np.array([terms or spread / shares.max()]), columns[None]
        else:
            changes = (np.abs(values) + slopes @ size) / shares
        changes = by_row(slopes, changes)
        distances, known = changes / entries(slopes), by_column(slopes, size > 0)
        real = distances > np.where(known | (changes > _LEAST_CHANGE), 0.0, _LEAST_REACH)
        reach = np.minimum(
            reach, over_columns(np.minimum, slopes, np.where(real, distances, np.inf), np.inf)
        )
    ladder = np.sort(reach)
    trusted = ladder[np.append(ladder[1:] > _REACH_RATIO * ladder[:-1], True).argmax()]
    faint = (reach > trusted) & (reach < np.inf)
    reach = np.minimum(reach, upper - lower)

    known = (reach > 0) & (reach < np.inf) & ~faint
    others = size[size > 0] if size.any() else reach[known]
    common = float(others.max()) if others.size else 1.0
    # A start that is tiny beside both its reach and the other variables stands for zero.
    negligible = (size < 1e-9 * reach) & (size < 1e-3 * common)
    # On a grid most slopes cancel, and a profile that crosses zero is no smaller there.
    most = np.clip(common, size, _ACROSS_ZERO * size) if sparse else 100 * size
    sizes = np.clip(0.1 * reach, size, most)
    sizes = np.where(negligible, np.minimum(reach, common), sizes)
    unknown = np.where(faint, np.minimum(reach, max(common, 1.0)), common)
    sizes = np.where(size == 0, np.where(known, reach, unknown), sizes)
    return np.where(sizes > 0, sizes, common)


def measured_sizes(here: Stack) -> Array:
    """Return `typical_sizes`, less any huge one that a real step shows to be overstated.

    At a stationary point the slopes are round-off, and so is the reach that they give.
    """
    sizes, ordinary = typical_sizes(here.point, here.polyhedron), np.maximum(np.abs(here.x), 1.0)
    if not (huge := sizes > _HUGE * ordinary).any() or not here.defined:
        return sizes
    rows = representatives(here.values[: here.first_linear], 3 * sizes.size + 20)
    if there := here.moved(0.1 * huge * ordinary * irregular(sizes.size), ordinary):
        change = np.abs(there.values[there.follow(here, rows)] - here.values[rows])
        linear = abs(here.gradients(rows, ordinary)) @ np.abs(there.x - here.x)
        if (change <= _SURPRISE * (linear + EPS * np.abs(here.values[rows]).max())).all():
            return sizes
    return np.where(huge, ordinary, sizes)


def constraint_scale(pieces: Pieces, sizes: Array, sparse: bool) -> float | Array:
    """Return what makes a constraint's values distances, in units of `sizes`.

    Fixed pieces get one factor each, since the rows of one function may have unlike units.
    """
    if pieces.fixed:
        number = 1 if sparse else 1 + pieces.values.size // 10_000
        blocks = np.array_split(np.arange(pieces.values.size), number)
    else:
        blocks = [representatives(pieces.values, 30)]
    steepness = np.concatenate(
        [row_norms(columns_times(gradients_of(pieces, rows, sparse), sizes)) for rows in blocks]
    )
    steepness[~np.isfinite(steepness)] = 0.0
    if not pieces.fixed:
        return 1 / (float(steepness.max()) + abs(pieces.value) or 1.0)
    extent = steepness + np.abs(pieces.values)
    usable = (extent > TINY) & (extent < np.inf)
    return 1 / np.where(usable, extent, extent[usable].max() if usable.any() else 1.0)
