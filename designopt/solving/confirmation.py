"""The checks between "stationary for the pieces and derivatives in hand" and a solution."""

from math import inf

import numpy as np

from designopt._arrays import EPS, Array
from designopt.problems.derivatives.jacobian_check import WrongEntry
from designopt.solving.audit import Audit, Finding
from designopt.solving.diagnosis import noise_of, wrong_jacobian
from designopt.solving.goal import Gauge
from designopt.solving.problem import Point, project
from designopt.solving.run import Ending
from designopt.solving.track import Track
from designopt.status import Status

_ROUNDING = (
    "Round-off in the values, about {:.1e}, hides any further decrease: they are small "
    "differences of large terms. Use a better-conditioned basis, or raise tol."
)


def confirm(track: Track, audit: Audit, finding: Finding, gauge: Gauge) -> Ending | None:
    """Return how the phase ends, or None if the checks found a way to go on."""
    goal = track.goal
    if _escape(track, audit, finding):
        return None
    if wrong := wrong_jacobian(audit.model, finding.rows, screen=True):
        return stalled(track, finding, blame(wrong))
    if finding.curvature == 0 and not audit.sample.any() and _never_fell(track):
        which = "the violated constraints" if goal.restoring else "the objective"
        return Ending(Status.FLAT, track.point, which)
    # A conflict as small as the constraints' own noise is none.
    if goal.restoring and goal.feasible(track.point):
        noise = noise_of(audit, finding.rows, finding.multipliers)[1]
        if track.model.value <= max(10 * noise, 10 * audit.limit):
            goal.leeway = max(goal.leeway, 2 * track.model.value)
            return Ending(None, track.point)
    if detail := rounding_advice(track, gauge):
        return stalled(track, finding, detail)

    last = _polished(track, audit) or track.point
    if last.objective.value == -inf and not goal.restoring:
        return Ending(Status.UNBOUNDED, track.point)
    if goal.merit(last) < goal.merit(track.point) - 10 * audit.limit and track.jump(last):
        return None  # far more than the audit allowed for, so the audit was misled
    point = last.refined()
    if track.resume(last, point, audit.limit):
        return None
    moved, track.point = last is not track.point, point
    if not goal.levels(point)[0] <= goal.levels(last)[0] + audit.limit:
        track.run.best = point
        return stalled(track, finding, "Finer searches keep finding higher or undefined values.")
    if moved:
        track.record(finding.decrease, 1.0)
    inert = ", ".join(f"x[{index}]" for index in finding.inert[:5])
    return _ending(Status.CONVERGED, track, finding, inert and f" No effect of {inert} shows here.")


def stalled(track: Track, finding: Finding, detail: str) -> Ending:
    """Return a stall, with the multipliers that the audit found."""
    return _ending(Status.STALLED, track, finding, detail)


def blame(wrong: WrongEntry) -> str:
    """Return the advice for a wrong Jacobian."""
    return f"A derivative is wrong: {wrong}. Correct it, or use differences."


def rounding_advice(track: Track, gauge: Gauge) -> str:
    """Return advice if round-off is too large for any verdict, else nothing."""
    if gauge.scale > 0 and EPS * gauge.magnitude > tolerable_noise(track, gauge):
        return _ROUNDING.format(EPS * gauge.magnitude)
    return ""


def tolerable_noise(track: Track, gauge: Gauge) -> float:
    """Return the most noise or round-off under which a solution still counts as one."""
    goal = track.goal
    return max(100 * goal.tol * gauge.scale, 10 * plain_tolerance(track), 1e3 * EPS * goal.extent)


def plain_tolerance(track: Track) -> float:
    """Return the accuracy to settle for where aiming past a suspected constant offset failed."""
    value = track.model.value
    fall = 0.0 if track.goal.restoring else track.run.history[0].fun - value
    return track.goal.tol * max(0.0, min(abs(value), fall / 10))


def _ending(status: Status, track: Track, finding: Finding, detail: str) -> Ending:
    rows, multipliers = finding.rows, finding.multipliers
    return Ending(status, track.point, detail, finding.decrease, track.model, rows, multipliers)


def _escape(track: Track, audit: Audit, finding: Finding) -> bool:
    """Leave a saddle or a maximum."""
    goal = track.goal
    if finding.escape is None or not track.algorithm.second_order:
        return False
    value = goal.merit(track.point)
    for length in (0.5, -0.5, 0.1, -0.1, 0.01, -0.01):
        x: Array | None = track.point.x + length * finding.escape
        for _ in range(3):
            if x is None or (x := project(goal.problem.polyhedron, x)) is None:
                break
            point = track.run.evaluate(x)
            allowed = goal.restoring or goal.penalty > 0 or goal.feasible(point)
            if allowed and goal.merit(point) < value - audit.limit and track.jump(point):
                track.restart()
                return True
            x = _retracted(audit, finding, point) if goal.defined(point) else None
    return False


def _retracted(audit: Audit, finding: Finding, point: Point) -> Array | None:
    """Return `point` moved back to where the binding rows are level, if that promises a gain."""
    model, there, rows = audit.model, audit.goal.model(point), finding.rows
    if finding.edges is None or not len(finding.edges):
        return None
    values = there.values[there.follow(model, rows)]
    if not finding.multipliers @ values + there.value < model.value:
        return None
    misfit = np.delete(values - (rows < model.count) * values[finding.anchor], finding.anchor)
    scaled = finding.edges * model.sizes
    norms = np.linalg.norm(scaled, axis=1)
    return point.x - model.sizes * np.linalg.lstsq(scaled / norms[:, None], misfit / norms)[0]


def _never_fell(track: Track) -> bool:
    """Whether vanishing gradients mean a flat model, and not a floor of zero or a constant."""
    if track.goal.restoring:
        return True
    zero, moved = track.model.value == 0, len(track.run.history) > 1
    if track.goal.problem.given:
        return not (zero or (moved and track.run.history[0].fun == track.model.value))
    return not (zero and moved)


def _polished(track: Track, audit: Audit) -> Point | None:
    """Take the last, tiny step if it helps: it costs one evaluation and doubles x's digits."""
    goal, run = track.goal, track.run
    allowed = track.algorithm.second_order and run.may_iterate
    if not (allowed and audit.direction.theta < 0):
        return None
    point = run.evaluate(goal.problem.polyhedron.clip(audit.model.x + audit.direction.step))
    if point.objective.value == -inf and not goal.restoring:
        return point
    better = goal.merit(point) < goal.merit(track.point)
    return point if better and (goal.restoring or goal.feasible(point, strictly=True)) else None
