"""Where one phase of the loop stands, and the ways in which it can move."""

from math import inf
from typing import Any

import numpy as np

from designopt._arrays import EPS, Array, Rows
from designopt.algorithms.metrics import Secant
from designopt.algorithms.model import Direction, Model, UndefinedGradient
from designopt.problems.derivatives.differences import precision
from designopt.solving.aiming import with_slack
from designopt.solving.goal import Goal
from designopt.solving.problem import Point
from designopt.solving.run import Ending, Run

_MOST_RESUMPTIONS = 100


class Track:
    """The iterate, its model, and the algorithm's state."""

    point: Point
    model: Model
    accurate: bool  # whether the model's derivatives were taken accurately

    def __init__(self, run: Run, goal: Goal, state: Any) -> None:
        self.run, self.goal, self.algorithm = run, goal, run.options.algorithm
        self.state, self.fresh = state, state is None
        self.steps = self.resumptions = 0
        self.lowest = inf  # the least merit so far

    def move_to(self, point: Point, model: Model | None = None) -> None:
        """Make `point` the iterate."""
        self.point, self.model = point, model or self.goal.model(point)
        self.accurate = self.goal.problem.context.accurate

    def evaluate_again(self) -> None:
        """Rebuild the model at the same x, so that its derivatives are taken anew."""
        warm = self.model.warm_start if self.model.pieces.fixed else None
        self.move_to(self.run.evaluate(self.point.x))
        self.model.warm_start = warm

    def direction(self) -> Direction | None:
        """Return the algorithm's direction, unless the linearised constraints are inconsistent."""
        model = self.model
        direction = self.algorithm.direction(model, self.state)
        if model.first_linear == model.count:
            return direction
        model._margin, context = 0.0, self.goal.problem.context
        error = precision(context) * (1 if self.accurate or precision(context) == EPS else 1e3)
        return with_slack(self.algorithm, self.state, model, direction, min(error, 1e-7))

    def restart(self) -> None:
        """Forget what the algorithm has learnt."""
        self.state, self.fresh = self.algorithm.start(self.model), True

    def learn(self, secant: Secant) -> None:
        """Update the algorithm's state."""
        self.state, self.fresh = self.algorithm.update(self.state, secant), False

    def note(self, rows: Rows, multipliers: Array, optimality: float) -> None:
        """Keep what binds, for a run that is cut short."""
        if not self.goal.restoring:
            self.run.latest = Ending(
                None, self.point, "", optimality, self.model, rows, multipliers
            )

    def record(self, optimality: float, length: float) -> None:
        """Count the present point as an iteration."""
        point = self.point
        feasible = not point.constraints or self.goal.feasible(point)
        self.run.offer(point, 0.0 if feasible else point.violation())
        self.run.record(point, optimality, length)

    def jump(self, point: Point) -> bool:
        """Move to a better point that did not come from a search, if it has gradients."""
        model = self.goal.model(point)
        try:
            model._require_gradients(np.empty(0, np.intp))
        except UndefinedGradient:
            return False
        self.run.check_iterations()
        decrease = self.goal.merit(self.point) - self.goal.merit(point)
        self.move_to(point, model)
        self.record(decrease, 1.0)
        return True

    def resume(self, point: Point, refined: Point, limit: float) -> bool:
        """Go on from `refined` if the thorough search of `point` changed the picture."""
        goal = self.goal
        if refined is point or self.resumptions >= _MOST_RESUMPTIONS or not goal.defined(refined):
            return False
        feasible = goal.restoring or goal.feasible(refined)
        if feasible and goal.levels(refined)[0] <= goal.levels(point)[0] + limit:
            return False
        self.resumptions += 1
        goal.ceiling = max(goal.ceiling, 2 * refined.violation(goal.scales))
        self.move_to(refined)
        self.lowest, self.run.best = inf, None  # earlier values were too low to compare with
        self.run.offer(refined, refined.violation())
        return True
