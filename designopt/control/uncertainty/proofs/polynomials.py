"""The polynomials of a closed loop, as linear functions of the plant's minors.

Let Q be all that surrounds the plant G, from G's outputs y and the external inputs w to G's inputs
v and the external outputs z. By the Cauchy-Binet formula the characteristic polynomial is

    den G den Q det(I - G Q[v, y]) = sum of (-1)^k (den G det G[I, J]) (den Q det Q[J, I])

over all sets I of k outputs and J of k inputs. The numerator from w to z is the same sum with that
row and column added to each minor of Q. Only the minors of G depend on the parameters.
"""

from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate, combinations, repeat
from math import comb
from operator import mul
from typing import Any, TypeAlias

import numpy as np

from designopt._arrays import Array
from designopt.control.loops.interconnection import Channel, Interconnection
from designopt.control.uncertainty.proofs.exact import ONE, Polynomial, Ratio, constants, minor
from designopt.control.uncertainty.proofs.minors import Bilinear, Selection
from designopt.control.uncertainty.proofs.system_matrix import SystemMatrix
from designopt.enclosures import taylor
from designopt.enclosures.trace import UntraceableError
from designopt.enclosures.traced import Traced, lift
from designopt.enclosures.tracing import enclose

# A plant with five inputs and five outputs has 252 minors, and each has its exact cofactors.
_MOST_MINORS = 300
_OUT_OF_RANGE = "The loop's coefficients lie beyond the range of double precision."

# For each of the plant's minors, along the last axis, the polynomial that multiplies it.
Cofactors: TypeAlias = np.ndarray


