"""Second derivatives of a peak of the bound on mu, with its scalings and frequency kept optimal."""

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.curvature import LEAST_BEND, STEP, Expansion
from designopt.control.linsys.matrices import matvec
from designopt.control.linsys.mu import Blocks, Bound, Spectrum, masks

_LEAST_CURVATURE = 1e-6  # in a scaling, which has none if its block does not matter


def bound_hessians(
    terms: Expansion, blocks: Blocks, bound: Bound, exponent: float, jacobian: Array, moving: Array
) -> Array:
    """Return the Hessian in x of each bound. The other arguments are those of `peak_hessians`."""
    count, size = len(bound.values), jacobian.shape[2]
    gradient, hessian = _norm_derivatives(terms, blocks, bound, exponent, jacobian)
    # The norm stays at 1, which makes log gamma a function of the other variables.
    fall = 1e-30 - gradient[:, -1]
    slopes = gradient[:, :-1] / fall[:, None]
    mixed = hessian[:, :-1, -1:] + hessian[:, -1:, -1:] * slopes[:, :, None] / 2
    mixed = mixed * slopes[:, None]
    hessian = (hessian[:, :-1, :-1] + mixed + mixed.mT) / fall[:, None, None]
    kept, scalings = slice(size + 1), slice(size + 1, None)
    own, links = hessian[:, scalings, scalings], hessian[:, scalings, kept]
    own = own + _LEAST_CURVATURE * np.eye(own.shape[1])
    hessian = hessian[:, kept, kept] - links.mT @ np.linalg.solve(own, links)
    hessian += slopes[:, kept, None] * slopes[:, None, kept]
    bend = np.maximum(-hessian[:, size, size], LEAST_BEND * STEP**2)
    drift = hessian[:, size, :size] * np.sqrt(moving / bend)[:, None]
    hessian = hessian[:, :size, :size] + drift[:, :, None] * drift[:, None]
    return hessian * bound.values.reshape(count, 1, 1)


def _norm_derivatives(
    terms: Expansion, blocks: Blocks, bound: Bound, exponent: float, jacobian: Array
) -> tuple[Array, Array]:
    """Return the gradient and Hessian of the log norm in x, the frequency, log D and log gamma."""
    rows, columns = masks(blocks)
    (_, count, height, width), order, size = terms.t.shape, rows.shape[1], jacobian.shape[2]
    scale_rows, scale_columns = np.eye(order, height), np.eye(width, order)
    scale_rows, scale_columns = (
        scale_rows * bound.left[:, None],
        bound.right[..., None] * scale_columns,
    )
    t = scale_rows @ terms.t @ scale_columns
    left, right = scale_rows @ terms.left, terms.right @ scale_columns
    t_slope, left_slope, right_slope = ((each[2] - each[1]) / 2 for each in (t, left, right))
    u, sizes, v, _, weights = Spectrum.of(t[0], np.full(count, exponent))

    # The first-order change of the scaled matrix, for each variable
    each = np.moveaxis(jacobian, 2, 0)
    outputs, inputs = left[0, :, None] @ each, each @ right[0, :, None]
    signs = rows[:, :, None] - columns[:, None]
    changes = np.concatenate(
        [outputs @ right[0, :, None], t_slope[:, None], signs * t[0, :, None]], axis=1
    )
    dual = (u.conj() * (weights / sizes)[:, None]) @ v.mT
    flat = changes.reshape(count, -1, order**2)
    gradient = matvec(flat, dual.reshape(count, -1)).real

    # The curvature of the norm itself, in the singular vectors' basis
    turned = u.conj().mT[:, None] @ changes @ v[:, None]
    s, slope = sizes[:, :, None], (weights / sizes)[:, :, None]
    turning = (slope + slope.mT) / (s + s.mT)
    close = exponent * np.abs(s - s.mT) <= 1e-5 * s
    splitting = (slope - slope.mT) / np.where(close, 1.0, s - s.mT)
    splitting = np.where(close, (exponent - 1) * turning, splitting)
    hessian = -exponent * gradient[:, :, None] * gradient[:, None]
    for sign, factors in ((1, splitting), (-1, turning)):
        part = ((turned + sign * turned.conj().mT) / 2).reshape(flat.shape)
        hessian += ((factors.reshape(count, 1, -1) * part) @ part.conj().mT).real

    # The second-order changes of the matrix
    ahead = (dual.mT[:, None] @ outputs @ terms.middle[:, None]).reshape(count, size, -1)
    through = (ahead @ inputs.mT.reshape(count, size, -1).mT).real
    hessian[:, :size, :size] += through + through.mT
    both = left_slope.mT @ dual @ right[0].mT + left[0].mT @ dual @ right_slope.mT
    mixed = np.tensordot(both.real, jacobian, 2)
    hessian[:, size, :size] += mixed
    hessian[:, :size, size] += mixed
    hessian[:, size, size] += np.sum(dual * (t[1] + t[2] - 2 * t[0]), axis=(1, 2)).real
    scaled = ((signs * dual[:, None]).reshape(count, len(signs), -1) @ flat.mT).real
    hessian[:, size + 1 :] += scaled
    hessian[:, : size + 1, size + 1 :] += scaled[:, :, : size + 1].mT
    return gradient, hessian
