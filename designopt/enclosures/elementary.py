"""Taylor models of the elementary functions, real and complex.

Each is a series about the model's centre with a bound on its tail, or is composed of such. A real
result is also held by the function's image of an interval, which serves where the series diverges.
"""

from collections.abc import Callable, Sequence
from math import factorial, prod
from typing import Any

import numpy as np

from designopt._arrays import EPS, TINY, Array
from designopt.enclosures import intervals
from designopt.enclosures.intervals import LIBRARY_ERROR, SIDES
from designopt.enclosures.piecewise import magnitude
from designopt.enclosures.taylor import (
    INFLATE,
    Taylor,
    add,
    as_complex,
    between,
    conjugate,
    constant,
    disc,
    imag,
    multiply,
    negative,
    raw_product,
    raw_sum,
    real,
    select,
    settled,
    subtract,
    widened,
)

# A coefficient of a series comes from at most two library calls and a few roundings.
_COEFFICIENT_ERROR = 4 * LIBRARY_ERROR
# Between these moduli a complex reciprocal neither overflows nor underflows on the way.
_SMALLEST, _LARGEST = 1e-290, 1e290
# Nearer than this to its radius of convergence, a series is of no use.
_WIDEST_RATIO = 0.9
_SINC_TERMS = 10  # for |pi t| <= 1 the next term, 1 / 21!, is below round-off


def _number(like: Taylor, value: Any) -> Taylor:
    return constant(like.basis, value)


def rounded(like: Taylor, value: float) -> Taylor:
    """Return the model of a constant, such as log 10, of which `value` is a close double."""
    bounds = value + SIDES * abs(value) * (LIBRARY_ERROR + EPS)
    return between(like.basis, bounds, np.zeros((like.basis.dimension, 1, 1)))


def _offset(a: Taylor) -> Taylor:
    """Return `a` less its centre."""
    coefficients = a.coefficients.copy()
    coefficients[0] = 0
    return Taylor(a.basis, coefficients, a.remainder, a.shares)


def _terms(a: Taylor) -> int:
    """The number of terms of a series in `a`, and so the power in its tail."""
    return 1 + (a.basis.order if len(a.coefficients) > 1 else 1)


def _series(offset: Taylor, coefficients: Sequence[Any], tail: Array, rounding: Any) -> Taylor:
    """Sum a power series by Horner's rule. `rounding` is the error of its first coefficient."""
    total, sizes, reach = _number(offset, coefficients[-1]), 0.0, offset.reach
    for lower, higher in zip(coefficients[-2::-1], coefficients[:0:-1], strict=True):
        total = raw_sum(raw_product(total, offset), _number(offset, lower))
        sizes = (sizes + np.abs(higher) * _COEFFICIENT_ERROR + TINY) * reach
    return widened(widened(total, tail + sizes, offset.spread), rounding)


def _scaled(a: Taylor, factor: Array, error: float) -> Taylor:
    """Return `a` times numbers that are known to a relative `error`."""
    return raw_product(a, widened(_number(a, factor), np.abs(factor) * error))


def _relative(a: Taylor) -> tuple[Taylor, Array]:
    """Return w with a = centre (1 + w), and a bound on |w|: NaN unless series in w converge."""
    ratio = _scaled(_offset(a), 1 / a.centre, LIBRARY_ERROR if a.is_complex else EPS)
    usable = (ratio.reach < _WIDEST_RATIO) & (a.norms[0] > _SMALLEST) & (a.norms[0] < _LARGEST)
    return ratio, np.where(usable, ratio.reach, np.nan)


def _raw_reciprocal(a: Taylor) -> Taylor:
    (ratio, reach), terms = _relative(a), _terms(a)
    series = _series(ratio, [(-1.0) ** k for k in range(terms)], reach**terms / (1 - reach), 0.0)
    return _scaled(series, 1 / a.centre, LIBRARY_ERROR if a.is_complex else EPS)


def divide(a: Taylor, b: Taylor) -> Taylor:
    """Return a / b."""
    bounds = None if a.is_complex or b.is_complex else intervals.divide(a.bounds, b.bounds)
    if len(b.coefficients) == 1 and not b.is_complex and not b.remainder.any():
        # A subnormal reciprocal errs by less than the TINY that `widened` adds.
        return settled(_scaled(a, 1 / b.centre, EPS / 2), bounds, a)
    inverse = _raw_reciprocal(b)
    own = None if b.is_complex else intervals.divide(np.ones((2, 1, 1)), b.bounds)
    inverse = settled(inverse, own, b)
    return settled(raw_product(a, inverse), bounds, a, inverse)


