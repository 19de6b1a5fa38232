"""Measure how far the objective can still fall, without trusting the algorithm's metric.

theta is small at a solution, but also wherever the metric is merely too large. So the audit looks
for multipliers that cancel the gradients over a whole natural neighbourhood, which proves a bound
by duality. What they leave uncancelled must be explained by curvature, and that is measured.
"""

from collections.abc import Callable
from math import copysign, inf, sqrt

import attrs
import numpy as np
import scipy.linalg

from designopt._arrays import EPS, TINY, Array, Rows
from designopt.algorithms.model import Direction, Model, UndefinedGradient
from designopt.algorithms.simplex_dual import SimplexDual
from designopt.algorithms.subproblem import Subproblem
from designopt.problems.derivatives.differences import precision
from designopt.solving.aiming import cancellation
from designopt.solving.goal import Gauge, Goal
from designopt.solving.problem import Point

# A slope counts for this share of the decrease it would give across the whole neighbourhood.
_SLOPE_SHARE = 0.1


@attrs.define(eq=False)
class Finding:
    """What the audit found.

    Attributes
    ----------
    decrease : float
        The estimated further decrease of the objective.
    rows, multipliers : ndarray
        The binding rows of the model and their multipliers.
    step, residual : ndarray or None
        The Newton step along the binding rows, and the Lagrangian's gradient that it removes.
    escape : ndarray or None
        A direction of negative curvature.
    curvature : float
        The largest curvature seen, times the square of the variables' sizes; NaN if none was
        looked for.
    edges : ndarray or None
        The gradients of the binding constraints, and of the binding pieces less that of piece
        number `anchor`, which is left out.
    inert : tuple of int
        Variables that were seen to have no effect at all.
    """

    decrease: float
    rows: Rows
    multipliers: Array
    step: Array | None = None
    residual: Array | None = None
    escape: Array | None = None
    curvature: float = np.nan
    edges: Array | None = None
    anchor: int = 0
    inert: tuple[int, ...] = ()


