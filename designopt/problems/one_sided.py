"""Jacobians at n + 1 evaluations, for costly functions that are solved to a loose tolerance.

Central differences search for their steps, and take four or five times as many. Here each variable
takes one step. A last step in all of them shows whether the slopes are good enough for `tol`.
"""

import numpy as np

from designopt._arrays import EPS, GOLDEN, Array
from designopt.problems.context import Batched, Context
from designopt.problems.derivatives.central import Steps

_STEP = 1e-3  # of tol and of a variable's size: it leaves room for a curvature of 100
_SHORTEST, _LONGEST = 1e-8, 1e-6  # of the size; a tol that needs shorter steps is not served
_SMALL = 1e-2  # of its first size; a variable that has shrunk further is passing through zero
_FELT = 1e4  # round-offs by which a step must change some piece
_ROUGH = 1e-3  # the relative error that will do far from a solution
_FAILURES = 2  # in a row, after which the function is taken to be noisy or badly scaled


def one_sided(function: Batched, x: Array, values: Array, context: Context) -> Array | None:
    """Return the Jacobian of `function`, or None if that takes central differences."""
    memory, share = context.memory, min(_STEP * context._tol, _LONGEST)
    room = context.upper - context.lower
    steps = memory.get("differences") or Steps.first(x, np.where(x, np.abs(x), np.minimum(room, 1)))
    failures = context._scratch.get("one_sided_failures", 0)
    if share < _SHORTEST or steps.noise or context.kept is not None or failures == _FAILURES:
        return None
    length = np.minimum(share * np.maximum(np.abs(x), _SMALL * steps.typical), room / 4)
    step = (x + np.where(context.upper - x >= x - context.lower, length, -length)) - x
    if not (lines := step.nonzero()[0]).size:
        return None
    # Unequal weights keep errors from cancelling, and weights below 1 let curvature show.
    mixed = (x + step * (0.25 + np.arange(x.size) * GOLDEN % 1 / 2)) - x
    moves = np.vstack((np.diag(step)[lines], mixed))
    changes = np.array(list(function.at_each(x + moves))) - values
    jacobian = np.zeros((values.size, x.size))
    jacobian[:, lines] = changes[:-1].T / step[lines]

    signal = np.abs(changes[:-1]).sum(axis=0).max()
    scale = np.abs(values).max() if context._objective else signal / share
    allowed = max(context._tol * share * scale, _ROUGH * signal * (not context.accurate))
    misfit = np.abs(changes[-1] - jacobian @ mixed).max()
    felt = np.abs(changes[:-1]).max(axis=1) > _FELT * EPS * np.abs(values).max()
    if not (misfit <= allowed and felt.all()):
        context._scratch["one_sided_failures"] = failures + 1
        return None
    steps.precision, memory["differences"] = EPS / share, steps
    context._scratch["one_sided_failures"] = 0
    return jacobian
