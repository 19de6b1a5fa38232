"""Sparse saddle-point systems, and what their inertia says of curvature."""

import numpy as np
import qdldl
import scipy.sparse

from designopt._arrays import TINY, Array
from designopt._matrices import Matrix

# Added to the pivots, relative to the Hessian's diagonal, so that any elimination order is valid
# and rows may be dependent. Iterative refinement removes their effect.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-12, 1e-11
_MOST_REFINEMENTS = 20
_STAGNANT = 0.7  # a refinement that leaves more than this share of the residual is the last


class KKT:
    """The factors of ``[[hessian, rows.T], [rows, 0]]``, for rows of about unit length.

    Raises
    ------
    ZeroDivisionError
        If a pivot vanishes.
    """

    def __init__(self, hessian: Matrix, rows: Matrix) -> None:
        self.hessian, self.rows, self.columns = hessian, rows, rows.T
        count, size = rows.shape
        self.unit = float(np.abs(hessian.data).max(initial=0.0)) or 1.0
        own, edges = hessian.tocoo(), rows.tocoo()
        upper, every = own.row <= own.col, np.arange(size + count)
        shifts = np.repeat([_PRIMAL_SHIFT, -_DUAL_SHIFT], [size, count])
        matrix = scipy.sparse.csc_array(
            (
                np.concatenate((own.data[upper] / self.unit, edges.data, shifts)),
                (
                    np.concatenate((own.row[upper], edges.col, every)),
                    np.concatenate((own.col[upper], edges.row + size, every)),
                ),
            ),
            shape=(every.size, every.size),
        )
        try:
            self.factors = qdldl.Solver(matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise ZeroDivisionError("a pivot vanished") from error

    def is_convex(self) -> bool:
        """Whether the Hessian is positive definite along the null space of the rows."""
        return bool(np.count_nonzero(self.factors.factors()[1] > 0) == self.rows.shape[1])

    def solve(
        self, force: Array, target: Array | float = 0.0, multipliers: Array | None = None
    ) -> tuple[Array, Array]:
        """Return d and y with ``hessian @ d + rows.T @ y = force`` and ``rows @ d = target``.

        If the rows are dependent, y stays as near to the given `multipliers` as it can.
        """
        count, size = self.rows.shape
        step, last = np.zeros(size), np.full(2, np.inf)
        multipliers = np.zeros(count) if multipliers is None else multipliers
        for attempt in range(_MOST_REFINEMENTS):
            dual = force - self.hessian @ step - self.columns @ multipliers
            primal = target - self.rows @ step
            errors = np.array([np.abs(dual).max(), np.abs(primal).max(initial=0.0)])
            if not (errors + TINY < _STAGNANT * last).any():
                break
            # The first residual is the start's, which may satisfy one equation by chance.
            last = np.minimum(last, errors) if attempt else last
            change = self.factors.solve(np.concatenate((dual / self.unit, primal)))
            step, multipliers = step + change[:size], multipliers + self.unit * change[size:]
        return step, multipliers


def convex_kkt(hessian: Matrix, rows: Matrix) -> KKT | None:
    """Return the factors if the Hessian is positive definite along the rows, else None."""
    try:
        kkt = KKT(hessian, rows)
    except ZeroDivisionError:
        return None
    return kkt if kkt.is_convex() else None
