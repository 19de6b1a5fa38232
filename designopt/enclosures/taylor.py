"""Taylor models of many values over many boxes at once, and their arithmetic.

Floating-point warnings must be off: overflow and NaN are expected, and end as unbounded models.

References
----------
K. Makino and M. Berz, "Taylor models and other validated functional inclusion methods",
International Journal of Pure and Applied Mathematics 4 (2003).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from designopt._arrays import EPS, TINY, Array, Rows
from designopt.enclosures import intervals
from designopt.enclosures.basis import Basis
from designopt.enclosures.intervals import SIDES

ROUNDOFF = EPS / 2
# An error bound is itself a rounded sum of products of positive numbers. This factor covers
# 100,000 roundings in it, and adding TINY covers underflow.
INFLATE = 1 + 2.0**-36
# The total of the shares in an infinite remainder, so that they outweigh finite ones.
_UNBOUNDED_SHARE = 1e100


class Taylor:
    """Values that each lie within `remainder` of a polynomial in a box's scaled coordinates.

    The coordinates run over [-1, 1]. A model is never changed once it is made. Its last two axes
    are the elements and the boxes, and either may have length 1 and be broadcast.

    Attributes
    ----------
    coefficients : ndarray, shape (monomials, elements, boxes)
        Real or complex.
    remainder : ndarray, shape (elements, boxes)
        A radius. Where it is finite, the value is defined and finite all over the box.
    shares : ndarray, shape (coordinates, elements, boxes)
        The part of the remainder that is due to each coordinate's width; the rest is round-off.
        Shares steer the search, and no bound rests on them.
    bounds : ndarray of shape (2, elements, boxes), or None
        An interval that also holds a real value; NaN where that may be undefined.
    """

    __slots__ = ("_norms", "basis", "bounds", "coefficients", "remainder", "shares")

    def __init__(
        self, basis: Basis, coefficients: Array, remainder: Array, shares: Array, bounds: Any = None
    ) -> None:
        self.basis, self.coefficients, self.remainder = basis, coefficients, remainder
        self.shares, self.bounds = shares, bounds
        self._norms: Array | None = None

    @property
    def is_complex(self) -> bool:
        """Whether the values are complex."""
        return self.coefficients.dtype.kind == "c"

    @property
    def centre(self) -> Array:
        """The constant coefficient."""
        return self.coefficients[0]

    @property
    def norms(self) -> Array:
        """Sums of the coefficients' moduli: by degree, then `variation`, then `weights`."""
        if self._norms is None:
            count, elements, boxes = self.coefficients.shape
            moduli = np.abs(self.coefficients).reshape(count, elements * boxes)
            sums = self.basis.summaries[:, :count].dot(moduli)
            self._norms = sums.reshape(len(sums), elements, boxes)
        return self._norms

    @property
    def variation(self) -> Array:
        """How far the polynomial can be from its centre, but for rounding."""
        return self.norms[self.basis.order + 1]

    @property
    def weights(self) -> Array:
        """Each coordinate's part of `variation`."""
        return self.norms[self.basis.order + 2 :]

    @property
    def reach(self) -> Array:
        """A bound on the value's distance from the centre."""
        return (self.variation + self.remainder) * INFLATE

    @property
    def spread(self) -> Array:
        """Each coordinate's part of `reach`."""
        return self.weights + self.shares

    def take(self, elements: Rows) -> "Taylor":
        """Return the models of some elements."""
        bounds = None if self.bounds is None else self.bounds.take(elements, 1)
        return Taylor(
            self.basis, self.coefficients.take(elements, 1), self.remainder.take(elements, 0),
            self.shares.take(elements, 1), bounds,
        )  # fmt: skip


def constant(basis: Basis, values: Any) -> Taylor:
    """Return the model of exact numbers: one, or shape (elements, boxes)."""
    values = np.array(values, complex if np.iscomplexobj(values) else float, ndmin=2)
    finite = np.isfinite(values)
    return Taylor(
        basis, np.where(finite, values, 0)[None], np.where(finite, 0.0, np.inf),
        np.zeros((basis.dimension, *values.shape)),
        None if values.dtype.kind == "c" else np.array((values, values)),
    )  # fmt: skip


def between(basis: Basis, bounds: Array, spread: Array) -> Taylor:
    """Return the model of real values that are only known to lie in `bounds`."""
    centre, radius = _centred(bounds)
    return Taylor(basis, centre[None], radius, apportion(radius, spread), bounds)


def disc(basis: Basis, radius: Array, spread: Array) -> Taylor:
    """Return the model of complex values that are only known to be at most `radius` in modulus."""
    radius = np.where(radius < np.inf, radius, np.inf)
    return Taylor(basis, np.zeros((1, *radius.shape), complex), radius, apportion(radius, spread))


def coordinates(basis: Basis, lower: Array, upper: Array, varying: Rows) -> Taylor:
    """Return the models of the coordinates of boxes, whose corners have shape (boxes, size).

    Those in `varying` become the basis's coordinates.
    """
    bounds = np.array((lower.T, upper.T))
    centre, radius = _centred(bounds)
    coefficients = np.zeros((1 + basis.dimension, *centre.shape))
    coefficients[0] = centre
    coefficients[1 + np.arange(basis.dimension), varying] = radius[varying]
    radius[varying] = 0.0
    return Taylor(basis, coefficients, radius, np.zeros_like(coefficients[1:]), bounds)


