"""The search path from one iterate, and the merit function along it."""

import contextlib
from collections.abc import Callable, Sequence
from math import inf
from numbers import Real

import attrs
import numpy as np

from designopt._arrays import Array, Rows, largest
from designopt._matrices import Matrix
from designopt.algorithms.base import Algorithm
from designopt.algorithms.metrics import SHORT_STEP, Secant
from designopt.algorithms.model import Direction, Model, UndefinedGradient
from designopt.algorithms.step_rules import Line, StepRule
from designopt.problems.base import release
from designopt.problems.problem import Point
from designopt.problems.projection import kept_inside
from designopt.solving.merit import MeritFunction

_MOST_CORRECTIONS = 8
# Shares of the predicted decrease: a unit step that earns the first needs no correction, and one
# is tried only if it promises the second.
_GOOD_ENOUGH, _PROMISING = 0.5, 0.3


class Path:
    """x + t h + t^2 c, where the second-order correction c is zero unless `correct` sets it."""

    def __init__(
        self,
        merit: MeritFunction,
        evaluate: Callable[[Array], Point],
        point: Point,
        model: Model,
        direction: Direction,
        violation: float,
        margin: float,
    ) -> None:
        self.merit, self.evaluate, self.point = merit, evaluate, point
        self.model, self.direction, self.margin = model, direction, margin
        self.credit = merit.penalty * violation
        self.value = model.value + self.credit
        # The part of the penalty that the step is to remove: all, unless it aims outside.
        self.relief = merit.penalty * (violation + min(margin, 0.0))
        self.predicted = direction.theta - self.relief
        self.corrected: Direction | None = None
        self.corrections = 0
        self.merits: dict[float, float] = {}
        # Only the trials likely to be wanted again are kept: each may hold a million values.
        self.trials: dict[float, tuple[float, Point]] = {}

    def search(self, rule: StepRule, history: Sequence[float]) -> float:
        """Return the step that `rule` takes, shortened if it ends somewhere undefined; or 0."""
        line = Line(
            self.merit_at, value=self.value, predicted=self.predicted, history=history,
            slope=self.direction.slope - self.relief, limit=self._limit,
        )  # fmt: skip
        length = rule.search(line)
        if not isinstance(length, (float, Real)) or not 0 <= float(length) < inf:
            raise ValueError(f"step_rule.search must return a number >= 0, got {length!r:.60}")
        length = float(length) if length <= 1 else min(float(length), line.limit)
        if length > 0 and not self.merit_at(length) < inf:
            return self.shorten(length)
        return length if length > 0 and self.trial(length)[1] is not self.point else 0.0

    def shorten(self, length: float) -> float:
        """Return a step shorter than `length` that descends, or 0."""
        for _ in range(60):
            length /= 2
            if self.merit_at(length) < self.value:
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
        if across_kinks and secant.length < SHORT_STEP:
            flat = secant.step.dot(secant.change) < 0.01 * length * -self.predicted
            if flat and (refused := self._blocking_trial(length)) is not None:
                with contextlib.suppress(UndefinedGradient):
                    beyond = self._secant(refused, first)
                    return attrs.evolve(
                        beyond,
                        length=length,
                        model=secant.model,
                        rows=secant.rows,
                        decrease=secant.decrease,
                    )
        return secant

    def _secant(self, length: float, first: bool) -> Secant:
        direction, point = self.direction, self.trial(length)[1]
        release(self.model.pieces, direction.rows)
        model = self.merit.model(point)
        rows = model.follow(self.model, direction.rows)
        changes = _gradients(model, rows, direction) - direction.gradients
        return Secant(
            point.x - self.point.x, direction.multipliers @ changes, self._scaled_step(length),
            length, direction, model, rows, first, changes, False, self.corrections,
            decrease=self.value - self.merits[length], predicted=-self.predicted,
        )  # fmt: skip

    def _limit(self) -> float:
        polyhedron = self.merit.problem.polyhedron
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

    def merit_at(self, length: float) -> float:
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
        polyhedron = self.merit.problem.polyhedron
        if polyhedron.size:
            moved = polyhedron.clip(moved)
            if length > 1 and self.corrected is not None:
                longest = polyhedron.longest_step(x, (moved - x) / length)
                if longest < length * (1 - 1e-12):
                    return inf, self.point
            moved = kept_inside(polyhedron, moved)
        if length != 1 and moved.tobytes() == x.tobytes():
            return self.value, self.point
        if not moved.dot(moved) < inf:
            return inf, self.point
        point = self.evaluate(moved)
        if (
            self.merit.verify_feasibility
            and point.violation() == 0
            and self.merit(point) < self.value
        ):
            point = point.refined()
        if len(self.trials) > 3:
            best = min(self.trials, key=lambda each: self.trials[each][0])
            self.trials = {each: self.trials[each] for each in (best, [*self.trials][-1])}
        self.trials[length] = found = self.merit(point), point
        self.merits[length] = found[0]
        return found

    def correct(self, algorithm: Algorithm, state: object) -> None:
        """Bend the path if the pieces' curvature spoils the unit step (the Maratos effect).

        The direction is found again, with each row shifted by the error of its linearisation at
        the refused point. In a narrow curved valley, repeating that allows much longer steps.
        """
        model, direction = self.model, self.direction
        aim, scales = self.value + self.predicted, self.merit.scales
        value, trial = self.trial(1.0)
        for _ in range(_MOST_CORRECTIONS):
            if value <= self.value + _GOOD_ENOUGH * self.predicted or trial is self.point:
                return
            present = self.corrected or direction
            if (values := self._shifted_values(trial, present.step)) is None:
                return
            # The present multipliers bound what a correction can gain; often that is nothing.
            bend = direction.multipliers.dot((values - model.values)[direction.rows])
            if not direction.slope - self.relief + bend < _PROMISING * self.predicted:
                return
            warm = present.rows, present.multipliers
            corrected = algorithm.direction(model.shifted(values, warm), state)
            if corrected is None or corrected.factor is not direction.factor:
                return
            change = corrected.scaled_step - direction.scaled_step
            if 4 * change.dot(change) > direction.scaled_step.dot(direction.scaled_step):
                return
            if not corrected.slope - self.relief < _PROMISING * self.predicted:
                return
            before = self.corrected, self.trials
            self.corrections += 1
            self.corrected, self.trials = corrected, {}
            last, refused, (value, trial) = value, trial, self.trial(1.0)
            if last < value:
                self.corrected, self.trials = before
                self.merits[1.0] = last
            if last == value == inf:
                closer = trial.violation(scales) < refused.violation(scales) / 2
            else:
                closer = value - aim < (last - aim) / 2
            if not closer:
                return

    def _shifted_values(self, trial: Point, step: Array) -> Array | None:
        """Return the values from which the model would have predicted `trial` exactly."""
        if not self.merit.defined(trial):
            return None
        model, there = self.model, self.merit.model(trial)
        values = there.values
        if not there.pieces.fixed:
            values = values[there.follow(model, np.arange(model.values.size))]
        values = values - model.slopes(step)
        values[: model.count] += there.value - model.value
        if model.count < values.size:
            values[model.first_linear :] = model.values[model.first_linear :]
            values[model.count : model.first_linear] += self.margin
            if self.merit.keep_feasible:
                # A correction has an error of its own, so it aims inside by a share of the miss.
                miss = trial.violation(self.merit.scales)
                values[model.count : model.first_linear] += 0.2 * miss
        return values if largest(values) < inf else None

    def _blocking_trial(self, length: float) -> float | None:
        """Return the nearest trial beyond `length`, if the binding pieces themselves rose there."""
        longer = [each for each, (value, _) in self.trials.items() if each > length and value < inf]
        if not longer:
            return None
        refused, model, direction = min(longer), self.model, self.direction
        there = self.merit.model(self.trials[refused][1])
        moved = there.values[there.follow(model, direction.rows)] - model.values[direction.rows]
        change = direction.multipliers @ moved + there.value - model.value
        return refused if change > 0.5 * refused * self.predicted else None


def _gradients(model: Model, rows: Rows, like: Direction) -> Matrix:
    """Return the gradients of `rows`; raise `UndefinedGradient` now if the top row has none."""
    if not isinstance(like.gradients, np.ndarray):
        return model.sparse_jacobian()[rows]
    return model.gradients(np.append(rows, model.values[: model.count].argmax()))[:-1]
