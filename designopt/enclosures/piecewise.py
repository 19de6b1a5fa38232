"""Taylor models of comparisons, choices, kinks and jumps.

A condition is a real model whose bounds are [0, 0], [1, 1] or, where the box holds both cases,
[0, 1]. Whatever depends on a value that may be undefined may be undefined too.
"""

from collections.abc import Callable

import numpy as np

from designopt._arrays import Array
from designopt.enclosures import intervals
from designopt.enclosures.taylor import (
    INFLATE,
    Taylor,
    between,
    constant,
    negative,
    raw_product,
    raw_sum,
    select,
    settled,
    subtract,
    widened,
)


def _condition(gap: Taylor, always: Array, never: Array) -> Taylor:
    bounds = np.where(np.isnan(gap.bounds), np.nan, np.array((always, ~never), float))
    return between(gap.basis, bounds, gap.spread)


def less(a: Taylor, b: Taylor) -> Taylor:
    """Return the condition a < b."""
    gap = subtract(a, b)
    return _condition(gap, gap.bounds[1] < 0, gap.bounds[0] >= 0)


def equal(a: Taylor, b: Taylor) -> Taylor:
    """Return the condition a == b."""
    gap = subtract(a, b)
    return _condition(gap, (gap.bounds == 0).all(axis=0), ~intervals.holds_zero(gap.bounds))


def opposite(a: Taylor) -> Taylor:
    """Return the condition that `a` does not hold."""
    return between(a.basis, 1 - a.bounds[::-1], a.spread)


def both(a: Taylor, b: Taylor) -> Taylor:
    """Return the condition that `a` and `b` hold."""
    return between(a.basis, np.minimum(a.bounds, b.bounds), a.spread + b.spread)


def either(a: Taylor, b: Taylor) -> Taylor:
    """Return the condition that `a` or `b` holds."""
    return between(a.basis, np.maximum(a.bounds, b.bounds), a.spread + b.spread)


def where(condition: Taylor, a: Taylor, b: Taylor) -> Taylor:
    """Return `a` where the condition holds, and `b` elsewhere."""
    always, never = condition.bounds[0] == 1, condition.bounds[1] == 0
    chosen = select(always, a, b)
    if (decided := always | never).all():
        return chosen
    bounds = None
    if not chosen.is_complex:
        bounds = intervals.hull(a.bounds, b.bounds) + 0 * condition.bounds
    mixed = raw_sum(b, raw_product(condition, raw_sum(a, negative(b))))
    return select(decided, chosen, settled(mixed, bounds, condition, a, b))


def maximum(a: Taylor, b: Taylor) -> Taylor:
    """Return the larger of a and b."""
    return _larger(a, b, np.maximum(a.bounds, b.bounds))


def minimum(a: Taylor, b: Taylor) -> Taylor:
    """Return the smaller of a and b."""
    return negative(maximum(negative(a), negative(b)))


def magnitude(a: Taylor) -> Taylor:
    """Return |a| of a real a."""
    return _larger(a, negative(a), intervals.absolute(a.bounds))


def _larger(a: Taylor, b: Taylor, bounds: Array) -> Taylor:
    gap = subtract(a, b)
    low, high = gap.bounds
    chosen = select(low >= 0, a, b)
    if (decided := (low >= 0) | (high <= 0)).all():
        return chosen
    # For any slope in [0, 1], max(gap, 0) - slope * gap lies between 0 and its value at an end.
    slope = np.clip(high / (high - low), 0.0, 1.0)
    half = np.maximum(-slope * low, (1 - slope) * high) * (INFLATE / 2)
    line = raw_sum(raw_product(gap, constant(a.basis, slope)), constant(a.basis, half))
    mixed = widened(raw_sum(b, line), half, gap.spread)
    return select(decided, chosen, settled(mixed, bounds, a, b))


def stepped(function: Callable[[Array], Array], a: Taylor) -> Taylor:
    """Return an exact, non-decreasing step function of `a`, such as floor or sign."""
    return between(a.basis, function(a.bounds), a.spread)
