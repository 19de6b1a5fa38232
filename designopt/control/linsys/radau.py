"""Step responses from a transfer function, by Runge-Kutta convolution quadrature.

Stepping a linear system with the Radau IIA method is a convolution, whose z-transform is the
transfer function at the eigenvalues of a small matrix. So one FFT gives the whole simulation. The
method is L-stable, and has no node at the start of a step, so a jump there does it no harm.

References
----------
C. Lubich and A. Ostermann, "Runge-Kutta methods for parabolic equations and convolution
quadrature", Mathematics of Computation 60 (1993).
"""

from functools import cache

import numpy as np
import scipy.fft
from numpy.polynomial import legendre

from designopt._arrays import Array, Rows

_STAGES = 6  # more would take longer steps, but the eigenvectors would cost too many digits
_WRAP_AROUND = 1e-10  # of the FFT; damping it further would amplify round-off above it
_SAME_TIME = 1e-10  # of a step

# The nodes on [-1, 1], and the matrix from values there to Legendre coefficients
_NODES = legendre.legroots(np.r_[np.zeros(_STAGES - 1), -1, 1])
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _STAGES - 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


@cache
def _transform(count: int) -> tuple[Array, Array, Array]:
    """Return log z on a half circle, s there for a unit step, and each s's share in each stage."""
    butcher = legendre.legval(_NODES, legendre.legint(_TO_LEGENDRE, lbnd=-1)).T / 2
    # A circle inside the unit one damps the wrap-around.
    logs = (np.log(_WRAP_AROUND) / 2 - 1j * np.pi * np.arange(count + 1)) / count
    last = np.outer(np.ones(_STAGES), np.eye(_STAGES)[-1])
    # The inverse of the derivative's symbol, whose largest eigenvalue is then the accurate one
    integral = butcher + (last @ butcher) / np.expm1(-logs)[:, None, None]
    values, vectors = np.linalg.eig(integral)
    shares = np.linalg.solve(vectors, np.ones(_STAGES)) / -np.expm1(logs)[:, None]
    return logs, 1 / values, vectors * shares[:, None]


class Radau:
    """`count` equal steps from time zero to `end`, on each of which a response is a polynomial.

    Attributes
    ----------
    s : ndarray
        The points at which the transfer function is needed.
    """

    def __init__(self, end: float, count: int) -> None:
        self.end, self.count, self.step = end, count, end / count
        self._logs, unit, self._shares = _transform(count)
        self.s = unit.ravel() / self.step

    def lags(self, delays: Array) -> Array:
        """Return what stands for exp(-s delay) at `s`. Whole steps are an exact shift."""
        distinct, which = np.unique(delays, return_inverse=True)
        whole = np.floor(distinct / self.step + _SAME_TIME)
        lags = np.repeat(np.exp(self._logs[:, None] * whole), _STAGES, axis=0)
        if ((rest := distinct - whole * self.step) > _SAME_TIME * self.step).any():
            lags *= np.exp(-self.s[:, None] * rest)
        return lags[:, which.reshape(np.shape(delays))]

    def stages(self, transfer: Array) -> Array:
        """Return the step responses at the nodes, shape (count, stages, ...), from those at `s`."""
        spectrum = self._shares @ transfer.reshape(self.count + 1, _STAGES, -1)
        growth = np.exp(-self._logs[0].real * np.arange(self.count))[:, None, None]
        stages = scipy.fft.irfft(spectrum, axis=0)[: self.count] * growth
        return stages.reshape(self.count, _STAGES, *transfer.shape[1:])

    def at(self, stages: Array, times: Array) -> Array:
        """Interpolate between the nodes. At a jump this gives the value just before it."""
        steps, basis = self._basis(times)
        return np.einsum("ts,ts...->t...", basis, stages[steps])

    def spread(self, times: Array, weights: Array) -> Array:
        """Return the weights on the `stages` that give the same sum as these do on `at`."""
        steps, basis = self._basis(times)
        places = (_STAGES * steps[:, None] + np.arange(_STAGES)).ravel()
        total = np.bincount(places, (weights[:, None] * basis).ravel(), self.count * _STAGES)
        return total.reshape(self.count, _STAGES)

    def roughness(self, stages: Array) -> Array:
        """Return each step's last Legendre coefficient, which is some times its error."""
        return np.abs(_TO_LEGENDRE[-1] @ stages.reshape(self.count, _STAGES, -1)).max(axis=1)

    def _basis(self, times: Array) -> tuple[Rows, Array]:
        position = times / self.step
        steps = np.clip((position - _SAME_TIME).astype(np.intp), 0, self.count - 1)
        return steps, np.vander(2 * (position - steps) - 1, _STAGES) @ _TO_POWERS
