"""A problem as the loop sees it, and its value at a point."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from designopt._arrays import EPS, Array
from designopt.algorithms.active_set import ActiveSet
from designopt.algorithms.subproblem import Subproblem
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.context import Map, check_budget, family
from designopt.problems.limits import Limited
from designopt.problems.polyhedron import Polyhedron


@attrs.define(eq=False)
class Point:
    """The objective and the nonlinear constraints, evaluated at `x`."""

    x: Array
    objective: Pieces
    constraints: list[Pieces]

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
        before = [[each.objective, *each.constraints] for each in (self, *others)]
        after = [change(*pieces) for pieces in zip(*before, strict=True)]
        if all(new is old for new, old in zip(after, before[0], strict=True)):
            return self
        return Point(self.x, after[0], after[1:])

    def refined(self) -> "Point":
        """Return the point after the thorough search of every index set."""
        return self.rebuilt(lambda pieces: pieces.refined())


class Problem:
    """The objective, the constraints and their contexts.

    Linear constraints hold at every iterate. If no such point is found they join the nonlinear
    ones, so that one mechanism finds the least violation and names the conflict.
    """

    def __init__(
        self,
        objective: MaxFunction,
        constraints: dict[int, MaxFunction],
        bounds: tuple[Array, Array],
        x0: Array,
        spread: Map,
        memory: dict[str, Any],
    ) -> None:
        self.objective, self.given = objective, constraints
        self.linear = {
            index: each
            for index, each in constraints.items()
            if isinstance(each, Limited) and each.matrix is not None
        }
        self.polyhedron = Polyhedron(*bounds, list(self.linear.values()))
        start = project(self.polyhedron, x0)
        if start is None:
            self.linear, self.polyhedron = {}, Polyhedron(*bounds, [])
            start = self.polyhedron.clip(x0)
        self.x0, self.start, self.limited = x0, start, False
        self.constraints = {i: each for i, each in constraints.items() if i not in self.linear}
        self.context = self.polyhedron.new_context(spread, memory)
        self.objective_context = self.context.child(-1)
        self._members = [(each, self.context.child(i)) for i, each in self.constraints.items()]

    def evaluate(self, x: Array) -> Point:
        """Evaluate the objective and the nonlinear constraints."""
        if self.limited:  # a function of the user's own kind does not check for itself
            for context in family(self.context):
                check_budget(context)
        objective = self.objective.pieces(x, self.objective_context)
        if not isinstance(objective, Pieces):
            raise TypeError(f"objective.pieces must return a Pieces, got {objective!r:.60}")
        return Point(x, objective, [each.pieces(x, context) for each, context in self._members])

    def inner_start(self) -> Array | None:
        """Return a start that keeps off the bounds, where logarithms and roots often fail."""
        lower, upper = self.context.lower, self.context.upper
        inset = 0.01 * np.minimum(np.abs(self.x0 - self.start), upper - lower)
        if not inset.any():
            return None
        inset = np.where(inset > 0, inset, np.minimum(inset[inset > 0].min(), (upper - lower) / 4))
        for share in (1.0, 1e-3):
            inner = Polyhedron(
                lower + share * inset, upper - share * inset, [*self.linear.values()]
            )
            if (start := project(inner, self.x0)) is not None:
                return start
        return None

    def set_accuracy(self, accurate: bool) -> None:
        """Ask for accurate derivatives from now on, or allow rough ones."""
        for context in family(self.context):
            context.accurate = accurate

    def takes_differences(self) -> bool:
        """Whether any derivative so far came from differences."""
        return any("differences" in context.memory for context in family(self.context))


def project(polyhedron: Polyhedron, x: Array) -> Array | None:
    """Return a point of the polyhedron near `x`, or None if it seems to be empty."""
    x = polyhedron.clip(x)
    if len(polyhedron.sides) == 1:
        return x
    matrix, limit = polyhedron.matrix, polyhedron.limit
    entries = np.abs(matrix)
    for _ in range(4):
        magnitude = entries @ np.abs(x) + np.abs(limit)
        excess = matrix @ x - limit
        if (excess <= 1e-13 * magnitude).all():
            return x
        # A variable's unit is its own size, or else what it takes to mend a violated row.
        with np.errstate(all="ignore"):
            mending = np.where(entries > 0, np.abs(excess)[:, None] / entries, np.inf)
            needed = mending[excess > 0].min(axis=0)
            others = np.where(mending > 0, mending, np.inf).min(axis=0)
        sizes = np.maximum(np.abs(x), np.where(needed < np.inf, needed, others))
        sizes[sizes == np.inf] = sizes[sizes < np.inf].max(initial=0.0) or 1.0
        values = np.append(0.0, excess - 4 * EPS * magnitude)
        gradients = np.concatenate((np.zeros((1, x.size)), matrix * sizes))
        solution = ActiveSet().solve(Subproblem(values, gradients, 1))
        if solution is None:
            return None
        x = polyhedron.clip(x + sizes * solution.step)
    magnitude = entries @ np.maximum(np.abs(x), 1e-3 * sizes) + np.abs(limit)
    return x if (matrix @ x - limit <= 1e-13 * magnitude).all() else None
