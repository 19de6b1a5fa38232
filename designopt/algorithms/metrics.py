"""Metrics: how the length of a step is measured."""

from abc import ABC, abstractmethod
from math import sqrt

import attrs
import numpy as np
import scipy.linalg

from designopt._arrays import EPS, TINY, Array, Rows, largest, require_dense_variables
from designopt._settings import Configurable
from designopt.algorithms.model import Direction, Model

# The first step shows one direction's curvature. Steps shrink by this power of it, a little less
# than the root that would be right if all directions were alike.
_FIRST_SCALING = 0.35
# The metric is loosened after a step that saw less than the first share of the curvature that it
# holds: by a cautious factor or, below the second share, where all is linear, by a bold one.
_TOO_LARGE, _LINEAR, _CAUTIOUS, _BOLD = 0.8, 1e-6, 4.0, 100.0
_DAMPING, _FIRM_DAMPING = 0.2, 0.5  # the least share of the curvature kept; the first is Powell's
SHORT_STEP = 0.3  # a shorter one met something that the model does not show
_MANY_PIECES = 8  # fewer that all curve upwards may do so by chance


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
        What the step rule returned; 1 if it chose a shorter step although no longer one did worse.
    direction : Direction
        The direction that was searched, with its multipliers.
    model : Model
        The model at the new point.
    rows : ndarray of int
        ``direction.rows``, as numbered in `model`.
    first : bool
        Whether the metric is still as `Metric.start` gave it.
    changes : ndarray, shape (len(rows), n), or None
        The change of each of those rows' own gradients.
    probed : bool
        True for a pair that was measured without moving x. `minimize` makes none.
    corrections : int
        How many second-order corrections the step needed.
    decrease, predicted : float
        How much the merit fell, and how much the model predicted for the unit step.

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
    corrections: int = 0
    decrease: float = attrs.field(default=np.nan, kw_only=True)
    predicted: float = attrs.field(default=np.nan, kw_only=True)


class Metric(Configurable, ABC):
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


class BFGS(Metric):
    """A damped BFGS estimate of the Lagrangian's Hessian.

    It starts from the sizes of the variables and the gradients, so no iterate depends on units.
    Where steps show less curvature than it holds, it also lengthens the directions to which the
    pieces respond weakly, which is what an ill-conditioned basis needs.

    References
    ----------
    M. J. D. Powell, "A fast algorithm for nonlinearly constrained optimization calculations",
    Lecture Notes in Mathematics 630, Springer, 1978, for the damped update.

    Examples
    --------
    >>> import designopt as do
    >>> do.VariableMetric().metric
    BFGS()
    """

    def start(self, model: Model) -> Array:
        """Return a diagonal factor whose first step changes x by about its own size."""
        require_dense_variables(model.x.size)
        top = model.gradients(model.values[: model.count].argmax(0, keepdims=True))[0] * model.sizes
        steepness = sqrt(top @ top)
        if not steepness > TINY:
            steepness = float(np.abs(model.sampled_gradients() * model.sizes).max())
        if not steepness > TINY:
            steepness = abs(model.value) or 1.0
        return np.diag(model.sizes / sqrt(steepness))

    def update(self, factor: Array, secant: Secant) -> Array:
        """Return the factor after the BFGS update, rescaled first where that is called for."""
        step, change = secant.scaled_step, secant.change.dot(factor)
        square = float(step.dot(step))
        if not square > TINY:
            return factor
        ratio = float(step.dot(change)) / square  # curvature seen, over curvature held
        if not secant.probed:
            whole = secant.direction.scaled_step
            fall = -secant.direction.slope * square / max(whole.dot(whole), TINY)
            easy = secant.length >= 1 and not secant.corrections
            bend = max(abs(ratio), 0.3 * sqrt(change.dot(change) / square))
            if secant.first and ratio > 1:
                scale = ratio**_FIRST_SCALING
                factor, step, change = factor / scale, step * scale, change / scale
            elif easy and bend < _TOO_LARGE:
                most = _BOLD if bend < _LINEAR else min(1 / bend, _CAUTIOUS)
                axes, stretch = _stretch(factor, secant, most)
                factor, step, change = _reshaped(factor, step, change, axes, stretch)
            if (floor := _piecewise_floor(factor, secant, step)) is not None:
                factor, step, change = _reshaped(factor, step, change, *floor)
            square = float(step.dot(step))
            ratio = float(step.dot(change)) / square

            # Powell's damping, firmer after a hard step. After a short one the metric must also
            # stand in for curvature that the Lagrangian does not show, as a trust region would.
            least = _DAMPING if secant.length >= 1 and secant.corrections < 2 else _FIRM_DAMPING
            if secant.length < SHORT_STEP:
                least = max(least, fall / square / sqrt(secant.length))
            if ratio < least:
                share = (1 - least) / (1 - ratio) if least < 1 else 1.0
                # A large change across the step would otherwise undo what the damping lowers.
                share = min(share, 0.5 * sqrt(least * square / max(change.dot(change), TINY)))
                change, ratio = share * change + (least - share * ratio) * step, least
        if not 0 < ratio < np.inf:
            return factor
        row = change * (1 / (ratio * square)) + step * (1 / (sqrt(ratio) * square))
        return factor - factor.dot(step)[:, None] * row


