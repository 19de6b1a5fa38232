"""Derivatives by differences that stay inside the bounds and choose their own steps.

A fixed step would tie the answer to the user's units. Each variable's step is instead steered so
that the second difference it produces is a set multiple of the round-off, or of the noise when the
function turns out to have some.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias

import attrs
import numpy as np

from designopt._arrays import EPS, TINY, Array, require_dense_size
from designopt.problems.context import Context, counted_map, family

Function: TypeAlias = Callable[[Array], Any]
Evaluate: TypeAlias = Callable[[Iterable[Array]], Iterator[Any]]

_BEND = 1e4  # wanted second difference, in units of the noise
_RECALIBRATE = 5  # forward differences cannot see curvature, so every so often take central ones
_ATTEMPTS = 10


@attrs.define(eq=False)
class _Steps:
    """The steps that suited the last point."""

    central: Array
    forward: Array
    typical: Array
    origin: Array  # the first point
    odd: Array  # variables along which equal steps saw a slope and no curvature
    noise: float = 0.0
    height: float = 1.0  # the size of the values
    age: int = _RECALIBRATE
    precision: float = EPS  # of the last central differences, relative to the largest entries


def precision(context: Context) -> float:
    """Return the relative error of the derivatives that were last taken in `context`."""
    steps = (each.memory.get("differences") for each in family(context))
    return max((each.precision for each in steps if each is not None), default=EPS)


def assume_noise(context: Context, noise: float) -> bool:
    """Tell the differences of noise that was measured; return whether that is news to them."""
    steps = context.memory.get("differences")
    if steps is None:
        return False
    louder = noise > max(10 * steps.noise, 1e3 * EPS * steps.height)
    if news := louder or 1e4 * noise < steps.noise:
        steps.noise = noise if louder else 0.0
    return news


def differences(
    function: Function, x: Array, values: Array, context: Context, *, points: int = 1
) -> Array:
    """Return the Jacobian of `function`, whose `values` at `x` are known.

    `function` may run on a worker, so it must not count its own calls: they are counted here,
    each as `points` evaluations.
    """
    require_dense_size(values.size, x.size, "the Jacobian")
    steps = context.memory.get("differences")
    if steps is None:
        typical = np.where(
            np.abs(x) > TINY * 1e10, np.abs(x), np.minimum(1.0, context.upper - context.lower)
        )
        steps = context.memory["differences"] = _Steps(
            1e-5 * typical, 1e-8 * typical, typical, x, np.zeros(x.size, bool)
        )
    evaluate = partial(counted_map, context, function, points=points)
    with np.errstate(all="ignore"):
        if not context.accurate and steps.age < _RECALIBRATE and not steps.noise:
            steps.age += 1
            jacobian = _forward(evaluate, x, values, steps.forward, context)
            if np.isfinite(jacobian).all():
                return jacobian
        steps.age = 0
        return _central(evaluate, x, values, steps, context)


def complex_step(
    function: Function, x: Array, count: int, context: Context, *, points: int = 1
) -> Array:
    """Return the Jacobian of an analytic `function` of `count` values, exact to round-off."""
    require_dense_size(count, x.size, "the Jacobian")
    step = 1e-100
    jacobian = np.empty((count, x.size))
    moved = (x + 1j * step * (np.arange(x.size) == i) for i in range(x.size))
    results = counted_map(context, function, moved, points)
    for i in range(x.size):
        if not np.iscomplexobj(values := next(results)):
            raise TypeError(
                "complex_step=True needs a function that returns complex values for complex x, "
                "got real ones; abs, .real and float() drop the imaginary part"
            )
        jacobian[:, i] = np.imag(values).reshape(count) / step
    return jacobian


def _moved(x: Array, index: Any, coordinate: float) -> Array:
    point = x.copy()
    point[index] = coordinate
    return point


def _forward(evaluate: Evaluate, x: Array, values: Array, steps: Array, context: Context) -> Array:
    steps = np.maximum(steps, 1e-11 * np.abs(x))
    above, below = context.upper - x, x - context.lower
    signed = np.where((above >= steps) | (above >= below), steps, -steps)
    target = np.clip(x + signed, context.lower, context.upper)
    free = np.flatnonzero(target != x)
    columns = np.zeros((x.size, values.size))
    results = evaluate(_moved(x, i, target[i]) for i in free)
    for i in free:
        columns[i] = next(results)
    columns[free] -= values
    columns[free] /= (target - x)[free, None]
    return columns.T


def _central(evaluate: Evaluate, x: Array, values: Array, steps: _Steps, context: Context) -> Array:
    size = np.abs(x)
    # A variable that has moved little beside its size may be a small quantity on a large offset.
    floor = np.where(
        size > 0, 1e-7 * np.clip(np.abs(x - steps.origin), 1e-3 * size, size), 1e-15 * steps.typical
    )
    defined = np.isfinite(values)
    # Noise is taken to fall with the values; if it does not, it is soon seen again.
    height = float(np.abs(values[defined]).max(initial=TINY))
    steps.noise *= min(1.0, height / steps.height)
    steps.height = height
    if steps.noise:
        floor = np.maximum(floor, 0.03 * size * min(1.0, steps.noise / height) ** (1 / 3))
    step = np.maximum(steps.central, floor)
    lower, upper = context.lower.copy(), context.upper.copy()
    columns = np.zeros((x.size, values.size))
    pending = np.flatnonzero(lower < upper)
    last_step, last_bend, errors, signals = np.zeros((4, x.size))
    excessive = np.full(x.size, np.inf)
    for attempt in range(_ATTEMPTS):
        if not pending.size:
            break
        # The first failure is put down to a long step, and later ones to an undefined side.
        limits = (lower, upper) if attempt else (lower.copy(), upper.copy())
        used, bends, failed = _parabolas(
            evaluate, x, values, step, pending, *limits, columns,
            skewed=(steps.odd | (step > 3e-5 * np.maximum(size, steps.typical)))[pending],
        )  # fmt: skip
        slopes = np.abs(columns)
        magnitude = np.where(defined, np.abs(values), 0.0) + size @ slopes
        rise, bend = slopes[pending].max(axis=1) * used, bends.max(axis=1)
        level = magnitude.max() + TINY
        reach = np.maximum(size, steps.typical)[pending]
        dead = (rise == 0) & (bend == 0)

        # A second difference that does not shrink with the step is noise.
        shrunk = (used < last_step[pending] / 20) & (last_bend[pending] < 0.1 * max(height, level))
        stuck = (bend > last_bend[pending] * np.sqrt(used / last_step[pending])) | dead
        # Around 0 it may also be detail in very small units, so there the shortest step decides.
        final = np.where(
            size[pending] > 0, used < 1e-4 * reach, (used < 30 * floor[pending]) | dead
        )
        if (noisy := shrunk & stuck & final & ~failed).any():
            excessive[:] = np.inf
            steps.noise = float(np.maximum(bend, last_bend[pending])[noisy].max() / 2)
        if steps.noise < 100 * EPS * level:
            steps.noise = 0.0
        noise = steps.noise
        last_step[pending], last_bend[pending] = used * ~failed, bend

        error = np.maximum(EPS * (magnitude + slopes[pending] * used[:, None] + bends), noise)
        silent = (slopes[pending] == 0) & (rise > 0)[:, None]
        worst = np.where(silent, 0.0, error).max(axis=1) + TINY
        wanted = min(_BEND, (level / max(noise, TINY)) ** (1 / 3))
        curved = (bends / (error + TINY)).max(axis=1)
        straight = curved < 10
        steps.odd[pending] |= straight & (rise > 0)
        growth = np.where(straight, 1e3 if not noise else 10.0, np.sqrt(wanted / curved))
        # However curved a small piece is, the large ones must stay clear of their round-off.
        audible = np.minimum(1e8 * worst / rise, np.sqrt(wanted / 100 * worst / bend))
        growth = np.clip(np.maximum(growth, audible), 1e-4, 1e4)
        # A step that changes nothing may be short by any factor, as when x is round-off around 0.
        growth = np.where(dead, np.maximum(growth, 1e-9 / used), growth)
        errors[pending] = worst / used * reach
        signals[pending] = (rise + bend * reach / used) / used * reach
        # A variable that shows no curvature may be much larger than its present value suggests.
        unheard = np.where(rise > 0, np.maximum(1e4 * reach, 1e6 * used), 1.0)
        wider = np.where(rise > 10 * worst, level * used / rise, unheard)
        if not noise:
            reach = np.where(straight | (size[pending] < used), np.maximum(reach, wider), reach)
        best = np.maximum(np.minimum(used * growth, 0.02 * reach), floor[pending])
        best[failed] = used[failed] / 100
        best[noisy] = np.maximum(best, 1e-4 * steps.typical[pending])[noisy]
        # Having overshot once, bisect.
        best = np.minimum(best, np.sqrt(used * excessive[pending]))

        step[pending] = best
        steps.forward[pending] = np.where(straight, np.minimum(best, used), best / 50)
        leeway = np.where((noise > 0) | (used > 1e-3 * reach), 3, 30)
        too_short = (best > leeway * used) & (4 * used < (upper - lower)[pending])
        too_long = best < used / leeway
        excessive[pending[too_long]] = used[too_long]
        if attempt == _ATTEMPTS - 1:
            columns[pending[failed]] = np.nan
        pending = pending[failed | too_short | too_long]
    steps.central = step
    steps.precision = max(errors.max() / (signals.max() + TINY), EPS)
    return columns.T


def _parabolas(
    evaluate: Evaluate,
    x: Array,
    values: Array,
    step: Array,
    pending: Array,
    lower: Array,
    upper: Array,
    columns: Array,
    skewed: Array,
) -> tuple[Array, Array, Array]:
    """Fit a parabola along each pending variable, and write its slope at x into `columns`.

    Returns the steps used, the second differences, and which variables met an undefined value.
    A side that is undefined is closed off in `lower` or `upper` for the next attempt.
    Long steps are `skewed`, since equal ones cannot tell an inflection from a straight line.
    """
    centre, low, high = x[pending], lower[pending], upper[pending]
    above, below = high - centre, centre - low
    two_sided = np.minimum(above, below) >= step[pending]
    room = np.maximum(above, below)
    used = np.where(two_sided, step[pending], np.minimum(step[pending], room / 2))
    signed = np.where(two_sided | (above >= below), used, -used)
    first = np.clip(centre + signed, low, high)
    second = np.clip(centre + signed * np.where(two_sided, 0.4 * skewed - 1, 2), low, high)

    points = (_moved(x, i, ends[k]) for k, i in enumerate(pending) for ends in (first, second))
    bends = np.empty((pending.size, values.size))
    slopes = np.empty_like(bends)
    results = evaluate(points)
    for k in range(pending.size):
        slopes[k], bends[k] = next(results), next(results)
    a, b = (first - centre)[:, None], (second - centre)[:, None]
    slopes -= values
    slopes /= a
    bends -= values
    bends /= b
    if not (defined := np.isfinite(values)).all():
        slopes[:, ~defined] = bends[:, ~defined] = 0.0
    first_failed, second_failed = ~np.isfinite(slopes).all(axis=1), ~np.isfinite(bends).all(axis=1)
    bends -= slopes
    bends *= a / (b - a)
    slopes -= bends
    bends *= 2 * a
    np.abs(bends, out=bends)

    failed: Any = ~np.isfinite(slopes).all(axis=1)
    if failed.any():
        slopes[failed] = bends[failed] = 0.0
        closed_above = pending[two_sided & first_failed & ~second_failed]
        closed_below = pending[two_sided & second_failed & ~first_failed]
        upper[closed_above], lower[closed_below] = x[closed_above], x[closed_below]
        # Bounds a few units in the last place apart leave no room for a difference.
        failed &= (first != centre) & (second != first) | (high - low > 8 * EPS * np.abs(centre))
    columns[pending] = slopes
    return used, bends, failed
