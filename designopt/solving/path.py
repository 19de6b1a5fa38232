"""The search path from one iterate, and the merit function along it."""

from collections.abc import Callable, Sequence
from math import inf

import attrs
import numpy as np

from designopt._arrays import Array
from designopt._tune import P
from designopt.algorithms.base import Algorithm
from designopt.algorithms.model import Direction, Model
from designopt.algorithms.step_rules import Line
from designopt.solving.goal import Goal
from designopt.solving.problem import Point


class Path:
    """x + t h + t^2 c, where the second-order correction c is zero unless `correct` sets it."""

    def __init__(
        self,
        goal: Goal,
        evaluate: Callable[[Array], Point],
        point: Point,
        model: Model,
        direction: Direction,
        violation: float,
    ) -> None:
        self.goal, self.evaluate, self.point = goal, evaluate, point
        self.model, self.direction = model, direction
        self.credit = goal.penalty * violation
        self.value = model.value + self.credit
        self.predicted = direction.theta - self.credit
        self.corrected: Direction | None = None
        # Only the trials likely to be wanted again are kept: each may hold a million values.
        self.trials: dict[float, tuple[float, Point]] = {}

    def line(self, history: Sequence[float]) -> Line:
        """Return the path as a step rule sees it."""
        polyhedron, limit = self.goal.problem.polyhedron, inf
        if polyhedron.size:
            limit = polyhedron.longest_step(self.model.x, self.direction.step)
        slope = self.direction.slope - self.credit
        return Line(
            self.merit, value=self.value, predicted=self.predicted, slope=slope, history=history,
            limit=limit,
        )  # fmt: skip

    def scaled_step(self, length: float) -> Array:
        """Return the move to `length`, in the coordinates of the metric."""
        step = self.direction.scaled_step
        if self.corrected is None:
            return length * step
        return length * step + min(length, 1.0) ** 2 * (self.corrected.scaled_step - step)

    def merit(self, length: float) -> float:
        """Return the merit at `length`."""
        return self.trial(length)[0]

    def trial(self, length: float) -> tuple[float, Point]:
        """Return the merit at `length`, and the point there."""
        if length in self.trials:
            return self.trials[length]
        x, step = self.model.x, self.direction.step
        if self.corrected is None:
            moved = x + length * step
        else:
            moved = x + length * step + min(length, 1.0) ** 2 * (self.corrected.step - step)
        polyhedron = self.goal.problem.polyhedron
        if polyhedron.size:
            moved = polyhedron.clip(moved)
            if length > 1 and self.corrected is not None:
                longest = polyhedron.longest_step(x, (moved - x) / length)
                if longest < length * (1 - 1e-12):
                    return inf, self.point
        if length != 1 and moved.tobytes() == x.tobytes():
            return self.value, self.point
        if not abs(moved.sum()) < inf:
            return inf, self.point
        point = self.evaluate(moved)
        if len(self.trials) > 3:
            best = min(self.trials, key=lambda each: self.trials[each][0])
            self.trials = {each: self.trials[each] for each in (best, [*self.trials][-1])}
        self.trials[length] = found = self.goal.merit(point), point
        return found

    def correct(self, algorithm: Algorithm, state: object) -> None:
        """Bend the path if the pieces' curvature spoils the unit step (the Maratos effect).

        The direction is found again, with each row shifted by the error of its linearisation at
        the refused point. In a narrow curved valley, repeating that allows much longer steps.
        """
        model, direction = self.model, self.direction
        merit, trial = self.trial(1.0)
        for _ in range(int(P.nsoc)):
            if merit <= self.value + P.soc * self.predicted or trial is self.point:
                return
            present = self.corrected or direction
            if (values := self._shifted_values(trial, present.step)) is None:
                return
            # The present multipliers bound what a correction can gain; often that is nothing.
            bend = direction.multipliers @ (values[direction.rows] - model.values[direction.rows])
            if not direction.slope - self.credit + bend < P.socgain * self.predicted:
                return
            warm = present.rows, present.multipliers
            corrected = algorithm.direction(model._with(values, warm), state)
            if corrected is None or corrected.factor is not direction.factor:
                return
            change = corrected.scaled_step - direction.scaled_step
            if change @ change > P.socsize * direction.scaled_step @ direction.scaled_step:
                return
            if not corrected.slope - self.credit < P.socgain * self.predicted:
                return
            before = self.corrected, self.trials
            self.corrected, self.trials = corrected, {}
            last, (merit, trial) = merit, self.trial(1.0)
            if last < merit:
                self.corrected, self.trials = before
            if not merit - self.value - self.predicted < (last - self.value - self.predicted) / 2:
                return

    def _shifted_values(self, trial: Point, step: Array) -> Array | None:
        """Return the values from which the model would have predicted `trial` exactly."""
        if not self.goal.defined(trial):
            return None
        model, there = self.model, self.goal.model(trial)
        values = there.values
        if not there._pieces.fixed:
            values = values[there._follow(model, np.arange(model.values.size))]
        values = values - model.slopes(step)
        values[: model.count] += there.value - model.value
        values[model._linear :] = model.values[model._linear :]
        values[model.count : model._linear] += model._margin
        return None if np.isnan(values.max()) else values

    def blocking_trial(self, length: float) -> float | None:
        """Return the nearest trial beyond `length`, if the binding pieces themselves rose there."""
        longer = [each for each, (merit, _) in self.trials.items() if each > length and merit < inf]
        if not longer:
            return None
        refused, model, direction = min(longer), self.model, self.direction
        there = self.goal.model(self.trials[refused][1])
        moved = there.values[there._follow(model, direction.rows)] - model.values[direction.rows]
        change = direction.multipliers @ moved + there.value - model.value
        return refused if change > 0.5 * refused * self.predicted else None


def with_margin(
    algorithm: Algorithm, state: object, model: Model, direction: Direction, scale: float
) -> Direction:
    """Return a direction that aims slightly inside the constraints, so that steps stay feasible.

    The margin shrinks faster than the decrease does, which keeps convergence superlinear.
    """
    nonlinear = slice(model.count, model._linear)
    binding = (direction.rows >= model.count) & (direction.rows < model._linear)
    decrease, length = -direction.theta, float(np.abs(direction.step / model.sizes).max())
    margin = min(0.1 * length, length**1.5)
    if (price := direction.multipliers[binding].sum()) > 0:
        margin = min(
            margin, 0.2 * decrease / price * min(1.0, decrease / (scale + decrease)) ** 0.25
        )
    for _ in range(5):
        values = model.values.copy()
        values[nonlinear] += margin
        warm = direction.rows, direction.multipliers
        inside = algorithm.direction(model._with(values, warm), state)
        if inside is not None and inside.theta <= direction.theta / 2:
            model._margin = margin
            return inside
        margin /= 10
    return direction


def without_overshoot(direction: Direction, violation: float) -> Direction:
    """Shorten a step towards feasibility that would run far past it, and so far from the start."""
    wanted = 2 * max(violation, 1e-12)
    if not wanted < -direction.slope:
        return direction
    share = wanted / -direction.slope
    return attrs.evolve(
        direction,
        step=share * direction.step,
        scaled_step=share * direction.scaled_step,
        slope=-wanted,
        theta=share * direction.theta,
    )
