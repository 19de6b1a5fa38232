"""Guards against code that computes one thing for traced arrays and another for plain ones.

They only ever refuse a function. No bound comes from a sample.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from designopt._arrays import EPS, Array
from designopt.enclosures.trace import UntraceableError
from designopt.enclosures.tracing import Enclosure, enclose

_SAMPLES = 11
# NumPy may sum or solve in another order than the trace does, and so round differently.
_SLACK = 64


def sample_points(lower: Array, upper: Array) -> Array:
    """Return a few fixed, irregular points of some boxes, with two opposite corners."""
    generator = np.random.default_rng(0)
    chosen = generator.integers(len(lower), size=_SAMPLES)
    shares = generator.random((_SAMPLES, lower.shape[1]))
    shares[:2] = [[0], [1]]
    shares[2::2] **= 8  # a sweep over decades does much near its lower end
    lower, upper = lower[chosen], upper[chosen]
    return np.clip(lower * (1 - shares) + upper * shares, lower, upper)


def point_bounds(function: Callable[[Any], Any], points: Array) -> tuple[Array, Enclosure]:
    """Return bounds of shape (2, points, values), and the enclosure that they are from."""
    enclosure = enclose(function, points, points)
    if enclosure.model.is_complex:
        raise UntraceableError("The values must be real numbers; take abs() or .real.")
    return enclosure.model.bounds.transpose(0, 2, 1), enclosure


def require_agreement(bounds: Array, plain: Array) -> None:
    """Refuse a function whose plain values, shape (points, values), lie outside its bounds."""
    if bounds.shape[1:] == plain.shape:
        low, high = bounds
        with np.errstate(all="ignore"):
            slack = _SLACK * (high - low + EPS * np.abs(plain))
            agree = (low - slack <= plain) & (plain <= high + slack) | ~np.isfinite(high - low)
        if agree.all():
            return
    raise UntraceableError(
        "A function that gives other values when it is traced cannot be enclosed. The value at a "
        "point must depend on x and that point alone: not on len(y), on other points (as in "
        "y.max() or np.cumsum(y)), on random numbers, on a cache or on the type of its arguments."
    )


def require_independence(function: Callable[[Any], Any], point: Array, alone: Array) -> None:
    """Refuse a vectorised function whose value at one point is affected by the other points.

    The point is traced between two undefined ones, and anything that touches those is undefined.
    `function` maps points of shape (3, s) to values, and `alone` are the point's own bounds.
    """
    blank = np.full(point.size, np.nan)
    row = np.concatenate((blank, point, blank))[None]
    bounds, enclosure = point_bounds(lambda y: function(y.reshape(3, -1)), row)
    if enclosure.branched or bounds.shape[2] != 3 * alone.shape[1]:
        return
    if np.isnan(bounds.reshape(2, 3, -1)[:, 1])[~np.isnan(alone)].any():
        raise UntraceableError(
            "A value that depends on other index points, as in y.max(), y[0] or np.cumsum(y), "
            "cannot be enclosed. Reduce over axis=1 only, and use constants for the ends of y."
        )
