"""Parabolas through a point and two neighbours on each of its lines."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np

from designopt._arrays import EPS, GOLDEN, Array, Rows
from designopt.problems.derivatives.directions import Directions

Evaluate: TypeAlias = Callable[[Iterable[Array]], Iterator[Any]]


@attrs.frozen(eq=False)
class Parabolas:
    """Arrays with a row for each of some lines and, if they are matrices, a column per piece."""

    lines: Rows
    step: Array  # the length of the first step
    two_sided: Array  # whether the first step went up and the second down
    first: Array  # the difference quotients of the two steps
    second: Array
    slopes: Array  # at the point
    bends: Array  # the size of the second differences
    failed: Array  # whether a step met an undefined value


def fit_parabolas(
    evaluate: Evaluate,
    directions: Directions,
    values: Array,
    lines: Rows,
    step: Array,
    limits: tuple[Array, Array],
    skewed: Array,
) -> Parabolas:
    """Step to both sides along each of `lines`, or twice to one side if its `limits` are near.

    Where the steps are `skewed` their ratio is irrational, so that they are rounded differently.
    """
    centre, low, high = directions.x[lines], limits[0][lines], limits[1][lines]
    above, below = high - centre, centre - low
    two_sided = np.minimum(above, below) >= step
    step = np.where(two_sided, step, np.minimum(step, np.maximum(above, below) / 2))
    signed = np.where(two_sided | (above >= below), step, -step)
    near = np.clip(centre + signed, low, high)
    ratio = np.where(two_sided, np.where(skewed, -GOLDEN, -1.0), 2.0)
    far = np.clip(centre + signed * ratio, low, high)

    results = evaluate(
        directions.point(line, ends[k])
        for k, line in enumerate(lines.tolist())
        for ends in (near, far)
    )
    first, second = np.empty((2, lines.size, values.size))
    for k in range(lines.size):
        first[k], second[k] = next(results), next(results)
    a, b = (near - centre)[:, None], (far - centre)[:, None]
    for quotients, length in ((first, a), (second, b)):
        quotients -= values
        quotients /= length
    if not (defined := np.isfinite(values)).all():
        first[:, ~defined] = second[:, ~defined] = 0.0
    bends = second - first
    bends *= a / (b - a)
    slopes = first - bends
    bends *= 2 * a
    np.abs(bends, out=bends)

    failed: Any = ~np.isfinite(slopes).all(axis=1)
    if failed.any():
        slopes[failed] = bends[failed] = 0.0
        # Bounds a few units in the last place apart leave no room for a difference.
        failed &= (near != centre) & (far != near) | (high - low > 8 * EPS * np.abs(centre))
    return Parabolas(lines, step, two_sided, first, second, slopes, bends, failed)
