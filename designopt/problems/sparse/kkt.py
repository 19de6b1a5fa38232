"""Sparse saddle-point systems, and what their inertia says of curvature."""

import numpy as np
import qdldl
import scipy.sparse

from designopt._arrays import EPS, Array
from designopt._matrices import Matrix

# Pivots are shifted, so that any elimination order is valid and rows may be dependent. Iterative
# refinement removes the effect. A variable without curvature gets this share of the least there is.
_PRIMAL_SHIFT = 1e-4
# Of the largest curvature. Without pivoting, round-off may swamp one, and the next is then tried.
_DUAL_SHIFTS = 1e-11, 1e-8, 1e-5, 1e-2
_MOST_REFINEMENTS = 20
_STAGNANT = 0.7  # a refinement that leaves more than this share of the residual is the last


class KKT:
    """The factors of ``[[hessian, rows.T], [rows, 0]]``, for rows of about unit length.

    Attributes
    ----------
    convex : bool
        Whether the Hessian is positive definite along the null space of the rows. Unless it is
        known to be `definite`, round-off may make this False. `solve` needs it to be True.
    """

    def __init__(self, hessian: Matrix, rows: Matrix, *, definite: bool = True) -> None:
        self.hessian, self.rows, self.columns = hessian, rows, rows.T
        count, size = rows.shape
        self.unit = float(np.abs(hessian.data).max(initial=0.0)) or 1.0
        own, edges, curvatures = hessian.tocoo(), rows.tocoo(), hessian.diagonal() / self.unit
        least = np.abs(curvatures[curvatures != 0]).min(initial=1.0)
        upper, every = own.row < own.col, np.arange(size + count)
        pivots = np.append(np.where(curvatures, curvatures, _PRIMAL_SHIFT * least), -np.ones(count))
        matrix = scipy.sparse.csc_array(
            (
                np.concatenate((own.data[upper] / self.unit, edges.data, pivots)),
                (
                    np.concatenate((own.row[upper], edges.col, every)),
                    np.concatenate((own.col[upper], edges.row + size, every)),
                ),
            ),
            shape=(every.size, every.size),
        )
        self.convex = False
        for shift in _DUAL_SHIFTS if definite else _DUAL_SHIFTS[: 1 + bool(count)]:
            matrix.data[matrix.indptr[size + 1 :] - 1] = -shift
            try:
                self.factors = qdldl.Solver(matrix, upper=True)
            except (RuntimeError, ValueError):  # a pivot vanished
                continue
            _, found, order = self.factors.factors()
            if definite:  # every pivot keeps its sign, and grows
                self.convex = bool(np.where(order < size, found > 0, found < -shift / 2).all())
            else:
                self.convex = np.count_nonzero(found > 0) == size
            if self.convex:
                break

    def solve(
        self, force: Array, target: Array | float = 0.0, multipliers: Array | None = None
    ) -> tuple[Array, Array]:
        """Return d and y with ``hessian @ d + rows.T @ y = force`` and ``rows @ d = target``.

        If the rows are dependent, y stays as near to the given `multipliers` as it can.
        """
        count, size = self.rows.shape
        step, multipliers = np.zeros(size), np.zeros(count) if multipliers is None else multipliers
        # Once the forces balance to round-off, that would only disturb the rows, so they go last.
        for balancing in True, False:
            last = np.inf
            for attempt in range(_MOST_REFINEMENTS):
                dual = force - self.hessian @ step - self.columns @ multipliers
                primal = target - self.rows @ step
                error = np.abs(dual if balancing else primal).max(initial=0.0)
                floor = np.abs(force if balancing else step).max()
                if (attempt or not balancing) and not 4 * EPS * floor < error < _STAGNANT * last:
                    break
                # The first residual is the start's, which may balance by chance.
                last = error if attempt or not balancing else np.inf
                change = self.factors.solve(np.append(dual * (balancing / self.unit), primal))
                step, multipliers = step + change[:size], multipliers + self.unit * change[size:]
        return step, multipliers


def convex_kkt(hessian: Matrix, rows: Matrix) -> KKT | None:
    """Return the factors if the Hessian is positive definite along the rows, else None."""
    kkt = KKT(hessian, rows, definite=False)
    return kkt if kkt.convex else None
