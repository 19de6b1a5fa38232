"""The direction when each piece has its own gamma (eq. 2)."""

import numpy as np

from designopt._arrays import EPS, Array
from designopt.algorithms.subproblem import DirectionSolver, Solution, Subproblem


def solve_with_gammas(
    problem: Subproblem, gammas: Array, solver: DirectionSolver
) -> Solution | None:
    """Minimise max_j (values_j + gradients_j @ d + gammas_j |d|^2 / 2), to round-off.

    The Lagrangian's Hessian is g I with g = sum mu_j gamma_j, so each step of Newton's method is
    a problem with equal gammas, which any solver takes. It ends when the duality gap closes.
    """
    count = problem.count
    curvature = np.zeros(problem.values.size)
    curvature[:count] = gammas

    def rows_at(step: Array) -> Array:
        return problem.values + problem.gradients @ step + curvature * (step @ step / 2)

    step, multipliers = np.zeros(problem.gradients.shape[1]), problem.first_multipliers()
    for iteration in range(200):
        values, root = rows_at(step), np.sqrt(multipliers @ curvature)
        level = values[:count].max()
        values[:count] -= level
        gradients = (problem.gradients + np.outer(curvature, step)) / root
        gap = problem.relative_gap * abs(level) + problem.absolute_gap
        newton = solver.solve(
            Subproblem(values, gradients, count, multipliers, 1e-12, gap, deadline=problem.deadline)
        )
        if newton is None:
            return Solution(step, multipliers) if iteration else None
        change, multipliers = newton.step / root, newton.multipliers
        residual = multipliers @ problem.gradients
        dual = multipliers @ problem.values - residual @ residual / (2 * multipliers @ curvature)

        # The first step makes the constraints hold; the later ones must also descend.
        length, predicted = 1.0, (values + gradients @ newton.step)[:count].max()
        error = 8 * EPS * (abs(level) + multipliers @ np.abs(problem.gradients) @ np.abs(step))
        while iteration and length > 1e-12:
            if (
                rows_at(step + length * change)[:count].max()
                <= level + length * predicted / 10 + error
            ):
                break
            length /= 2
        step = step + length * change
        if rows_at(step)[:count].max() - dual <= gap + error or length <= 1e-12:
            break
    return Solution(step, multipliers)
