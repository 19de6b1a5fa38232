"""The parts of `minimize`'s algorithm that are chosen to suit controllers."""

import attrs
import numpy as np

from designopt import BFGS, Interpolation, Line, Model, Secant, StepRule, VariableMetric
from designopt._arrays import Array

_LEAST_STEEPNESS = 1e-3  # of the value; on a plateau, round-off would otherwise steer long steps
# By what factor the squared length of an axis may change in one step. Powell's damping of BFGS
# allows the same growth.
_MOST_GROWTH, _MOST_SHRINKAGE = 5.0, 10.0
_NEGATIVE = 0.25  # the share of a negative curvature that is kept, with its sign turned
_MEMORY = 8  # earlier values that a full step may be compared with
_SUFFICIENT = 0.1  # the share of the predicted decrease that it must achieve against them


def local_algorithm(scale: Array, step_rule: StepRule) -> VariableMetric:
    """Return the algorithm for parameters of these typical sizes."""
    return VariableMetric(metric=ExactHessian(scale=scale), step_rule=step_rule)


@attrs.frozen(kw_only=True, eq=False)
class ExactHessian(BFGS):
    """The Lagrangian's Hessian where the goals can give it, and BFGS where they cannot.

    Gains span orders of magnitude on the way to an optimum, and BFGS lags behind the curvature
    as they do. The Hessian is made positive definite in the last metric, which acts as a trust
    region: no axis grows more than a few times in one step, and all shrink after a short one.
    """

    scale: Array

    def start(self, model: Model) -> Array:
        """Return a factor whose first step changes each parameter by about its typical size."""
        sizes = np.maximum(np.abs(model.x), self.scale)
        top = model.gradients(model.values[: model.count].argmax(0, keepdims=True))[0]
        steepness = max(float(np.linalg.norm(top * sizes)), _LEAST_STEEPNESS * abs(model.value))
        return np.diag(sizes / np.sqrt(steepness or 1.0))

    def update(self, factor: Array, secant: Secant) -> Array:
        """Return the next factor."""
        model, length = secant.model, secant.length
        hessian = (
            None if secant.probed else model.hessian(secant.rows, secant.direction.multipliers)
        )
        if hessian is None or not np.isfinite(hessian := factor.T @ hessian @ factor).all():
            return super().update(factor, secant)
        if model.value > 0:
            # The Hessian of the logarithm: near instability a gain behaves like 1 / x, on which
            # plain Newton steps are short. The term vanishes at a solution.
            slope = secant.direction.multipliers @ model.gradients(secant.rows) @ factor
            hessian -= slope[:, None] * slope / model.value
        curvatures, axes = np.linalg.eigh(hessian)
        factor = factor @ axes
        least = 1 / _MOST_GROWTH if length >= 1 else min(1 / length, _MOST_SHRINKAGE)
        return factor / np.sqrt(np.maximum(np.maximum(curvatures, -_NEGATIVE * curvatures), least))


@attrs.frozen(kw_only=True)
class Watchdog(Interpolation):
    """Accepts a full step that raises the value by at most the share `rise`, if it stays below
    a recent one. Newton's steps often do, along a curved ridge between peaks: the Maratos effect.
    """

    rise: float

    def search(self, line: Line) -> float:
        """Return the step to take."""
        recent = max([line.value, *list(line.history)[-_MEMORY:]])
        allowed = min(recent, line.value + self.rise * abs(line.value))
        return 1.0 if line(1.0) <= allowed + _SUFFICIENT * line.predicted else super().search(line)
