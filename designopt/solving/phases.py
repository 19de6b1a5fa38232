"""Alternate between minimising the objective and restoring feasibility."""

from math import inf

import attrs
import numpy as np

from designopt.algorithms.model import UndefinedGradient
from designopt.problems.constraints import Limited
from designopt.result import Status
from designopt.solving.descent import Descent
from designopt.solving.goal import Goal
from designopt.solving.problem import Point
from designopt.solving.run import Ending, Run
from designopt.solving.scaling import typical_sizes

_MOST_RESTORATIONS = 30
_MOST_SIDES = 3


class Phases:
    """Drives one run to its `Ending`."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.main: Descent | None = None

    def solve(self) -> Ending:
        """Return how the run ends, unless a budget or an exception cuts it short."""
        run, problem, saved = self.run, self.run.problem, self.run.checkpoint
        problem.set_accuracy(False)
        point = run.evaluate(problem.start)
        run.offer(point, point.violation())
        if run.keep_feasible and point.constraints and point.violation() == 0:
            run.best = point = point.refined()
            run.best_rank = point.violation(), point.objective.value
        if not run.history:
            run.record(point)
        defined = abs(point.objective.value) < inf
        if point.violation() == inf or not (defined or point.violation() > 0):
            return Ending(Status.UNDEFINED, point, _first_undefined(point))
        if not abs(point.objective.value - saved.value) <= 1e-3 * abs(saved.value):
            saved.state, saved.landmarks, saved.extent = None, [], 0.0
        if saved.typical is None:
            saved.typical = typical_sizes(point, problem.context.lower, problem.context.upper)
        keep_feasible = run.keep_feasible and bool(point.constraints)
        goal = Goal(
            problem, saved.typical, run.tol, keep_feasible=keep_feasible, vouching=keep_feasible
        )
        goal.landmarks, goal.extent = saved.landmarks, saved.extent
        goal.rescale(point)
        goal.ceiling = 10.0
        same = saved.algorithm == repr(run.algorithm)
        self.main = main = Descent(run, goal, saved.state if same else None)
        try:
            return self._alternate(
                main, point, not defined or (keep_feasible and point.violation() > 0)
            )
        except UndefinedGradient:
            return Ending(Status.UNDEFINED, run.best, "a gradient is NaN or infinite")

    def _alternate(self, main: Descent, point: Point, restore: bool) -> Ending:
        goal = main.goal
        for attempt in range(_MOST_RESTORATIONS):
            if restore:
                ending = self._restore(goal, point)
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
            point, restore = ending.point, True
        return Ending(Status.STALLED, None, "Steps keep leaving the feasible set.")

    def _restore(self, main: Goal, point: Point) -> Ending:
        """Minimise the violation. The status is None if that reaches a feasible point."""
        goal = Goal(
            main.problem,
            main.typical,
            main.tol,
            restoring=True,
            leeway=main.leeway,
            vouching=main.vouching,
        )
        goal.rescale(point)
        ending = Descent(self.run, goal).descend(point)
        assert ending.point is not None
        main.leeway = goal.leeway
        if ending.status is None or goal.feasible(ending.point):
            if ending.status is not None:
                main.leeway = max(main.leeway, 2 * ending.point.violation(goal.scales))
            return Ending(None, ending.point)
        linear = all(
            isinstance(c, Limited) and c.matrix is not None
            for c in main.problem.constraints.values()
        )
        if ending.status is Status.FLAT and linear:
            return attrs.evolve(ending, status=Status.INFEASIBLE)
        if ending.status is not Status.CONVERGED:
            return ending
        if not linear and (found := self._favouring_one(goal, ending)) is not None:
            return Ending(None, found)

        # The verdict came from scaled constraints, so that it holds in any units. The least
        # violation is reported in the user's own.
        plain = attrs.evolve(
            goal, scales=[1.0] * len(goal.scales), landmarks=[], floor=-inf, extent=0.0, leeway=0.0
        )
        least = Descent(self.run, plain).descend(ending.point)
        assert least.point is not None
        if least.status is None:
            return least
        if least.status is Status.CONVERGED:
            ending = least
        return attrs.evolve(ending, status=Status.INFEASIBLE)

    def _favouring_one(self, goal: Goal, ending: Ending) -> Point | None:
        """Seek a feasible point by siding, in turn, with a few of the constraints in conflict.

        Curved constraints can balance each other at a local minimum of the largest violation
        although they can all be met.
        """
        model, rows, point = ending.model, ending.rows, ending.point
        assert model is not None and rows is not None and point is not None
        starts = np.cumsum([0] + [each.values.size for each in model._parts])
        places = [
            (index, row - starts[index] if model._parts[index].fixed else None)
            for row in rows[rows < model.count]
            for index in [int(starts.searchsorted(row, side="right")) - 1]
        ]
        sides = list(dict.fromkeys(places))
        if not 2 <= len(sides) <= _MOST_SIDES:
            return None
        for index, row in sides:
            scales, factor = list(goal.scales), 100.0
            if row is not None:
                scales[index] = scales[index] * np.where(
                    np.arange(np.size(scales[index])) == row, factor, 1.0
                )
            else:
                scales[index] = scales[index] * factor
            trial = Descent(
                self.run, attrs.evolve(goal, scales=scales, landmarks=[], floor=-inf, extent=0.0)
            ).descend(point)
            if trial.status is None:
                return trial.point
        return None

    def save(self) -> None:
        """Write the algorithm's state to the run's checkpoint."""
        if self.main is not None:
            saved = self.run.checkpoint
            saved.algorithm, saved.state = repr(self.run.algorithm), self.main.state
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
