"""Find the direction of a model with many rows by solving on a few of them."""

import numpy as np

from designopt._arrays import Array, Rows
from designopt.algorithms.model import Direction, Model, representatives
from designopt.algorithms.piecewise_gamma import solve_with_gammas
from designopt.algorithms.subproblem import DirectionSolver, Subproblem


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
    relative_gap = max(1e-5 * shortfall, 1e-13)
    warm = np.zeros(values.size)
    if model._warm is not None:
        warm[model._warm[0]] = model._warm[1]
    rows = (values > -np.inf).nonzero()[0] if model._small else _first_rows(model, values)
    start = warm[rows]
    gradients = model.gradients(rows)
    scaled = gradients @ factor
    rounds = 0
    while True:
        pieces = int(rows.searchsorted(count))
        problem = Subproblem(values[rows], scaled, pieces, start, relative_gap, model._negligible)
        if gammas is None:
            solution = solver.solve(problem)
        else:
            solution = solve_with_gammas(problem, gammas[rows[:pieces]], solver)
        if solution is None:
            return None
        step, multipliers = factor @ solution.step, solution.multipliers
        penalty = float(solution.step @ solution.step) / 2
        reached = problem.values + scaled @ solution.step
        slope = float(reached[:pieces].max())
        if gammas is not None:
            reached[:pieces] += (gammas[rows[:pieces]] - 1) * penalty
        level = float(reached[:pieces].max())
        if model._small:
            break

        excess = values + model.slopes(step)
        true_slope = float(np.fmax.reduce(excess[:count]))
        excess[:count] -= level if gammas is None else level - (gammas - 1) * penalty
        excess[rows] = np.minimum(excess[rows], 0.0)
        allowed = max(shortfall, 1e-13) * abs(level + penalty) + model._negligible
        worst = float(np.fmax.reduce(excess[:count]))
        blocked = _worst(excess[count:], 0.0, 2 * n + 10) + count
        if not (worst > allowed or blocked.size):
            slope, level = true_slope, level + max(worst, 0.0)
            break

        # Rows are dropped only in early rounds, so that the loop ends.
        rounds += 1
        reached[:pieces] -= level
        kept = np.ones(rows.size, bool)
        if rounds < 30 and pieces > 2 * n + 10:
            kept[:pieces] = reached[:pieces] >= np.partition(reached[:pieces], -2 * n)[-2 * n]
            kept |= multipliers > 0
        added = np.concatenate((_worst(excess[:count], 0.0, 2 * n + 10), blocked))
        fresh = model.gradients(added)
        rows = np.concatenate((rows[kept], added))
        order = rows.argsort()
        rows = rows[order]
        gradients = np.concatenate((gradients[kept], fresh))[order]
        scaled = np.concatenate((scaled[kept], fresh @ factor))[order]
        start = np.concatenate((multipliers[kept], np.zeros(added.size)))[order]

    binding = multipliers.nonzero()[0]
    return Direction(
        step, level + penalty, slope, rows[binding], multipliers[binding], gradients[binding],
        factor, solution.step, rows,
    )  # fmt: skip


def _first_rows(model: Model, values: Array) -> Rows:
    """The rows that were binding, those that are highest now, and the tightest constraints."""
    count, number = model.count, 2 * model.x.size + 10
    chosen = [_worst(values[:count], -np.inf, number), np.array([values[:count].argmax()])]
    if model._warm is None:
        chosen.append(representatives(values[:count], number))
    else:
        chosen.append(model._warm[0])
    if model._linear > count:
        chosen.append(_worst(values[count : model._linear], -np.inf, number) + count)
    if values.size > model._linear:
        chosen.append(_worst(values[model._linear :], -1e-300, number) + model._linear)
    rows = np.unique(np.concatenate(chosen))
    return rows[values[rows] > -np.inf]


def _worst(excess: Array, floor: float, number: int) -> Rows:
    """Return at most `number` rows above `floor`, local peaks first.

    Neighbouring rows often sample one smooth curve, where one row a peak says the most.
    """
    above = excess > floor
    rows = above.nonzero()[0]
    if rows.size <= number:
        return rows
    above[1:] &= ~(excess[1:] < excess[:-1])
    above[:-1] &= ~(excess[:-1] <= excess[1:])
    peaks = above.nonzero()[0]
    if peaks.size > number:
        return peaks[np.argpartition(excess[peaks], -number)[-number:]]
    spread = rows[:: rows.size // (number - peaks.size + 1) + 1]
    return np.concatenate((peaks, spread[~above[spread]]))
