"""Jacobians by differences, which never leave the bounds or the kept linear inequalities."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import attrs
import numpy as np

from designopt._arrays import EPS, TINY, Array, require_dense_size
from designopt.problems.context import Context, counted_map, family, is_accompanied
from designopt.problems.derivatives.central import (
    AUDIBLE_STEP,
    FIRST_STEP,
    Steps,
    central_slopes,
    shared,
)
from designopt.problems.derivatives.directions import Directions, directions_at, raised_units
from designopt.problems.derivatives.parabolas import Evaluate

Function: TypeAlias = Callable[[Array], Any]

_FORWARD_RUN = 5  # forward differences cannot see curvature, so central ones follow this many
_USUAL_FORWARD = 3e-8  # of a variable's size: about the root of EPS
_FELT = 1e6  # round-offs in a forward difference, which leave digits enough for a step
_SHORTEST_FORWARD = 1e-11  # of x, which leaves five digits of the step
_SURPRISE = 100  # a forward step that changes this much more than a central one did met a jump
_FAINT = 1e7  # a change within this multiple of a piece's round-off leaves it too few digits
_NEAR_ZERO = 1e-7  # a smaller variable may be in tiny units, or be round-off around 0
_ROUNDS = 3  # of finding directions for the steps, and steps for the directions
_IMAGINARY_STEP = 1e-100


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
        steps.noise = steps.measured = noise if louder else 0.0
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
    if steps is None or steps.origin.size != x.size:  # an earlier run may have moved groups
        steps = context.memory["differences"] = Steps.first(x, _typical(x, context))
    evaluate = partial(counted_map, context, function, points=points)
    with np.errstate(all="ignore"):
        directions = lines_through(x, context, steps)
        rough = not context.accurate and steps.forward_left and not steps.noise
        if rough and tuple(directions.oblique) == steps.oblique:
            steps.forward_left -= 1
            if (quick := _forward_slopes(evaluate, directions, values, steps)) is not None:
                return directions.jacobian(quick)
        steps.forward_left = _FORWARD_RUN
        for round_ in range(1, _ROUNDS + 1):
            slopes = central_slopes(evaluate, directions, values, steps)
            if context.kept is None or round_ == _ROUNDS:
                break
            wider = lines_through(x, context, steps)
            if not _gains_room(directions, wider, steps):
                break
            directions = wider
        steps.oblique = tuple(directions.oblique)
        _revisit_silent_pieces(evaluate, directions, values, steps, slopes)
        return directions.jacobian(slopes)


def complex_step(
    function: Function, x: Array, count: int, context: Context, *, points: int = 1
) -> Array:
    """Return the Jacobian of an analytic `function` of `count` values, exact to round-off."""
    require_dense_size(count, x.size, "the Jacobian")
    jacobian = np.empty((count, x.size))
    moved = (x + 1j * _IMAGINARY_STEP * (np.arange(x.size) == i) for i in range(x.size))
    results = counted_map(context, function, moved, points)
    for i in range(x.size):
        if not np.iscomplexobj(values := next(results)):
            raise TypeError(
                "complex_step=True needs a function that returns complex values for complex x, "
                "got real ones; abs, .real and float() drop the imaginary part"
            )
        jacobian[:, i] = np.imag(values).reshape(count) / _IMAGINARY_STEP
    return jacobian


def lines_through(x: Array, context: Context, steps: Steps) -> Directions:
    """Return the lines along which differences are taken at `x`."""
    if context.kept is None:
        return directions_at(x, context, steps.central)
    units = FIRST_STEP * np.where(x != 0, np.abs(x), steps.typical)
    learnt = np.where(np.abs(x) < AUDIBLE_STEP, np.minimum(steps.central, FIRST_STEP), 0.0)
    return directions_at(
        x, context, raised_units(np.maximum(units, learnt), context.kept[0], FIRST_STEP)
    )


def _typical(x: Array, context: Context) -> Array:
    guess = np.minimum(1.0, context.upper - context.lower)
    return np.where(np.abs(x) > TINY * 1e10, np.abs(x), guess)


def _gains_room(old: Directions, new: Directions, steps: Steps) -> bool:
    """Whether a step that was cut short along the `old` lines has far more room along the `new`."""
    before, after = old.upper - old.lower, new.upper - new.lower
    return bool((10 * before < np.minimum(after, steps.central)).any())


def _forward_slopes(
    evaluate: Evaluate, directions: Directions, values: Array, steps: Steps
) -> Array | None:
    """Return the slopes from one step along each line; None if one met a jump or an edge."""
    x, lower, upper = directions.x, directions.lower, directions.upper
    step = np.maximum(steps.forward, _SHORTEST_FORWARD * np.abs(x))
    if is_accompanied(directions.context):
        # A straight or idle variable is content with any step that its pieces feel.
        usual = _USUAL_FORWARD * np.maximum(np.abs(x), steps.typical)
        felt = steps.changes * usual >= _FELT * EPS * np.abs(values).max() * steps.used
        step = shared(np.where(felt | (steps.changes == 0), np.minimum(step, usual), step), usual)
    above, below = upper - x, x - lower
    target = np.clip(x + np.where((above >= step) | (above >= below), step, -step), lower, upper)
    lines = np.flatnonzero(target != x)
    slopes = np.zeros((x.size, values.size))
    results = evaluate(directions.point(line, target[line]) for line in lines.tolist())
    for line in lines:
        slopes[line] = next(results)
    slopes[lines] -= values
    expected = _SURPRISE * (steps.changes + _SURPRISE * EPS * np.abs(values).max())
    if not (np.abs(slopes).max(axis=1) <= expected).all():
        return None
    slopes[lines] /= (target - x)[lines, None]
    return slopes if np.isfinite(slopes).all() else None


def _revisit_silent_pieces(
    evaluate: Evaluate, directions: Directions, values: Array, steps: Steps, slopes: Array
) -> None:
    """Find the slopes of large pieces that a very short step left unchanged.

    If x is round-off around 0, a piece such as x**2 is content with a step that 1 + x cannot feel.
    """
    x, lower, upper = directions.x, directions.lower, directions.upper
    lines = np.flatnonzero((steps.used < AUDIBLE_STEP) & (np.abs(x) < _NEAR_ZERO) & (lower < upper))
    if not lines.size:
        return
    errors = EPS * np.where(np.isfinite(values), np.abs(values) + np.abs(x) @ np.abs(slopes), 0.0)
    for line in lines.tolist():
        silent = _FAINT * errors > steps.changes[line]
        if not silent.any() or silent.all():
            continue
        ends = np.clip(x[line] + np.array([1, -1]) * AUDIBLE_STEP, lower[line], upper[line])
        probe = next(evaluate([directions.point(line, ends[np.abs(ends).argmax()])]))
        if (heard := silent & (np.abs(probe - values) > 0)).any():
            alone = np.arange(x.size) == line
            only = attrs.evolve(
                directions, lower=np.where(alone, lower, x), upper=np.where(alone, upper, x)
            )
            fresh = Steps.first(x, np.maximum(steps.typical, AUDIBLE_STEP / FIRST_STEP))
            found = central_slopes(evaluate, only, np.where(heard, values, np.nan), fresh)
            slopes[line, heard] = found[line, heard]
            steps.forward_left = 0