def reciprocal(a: Taylor) -> Taylor:
    """Return 1 / a."""
    return divide(_number(a, 1.0), a)


def _raw_sqrt(a: Taylor) -> Taylor:
    (ratio, reach), terms = _relative(a), _terms(a)
    binomials = [prod(0.5 - j for j in range(k)) / factorial(k) for k in range(terms + 1)]
    # The binomial coefficients fall in size, so a geometric series bounds the tail.
    tail = abs(binomials.pop()) * reach**terms / (1 - reach)
    return _scaled(_series(ratio, binomials, tail, 0.0), np.sqrt(a.centre), EPS / 2)


def sqrt(a: Taylor) -> Taylor:
    """Return the principal square root."""
    if a.is_complex:
        return power(a, _number(a, 0.5))
    bounds = np.maximum(intervals.increasing(np.sqrt, a.bounds, 1.0), 0.0)
    return settled(_raw_sqrt(a), np.where(a.bounds == 0, 0 * bounds, bounds), a)


def absolute(a: Taylor) -> Taylor:
    """Return |a|."""
    if not a.is_complex:
        return magnitude(a)
    size = a.norms[0]
    bounds = np.maximum(size + SIDES * ((a.reach + LIBRARY_ERROR * size) * INFLATE + TINY), 0.0)
    bounds = np.where(a.remainder < np.inf, bounds * (1 + 2 * EPS * SIDES), np.nan)
    square = raw_product(a, conjugate(a))
    square = Taylor(a.basis, square.coefficients.real.copy(), square.remainder, square.shares)
    return settled(_raw_sqrt(square), bounds, a)


def exp(a: Taylor) -> Taylor:
    """Return e to the power a."""
    terms, size = _terms(a), np.exp(a.centre.real)
    value, error = size, LIBRARY_ERROR
    if a.is_complex:
        value = size * (np.cos(a.centre.imag) + 1j * np.sin(a.centre.imag))
        error = 2 * LIBRARY_ERROR + EPS
    exponent = real(a).bounds if a.is_complex else a.bounds
    # The tail is bounded by the largest value between the centre and the argument.
    top = np.exp(np.maximum(exponent[1], a.centre.real)) * INFLATE + TINY
    tail = top * (a.reach**terms / factorial(terms) + TINY)
    model = _series(_offset(a), [value / factorial(k) for k in range(terms)], tail, error * size)
    if a.is_complex:
        return _or_disc(settled(model, None, a), top, a)
    return settled(model, np.maximum(intervals.increasing(np.exp, a.bounds, 0.0), 0.0), a)


def _or_disc(model: Taylor, radius: Array, a: Taylor) -> Taylor:
    """Return a complex model or, where that is smaller, a disc about 0 that holds the values."""
    smaller = radius < model.remainder
    return select(smaller, disc(a.basis, radius, a.spread), model) if smaller.any() else model


def _raw_log(a: Taylor, value: Array, rounding: Array) -> Taylor:
    (ratio, reach), terms = _relative(a), _terms(a)
    coefficients = [value, *(-((-1.0) ** k) / k for k in range(1, terms))]
    return _series(ratio, coefficients, reach**terms / (terms * (1 - reach)), rounding)


def log(a: Taylor) -> Taylor:
    """Return the principal logarithm."""
    if a.is_complex:
        return add(log(absolute(a)), multiply(_number(a, 1j), angle(a)))
    value = np.log(a.centre)
    model = _raw_log(a, value, LIBRARY_ERROR * np.abs(value))
    return settled(model, intervals.increasing(np.log, a.bounds, 1.0), a)


def angle(a: Taylor) -> Taylor:
    """Return the argument, in [-pi, pi]. On the negative real axis, it covers both."""
    a = as_complex(a)
    value = np.arctan2(a.centre.imag, a.centre.real)
    off_cut = (real(a).bounds[0] > 0) & (a.centre.real > 0) | (
        (imag(a).bounds * np.sign(a.centre.imag)).min(axis=0) > 0
    )
    model = _raw_log(a, 1j * value, np.where(off_cut, LIBRARY_ERROR * np.abs(value), np.inf))
    model = Taylor(a.basis, model.coefficients.imag.copy(), model.remainder, model.shares)
    turn = np.where(a.remainder < np.inf, SIDES * np.nextafter(np.pi, 4), np.nan)
    return settled(model, turn, a)


