"""What to do when the loop can go no further: audit the point, try remedies, or give up."""

from math import inf

import numpy as np

from designopt._arrays import EPS
from designopt.algorithms.metrics import Secant
from designopt.algorithms.model import Direction
from designopt.solving.audit import Audit, Finding
from designopt.solving.confirmation import (
    blame,
    confirm,
    plain_tolerance,
    rounding_advice,
    stalled,
    tolerable_noise,
)
from designopt.solving.diagnosis import cut_through_kink, noise_of, share_noise, wrong_jacobian
from designopt.solving.goal import Gauge
from designopt.solving.problem import project
from designopt.solving.run import Ending
from designopt.solving.track import Track
from designopt.status import Status

_ATTEMPTS = 5
_MOST_JUMPS = 20
_CLIMBING = "The steps keep raising the worst case. Shorten them, or use a rule that tests them."
_NO_DIRECTION = (
    "No search direction could be computed: the gradients overflow, or the constraints meet in a "
    "cusp. Rescale the problem, or restate its constraints."
)
_NOISY = (
    "The values carry noise, or have kinks, of about {:.1e}, which hides any further decrease. "
    "Compute them more accurately, or raise tol."
)


class Recovery:
    """The exceptional paths of one phase. Each returns an `Ending`, or None to go on."""

    def __init__(self, track: Track) -> None:
        self.track = track
        self.trigger = 1.0  # lowered when theta proves to understate the remaining decrease
        self.noise = 0.0
        self.troubles = self.mended = self.climbs = self.jumps = 0
        self.troubled_value = inf

    def without_direction(self, feasible: bool) -> Ending | None:
        """The linearised constraints are inconsistent, or the subproblem overflowed."""
        track = self.track
        if self._sharpen():
            return None
        if not feasible and not track.goal.restoring:
            return Ending(None, track.point)
        if track.fresh:
            return Ending(Status.STALLED, track.point, _NO_DIRECTION)
        track.restart()
        return None

    def at_divergence(self) -> Ending:
        """The iterates have run off to infinity."""
        track = self.track
        if track.goal.restoring:
            detail = "The violation keeps falling as x grows, without reaching zero."
            return Ending(Status.STALLED, track.point, detail)
        return Ending(Status.UNBOUNDED if track.goal.feasible(track.point) else None, track.point)

    def at_small_decrease(self, direction: Direction, gauge: Gauge) -> Ending | None:
        """The algorithm predicts no worthwhile decrease."""
        if self._sharpen() or self._mend_drift():
            return None
        if self.track.run.options.screening:
            return Ending(Status.STOPPED, self.track.point, ": the predicted decrease is small")
        audit = self._audit(direction, gauge)
        finding = audit.run(max(30, self.track.steps))
        if finding.decrease <= audit.limit:
            return confirm(self.track, audit, finding, gauge)
        if not self.track.algorithm.second_order and direction.theta < 0:
            self.trigger = min(self.trigger, -direction.theta / gauge.threshold)
            self.trigger *= max(gauge.threshold / finding.decrease, 1e-3)
            return None
        if self._count_trouble(gauge) == 1:
            return self._remedy(audit, finding, gauge)
        return self._examine(audit, gauge)

    def at_failure(self, gauge: Gauge) -> Ending | None:
        """The search found no step, or only useless ones."""
        track = self.track
        if self._sharpen() or self._mend_drift():
            return None
        if not track.goal.restoring and not track.goal.feasible(track.point, strictly=True):
            return Ending(None, track.point)
        direction = track.direction()
        if direction is None:
            return self.without_direction(True)
        troubles = self._count_trouble(gauge)
        if track.run.options.screening:
            if troubles > 1 or track.fresh:
                return Ending(Status.STOPPED, None, ": no step makes progress")
            track.restart()
            return None
        return self._examine(self._audit(direction, gauge), gauge)

    def at_no_descent(self, gauge: Gauge) -> Ending | None:
        """The step rule has accepted many steps, and none reached a new low."""
        self.climbs += 1
        if self.climbs > 1 and self.track.model.value > self.track.lowest + 1e3 * gauge.threshold:
            return Ending(Status.STALLED, None, _CLIMBING)
        return self.at_failure(gauge)

    def _audit(self, direction: Direction, gauge: Gauge) -> Audit:
        track = self.track
        if not track.model.pieces.fixed:
            track.model.pieces.accept(direction.rows)  # probes must start from these peaks
        limit = 10 * gauge.threshold
        return Audit(track.goal, track.run.evaluate, track.model, direction, gauge, limit)

    def _sharpen(self) -> bool:
        """Replace rough derivatives by accurate ones; return whether there were any."""
        track, problem = self.track, self.track.goal.problem
        if track.accurate:
            return False
        problem.set_accuracy(True)
        track.accurate = True
        if rough := problem.takes_differences():
            track.evaluate_again()
        return rough

    def _mend_drift(self) -> bool:
        """Return to the linear constraints, which round-off in much longer steps may have left."""
        track = self.track
        x, polyhedron = track.point.x, track.goal.problem.polyhedron
        if self.mended >= 3 or polyhedron.holds(x, track.goal.typical, 1e-12):
            return False
        self.mended += 1
        if (mended := project(polyhedron, x)) is None:
            return False
        point = track.run.evaluate(mended)
        if defined := track.goal.defined(point):
            track.move_to(point)
        return defined

    def _count_trouble(self, gauge: Gauge) -> int:
        """Return how often trouble has now recurred with no progress in between."""
        value = self.track.goal.merit(self.track.point)
        same = abs(value - self.troubled_value) <= 100 * gauge.threshold + 10 * self.noise
        self.troubles, self.troubled_value = self.troubles + 1 if same else 1, value
        return self.troubles

    def _examine(self, audit: Audit, gauge: Gauge) -> Ending | None:
        """Look for a missed peak and for noise, then audit as finely as the noise allows."""
        track, direction, model = self.track, audit.direction, audit.model
        if track.resume(track.point, track.point.refined(), audit.limit):
            return None
        levels, noise = noise_of(audit, direction.rows, direction.multipliers)
        self.noise = noise
        loud = noise > 100 * EPS * gauge.magnitude
        if self.troubles < 3 and share_noise(model, direction.rows, levels if loud else 0 * levels):
            track.evaluate_again()
            track.restart()
            return None

        tolerable = tolerable_noise(track, gauge)
        attainable = max(min(10 * noise, tolerable), 1e-13 * gauge.magnitude, EPS * audit.fall)
        audit.limit = max(audit.limit, attainable, plain_tolerance(track))
        finding = audit.run(max(30, track.steps))
        if finding.decrease <= audit.limit and noise <= max(tolerable, 1e-14 * finding.curvature):
            return confirm(track, audit, finding, gauge)
        if track.goal.restoring and model.value <= 10 * noise < 1e-5:
            track.goal.leeway = 10 * noise
            return Ending(None, track.point)
        return self._remedy(audit, finding, gauge)

    def _remedy(self, audit: Audit, finding: Finding, gauge: Gauge) -> Ending | None:
        """Correct the metric, check the Jacobian, cut through a kink, restart, and then stop."""
        track, troubles = self.track, self.troubles
        rows = audit.direction.working
        if troubles == 2 and (wrong := wrong_jacobian(audit.model, rows, screen=False)):
            return stalled(track, finding, blame(wrong))
        may_jump, noisy = track.algorithm.second_order, self.noise > tolerable_noise(track, gauge)
        last = troubles >= (_ATTEMPTS if may_jump else 2)
        if (last or troubles == 3) and not noisy:
            found = cut_through_kink(audit, self.troubled_value)
            if isinstance(found, Finding):
                return confirm(track, audit, found, gauge)
            if found is not None and may_jump and self.jumps < _MOST_JUMPS and track.jump(found):
                self.jumps += 1
                self.troubles, self.troubled_value = 2, track.goal.merit(found)
                if self.jumps % 3 == 0:
                    track.restart()
                return None
        if last:
            advice = _NOISY.format(self.noise) if noisy else rounding_advice(track, gauge)
            return stalled(track, finding, advice)
        if may_jump and (troubles == 3 or not self._correct_metric(audit, finding)):
            track.restart()
        return None

    def _correct_metric(self, audit: Audit, finding: Finding) -> bool:
        """Teach the metric the Newton step that the audit measured."""
        step, residual, direction = finding.step, finding.residual, audit.direction
        if step is None or residual is None or not step @ residual < 0:
            return False
        model = audit.model
        try:
            scaled = np.linalg.solve(direction.factor / model.sizes[:, None], step / model.sizes)
        except np.linalg.LinAlgError:
            return False
        self.track.learn(
            Secant(
                step, -residual, scaled, 1.0, direction, model, direction.rows, False, probed=True
            )
        )
        return True
