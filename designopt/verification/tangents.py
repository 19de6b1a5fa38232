"""The directions that keep the binding rows binding, in units of the sizes.

Each class has coordinates of its own for them: a dense problem an orthonormal basis, and a sparse
one the variables themselves.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from designopt._arrays import TINY, Array, irregular
from designopt._matrices import (
    as_dense,
    columns_times,
    diagonal,
    row_norms,
    rows_times,
    stacked,
)
from designopt.problems.projection import without_round_off
from designopt.problems.sparse.hessian import Hessian
from designopt.problems.sparse.kkt import KKT, convex_kkt
from designopt.verification.neighbourhood import Neighbourhood

# A row holds x only if leaving it costs these shares of psi's magnitude and of its variation,
# across the neighbourhood. Negative curvature would overcome a smaller multiplier close by.
_FIRM, _FIRM_IF_CURVED = 1e-4, 1e-5
_NO_ROOM = 1e-7  # a generic vector that keeps less than this share of its length shows a vertex
_LEAST_SHIFT = 1e-8  # of the largest curvature, which is the error of a measured Hessian
# With the shift within a factor of 2 of the most negative curvature, each step doubles that one's
# part, which is enough to single it out among a million.
_INVERSE_ITERATIONS = 12


def _is_firm(near: Neighbourhood, effects: Array) -> Array:
    firm = effects > max(100 * near.limit, _FIRM * near.magnitude) * near.portion
    if firm.any():  # a psi that is nearly zero has no magnitude to go by
        firm &= effects > _FIRM_IF_CURVED * near.variation * near.portion
    return firm


def _equalities(near: Neighbourhood) -> Array:
    fixed = near.here.polyhedron.equalities
    return columns_times(
        without_round_off(fixed, near.here.x, np.zeros(fixed.shape[0])), near.sizes
    )


class DenseTangents:
    """`guide` is a factor of a guess at the inverse Hessian.

    Attributes
    ----------
    known : bool
        Whether `softest` rests on the whole measured Hessian, so that few probes need follow it.
    unbalanced : float
        What the part of the residual that is not along the tangents counts for.
    """

    known, unbalanced, most_probes = False, 0.0, np.inf

    def __init__(self, near: Neighbourhood, guide: Array | None) -> None:
        self.basis, normal = _null_space(near)
        self.dimension, self.guide = self.basis.shape[1], None
        if guide is not None and self.dimension:
            guide = as_dense(guide) / near.sizes[:, None]
            across = np.linalg.qr((normal.T @ guide).T)[0]
            self.guide = self.basis.T @ (guide - guide @ across @ across.T)

    def lifted(self, coordinates: Array) -> Array:
        """Return the tangent that has these coordinates."""
        return self.basis @ coordinates

    def restricted(self, vector: Array) -> Array:
        """Return the coordinates of the tangent that is nearest to `vector`."""
        return vector @ self.basis

    def guided(self, slope: Array) -> list[Array]:
        """Return a guess at Newton's direction, if there is one."""
        return [] if self.guide is None else [self.guide @ (slope @ self.guide)]

    def generic(self, pattern: int) -> Array:
        """Return a direction that shares no symmetry of the problem."""
        return irregular(self.dimension, pattern)

    def softest(self) -> Array:
        """Return a direction that has a part along the least curvature."""
        return self.generic(0)

    def reach(self, axis: Array) -> float:
        """Return the length at which a unit vector leaves the neighbourhood."""
        return 1.0


def _null_space(near: Neighbourhood) -> tuple[Array, Array]:
    """Return orthonormal bases of the binding rows' tangents and normals."""
    is_piece = near.rows < near.here.count
    scaled, anchor = near.gradients * near.sizes, np.argmax(near.multipliers * is_piece)
    edges = np.delete(scaled - is_piece[:, None] * scaled[anchor], anchor, axis=0)
    norms = row_norms(scaled)
    lengths = np.delete(norms + is_piece * norms[anchor], anchor)
    firm = _is_firm(near, np.delete(near.multipliers, anchor) * row_norms(edges))
    fixed = as_dense(_equalities(near))
    edges = np.concatenate((edges[firm], fixed))
    edges /= np.append(lengths[firm], row_norms(fixed))[:, None] + TINY
    if not len(edges):
        return np.eye(near.sizes.size), edges.T
    basis, triangle, _ = scipy.linalg.qr(edges.T, pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > max(near.precision, 1e-14))
    return basis[:, rank:], basis[:, :rank]


