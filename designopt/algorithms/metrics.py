"""Metrics: how the length of a step is measured."""

from abc import ABC, abstractmethod
from math import sqrt

import attrs
import numpy as np

from designopt._arrays import TINY, Array, Rows
from designopt._tune import P
from designopt.algorithms.model import Direction, Model


@attrs.define(eq=False)
class Secant:
    """What one step showed about the curvature.

    Attributes
    ----------
    step : ndarray, shape (n,)
        s, the change of x.
    change : ndarray, shape (n,)
        y, the change of the Lagrangian's gradient, with peaks followed as they move.
    scaled_step : ndarray, shape (n,)
        d with ``step = factor @ d``.
    length : float
        What the step rule returned.
    direction : Direction
        The direction that was searched, with its multipliers.
    model : Model
        The model at the new point.
    rows : ndarray of int
        ``direction.rows``, as numbered in `model`.
    first : bool
        Whether the metric is still as `Metric.start` gave it.
    probed : bool
        True if x has not moved, and the pair was measured because the metric proved too large.

    Examples
    --------
    >>> import designopt as do
    >>> class Scalar(do.BFGS):
    ...     def update(self, factor, secant):
    ...         s, y = secant.step, secant.change
    ...         return np.sqrt(s @ s / (s @ y)) * np.eye(s.size) if s @ y > 0 else factor
    >>> algorithm = do.VariableMetric(metric=Scalar())
    >>> do.minimize(lambda x: (x - 2) @ (x - 2) + 1, [0, 1], algorithm=algorithm).x.round(6)
    array([2., 2.])
    """

    step: Array
    change: Array
    scaled_step: Array
    length: float
    direction: Direction
    model: Model
    rows: Rows
    first: bool
    changes: Array | None = None
    probed: bool = False


@attrs.frozen(kw_only=True)
class Metric(ABC):
    """A positive definite matrix B that replaces gamma I in the direction-finding problem.

    It is held as a square factor W with ``inv(B) = W @ W.T``, which has the square root of B's
    condition number. Subclass it and define `start` and `update`.

    Examples
    --------
    >>> import designopt as do
    >>> class Identity(do.Metric):
    ...     def start(self, model):
    ...         return np.eye(model.x.size)
    ...     def update(self, factor, secant):
    ...         return factor
    >>> algorithm = do.VariableMetric(metric=Identity())
    >>> do.minimize(lambda x: [x[0], 2 - x[0]], [4], algorithm=algorithm).x.round(6)
    array([1.])
    """

    @abstractmethod
    def start(self, model: Model) -> Array:
        """Return the factor W to begin with, or to begin again with after a failed search."""

    @abstractmethod
    def update(self, factor: Array, secant: Secant) -> Array:
        """Return the next factor, leaving `factor` unchanged."""


