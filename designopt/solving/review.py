"""What to do when the loop can go no further: confirm a solution, recover, or give up."""

from math import inf
from typing import TYPE_CHECKING

import numpy as np

from designopt._arrays import EPS
from designopt.algorithms.metrics import Secant
from designopt.algorithms.model import Direction, UndefinedGradient
from designopt.result import Status
from designopt.solving.audit import Audit, Finding
from designopt.solving.diagnosis import cut_through_kink, noise_levels, share_noise, wrong_jacobian
from designopt.solving.goal import Gauge
from designopt.solving.problem import Point, project
from designopt.solving.run import Ending

if TYPE_CHECKING:
    from designopt.solving.descent import Descent

_ATTEMPTS = 5
_WRONG = "A derivative is wrong: {}. Correct it, or omit it."
_CLIMBING = "The steps keep raising the worst case. Shorten them, or use a rule that tests them."
_NOISY = (
    "The values carry noise, or have kinks, of about {:.1e}, which hides any further decrease. "
    "Compute them more accurately, or raise tol."
)
_ROUNDING = (
    "Round-off in the values, about {:.1e}, hides any further decrease: they are small "
    "differences of large terms. Use a better-conditioned basis, or raise tol."
)


class Review:
    """The exceptional paths of one `Descent`. Each returns an `Ending`, or None to go on."""

    def __init__(self, descent: "Descent") -> None:
        self.descent = descent
        self.trigger = 1.0  # lowered when theta proves to understate the remaining decrease
        self.noise = 0.0
        self.troubles = self.short = self.resumptions = self.mended = self.climbs = self.jumps = 0
        self.troubled_value = inf

    def short_steps(self, length: float) -> bool:
        """Whether steps have been short for so long that feasibility should be sought alone."""
        self.short = self.short + (2 if length < 1e-3 else 1) if length < 0.1 else 0
        if restore := self.short >= 4:
            self.short = 0
        return restore

    def without_direction(self, feasible: bool) -> Ending | None:
        """The linearised constraints are inconsistent, or the subproblem overflowed."""
        descent = self.descent
        if not feasible and not descent.goal.restoring:
            return Ending(None, descent.point)
        if descent.fresh:
            return Ending(Status.STALLED, descent.point, "No search direction could be computed.")
        descent.restart()
        return None

    def at_divergence(self) -> Ending:
        """The iterates have run off to infinity."""
        descent = self.descent
        if descent.goal.restoring:
            detail = "The violation keeps falling as x grows, without reaching zero."
            return Ending(Status.STALLED, descent.point, detail)
        feasible = descent.goal.feasible(descent.point)
        return Ending(Status.UNBOUNDED if feasible else None, descent.point)

    def at_small_decrease(self, direction: Direction, gauge: Gauge) -> Ending | None:
        """The algorithm predicts no worthwhile decrease."""
        descent = self.descent
        if self._sharpen() or self._mend_drift():
            return None
        audit = self._audit(direction, gauge, 10 * gauge.threshold)
        finding = audit.run(max(30, descent.steps))
        if finding.decrease <= audit.limit:
            return self._conclude(audit, finding, gauge)
        if not descent.algorithm.second_order and direction.theta < 0:
            self.trigger = min(self.trigger, -direction.theta / gauge.threshold)
            self.trigger *= max(gauge.threshold / finding.decrease, 1e-3)
            return None
        return self._recover(audit, finding, gauge)

    def at_failure(self, direction: Direction, gauge: Gauge) -> Ending | None:
        """The search found no step, or only useless ones."""
        descent = self.descent
        if self._sharpen() or self._mend_drift():
            return None
        goal = descent.goal
        if not goal.restoring and not goal.feasible(descent.point):
            return Ending(None, descent.point)
        current = descent.algorithm.direction(descent.model, descent.state)
        if current is None:
            return self.without_direction(True)
        audit = self._audit(current, gauge, 10 * gauge.threshold)
        return self._recover(audit, None, gauge)

    def at_no_descent(self, direction: Direction, gauge: Gauge) -> Ending | None:
        """The step rule has accepted many steps, and none reached a new low."""
        self.climbs += 1
        if (
            self.climbs > 1
            and self.descent.model.value > self.descent.lowest + 1e3 * gauge.threshold
        ):
            return Ending(Status.STALLED, None, _CLIMBING)
        return self.at_failure(direction, gauge)

    def _audit(self, direction: Direction, gauge: Gauge, limit: float) -> Audit:
        descent = self.descent
        if not descent.model._pieces.fixed:
            descent.model._pieces.accept(direction.rows)  # probes must start from these peaks
        return Audit(descent.goal, descent.run.evaluate, descent.model, direction, gauge, limit)

    def _sharpen(self) -> bool:
        """Replace rough derivatives by accurate ones; return whether there were any."""
        descent, problem = self.descent, self.descent.goal.problem
        if descent.accurate:
            return False
        problem.set_accuracy(True)
        descent.accurate = True
        if not problem.takes_differences():
            return False
        warm = descent.model._warm if descent.model._pieces.fixed else None
        descent.move_to(descent.run.evaluate(descent.point.x))
        descent.model._warm = warm
        return True

    def _mend_drift(self) -> bool:
        """Return to the linear constraints, which round-off in much longer steps may have left."""
        descent = self.descent
        x, polyhedron = descent.point.x, descent.goal.problem.polyhedron
        if self.mended >= 3 or polyhedron.holds(x, descent.goal.typical, 1e-12):
            return False
        self.mended += 1
        if (mended := project(polyhedron, x)) is None:
            return False
        point = descent.run.evaluate(mended)
        if defined := descent.goal.defined(point):
            descent.move_to(point)
        return defined

    def _recover(self, audit: Audit, finding: Finding | None, gauge: Gauge) -> Ending | None:
        """Try the remedies in turn, as long as the trouble recurs without progress between."""
        descent, direction, model = self.descent, audit.direction, audit.model
        value = descent.goal.merit(descent.point)
        if not abs(value - self.troubled_value) <= 100 * gauge.threshold + 10 * self.noise:
            self.troubles = 0
        self.troubles += 1
        self.troubled_value = value

        if finding is None or self.troubles > 1:
            if self._resumed(descent.point, descent.point.refined(), audit.limit):
                return None
            levels = noise_levels(audit, direction.rows)
            scales = 1.0 if model._scale is None else model._scale[direction.rows]
            self.noise = noise = float(direction.multipliers @ (levels * scales))
            loud = noise > 100 * EPS * gauge.magnitude and self.troubles < _ATTEMPTS
            if loud and share_noise(model, direction.rows, levels):
                descent.move_to(descent.run.evaluate(descent.point.x))
                descent.restart()
                return None
            # Nothing finer than the noise can be asked for, but much noise is no success.
            tolerable = self._tolerable(gauge)
            audit.limit = max(audit.limit, min(10 * noise, tolerable), self._attainable(gauge))
            finding = audit.run(max(30, descent.steps))
            if finding.decrease <= audit.limit and noise <= max(
                tolerable, 1e-14 * finding.curvature
            ):
                return self._conclude(audit, finding, gauge)
            if descent.goal.restoring and model.value <= 10 * noise < 1e-5:
                descent.goal.leeway = 10 * noise
                return Ending(None, descent.point)
        if self.troubles == 2 and (wrong := wrong_jacobian(model, direction.working, screen=False)):
            return self._stalled(finding, _WRONG.format(wrong))

        may_jump, noisy = descent.algorithm.second_order, self.noise > self._tolerable(gauge)
        last = self.troubles >= (_ATTEMPTS if may_jump else 2)
        if (last or self.troubles == 3) and not noisy:
            found = cut_through_kink(audit, value)
            if isinstance(found, Finding):
                return self._conclude(audit, found, gauge)
            if found is not None and may_jump and self.jumps < 20 and self._jump(found, value):
                self.jumps += 1
                self.troubles, self.troubled_value = 2, descent.goal.merit(found)
                if self.jumps % 3 == 0:
                    descent.restart()
                return None
        if last:
            return self._stalled(
                finding, _NOISY.format(self.noise) if noisy else self._rounding(gauge)
            )
        if may_jump and (self.troubles == 3 or not self._correct_metric(audit, finding)):
            descent.restart()
        return None

    def _resumed(self, point: Point, refined: Point, limit: float) -> bool:
        """Go on from `refined` if the thorough search of `point` changed the picture."""
        descent, goal = self.descent, self.descent.goal
        if refined is point or self.resumptions >= 100 or not goal.defined(refined):
            return False
        feasible = goal.restoring or goal.feasible(refined)
        if feasible and goal.levels(refined)[0] <= goal.levels(point)[0] + limit:
            return False
        self.resumptions += 1
        goal.ceiling = max(goal.ceiling, 2 * refined.violation(goal.scales))
        descent.move_to(refined)
        descent.lowest, descent.run.best = inf, None
        descent.run.offer(refined, refined.violation())
        return True

    def _rounding(self, gauge: Gauge) -> str:
        """Say so if round-off is too large for any verdict."""
        if gauge.scale > 0 and EPS * gauge.magnitude > self._tolerable(gauge):
            return _ROUNDING.format(EPS * gauge.magnitude)
        return ""

    def _tolerable(self, gauge: Gauge) -> float:
        """The most noise or round-off under which a solution still counts as one."""
        descent = self.descent
        relative = max(100 * descent.goal.tol * gauge.scale, 10 * self._attainable(gauge, 0))
        return max(relative, 1e3 * EPS * descent.goal.extent)

    def _attainable(self, gauge: Gauge, rounding: float = 1e-13) -> float:
        """The accuracy to settle for, where aiming past a suspected constant offset has failed."""
        descent = self.descent
        value = descent.model.value
        fall = 0.0 if descent.goal.restoring else descent.run.history[0].fun - value
        return max(rounding * gauge.magnitude, descent.goal.tol * min(abs(value), fall / 10))

    def _stalled(self, finding: Finding, detail: str) -> Ending:
        descent = self.descent
        return Ending(
            Status.STALLED, descent.point, detail, finding.decrease, descent.model, finding.rows,
            finding.multipliers,
        )  # fmt: skip

    def _correct_metric(self, audit: Audit, finding: Finding) -> bool:
        """Teach the metric the Newton step that the audit measured."""
        step, residual, direction = finding.step, finding.residual, audit.direction
        if step is None or residual is None or not step @ residual < 0:
            return False
        sizes = audit.model.sizes
        try:
            scaled = np.linalg.solve(direction.factor / sizes[:, None], step / sizes)
        except np.linalg.LinAlgError:
            return False
        self.descent.learn(
            Secant(
                step,
                -residual,
                scaled,
                1.0,
                direction,
                audit.model,
                direction.rows,
                False,
                None,
                True,
            )
        )
        return True

    def _jump(self, point: Point, before: float) -> bool:
        """Move to a better point that did not come from a search, if it has gradients."""
        descent = self.descent
        model = descent.goal.model(point)
        try:
            model._require_gradients(np.empty(0, np.intp))
        except UndefinedGradient:
            return False
        descent.run.check_budget()
        descent.move_to(point, model)
        descent.record(before - descent.goal.merit(point), 1.0)
        return True

    def _escape(self, audit: Audit, finding: Finding) -> bool:
        """Leave a saddle or a maximum."""
        descent, goal = self.descent, self.descent.goal
        if finding.escape is None or not descent.algorithm.second_order:
            return False
        value = goal.merit(descent.point)
        for length in (0.5, -0.5, 0.1, -0.1, 0.01, -0.01):
            x = project(goal.problem.polyhedron, descent.point.x + length * finding.escape)
            if x is None:
                continue
            point = descent.run.evaluate(x)
            better = goal.merit(point) < value - audit.limit
            allowed = goal.restoring or goal.penalty > 0 or goal.feasible(point)
            if better and allowed and self._jump(point, value):
                descent.restart()
                return True
        return False

    def _conclude(self, audit: Audit, finding: Finding, gauge: Gauge) -> Ending | None:
        """The point is stationary for the pieces and derivatives in hand. Check those too."""
        descent, model, goal = self.descent, audit.model, self.descent.goal
        if self._escape(audit, finding):
            return None
        if wrong := wrong_jacobian(model, finding.rows, screen=True):
            return self._stalled(finding, _WRONG.format(wrong))
        if finding.curvature == 0 and not audit.sample.any() and self._never_fell():
            return Ending(Status.FLAT, descent.point)
        if detail := self._rounding(gauge):
            return self._stalled(finding, detail)

        last = self._polished(audit) or descent.point
        if last.objective.value == -inf and not goal.restoring:
            return Ending(Status.UNBOUNDED, descent.point)
        value = goal.merit(descent.point)
        if goal.merit(last) < value - 10 * audit.limit and self._jump(last, value):
            return None  # far more than the audit allowed for, so the audit was misled
        point = last.refined()
        if self._resumed(last, point, audit.limit):
            return None
        if not goal.levels(point)[0] <= goal.levels(last)[0] + audit.limit:
            descent.run.best = descent.point = point
            return self._stalled(finding, "Finer searches keep finding higher or undefined values.")
        moved = last is not descent.point
        descent.point = point
        if moved:
            descent.record(finding.decrease, 1.0)
        return Ending(
            Status.CONVERGED, point, "", finding.decrease, model, finding.rows, finding.multipliers
        )

    def _never_fell(self) -> bool:
        """Whether vanishing gradients mean a flat model, and not a floor of zero or a constant."""
        descent = self.descent
        if descent.run.iteration == 0 or descent.goal.restoring:
            return True
        constant = descent.run.history[0].fun == descent.model.value
        return not (descent.model.value == 0 or (constant and descent.point.constraints))

    def _polished(self, audit: Audit) -> Point | None:
        """Take the last, tiny step if it helps: it costs one evaluation and doubles x's digits."""
        descent, goal, run = self.descent, self.descent.goal, self.descent.run
        if not descent.algorithm.second_order or run.iteration >= run.last_iteration:
            return None
        if not audit.direction.theta < 0:
            return None
        point = run.evaluate(goal.problem.polyhedron.clip(audit.model.x + audit.direction.step))
        if point.objective.value == -inf and not goal.restoring:
            return point
        if goal.merit(point) < goal.merit(descent.point) and (
            goal.restoring or goal.feasible(point, strictly=True)
        ):
            return point
        return None