class Surroundings:
    """The controller and the wiring around a plant, exactly."""

    def __init__(self, wiring: Interconnection, controller: Ratio) -> None:
        self.inputs, self.outputs = len(wiring.drive), wiring.read.shape[1]
        # From (y, w, controls) to (v, z, measurements); no wire joins the last two.
        idle = np.zeros((self.inputs, self.outputs))
        static = constants(np.block([[idle, wiring.drive], [wiring.read, wiring.direct]]))
        y, u = -wiring.nmeas, -wiring.ncon
        assert not static[y:, u:].astype(bool).any()
        through = static[:y, u:] @ controller.numerators @ static[y:, :u]
        bottom = controller.denominator
        self._system = Ratio(static[:y, :u] * bottom + through, bottom)
        # A minor of Q is zero if it is larger than the controller, with one border.
        sizes = range(min(wiring.nmeas, wiring.ncon) + 2)
        if sum(comb(self.outputs, k) * comb(self.inputs, k) for k in sizes) > _MOST_MINORS:
            raise UntraceableError("The plant has too many inputs and outputs for a proof.")
        self.borders: list[Selection] = [
            (rows, columns)
            for k in sizes
            for rows in combinations(range(self.outputs), k)
            for columns in combinations(range(self.inputs), k)
        ]

    def characteristic(self) -> Cofactors:
        """Return the cofactors of the characteristic polynomial."""
        return self._cofactors((), ())

    def numerators(self, channel: Channel) -> Cofactors:
        """Return those of a channel's numerators over it, shape (outputs, inputs, minors)."""
        rows, columns = self.inputs + channel.rows, self.outputs + channel.columns
        return np.array([[self._cofactors((i,), (j,)) for j in columns] for i in rows])

    def _cofactors(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> Cofactors:
        return np.array([
            minor(self._system, (*v, *rows), (*y, *columns)) * Polynomial([(-1) ** len(v)])
            for y, v in self.borders
        ])  # fmt: skip


class Polynomials:
    """Some polynomials of a closed loop, of one degree, enclosed for traced parameters.

    They are in s / `unit`, or for a discrete loop in w / `unit` with z = (1 + w) / (1 - w), which
    takes the unit circle to the imaginary axis. They share one arbitrary factor. The `unit` is a
    power of two amid the nominal roots of the first polynomial.

    Parameters
    ----------
    cofactors : ndarray, shape (polynomials, minors)
    reduced : bool
        Whether to divide out the powers of s or w that all share exactly, as the integrators of a
        weight and of a controller do.

    Attributes
    ----------
    nominal : ndarray, shape (polynomials, degree + 1)
        Close to the coefficients at the nominal parameters, lowest power first.
    limits : ndarray, shape (2, polynomials), or None
        Bounds on each leading coefficient over the first, if no parameter changes those ratios.
    products : int
        How many a call takes.
    """

    def __init__(
        self,
        system: SystemMatrix,
        borders: Sequence[Selection],
        cofactors: Cofactors,
        *,
        discrete: bool,
        reduced: bool,
    ) -> None:
        needed = np.flatnonzero(cofactors.astype(bool).any(axis=0)).tolist()
        self._system, self._minors = system, system.minors([borders[k] for k in needed])
        monomials = self._minors.coefficients
        variable = Polynomial([-system.shift, 1])
        powers = _powers(variable, max(power for _, power in monomials))
        table = np.stack([cofactors[:, needed[k]] * powers[p] for k, p in monomials], axis=-1)
        weights = _coefficients(_in_w(table) if discrete else table)
        if reduced:
            weights = weights[:, weights.astype(bool).any(axis=(0, 2)).argmax() :]
        centre = system.nominal[None]
        values = enclose(self._plant, centre, centre).model.centre[:, 0]
        nominal = weights @ np.array([Fraction(each) for each in values], object)
        self.unit, scales = _scales(nominal[0])
        weights = weights * scales[:, None]
        places = np.nonzero(weights)
        try:
            self.nominal = (nominal * scales).astype(float)
            self._weights = np.array([_bracket(each) for each in weights[places]]).T[:, :, None]
            self.limits = _ratios(weights[:, -1])
        except OverflowError:
            raise UntraceableError(_OUT_OF_RANGE) from None
        sums: list[list[tuple[int, int]]] = [[] for _ in range(nominal.size)]
        for term, (row, power, source) in enumerate(zip(*places, strict=True)):
            sums[row * nominal.shape[1] + power].append((term, source))
        self._sums = Bilinear(sums)
        self.products = self._minors.products + self._sums.count

    def _plant(self, point: Traced) -> Traced:
        return lift(point.owner, self._minors(self._system.values(point)))

    def __call__(self, point: Traced) -> Any:
        """Return the coefficients, in the shape of `nominal`."""
        basis = point.owner.basis
        model = taylor.between(basis, self._weights, np.zeros((basis.dimension, 1, 1)))
        weights = Traced(point.owner, model, -1)
        return self._sums(weights, self._plant(point)).reshape(self.nominal.shape)


def _powers(base: Polynomial, highest: int) -> list[Polynomial]:
    return list(accumulate(repeat(base, highest), mul, initial=ONE))


def _coefficients(table: np.ndarray) -> np.ndarray:
    """Return a matrix of polynomials with the powers along a new middle axis."""
    length = 1 + max(each.degree for each in table.flat)
    padded = [[each.terms + [0] * (length - len(each.terms)) for each in row] for row in table]
    return np.array(padded, object).transpose(0, 2, 1)


def _in_w(table: np.ndarray) -> np.ndarray:
    """Substitute z = (1 + w) / (1 - w), and multiply by 1 - w to the highest degree."""
    degree = max(each.degree for each in table.flat)
    rising, falling = (_powers(Polynomial([1, sign]), degree) for sign in (1, -1))
    images = [up * down for up, down in zip(rising, falling[::-1], strict=True)]
    matrix = np.array([[int(term) for term in each.terms] for each in images], object)
    return np.vectorize(
        lambda p: Polynomial(np.array(p.terms, object) @ matrix[: p.degree + 1]), otypes=[object]
    )(table)


def _scales(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a unit of frequency, and factors that make the outer coefficients about 1."""
    used = np.flatnonzero(coefficients)
    if not used.size:
        return 1.0, np.ones(len(coefficients), object)
    low, high = int(used[0]), int(used[-1])
    first, last = (
        each.numerator.bit_length() - each.denominator.bit_length()
        for each in coefficients[[low, high]]
    )
    step = round((first - last) / max(high - low, 1))
    sign = 1 if coefficients[high] > 0 else -1
    scales = [sign * Fraction(2) ** (step * (k - low) - first) for k in range(len(coefficients))]
    return 2.0**step, np.array(scales, object)


def _ratios(rows: np.ndarray) -> Array | None:
    """Return bounds on the factor that takes the first row to each, if there are such factors."""
    if not (used := np.flatnonzero(rows[0])).size:
        return None
    ratios = rows[:, used[0]] / Fraction(rows[0, used[0]])
    if (np.outer(ratios, rows[0]) != rows).any():
        return None
    return np.array([_bracket(each) for each in ratios]).T


def _bracket(number: Fraction) -> Array:
    """Return the nearest doubles below and above."""
    near = float(number)
    below = near if near <= number else np.nextafter(near, -np.inf)
    return np.array([below, near if near >= number else np.nextafter(near, np.inf)])
