"""The one iteration loop: find a direction, search along it, and learn from the step."""

from collections import deque
from math import inf
from typing import Any

import numpy as np

from designopt._arrays import EPS, TINY, Rows
from designopt.algorithms.model import Direction, Model, UndefinedGradient
from designopt.algorithms.sparse_newton import for_sparse_problem
from designopt.problems.derivatives.differences import precision
from designopt.problems.problem import Point
from designopt.problems.projection import project
from designopt.solving.margins import with_margin, with_slack
from designopt.solving.merit import Magnitudes, MeritFunction
from designopt.solving.path import Path
from designopt.solving.review import Review
from designopt.solving.run import Ending, Run
from designopt.status import Status

_HISTORY = 50  # earlier values that a step rule can see
_MOST_EXTENSIONS = 3  # of the model by pieces that a trial step showed, at one point
_MOST_REJECTIONS = 100  # in a row; a radius that halves has passed round-off long before
_MOST_TINY_STEPS = 5  # in a row, each with a change of the merit below the threshold
_MOST_RISES = 50  # steps in a row that reach no new low
_MOST_SHORT_STEPS = 4  # outside the feasible set, before feasibility is sought alone
# The growth of x, under relaxed constraints that have never held, after which they are restored.
# If they conflict, x would run on until the conflict passed for round-off.
_RUNAWAY = 100.0
_MOST_RESUMPTIONS = 100  # after a thorough search found a higher peak
_MOST_REFUTATIONS = 30  # beyond this the verifier is doing the algorithm's work
_ACCURATE_BELOW = 1e-4  # the relative decrease from which forward differences are too rough

_CLIMBING = "The steps keep raising the worst case. Shorten them, or use a rule that tests them."
_CREEPING = (
    "The worst case keeps falling along a narrow valley. Give a Jacobian, choose variables that "
    "follow the valley, or replace a large penalty by a constraint."
)
_NO_DIRECTION = (
    "No search direction could be computed: the gradients overflow, or the constraints meet in a "
    "cusp. Rescale the problem, or restate its constraints."
)

_SHORT, _TINY_STEP = 0.1, 1e-3  # infeasible steps that count once and twice towards restoration


