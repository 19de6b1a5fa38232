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
_CONFLICT = 1e-6  # a correction that removes less than this share shows rows that cannot all hold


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
        last = np.inf
        for attempt in range(_MOST_REFINEMENTS):
            dual = force - self.hessian @ step - self.columns @ multipliers
            error = np.abs(dual).max()
            if attempt and not 4 * EPS * np.abs(force).max() < error < _STAGNANT * last:
                break
            last = error if attempt else np.inf  # the start may balance by chance
            change = self.factors.solve(np.append(dual / self.unit, target - self.rows @ step))
            step, multipliers = step + change[:size], multipliers + self.unit * change[size:]
        change = self._onto_rows(target - self.rows @ step, 4 * EPS * np.abs(step).max())
        return step + change[:size], multipliers + self.unit * change[size:]

    def _onto_rows(self, miss: Array, floor: float) -> Array:
        """Return a change that keeps the balance of forces and removes the rows' `miss`.

        The shift blurs what nearly dependent rows say, as those of a fine grid are. Conjugate
        residuals recover one such mode a step.
        """
        count, size = self.rows.shape
        total = np.zeros(size + count)
        earlier: list[tuple[Array, Array]] = []
        while len(earlier) < _MOST_REFINEMENTS and np.abs(miss).max(initial=0.0) > floor:
            change = self.factors.solve(np.append(np.zeros(size), miss))
            effect = self.rows @ change[:size]
            for old_change, old_effect in earlier:
                overlap = effect @ old_effect
                change, effect = change - overlap * old_change, effect - overlap * old_effect
            length, distance = np.linalg.norm(effect), np.linalg.norm(miss)
            if not (length > _CONFLICT * distance and abs(effect @ miss) > 0.1 * length * distance):
                break
            earlier.append((change / length, effect / length))
            share = (effect @ miss) / length**2
            total, miss = total + share * change, miss - share * effect
        return total


def convex_kkt(hessian: Matrix, rows: Matrix) -> KKT | None:
    """Return the factors if the Hessian is positive definite along the rows, else None."""
    kkt = KKT(hessian, rows, definite=False)
    return kkt if kkt.convex else None
