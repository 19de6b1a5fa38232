"""All the functions of a problem at one point, as numbered rows in the user's units."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from designopt._arrays import Array, Rows, irregular
from designopt._matrices import Matrix, by_row, entries, over_rows, with_entries
from designopt.problems.base import Pieces, sparse_jacobian
from designopt.problems.maximum import Stacked
from designopt.problems.polyhedron import LinearPieces, Polyhedron
from designopt.problems.problem import Point, is_sparse
from designopt.problems.projection import kept_inside, project

# A longer step, relative to the sizes, may leave a domain that the solver never came near.
_LOCAL = 1e-2


class Stack:
    """The objective's pieces, the nonlinear constraints, then linear ones and bounds.

    The constraints begin at row `count`, and the linear ones at `first_linear`.
    """

    def __init__(
        self, point: Point, polyhedron: Polyhedron, evaluate: Callable[[Array], Point]
    ) -> None:
        self.point, self.polyhedron, self.evaluate = point, polyhedron, evaluate
        self.x, self.value = point.x, point.objective.value
        parts = [point.objective, *point.constraints]
        self.count, self.first_linear = parts[0].values.size, sum(p.values.size for p in parts)
        if polyhedron.size:
            parts.append(LinearPieces(polyhedron, point.x))
        self.pieces: Pieces = Stacked(parts, parts[0].context) if len(parts) > 1 else parts[0]
        self.values = self.pieces.values
        self.defined = abs(self.value) + point.violation() < np.inf

    @cached_property
    def sparse(self) -> bool:
        """Whether gradients come as CSR matrices."""
        return is_sparse(self.point, self.polyhedron)

    @cached_property
    def _jacobian(self) -> Matrix:
        return sparse_jacobian(self.pieces)

    def _plain_gradients(self, rows: Rows) -> Matrix:
        return self._jacobian[rows] if self.sparse else self.pieces.gradients(rows)

    def of(self, point: Point) -> "Stack":
        """Return the same problem at a point that is already evaluated."""
        return self if point is self.point else Stack(point, self.polyhedron, self.evaluate)

    def refined(self) -> "Stack":
        """Return the stack after the thorough search of every index set."""
        return self.of(self.point.refined())

    def moved(
        self, step: Array, sizes: Array, *, poles: bool = False, across: bool = False
    ) -> "Stack | None":
        """Evaluate at the point of the polyhedron nearest to x + `step`; None if undefined.

        With `poles`, a point where psi is -inf counts as defined. A step may go `across` the linear
        rows that are not kept, as differences do.
        """
        polyhedron, end = self.polyhedron, self.x + step
        x = kept_inside(polyhedron, end) if across else project(polyhedron, end, sizes)
        if x is None or not x.dot(x) < np.inf:
            return None
        try:
            there = self.of(self.evaluate(x))
        except (ArithmeticError, ValueError):  # as math.log raises
            if np.abs(step / sizes).max() < _LOCAL:
                raise
            return None
        return there if there.defined or (poles and there.value == -np.inf) else None

    def gradients(self, rows: Rows, sizes: Array) -> Matrix:
        """Return the gradients of `rows`. One that is missing, as at |0|, comes from close by."""
        gradients = self._plain_gradients(rows)
        if np.vdot(entries(gradients), entries(gradients)) < np.inf:
            return gradients
        gradients, missing = _defined_rows(gradients, np.ones(rows.size, bool))
        for sign in (1, -1):
            if there := self.moved(sign * 1e-14 * sizes * np.abs(irregular(sizes.size)), sizes):
                nearby = there._plain_gradients(there.follow(self, rows))
                nearby, missing = _defined_rows(nearby, missing)
                gradients = gradients + nearby
                if not missing.any():
                    break
        return gradients

    def follow(self, earlier: "Stack", rows: Rows) -> Rows:
        """Return the rows here that continue `rows` of `earlier`."""
        return self.pieces.follow(earlier.pieces, rows)

    def levels(self, level: float) -> Array:
        """Return the values, with those of the objective measured from `level`."""
        values = self.values.copy()
        values[: self.count] -= level
        return values


def _defined_rows(gradients: Matrix, wanted: Array) -> tuple[Matrix, Array]:
    """Return the `wanted` rows that are finite, with zeros for the rest, and which are missing."""
    stored = entries(gradients)
    missing = wanted & (over_rows(np.maximum, gradients, 1.0 * ~np.isfinite(stored), 0.0) > 0)
    kept = np.where(by_row(gradients, wanted & ~missing), stored, 0.0)
    return with_entries(gradients, kept), missing
