"""The set U of optimal multipliers, a polytope, and extremes over it."""

from itertools import combinations
from math import comb

import numpy as np
import scipy.optimize

from designopt._arrays import Array

_MOST_VERTICES = 20_000


class MultiplierSet:
    """All mu in the unit simplex with ``mu @ gradients = 0`` (eq. 12), given one of them.

    The gradients are in units where errors are below `tol`. They are shifted to make `member`
    exact, and what is within `tol` of a dependence counts as one.

    Attributes
    ----------
    carrying : ndarray of bool
        J of eq. 14: the rows that are positive in some member.
    centre : ndarray
        A member that is positive on all of J.
    unique : bool
    normals, tangents : ndarray
        Orthonormal columns that span the gradients of J, and their complement.
    """

    def __init__(self, gradients: Array, member: Array, tol: float) -> None:
        # Steep pieces have small multipliers, so each is judged by what it contributes.
        lengths = np.linalg.norm(gradients, axis=1)
        self._weights = np.maximum(lengths, 1.0)
        kept = (member * np.maximum(lengths, 0.03) > tol) | (member == member.max())
        member = np.where(kept, member, 0.0)
        self.centre, self._tol = member / member.sum(), tol
        self._gradients = gradients - self.centre @ gradients
        self._restrict(np.ones(member.size, bool))
        self._restrict(self._support() if not self.unique else self.centre > 0)

    def _restrict(self, rows: Array) -> None:
        """Write the equations of U for ``nu = (weights * mu)[rows]``, without redundancy."""
        self.carrying, weights = rows, self._weights[rows]
        scaled = self._gradients[rows] / weights[:, None]
        left, singular, right = np.linalg.svd(scaled, full_matrices=len(scaled) < scaled.shape[1])
        rank = int((singular > self._tol).sum())
        self.normals, self.tangents = right[:rank].T, right[rank:].T
        self.unique = rank == weights.size - 1
        self._equations = np.vstack((left[:, :rank].T, 1 / weights))
        self._right = self._equations @ (self.centre[rows] * weights)

    def _support(self) -> Array:
        """Find J by linear programs that spread the multipliers over the rows not yet in it."""
        known, size = self.centre > 0, self.centre.size
        members, cap = [self.centre], max(100 * self._tol, 0.1 / size)
        # The unknowns: the part of nu that counts, up to `cap`; the rest of it; and some slack.
        slack = np.eye(len(self._right))
        equations = np.hstack((self._equations, self._equations, slack))
        limits = [(0.0, cap)] * size + [(0.0, np.inf)] * size
        limits += [(-0.1 * self._tol, 0.1 * self._tol)] * len(slack)
        while not known.all():
            cost = np.zeros(len(limits))
            cost[:size][~known] = -1.0
            parts = self._solve(cost, equations, limits)
            found = parts[:size] + parts[size : 2 * size]
            if not (fresh := ~known & (found > 30 * self._tol)).any():
                break
            known = known | fresh
            members.append(np.where(known, found / self._weights, 0.0))
        self.centre = np.sum(members, axis=0) / np.sum(members)
        return known

    def _solve(self, cost: Array, equations: Array, bounds: object) -> Array:
        found = scipy.optimize.linprog(cost, A_eq=equations, b_eq=self._right, bounds=bounds)
        if not found.success:
            raise ArithmeticError(
                f"the linear program over the multipliers failed: {found.message}"
            )
        return found.x

    def largest(self, numbers: Array) -> float:
        """Return the maximum of ``mu @ numbers`` over U; `numbers` has one entry a row of J."""
        if self.unique or np.ptp(numbers) == 0:
            return float(self.centre[self.carrying] @ numbers)
        cost = numbers / self._weights[self.carrying]
        return float(cost @ self._solve(-cost / np.abs(cost).max(), self._equations, (0, None)))

    def least_eigenvalue(self, matrices: Array) -> tuple[float, bool]:
        """Return the minimum over U of the least eigenvalue of sum mu_j matrices[j], j in J.

        That is concave in mu, so it lies at a vertex. If there are too many to try, a linear
        program gives a lower bound, and the second value returned is False.
        """
        if self.unique:
            vertices = [self.centre[self.carrying]]
        elif comb(len(matrices), len(self._right)) <= _MOST_VERTICES:
            vertices = self._vertices()
        else:
            mean = np.tensordot(self.centre[self.carrying], matrices, 1)
            alone = -self.largest(-np.linalg.eigvalsh(matrices)[:, 0])
            apart = -self.largest(-np.linalg.eigvalsh(matrices - mean)[:, 0])
            return max(alone, float(np.linalg.eigvalsh(mean)[0]) + apart), False
        lowest = (np.linalg.eigvalsh(np.tensordot(mu, matrices, 1))[0] for mu in vertices)
        return float(min(lowest)), True

    def _vertices(self) -> list[Array]:
        """Return the basic feasible solutions."""
        weights, found = self._weights[self.carrying], []
        for basis in map(list, combinations(range(weights.size), len(self._right))):
            entries, _, rank, _ = np.linalg.lstsq(self._equations[:, basis], self._right, self._tol)
            if rank == len(basis) and entries.min() >= -10 * self._tol:
                vertex = np.zeros(weights.size)
                vertex[basis] = np.maximum(entries, 0.0)
                found.append(vertex / weights)
        return found or [self.centre[self.carrying]]
