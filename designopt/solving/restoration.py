"""Find a feasible point, or show that the constraints conflict."""

from math import inf

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.problems.limits import Limited
from designopt.solving.descent import Descent
from designopt.solving.goal import Goal
from designopt.solving.problem import Point
from designopt.solving.run import Ending, Run
from designopt.status import Status

_MOST_SIDES = 3


def restore(run: Run, main: Goal, point: Point) -> Ending:
    """Minimise the violation from `point`. The status is None if that reaches a feasible point."""
    goal = Goal(main.problem, main.typical, main.tol, restoring=True, vouching=main.vouching)
    goal.leeway = main.leeway
    goal.rescale(point)
    ending = Descent(run, goal).descend(point)
    main.leeway = goal.leeway
    if ending.status is None or ending.point is None:
        return ending
    if ending.status is not Status.CONVERGED and goal.feasible(ending.point):
        main.leeway = max(main.leeway, 2 * ending.point.violation(goal.scales))
        return Ending(None, ending.point)
    functions = main.problem.constraints.values()
    linear = all(isinstance(each, Limited) and each.matrix is not None for each in functions)
    if ending.status is Status.FLAT and linear:
        return attrs.evolve(ending, status=Status.INFEASIBLE)
    if ending.status is not Status.CONVERGED:
        return ending

    for scales in [] if linear else _sidings(goal, ending):
        if (trial := Descent(run, _reweighted(goal, scales)).descend(ending.point)).status is None:
            return trial

    # The verdict came from scaled constraints, so that it holds in any units. The least violation
    # is reported in the user's own.
    plain = _reweighted(goal, [1.0] * len(goal.scales))
    plain.leeway = 0.0
    least = Descent(run, plain).descend(ending.point)
    if least.status is None:
        return least
    return attrs.evolve(
        least if least.status is Status.CONVERGED else ending, status=Status.INFEASIBLE
    )


def _reweighted(goal: Goal, scales: list[float | Array]) -> Goal:
    return attrs.evolve(goal, scales=scales, landmarks=[], floor=-inf, extent=0.0)


def _sidings(goal: Goal, ending: Ending) -> list[list[float | Array]]:
    """Return scales that side with each of a few constraints in conflict.

    Curved constraints can balance each other at a local minimum of the largest violation
    although they can all be met.
    """
    model, rows = ending.model, ending.rows
    assert model is not None and rows is not None
    sidings, start = [], 0
    for index, part in enumerate(model.parts[: len(goal.scales)]):
        numbers = np.arange(start, start := start + part.values.size)
        binding = np.intersect1d(rows, numbers)
        for row in binding if part.fixed else binding[:1]:
            factor = np.where(numbers == row, 100.0, 1.0) if part.fixed else 100.0
            sidings.append([s * factor if i == index else s for i, s in enumerate(goal.scales)])
    return sidings if 2 <= len(sidings) <= _MOST_SIDES else []