class Descent:
    """Minimises one `MeritFunction`: the objective's or, while restoring, the violation.

    A method that returns an `Ending` ends the phase; one that returns None lets the loop go on.
    """

    point: Point
    model: Model
    accurate: bool  # whether the model's derivatives were taken accurately

    def __init__(self, run: Run, merit: MeritFunction, state: Any = None) -> None:
        self.run, self.merit, self.algorithm = run, merit, run.options.algorithm
        if merit.sparse:
            self.algorithm = for_sparse_problem(self.algorithm)
            state = state if self.algorithm is run.options.algorithm else None
            merit.problem.set_accuracy(True)  # its Hessians are differences of the gradients
        self.state, self.fresh = state, state is None
        self.levels: deque[tuple[float, float]] = deque(maxlen=_HISTORY)
        self.trigger = 1.0  # lowered when theta proves to understate the remaining decrease
        self.resumptions = self.refutations = self.failures = 0
        self.creeping = False  # whether a point in a narrow valley has been refuted
        self.origin: Any = None  # psi and the sizes of x at the first start
        self.failed_at = inf  # the merit at which `failures` were counted

    def descend(self, point: Point) -> Ending:
        """Iterate from `point` until there is a reason to stop."""
        merit = self.merit
        self._move_to(point)
        self.steps = self.tiny = self.rises = self.short = self.extensions = self.rejections = 0
        self.next_rescale, self.lowest = 2, self.model.value
        # A start that stands for zero must not make an ordinary x look huge.
        self.origin = self.origin or (self.model.value, np.maximum(self.model.sizes, 1.0))
        self.farthest: Any = _RUNAWAY * np.maximum(self.model.sizes, 1.0)
        if self.state is None:
            self._restart()
        while True:
            feasible = self._settle_feasibility()
            if feasible if merit.restoring else merit.keep_feasible and not feasible:
                return Ending(None, self.point)
            if merit.diverged(self.model, self.origin):
                if merit.restoring:
                    detail = "The violation keeps falling as x grows, without reaching zero."
                    return Ending(Status.STALLED, self.point, detail)
                return Ending(Status.UNBOUNDED if merit.feasible(self.point) else None, self.point)
            if ending := self._iterate(feasible or merit.restoring):
                return ending

    def _iterate(self, feasible: bool) -> Ending | None:
        merit, model = self.merit, self.model
        direction, margin = self._direction()
        if direction is None or not abs(direction.theta) < inf:
            return self._without_direction(feasible)
        if feasible:
            self.farthest = inf
        elif margin < 0 and (np.abs(model.x) > self.farthest).any():
            return Ending(None, self.point)
        magnitudes = merit.magnitudes(model, direction)
        violation = merit.update_penalty(self.point, model, direction)
        decrease = merit.penalty * (violation + margin) - direction.theta
        if decrease < -1e3 * magnitudes.threshold and not self.fresh:
            return self._without_direction(True)  # theta > 0: round-off has taken over
        if feasible and decrease <= self.trigger * magnitudes.threshold:
            # With no decrease at all, a lower trigger would change nothing.
            return self._at_rest(direction, magnitudes, failed=self.trigger < 1 and decrease <= 0)
        if decrease < _ACCURATE_BELOW * magnitudes.scale and not merit.problem.context.accurate:
            merit.problem.set_accuracy(True)
        self._note(direction.rows, direction, decrease)
        self.run.check_iterations()
        if not decrease > 0:
            return self._at_rest(direction, magnitudes, failed=True)

        aimed = direction
        if merit.keep_feasible:
            aimed, margin = with_margin(
                self.algorithm, self.state, model, aimed, magnitudes, margin
            )
        path = Path(merit, self.run.evaluate, self.point, model, aimed, violation, margin)
        if self.algorithm.second_order:
            if self._extend(path):
                return None
            path.correct(self.algorithm, self.state)
        length = self._step(path, magnitudes)
        if length == 0 and self._reject(path):
            return None
        if (
            self.rises >= _MOST_RISES
            and self.model.value > self.lowest + 1e3 * magnitudes.threshold
        ):
            if self.rises >= 2 * _MOST_RISES:
                return Ending(Status.STALLED, None, _CLIMBING)
        elif length == 0 or self.tiny >= _MOST_TINY_STEPS or self.rises >= _MOST_RISES:
            self.tiny = self.rises = 0
            latest = direction if length == 0 else self._direction()[0]
            if latest is None:
                return self._without_direction(feasible)
            return self._at_rest(latest, magnitudes, failed=True)
        self.short = 0 if feasible or length >= _SHORT else self.short + 1 + (length < _TINY_STEP)
        return Ending(None, self.point) if self.short >= _MOST_SHORT_STEPS else None

    def _at_rest(
        self, direction: Direction, magnitudes: Magnitudes, *, failed: bool
    ) -> Ending | None:
        """No worthwhile step is predicted, or the search `failed`. Have the point verified."""
        merit, run = self.merit, self.run
        if self._sharpen():
            return None
        if failed and not merit.restoring and not merit.feasible(self.point, strictly=True):
            return Ending(None, self.point)
        if run.options.screening:
            if failed and not self.fresh and self._count_failure(magnitudes) == 1:
                return self._restart()
            return Ending(Status.STOPPED, None, ": no step makes progress")
        model = self.model
        if self._polish(direction, self.algorithm.second_order and not failed):
            return Ending(Status.UNBOUNDED, self.point)
        if self._resume(10 * magnitudes.threshold):
            return None
        review = Review(run, merit, self.point, model, direction)
        endless = not merit.restoring and merit.diverged(model, self.origin, stuck=True)
        if endless and (review.better or review.falls_outwards(self.origin[1])):
            return Ending(Status.UNBOUNDED, self.point)
        if ending := review.verdict(magnitudes):
            # Where only the verifier could make progress, its finding nothing is likely a miss.
            missed = review.finding.narrow and self.creeping
            return Ending(Status.STALLED, None, _CREEPING) if missed else ending
        if review.finding.narrow and review.finding.decrease > 1e3 * EPS * merit.extent:
            self.creeping = True
        if review.better and review.better.objective.value == -inf and not merit.restoring:
            return Ending(Status.UNBOUNDED, self.point)

        predicted = -direction.theta / (magnitudes.threshold + TINY)
        if review.is_premature and not (self.algorithm.second_order or failed) and predicted > 0:
            # The metric is only too large. A method of the first order goes on by its own steps.
            share = np.clip(magnitudes.threshold / review.finding.decrease, 1e-3, 0.5)
            self.trigger = min(self.trigger, predicted) * share
            return None
        if review.better is not None:
            # If the verifier were asked often enough, it would overlook something in the end.
            if self.refutations == _MOST_REFUTATIONS:
                return review.stall()
            self.refutations += 1
            review.share_noise()
            step = np.abs(review.better.x - self.point.x)
            if not self._jump(review.better):
                return review.verdict_on_better(magnitudes) or review.stall()
            if (step > 0.1 * model.sizes).any() or self.refutations % 3 == 0:
                merit.typical = np.maximum(merit.typical, step)
                self._move_to(self.point)
                self._restart()
            return None
        failures = self._count_failure(magnitudes, review.noise)
        if failures < 3 and review.share_noise():
            self._evaluate_again()
        elif failures > 1 or review.is_final:
            return review.stall()
        return self._restart()

    def _without_direction(self, feasible: bool) -> Ending | None:
        """The linearised constraints are inconsistent, or the subproblem overflowed."""
        if self._sharpen():
            return None
        if not feasible:
            return Ending(None, self.point)
        return Ending(Status.STALLED, self.point, _NO_DIRECTION) if self.fresh else self._restart()

    def _direction(self) -> tuple[Direction | None, float]:
        """Return the algorithm's direction, and the margin that it keeps to the constraints."""
        model = self.model
        direction = self.algorithm.direction(model, self.state)
        if direction is None:  # it may have been cut short
            self.run.options.budget.check_time()
        if model.first_linear == model.count:
            return direction, 0.0
        error = precision(self.merit.problem.context)
        error *= 1 if self.accurate or error == EPS else 1e3  # forward differences
        return with_slack(self.algorithm, self.state, model, direction, min(error, 1e-7))

    def _step(self, path: Path, magnitudes: Magnitudes) -> float:
        """Search the path and move along it; return the length taken, which is 0 on failure."""
        history = [value + self.merit.penalty * excess for value, excess in self.levels]
        length = path.search(self.algorithm.step_rule, history)
        while length > 0:
            try:
                self._take(path, length, magnitudes)
                break
            except UndefinedGradient:
                length = path.shorten(length)
        return length

    def _take(self, path: Path, length: float, magnitudes: Magnitudes) -> None:
        value, point = path.trial(length)
        self.run.offer(point, point.violation())
        secant = path.secant(length, self.fresh, across_kinks=self.algorithm.second_order)
        model, rows = secant.model, secant.rows
        model.warm_start = rows, path.direction.multipliers
        model.negligible = 0.05 * self.trigger * magnitudes.threshold
        if not model.pieces.fixed:
            model.pieces.accept(rows)

        self.levels.append((self.model.value, path.credit / (self.merit.penalty or 1.0)))
        self._move_to(point, model)
        self.state, self.fresh = self.algorithm.update(self.state, secant), False
        self.steps, self.extensions, self.rejections = self.steps + 1, 0, 0
        small = magnitudes.threshold if self.algorithm.second_order else EPS * magnitudes.terms
        self.tiny = self.tiny + 1 if abs(path.value - value) <= small else 0
        self.rises = 0 if value < self.lowest or path.credit > 0 else self.rises + 1
        self.lowest = min(self.lowest, value)
        self._note(rows, path.direction, -path.predicted)
        self._record(-path.predicted, length)

    def _reject(self, path: Path) -> bool:
        """Tell the algorithm that its step was rejected; return whether it has another to try."""
        self.rejections += 1
        if self.rejections > _MOST_REJECTIONS:
            return False
        decrease = path.value - path.merits.get(1.0, inf)
        state = self.algorithm.reject(self.state, path.direction, decrease, -path.predicted)
        self.state = self.state if state is None else state
        return state is not None

    def _extend(self, path: Path) -> bool:
        """Add to the model the pieces that it lacked, if they are what refuses the unit step."""
        if self.model.pieces.fixed or self.extensions >= _MOST_EXTENSIONS:
            return False
        value, trial = path.trial(1.0)
        if value < path.value or not self.merit.defined(trial):
            return False
        point = self.point.rebuilt(lambda here, there: here.extended(there), trial)
        if point is self.point or not self.merit.defined(point):
            return False
        self.extensions += 1
        self.point, self.model = point, self.merit.model(point)
        direction = path.direction
        self.model.warm_start = self.model.follow(path.model, direction.rows), direction.multipliers
        self.model.negligible = path.model.negligible
        return True

    def _settle_feasibility(self) -> bool:
        """Return whether the point is feasible; if so, hide the round-off in its constraints."""
        merit, point = self.merit, self.point
        if not point.constraints:
            return True
        if merit.restoring:
            exactly = self.run.options.keep_feasible
            return point.violation() == 0 if exactly else merit.feasible(point, strictly=True)
        # The constraints' units are renewed ever more rarely, so that the merit settles.
        if self.steps >= self.next_rescale:
            self.next_rescale = 2 * self.steps
            self._rescale()
        if feasible := merit.feasible(point, strictly=not merit.keep_feasible):
            constraints = self.model.values[self.model.count :]
            np.minimum(constraints, 0.0, out=constraints)
        return feasible

    def _rescale(self) -> None:
        old = self.model
        self.merit.rescale(self.point)
        self.model = new = self.merit.model(self.point)
        if old.warm_start is not None and old.scales is not None and new.scales is not None:
            rows, multipliers = old.warm_start
            new.warm_start = rows, multipliers * old.scales[rows] / new.scales[rows]
        self.levels.clear()
        self.lowest = inf

    def _polish(self, direction: Direction, stepping: bool) -> bool:
        """Take the last, tiny step if it helps, as it doubles x's digits. True if psi is -inf.

        This also removes the round-off that long steps leave in linear constraints.
        """
        merit, x, polyhedron = self.merit, self.model.x, self.merit.problem.polyhedron
        inside = project(polyhedron, x)
        drifted = inside is not None and (inside != x).any()
        if stepping and direction.theta < 0:
            inside = project(polyhedron, x + direction.step)
        if inside is None or (inside == x).all() or not self.run.may_iterate:
            return False
        point = self.run.evaluate(inside)
        better = merit(point) < (inf if drifted else merit(self.point))
        if better and (merit.restoring or merit.feasible(point, strictly=True)):
            self._jump(point)
        return point.objective.value == -inf and not merit.restoring

    def _resume(self, limit: float) -> bool:
        """Search the index sets thoroughly; return whether that gives the loop more to do."""
        merit, point, run = self.merit, self.point, self.run
        if (refined := point.refined()) is point:
            return False
        self._move_to(refined)
        feasible = merit.restoring or merit.feasible(refined)
        unchanged = feasible and merit.levels(refined)[0] <= merit.levels(point)[0] + limit
        if not unchanged or run.best is point:
            self.lowest, run.best = inf, None  # earlier values were too low to compare with
            run.offer(refined, 0.0 if unchanged and not merit.restoring else refined.violation())
        if unchanged or self.resumptions >= _MOST_RESUMPTIONS or not merit.defined(refined):
            return False
        self.resumptions += 1
        merit.ceiling = max(merit.ceiling, 2 * refined.violation(merit.scales))
        return True

    def _jump(self, point: Point) -> bool:
        """Move to a better point that did not come from a search, if it has gradients."""
        model = self.merit.model(point)
        try:
            model.gradients(model.values[: model.count].argmax(0, keepdims=True))
        except UndefinedGradient:
            return False
        self.run.check_iterations()
        decrease = self.merit.levels(self.point)[0] - self.merit.levels(point)[0]
        self._move_to(point, model)
        self._record(max(decrease, 0.0), 1.0)
        return True

    def _sharpen(self) -> bool:
        """Replace rough derivatives by accurate ones; return whether there were any."""
        if self.accurate:
            return False
        self.merit.problem.set_accuracy(True)
        self.accurate = True
        if rough := self.merit.problem.takes_differences():
            self._evaluate_again()
        return rough

    def _count_failure(self, magnitudes: Magnitudes, noise: float = 0.0) -> int:
        """Return how often the loop has now failed with no progress in between."""
        value = self.merit(self.point)
        same = abs(value - self.failed_at) <= 100 * magnitudes.threshold + 10 * noise
        self.failures, self.failed_at = self.failures + 1 if same else 1, value
        return self.failures

    def _move_to(self, point: Point, model: Model | None = None) -> None:
        self.point, self.model = point, model or self.merit.model(point)
        self.accurate = self.merit.problem.context.accurate

    def _evaluate_again(self) -> None:
        """Rebuild the model at the same x, so that its derivatives are taken anew."""
        warm_start = self.model.warm_start if self.model.pieces.fixed else None
        self._move_to(self.run.evaluate(self.point.x))
        self.model.warm_start = warm_start

    def _restart(self) -> Ending | None:
        """Forget what the algorithm has learnt, and go on."""
        self.state, self.fresh = self.algorithm.start(self.model), True
        return None

    def _note(self, rows: Rows, direction: Direction, optimality: float) -> None:
        """Keep what binds, for a run that is cut short."""
        if not self.merit.restoring:
            multipliers = direction.multipliers
            self.run.latest = Ending(
                None, self.point, "", optimality, self.model, rows, multipliers
            )

    def _record(self, optimality: float, length: float) -> None:
        point = self.point
        feasible = not point.constraints or self.merit.feasible(point)
        self.run.offer(point, 0.0 if feasible else point.violation())
        self.run.record(point, optimality, length)
