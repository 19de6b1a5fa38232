"""A sparse Jacobian by differences along groups of variables."""

from functools import partial
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array, Rows, jacobian_matrix
from designopt._matrices import Matrix, as_sparse, by_row, with_entries
from designopt.problems.context import Context, budget_of, set_budget
from designopt.problems.derivatives.differences import (
    Function,
    complex_step,
    differences,
    precision,
)
from designopt.problems.sparse.colouring import colours

# Variables are grouped apart if their starts differ by about this factor or more, since a tiny one
# may be in small units or stand for zero, and each group finds one step.
_UNLIKE = 1e6
_CRAMPED = 1e-2  # of its unit: a variable with less room on one side moves to the other only
_STRAY = 1e-6  # of the steepest slope: one outside the pattern that is larger is not round-off


@attrs.frozen(eq=False)
class Grouping:
    """The entries that a Jacobian may have, and a group for each variable.

    No row has two variables of one group. `typical` holds the sizes of the variables at the start.
    """

    pattern: Matrix
    groups: Rows
    typical: Array

    @classmethod
    def of(cls, given: Any, count: int, x: Array, what: str) -> "Grouping":
        """Read the pattern of a function with `count` values."""
        pattern = as_sparse(as_sparse(jacobian_matrix(given, (count, x.size), what)) != 0)
        typical = np.where(x != 0, np.abs(x), 1.0)
        kinds = np.round(np.log(typical / np.median(typical)) / np.log(_UNLIKE))
        groups = np.unique(colours(pattern) + 1j * kinds, return_inverse=True)[1]
        return cls(pattern, groups, typical)


def grouped_differences(
    function: Function,
    x: Array,
    values: Array,
    context: Context,
    grouping: Grouping,
    *,
    imaginary: bool = False,
) -> Matrix:
    """Return the Jacobian of `function`, at a few calls for each group.

    Each group moves as one variable that stands at 1, so the usual differences choose its step.
    """
    groups, pattern = grouping.groups, grouping.pattern
    above, below = context.upper - x, x - context.lower
    units = np.minimum(np.maximum(np.abs(x), grouping.typical), np.maximum(above, below))
    backwards = (above < _CRAMPED * units) & (above < below)
    ahead, behind = np.where(backwards, below, above), np.where(backwards, above, below)
    rooms = np.full((2, groups.max() + 1), np.inf)
    for room, side in zip(rooms, (ahead, behind), strict=True):
        np.minimum.at(room, groups[units > 0], side[units > 0] / units[units > 0])
    units = np.where(backwards, -units, units)
    moved = partial(_moved, function, x, units, groups, context.lower, context.upper)
    ones = np.ones(rooms.shape[1])
    own = attrs.evolve(context, lower=1 - rooms[1], upper=1 + rooms[0], accurate=True)
    set_budget(own, budget_of(context))
    try:
        if imaginary:
            slopes = complex_step(moved, ones, values.size, own)
        else:
            slopes = differences(moved, ones, values, own)
    finally:
        context.nfev = own.nfev
    rows, columns = by_row(pattern, np.arange(values.size)), pattern.indices
    found, steepest = slopes[rows, groups[columns]], np.nan_to_num(np.abs(slopes)).max()
    slopes[rows, groups[columns]] = 0.0
    if (stray := (np.abs(slopes) > (_STRAY + 1e3 * precision(own)) * steepest).any(axis=1)).any():
        raise ValueError(
            f"jac_sparsity must mark every variable that a value depends on, "
            f"got too few in row {stray.argmax()}"
        )
    return with_entries(pattern, found / np.where(units != 0, units, np.inf)[columns])


def _moved(
    function: Function, x: Array, units: Array, groups: Rows, lower: Array, upper: Array, z: Array
) -> Any:
    point = x + units * (z - 1)[groups]
    return function(point if np.iscomplexobj(z) else np.clip(point, lower, upper))
