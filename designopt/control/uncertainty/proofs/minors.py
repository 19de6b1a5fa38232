"""Minors of a polynomial matrix whose coefficients are traced.

They are expanded by rows, and each smaller minor is formed once. That never divides, and cancels
nothing that the determinant itself does not, so a stiff model keeps its digits; recurrences in the
powers of A do not. The cost is polynomial for a banded matrix and exponential for a full one.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from designopt.enclosures.trace import UntraceableError

# Beyond so many products one box takes about a second, and a proof needs hundreds of boxes.
_MOST_PRODUCTS = 100_000

Selection: TypeAlias = tuple[tuple[int, ...], tuple[int, ...]]  # rows and columns


class Monomial(NamedTuple):
    """``sign * values[source] * s**power``."""

    power: int
    source: int
    sign: int = 1


class Bilinear:
    """Each result is the sum of ``first[i] * second[j]`` over its pairs (i, j)."""

    def __init__(self, sums: Sequence[Sequence[tuple[int, int]]]) -> None:
        pairs = [pair for each in sums for pair in each]
        self.count = len(pairs)
        self._first, self._second = np.array(pairs, int).reshape(-1, 2).T
        lengths = np.array([len(each) for each in sums], int)[:, None]
        places = np.arange(lengths.max(initial=1))
        self._terms = np.where(places < lengths, lengths.cumsum(0) - lengths + places, -1)

    def __call__(self, first: Any, second: Any) -> Any:
        products = first[self._first] * second[self._second]
        if self._terms.shape == (self.count, 1) and self._terms.min(initial=0) == 0:
            return products
        return np.append(products, 0.0)[self._terms].sum(axis=1)


class Minors:
    """A plan for some minors of a matrix, made once from its pattern of zeros.

    Parameters
    ----------
    matrix : mapping
        For each (row, column) that is not zero, its monomials.
    states : int
        The first so many rows and columns are part of every minor.
    borders : sequence
        For each minor its further rows and columns, counted from the first after the states.

    Attributes
    ----------
    coefficients : list of (int, int)
        For each number that a call returns, the minor's position and the power of s.
    products : int
        How many a call takes.
    """

    def __init__(
        self,
        matrix: Mapping[tuple[int, int], Sequence[Monomial]],
        states: int,
        borders: Sequence[Selection],
    ) -> None:
        self._matrix, self._states, self.products = matrix, states, 0
        self._last_row = {j: i for i, j in sorted(matrix) if i < states}
        # For each minor that has been met, where its coefficients lie among those of its size.
        self._known: dict[Selection, dict[int, int]] = {((), ()): {0: 0}}
        self._sums: dict[int, list[list[tuple[int, int]]]] = defaultdict(list)
        self.coefficients: list[tuple[int, int]] = []
        self._wanted: dict[int, list[int]] = defaultdict(list)
        for index in sorted(range(len(borders)), key=lambda each: len(borders[each][0])):
            rows, columns = (
                (*range(states), *(states + k for k in side)) for side in borders[index]
            )
            for power, place in self._expanded(rows, columns).items():
                self.coefficients.append((index, power))
                self._wanted[len(rows)].append(place)
        self._steps = [Bilinear(self._sums[k + 1]) for k in range(max(self._wanted, default=0))]
        del self._known, self._sums

    def _expanded(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> dict[int, int]:
        if (rows, columns) in self._known:
            return self._known[rows, columns]
        sums = defaultdict(list)
        # Columns that the states' rows have left behind need a row of the border each.
        stranded = sum(self._last_row.get(j, -1) < rows[0] for j in columns)
        if stranded <= sum(i >= self._states for i in rows):
            for position, column in enumerate(columns):
                if not (entry := self._matrix.get((rows[0], column))):
                    continue
                smaller = self._expanded(rows[1:], columns[:position] + columns[position + 1 :])
                self.products += max(len(entry) * len(smaller), 1)
                for own in entry:
                    source = 2 * own.source + (own.sign * (-1) ** position < 0)
                    for power, place in smaller.items():
                        sums[own.power + power].append((source, place))
        if self.products > _MOST_PRODUCTS:
            raise UntraceableError("The plant has too many coupled states for a proof.")
        level = self._sums[len(rows)]
        self._known[rows, columns] = {power: len(level) + k for k, power in enumerate(sums)}
        level += sums.values()
        return self._known[rows, columns]

    def __call__(self, values: Any) -> Any:
        """Return the `coefficients`, given the values that the monomials refer to."""
        signed = np.stack((values, -values), axis=1).reshape(-1)
        level, found = np.ones(1), []
        for size in range(len(self._steps) + 1):
            level = self._steps[size - 1](signed, level) if size else level
            if size in self._wanted:
                found.append(level[self._wanted[size]])
        return np.concatenate(found)
