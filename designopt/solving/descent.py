"""The one iteration loop: find a direction, search along it, and learn from the step."""

from collections import deque
from math import inf
from typing import Any

import numpy as np

from designopt._arrays import EPS
from designopt.algorithms.model import Direction, UndefinedGradient
from designopt.solving.aiming import with_margin, without_overshoot
from designopt.solving.goal import Gauge, Goal
from designopt.solving.path import Path
from designopt.solving.problem import Point
from designopt.solving.recovery import Recovery
from designopt.solving.run import Ending, Run
from designopt.solving.track import Track

_HISTORY = 50  # earlier values that a step rule can see


class Descent(Track):
    """Minimise one `Goal`. The same loop serves the objective and the search for feasibility."""

    def __init__(self, run: Run, goal: Goal, state: Any = None) -> None:
        super().__init__(run, goal, state)
        self.levels: deque[tuple[float, float]] = deque(maxlen=_HISTORY)
        self.recovery = Recovery(self)

    def descend(self, point: Point) -> Ending:
        """Iterate from `point` until there is a reason to stop."""
        goal = self.goal
        self.move_to(point)
        self.steps = self.crawling = self.idle = self.short = self.extensions = 0
        self.next_rescale = 2
        self.origin, self.lowest = (self.model.value, self.model.sizes), self.model.value
        if self.state is None:
            self.restart()
        while True:
            feasible = self._settle_feasibility()
            if feasible if goal.restoring else goal.keep_feasible and not feasible:
                return Ending(None, self.point)
            if goal.diverged(self.model, self.origin):
                return self.recovery.at_divergence()
            direction = self.direction()
            if direction is None or not abs(direction.theta) < inf:
                ending = self.recovery.without_direction(feasible)
            else:
                ending = self._iterate(direction, feasible or goal.restoring)
            if ending is not None:
                return ending

    def _iterate(self, direction: Direction, feasible: bool) -> Ending | None:
        goal, model, recovery = self.goal, self.model, self.recovery
        gauge = goal.gauge(model, direction)
        violation = goal.price(self.point, model, direction)
        decrease = goal.penalty * (violation + model._margin) - direction.theta
        if decrease < -1e3 * gauge.threshold and not self.fresh:
            return recovery.without_direction(True)  # theta > 0: round-off has taken over
        if feasible and decrease <= recovery.trigger * gauge.threshold:
            return recovery.at_small_decrease(direction, gauge)
        if decrease < 1e-4 * gauge.scale and not goal.problem.context.accurate:
            goal.problem.set_accuracy(True)
        self.note(direction.rows, direction.multipliers, decrease)
        self.run.check_iterations()
        if not decrease > 0:
            return recovery.at_failure(gauge)

        if goal.restoring:
            direction = without_overshoot(direction, model.value)
        if goal.keep_feasible:
            direction = with_margin(self.algorithm, self.state, model, direction, gauge.scale)
        path = Path(goal, self.run.evaluate, self.point, model, direction, violation)
        if self.algorithm.second_order:
            if self._extend(path):
                return None
            path.correct(self.algorithm, self.state)
        length = self._step(path, gauge)

        if self.idle >= 50:
            self.idle = 0
            return recovery.at_no_descent(gauge)
        if length == 0 or self.crawling >= 5:
            self.crawling = 0
            return recovery.at_failure(gauge)
        # After several short steps outside the feasible set, seek feasibility alone.
        self.short = 0 if feasible or length >= 0.1 else self.short + 1 + (length < 1e-3)
        return Ending(None, self.point) if self.short >= 4 else None

    def _step(self, path: Path, gauge: Gauge) -> float:
        """Search the path and move along it; return the length taken, which is 0 on failure."""
        history = [value + self.goal.penalty * excess for value, excess in self.levels]
        length = path.search(self.algorithm.step_rule, history)
        while length > 0:
            try:
                self._take(path, length, gauge)
                break
            except UndefinedGradient:
                length = path.shorten(length)
        return length

    def _settle_feasibility(self) -> bool:
        """Return whether the point is feasible; if so, hide the round-off in its constraints."""
        goal, point = self.goal, self.point
        if not point.constraints:
            return True
        if goal.restoring:
            exactly = self.run.options.keep_feasible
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
        if (
            model.warm_start is not None
            and model.scales is not None
            and self.model.scales is not None
        ):
            rows, multipliers = model.warm_start
            self.model.warm_start = rows, multipliers * model.scales[rows] / self.model.scales[rows]
        self.levels.clear()
        self.lowest = inf

    def _extend(self, path: Path) -> bool:
        """Add to the model the pieces that it lacked, if they are what refuses the unit step."""
        if self.model.pieces.fixed or self.extensions >= 3:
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
        self.model.warm_start = self.model.follow(path.model, direction.rows), direction.multipliers
        self.model.negligible = path.model.negligible
        return True

    def _take(self, path: Path, length: float, gauge: Gauge) -> None:
        merit, point = path.trial(length)
        self.run.offer(point, point.violation())
        secant = path.secant(length, self.fresh, across_kinks=self.algorithm.second_order)
        model, rows, multipliers = secant.model, secant.rows, path.direction.multipliers
        model.warm_start = rows, multipliers
        model.negligible = 0.05 * self.recovery.trigger * gauge.threshold
        if not model.pieces.fixed:
            model.pieces.accept(rows)

        self.levels.append((self.model.value, path.credit / (self.goal.penalty or 1.0)))
        self.move_to(point, model)
        self.learn(secant)
        self.steps, self.extensions = self.steps + 1, 0
        small = gauge.threshold if self.algorithm.second_order else EPS * gauge.magnitude
        self.crawling = self.crawling + 1 if abs(path.value - merit) <= small else 0
        self.idle = 0 if merit < self.lowest or path.credit > 0 else self.idle + 1
        self.lowest = min(self.lowest, merit)
        self.note(rows, multipliers, -path.predicted)
        self.record(-path.predicted, length)
