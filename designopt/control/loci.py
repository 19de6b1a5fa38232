"""The curves of a Nyquist plot, at frequencies close enough together to look smooth."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from designopt._arrays import Array
from designopt.control.drawing import smooth
from designopt.control.linsys.matrices import inverses, products
from designopt.control.loops.loop import Loop

_SAG = 5e-4  # by which a curve may leave its chord: a fraction of a pixel in the default view
_IN_VIEW = 3.0  # the loop gain beyond which that allowance grows with the square of the gain
_MOST_HALVINGS = 12
_MOST_POINTS = 20_000  # a delay can wind the curve round without end


def loci_of(loop: Loop, at: Any) -> Array:
    """Return the eigenvalues of the loop gain, one curve in each column.

    The loop's own frequencies follow the closed-loop poles, and a resonance of the open loop turns
    a whole circle between a few of them. So each step is halved until its middle is on its chord.
    """
    omega = smooth(loop, loop.frequencies(thorough=True))
    loci = _eigenvalues(loop, omega, at)
    # Data are drawn where they were measured.
    steps = np.arange(0 if loop.resolution is None else len(omega) - 1)
    for _ in range(_MOST_HALVINGS):
        if not (steps := steps[: max(_MOST_POINTS - len(omega), 0)]).size:
            break
        middle = (omega[steps] + omega[steps + 1]) / 2
        values = _eigenvalues(loop, middle, at)
        coarse = _off_chord(loci[steps], values, loci[steps + 1])
        steps = steps[coarse]
        omega = np.insert(omega, steps + 1, middle[coarse])
        loci = np.insert(loci, steps + 1, values[coarse], axis=0)
        steps = ((steps + np.arange(steps.size))[:, None] + [0, 1]).ravel()
    return _joined(loci)


def _off_chord(first: Array, middle: Array, last: Array) -> Array:
    """Mark the steps in which an eigenvalue is not midway between its nearest at the two ends."""
    before, after = (
        np.take_along_axis(end, np.abs(middle[:, :, None] - end[:, None]).argmin(axis=2), axis=1)
        for end in (first, last)
    )
    size = np.abs([before, middle, after]).min(axis=0)
    allowed = _SAG * np.maximum(size / _IN_VIEW, 1.0) ** 2
    return (np.abs(middle - (before + after) / 2) > allowed).any(axis=1)


def _eigenvalues(loop: Loop, omega: Array, at: Any) -> Array:
    return np.linalg.eigvals(_loop_gain(loop, omega, at)).astype(complex)


def _loop_gain(loop: Loop, omega: Array, at: Any) -> Array:
    if at is None:
        return loop.open_loop(omega)
    s, t = (loop.curve(loop.model.interconnection.channel(each, at=at))(omega) for each in "ST")
    with np.errstate(all="ignore"):
        return np.nan_to_num(products(t, inverses(s)), nan=1e100, posinf=1e100, neginf=-1e100)


def _joined(loci: Array) -> Array:
    """Order the eigenvalues at each frequency so that each column is one curve."""
    if loci.shape[1] > 1:
        for k in range(1, len(loci)):
            loci[k] = loci[k, linear_sum_assignment(np.abs(loci[k - 1, :, None] - loci[k]))[1]]
    return loci
