"""Alternate between minimising the objective and restoring feasibility."""

from math import inf

import numpy as np

from designopt._budget import UNLIMITED
from designopt.algorithms.model import UndefinedGradient
from designopt.problems.context import set_budget
from designopt.solving.descent import Descent
from designopt.solving.goal import Goal
from designopt.solving.problem import Point
from designopt.solving.restoration import restore
from designopt.solving.run import Ending, Run
from designopt.solving.scaling import typical_sizes
from designopt.status import Status

_MOST_RESTORATIONS = 30


class Phases:
    """Drives one run to its `Ending`."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.main: Descent | None = None

    def solve(self) -> Ending:
        """Return how the run ends, unless a budget or an exception cuts it short."""
        run, problem, saved = self.run, self.run.problem, self.run.learnt
        problem.set_accuracy(False)
        set_budget(problem.context, run.options.budget)
        problem.limited = run.options.budget is not UNLIMITED
        point = run.evaluate(problem.start)
        run.offer(point, point.violation())
        if (
            not point.violation() + abs(point.objective.value) < inf
            and (inner := problem.inner_start()) is not None
        ):
            point = run.evaluate(inner)
            run.offer(point, point.violation())
        if run.options.keep_feasible and point.constraints and point.violation() == 0:
            run.best = point = point.refined()
            run.best_rank = point.violation(), point.objective.value
        if not run.history:
            run.record(point)
        defined = abs(point.objective.value) < inf
        if point.violation() == inf or not (defined or point.violation() > 0):
            moved = (point.x != problem.x0).any()
            where = (
                "at x0, once moved inside the bounds and linear constraints" if moved else "at x0"
            )
            return Ending(Status.UNDEFINED, point, f"{_first_undefined(point)} {where}")
        if not abs(point.objective.value - saved.value) <= 1e-3 * abs(saved.value):
            saved.state, saved.landmarks, saved.extent = None, [], 0.0
        if saved.typical is None:
            saved.typical = typical_sizes(point, problem.context.lower, problem.context.upper)
        keep_feasible = run.options.keep_feasible and bool(point.constraints)
        goal = Goal(
            problem,
            saved.typical,
            run.options.tol,
            keep_feasible=keep_feasible,
            vouching=keep_feasible,
        )
        goal.landmarks, goal.extent = saved.landmarks, saved.extent
        goal.rescale(point)
        goal.ceiling = 10.0
        self.main = main = Descent(run, goal, saved.state if run.options.warm_start else None)
        try:
            return self._alternate(
                main, point, not defined or (keep_feasible and point.violation() > 0)
            )
        except UndefinedGradient:
            return Ending(Status.UNDEFINED, run.best, "a gradient is NaN or infinite")

    def _alternate(self, main: Descent, point: Point, infeasible: bool) -> Ending:
        goal = main.goal
        for attempt in range(_MOST_RESTORATIONS):
            if infeasible:
                ending = restore(self.run, goal, point)
                if ending.status is not None:
                    return ending
                assert ending.point is not None
                if not abs(ending.point.objective.value) < inf:
                    return Ending(Status.UNDEFINED, ending.point, _first_undefined(ending.point))
                # The objective's phase must not simply walk back to where it was stuck.
                goal.rescale(ending.point)
                stuck, point = point.violation(goal.scales), ending.point
                goal.ceiling = max(
                    min(goal.ceiling, stuck) / 2, 1e-4, 2 * point.violation(goal.scales)
                )
                if attempt % 2:
                    main.state = None
            ending = main.descend(point)
            if ending.status is not None:
                return ending
            assert ending.point is not None
            point, infeasible = ending.point, True
        return Ending(Status.STALLED, None, "Steps keep leaving the feasible set.")

    def save(self) -> None:
        """Write the algorithm's state to the run's checkpoint."""
        if self.main is not None:
            saved = self.run.learnt
            saved.algorithm, saved.state = repr(self.run.options.algorithm), self.main.state
            saved.extent = self.main.goal.extent


def _first_undefined(point: Point) -> str:
    """Name a piece that is NaN or infinite."""
    functions = [point.objective, *point.constraints]
    pieces = next((each for each in functions if each.value == inf), point.objective)
    row = int(np.argmin(pieces.values < inf))
    name, where = pieces.label(row)
    name = name or ("the objective" if pieces is point.objective else "a constraint")
    place = f"piece {where}" if isinstance(where, int) else f"y = {where}"
    return f"{name} is {pieces.values[row]} ({place})"
