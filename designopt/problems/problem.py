"""A problem as the solver and the verifier see it, and its value at a point."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array, require_dense_variables
from designopt._matrices import entries
from designopt.problems.base import MaxFunction, Movable, Pieces
from designopt.problems.context import Map, family
from designopt.problems.limits import Limited
from designopt.problems.polyhedron import Polyhedron
from designopt.problems.sparse import choice


@attrs.define(eq=False)
class Point:
    """The objective and the nonlinear constraints, evaluated at `x`."""

    x: Array
    objective: Pieces
    constraints: list[Pieces]

    @property
    def functions(self) -> list[Pieces]:
        """The objective, then the constraints."""
        return [self.objective, *self.constraints]

    @property
    def fun(self) -> float:
        """The worst case as it is reported: NaN if any piece is."""
        return np.nan if np.isnan(self.objective.values).any() else self.objective.value

    def violation(self, scales: Any = None) -> float:
        """Return the largest excess over a nonlinear constraint, each multiplied by its scale."""
        if not self.constraints:
            return 0.0
        values = [each.value for each in self.constraints]
        if scales is not None and max(values) < np.inf:
            values = [(c.values * s).max() for c, s in zip(self.constraints, scales, strict=True)]
        return max(0.0, float(max(values)))

    def rebuilt(self, change: Callable[..., Pieces], *others: "Point") -> "Point":
        """Return the point with `change` applied to each function; `self` if none changed."""
        before = [each.functions for each in (self, *others)]
        after = [change(*pieces) for pieces in zip(*before, strict=True)]
        if all(new is old for new, old in zip(after, before[0], strict=True)):
            return self
        return Point(self.x, after[0], after[1:])

    def refined(self) -> "Point":
        """Return the point after the thorough search of every index set."""
        return self.rebuilt(lambda pieces: pieces.refined())


def is_sparse(point: Point, polyhedron: Polyhedron) -> bool:
    """Whether the problem is to be treated as sparse. The first point that is asked decides."""
    if point.x.size < choice.LEAST_VARIABLES:
        return False
    if polyhedron.sparse_problem is None:
        polyhedron.sparse_problem = _has_sparse_rows(point, polyhedron)
        if not polyhedron.sparse_problem:
            require_dense_variables(point.x.size)
    return polyhedron.sparse_problem


def _has_sparse_rows(point: Point, polyhedron: Polyhedron) -> bool:
    size, declared = point.x.size, polyhedron.declared
    linear = polyhedron.matrix[: polyhedron.starts[-2]]
    rows, nonzeros = linear.shape[0], int(np.count_nonzero(entries(linear)))
    for pieces in point.functions:
        for leaf, _ in pieces._leaves(np.arange(pieces.values.size)):
            if not (leaf.fixed and isinstance(leaf, Movable)):
                return False  # its curvature could not be measured
            rows, stored = rows + leaf.values.size, leaf._nonzeros()
            nonzeros += leaf.values.size * size if stored is None else stored
            declared = declared or stored is not None
    return choice.is_worth_it(nonzeros, rows, size, declared=declared)


class Problem:
    """The objective, the constraints and their contexts.

    Linear constraints form the `polyhedron`, with the bounds. Without `linear` they join the
    nonlinear ones, so that one mechanism finds the least violation and names a conflict.
    """

    def __init__(
        self,
        objective: MaxFunction,
        constraints: dict[int, MaxFunction],
        bounds: tuple[Array, Array],
        spread: Map = map,
        memory: dict[str, Any] | None = None,
        *,
        linear: bool = True,
    ) -> None:
        self.objective, self.given = objective, constraints
        self.linear = {
            index: each
            for index, each in constraints.items()
            if linear and isinstance(each, Limited) and each.matrix is not None
        }
        self.polyhedron = Polyhedron(*bounds, list(self.linear.values()))
        self.constraints = {i: each for i, each in constraints.items() if i not in self.linear}
        self.context = self.polyhedron.new_context(spread, memory)
        self.context._accompanied = bool(self.constraints)
        self.objective_context = self.context.child(-1)
        self._members = [(each, self.context.child(i)) for i, each in self.constraints.items()]

    def evaluate(self, x: Array) -> Point:
        """Evaluate the objective and the nonlinear constraints."""
        objective = self.objective.pieces(x, self.objective_context)
        if not isinstance(objective, Pieces):
            raise TypeError(f"objective.pieces must return a Pieces, got {objective!r:.60}")
        return Point(x, objective, [each.pieces(x, context) for each, context in self._members])

    def set_accuracy(self, accurate: bool) -> None:
        """Ask for accurate derivatives from now on, or allow rough ones."""
        for context in family(self.context):
            context.accurate = accurate

    def takes_differences(self) -> bool:
        """Whether any derivative so far came from differences."""
        return any("differences" in context.memory for context in family(self.context))
