"""The direction from the dual problem over the simplex (eq. 8 to 11)."""

import time

import numpy as np
import scipy.linalg

from designopt._arrays import EPS, Array, Rows
from designopt.algorithms.subproblem import DirectionSolver, Solution, Subproblem

_UPDATED_FROM = 30  # rows in the support; fewer are factorised afresh, which is as quick
_INDEPENDENT = 1e-8  # a column that is nearer to the others' span would spoil a thin update
_POOR_ANCHOR = 1e-3  # of the largest multiplier; another anchor costs a fresh factorisation


class SimplexDual(DirectionSolver):
    """Find the direction from its dual, as the paper does (eq. 8 to 11).

    It maximises ``mu @ values - |mu @ gradients|^2 / 2`` over the unit simplex. The support of mu
    is kept affinely independent, by an orthogonal factorisation that each pivot updates, so
    repeated and dependent gradients do no harm.

    Examples
    --------
    >>> import designopt as do
    >>> algorithm = do.Pshenichnyi(direction_solver=do.SimplexDual())
    >>> do.minimize(lambda x: [x[0], x[0], 2 - x[0]], [5], algorithm=algorithm).x.round(6)
    array([1.])
    """

    def solve(self, problem: Subproblem) -> Solution | None:
        """Return the solution, or None if the constraints are inconsistent."""
        values, gradients, count = problem.values, problem.gradients, problem.count
        norms = np.sqrt(np.einsum("ij,ij->i", gradients, gradients))
        multipliers = problem.first_multipliers()
        support = np.flatnonzero(multipliers)
        barred = np.zeros(values.size, bool)
        entering, seen, best, idle = -1, set(), -np.inf, 0
        factors = _Edges(problem)
        for _ in range(20 * (values.size + 10)):
            settled = _settle(problem, norms, support, multipliers, factors)
            if settled is None:
                return None
            support, step = settled
            # Round-off can bring a support back; its entering row then has nothing to give.
            if (key := np.sort(support).tobytes()) in seen:
                barred[entering] = True
            seen.add(key)

            dual = problem.dual(multipliers)
            best, idle = max(best, dual), 0 if dual > best else idle + 1
            if idle > 2 * step.size + 20:
                break  # the pivots only shuffle round-off
            if time.time() > problem.deadline:
                break

            excess = values + gradients @ step
            error = 8 * EPS * (np.abs(values) + norms * np.sqrt(step @ step))
            pieces = support[support < count]
            excess[:count] -= excess[pieces].max()
            error[:count] += error[pieces].min()
            reach = norms + 1e-150
            reach[:count] += norms[pieces].min()
            distance = np.where((excess > error) & ~barred, excess / reach, 0.0)
            distance[support] = 0.0
            entering = int(distance.argmax())
            closed = not distance[count:].any() and excess[:count].max() < problem.absolute_gap
            if closed or not distance[entering] > 0:
                break
            support = np.append(support, entering)
        return Solution(step, multipliers)


class _Edges:
    """The QR factors of the gradients of `others`, those of pieces less that of the `anchor`.

    Measuring the pieces from one of them removes the simplex's equation.
    """

    basis: Array
    triangle: Array

    def __init__(self, problem: Subproblem) -> None:
        self.gradients, self.count = problem.gradients, problem.count
        self.anchor, self.others, self.updates = -1, np.empty(0, np.intp), 0

    def follow(self, support: Rows, multipliers: Array) -> None:
        """Bring the factors up to date with `support`."""
        pieces = support[support < self.count]
        best = pieces[multipliers[pieces].argmax()]
        # Round-off builds up, so the factors are renewed as often as that costs nothing much.
        if self.updates < self.others.size >= _UPDATED_FROM and self.anchor in support:
            kept = multipliers[self.anchor] >= _POOR_ANCHOR * multipliers[best]
            if kept and self._updated(support[support != self.anchor]):
                return
        self.anchor, self.others, self.updates = best, support[support != best], 0
        if self.others.size:
            columns = self._columns(self.others)
            self.basis, self.triangle = scipy.linalg.qr(
                columns, mode="economic", check_finite=False
            )

    def _columns(self, rows: Rows) -> Array:
        is_piece = (rows < self.count).astype(float)
        return (self.gradients[rows] - is_piece[:, None] * self.gradients[self.anchor]).T

    def _updated(self, others: Rows) -> bool:
        """Drop and add columns; return False if a new one depends on the rest."""
        staying, added = np.isin(self.others, others), others[~np.isin(others, self.others)]
        basis, triangle = self.basis, self.triangle
        for place in (~staying).nonzero()[0][::-1]:
            basis, triangle = scipy.linalg.qr_delete(
                basis, triangle, place, which="col", overwrite_qr=True, check_finite=False
            )
        try:
            for column in self._columns(added).T:
                least = _INDEPENDENT if basis.shape[1] < len(basis) else None
                basis, triangle = scipy.linalg.qr_insert(
                    basis, triangle, column, triangle.shape[1], "col", least, check_finite=False
                )
        except scipy.linalg.LinAlgError:
            return False
        self.others, self.updates = np.append(self.others[staying], added), self.updates + 1
        self.basis, self.triangle = basis[:, : others.size], triangle[: others.size]
        return True