def unscaled(corners: Array, scaled: Array, side: float) -> Array:
    """Return the points at scaled coordinates, rounded down or up if `side` is -1 or 1."""
    centre, radius = _centred(corners)
    error = 2 * EPS * (np.abs(centre) + radius) + TINY
    points = centre + radius * scaled + side * error
    return np.clip(np.where(np.isnan(points), corners[int(side > 0)], points), *corners)


def _centred(bounds: Array) -> tuple[Array, Array]:
    centre = bounds[0] / 2 + bounds[1] / 2
    radius = np.maximum(bounds[1] - centre, centre - bounds[0]) * INFLATE
    finite = radius < np.inf
    return np.where(finite, centre, 0.0), np.where(finite, radius, np.inf)


def apportion(error: Array, spread: Array) -> Array:
    """Divide an error among the coordinates, in proportion to `spread`."""
    return spread / (spread.sum(axis=0) + TINY) * np.fmin(error, _UNBOUNDED_SHARE)


def settled(model: Taylor, bounds: Array | None, *operands: Taylor) -> Taylor:
    """Finish the result of an operation, given an interval that also holds it, if one is known.

    A real model starts again from the interval where that is narrower than its remainder. This is
    what bounds a spike that is far narrower than the box.
    """
    reach = model.reach
    sound = reach + model.norms[0] < np.inf
    if model.is_complex:
        if sound.all():
            return model
        return select(sound, model, disc(model.basis, reach + np.inf, _blame(model, operands)))
    own = intervals.outwards(model.centre + SIDES * reach)
    if bounds is None:
        bounds = np.where(sound, own, np.nan)
    else:
        own = np.where(sound, own, SIDES * np.inf)
        bounds = np.array((np.maximum(own[0], bounds[0]), np.minimum(own[1], bounds[1])))
    result = Taylor(model.basis, model.coefficients, model.remainder, model.shares, bounds)
    result._norms = model.norms
    keep = sound & (2 * model.remainder <= bounds[1] - bounds[0])
    if keep.all():
        return result
    blame = _blame(model, operands)
    centre, radius = _centred(bounds)
    due = np.where(radius < np.inf, np.fmin(radius, np.where(sound, blame.sum(0), np.inf)), radius)
    return select(
        keep, result, Taylor(model.basis, centre[None], radius, apportion(due, blame), bounds)
    )


def _blame(model: Taylor, operands: Sequence[Taylor]) -> Array:
    """Each coordinate's part in a model's width; in its operands' width, if the model broke."""
    spread = model.spread
    known = spread.sum(axis=0) + model.remainder < np.inf
    return spread if known.all() else np.where(known, spread, sum(x.spread for x in operands))


def widened(model: Taylor, error: Array, spread: Array | None = None) -> Taylor:
    """Add to the remainder, and leave the model to be settled. Without `spread` it is round-off."""
    shares = model.shares if spread is None else model.shares + apportion(error, spread)
    remainder = (model.remainder + error) * INFLATE + TINY
    result = Taylor(model.basis, model.coefficients, remainder, shares)
    result._norms = model._norms
    return result


def _padded(coefficients: Array, count: int) -> Array:
    if len(coefficients) == count:
        return coefficients
    padded = np.zeros((count, *coefficients.shape[1:]), coefficients.dtype)
    padded[: len(coefficients)] = coefficients
    return padded


def select(mask: Array, a: Taylor, b: Taylor) -> Taylor:
    """Return `a` for the elements and boxes in `mask`, and `b` for the others."""
    count = max(len(a.coefficients), len(b.coefficients))
    real = a.bounds is not None and b.bounds is not None
    return Taylor(
        a.basis,
        np.where(mask, _padded(a.coefficients, count), _padded(b.coefficients, count)),
        np.where(mask, a.remainder, b.remainder),
        np.where(mask, a.shares, b.shares),
        np.where(mask, a.bounds, b.bounds) if real else None,
    )


def concatenate(models: Sequence[Taylor], boxes: int = 1) -> Taylor:
    """Return the elements of several models, one after the other, for at least `boxes` boxes."""
    count = max(len(each.coefficients) for each in models)
    boxes = max(boxes, *(each.remainder.shape[1] for each in models))

    def joined(arrays: list[Array]) -> Array:
        full = [a if a.shape[-1] == boxes else a.repeat(boxes, -1) for a in arrays]
        return np.concatenate(full, axis=-2)

    real = all(each.bounds is not None for each in models)
    return Taylor(
        models[0].basis,
        joined([_padded(each.coefficients, count) for each in models]),
        joined([each.remainder for each in models]),
        joined([each.shares for each in models]),
        joined([each.bounds for each in models]) if real else None,
    )


