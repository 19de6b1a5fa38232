"""What the loop is minimising: the objective, or for a while the violation."""

from math import inf

import attrs
import numpy as np

from designopt._arrays import EPS, Array, largest
from designopt.algorithms.model import Direction, Model
from designopt.problems.base import gradients_of
from designopt.problems.polyhedron import LinearPieces
from designopt.problems.problem import Point, Problem
from designopt.problems.projection import without_round_off
from designopt.solving.scaling import constraint_scale

# The loop aims closer than the verifier asks. These are shares of tol: the change of x that may
# mend a feasible point, at first and in the end, and the decrease that is not worth an iteration.
_FEASIBLE, _STRICTLY_FEASIBLE, _NEGLIGIBLE = 0.1, 1e-4, 0.1
# A variable near zero still counts as this share of its typical size.
_LEAST_SIZE, _LEAST_SIZE_IF_STRICT = 1e-3, 1e-2
_PENALTY_MARGIN = 1.5  # over the multipliers, which makes every direction one of descent
# An endless fall is one in which x grows, and psi falls beside its first extent, by these factors:
# to the end of double precision or, if round-off has stopped the run, about half as far.
_ENDLESS = {False: (1e14, 1e10), True: (1e8, 1e6)}
_ENDLESS_GROWTH = 1e25  # of x, after which any fall is endless, as a logarithm's is
_RISING = 1e-13  # of the fall, as x doubles: more than round-off, or an asymptote's 1 / x
_OVERFLOWING = 1e150  # a value whose square is about to overflow


@attrs.define(eq=False)
class Magnitudes:
    """The magnitudes, in the objective's units, against which a decrease is judged.

    Attributes
    ----------
    scale : float
        What the tolerance is relative to: |psi|, unless most of that is a constant offset.
    terms : float
        The size of the terms that make up psi, and so of its round-off.
    threshold : float
        A decrease below this is not worth another iteration.
    """

    scale: float
    terms: float
    threshold: float


