"""A new kind of MaxFunction, with its own Pieces: the spectral radius of a symmetric matrix.

The spectral radius of A(x) is the largest |v' A(x) v| over all unit vectors v. At each x the
eigenvectors give the pieces: held fixed, they lie under psi everywhere and touch it at x.
"""

import attrs
import numpy as np

import designopt as do
from designopt.testing import check_max_function


@attrs.frozen(eq=False)
class SpectralRadius(do.MaxFunction):
    """The largest |eigenvalue| of ``constant + sum(x[k] * terms[k])``, all symmetric."""

    constant: np.ndarray
    terms: np.ndarray
    name: str | None = None

    def matrix(self, x):
        return self.constant + np.tensordot(x, self.terms, 1)

    def pieces(self, x, context):
        context.nfev += 1
        return Modes(self, x, context)


class Modes(do.Pieces):
    """One piece for each eigenvector v: v' A v, with the sign that makes it positive at x."""

    fixed = False  # the eigenvectors turn as x moves
    analytic = True

    def __init__(self, function, x, context):
        self.function = function
        eigenvalues, self.vectors = np.linalg.eigh(function.matrix(x))
        self.signs = np.where(eigenvalues < 0, -1.0, 1.0)
        super().__init__(x, np.abs(eigenvalues), context, function.name)

    def quotients(self, matrices):
        return self.signs * (self.vectors * (matrices @ self.vectors)).sum(axis=-2)

    def values_at(self, x):
        self.context.nfev += 1
        return self.quotients(self.function.matrix(x))

    def differentiate(self):
        self.context.njev += 1
        return self.quotients(self.function.terms).T

    def follow(self, earlier, rows):
        # Eigenvalues may change places, so each mode continues as the one most like it.
        return np.abs(earlier.vectors[:, rows].T @ self.vectors).argmax(axis=1)

    def label(self, row):
        return self.name, f"mode {row}"


# Nodes on a line repeatedly average with their neighbours, with the weight x[k] on link k. Their
# disagreement shrinks by this spectral radius at each step.
NODES = 8
links = np.diff(np.eye(NODES), axis=0)
rate = SpectralRadius(np.eye(NODES) - 1 / NODES, -links[:, :, None] * links[:, None], "rate")
start = np.linspace(0.1, 0.4, NODES - 1)
check_max_function(rate, start)

result = do.minimize(rate, start)
print(result)

# The fastest weights on a line are all 1/2, which gives cos(pi / NODES).
assert result.success and abs(result.fun - np.cos(np.pi / NODES)) <= 1e-8
assert np.allclose(result.x, 0.5, atol=1e-3)
