"""Interval arithmetic on arrays of shape (2, elements, boxes): lower ends, then upper ends.

Ends are rounded outwards, except where the result is seen to be exact. That keeps 1 - t**2 from
going negative at t = 1. An end may be infinite, with 1 / 0 = inf and log 0 = -inf. Both ends are
NaN where the value may be undefined.
"""

from collections.abc import Callable

import numpy as np

from designopt._arrays import EPS, TINY, Array

# The relative error assumed of NumPy's elementary functions: at least 4 units in the last place.
LIBRARY_ERROR = 4 * EPS

SIDES = np.array([-1.0, 1.0]).reshape(2, 1, 1)
_OUTWARDS = SIDES * np.inf
_LARGEST = float(np.finfo(float).max)
_FRACTION = (1 << 52) - 1  # these bits are clear in a power of two, and in zero
_LOW_HALF = (1 << 27) - 1  # with these bits clear in both factors, a product fits in a double


def outwards(ends: Array) -> Array:
    """Move each end to the next double outside."""
    return np.nextafter(ends, _OUTWARDS)


def negative(a: Array) -> Array:
    """Return -a."""
    return -a[::-1]


def add(a: Array, b: Array) -> Array:
    """Return a + b. Knuth's two-sum tells which way each end was rounded."""
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)
    ends = np.where(error * SIDES <= 0, total, outwards(total))
    if np.isfinite(total).all():
        return ends
    return np.where(np.isnan(a + b[::-1]).any(axis=0), np.nan, ends)


def multiply(a: Array, b: Array) -> Array:
    """Return a * b."""
    left, right = a[:, None], b[None]
    first, second = left.view(np.int64), right.view(np.int64)
    inexact = ((first | second) & _LOW_HALF != 0) & (first & _FRACTION != 0)
    ends = _extremes(left * right, inexact & (second & _FRACTION != 0), (left != 0) & (right != 0))
    if np.isfinite(ends).all():
        return ends
    undefined = holds_zero(a) & np.isinf(b).any(axis=0) | holds_zero(b) & np.isinf(a).any(axis=0)
    return np.where(undefined, np.nan, ends)


def divide(a: Array, b: Array) -> Array:
    """Return a / b."""
    left, right = a[:, None], b[None]
    inexact = (right.view(np.int64) & _FRACTION != 0) & (np.abs(left) != np.abs(right))
    ends = _extremes(left / right, inexact, left != 0)
    if not (pole := holds_zero(b)).any():
        return ends
    pole = pole & ~(np.isinf(a).any(axis=0) & np.isinf(b).any(axis=0))  # inf / inf stays NaN
    least = np.where((b[0] == 0) & (b[1] > 0), np.nextafter(1 / b[1], 0), -np.inf)
    return np.where(pole, multiply(a, np.stack((least, np.full_like(least, np.inf)))), ends)


def _extremes(corners: Array, inexact: Array, nonzero: Array) -> Array:
    """Return the least and the greatest of four rounded results, shape (2, 2, ...)."""
    size = np.minimum(np.abs(corners), _LARGEST)
    error = size * EPS * inexact
    low, high = corners - error, corners + error
    if (underflow := (size < TINY) & nonzero).any():
        below = np.signbit(corners)
        low = np.where(underflow, -2 * TINY * below, low)
        high = np.where(underflow, 2 * TINY * ~below, high)
    return np.array((low.min((0, 1), initial=_LARGEST), high.max((0, 1), initial=-_LARGEST)))


def holds_zero(a: Array) -> Array:
    """Return where 0 is in a."""
    return (a[0] <= 0) & (a[1] >= 0)


def absolute(a: Array) -> Array:
    """Return |a|."""
    return np.array((np.maximum(np.maximum(a[0], -a[1]), 0.0), np.abs(a).max(axis=0)))


def hull(a: Array, b: Array) -> Array:
    """Return the least interval that holds a and b."""
    return np.array((np.minimum(a[0], b[0]), np.maximum(a[1], b[1])))


def increasing(function: Callable[[Array], Array], a: Array, exact_at: float) -> Array:
    """Return the image of `a` under a library function that is exact at one argument."""
    values = function(a)
    ends = np.where(a == exact_at, values, _widened(values))
    # The sides of the exact value are known, so that a sign is not lost to underflow.
    pivot = function(np.array(exact_at))
    ends[0] = np.where(a[0] >= exact_at, np.maximum(ends[0], pivot), ends[0])
    ends[1] = np.where(a[1] <= exact_at, np.minimum(ends[1], pivot), ends[1])
    return np.where(np.isnan(values).any(axis=0), np.nan, ends)


def _widened(values: Array) -> Array:
    finite = np.clip(values, -_LARGEST, _LARGEST)
    return finite + SIDES * (np.abs(finite) * (LIBRARY_ERROR + EPS) + TINY)


def wave(a: Array, values: Array, slopes: Array) -> Array:
    """Return the image of `a` under sin or cos, from the `values` and `slopes` at its ends."""
    ends = hull(*(np.where(a[i] == 0, values[i], _widened(values[i][None])) for i in (0, 1)))
    # An interval shorter than pi holds at most one turning point, where the slope changes sign.
    wide = ~(a[1] - a[0] < 3)
    ends[0] = np.where(wide | (slopes[0] < 0) & (slopes[1] > 0), -1.0, ends[0])
    ends[1] = np.where(wide | (slopes[0] > 0) & (slopes[1] < 0), 1.0, ends[1])
    return np.where(np.isfinite(a).all(axis=0), np.clip(ends, -1.0, 1.0), np.nan)
