"""The one iteration loop: find a direction, search along it, and learn from the step."""

from collections import deque
from math import inf
from typing import Any

import numpy as np

from designopt._arrays import EPS, Array, Rows
from designopt.algorithms.metrics import Secant
from designopt.algorithms.model import Direction, Model, UndefinedGradient
from designopt.solving.aiming import with_margin, without_overshoot
from designopt.solving.goal import Gauge, Goal
from designopt.solving.path import Path
from designopt.solving.problem import Point
from designopt.solving.review import Review
from designopt.solving.run import Ending, Run

_HISTORY = 50  # earlier values that a step rule can see


class Descent:
    """Minimise one `Goal`. The same loop serves the objective and the search for feasibility."""

    point: Point
    model: Model
    accurate: bool  # whether the model's derivatives were taken accurately

    def __init__(self, run: Run, goal: Goal, state: Any = None) -> None:
        self.run, self.goal, self.algorithm = run, goal, run.algorithm
        self.state, self.fresh = state, state is None
        self.levels: deque[tuple[float, float]] = deque(maxlen=_HISTORY)
        self.review = Review(self)
        self.steps = self.crawling = self.idle = self.extensions = 0

    def descend(self, point: Point) -> Ending:
        """Iterate from `point` until there is a reason to stop."""
        goal = self.goal
        self.move_to(point)
        self.steps = self.crawling = self.idle = 0
        self.next_rescale = 2
        self.origin, self.lowest = (self.model.value, self.model.sizes), self.model.value
        if self.state is None:
            self.restart()
        while True:
            feasible = self._settle_feasibility()
            if feasible if goal.restoring else goal.keep_feasible and not feasible:
                return Ending(None, self.point)
            direction = self.algorithm.direction(self.model, self.state)
            if direction is None or not abs(direction.theta) < inf:
                ending = self.review.without_direction(feasible)
            else:
                ending = self._iterate(direction, feasible)
            if ending is not None:
                return ending

    def _iterate(self, direction: Direction, feasible: bool) -> Ending | None:
        goal, model = self.goal, self.model
        gauge = goal.gauge(model, direction)
        violation = goal.price(self.point, model, direction)
        decrease = goal.penalty * violation - direction.theta
        feasible |= goal.restoring
        if decrease < -1e3 * gauge.threshold and not self.fresh:
            return self.review.without_direction(True)  # theta > 0: round-off has taken over
        if feasible and decrease <= self.review.trigger * gauge.threshold:
            return self.review.at_small_decrease(direction, gauge)
        if goal.diverged(model, self.origin):
            return self.review.at_divergence()
        if decrease < 1e-4 * gauge.scale and not goal.problem.context.accurate:
            goal.problem.set_accuracy(True)
        self._note(direction.rows, direction.multipliers, decrease)
        self.run.check_budget()

        if goal.restoring:
            direction = without_overshoot(direction, model.value)
        if goal.keep_feasible:
            direction = with_margin(self.algorithm, self.state, model, direction, gauge.scale)
        path = Path(goal, self.run.evaluate, self.point, model, direction, violation)
        length = 0.0
        if decrease > 0:
            if self.algorithm.second_order:
                if self._extend(path):
                    return None
                path.correct(self.algorithm, self.state)
            history = [value + goal.penalty * excess for value, excess in self.levels]
            length = path.search(self.algorithm.step_rule, history)
        while length > 0:
            try:
                self._take(path, length, gauge)
                break
            except UndefinedGradient:
                length = path.shorten(length)
        if self.idle >= 50:
            self.idle = 0
            return self.review.at_no_descent(direction, gauge)
        if length == 0 or self.crawling >= 5:
            self.crawling = 0
            return self.review.at_failure(direction, gauge)
        if not feasible and self.review.short_steps(length):
            return Ending(None, self.point)
        return None

    def move_to(self, point: Point, model: Model | None = None) -> None:
        """Make `point` the iterate."""
        self.point, self.model = point, model or self.goal.model(point)
        self.accurate = self.goal.problem.context.accurate

    def restart(self) -> None:
        """Forget what the algorithm has learnt."""
        self.state, self.fresh = self.algorithm.start(self.model), True

    def learn(self, secant: Secant) -> None:
        """Update the algorithm's state."""
        self.state, self.fresh = self.algorithm.update(self.state, secant), False

    def record(self, optimality: float, length: float) -> None:
        """Count the present point as an iteration."""
        goal, point = self.goal, self.point
        feasible = not point.constraints or goal.feasible(point)
        self.run.offer(point, 0.0 if feasible else point.violation())
        self.run.record(point, optimality, length)

    def _note(self, rows: Rows, multipliers: Array, optimality: float) -> None:
        """Keep what binds, for a run that is cut short."""
        if not self.goal.restoring:
            self.run.latest = Ending(
                None, self.point, "", optimality, self.model, rows, multipliers
            )

    def _settle_feasibility(self) -> bool:
        """Return whether the point is feasible; if so, hide the round-off in its constraints."""
        goal, point = self.goal, self.point
        if not point.constraints:
            return True
        if goal.restoring:
            exactly = self.run.keep_feasible
            return point.violation() == 0 if exactly else goal.feasible(point, strictly=True)
        # The constraints' units are renewed ever more rarely, so that the merit settles.
        if self.steps >= self.next_rescale:
            self.next_rescale = 2 * self.steps
            self._rescale()
        if feasible := goal.feasible(point, strictly=not goal.keep_feasible):
            constraints = self.model.values[self.model.count :]
            np.minimum(constraints, 0.0, out=constraints)
        return feasible

    def _rescale(self) -> None:
        model = self.model
        self.goal.rescale(self.point)
        self.model = self.goal.model(self.point)
        if model._warm is not None and model._scale is not None and self.model._scale is not None:
            rows, multipliers = model._warm
            self.model._warm = rows, multipliers * model._scale[rows] / self.model._scale[rows]
        self.levels.clear()
        self.lowest = inf

    def _extend(self, path: Path) -> bool:
        """Add to the model the pieces that it lacked, if they are what refuses the unit step."""
        if self.model._pieces.fixed or self.extensions >= 3:
            return False
        merit, trial = path.trial(1.0)
        if merit < path.value or not self.goal.defined(trial):
            return False
        point = self.point.rebuilt(lambda here, there: here.extended(there), trial)
        if point is self.point or not self.goal.defined(point):
            return False
        self.extensions += 1
        self.point, self.model = point, self.goal.model(point)
        direction = path.direction
        self.model._warm = self.model._follow(path.model, direction.rows), direction.multipliers
        self.model._negligible = path.model._negligible
        return True

    def _take(self, path: Path, length: float, gauge: Gauge) -> None:
        merit, point = path.trial(length)
        self.run.offer(point, point.violation())
        secant = path.secant(length, self.fresh, across_kinks=self.algorithm.second_order)
        model, rows, multipliers = secant.model, secant.rows, path.direction.multipliers
        model._warm = rows, multipliers
        model._negligible = 0.05 * self.review.trigger * gauge.threshold
        if not model._pieces.fixed:
            model._pieces.accept(rows)

        self.levels.append((self.model.value, path.credit / (self.goal.penalty or 1.0)))
        self.move_to(point, model)
        self.learn(secant)
        self.steps, self.extensions = self.steps + 1, 0
        small = gauge.threshold if self.algorithm.second_order else EPS * gauge.magnitude
        self.crawling = self.crawling + 1 if abs(path.value - merit) <= small else 0
        self.idle = 0 if merit < self.lowest or path.credit > 0 else self.idle + 1
        self.lowest = min(self.lowest, merit)
        self._note(rows, multipliers, -path.predicted)
        self.record(-path.predicted, length)
