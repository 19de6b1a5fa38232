"""Shift the constraints of the subproblem: tighten them, or relax redundant ones."""

import numpy as np

from designopt._arrays import TINY, Array, Rows, largest
from designopt._matrices import Matrix, column_maxima, rows_times
from designopt.algorithms.base import Algorithm
from designopt.algorithms.model import Direction, Model
from designopt.solving.merit import Magnitudes

# Constraints whose `near_dependence` is above this are more often redundant than a thin wedge.
_REDUNDANT = 1e3
_FAR = 1e3  # a step, in sizes of x, over which no linearisation holds


def with_margin(
    algorithm: Algorithm,
    state: object,
    model: Model,
    direction: Direction,
    magnitudes: Magnitudes,
    present: float,
) -> tuple[Direction, float]:
    """Return a direction that keeps a margin to the constraints, and that or the `present` one.

    The margin shrinks faster than the decrease does, which keeps convergence superlinear.
    """
    nonlinear, scale = slice(model.count, model.first_linear), magnitudes.scale
    binding = (direction.rows >= model.count) & (direction.rows < model.first_linear)
    decrease, length = -direction.theta, float(np.abs(direction.step / model.sizes).max())
    margin = min(0.1 * length, length**1.5)
    if (total := direction.multipliers[binding].sum()) > 0:
        margin = min(
            margin, 0.2 * decrease / total * min(1.0, decrease / (scale + decrease)) ** 0.25
        )
    for _ in range(5):
        values = model.values.copy()
        values[nonlinear] += margin
        warm = direction.rows, direction.multipliers
        inside = algorithm.direction(model.shifted(values, warm), state)
        if inside is not None and inside.theta <= direction.theta / 2:
            return inside, margin
        margin /= 10
    return direction, present


def near_dependence(model: Model, rows: Rows, multipliers: Array, gradients: Matrix) -> float:
    """Return the factor by which the binding constraints' weighted gradients exceed their sum.

    It is huge when constraints repeat each other and only the error in their gradients, or the
    distance from where they hold, tells them apart. Their multipliers then mean nothing.
    """
    first, last = rows.searchsorted((model.count, model.first_linear))
    if first == last or rows.size - first < 2:
        return 1.0
    weighted = rows_times(gradients[first:], multipliers[first:])
    objective = multipliers[:first] @ abs(gradients[:first])
    resultant = np.maximum(np.abs(weighted.sum(axis=0)), objective) * model.sizes
    # Errors stay within their variable, so each counts as far as there is a slope to cancel.
    forces = column_maxima(weighted) * model.sizes
    return float(forces.dot(resultant) / (resultant.dot(resultant) + TINY))


def with_slack(
    algorithm: Algorithm, state: object, model: Model, direction: Direction | None, precision: float
) -> tuple[Direction | None, float]:
    """Return a direction that redundant constraints do not block, and its negative margin.

    The slack is at most half the violation, or what the gradients' error can explain.
    """
    nonlinear = slice(model.count, model.first_linear)
    violation = max(largest(model.values[nonlinear]), 0.0)

    def dependence(found: Direction) -> float:
        # Rows that disagree but are parallel to within their error meet only far away.
        if violation > 0 and largest(np.abs(found.step) / model.sizes) > _FAR:
            return np.inf
        return near_dependence(model, found.rows, found.multipliers, found.gradients)

    if direction is not None and dependence(direction) < _REDUNDANT:
        return direction, 0.0
    most = max(violation / 2, 100 * precision)
    slack = max(1e-4 * violation, 1e-14)
    while True:
        values = model.values.copy()
        values[nonlinear] -= slack
        loose = algorithm.direction(model.shifted(values, model.warm_start), state)
        if loose is not None and dependence(loose) < _REDUNDANT:
            return loose, -slack
        if slack >= most:
            break
        slack = min(30 * slack, most)
    real = direction is not None and dependence(direction) < 0.1 / precision
    return direction if real else None, 0.0