def _reshaped(
    factor: Array, step: Array, change: Array, axes: Array, stretch: Array
) -> tuple[Array, Array, Array]:
    """Lengthen the metric's unit steps by `stretch` along orthonormal `axes`."""
    growth = axes * (stretch - 1)
    return (
        factor + factor.dot(growth).dot(axes.T),
        step - growth.dot(step.dot(axes) / stretch),
        change + growth.dot(change.dot(axes)),
    )


def _stretch(factor: Array, secant: Secant, most: float) -> tuple[Array, Array]:
    """Return axes along which to divide the metric by up to `most`, and the stretch of its steps.

    An axis that already moves the pieces by far more than the last decrease is left alone:
    lengthening it would change no step, and would spoil the conditioning of the subproblem.
    """
    model, direction = secant.model, secant.direction
    gradients = model.sampled_gradients()
    count = len(gradients)
    if secant.rows[-1] >= model.count:
        bound = secant.rows >= model.count
        priced = direction.multipliers[bound, None] * direction.gradients[bound]
        gradients = np.concatenate((gradients, priced * sqrt(count)))
    scaled = gradients.dot(factor)
    squares, axes = _eigen(scaled.T.dot(scaled))
    wanted = 1e3 * abs(direction.slope) * count / np.maximum(squares, TINY)
    # Nor may steps grow so long that their round-off hides the decrease.
    rounding = 1e3 * EPS * np.abs(gradients[0]).dot(np.abs(factor.dot(axes)))
    wanted = np.minimum(wanted, abs(direction.slope) / (rounding * rounding + TINY))
    return axes, np.sqrt(np.minimum(np.fmax(wanted, 1.0), most))


def _piecewise_floor(factor: Array, secant: Secant, step: Array) -> tuple[Array, Array] | None:
    """Return axes along which the metric is provably too small, and the stretch of its steps.

    A convex piece whose gradient changed by y has a Hessian of at least y y' / (y' s). Summed
    over the binding pieces, that shows many directions of curvature from one step. It takes
    many pieces, all curving upwards, to be evidence of convexity.
    """
    if secant.changes is None or len(secant.changes) < _MANY_PIECES:
        return None
    bends = secant.changes.dot(secant.step)
    if not largest(-bends) < 1e-3 * largest(bends):
        return None
    changes = secant.changes.dot(factor)
    lengths = np.sqrt(np.vecdot(changes, changes) * step.dot(step))
    roots = changes / np.sqrt(np.maximum(bends, 0.01 * lengths) + TINY)[:, None]
    roots *= np.sqrt(secant.direction.multipliers)[:, None]
    if not np.vdot(roots, roots) > 1:
        return None
    curvatures, mixes = _eigen(roots.dot(roots.T))
    if not curvatures[-1] > 1:
        return None
    steep = curvatures.searchsorted(1.0)
    shrink = curvatures[steep:] ** -0.5
    return roots.T.dot(mixes[:, steep:]) * shrink, shrink


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """Return eigenvalues and vectors; the values are NaN if the matrix overflowed."""
    values, vectors, failed = scipy.linalg.lapack.dsyevd(matrix)
    if failed or not abs(values[0]) + abs(values[-1]) < np.inf:
        return np.full(len(matrix), np.nan), np.eye(len(matrix))
    return values, vectors