class SparseTangents:
    """The same by sparse factorisations, with a measured Hessian as the guide.

    The level of the pieces is one more variable in them, which callers do not see.
    """

    most_probes = 200  # each is kept, and costs a pass over all the earlier ones

    def __init__(self, near: Neighbourhood) -> None:
        self.near, size = near, near.sizes.size
        is_piece, scaled = near.rows < near.here.count, columns_times(near.gradients, near.sizes)
        anchor, norms = np.argmax(near.multipliers * is_piece), row_norms(scaled)
        # How far each piece's gradient is from the anchor's, to within round-off in the squares
        overlaps = scaled @ as_dense(scaled[[anchor]])[0]
        edges = np.sqrt(np.abs(norms**2 + is_piece * (norms[anchor] ** 2 - 2 * overlaps)))
        firm = _is_firm(near, near.multipliers * edges) | (np.arange(edges.size) == anchor)
        level = scipy.sparse.csr_array(-(norms[firm & is_piece].max() or 1.0) * is_piece[:, None])
        fixed = scipy.sparse.csr_array(_equalities(near), copy=True)
        fixed.resize(fixed.shape[0], size + 1)
        rows = stacked((scipy.sparse.hstack((scaled, level), "csr")[firm.nonzero()[0]], fixed))
        self.rows = rows_times(rows, 1 / (row_norms(rows) + TINY))
        self.projector = KKT(diagonal(np.append(np.ones(size), 0.0)), self.rows)
        self.dimension = size * self.projector.convex
        self.dimension *= bool(np.linalg.norm(self.generic(0)) > _NO_ROOM * size**0.5)
        self.unbalanced = near.promise(near.residual - self.restricted(near.residual))

    def lifted(self, coordinates: Array) -> Array:
        return coordinates

    def restricted(self, vector: Array) -> Array:
        if not self.dimension:
            return np.zeros(vector.size)
        return self.projector.solve(np.append(vector, 0.0))[0][:-1]

    def guided(self, slope: Array) -> list[Array]:
        kkt = self._convex[0]
        return [] if kkt is None else [kkt.solve(np.append(slope, 0.0))[0][:-1]]

    def generic(self, pattern: int) -> Array:
        return self.restricted(irregular(self.near.sizes.size, pattern))

    def softest(self) -> Array:
        axis = self.generic(0)
        for _ in range(_INVERSE_ITERATIONS if self._convex[1] else 1):
            axis = next(iter(self.guided(axis)), axis)
            axis = axis / (np.abs(axis).max() + TINY)
        return axis

    def reach(self, axis: Array) -> float:
        return 1 / float(np.abs(axis).max())

    @property
    def known(self) -> bool:
        return not self.dimension or (not self._hessian.unknown and self._convex[0] is not None)

    @cached_property
    def _hessian(self) -> Hessian:
        near = self.near
        weights = np.bincount(near.rows, near.multipliers, near.here.values.size)
        return Hessian(near.here.pieces, weights, near.sizes)

    @cached_property
    def _convex(self) -> tuple[KKT | None, bool]:
        """The factors with about the least shift that is convex, and whether one was needed."""
        matrix, size = self._hessian.matrix.copy(), self.near.sizes.size
        if not (high := 2 * float(abs(matrix).sum(axis=1).max())):
            return None, False
        matrix.resize(size + 1, size + 1)
        unit, low = diagonal(np.append(np.ones(size), 0.0)), _LEAST_SHIFT * high
        matrix += self._hessian.unknown * unit
        if best := convex_kkt(matrix + low * unit, self.rows):
            return best, False
        while high > 2 * low:
            shift = (low * high) ** 0.5
            if kkt := convex_kkt(matrix + shift * unit, self.rows):
                best, high = kkt, shift
            else:
                low = shift
        return best or convex_kkt(matrix + high * unit, self.rows), True
