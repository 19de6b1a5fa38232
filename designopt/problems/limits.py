"""Limits on a function, as functions that must not exceed zero."""

from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array, Rows, real_vector
from designopt._matrices import Matrix, rows_times
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.context import Context


class SidedPieces(Pieces):
    """c - upper and lower - c, for each finite limit on the pieces c of `inner`."""

    def __init__(self, inner: Pieces, sides: "Sides") -> None:
        self.inner, self.sides = inner, sides
        super().__init__(inner.x, sides.excess(inner.values), inner.context, inner.name)

    def values_at(self, x: Array) -> Array:
        return self.sides.excess(self.inner.values_at(x))

    def gradients(self, rows: Rows) -> Array:
        return self.inner.gradients(self.sides.index[rows]) * self.sides.sign[rows, None]

    def slopes(self, step: Array) -> Array:
        return self.inner.slopes(step)[self.sides.index] * self.sides.sign

    def label(self, row: int) -> tuple[str | None, Any]:
        return self.name, int(self.sides.index[row])

    def _sparse_jacobian(self) -> Matrix:
        return rows_times(self.inner._sparse_jacobian()[self.sides.index], self.sides.sign)

    def _leaves(self, rows: Rows) -> list[tuple[Pieces, Rows]]:
        return self.inner._leaves(self.sides.index[rows])

    def _weighted_leaves(self, weights: Array, signed: bool) -> list[tuple[Pieces, Array]]:
        signs = self.sides.sign if signed else 1.0
        net = np.bincount(self.sides.index, weights * signs, self.inner.values.size)
        return self.inner._weighted_leaves(net, signed)


@attrs.frozen(eq=False)
class Sides:
    """Two-sided limits on a vector, as one-sided rows ``sign * (c[index] - limit) <= 0``."""

    index: Rows
    sign: Array
    limit: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Sides":
        """Make a row for each finite limit."""
        above, below = (upper < np.inf).nonzero()[0], (lower > -np.inf).nonzero()[0]
        sign = np.repeat([1.0, -1.0], [above.size, below.size])
        limit = np.concatenate((upper[above], lower[below]))
        return cls(np.concatenate((above, below)), sign, limit)

    def excess(self, values: Array) -> Array:
        """Return by how much `values` pass each limit."""
        return self.sign * (values[self.index] - self.limit)


@attrs.frozen(eq=False, slots=False)
class Limited(MaxFunction):
    """lower <= c(x) <= upper, from one of SciPy's constraints."""

    function: MaxFunction
    lower: Array
    upper: Array
    name: str | None
    matrix: Matrix | None = None  # when c is linear
    kept: Array | None = None  # the linear inequalities outside which nothing may be evaluated

    def pieces(self, x: Array, context: Context) -> Pieces:
        inner = self.function.pieces(x, context)
        count = inner.values.size
        if self.lower.size not in (1, count):
            raise ValueError(
                f"the limits of {self.name} must be one number or one for each of its {count} "
                f"values, got {self.lower.size}"
            )
        return SidedPieces(
            inner, Sides.of(self.lower + np.zeros(count), self.upper + np.zeros(count))
        )


class CappedPieces(Pieces):
    """The pieces of `inner`, less a limit."""

    def __init__(self, inner: Pieces, limit: float) -> None:
        super().__init__(inner.x, inner.values - limit, inner.context, inner.name)
        self.inner, self.limit, self.fixed = inner, limit, inner.fixed

    def values_at(self, x: Array) -> Array:
        return self.inner.values_at(x) - self.limit

    def gradients(self, rows: Rows) -> Array:
        return self.inner.gradients(rows)

    def slopes(self, step: Array) -> Array:
        return self.inner.slopes(step)

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        assert isinstance(earlier, CappedPieces)
        return self.inner.follow(earlier.inner, rows)

    def accept(self, rows: Rows) -> None:
        self.inner.accept(rows)

    def extended(self, trial: Pieces) -> Pieces:
        assert isinstance(trial, CappedPieces)
        return self._around(self.inner.extended(trial.inner))

    def refined(self) -> Pieces:
        return self._around(self.inner.refined())

    def _around(self, inner: Pieces) -> Pieces:
        return self if inner is self.inner else CappedPieces(inner, self.limit)

    def matrix(self, row: int) -> Array | None:
        return self.inner.matrix(row)

    def label(self, row: int) -> tuple[str | None, Any]:
        return self.inner.label(row)

    def hessian(self, rows: Rows, weights: Array) -> Array | None:
        return self.inner.hessian(rows, weights)

    def coverage(self) -> str:
        return self.inner.coverage()

    def _sparse_jacobian(self) -> Matrix:
        return self.inner._sparse_jacobian()

    def _leaves(self, rows: Rows) -> list[tuple[Pieces, Rows]]:
        return self.inner._leaves(rows)

    def _weighted_leaves(self, weights: Array, signed: bool) -> list[tuple[Pieces, Array]]:
        return self.inner._weighted_leaves(weights, signed)


@attrs.frozen(eq=False, slots=False)
class Capped(MaxFunction):
    """psi(x) <= limit, from a `NonlinearConstraint` around a `MaxFunction`."""

    function: MaxFunction
    limit: float

    def pieces(self, x: Array, context: Context) -> Pieces:
        return CappedPieces(self.function.pieces(x, context), self.limit)


def limits(lower: Any, upper: Any, what: str) -> tuple[Array, Array]:
    """Return lower and upper limits as vectors of one length, after checking their order."""
    low, high = (
        real_vector(lower, f"the lower limit of {what}"),
        real_vector(upper, f"the upper limit of {what}"),
    )
    if low.size != high.size:
        if 1 not in (low.size, high.size):
            raise ValueError(
                f"{what} must have as many lower as upper limits, got {low.size} and {high.size}"
            )
        low, high = low + np.zeros(high.size), high + np.zeros(low.size)
    if not (ordered := (low <= high) & (low < np.inf) & (high > -np.inf)).all():
        index = int(ordered.argmin())
        raise ValueError(
            f"{what} must have lower <= upper, with a finite number between them and no NaN, "
            f"got ({low[index]}, {high[index]}) at index {index}"
        )
    return low, high
