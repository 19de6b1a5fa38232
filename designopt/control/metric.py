"""The metric in which `minimize` measures steps of the controller's parameters."""

import attrs
import numpy as np

from designopt import BFGS, Model, Secant
from designopt._arrays import Array
from designopt.control._knobs import K


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Curvature(BFGS):
    """The Lagrangian's Hessian where the goals can give it, and BFGS where they cannot.

    Gains span orders of magnitude on the way to an optimum, and BFGS lags behind the curvature
    as they do. The Hessian is made positive definite in the last metric, which acts as a trust
    region: no axis grows more than a few times in one step, and all shrink after a short one.
    """

    scale: Array
    exact: bool = True

    def start(self, model: Model) -> Array:
        """Return a factor whose first step changes each parameter by about its typical size."""
        sizes = np.maximum(np.abs(model.x), self.scale)
        top = model.gradients(model.values[: model.count].argmax(keepdims=True))[0]
        steepness = max(float(np.linalg.norm(top * sizes)), 1e-3 * abs(model.value))
        return np.diag(sizes / np.sqrt(steepness or 1.0))

    def update(self, factor: Array, secant: Secant) -> Array:
        """Return the next factor."""
        model, length = secant.model, secant.length
        exact = self.exact and not secant.probed
        hessian = model.hessian(secant.rows, secant.direction.multipliers) if exact else None
        if hessian is None or not np.isfinite(hessian := factor.T @ hessian @ factor).all():
            return super().update(factor, secant)
        if K.lg and model.value > 0:
            g = secant.direction.multipliers @ model.gradients(secant.rows) @ factor
            hessian = hessian - K.lg * g[:, None] * g / model.value
        curvatures, axes = np.linalg.eigh(hessian)
        factor = factor @ axes
        least = 1 / K.grow if length >= 1 else min(1 / length, 10.0)
        # A change of the controller's state basis changes nothing, and must not run away.
        relative = factor / np.maximum(np.abs(model.x), self.scale)[:, None]
        floor = np.maximum(least, K.reg * abs(model.value) * np.vecdot(relative, relative, axis=0))
        return factor / np.sqrt(np.maximum(np.maximum(curvatures, -K.neg * curvatures), floor))

    def __repr__(self) -> str:
        return "Curvature()"
