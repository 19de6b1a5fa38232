"""Second derivatives of a peak of the largest singular value."""

from typing import NamedTuple

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import matvec, vecmat

# The exact curvature is infinite where singular values meet and where a peak flattens out. Cuts
# and shoulders model those kinks, so the gap, and the bend in frequency, are kept from zero.
_LEAST_GAP = 0.05
LEAST_BEND = 0.02
STEP = 1e-3  # of the differences in frequency, as a share of the distance to the nearest pole


class Expansion(NamedTuple):
    """A change dK makes T into T + L dK R + L dK M dK R + ...

    `t`, `left` and `right` have shape (3, rows, ...): at each row's frequency, and a step below
    and above it. `middle` is at the frequency itself.
    """

    t: Array
    left: Array
    middle: Array
    right: Array


def sandwich(left: Array, jacobian: Array, right: Array) -> tuple[Array, Array]:
    """Return l dK, shape (rows, n, inputs), and dK r, shape (rows, outputs, n), for each row."""
    outputs, inputs, size = jacobian.shape
    across = jacobian.transpose(1, 0, 2).reshape(inputs, -1)
    return (
        (left @ jacobian.reshape(outputs, -1)).reshape(-1, inputs, size).mT,
        (right @ across).reshape(-1, outputs, size),
    )


def peak_hessians(terms: Expansion, vectors: Array, jacobian: Array, moving: Array) -> Array:
    """Return the Hessian in x of |T v| for each row, with v and the frequency kept optimal.

    `jacobian` is dK/dx, shape (*K.shape, n), and K must be affine in x. Only the `moving` rows
    follow a peak. Frequency is carried as one more variable, and eliminated at the end.
    """
    t, left, right = terms.t[0], terms.left[0], terms.right[0]
    t_slope, left_slope, right_slope = (
        (each[2] - each[1]) / 2 for each in (terms.t, terms.left, terms.right)
    )
    image = matvec(t, vectors)
    gain = np.sqrt(np.vecdot(image, image).real) + 1e-300
    u, size, sigma = image / gain[:, None], jacobian.shape[2], gain[:, None, None]

    # u' L dK and dK R v for each variable, then E v and u' E for the change E of T
    outputs, inputs = sandwich(vecmat(u, left), jacobian, matvec(right, vectors))
    ev = np.concatenate([left @ inputs, matvec(t_slope, vectors)[:, :, None]], 2)
    slopes = vecmat(u, ev).real
    hessians = ((ev.conj().mT @ ev).real - slopes[:, :, None] * slopes[:, None]) / sigma

    through = (outputs @ terms.middle @ inputs).real
    hessians[:, :size, :size] += through + through.mT
    mixed = (vecmat(u, left_slope)[:, None] @ inputs)[:, 0]
    mixed = (mixed + matvec(outputs, matvec(right_slope, vectors))).real
    hessians[:, size, :size] += mixed
    hessians[:, size, size] += np.vecdot(u, matvec(terms.t[1] + terms.t[2] - 2 * t, vectors)).real

    if t.shape[2] > 1:  # v turns towards the other singular vectors
        ue = np.concatenate([outputs @ right, vecmat(u, t_slope)[:, None]], 1)
        adjoint = t.conj().mT
        pull = adjoint @ ev + sigma * ue.conj().mT
        pull -= vectors[:, :, None] * vecmat(vectors, pull)[:, None]
        squares, others = np.linalg.eigh(adjoint @ t)
        pull = others.conj().mT @ pull
        gaps = np.maximum(sigma**2 - squares[:, :, None], _LEAST_GAP * sigma**2)
        hessians += (pull.conj().mT @ (pull / gaps)).real / sigma

    bend = np.maximum(-hessians[:, size, size], LEAST_BEND * STEP**2 * gain)
    drift = hessians[:, size, :size] * np.sqrt(moving / bend)[:, None]
    return hessians[:, :size, :size] + drift[:, :, None] * drift[:, None]
