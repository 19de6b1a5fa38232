"""Stability and a limit on a gain, as functions that must not be positive anywhere in a box.

Each is a test of one plant at a time. Nothing rests on continuity in the parameters, so a function
may branch or jump.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from designopt._arrays import EPS, TINY, Array
from designopt.control.linsys.peaks import Band
from designopt.control.linsys.response import INFINITE
from designopt.control.uncertainty.proofs.polynomials import Polynomials
from designopt.enclosures import taylor
from designopt.enclosures.basis import basis_for
from designopt.enclosures.branch_and_bound import Branches, Reason, Search
from designopt.enclosures.traced import Traced
from designopt.enclosures.tracing import enclose

# Work is counted in products of two coefficients. The bounds and the shares of one product of
# models cost as much as this many more, and what a box takes beside its products as this many.
_PRODUCT_OVERHEAD, _BOX_OVERHEAD = 100, 40
# Without max_time a proof that cannot close must still end; this takes about a minute at most.
MOST_WORK = 5e9
# The first counterexample may lie at the foot of a narrow peak, or on the shore of an island, so
# some more work goes into a better one: boxes for stability, and higher limits for a gain.
_DEEPER_BOXES, _MOST_RAISES, _RAISE, _SHARE_OF_WORK = 500, 12, 1e-4, 0.1


class Attempt(NamedTuple):
    """How a proof ended, the parameters that refute or block it, and the work that it took."""

    reason: Reason
    parameters: Array | None
    boxes: int
    work: float

    @property
    def proved(self) -> bool:
        """Whether the claim holds throughout the box."""
        return self.reason is Reason.CLOSED


class Claim(ABC):
    """Something that is to hold for every plant in a box."""

    products: int  # for one box
    coordinates = 0  # that follow the parameters

    @abstractmethod
    def _branches(self, lower: Array, upper: Array) -> list[Branches]:
        """Return what must not be positive."""

    @abstractmethod
    def _worst(
        self, refuted: Search, lower: Array, upper: Array, boxes: float, deadline: float
    ) -> Array:
        """Return the worst counterexample that so many more boxes lead to."""

    def attempt(self, lower: Array, upper: Array, *, work: float, deadline: float) -> Attempt:
        """Prove or refute the claim, within an amount of `work` and before the `deadline`."""
        dimension = int((upper > lower).sum()) + self.coordinates
        order = basis_for(dimension).order
        pairs = math.comb(2 * dimension + order, order)
        each = (self.products + _BOX_OVERHEAD) * (pairs + _PRODUCT_OVERHEAD)
        search = Search(self._branches(lower, upper))
        reason = search.refine(limit=0.0, deadline=deadline, max_boxes=max(work / each, 1))
        point = None
        if reason is Reason.REFUTED:
            boxes = search.boxes + _SHARE_OF_WORK * min(work, MOST_WORK) / each
            point = self._worst(search, lower, upper, boxes, deadline)[: lower.size]
        elif reason not in (Reason.CLOSED, Reason.MAX_TIME, Reason.MAX_BOXES):
            point = search.blocked.place[: lower.size]
        return Attempt(reason, point, search.boxes, search.boxes * each)


class Stability(Claim):
    """The first column of Routh's array is positive.

    With `may_lose_degree` the leading coefficient may also be zero, as when a lag vanishes at the
    end of its range. The rest of the array is then that of the polynomial of lower degree.
    """

    def __init__(self, polynomial: Polynomials, nominal: Array, *, may_lose_degree: bool) -> None:
        self._polynomial, length = polynomial, polynomial.nominal.size
        self.products = polynomial.products + length * (length // 4 + 4)
        self._least = np.full(length, TINY)
        self._least[0] *= not may_lose_degree or length == 1
        sizes = np.abs(enclose(self._column, nominal[None], nominal[None]).model.centre[:, 0])
        self._scales = np.exp2(-np.round(np.log2(np.where(sizes > TINY, sizes, 1.0))))

    def _column(self, point: Traced) -> Any:
        coefficients = self._polynomial(point)[0, ::-1]
        upper, lower = coefficients[::2], coefficients[1::2]
        column = [upper[:1]]
        while len(lower):
            column.append(lower[:1])
            following = upper[1:]
            if count := len(lower) - 1:
                changed = following[:count] - upper[:1] / lower[:1] * lower[1:]
                following = np.concatenate((changed, following[count:]))
            upper, lower = lower, following
        return np.concatenate(column)

    def _branches(self, lower: Array, upper: Array) -> list[Branches]:
        def shortfall(point: Traced) -> Any:
            return self._least - self._scales * self._column(point)

        return [Branches(shortfall, lower[None], upper[None])]

    def _worst(
        self, refuted: Search, lower: Array, upper: Array, boxes: float, deadline: float
    ) -> Array:
        most = refuted.boxes + min(boxes, _DEEPER_BOXES)
        refuted.refine(tol=0.1, deadline=deadline, max_boxes=most)
        return refuted.leader.point


class GainLimit(Claim):
    """The largest singular value of N / d is at most `limit`, over a band of frequencies.

    `polynomials` holds d and then N, row by row. Frequencies above its unit are reached by their
    reciprocals, with the coefficients reversed, so that infinity is an end like any other.
    """

    coordinates = 1

    def __init__(
        self, polynomials: Polynomials, shape: tuple[int, int], band: Band, dt: float, limit: float
    ) -> None:
        self._polynomials, self._shape, self._limit = polynomials, shape, limit
        self._band = [end / polynomials.unit for end in _on_axis(band, dt)]
        rows, length = polynomials.nominal.shape
        self.products = polynomials.products + rows * (length + 8 * min(shape)) + length

    def _worst(
        self, refuted: Search, lower: Array, upper: Array, boxes: float, deadline: float
    ) -> Array:
        factor = 1.0
        for _ in range(_MOST_RAISES):
            factor *= math.sqrt(1 + refuted.lower) * (1 + _RAISE)
            search = Search(self._branches(lower, upper, factor))
            if search.refine(limit=0.0, deadline=deadline, max_boxes=boxes) is not Reason.REFUTED:
                break
            refuted, boxes = search, boxes - search.boxes
        return refuted.leader.point

    def _branches(self, lower: Array, upper: Array, factor: float = 1.0) -> list[Branches]:
        (low, high), excess = self._band, partial(self._excess, self._limit * factor)
        parts: list[tuple[Callable[[Any], Any], float, float]] = []
        if low <= 1:
            parts.append((partial(excess, 1), low, min(high, 1.0)))
        if high > 1:
            ends = 1 / high * (1 - 2 * EPS), 1 / max(low, 1.0) * (1 + 2 * EPS)
            parts.append((partial(excess, -1), *ends))
        return [Branches(f, np.r_[lower, a][None], np.r_[upper, b][None]) for f, a, b in parts]

    def _excess(self, limit: float, direction: int, point: Traced) -> Any:
        # The reversed polynomials give the conjugate response, which has the same gain.
        coefficients = self._polynomials(point[:-1])[:, ::direction]
        real, imaginary = _values(coefficients, point[-1:])
        bottom, pivots = self._tested(real, imaginary, limit)
        excess = _negated(pivots, bottom)
        if direction < 0 and self._polynomials.limits is not None and coefficients.shape[1] > 1:
            vanishing = _may_vanish(coefficients[:1, 0]) & _may_vanish(bottom)
            if vanishing.any():
                other, valid = self._whatever_the_lag(coefficients[:, 1:], point, limit)
                # Either test suffices, so each box may have its own. Only the first may refute.
                chosen = vanishing & valid & (other.model.centre < 0).all(axis=0)
                return Traced(point.owner, taylor.select(chosen, other.model, excess.model), -1)
        return excess

    def _tested(self, real: Any, imaginary: Any, limit: float) -> tuple[Any, Any]:
        """Return |d|^2, and the pivots of |d|^2 I - N* N / limit^2, which must not be negative."""
        bottom = real[:1] ** 2 + imaginary[:1] ** 2
        x, y = self._tall(real, limit), self._tall(imaginary, limit)
        if x.shape[1] == 1:
            return bottom, bottom - (x**2 + y**2).sum()
        return bottom, _pivots(*_slack(bottom, x, y))

    def _tall(self, values: Any, limit: float) -> Any:
        """Return N / limit from the values of d and N, transposed if it is wide."""
        matrix = (values[1:] / limit).reshape(self._shape)
        return matrix if self._shape[0] >= self._shape[1] else matrix.T

    def _whatever_the_lag(self, rest: Any, point: Traced, limit: float) -> tuple[Any, Array]:
        """Return an excess that holds for any leading coefficient, and the boxes where it is valid.

        Where a lag vanishes, d and N both vanish at infinite frequency, and no box around that
        corner can close. Divided by the reciprocal frequency they are u + d' and u D + N', for a
        real u and the constant direct gain D. So |d|^2 I - N* N is u^2 A + 2 u B + C, which is
        positive semidefinite for every u if [[A, B], [B, C]] is.
        """
        basis, limits = point.owner.basis, self._polynomials.limits
        assert limits is not None
        ratios = taylor.between(basis, limits[:, :, None], np.zeros((basis.dimension, 1, 1)))
        direct = self._tall(Traced(point.owner, ratios, -1), limit)
        # The powers are one lower, which leaves out a factor j.
        imaginary, real = _values(rest, point[-1:])
        real = -real
        bottom = real[:1] ** 2 + imaginary[:1] ** 2
        x, y = self._tall(real, limit), self._tall(imaginary, limit)
        unit = np.eye(size := x.shape[1])
        along, across = direct.T @ x, direct.T @ y
        a = unit - direct.T @ direct, np.zeros_like(unit)
        b = unit * real[:1] - (along + along.T) / 2, (across.T - across) / 2
        parts = (
            np.vstack((np.hstack((first, mixed)), np.hstack((mixed, last))))
            for first, mixed, last in zip(a, b, _slack(bottom, x, y), strict=True)
        )
        pivots = _pivots(*parts)
        return _negated(pivots[size:], bottom), (pivots[:size].model.bounds[0] > 0).all(axis=0)


def _values(coefficients: Any, omega: Any) -> tuple[Any, Any]:
    """Return the real and imaginary parts of polynomials at j omega, lowest power first."""
    length = coefficients.shape[1]
    powers = np.append(1.0, omega)
    while len(powers) < length:
        powers = np.append(powers, powers[1 : length - len(powers) + 1] * powers[-1:])
    terms = coefficients * (powers[:length] * np.resize([1.0, 1.0, -1.0, -1.0], length))
    return terms[:, ::2].sum(axis=1), terms[:, 1::2].sum(axis=1)


def _slack(bottom: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """Return the two parts of bottom I - N* N, where N = x + j y."""
    cross = x.T @ y
    return np.eye(x.shape[1]) * bottom - (x.T @ x + y.T @ y), cross.T - cross


def _negated(pivots: Any, bottom: Any) -> Any:
    # Only the sign counts, so each box may have a positive factor of its own. Dividing by
    # |d|^2 itself would take several times as many boxes.
    factors = -1 / np.clip(bottom.model.centre, TINY, 1 / TINY)
    return pivots * Traced(bottom.owner, taylor.constant(bottom.owner.basis, factors), -1)


def _may_vanish(value: Any) -> Array:
    """Mark the boxes in which a single value may be zero."""
    low, high = value.model.bounds[:, 0]
    return (low <= 0) & (high >= 0)


def _pivots(real: Any, imaginary: Any) -> Any:
    """Return the pivots of Gaussian elimination on a Hermitian matrix, given by its two parts."""
    pivots = [real[0, :1]]
    while len(real) > 1:
        a, b = real[1:, :1], imaginary[1:, :1]
        c, d = a.T / pivots[-1], b.T / pivots[-1]
        real, imaginary = real[1:, 1:] - (a * c + b * d), imaginary[1:, 1:] - (b * c - a * d)
        pivots.append(real[0, :1])
    return np.concatenate(pivots)


def _on_axis(band: Band, dt: float) -> tuple[float, float]:
    """Return the ends of a band on the imaginary axis of s or w, rounded outwards."""
    if not dt:
        return band[0], math.inf if band[1] >= INFINITE else band[1]
    ends = []
    for end, outwards in zip(band, (1 - 8 * EPS, 1 + 8 * EPS), strict=True):
        angle = end * dt / 2 * outwards
        ends.append(math.tan(angle) * outwards if angle < math.pi / 2 else math.inf)
    return min(ends[0], math.tan(math.pi / 2) / 2), ends[1]
