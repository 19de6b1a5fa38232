"""max |f| as the smooth pair f, -f."""

from typing import Any

import numpy as np

from designopt._arrays import Array, Rows
from designopt._matrices import Matrix, stacked
from designopt.problems.base import Pieces


class Mirrored(Pieces):
    """The p fixed pieces of `inner`, then their negatives. The Jacobian is not doubled."""

    def __init__(self, inner: Pieces) -> None:
        values = np.concatenate((inner.values, -inner.values))
        super().__init__(inner.x, values, inner.context, inner.name)
        self.inner = inner

    def values_at(self, x: Array) -> Array:
        values = self.inner.values_at(x)
        return np.concatenate((values, -values))

    def differentiate(self) -> Array:
        return self.gradients(np.arange(self.values.size))

    def gradients(self, rows: Rows) -> Array:
        count = self.inner.values.size
        return self.inner.gradients(rows % count) * np.where(rows < count, 1.0, -1.0)[:, None]

    def slopes(self, step: Array) -> Array:
        slopes = self.inner.slopes(step)
        return np.concatenate((slopes, -slopes))

    def matrix(self, row: int) -> Array | None:
        return self.inner.matrix(row % self.inner.values.size)

    def label(self, row: int) -> tuple[str | None, Any]:
        return self.inner.label(row % self.inner.values.size)

    def _sparse_jacobian(self) -> Matrix:
        jacobian = self.inner._sparse_jacobian()
        return stacked((jacobian, -jacobian))

    def _origins(self) -> Rows:
        return np.tile(self.inner._origins(), 2)

    def _leaves(self, rows: Rows) -> list[tuple[Pieces, Rows]]:
        return self.inner._leaves(rows % self.inner.values.size)

    def _weighted_leaves(self, weights: Array, signed: bool) -> list[tuple[Pieces, Array]]:
        plus, minus = np.split(weights, 2)
        return self.inner._weighted_leaves(plus - minus if signed else plus + minus, signed)
