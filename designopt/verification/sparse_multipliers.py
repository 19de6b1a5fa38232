"""The multipliers at a point of a sparse problem, from one quadratic program."""

import numpy as np
import scipy.sparse

from designopt._arrays import Array, Rows
from designopt._matrices import Matrix, columns_times, diagonal, row_norms
from designopt.problems.context import budget_of
from designopt.problems.sparse.quadratic import row_round_off, solve_quadratic
from designopt.verification.stack import Stack

# The program's curvature, over the mean slope. It weighs the residual against the slack, and is
# small enough that no residual that matters is left for the sake of less slack.
_CURVATURE = 1e-4
# Multipliers that would turn the error of their gradients into this share of the objective's slope
# are those of redundant constraints.
_REDUNDANT = 1e-2


def sparse_multipliers(
    here: Stack, gradients: Matrix, sizes: Array, hint: Rows, width: float, ridge: float
) -> Array:
    """Return a multiplier for each row of `here`, given the `gradients` of all.

    They least leave a residual and a slack. Only the rows in `hint`, and those that a step of
    `width` reaches, may bind. Gradients that are dependent to within `ridge` count as dependent.
    """
    levels, size = -np.abs(here.levels(here.value)), here.x.size
    scaled = columns_times(gradients, sizes)
    places, top = np.arange(levels.size), here.values[: here.count].argmax()
    is_piece, guess = places < here.count, np.isin(places, hint) * 1.0
    slopes, norms = abs(scaled).sum(axis=1), row_norms(scaled)
    levels[(-levels > width * (slopes + is_piece * slopes[top])) & (guess == 0)] = -np.inf
    steepest = (is_piece & (levels > -np.inf)) * norms
    unit = float(steepest.max()) or 1.0
    curvature = _CURVATURE * (float(slopes[steepest.argmax()]) or 1.0) / size
    matrix = scipy.sparse.hstack((scaled, scipy.sparse.csr_array(-unit * is_piece[:, None])), "csr")
    curved = ~is_piece & (places < here.first_linear)
    blur = row_round_off(scaled, here.x / sizes) * ~is_piece
    for slack in 0.0, ridge:
        found = solve_quadratic(
            diagonal(np.append(np.full(size, curvature), 0.0)), np.append(np.zeros(size), unit),
            matrix, levels - slack * norms * curved, guess=guess / guess[is_piece].sum(),
            blur=blur, width=width, budget=budget_of(here.pieces.context),
        )  # fmt: skip
        if found is None or not (total := found.multipliers[is_piece].sum()) > 0:
            continue
        if ridge * (found.multipliers * norms)[curved].max(initial=0.0) <= _REDUNDANT * unit:
            return found.multipliers / total
    return 1.0 * (places == top)
