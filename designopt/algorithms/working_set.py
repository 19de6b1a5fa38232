"""Find the direction of a model with many rows by solving on a few of them."""

import itertools

import numpy as np

from designopt._arrays import EPS, TINY, Array, Rows, largest, representatives
from designopt.algorithms.model import Direction, Model
from designopt.algorithms.piecewise_gamma import solve_with_gammas
from designopt.algorithms.subproblem import DirectionSolver, Subproblem
from designopt.problems.context import budget_of


def find_direction(
    model: Model,
    factor: Array,
    solver: DirectionSolver,
    *,
    values: Array | None = None,
    gammas: Array | None = None,
    shortfall: float = 0.0,
) -> Direction | None:
    """Solve the direction-finding problem in the metric with inverse ``factor @ factor.T``.

    `values` replaces the model's; a row at -inf is left out. `gammas` gives each piece of the
    objective its own multiple of the metric. Rows are added until the step earns all but
    `shortfall` of the decrease promised by those in the working set.
    Returns None if the constraints are inconsistent.
    """
    values = model.values if values is None else values
    count, n = model.count, model.x.size
    start = np.zeros(values.size)
    if model.warm_start is not None:
        start[model.warm_start[0]] = model.warm_start[1]
    if model.small and values[values.argmin()] > -np.inf:
        rows, gradients, own = np.arange(values.size), model.jacobian(), values
    else:
        rows = (values > -np.inf).nonzero()[0] if model.small else _first_rows(model, values)
        gradients, own, start = model.gradients(rows), values[rows], start[rows]
    scaled, gap = gradients.dot(factor), max(1e-5 * shortfall, 1e-13)
    budget = budget_of(model.pieces.context)
    for rounds in itertools.count():
        pieces = int(rows.searchsorted(count))
        problem = Subproblem(
            own, scaled, pieces, start, gap, model.negligible, deadline=budget.deadline
        )
        if gammas is None:
            solution = solver.solve(problem)
        else:
            solution = solve_with_gammas(problem, gammas[rows[:pieces]], solver)
        budget.check_time()
        if solution is None:
            return None
        step, multipliers = factor.dot(solution.step), solution.multipliers
        penalty = float(solution.step.dot(solution.step)) / 2
        reached = (own + scaled.dot(solution.step))[:pieces]
        slope = level = largest(reached)
        if gammas is not None:
            reached += (gammas[rows[:pieces]] - 1) * penalty
            level = largest(reached)
        if model.small:
            break

        excess = model.slopes(step) + values
        if (true_slope := largest(excess[:count])) != true_slope:
            excess[np.isnan(excess)] = -np.inf
            true_slope = largest(excess[:count])
        excess[:count] -= level if gammas is None else level - (gammas - 1) * penalty
        excess[rows] = np.minimum(excess[rows], 0.0)
        worst = largest(excess[:count])
        blocked = _worst(excess[count:], 0.0, 2 * n + 10) + count
        allowed = max(shortfall, 1e-13) * abs(level + penalty) + model.negligible
        if worst > allowed:
            allowed += 4 * EPS * float(np.abs(gradients[0]).dot(np.abs(step)))
        if not (worst > allowed or blocked.size):
            slope, level = true_slope, level + max(worst, 0.0)
            break

        # Rows are dropped only in early rounds, so that the loop ends.
        kept = np.ones(rows.size, bool)
        if rounds < 30 and pieces > 2 * n + 10:
            kept[:pieces] = reached >= np.partition(reached, -2 * n)[-2 * n]
            kept |= multipliers > 0
        added = np.concatenate((_worst(excess[:count], 0.0, 2 * n + 10), blocked))
        fresh = model.gradients(added)
        rows = np.concatenate((rows[kept], added))
        order = rows.argsort()
        rows = rows[order]
        own = values[rows]
        gradients = np.concatenate((gradients[kept], fresh)).take(order, 0)
        scaled = np.concatenate((scaled[kept], fresh.dot(factor))).take(order, 0)
        start = np.concatenate((multipliers[kept], np.zeros(added.size)))[order]

    assert solution is not None
    binding = multipliers.nonzero()[0]
    return Direction(
        step, level + penalty, slope, rows[binding], multipliers[binding],
        gradients.take(binding, 0), factor, solution.step, rows,
    )  # fmt: skip


def _first_rows(model: Model, values: Array) -> Rows:
    """The rows that were binding, those that are highest now, and the tightest constraints."""
    count, number = model.count, 2 * model.x.size + 10
    chosen = np.zeros(values.size, bool)
    chosen[_worst(values[:count], -np.inf, number)] = chosen[values[:count].argmax()] = True
    chosen[model.warm_start[0] if model.warm_start else representatives(values[:count], number)] = (
        True
    )
    if model.first_linear > count:
        chosen[_worst(values[count : model.first_linear], -np.inf, number) + count] = True
    if values.size > model.first_linear:
        chosen[_worst(values[model.first_linear :], -TINY, number) + model.first_linear] = True
    rows = chosen.nonzero()[0]
    return rows[values[rows] > -np.inf]


def _worst(excess: Array, floor: float, number: int) -> Rows:
    """Return at most `number` rows above `floor`, local peaks first.

    Neighbouring rows often sample one smooth curve, where one row a peak says the most.
    """
    above = excess > floor
    if (total := np.count_nonzero(above)) <= number:
        return above.nonzero()[0]
    rising = excess[1:] >= excess[:-1]
    is_peak = above.copy()
    is_peak[1:] &= rising
    is_peak[:-1] &= ~rising
    peaks = is_peak.nonzero()[0]
    if peaks.size >= number:
        return peaks[excess[peaks].argpartition(-number)[-number:]]
    spread = above.nonzero()[0][:: total // (number - peaks.size) + 1]
    return np.concatenate((peaks, spread[~is_peak[spread]]))
