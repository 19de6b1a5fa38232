"""The one iteration loop: find a direction, search along it, and learn from the step."""

from collections import deque
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from designopt._arrays import EPS, Array, Rows
from designopt._tune import P
from designopt.algorithms.metrics import Secant
from designopt.algorithms.model import Direction, Model, UndefinedGradient
from designopt.solving.goal import Gauge, Goal
from designopt.solving.path import Path, with_margin, without_overshoot
from designopt.solving.problem import Point
from designopt.solving.review import Review
from designopt.solving.run import Ending, Run


class Descent:
    """Minimise one `Goal`. The same loop serves the objective and the search for feasibility."""

    point: Point
    model: Model
    accurate: bool  # whether the model's derivatives were taken accurately

    def __init__(self, run: Run, goal: Goal, state: Any = None) -> None:
        self.run, self.goal, self.algorithm = run, goal, run.algorithm
        self.state, self.fresh = state, state is None
        self.rescaling = True
        self.levels: deque[tuple[float, float]] = deque(maxlen=50)
        self.review = Review(self)
        self.steps = self.crawling = self.idle = self.extensions = 0

    def descend(self, point: Point) -> Ending:
        """Iterate from `point` until there is a reason to stop."""
        goal = self.goal
        self.move_to(point)
        self.steps = self.crawling = self.idle = 0
        self.origin = self.lowest = self.model.value
        if self.state is None:
            self.restart()
        while True:
            feasible = self._settle_feasibility()
            if goal.restoring and feasible:
                return Ending(None, self.point)
            if goal.keep_feasible and not feasible:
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
        violation = 0.0 if goal.restoring else self._price(direction, feasible)
        decrease = goal.penalty * violation - direction.theta
        feasible |= goal.restoring
        if feasible and decrease <= self.review.trigger * gauge.threshold:
            return self.review.at_small_decrease(direction, gauge)
        if self._diverged():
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
        if decrease > 0 and self._extend(path):
            return None
        length = self._search(path) if decrease > 0 else 0.0
        while length > 0:
            try:
                self._take(path, length, gauge)
                break
            except UndefinedGradient:
                length = self._shorten(path, length)
        if length == 0 or self.crawling >= 5 or self.idle >= 50:
            self.crawling = self.idle = 0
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
        if goal.keep_feasible and not goal.feasible(point):
            return False
        if goal.restoring and self.run.keep_feasible:
            return point.violation() == 0
        if self.rescaling and self.steps > 1 and self.steps & (self.steps - 1) == 0:
            self._rescale()
        if not goal.feasible(point, strictly=True) and not goal.keep_feasible:
            return False
        if not goal.restoring:
            constraints = self.model.values[self.model.count :]
            np.minimum(constraints, 0.0, out=constraints)
        return True

    def _rescale(self) -> None:
        """Renew the constraints' units. This happens ever more rarely, so the merit settles."""
        goal, model = self.goal, self.model
        if goal.restoring:
            return
        before = self.point.violation(goal.scales)
        goal.rescale(self.point)
        if before > 0:
            goal.ceiling *= self.point.violation(goal.scales) / before
        self.move_to(self.point)
        if model._warm is not None and model._scale is not None and self.model._scale is not None:
            rows, multipliers = model._warm
            multipliers = multipliers * model._scale[rows] / self.model._scale[rows]
            self.model._warm = rows, multipliers
        self.levels.clear()
        goal.penalty, self.lowest = 0.0, inf

    def _price(self, direction: Direction, feasible: bool) -> float:
        """Set the penalty above the constraints' multipliers, and return the scaled violation."""
        goal, model = self.goal, self.model
        if model._linear == model.count:
            return 0.0
        violation = self.point.violation(goal.scales)
        if goal.keep_feasible:
            goal.ceiling = violation
            return 0.0
        nonlinear = (direction.rows >= model.count) & (direction.rows < model._linear)
        needed = 1.5 * float(direction.multipliers[nonlinear].sum())
        goal.penalty = max(needed, (needed + goal.penalty) / 2)
        return violation

    def _diverged(self) -> bool:
        fall = self.origin - self.model.value
        growth = (self.model.sizes / self.goal.typical).max()
        if fall > 1e30 * self.goal.extent or (growth > 1e25 and fall > 0):
            return self.steps > 0
        return bool(growth > 1e14 and fall > 1e10 * self.goal.extent)

    def _extend(self, path: Path) -> bool:
        """Add to the model the pieces that it lacked, if they are what refuses the unit step."""
        if self.model._pieces.fixed or self.extensions >= 3 or not self.algorithm.second_order:
            return False
        merit, trial = path.trial(1.0)
        if merit < path.value or not self.goal.defined(trial):
            return False
        point = self.point.rebuilt(lambda here, there: here.extended(there), trial)
        if point is self.point or not self.goal.defined(point):
            return False
        self.extensions += 1
        self.move_to(point)
        direction = path.direction
        self.model._warm = self.model._follow(path.model, direction.rows), direction.multipliers
        self.model._negligible = path.model._negligible
        return True

    def _search(self, path: Path) -> float:
        if self.algorithm.second_order:
            path.correct(self.algorithm, self.state)
        history = [value + self.goal.penalty * violation for value, violation in self.levels]
        length = self.algorithm.step_rule.search(path.line(history))
        if not isinstance(length, Real) or not 0 <= float(length) < inf:
            raise ValueError(f"step_rule.search must return a number >= 0, got {length!r:.60}")
        length = float(length)
        if length > 1 and length not in path.trials:
            length = min(length, path.line(()).limit)
        if length > 0 and not path.merit(length) < inf:
            return self._shorten(path, length)
        return length if length > 0 and path.trial(length)[1] is not self.point else 0.0

    def _shorten(self, path: Path, length: float) -> float:
        """Return a shorter step that descends, when the chosen one ends somewhere undefined."""
        for _ in range(60):
            length /= 2
            if path.merit(length) < path.value:
                return length
        return 0.0

    def _take(self, path: Path, length: float, gauge: Gauge) -> None:
        merit, point = path.trial(length)
        self.run.offer(point, point.violation())
        direction = path.direction
        secant = self._secant(path, length, length)
        model, rows = secant.model, secant.rows
        # Next to a kink the accepted step shows none of the curvature that stopped it.
        if length < P.kt and self.algorithm.second_order:
            flat = secant.step @ secant.change < P.kflat * length * -path.predicted
            if flat and (refused := path.blocking_trial(length)) is not None:
                try:
                    beyond = self._secant(path, refused, length)
                    beyond.model, beyond.rows = model, rows
                    secant = beyond
                except UndefinedGradient:
                    pass
        model._warm = rows, direction.multipliers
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
        self._note(rows, direction.multipliers, -path.predicted)
        self.record(-path.predicted, length)

    def _secant(self, path: Path, length: float, taken: float) -> Secant:
        direction, point = path.direction, path.trial(length)[1]
        model = self.goal.model(point)
        rows = model._follow(self.model, direction.rows)
        model.gradients(model.values[: model.count].argmax(keepdims=True))
        changes: Array = model.gradients(rows) - direction.gradients
        change = direction.multipliers @ changes
        step, scaled = point.x - self.point.x, path.scaled_step(length)
        return Secant(step, change, scaled, taken, direction, model, rows, self.fresh, changes)