def arctan2(y: Taylor, x: Taylor) -> Taylor:
    """Return the angle of the point (x, y)."""
    model = angle(add(x, multiply(_number(y, 1j), y)))
    right = x.bounds[0] > 0
    slopes = intervals.increasing(np.arctan, intervals.divide(y.bounds, x.bounds), 0.0)
    return settled(model, np.where(right, slopes, model.bounds), x, y)


def hypot(a: Taylor, b: Taylor) -> Taylor:
    """Return the length of (a, b)."""
    return sqrt(add(multiply(a, a), multiply(b, b)))


def _wave(a: Taylor, quarter_turns: int) -> Taylor:
    """Return sin(a + quarter_turns pi / 2) of a real a."""

    def derivatives(at: Array) -> list[Array]:
        sine, cosine = np.sin(at), np.cos(at)
        return [sine, cosine, -sine, -cosine, sine][quarter_turns:][:4]

    terms, cycle = _terms(a), derivatives(a.centre)
    coefficients = [cycle[k % 4] / factorial(k) for k in range(terms)]
    tail = a.reach**terms / factorial(terms)
    model = _series(_offset(a), coefficients, tail, LIBRARY_ERROR * np.abs(cycle[0]))
    return settled(model, intervals.wave(a.bounds, *derivatives(a.bounds)[:2]), a)


def sin(a: Taylor) -> Taylor:
    """Return the sine."""
    if a.is_complex:
        return multiply(_number(a, -1j), sinh(multiply(_number(a, 1j), a)))
    return _wave(a, 0)


def cos(a: Taylor) -> Taylor:
    """Return the cosine."""
    return cosh(multiply(_number(a, 1j), a)) if a.is_complex else _wave(a, 1)


def tan(a: Taylor) -> Taylor:
    """Return the tangent."""
    return divide(sin(a), cos(a))


def _monotone(model: Taylor, function: Callable, a: Taylor, exact_at: float = 0.0) -> Taylor:
    """Tighten the model of an increasing function, if it is real."""
    if a.is_complex:
        return model
    return settled(model, intervals.increasing(function, a.bounds, exact_at), a)


def sinh(a: Taylor) -> Taylor:
    """Return the hyperbolic sine."""
    return _monotone(multiply(subtract(exp(a), exp(negative(a))), _number(a, 0.5)), np.sinh, a)


def cosh(a: Taylor) -> Taylor:
    """Return the hyperbolic cosine."""
    model = multiply(add(exp(a), exp(negative(a))), _number(a, 0.5))
    if a.is_complex:
        return model
    return settled(model, intervals.increasing(np.cosh, intervals.absolute(a.bounds), 0.0), a)


def _odd(function: Callable[[Taylor], Taylor], a: Taylor) -> Taylor:
    """Evaluate an odd function by a formula that is accurate in the right half-plane."""
    left = a.centre.real < 0
    value = function(select(left, negative(a), a))
    return select(left, negative(value), value)


def tanh(a: Taylor) -> Taylor:
    """Return the hyperbolic tangent."""

    def formula(a: Taylor) -> Taylor:
        one, two = _number(a, 1.0), _number(a, 2.0)
        return subtract(divide(two, add(one, exp(multiply(a, negative(two))))), one)

    return _monotone(_odd(formula, a), np.tanh, a)


def expm1(a: Taylor) -> Taylor:
    """Return exp(a) - 1."""
    return _monotone(subtract(exp(a), _number(a, 1.0)), np.expm1, a)


def log1p(a: Taylor) -> Taylor:
    """Return log(1 + a)."""
    return _monotone(log(add(a, _number(a, 1.0))), np.log1p, a)


def arctan(a: Taylor) -> Taylor:
    """Return the inverse tangent of a real a."""
    return _monotone(angle(add(_number(a, 1.0), multiply(_number(a, 1j), a))), np.arctan, a)


