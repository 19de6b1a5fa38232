"""The default direction solver: compiled DAQP, with its answer checked."""

import time
from functools import lru_cache
from math import sqrt

import attrs
import daqp
import numpy as np

from designopt._arrays import EPS, Array, largest
from designopt.algorithms.simplex_dual import SimplexDual
from designopt.algorithms.subproblem import DirectionSolver, Solution, Subproblem


class ActiveSet(DirectionSolver):
    """Solve the direction-finding problem with DAQP, a compiled active-set solver.

    Every answer must close the duality gap. One that does not is finished by `SimplexDual`,
    which is slower but does not square the condition number.

    References
    ----------
    D. Arnström, A. Bemporad and D. Axehill, "A dual active-set solver for embedded quadratic
    programming using recursive LDLᵀ updates", IEEE Transactions on Automatic Control 67 (2022).

    Examples
    --------
    >>> import designopt as do
    >>> do.VariableMetric().direction_solver
    ActiveSet()
    """

    def solve(self, problem: Subproblem) -> Solution | None:
        """Return the solution, or None if the constraints are inconsistent."""
        values, gradients, count = problem.values, problem.gradients, problem.count
        rows, n = gradients.shape
        multipliers = problem.first_multipliers()
        squares = np.vecdot(gradients, gradients)
        steepness = float(multipliers[:count].dot(squares[:count]))
        residual = multipliers.dot(gradients)
        top = largest(values[:count])
        extent = float(residual.dot(residual) + top - multipliers[:count].dot(values[:count]))

        # DAQP's tolerances are absolute, so rows and variables are normalised.
        matrix = np.zeros((rows, n + 1))
        matrix[:count, n] = -1.0
        identity, cost = _identity(n + 1)
        if constrained := count < rows:
            norms = np.sqrt(squares[count:])
            norms[norms == 0] = 1.0
            matrix[count:, :n] = gradients[count:] / norms[:, None]
            distances = values[count:] / norms
            if (farthest := largest(distances)) > 0:
                extent += farthest * (farthest + sqrt(steepness))

        # The epigraph variable t has no curvature. Giving it (t - centre)^2 / (2 scale^2) makes
        # the problem strictly convex, and the error vanishes as the centre approaches t.
        centre = top
        for _ in range(3):
            scale = sqrt(max(1e4 * extent, 1e-2 * steepness, 1e-200))
            matrix[:count, :n] = gradients[:count] * (1 / scale)
            limits = (centre - values) * (1 / (scale * scale))
            if constrained:
                limits[count:] = distances / -scale
            point, _, flag, info = daqp.solve(
                identity, cost, matrix, limits, dual_start=multipliers, eps_prox=0,
                primal_tol=4 * EPS, progress_tol=1e-30, sing_tol=1e-14, zero_tol=1e-30,
                iter_limit=50 * (n + 10), time_limit=_seconds_until(problem.deadline),
            )  # fmt: skip
            found = np.maximum(info["lam"], 0.0)
            total = np.add.reduce(found[:count])
            if flag < 1 or not 0 < total < np.inf:
                break
            multipliers, step = found / total, scale * point[:n]
            if constrained:
                multipliers[count:] *= scale / norms
            model = values + gradients.dot(step)
            level, square = largest(model[:count]), float(step.dot(step))
            gap = level + square / 2 - problem.dual(multipliers)
            extent = abs(level - top) + square
            feasible = not constrained or largest(model[count:] / norms) <= 1e-10 * sqrt(square)
            if feasible and abs(gap) <= problem.relative_gap * extent + problem.absolute_gap:
                return Solution(step, multipliers)
            centre = level
        return SimplexDual().solve(attrs.evolve(problem, start=multipliers))


def _seconds_until(deadline: float) -> float:
    """Return DAQP's time limit, in which 0 stands for none."""
    return 0.0 if deadline == np.inf else max(deadline - time.time(), 1e-6)


@lru_cache(maxsize=2)
def _identity(size: int) -> tuple[Array, Array]:
    """The Hessian and the linear cost, which DAQP only reads."""
    identity = np.eye(size)
    return identity, identity[-1].copy()