class Audit:
    """The audit of one point. `limit` is the largest further decrease that counts as none."""

    def __init__(
        self,
        goal: Goal,
        evaluate: Callable[[Array], Point],
        model: Model,
        direction: Direction,
        gauge: Gauge,
        limit: float,
    ) -> None:
        self.goal, self.evaluate, self.model, self.direction = goal, evaluate, model, direction
        self.scale, self.limit = gauge.scale, limit
        self.fall = goal.nearby_fall(model)
        self.roughness = precision(goal.problem.context)
        self.precision = 8 * min(self.roughness, 1e-8)  # worse derivatives excuse nothing more
        self.rows = self._nearly_binding()
        self.gradients = model.gradients(self.rows)
        self.sample = model.sampled_gradients()
        self.axes, self.radii = self._neighbourhood()
        self.region = model.sizes[:, None] * self.axes * self.radii

    def _nearly_binding(self) -> Rows:
        model, direction = self.model, self.direction
        rows = direction.working
        slack = -model.values[rows]
        near = slack <= self.limit
        if (first := int(rows.searchsorted(model.count))) < rows.size:
            near[first:] = (
                slack[first:] <= 1e-9 * np.abs(model.gradients(rows[first:])) @ model.sizes
            )
        near[rows.searchsorted(direction.rows)] = True
        return rows[near]

    def _neighbourhood(self) -> tuple[Array, Array]:
        """Each variable may change by its own size, and more where the rows respond little."""
        model, direction = self.model, self.direction
        response = self.sample / sqrt(len(self.sample))
        if model.count < model.values.size:
            bound = direction.rows >= model.count
            priced = direction.multipliers[bound, None] * direction.gradients[bound]
            nonlinear = direction.working[direction.working < model.first_linear]
            nonlinear = nonlinear[nonlinear >= model.count]
            price = direction.multipliers[bound & (direction.rows < model.first_linear)].sum()
            spread = model.gradients(nonlinear) * (price / sqrt(max(nonlinear.size, 1)))
            response = np.concatenate((response, priced, spread))
        _, gains, axes = np.linalg.svd(response * model.sizes, len(response) < model.x.size)
        radii = np.ones(model.x.size)
        real = gains > max(30 * self.precision, 1e-13) * gains[0]
        radii[: real.sum()] = np.maximum(self.scale / gains[real], 1.0)
        return axes.T, radii

    def cancel(self, values: Array, scaled: Array, count: int, start: Array) -> Array:
        """Return the multipliers that best cancel the `scaled` gradients and use little slack."""
        solution = SimplexDual().solve(
            Subproblem(-np.abs(values) * self.limit, scaled, count, start)
        )
        return start if solution is None else solution.multipliers

    def uncancelled(self, multipliers: Array, gradients: Array) -> tuple[Array, Array]:
        """Return the Lagrangian's gradient in the neighbourhood's coordinates, and its error."""
        error = self.precision * (multipliers @ np.abs(gradients)) @ np.abs(self.region)
        return multipliers @ gradients @ self.region, error

    def start(self) -> Array:
        """Return the direction's multipliers on the audited rows."""
        start = np.zeros(self.rows.size)
        start[self.rows.searchsorted(self.direction.rows)] = self.direction.multipliers
        return start

    def run(self, probes: int) -> Finding:
        """Audit the point, with at most about `probes` more evaluations of the gradients."""
        # Constraints that nearly cancel are more often redundant than the sides of a thin wedge.
        self.most_tangled, self.untangled = 1e3, False
        finding = self._run(probes)
        if finding.decrease > self.limit and self.untangled:
            self.most_tangled = min(1e-2 / self.precision, 1e9)
            if (wedge := self._run(probes)).decrease <= self.limit:
                return wedge
        return finding

    def _run(self, probes: int) -> Finding:
        model = self.model
        finding, gradients = self._bound(self.gradients * model.sizes)
        # Long axes would distort the multipliers that Newton's method needs, so they come second.
        if finding.decrease > self.limit and self.rows.size > model.x.size:
            wide, its_gradients = self._bound(self.gradients @ self.region)
            if wide.decrease <= self.limit:
                finding, gradients = wide, its_gradients
        rows, multipliers = finding.rows, finding.multipliers
        slack = float(multipliers @ np.abs(model.values[rows]))

        # Symmetry can hide a saddle along a variable that no binding gradient touches.
        free = self.goal.problem.context.lower < self.goal.problem.context.upper
        touch = np.abs(gradients * model.sizes)
        untouched = (touch <= self.precision * touch.max(axis=1, keepdims=True)).all(axis=0)
        idle = (free & untouched).nonzero()[0][:probes].tolist()
        if rows.size > model.x.size or (finding.decrease <= self.limit and not idle):
            return finding
        is_piece = (rows < model.count)[:, None]
        anchor = int(np.where(is_piece[:, 0], multipliers, 0.0).argmax())
        edges = np.delete(gradients - is_piece * gradients[anchor], anchor, axis=0)
        finding.edges, finding.anchor = edges, anchor
        self._measure(finding, gradients, edges, slack, idle, probes)
        return finding

    def _bound(self, scaled: Array) -> tuple[Finding, Array]:
        """Return the bound that multipliers alone prove, and the gradients of its rows."""
        values, count = self.model.values[self.rows], int(self.rows.searchsorted(self.model.count))
        multipliers = self.cancel(values, scaled, count, self.start())
        tangle = cancellation(
            self.model,
            self.rows[multipliers > 0],
            multipliers[multipliers > 0],
            self.gradients[multipliers > 0],
        )
        if tangle > self.most_tangled:
            self.untangled = True
            multipliers = self._untangled(values, scaled, count)
        binding = multipliers.nonzero()[0]
        slope = _beyond(*self.uncancelled(multipliers, self.gradients))
        decrease = float(multipliers @ np.abs(values)) + _SLOPE_SHARE * slope
        return Finding(decrease, self.rows[binding], multipliers[binding]), self.gradients[binding]

    def _untangled(self, values: Array, scaled: Array, count: int) -> Array:
        """Return multipliers that do not play redundant constraints off against each other.

        A price on each multiplier, above what the error of its gradient could buy, picks the rows.
        """
        norms = np.sqrt(np.vecdot(scaled, scaled))
        prices = max(300 * self.precision, 1e-8) * norms * norms[:count].max()
        prices[:count] = 0.0
        costs = np.abs(values) * self.limit + prices
        priced = SimplexDual().solve(Subproblem(-costs, scaled, count))
        if priced is None:
            return np.eye(values.size)[0]
        multipliers, kept = priced.multipliers, priced.multipliers > 0
        pieces = int(kept[:count].sum())
        multipliers[kept] = self.cancel(values[kept], scaled[kept], pieces, multipliers[kept])
        return multipliers

    def _measure(
        self,
        finding: Finding,
        gradients: Array,
        edges: Array,
        slack: float,
        idle: list[int],
        probes: int,
    ) -> None:
        """Run Newton's method along the binding rows, by conjugate directions, one probe each."""
        self.model._release(self.rows)
        model, region, factor = self.model, self.region, self.direction.factor
        residual, error = self.uncancelled(finding.multipliers, gradients)
        inverse = (self.axes / self.radii).T / model.sizes
        tangent, guide = np.eye(model.x.size), factor
        if len(edges):
            tangent = scipy.linalg.qr((edges @ region).T, check_finite=False)[0][:, len(edges) :]
            normal = scipy.linalg.qr((edges @ factor).T, mode="economic", check_finite=False)[0]
            guide = factor - factor @ normal @ normal.T
        guide = tangent.T @ inverse @ guide
        slope = left = residual @ tangent
        finding.residual = finding.multipliers @ gradients
        settled = finding.decrease <= self.limit
        finding.decrease, move = slack, np.zeros(slope.size)
        axes: list[Array] = []
        duals: list[Array] = []  # later axes are kept orthogonal to these
        shapes, changes = [], []

        while len(axes) < min(slope.size, probes + len(idle)) and (idle or not settled):
            if settled:
                candidates = [inverse[:, idle.pop()] @ tangent]
            else:
                # The metric is a good guide where it is right, and blind where it is too large.
                candidates = [guide @ (left @ guide), left][len(axes) % 4 == 3 :]
            if (axis := _new_axis(candidates, axes, duals)) is None:
                settled = True
                continue
            unit = tangent @ axis
            shape = region @ unit
            change = self._curvature(shape, finding, gradients)
            if change is None:
                finding.decrease = inf
                return
            shapes.append(shape)
            changes.append(change)
            curvature, along = float(change @ shape), float(axis @ left)
            real = max(abs(along) - float(np.abs(unit) @ error), 0.0)
            length = min(real / (abs(curvature) + TINY), 1.0)
            finding.decrease += real * min(length / 2, _SLOPE_SHARE)
            move -= copysign(length, along) * axis
            curved = curvature > max(abs(along), self.limit)
            axes.append(axis)
            duals.append(change @ region @ tangent / curvature if curved else axis)
            left = left - along * duals[-1]
            if finding.decrease > 10 * self.limit and len(axes) > 2:
                break
            settled = _SLOPE_SHARE * _beyond(tangent @ left, error) <= self.limit

        if axes:
            finding.step = region @ (tangent @ move)
            self._look_for_saddle(finding, np.array(shapes), np.array(changes))

    def _look_for_saddle(self, finding: Finding, shapes: Array, changes: Array) -> None:
        sizes = self.model.sizes
        widths = np.abs(shapes / sizes).max(axis=1, keepdims=True)
        shapes, changes = shapes / widths, changes / widths
        finding.curvature = float(np.abs(changes * sizes).max())
        inert = ~changes.any(axis=0) & ~self.gradients.any(axis=0) & ~self.sample.any(axis=0)
        finding.inert = tuple(
            (inert & (np.abs(shapes) > 0.5 * sizes).any(axis=0)).nonzero()[0].tolist()
        )
        hessian = changes @ shapes.T
        curvatures, mixes = np.linalg.eigh(hessian + hessian.T)
        if -curvatures[0] > max(1e-3 * finding.curvature, 100 * self.limit):
            escape = mixes[:, 0] @ shapes
            finding.escape = escape / np.abs(escape / sizes).max()

    def probe_length(self, step: Array, longest: float) -> float:
        """Return the multiple of `step` that changes the pieces a little, and x more than noise."""
        width = float(np.abs(step / self.model.sizes).max())
        change = float(np.abs(self.sample @ step).max())
        shortest = min(1e-7 * sqrt(self.roughness / EPS), 1e-5)
        gentle = 10 * longest * self.scale / change * width if change > 0 else inf
        return min(max(gentle, shortest), longest) / width

    def _curvature(
        self, step: Array, finding: Finding, gradients: Array, length: float = 0.0
    ) -> Array | None:
        """Return the Lagrangian's Hessian times `step`, by a difference inside the bounds."""
        model, clip = self.model, self.goal.problem.polyhedron.clip
        if shrink := not length:
            above_noise = min(1e3 * self.roughness, 0.03) / np.abs(step / model.sizes).max()
            length = max(self.probe_length(step, 1e-4), above_noise)

        def change_at(x: Array) -> Array | None:
            point = self.evaluate(x)
            if not self.goal.defined(point):
                return None
            there = self.goal.model(point)
            try:
                moved = there.gradients(there.follow(model, finding.rows))
            except UndefinedGradient:
                return None
            return finding.multipliers @ (moved - gradients)

        for multiple in (length, -length, length / 100, -length / 100):
            wanted = model.x + multiple * step
            ahead = clip(wanted)
            change = change_at(ahead)
            # What a bound cuts off going forwards is measured going backwards.
            if (
                change is not None
                and (np.abs(wanted - ahead) > 1e-6 * length * np.abs(step).max()).any()
            ):
                behind = change_at(clip(model.x - (wanted - ahead)))
                change = None if behind is None else change - behind
            if change is None:
                continue
            # A probe that climbs as high as the whole run has fallen is not local: x is far from 0.
            climb = abs(change @ step * multiple)
            if shrink and climb > 0.1 * self.fall > 0:
                least = 1e5 * EPS / np.abs(step / model.sizes).max()
                shorter = max(abs(multiple) * sqrt(1e-5 * self.fall / climb), least)
                return self._curvature(step, finding, gradients, shorter)
            return change / multiple
        return None


def _beyond(vector: Array, error: Array) -> float:
    excess = np.maximum(np.abs(vector) - error, 0.0)
    return sqrt(excess @ excess)


def _new_axis(candidates: list[Array], axes: list[Array], duals: list[Array]) -> Array | None:
    """Return the first candidate that has a real part conjugate to `axes`, as a unit vector."""
    for vector in candidates:
        if (largest := np.abs(vector).max()) > 0:
            vector = vector / largest
            for axis, dual in zip(axes, duals, strict=True):
                vector -= (dual @ vector) * axis
            if (norm := sqrt(vector @ vector)) > 1e-12:
                return vector / norm
    return None