def _cosine_of_arcsin(a: Taylor) -> Taylor:
    return sqrt(multiply(subtract(_number(a, 1.0), a), add(_number(a, 1.0), a)))


def arcsin(a: Taylor) -> Taylor:
    """Return the inverse sine of a real a."""
    return _monotone(arctan2(a, _cosine_of_arcsin(a)), np.arcsin, a)


def arccos(a: Taylor) -> Taylor:
    """Return the inverse cosine of a real a."""
    bounds = intervals.increasing(lambda v: -np.arccos(v), a.bounds, 1.0)
    return settled(arctan2(_cosine_of_arcsin(a), a), intervals.negative(bounds), a)


def arcsinh(a: Taylor) -> Taylor:
    """Return the inverse hyperbolic sine of a real a."""
    return _monotone(_odd(lambda v: log(add(v, hypot(v, _number(v, 1.0)))), a), np.arcsinh, a)


def arccosh(a: Taylor) -> Taylor:
    """Return the inverse hyperbolic cosine of a real a."""
    root = sqrt(multiply(subtract(a, _number(a, 1.0)), add(a, _number(a, 1.0))))
    return _monotone(log(add(a, root)), np.arccosh, a, 1.0)


def arctanh(a: Taylor) -> Taylor:
    """Return the inverse hyperbolic tangent of a real a."""
    return _monotone(
        multiply(subtract(log1p(a), log1p(negative(a))), _number(a, 0.5)), np.arctanh, a
    )


def cbrt(a: Taylor) -> Taylor:
    """Return the real cube root."""
    return _monotone(_odd(lambda v: exp(divide(log(v), _number(v, 3.0))), a), np.cbrt, a)


def sinc(a: Taylor) -> Taylor:
    """Return sin(v) / v, and 1 at 0, for v = np.pi * a and a real a."""
    v = multiply(a, _number(a, np.pi))
    model = divide(sin(v), v)
    if (near := np.abs(v.bounds).max(axis=0) <= 1).any():
        square = multiply(v, v)
        coefficients = [(-1.0) ** k / factorial(2 * k + 1) for k in range(_SINC_TERMS)]
        series = _number(a, coefficients.pop())
        for each in reversed(coefficients):
            series = raw_sum(raw_product(series, square), _number(a, each))
        # One EPS covers the tail and the rounding of the coefficients, which sum to below 0.2.
        model = select(near, settled(widened(series, np.array(EPS)), None, a), model)
    limits = np.where(np.isfinite(v.bounds).all(axis=0), np.reshape([-0.22, 1], (2, 1, 1)), np.nan)
    limits = np.array((np.maximum(limits[0], np.fmax(model.bounds[0], -1)),
                       np.minimum(limits[1], np.fmin(model.bounds[1], 1))))  # fmt: skip
    return settled(model, limits, a)


def power(a: Taylor, b: Taylor) -> Taylor:
    """Return a to the power b. As in NumPy, a negative real a needs a whole b."""
    whole = np.zeros((1, 1), bool)
    if not b.is_complex:
        exponent = b.bounds[0]
        whole = (
            (exponent == b.bounds[1]) & (exponent == np.rint(exponent)) & (abs(exponent) < 2**31)
        )
    if whole.any():
        result = _whole_power(a, np.where(whole, exponent, 0).astype(np.int64))
        if whole.all():
            return result
    general = exp(multiply(b, log(as_complex(a) if b.is_complex else a)))
    if a.is_complex and not b.is_complex:
        # This bound also holds at 0 and across the cut, where the logarithm has no model.
        top = power(absolute(a), b).bounds[1]
        general = _or_disc(general, top, a)
    return select(whole, result, general) if whole.any() else general


def _whole_power(a: Taylor, exponents: Array) -> Taylor:
    """Raise to whole powers by repeated squaring."""
    if (exponents < 0).any():
        a = select(exponents < 0, reciprocal(a), a)
    remaining, result = np.abs(exponents), None
    one = select(
        a.remainder == np.inf if a.is_complex else np.isnan(a.bounds[0]), a, _number(a, 1.0)
    )
    while remaining.any():
        if (odd := remaining % 2 == 1).any():
            product = a if result is None else multiply(result, a)
            result = product if odd.size == 1 else select(odd, product, result or one)
        remaining = remaining // 2
        if remaining.any():
            a = multiply(a, a)
    return result or one