def _settle(
    problem: Subproblem, norms: Array, support: Rows, multipliers: Array, edges: _Edges
) -> tuple[Rows, Array] | None:
    """Move `multipliers`, in place, to the dual's maximum over `support`, dropping rows that block.

    Returns what is left of the support and the step, or None if the dual is unbounded.
    """
    values, gradients = problem.values, problem.gradients
    n = gradients.shape[1]
    while True:
        edges.follow(support, multipliers)
        anchor, others = edges.anchor, edges.others
        is_piece = (others < problem.count).astype(float)
        offsets = values[others] - is_piece * values[anchor]
        if not others.size:
            multipliers[anchor] = 1.0
            return support, -gradients[anchor]
        basis, triangle = edges.basis, edges.triangle
        lengths = norms[others] + is_piece * norms[anchor]
        rank = _leading_rank(triangle, lengths)
        support = np.append(others, anchor)

        if rank == others.size:
            along = -_solve(triangle, offsets, transposed=True)
            slope = gradients[anchor] @ basis
            target = -_solve(triangle, along + slope)
            target = np.append(target, 1 - target @ is_piece)
            if target.min() >= 0:
                multipliers[support] = target
                free = basis @ slope - gradients[anchor] if rank < n else np.zeros(n)
                return support, free + basis @ (along - free @ basis)
            change = target - multipliers[support]
        else:
            # Along a dependence the dual is linear: go uphill until a multiplier vanishes.
            change = np.zeros(others.size)
            change[rank] = 1.0
            change[:rank] = -_solve(triangle[:rank, :rank], triangle[:rank, rank])
            change[:rank][np.abs(change * lengths)[:rank] < 1e3 * EPS * lengths[rank]] = 0.0
            rise = change @ offsets
            error = 1e3 * EPS * (np.abs(change) @ np.abs(offsets))
            change = np.append(change, -change @ is_piece)
            if change.min() >= 0 and rise > error:
                return None
            if change.min() >= 0 or rise < 0:
                change = -change

        falling = np.flatnonzero(change < 0)
        if not falling.size or time.time() > problem.deadline:
            return None  # overflow, or nobody is waiting for the answer
        ratios = multipliers[support[falling]] / -change[falling]
        multipliers[support] = np.maximum(multipliers[support] + ratios.min() * change, 0.0)
        leaving = support[falling[ratios.argmin()]]
        multipliers[leaving] = 0.0
        support = support[support != leaving]


def _leading_rank(triangle: Array, lengths: Array) -> int:
    """Return how many of the first columns are independent, beyond round-off."""
    diagonal = np.abs(triangle.diagonal())
    for k in (diagonal <= 1e-6 * lengths[: diagonal.size]).nonzero()[0].tolist():
        # A short column that depends on long ones carries their round-off, not only its own.
        mix = _solve(triangle[:k, :k], triangle[:k, k])
        if not diagonal[k] > 50 * EPS * (lengths[k] + np.abs(mix).dot(lengths[:k])):
            return k
    return diagonal.size


def _solve(triangle: Array, right: Array, *, transposed: bool = False) -> Array:
    if not right.size:
        return right
    return scipy.linalg.lapack.dtrtrs(triangle, right, trans=int(transposed))[0]
