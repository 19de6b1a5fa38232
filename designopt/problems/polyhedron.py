"""Bounds and linear constraints, which every iterate satisfies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from designopt._arrays import Array, Rows
from designopt._matrices import Matrix, as_dense, as_sparse, diagonal, entries, rows_times, stacked
from designopt.problems.base import Pieces
from designopt.problems.context import Context, Map
from designopt.problems.limits import Limited, Sides, limits
from designopt.problems.sparse.choice import is_worth_it


def read_bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    """Return the lower and upper bounds on `size` variables. None means no bound."""
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    lower: Any
    upper: Any
    if isinstance(bounds, Bounds):
        lower, upper = np.ravel(bounds.lb), np.ravel(bounds.ub)
        sizes: tuple[int, ...] = (1, size)
    else:
        try:
            lower, upper = zip(*[(low, high) for low, high in bounds], strict=True)
        except (TypeError, ValueError):
            raise TypeError(
                f"bounds must be a scipy.optimize.Bounds or a list of (low, high) pairs, "
                f"got {bounds!r:.60}"
            ) from None
        sizes = (size,)
    low, high = limits(
        [-np.inf if each is None else each for each in lower],
        [np.inf if each is None else each for each in upper],
        "bounds",
    )
    if low.size not in sizes:
        raise ValueError(
            f"bounds must have one (low, high) pair for each of the {size} variables in x0, "
            f"got {low.size}"
        )
    return low + np.zeros(size), high + np.zeros(size)


class Polyhedron:
    """``matrix @ x <= limit``: the rows of the linear constraints, then those of the bounds.

    `kept` marks the rows outside which no function may be evaluated: the bounds, and the
    inequalities with ``keep_feasible=True``. `equalities` has a row for each linear equality and
    each fixed variable. The matrices are sparse if that is worth it, and `declared` says whether
    the user gave a sparse one.
    """

    def __init__(self, lower: Array, upper: Array, constraints: Sequence[Limited]) -> None:
        self.names = [each.name for each in constraints] + ["bounds"]
        self.sides = [Sides.of(each.lower, each.upper) for each in constraints]
        self.sides.append(Sides.of(lower, upper))
        identity = _identity(lower.size, [each.matrix for each in constraints])
        sources: list[Matrix] = [*(each.matrix for each in constraints), identity]
        blocks = [
            rows_times(matrix[sides.index], sides.sign)
            for matrix, sides in zip(sources, self.sides, strict=True)
        ]
        self.matrix = stacked(blocks)
        self.limit = np.concatenate([sides.sign * sides.limit for sides in self.sides])
        self.starts = np.cumsum([0] + [block.shape[0] for block in blocks])
        self.size = self.limit.size
        pinned = [*(each.lower == each.upper for each in constraints), lower == upper]
        self.equalities = stacked([
            matrix[np.broadcast_to(flags, matrix.shape[0]).nonzero()[0]]
            for matrix, flags in zip(sources, pinned, strict=True)
        ])  # fmt: skip
        self.declared = any(not isinstance(each, np.ndarray) for each in sources[:-1])
        self.kept = np.ones(self.size, bool)
        for k, each in enumerate(constraints):
            flags = False if each.kept is None else each.kept[self.sides[k].index]
            self.kept[self.starts[k] : self.starts[k + 1]] = flags
        rows = np.flatnonzero(self.kept[: self.starts[-2]])
        kept = (as_dense(self.matrix[rows]), self.limit[rows]) if rows.size else None
        self.context = Context(lower, upper, kept=kept)
        self.sparse_problem: bool | None = None  # `is_sparse`, once that is known

    def new_context(self, spread: Map = map, memory: dict[str, Any] | None = None) -> Context:
        """Return a context that keeps evaluations inside the `kept` rows."""
        own = self.context
        return Context(
            own.lower, own.upper, spread, {} if memory is None else memory, kept=own.kept
        )

    def clip(self, x: Array) -> Array:
        """Return `x` moved inside the bounds."""
        return np.minimum(np.maximum(x, self.context.lower), self.context.upper)

    def holds(self, x: Array, typical: Array, share: float) -> bool:
        """Whether a change of x by `share` of its size would mend every violated row."""
        if len(self.sides) == 1:
            return True
        size = np.maximum(np.abs(x), 1e-3 * typical)
        return bool((self.matrix @ x - self.limit <= share * abs(self.matrix) @ size).all())

    def longest_step(self, x: Array, step: Array) -> float:
        """Return the largest multiple of `step`, a feasible step, that is also feasible."""
        rates = self.matrix @ step
        rising = rates > 1e-12 * (abs(self.matrix) @ np.abs(step))
        room = (self.limit - self.matrix @ x)[rising] / rates[rising]
        return max(1.0, float(room.min(initial=np.inf)))


def _identity(size: int, matrices: Sequence[Matrix]) -> Matrix:
    """Return the matrix of the bounds, whose kind decides that of the whole."""
    nonzeros = sum(int(np.count_nonzero(entries(each))) for each in matrices)
    rows = sum(each.shape[0] for each in matrices)
    return diagonal(np.ones(size)) if is_worth_it(nonzeros, rows, size) else np.eye(size)


class LinearPieces(Pieces):
    """The rows of a `Polyhedron` at one point."""

    def __init__(self, polyhedron: Polyhedron, x: Array) -> None:
        self.polyhedron = polyhedron
        super().__init__(x, self.values_at(x), polyhedron.context)

    def values_at(self, x: Array) -> Array:
        return self.polyhedron.matrix @ x - self.polyhedron.limit

    def differentiate(self) -> Matrix:
        return self.polyhedron.matrix

    def gradients(self, rows: Rows) -> Array:
        return as_dense(self.polyhedron.matrix[rows])

    def _sparse_jacobian(self) -> Matrix:
        return as_sparse(self.polyhedron.matrix)

    def hessian(self, rows: Rows, weights: Array) -> Array:
        return np.zeros((self.x.size, self.x.size))

    def label(self, row: int) -> tuple[str | None, Any]:
        polyhedron = self.polyhedron
        block = int(polyhedron.starts.searchsorted(row, side="right")) - 1
        index = polyhedron.sides[block].index[row - polyhedron.starts[block]]
        return polyhedron.names[block], int(index)