@attrs.define(eq=False)
class MeritFunction:
    """The merit function of one phase, ``psi + penalty * violation``, and its local models.

    While `restoring`, psi is the largest scaled constraint and there is no penalty.
    """

    problem: Problem
    typical: Array
    tol: float
    restoring: bool = False
    keep_feasible: bool = False
    verify_feasibility: bool = False  # whether only a thorough search shows a point feasible
    sparse: bool = False
    scales: list[float | Array] = attrs.Factory(list)
    penalty: float = 0.0
    ceiling: float = inf  # on the scaled violation
    landmarks: list[tuple[Array, float]] = attrs.Factory(list)  # two earlier x, with their psi
    extent: float = 0.0  # the objective's size and variation at the start
    floor: float = -inf  # while restoring: how far inside the constraints is far enough
    excused: float = 0.0  # scaled violation that proved to be only noise or round-off

    def sizes(self, x: Array) -> Array:
        """Return the natural unit of each variable at `x`."""
        return np.maximum(np.abs(x), self.typical)

    def rescale(self, point: Point) -> None:
        """Choose the constraints' units afresh."""
        sizes = self.sizes(point.x)
        self.scales = [constraint_scale(each, sizes, self.sparse) for each in point.constraints]
        self.ceiling = max(self.ceiling, 2 * point.violation(self.scales))
        self.penalty = 0.0

    def model(self, point: Point) -> Model:
        """Return the local model at `point`."""
        parts, scales = point.constraints, self.scales
        if not self.restoring:
            parts, scales = [point.objective, *parts], [1.0, *scales]
        nonlinear = len(parts)
        if self.problem.polyhedron.size:
            parts, scales = [*parts, LinearPieces(self.problem.polyhedron, point.x)], [*scales, 1.0]
        objectives, sizes = nonlinear if self.restoring else 1, self.sizes(point.x)
        return Model(
            parts,
            scales,
            objectives,
            nonlinear,
            sizes,
            restoring=self.restoring,
            sparse=self.sparse,
        )

    def levels(self, point: Point) -> tuple[float, float]:
        """Return psi and the scaled violation; psi is inf at a point that must be refused."""
        value = point.objective.value
        if not point.constraints:
            return (value if value > -inf else inf), 0.0
        violation = point.violation(self.scales)
        if self.restoring:
            if violation == 0:
                pairs = zip(point.constraints, self.scales, strict=True)
                violation = float(max((each.values * scale).max() for each, scale in pairs))
            return max(violation, self.floor), 0.0
        return (value, violation) if value > -inf and violation <= self.ceiling else (inf, 0.0)

    def defined(self, point: Point) -> bool:
        """Whether the functions that this phase looks at are finite."""
        return point.violation() + (0 if self.restoring else abs(point.objective.value)) < inf

    def __call__(self, point: Point) -> float:
        """Return the merit function's value."""
        value, violation = self.levels(point)
        return value + self.penalty * violation

    def feasible(self, point: Point, *, strictly: bool = False) -> bool:
        """Whether each constraint holds to within what a tiny relative change of x would mend."""
        share = max(self.tol * (_STRICTLY_FEASIBLE if strictly else _FEASIBLE), 10 * EPS)
        least = _LEAST_SIZE_IF_STRICT if strictly else _LEAST_SIZE
        size = np.maximum(np.abs(point.x), least * self.typical)
        for pieces, scale in zip(point.constraints, self.scales, strict=True):
            if pieces.value <= 0:
                continue
            scaled = pieces.values * scale
            if not scaled.max() <= max(1e6 * share, self.excused):  # too far to need gradients
                return False
            rows = (scaled > self.excused).nonzero()[0]
            slopes = abs(gradients_of(pieces, rows, self.sparse))
            if not (pieces.values[rows] <= share * (slopes @ size)).all():
                return False
        return True

    def magnitudes(self, model: Model, direction: Direction) -> Magnitudes:
        """Return the magnitudes that hold at a model, given its multipliers."""
        x, value = np.abs(model.x), abs(model.value)
        weighted = direction.multipliers @ abs(direction.gradients)
        self.extent = self.extent or value + float(weighted.dot(model.sizes))
        # The floors let a solution at x = 0 be reached; `extent` keeps a pole from being one.
        floor = 1e-6 * min(float(weighted.dot(self.typical)), self.extent)
        variation = float(weighted.dot(x)) + floor
        if not self.landmarks:
            self.landmarks.append((model.x, model.value))
        scale = min(value, variation + self.nearby_fall(model)) if variation < value else value
        threshold = max(_NEGLIGIBLE * self.tol * scale, EPS * (value + 2 * variation))
        if value < 1e3 * EPS * variation:
            threshold = max(threshold, value)  # psi is zero, as far as its terms can tell
        if scale < 1e4 * abs(direction.theta) < 1e-4 * self.extent:
            # When the optimum is zero no relative decrease is ever small, but the step is.
            residual = np.abs(direction.multipliers @ direction.gradients)
            local = np.maximum(x, 1e-3 * self.typical)
            threshold = max(threshold, 1e-5 * self.tol * min(residual @ local, self.extent))
        return Magnitudes(scale, value + variation, threshold)

    def nearby_fall(self, model: Model) -> float:
        """Return how much psi has fallen over a distance about as large as x itself.

        This shows how psi varies where gradients vanish. The whole fall would overstate it.
        """
        x, marks = model.x, self.landmarks
        unit = self.typical * max(largest(np.abs(x) / self.typical), 1e-2)
        if largest(np.abs(x - marks[-1][0]) / unit) > 0.5:
            marks[:] = [*marks[-1:], (x, model.value)]
        distance = largest(np.abs(x - marks[0][0]) / unit)
        return max(marks[0][1] - model.value, 0.0) / max(distance, 1.0) ** 2

    def update_penalty(self, point: Point, model: Model, direction: Direction) -> float:
        """Set the penalty above the constraints' multipliers, and return the scaled violation."""
        if self.restoring:
            self.floor = -max(model.value, 1e-12)
        if model.first_linear == model.count:
            return 0.0
        violation = point.violation(self.scales)
        if self.keep_feasible:
            self.ceiling = violation
            return 0.0
        first, last = direction.rows.searchsorted((model.count, model.first_linear))
        needed = _PENALTY_MARGIN * float(direction.multipliers[first:last].sum())
        self.penalty = max(needed, (needed + self.penalty) / 2)
        return violation

    def diverged(self, model: Model, origin: tuple[float, Array], *, stuck: bool = False) -> bool:
        """Whether psi and the sizes of x have moved from `origin` as only an endless fall does.

        A run that follows a curved valley is `stuck` sooner, when round-off hides its width.
        """
        fall = origin[0] - model.value
        if model.value < -_OVERFLOWING and fall > 1e30 * self.extent:
            return True
        growth, (least_growth, least_fall) = model.sizes / origin[1], _ENDLESS[stuck]
        if not (fall > 0 and largest(growth) > least_growth):
            return False
        # A distant limit that x is heading for will stop it yet.
        heading = model.x * (growth > max(1e7, 1e-10 * largest(growth)))
        rows = np.arange(model.count, model.values.size)
        slopes, room = model.slopes(heading)[rows], -model.values[rows]
        rows = rows[(slopes > 0) & ((room > 0.1 * slopes) | (rows >= model.first_linear))]
        gradients = model.sparse_jacobian()[rows] if self.sparse else model.gradients(rows)
        gradients = without_round_off(gradients, 0 * model.x, np.zeros(rows.size))
        if (gradients @ heading > 1e-3 * abs(gradients) @ np.abs(heading)).any():
            return False
        if fall > least_fall * self.extent:
            return True
        # In huge units a slow fall is ordinary, and a piece that rises will end it.
        rising = model.slopes(heading)[: model.count] > _RISING * fall
        return largest(growth) > _ENDLESS_GROWTH and not rising.any()
