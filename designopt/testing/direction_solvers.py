"""The check of a `DirectionSolver`."""

import copy
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array
from designopt._settings import require_between, require_instance
from designopt.algorithms.subproblem import DirectionSolver, Solution, Subproblem
from designopt.algorithms.variable_metric import VariableMetric
from designopt.testing.trials import (
    examining,
    require,
    require_array,
    require_multipliers,
    solve_known_problems,
)


def check_direction_solver(solver: DirectionSolver, *, tol: float = 1e-8) -> None:
    """Check that a direction solver keeps the contract of `DirectionSolver`.

    It is given subproblems built round a known solution: degenerate, constrained, badly scaled and
    warm-started ones. Its step must be feasible and optimal, and its multipliers must prove that.
    It must return None for inconsistent constraints and leave the subproblem unchanged. With the
    solver, `VariableMetric` must solve problems of every kind.

    Parameters
    ----------
    solver : DirectionSolver
    tol : float
        The error allowed in the optimal value, relative to the size of the subproblem's data.

    Raises
    ------
    AssertionError
        With the case and the fault.

    Examples
    --------
    >>> import designopt as do
    >>> from designopt.testing import check_direction_solver
    >>> check_direction_solver(do.SimplexDual())
    """
    require_instance(solver, "solver", DirectionSolver)
    require_between(tol, "tol", 0, 1)
    for case, problem, step in _cases():
        for unit in (1.0, 1e-6, 1e6):
            scaled = attrs.evolve(
                problem, values=problem.values * unit**2, gradients=problem.gradients * unit
            )
            with examining(solver, case + ("" if unit == 1 else f" (steps of size {unit:g})")):
                solution = _solve(solver, scaled)
                if step is None:
                    require(solution is None, "solve must return None, got a solution")
                else:
                    _judge(scaled, solution, step * unit, unit, tol)
    solve_known_problems(solver, VariableMetric(direction_solver=solver))


def _solve(solver: DirectionSolver, problem: Subproblem) -> Solution | None:
    given = copy.deepcopy(problem)
    solution = solver.solve(given)
    for name in ("values", "gradients", "start"):
        same = np.array_equal(getattr(given, name), getattr(problem, name))
        require(same, f"solve must not modify problem.{name}")
    return solution


def _judge(problem: Subproblem, solution: Any, best: Array, unit: float, tol: float) -> None:
    require(isinstance(solution, Solution), f"solve must return a Solution, got {solution!r:.60}")
    step, multipliers = solution.step, solution.multipliers
    require_array(step, best.shape, "step")
    require_array(multipliers, problem.values.shape, "multipliers")
    require_multipliers(multipliers, slice(problem.count), tol)
    optimum, allowed = problem.primal(best), tol * (unit**2 + best @ best)
    excess = (problem.values + problem.gradients @ step)[problem.count :].max(initial=0.0)
    require(excess <= allowed, f"the step must meet the constraints, got an excess of {excess:.3g}")
    require(
        problem.primal(step) <= optimum + allowed,
        f"the step must reach the optimum {optimum:.12g}, got {problem.primal(step):.12g}",
    )
    require(
        problem.dual(multipliers) >= optimum - allowed,
        f"the multipliers must prove the optimum {optimum:.12g}, "
        f"got a dual value of {problem.dual(multipliers):.12g}",
    )


def _planted(
    gradients: Array, count: int, weights: Any, tight: Any = ()
) -> tuple[Subproblem, Array]:
    """Return a subproblem whose optimality conditions hold with these multipliers, and its step.

    The rows with a weight bind, as do those in `tight`; the others have slack.
    """
    multipliers = np.array(weights, float) / np.sum(weights[:count])
    step = -multipliers @ gradients
    slack = np.where(multipliers > 0, 0.0, np.linspace(0.1, 1, multipliers.size))
    slack[list(tight)] = 0.0
    values = -gradients @ step - slack
    values[:count] -= values[:count].max()
    return Subproblem(values, gradients, count), step


def _cases() -> Iterator[tuple[str, Subproblem, Array | None]]:
    normal = np.random.default_rng(0).standard_normal
    rows = normal((6, 4))
    yield "with one piece", *_planted(rows[:1], 1, [1])
    yield "with one variable", *_planted(rows[:3, :1], 3, [1, 0, 2])
    regular, step = _planted(rows, 6, [1, 0, 2, 0, 0, 3])
    yield "with three of six pieces binding", regular, step
    yield "from a wrong warm start", attrs.evolve(regular, start=np.arange(6.0) % 2), step
    yield "from a warm start of zeros", attrs.evolve(regular, start=np.zeros(6)), step
    yield "with repeated rows", *_planted(rows[[0, 0, 1, 1, 2]], 5, [1, 1, 2, 0, 0], [3])
    yield "with dependent rows", *_planted(normal((6, 2)) @ rows[:2], 6, [1, 2, 1, 1, 0, 0])
    yield "with more binding rows than variables", *_planted(normal((9, 2)), 9, np.ones(9))
    yield "with a binding row that has no multiplier", *_planted(rows, 6, [1, 1, 0, 0, 0, 0], [2])
    yield "at a stationary point", *_planted(np.vstack((rows[:2], -rows[:2])), 4, np.ones(4))
    yield "with zero gradients", *_planted(np.zeros((2, 3)), 2, [1, 0])
    yield "with 60 rows", *_planted(normal((60, 12)), 60, np.arange(60) % 7 == 0)
    yield "with constraints that do not bind", *_planted(rows, 3, [1, 2, 0, 0, 0, 0])
    yield "with binding constraints", *_planted(rows, 3, [1, 2, 0, 5, 0, 1])
    opposed = np.vstack((rows[:3], -rows[2]))
    yield "with an equality, as two rows", *_planted(opposed, 2, [1, 1, 4, 0], [3])
    yield "with inconsistent constraints", Subproblem(np.array([0, -1, 0.5, 0.5]), opposed, 2), None
