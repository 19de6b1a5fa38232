"""Submit a point to the verifier, and put its finding in the terms of the run."""

from collections.abc import Sequence
from math import inf

import attrs
import numpy as np

from designopt._arrays import EPS, Array
from designopt.algorithms.model import Direction, Model
from designopt.problems.base import Pieces, leaves
from designopt.problems.context import Context, probing
from designopt.problems.derivatives.differences import assume_noise
from designopt.problems.maximum import Scaled
from designopt.problems.problem import Point
from designopt.solving.merit import Magnitudes, MeritFunction
from designopt.solving.run import Ending, Run
from designopt.status import Status
from designopt.verification.examination import NOISE_TOLERANCE, ROUNDING, Finding, examine
from designopt.verification.stack import Stack

_UNDEFINED = (
    "A finer search of the index set finds values that are NaN or infinite. Leave those points out "
    "of the set, or bound x so that the function is defined there."
)
_LARGER = 100  # a growth of x after which its round-off is the run's doing, not the problem's
_OUTGROWN = 1e6  # a growth that sets a variable apart from those that stayed behind
_ROUNDED_AWAY = 1e13  # a growth of x that leaves no digits for terms of its first size


class _Violations(Scaled):
    """The scaled constraints at `point`, which are the objective while restoring."""

    def __init__(self, point: Point, scales: Sequence[float | Array]) -> None:
        super().__init__(point.constraints, scales)
        self.point, self.scales = point, scales

    def refined(self) -> Pieces:
        finer = self.point.refined()
        return self if finer is self.point else _Violations(finer, self.scales)


