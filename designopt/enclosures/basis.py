"""The monomials of a Taylor model, and the tables that multiply polynomials in them."""

from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np
import scipy.sparse

from designopt._arrays import Array, Rows

# A higher order needs fewer boxes, but a product costs as much as its pairs of monomials. These
# orders keep the pairs below 3,000 in up to 32 coordinates.
_ORDERS = ((0, 0), (1, 5), (2, 4), (12, 3))  # (at most so many coordinates, order)
_LEAST_ORDER = 2


class Basis:
    """All monomials in `dimension` coordinates up to degree `order`, sorted by degree.

    A polynomial of degree d holds only the first ``counts[d]`` coefficients.
    """

    def __init__(self, dimension: int, order: int) -> None:
        self.dimension, self.order = dimension, order
        monomials = [
            each
            for degree in range(order + 1)
            for each in combinations_with_replacement(range(dimension), degree)
        ]
        self.size = len(monomials)
        self.counts = [comb(dimension + degree, degree) for degree in range(order + 1)]
        self.degrees = np.array([len(each) for each in monomials])
        # Each monomial as a list of coordinates, filled up with one past the last.
        self.factors = np.array([m + (dimension,) * (order - len(m)) for m in monomials], np.intp)
        self.exponents = (self.factors[:, :, None] == np.arange(dimension)).sum(axis=1)
        self.weights = self.exponents.T / np.maximum(self.degrees, 1)
        by_degree = self.degrees == np.arange(order + 1)[:, None]
        self.summaries = np.vstack((by_degree, self.degrees > 0, self.weights))

        place = {monomial: index for index, monomial in enumerate(monomials)}
        self._pairs = np.array([
            (i, j, place[tuple(sorted(first + second))])
            for i, first in enumerate(monomials)
            for j, second in enumerate(monomials[: self.counts[order - len(first)]])
        ]).T  # fmt: skip
        self.most_terms = int(np.bincount(self._pairs[2]).max())

    def product(self, first: Array, second: Array) -> Array:
        """Multiply polynomials, whose coefficients lie along axis 0, and drop the high degrees."""
        if len(first) == 1 or len(second) == 1:
            return first * second
        used = (each.any(axis=(1, 2)).tobytes() for each in (first, second))
        left, right, gather = _product_table(self, *used)
        terms = np.ascontiguousarray(first[left] * second[right])
        flat = terms.reshape(len(left), terms.shape[1] * terms.shape[2]).view(float)
        return (gather @ flat).view(terms.dtype).reshape(gather.shape[0], *terms.shape[1:])

    def table(self, first: Array, second: Array) -> tuple[Rows, Rows, Any]:
        """Return the pairs among the monomials in use, and the matrix that sums their products."""
        masks = np.zeros((2, self.size), bool)
        masks[0, : first.size], masks[1, : second.size] = first, second
        left, right, target = self._pairs[:, masks[0, self._pairs[0]] & masks[1, self._pairs[1]]]
        degree = min(self.degrees[first.size - 1] + self.degrees[second.size - 1], self.order)
        entries = np.ones(target.size), (target, np.arange(target.size))
        return left, right, scipy.sparse.csr_array(entries, (self.counts[degree], target.size))


@lru_cache(maxsize=512)
def _product_table(basis: Basis, first: bytes, second: bytes) -> tuple[Rows, Rows, Any]:
    return basis.table(np.frombuffer(first, bool), np.frombuffer(second, bool))


@lru_cache(maxsize=64)
def basis_for(dimension: int) -> Basis:
    """Return the basis of the order that suits so many coordinates."""
    order = next((order for most, order in _ORDERS if dimension <= most), _LEAST_ORDER)
    return Basis(dimension, order)