def raw_sum(a: Taylor, b: Taylor) -> Taylor:
    """Return a + b, to be settled."""
    count = max(len(a.coefficients), len(b.coefficients))
    coefficients = _padded(a.coefficients, count) + _padded(b.coefficients, count)
    model = Taylor(a.basis, coefficients, a.remainder, a.shares)
    rounding = ROUNDOFF * (model.norms[0] + model.variation)
    model.remainder = (a.remainder + b.remainder + rounding) * INFLATE + TINY
    model.shares = a.shares + b.shares + ROUNDOFF * model.weights
    return model


def raw_product(a: Taylor, b: Taylor) -> Taylor:
    """Return a * b, to be settled."""
    basis, order = a.basis, a.basis.order
    coefficients = basis.product(a.coefficients, b.coefficients)
    size_a, size_b = a.norms[0] + a.variation, b.norms[0] + b.variation
    # A complex product errs by less than 3 roundoffs, and each further term of a sum adds one.
    single = ROUNDOFF * (3 if a.is_complex and b.is_complex else 1)
    summed = single + ROUNDOFF * basis.most_terms
    rounding = a.norms[0] * b.norms[0] * single
    rounding += (a.norms[0] * b.variation + a.variation * size_b) * summed
    whole_a, whole_b = size_a + a.remainder, size_b + b.remainder
    remainder = a.remainder * whole_b + b.remainder * size_a + rounding
    shares = (a.shares + summed * a.weights) * whole_b + (b.shares + summed * b.weights) * whole_a
    if basis.degrees[len(a.coefficients) - 1] + basis.degrees[len(b.coefficients) - 1] > order:
        dropped, tail = 0.0, 0.0
        for degree in range(1, order + 1):
            tail = tail + b.norms[order + 1 - degree]
            dropped = dropped + a.norms[degree] * tail
        remainder += dropped
        parts = a.weights / (a.variation + TINY) + b.weights / (b.variation + TINY)
        shares += parts * (dropped / 2)
    return Taylor(basis, coefficients, remainder * INFLATE + TINY, shares)


def add(a: Taylor, b: Taylor) -> Taylor:
    """Return a + b."""
    real = not (a.is_complex or b.is_complex)
    return settled(raw_sum(a, b), intervals.add(a.bounds, b.bounds) if real else None, a, b)


def total(a: Taylor, count: int) -> Taylor:
    """Return the sums of `count` rows, into which the elements divide, added pairwise."""

    def rows(array: Array) -> Array:
        return array.reshape(len(array), count, array.shape[1] // count, array.shape[2])

    def pairwise(array: Array, plus: Callable[[Array, Array], Array]) -> Array:
        length, width = count, array.shape[1] // count
        while length > 1:
            half = length // 2 * width
            pairs = plus(array[:, :half], array[:, half : 2 * half])
            array = np.hstack((pairs, array[:, 2 * half :])) if length % 2 else pairs
            length -= length // 2
        return array

    rounding = ROUNDOFF * (count - 1).bit_length()  # each term passes through so many additions
    errors = a.remainder + rounding * (a.norms[0] + a.variation)
    remainder = pairwise(errors[None], np.add)[0] * INFLATE + TINY
    shares = rows(a.shares + rounding * a.weights).sum(axis=1)
    model = Taylor(a.basis, pairwise(a.coefficients, np.add), remainder, shares)
    bounds = None if a.is_complex else pairwise(a.bounds, intervals.add)
    terms = Taylor(a.basis, np.zeros_like(remainder)[None], remainder, rows(a.spread).sum(axis=1))
    return settled(model, bounds, terms)


def negative(a: Taylor) -> Taylor:
    """Return -a."""
    bounds = None if a.bounds is None else intervals.negative(a.bounds)
    return Taylor(a.basis, -a.coefficients, a.remainder, a.shares, bounds)


def subtract(a: Taylor, b: Taylor) -> Taylor:
    """Return a - b."""
    return add(a, negative(b))


def multiply(a: Taylor, b: Taylor) -> Taylor:
    """Return a * b; a square, which is never negative, if they are one object."""
    if a.is_complex or b.is_complex:
        return settled(raw_product(a, b), None, a, b)
    ends = [intervals.absolute(a.bounds)] * 2 if a is b else [a.bounds, b.bounds]
    return settled(raw_product(a, b), intervals.multiply(*ends), a, b)


def real(a: Taylor) -> Taylor:
    """Return the real part."""
    return _part(a, a.coefficients.real) if a.is_complex else a


def imag(a: Taylor) -> Taylor:
    """Return the imaginary part."""
    if a.is_complex:
        return _part(a, a.coefficients.imag)
    return between(a.basis, np.where(np.isnan(a.bounds), np.nan, 0.0), a.spread)


def _part(a: Taylor, coefficients: Array) -> Taylor:
    return settled(Taylor(a.basis, coefficients.copy(), a.remainder, a.shares), None, a)


def conjugate(a: Taylor) -> Taylor:
    """Return the complex conjugate."""
    return Taylor(a.basis, a.coefficients.conj(), a.remainder, a.shares) if a.is_complex else a


def as_complex(a: Taylor) -> Taylor:
    """Return the same values as complex numbers."""
    return Taylor(a.basis, a.coefficients.astype(complex), a.remainder, a.shares)