class Review:
    """The verifier's finding on `point`, which is at or next to that of `model`.

    Attributes
    ----------
    better : Point or None
        Where the run should go on.
    """

    def __init__(
        self, run: Run, merit: MeritFunction, point: Point, model: Model, direction: Direction
    ) -> None:
        self.run, self.merit, self.point, self.direction = run, merit, point, direction
        self.model, self.first_model = merit.model(point), model
        self.finding, self.better = Finding("undefined", _UNDEFINED), None
        if merit.defined(point):
            rows = self.model.follow(model, direction.rows)
            if not self.model.pieces.fixed:
                self.model.pieces.accept(rows)  # the probes' searches start from these peaks
            stack = Stack(self._posed(point), merit.problem.polyhedron, self._evaluate)
            self.finding = examine(
                stack, merit.tol, rows, direction.factor, run.options.scaled, self._onwards()
            )
        if self.finding.better is not None:
            self.better = self.finding.better.point
            if isinstance(self.better.objective, _Violations):
                self.better = self.better.objective.point

    def _onwards(self) -> Array | None:
        """Return the step that last doubled x, if the run has travelled far.

        Along an asymptote the slope is too faint to measure, but the run's own path shows the way.
        """
        if not self._has_grown(_LARGER):
            return None
        x, history = self.point.x, reversed(self.run.history)
        half = np.abs(x).max() / 2
        return next((x - each.x for each in history if np.abs(each.x).max() <= half), None)

    def _posed(self, point: Point) -> Point:
        if self.merit.restoring:
            return Point(point.x, _Violations(point, self.merit.scales), [])
        return point

    def _evaluate(self, x: Array) -> Point:
        with probing(self.run.problem.context):
            return self._posed(self.run.probe(x))

    @property
    def is_premature(self) -> bool:
        """Whether the point is feasible and only has further to go."""
        return self.finding.fault in ("refuted", "slope") and 0 < self.finding.decrease < inf

    @property
    def is_final(self) -> bool:
        """Whether the fault is one that no restart of the algorithm mends."""
        return self.finding.fault in ("derivative", "round-off", "undefined", "infeasible")

    @property
    def noise(self) -> float:
        """The noise in the Lagrangian, or 0 if none was measured."""
        finding = self.finding
        return 0.0 if finding.noise is None else float(finding.multipliers @ finding.noise)

    def falls_outwards(self, first: Array) -> bool:
        """Whether psi goes on falling, feasibly, as the variables that outgrew `first` double.

        Far out, round-off in the constraints can hide that from the gradients.
        """
        x, value = self.point.x, self.model.value
        here = Stack(self.point, self.merit.problem.polyhedron, self.run.probe)
        there = here.moved(x * (np.abs(x) > _OUTGROWN * first), self.model.sizes)
        if there is None or not there.value < value - abs(value) / 10:
            return False
        return self.merit.feasible(there.point.refined(), strictly=True)

    def verdict(self, magnitudes: Magnitudes) -> Ending | None:
        """Return the ending if the point passed or is flat, else None."""
        merit, finding = self.merit, self.finding
        if finding.fault == "flat" and self._never_fell():
            which = "the violated constraints" if merit.restoring else "the objective"
            return Ending(Status.FLAT, self.point, which)
        if finding.fault not in ("", "flat"):
            return None
        # The verifier does not know how large psi was at the start, and so excuses more round-off.
        rounding = EPS * magnitudes.terms
        tolerable = max(
            NOISE_TOLERANCE * merit.tol * abs(self.model.value), 1e3 * EPS * merit.extent
        )
        if finding.limit > max(abs(self.model.value), merit.tol * merit.extent):
            rounding = finding.limit  # it took psi for zero beside the terms of some piece
        if self._has_grown(_LARGER) and magnitudes.scale > 0 and rounding > tolerable:
            return self._ending(Status.STALLED, ROUNDING.format(rounding))
        return self._ending(Status.CONVERGED, finding.detail)

    def verdict_on_better(self, magnitudes: Magnitudes) -> Ending | None:
        """Return the `verdict` on the better point, where no algorithm can go on."""
        assert self.better is not None
        review = Review(self.run, self.merit, self.better, self.first_model, self.direction)
        if ending := review.verdict(magnitudes):
            self.run.check_iterations()
            self.run.record(self.better, self.finding.decrease, 1.0)
        return ending

    def stall(self) -> Ending:
        """Return a stall, with the verifier's reason."""
        ending = self._ending(Status.STALLED, self.finding.detail)
        return attrs.evolve(ending, final=self.finding.fault == "derivative")

    def share_noise(self) -> bool:
        """Pass measured noise on to differences; return whether any will now take other steps."""
        finding = self.finding
        if finding.noise is None:
            return False
        noise = finding.noise
        if self.merit.restoring and self.model.scales is not None:
            noise = noise / self.model.scales[finding.rows]
        loudest: dict[Context, float] = {}
        for row, level in zip(finding.rows[:, None], noise.tolist(), strict=True):
            for pieces, _ in leaves(self.model.pieces, row):
                loudest[pieces.context] = max(level, loudest.get(pieces.context, 0.0))
        return sum(assume_noise(context, level) for context, level in loudest.items()) > 0

    def _ending(self, status: Status, detail: str) -> Ending:
        finding, model = self.finding, self.model
        multipliers = finding.multipliers
        if model.scales is not None and not self.merit.restoring:
            multipliers = multipliers / model.scales[finding.rows]
        return Ending(
            status, self.point, detail, finding.decrease, model, finding.rows, multipliers
        )

    def _never_fell(self) -> bool:
        """Whether vanishing gradients mean a flat model, and not a floor of zero or a constant."""
        history, value = self.run.history, self.model.value
        if self.merit.restoring:
            return True
        if self.merit.problem.given:
            return not (value == 0 or (len(history) > 1 and history[0].fun == value))
        # Far enough out, any difference of large terms is rounded to zero.
        return not (value == 0 and len(history) > 1) or self._has_grown(_ROUNDED_AWAY)

    def _has_grown(self, factor: float) -> bool:
        start = np.maximum(np.abs(self.run.history[0].x), 1)
        return bool((np.abs(self.point.x) > factor * start).any())