@attrs.frozen(kw_only=True)
class BFGS(Metric):
    """A damped BFGS estimate of the Lagrangian's Hessian.

    It starts from the sizes of the variables and the gradients, so no iterate depends on units.
    Where steps show less curvature than it holds, it also lengthens the directions to which the
    pieces respond weakly, which is what an ill-conditioned basis needs.

    Examples
    --------
    >>> import designopt as do
    >>> do.VariableMetric().metric
    BFGS()
    """

    def start(self, model: Model) -> Array:
        """Return a diagonal factor whose first step changes x by about its own size."""
        top = model.gradients(model.values[: model.count].argmax(keepdims=True))[0] * model.sizes
        steepness = sqrt(top @ top)
        if not steepness > TINY:
            steepness = float(np.abs(model.gradients(model.sample()) * model.sizes).max())
        if not steepness > TINY:
            steepness = abs(model.value) or 1.0
        return np.diag(model.sizes / sqrt(P.start * steepness))

    def update(self, factor: Array, secant: Secant) -> Array:
        """Return the factor after the BFGS update, rescaled first where that is called for."""
        step, change = secant.scaled_step, secant.change @ factor
        square = float(step @ step)
        if not square > TINY:
            return factor
        ratio = float(step @ change) / square

        if not secant.probed:
            if secant.first and ratio > 1:
                scale = sqrt(ratio) ** P.first
                factor, step, change = factor / scale, step * scale, change / scale
            elif ratio < P.low and secant.length >= 1:
                bend = max(abs(ratio), P.ynorm * sqrt(float(change @ change) / square))
                if bend < P.low:
                    limit = P.linear if bend < 1e-6 else P.grow
                    stretch, axes = _stretch(factor, secant, 1 / max(bend, 1 / limit))
                    factor = factor @ (axes.T * stretch)
                    step, change = axes @ step / stretch, axes @ change * stretch
            if P.pw and (floor := _piecewise_floor(factor, secant, step)) is not None:
                axes, shrink = floor
                factor = factor + (factor @ axes * (shrink - 1)) @ axes.T
                step = step + axes @ (step @ axes * (1 / shrink - 1))
                change = change + axes @ (change @ axes * (shrink - 1))
            square = float(step @ step)
            ratio = float(step @ change) / square
            # Powell's damping. After a shortened step the metric was, if anything, too small.
            least = P.damp if secant.length >= 1 else P.damp2
            if secant.length < P.tshort:
                fall = -secant.direction.slope * secant.length**2 / square
                least = max(least, P.trust * fall / secant.length**P.tpow)
                if least > max(ratio, 1) and P.iso:
                    scale = sqrt(least / max(ratio, 1)) ** P.iso
                    factor, step, change = factor / scale, step * scale, change / scale
                    square, ratio, least = square * scale**2, ratio / scale**2, least / scale**2
            if ratio < least and least >= 1:
                change, ratio = change + (least - ratio) * step, least
            elif ratio < least:
                share = (1 - least) / (1 - ratio)
                change, ratio = share * change + (1 - share) * step, least
        if not 0 < ratio < np.inf:
            return factor
        return factor - (factor @ step)[:, None] * ((change / ratio + step / sqrt(ratio)) / square)


def _piecewise_floor(factor: Array, secant: Secant, step: Array) -> tuple[Array, Array] | None:
    """Return axes along which the metric is provably too small, and by what to shrink its steps.

    A convex piece whose gradient changed by y has a Hessian of at least y y' / (y' s). Summed
    over the binding pieces, that shows many directions of curvature from one step.
    """
    if secant.changes is None or len(secant.changes) < P.pk:
        return None
    bends = secant.changes @ secant.step
    if bends.min() < -1e-3 * bends.max() or not bends.max() > 0:
        return None
    changes = secant.changes @ factor
    lengths = np.sqrt(np.einsum("ij,ij->i", changes, changes) * (step @ step))
    roots = changes / np.sqrt(np.maximum(bends, P.pcos * lengths) + TINY)[:, None]
    roots *= np.sqrt(secant.direction.multipliers)[:, None]
    if not 1 < (products := roots @ roots.T).trace() < np.inf:
        return None
    curvatures, mixes = np.linalg.eigh(products)
    if not (steep := curvatures > 1).any():
        return None
    shrink = curvatures[steep] ** -0.5
    return roots.T @ mixes[:, steep] * shrink, shrink


def _stretch(factor: Array, secant: Secant, most: float) -> tuple[Array, Array]:
    """Return by how much to lengthen the metric's unit steps, and along which axes.

    An axis that already moves the pieces by far more than the last decrease is left alone:
    lengthening it would change no step, and would spoil the conditioning of the subproblem.
    """
    model = secant.model
    rows = model.sample()
    gradients = model.gradients(rows)
    if model.count < model.values.size:
        bound = secant.rows >= model.count
        weights = secant.direction.multipliers[bound, None] * sqrt(rows.size)
        gradients = np.concatenate((gradients, weights * secant.direction.gradients[bound]))
    scaled = gradients @ factor
    if not (products := scaled.T @ scaled).trace() < np.inf:
        return np.ones(len(products)), np.eye(len(products))
    squares, axes = np.linalg.eigh(products)
    wanted = P.floor * abs(secant.direction.slope) * rows.size / np.maximum(squares, TINY)
    return np.sqrt(np.clip(wanted, 1.0, most)), axes.T
