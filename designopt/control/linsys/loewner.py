"""A low-order model of frequency-response data, by Loewner interpolation."""

import numpy as np
import scipy.linalg

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices, balanced
from designopt.control.linsys.response import points


def loewner_fit(omega: Array, data: Array, dt: float, unstable: int) -> Matrices | None:
    """Return the best low-order Loewner fit that has the right number of unstable poles."""
    targets = np.geomspace(omega[0], omega[-1], 80)
    chosen = np.unique(np.minimum(omega.searchsorted(targets), len(omega) - 1))
    _, outputs, inputs = data.shape
    sides = []
    for half, width in ((chosen[::2], outputs), (chosen[1::2], inputs)):
        s = points(omega[half], dt)
        # Each point with its conjugate, mixed so that the matrices come out real
        mixing = np.kron(np.kron([[1, 1], [1j, -1j]], np.eye(len(s))), np.eye(width))
        sides.append((np.r_[s, s.conj()], np.r_[data[half], data[half].conj()], mixing))
    (mu, v, left), (lam, w, right) = sides
    gaps = (mu[:, None] - lam)[:, :, None, None]

    def real(blocks: Array) -> Array:
        flat = blocks.transpose(0, 2, 1, 3).reshape(len(left), len(right))
        return (left @ flat @ right.T).real

    loewner = real((v[:, None] - w) / gaps)
    shifted = real(((mu[:, None, None] * v)[:, None] - lam[:, None, None] * w) / gaps)
    drive = (left @ v.reshape(-1, inputs)).real
    sense = (w.transpose(1, 0, 2).reshape(outputs, -1) @ right.T).real
    y, _, x = scipy.linalg.svd(shifted - float(np.median(omega)) * (not dt) * loewner)
    best, least = None, 0.5
    for order in range(max(unstable, 1), min(16 * min(outputs, inputs), *loewner.shape)):
        down, up = y[:, :order].T, x[:order].T
        solved = np.linalg.lstsq(down @ loewner @ up, down @ np.c_[shifted @ up, -drive])[0]
        fit = Matrices(solved[:, :order], solved[:, order:], sense @ up, np.zeros(data.shape[1:]))
        poles = np.linalg.eigvals(fit.a)
        growth = (np.abs(poles) - 1) / dt if dt else poles.real
        misfit = np.linalg.norm(fit.at(points(omega[chosen], dt)) - data[chosen], axis=(1, 2))
        error = np.mean(misfit / (np.linalg.norm(data[chosen], axis=(1, 2)) + 1e-300))
        if np.sum(growth > omega[0] / 3) == unstable and error < 0.7 * least:
            best, least = fit, error
    return best and balanced(best)
