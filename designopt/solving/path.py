"""The search path from one iterate, and the merit function along it."""

import contextlib
from collections.abc import Callable, Sequence
from math import inf
from numbers import Real

import attrs
import numpy as np

from designopt._arrays import Array, largest
from designopt.algorithms.base import Algorithm
from designopt.algorithms.metrics import Secant
from designopt.algorithms.model import Direction, Model, UndefinedGradient
from designopt.algorithms.step_rules import Line, StepRule
from designopt.solving.goal import Goal
from designopt.solving.problem import Point

_MOST_CORRECTIONS = 8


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
        # The part of the penalty that the step is to remove: all, unless it aims outside.
        self.relief = goal.penalty * (violation + min(model._margin, 0.0))
        self.predicted = direction.theta - self.relief
        self.corrected: Direction | None = None
        self.corrections = 0
        self.merits: dict[float, float] = {}
        # Only the trials likely to be wanted again are kept: each may hold a million values.
        self.trials: dict[float, tuple[float, Point]] = {}

    def search(self, rule: StepRule, history: Sequence[float]) -> float:
        """Return the step that `rule` takes, shortened if it ends somewhere undefined; or 0."""
        line = Line(
            self.merit, value=self.value, predicted=self.predicted, history=history,
            slope=self.direction.slope - self.relief, limit=self._limit,
        )  # fmt: skip
        length = rule.search(line)
        if not isinstance(length, (float, Real)) or not 0 <= float(length) < inf:
            raise ValueError(f"step_rule.search must return a number >= 0, got {length!r:.60}")
        length = float(length) if length <= 1 else min(float(length), line.limit)
        if length > 0 and not self.merit(length) < inf:
            return self.shorten(length)
        return length if length > 0 and self.trial(length)[1] is not self.point else 0.0

    def shorten(self, length: float) -> float:
        """Return a step shorter than `length` that descends, or 0."""
        for _ in range(60):
            length /= 2
            if self.merit(length) < self.value:
                return length
        return 0.0

    def secant(self, length: float, first: bool, *, across_kinks: bool) -> Secant:
        """Return what the step of `length` shows. It raises `UndefinedGradient` if need be."""
        secant = self._secant(length, first)
        if length < 1 and all(
            v <= self.merits[length] for t, v in self.merits.items() if t > length
        ):
            secant.length = 1.0  # the rule was only being cautious
        # Next to a kink the accepted step shows none of the curvature that stopped it.
        if across_kinks and secant.length < 0.3:
            flat = secant.step.dot(secant.change) < 0.01 * length * -self.predicted
            if flat and (refused := self._blocking_trial(length)) is not None:
                with contextlib.suppress(UndefinedGradient):
                    beyond = self._secant(refused, first)
                    return attrs.evolve(beyond, length=length, model=secant.model, rows=secant.rows)
        return secant

    def _secant(self, length: float, first: bool) -> Secant:
        direction, point = self.direction, self.trial(length)[1]
        self.model._release(direction.rows)
        model = self.goal.model(point)
        rows = model.follow(self.model, direction.rows)
        changes = model._require_gradients(rows) - direction.gradients
        return Secant(
            point.x - self.point.x, direction.multipliers.dot(changes), self._scaled_step(length),
            length, direction, model, rows, first, changes, False, self.corrections,
        )  # fmt: skip

    def _limit(self) -> float:
        polyhedron = self.goal.problem.polyhedron
        return (
            polyhedron.longest_step(self.model.x, self.direction.step) if polyhedron.size else inf
        )

    def _scaled_step(self, length: float) -> Array:
        """Return the move to `length`, in the coordinates of the metric."""
        step = self.direction.scaled_step
        if length == 1:
            return (self.corrected or self.direction).scaled_step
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
        if length == 1:
            moved = x + (self.corrected or self.direction).step
        elif self.corrected is None:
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
        if not moved.dot(moved) < inf:
            return inf, self.point
        point = self.evaluate(moved)
        if self.goal.vouching and point.violation() == 0 and self.goal.merit(point) < self.value:
            point = point.refined()
        if len(self.trials) > 3:
            best = min(self.trials, key=lambda each: self.trials[each][0])
            self.trials = {each: self.trials[each] for each in (best, [*self.trials][-1])}
        self.trials[length] = found = self.goal.merit(point), point
        self.merits[length] = found[0]
        return found

    def correct(self, algorithm: Algorithm, state: object) -> None:
        """Bend the path if the pieces' curvature spoils the unit step (the Maratos effect).

        The direction is found again, with each row shifted by the error of its linearisation at
        the refused point. In a narrow curved valley, repeating that allows much longer steps.
        """
        model, direction = self.model, self.direction
        aim, scales = self.value + self.predicted, self.goal.scales
        merit, trial = self.trial(1.0)
        for _ in range(_MOST_CORRECTIONS):
            if merit <= self.value + 0.5 * self.predicted or trial is self.point:
                return
            present = self.corrected or direction
            if (values := self._shifted_values(trial, present.step)) is None:
                return
            # The present multipliers bound what a correction can gain; often that is nothing.
            bend = direction.multipliers.dot((values - model.values)[direction.rows])
            if not direction.slope - self.relief + bend < 0.3 * self.predicted:
                return
            warm = present.rows, present.multipliers
            corrected = algorithm.direction(model.shifted(values, warm), state)
            if corrected is None or corrected.factor is not direction.factor:
                return
            change = corrected.scaled_step - direction.scaled_step
            if 4 * change.dot(change) > direction.scaled_step.dot(direction.scaled_step):
                return
            if not corrected.slope - self.relief < 0.3 * self.predicted:
                return
            before = self.corrected, self.trials
            self.corrections += 1
            self.corrected, self.trials = corrected, {}
            last, refused, (merit, trial) = merit, trial, self.trial(1.0)
            if last < merit:
                self.corrected, self.trials = before
            if last == merit == inf:
                closer = trial.violation(scales) < refused.violation(scales) / 2
            else:
                closer = merit - aim < (last - aim) / 2
            if not closer:
                return

    def _shifted_values(self, trial: Point, step: Array) -> Array | None:
        """Return the values from which the model would have predicted `trial` exactly."""
        if not self.goal.defined(trial):
            return None
        model, there = self.model, self.goal.model(trial)
        values = there.values
        if not there.pieces.fixed:
            values = values[there.follow(model, np.arange(model.values.size))]
        values = values - model.slopes(step)
        values[: model.count] += there.value - model.value
        if model.count < values.size:
            values[model.first_linear :] = model.values[model.first_linear :]
            values[model.count : model.first_linear] += model._margin
            if self.goal.keep_feasible:
                # A correction has an error of its own, so it aims inside by a share of the miss.
                miss = trial.violation(self.goal.scales)
                values[model.count : model.first_linear] += 0.2 * miss
        return values if largest(values) < inf else None

    def _blocking_trial(self, length: float) -> float | None:
        """Return the nearest trial beyond `length`, if the binding pieces themselves rose there."""
        longer = [each for each, (merit, _) in self.trials.items() if each > length and merit < inf]
        if not longer:
            return None
        refused, model, direction = min(longer), self.model, self.direction
        there = self.goal.model(self.trials[refused][1])
        moved = there.values[there.follow(model, direction.rows)] - model.values[direction.rows]
        change = direction.multipliers @ moved + there.value - model.value
        return refused if change > 0.5 * refused * self.predicted else None
