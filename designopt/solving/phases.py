"""Alternate between minimising the objective and restoring feasibility."""

from math import inf

import numpy as np

from designopt._arrays import Array
from designopt._fingerprint import fingerprint
from designopt.algorithms.model import UndefinedGradient
from designopt.problems.context import set_budget, set_tolerance
from designopt.problems.polyhedron import Polyhedron
from designopt.problems.problem import Point, Problem, is_sparse
from designopt.problems.projection import project
from designopt.solving.descent import Descent
from designopt.solving.drift import without_drift
from designopt.solving.merit import MeritFunction
from designopt.solving.restoration import restore
from designopt.solving.run import Ending, Run
from designopt.solving.scaling import measured_sizes
from designopt.status import Status
from designopt.verification.stack import Stack

_MOST_RESTORATIONS = 30


class Phases:
    """Drives one run to its `Ending`."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.main: Descent | None = None

    def solve(self, x0: Array, start: Array) -> Ending:
        """Return how the run ends from `start`, the projection of `x0`, unless it is cut short."""
        run, problem, saved = self.run, self.run.problem, self.run.learnt
        problem.set_accuracy(False)
        set_budget(problem.context, run.options.budget)
        set_tolerance(problem.context, problem.objective_context, run.options.tol)
        point = run.evaluate(start)
        run.offer(point, point.violation())
        if (
            not point.violation() + abs(point.objective.value) < inf
            and (inner := _inner_start(problem, x0, start)) is not None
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
            moved = (point.x != x0).any()
            where = (
                "at x0, once moved inside the bounds and linear constraints" if moved else "at x0"
            )
            return Ending(Status.UNDEFINED, point, f"{_first_undefined(point)} {where}")
        if not abs(point.objective.value - saved.value) <= 1e-3 * abs(saved.value):
            saved.state, saved.landmarks, saved.extent = None, [], 0.0
        if saved.typical is None:
            saved.typical = measured_sizes(Stack(point, problem.polyhedron, run.probe))
        keep_feasible = run.options.keep_feasible and bool(point.constraints)
        merit = MeritFunction(
            problem,
            saved.typical,
            run.options.tol,
            keep_feasible=keep_feasible,
            verify_feasibility=keep_feasible,
            sparse=is_sparse(point, problem.polyhedron),
        )
        merit.landmarks, merit.extent = saved.landmarks, saved.extent
        merit.rescale(point)
        merit.ceiling = 10.0
        self.main = main = Descent(run, merit, saved.state if run.options.warm_start else None)
        try:
            return self._alternate(
                main, point, not defined or (keep_feasible and point.violation() > 0)
            )
        except UndefinedGradient:
            return Ending(Status.UNDEFINED, run.best, "a gradient is NaN or infinite")

    def _alternate(self, main: Descent, point: Point, infeasible: bool) -> Ending:
        merit = main.merit
        for attempt in range(_MOST_RESTORATIONS):
            if infeasible:
                ending = restore(self.run, merit, point)
                if ending.status is not None:
                    return ending
                assert ending.point is not None
                if not abs(ending.point.objective.value) < inf:
                    return Ending(Status.UNDEFINED, ending.point, _first_undefined(ending.point))
                # The objective's phase must not simply walk back to where it was stuck.
                merit.rescale(ending.point)
                stuck, point = point.violation(merit.scales), ending.point
                merit.ceiling = max(
                    min(merit.ceiling, stuck) / 2, 1e-4, 2 * point.violation(merit.scales)
                )
                if attempt % 2:
                    main.state = None
            ending = main.descend(point)
            if ending.status is not None:
                return without_drift(self.run, ending)
            assert ending.point is not None
            point, infeasible = ending.point, True
        return Ending(Status.STALLED, None, "Steps keep leaving the feasible set.")

    def save(self) -> None:
        """Write the algorithm's state to the run's checkpoint."""
        if self.main is not None:
            saved = self.run.learnt
            saved.algorithm = fingerprint(self.run.options.algorithm)
            # A measured Hessian holds the user's functions, and is soon measured again.
            saved.state = (
                self.main.state if self.main.algorithm is self.run.options.algorithm else None
            )
            saved.typical, saved.extent = self.main.merit.typical, self.main.merit.extent


def _inner_start(problem: Problem, x0: Array, start: Array) -> Array | None:
    """Return a start that keeps off the bounds, where logarithms and roots often fail."""
    lower, upper = problem.context.lower, problem.context.upper
    inset = 0.01 * np.minimum(np.abs(x0 - start), upper - lower)
    if not inset.any():
        return None
    inset = np.where(inset > 0, inset, np.minimum(inset[inset > 0].min(), (upper - lower) / 4))
    for share in (1.0, 1e-3):
        inner = Polyhedron(lower + share * inset, upper - share * inset, [*problem.linear.values()])
        if (found := project(inner, x0)) is not None:
            return found
    return None


def _first_undefined(point: Point) -> str:
    """Name a piece that is NaN or infinite."""
    functions = point.functions
    pieces = next((each for each in functions if each.value == inf), point.objective)
    row = int(np.argmin(pieces.values < inf))
    name, where = pieces.label(row)
    name = name or ("the objective" if pieces is point.objective else "a constraint")
    place = f"piece {where}" if isinstance(where, int) else f"y = {where}"
    return f"{name} is {pieces.values[row]} ({place})"
