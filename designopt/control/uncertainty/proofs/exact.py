"""Controllers and weights as ratios of polynomials, in rational arithmetic with no rounding.

A polynomial is a `Polynomial` of fractions. Every double is one.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce
from math import lcm
from typing import Any, NamedTuple, TypeAlias

import control
import numpy as np
from numpy.polynomial import polynomial as series
from numpy.typing import ArrayLike

from designopt._arrays import Array


class Polynomial:
    """Exact coefficients, lowest power first. It is a scalar to NumPy, so matrices can hold it."""

    def __init__(self, coefficients: Iterable[Any]) -> None:
        self.terms = [Fraction(each) for each in coefficients] or [Fraction(0)]
        while len(self.terms) > 1 and not self.terms[-1]:
            self.terms.pop()

    @property
    def degree(self) -> int:
        """The highest power; 0 for zero."""
        return len(self.terms) - 1

    def __bool__(self) -> bool:
        return bool(self.terms[-1])

    def __neg__(self) -> "Polynomial":
        return Polynomial(-each for each in self.terms)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial(series.polyadd(*self._with(other))) if other else self

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial(np.convolve(*self._with(other))) if self and other else ZERO

    def __divmod__(self, other: "Polynomial") -> tuple["Polynomial", "Polynomial"]:
        quotient, rest = series.polydiv(*self._with(other))
        return Polynomial(quotient), Polynomial(rest)

    def __floordiv__(self, other: "Polynomial") -> "Polynomial":
        quotient, rest = divmod(self, other)
        assert not rest
        return quotient

    def _with(self, other: "Polynomial") -> tuple[Any, Any]:
        return np.array(self.terms, object), np.array(other.terms, object)


ZERO, ONE = Polynomial([0]), Polynomial([1])
PolynomialMatrix: TypeAlias = np.ndarray


class Ratio(NamedTuple):
    """A transfer matrix over one denominator."""

    numerators: PolynomialMatrix
    denominator: Polynomial


def constants(matrix: ArrayLike) -> PolynomialMatrix:
    """Return numbers as polynomials of degree 0."""
    return np.vectorize(lambda each: Polynomial([each]), otypes=[object])(np.asarray(matrix, float))


def ratio_of(system: Any) -> Ratio:
    """Return the transfer matrix of a python-control model, or of a matrix of numbers.

    The denominator of a state-space model is its characteristic polynomial, hidden modes included.
    A transfer function is put in lowest terms.
    """
    if isinstance(system, control.StateSpace):
        return _from_matrices(system.A, system.B, system.C, system.D)
    if not isinstance(system, control.TransferFunction):
        return Ratio(constants(np.atleast_2d(system)), ONE)
    tops, bottoms = (
        np.array([[Polynomial(np.asarray(p, float)[::-1]) for p in row] for row in table])
        for table in (system.num, system.den)
    )
    shared = np.vectorize(_common_divisor, otypes=[object])(tops, bottoms)
    tops, bottoms = tops // shared, bottoms // shared
    common = _common_multiple(bottoms.flat)
    return Ratio(tops * np.floor_divide(np.array(common), bottoms), common)


def _from_matrices(a: Array, b: Array, c: Array, d: Array) -> Ratio:
    """Faddeev and LeVerrier's recurrence. It runs on integers, which are faster than fractions."""
    (a, unit), (b, per_b), (c, per_c) = map(_integers, (a, b, c))
    identity = np.eye(len(a), dtype=int).astype(object)
    adjugate, bottom, tops = identity, [Fraction(1)], [np.zeros(d.shape, int).astype(object)]
    for step in range(1, len(a) + 1):
        tops.append(c @ adjugate @ b * Fraction(1, per_b * per_c * unit ** (step - 1)))
        product = a @ adjugate
        coefficient = -np.trace(product) // step
        bottom.append(Fraction(coefficient, unit**step))
        adjugate = product + coefficient * identity
    denominator = Polynomial(bottom[::-1])
    strict = np.array([[Polynomial(p) for p in row] for row in np.stack(tops[::-1], axis=-1)])
    return Ratio(strict + constants(d) * denominator, denominator)


def _integers(matrix: Array) -> tuple[Array, int]:
    """Return a matrix of integers, and the integer by which it is to be divided."""
    entries = [Fraction(each) for each in np.asarray(matrix, float).flat]
    unit = lcm(*(each.denominator for each in entries))
    return np.array([int(each * unit) for each in entries], object).reshape(matrix.shape), unit


def _common_divisor(first: Polynomial, second: Polynomial) -> Polynomial:
    """Return the greatest common divisor, by Euclid's algorithm."""
    while second:
        first, second = second, divmod(first, second)[1]
    return first // Polynomial(first.terms[-1:])


def _common_multiple(polynomials: Iterable[Polynomial]) -> Polynomial:
    return reduce(lambda p, q: p * (q // _common_divisor(p, q)), polynomials)


def side_by_side(parts: Sequence[Ratio]) -> Ratio:
    """Return the block-diagonal matrix of some transfer matrices."""
    common = _common_multiple(each.denominator for each in parts)
    blocks = [each.numerators * (common // each.denominator) for each in parts]
    rows: list[Any] = [
        [
            own if i == j else np.full((len(own), other.shape[1]), ZERO)
            for j, other in enumerate(blocks)
        ]
        for i, own in enumerate(blocks)
    ]
    return Ratio(np.block(rows), common)


def minor(system: Ratio, rows: Sequence[int], columns: Sequence[int]) -> Polynomial:
    """Return a minor of the transfer matrix, times the denominator.

    That is a polynomial if the denominator is the characteristic polynomial of a realisation, and
    so is each step of this, Bareiss's elimination.
    """
    matrix = system.numerators[np.ix_(list(rows), list(columns))]
    pivot, negated = system.denominator, False
    while len(matrix):
        if not (usable := np.flatnonzero(matrix[:, 0])).size:
            return ZERO
        top, rest = matrix[usable[0]], np.delete(matrix, usable[0], axis=0)
        matrix = (rest[:, 1:] * top[0] + -rest[:, :1] * top[1:]) // pivot
        pivot, negated = top[0], negated ^ bool(usable[0] % 2)
    return -pivot if negated else pivot
