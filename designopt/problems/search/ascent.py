"""Projected Newton ascent in the unit cube, from many starts in each call of the function."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from designopt._arrays import TINY, Array, Rows
from designopt.problems.search.accuracy import Accuracy

# Takes points, shape (m, s), and the start that each belongs to; returns the heights.
Heights: TypeAlias = Callable[[Array, Rows], Array]

_ROUNDS = 40
_SPACING = 2e-5  # of the differences: near the cube root of the round-off
_WIDEST = 0.03  # the spacing that noise can raise it to
_FINEST = 1e-11
# A second difference above this share of the range marks a narrow peak or a kink, across which
# the spacing must shrink. It is that of a peak whose width is 2% of a side.
_SHARP = 1e-6
_SHARP_ROUNDS = 4  # that a start takes on a sharp ridge before it is left to ridge following
_CONVERGED = 1e-3
_LENGTHS = np.array([1.0, 0.4, 0.1, 0.02, 2e-3])[:, None]  # of the trial steps
# Mixed differences cost s^2 / 2 points, and most tolerances end at a face, where none is needed.
# With more free coordinates than this, they wait until no more coordinates reach a face.
_FEW = 3


class Outcome(NamedTuple):
    """How each ascent ended."""

    doubtful: Array  # whether it may have stopped short of a local maximum
    sharpness: Array  # shape (c, s): the second derivatives that were too large to resolve, or 0


def ascend(
    evaluate: Heights, places: Array, heights: Array, accuracy: Accuracy, across: Rows | None = None
) -> Outcome:
    """Move each of `places` to a local maximum, and update `heights`. A round takes two calls.

    With `across`, that coordinate of each start is not a variable: `evaluate` sets it, in place,
    to its best value near the one that it is given.
    """
    count, s = places.shape
    spread, floor, tolerance = accuracy.spread + TINY, accuracy.floor, accuracy.tolerance
    usual = min(max(_SPACING, (30 * floor / spread) ** 0.5), _WIDEST)
    # One short step shows whether a face binds. A slope of 1e-7 of the range shows above the floor.
    inward = min(max(1e-8, 1e7 * floor / spread), usual)
    sharp_bend = _SHARP * spread + 1e4 * floor
    spacing, sharpness = np.full((count, s), usual), np.zeros((count, s))
    varied = np.ones((count, s), bool) if across is None else np.arange(s) != across[:, None]
    released = np.zeros((count, s), bool)
    settled, doubtful = np.zeros((2, count), bool)
    sharp_rounds = np.zeros(count, int)
    live = (heights > -np.inf).nonzero()[0]
    for _ in range(_ROUNDS):
        if not live.size:
            break
        here, level = places[live], heights[live]
        on_face = (here <= 0) | (here >= 1)
        held = on_face & ~released[live] & varied[live]
        inner = varied[live] & ~held
        coupled = settled[live] | (inner.sum(axis=1) <= _FEW)
        delta = np.where(held, inward, spacing[live])
        local = _differences(evaluate, here, level, live, delta, held, inner, coupled)
        released[live] = leaving = held & (local.rise > floor)

        gradient = local.gradient * (inner | leaving)
        noise = 100 * tolerance / spacing[live].min(axis=1) ** 2
        newton, promise = _newton(here, gradient, local.hessian, inner & coupled[:, None], noise)
        curvature = np.abs(np.diagonal(local.hessian, axis1=1, axis2=2))
        # Each coordinate by itself, to the top of its parabola or to a face.
        separate = gradient / np.maximum(curvature, np.abs(gradient) + TINY)
        newton[~coupled] = separate[~coupled] / 2
        bend = curvature * delta**2
        sharp = (bend > sharp_bend) & (delta > _FINEST)
        if sharp.any():
            sharpness[live] = np.where(sharp, curvature * (delta / usual), sharpness[live])
            shrink = np.sqrt(sharp_bend / 4 / (bend + TINY)).clip(0.03, 1)
            spacing[live] *= np.where(sharp, shrink, 1.0)
        open_ended = ~coupled | leaving.any(axis=1) | sharp.any(axis=1)
        going = (promise > 2 * tolerance) | open_ended
        if not going.any():
            live = live[:0]
            break

        live, here, level = live[going], here[going], level[going]
        moves = _moves(gradient[going], newton[going], separate[going])
        expected = np.vecdot(np.clip(here + moves[:, 0], 0, 1) - here, gradient[going]) / 4
        if across is not None:
            moves[np.arange(live.size), :, across[live]] = np.matvec(moves, local.drift[going])
        trials = np.clip(here[:, None] + _with_step_to_face(here, moves), 0.0, 1.0)
        found = _try(evaluate, trials, live, level + np.maximum(expected, tolerance))
        trials = np.concatenate((trials, local.best_point[going, None]), axis=1)
        found = np.concatenate((found, local.best_height[going, None]), axis=1)
        each, best = np.arange(live.size), found.argmax(axis=1)
        gain = found[each, best] - level
        better = gain > 0
        places[live[better]] = trials[each, best][better]
        heights[live[better]] = found[each, best][better]

        arrived = (places[live] != here) & ((places[live] <= 0) | (places[live] >= 1))
        settled[live] = ~arrived.any(axis=1)
        released[live] &= ~arrived
        sharp_rounds[live] += sharpness[live].any(axis=1)
        stalled = ~(gain > tolerance) & ~open_ended[going]
        doubtful[live[stalled & (promise[going] > 100 * accuracy.prominent)]] = True
        # A step that gains what it promised leaves an error of the order of the promise squared.
        small = promise[going] < _CONVERGED * (heights.max() - level) + accuracy.prominent
        arrived_top = small & ~open_ended[going] & (np.abs(2 * gain / promise[going] - 1) < 0.1)
        live = live[~(stalled | arrived_top) & (sharp_rounds[live] < _SHARP_ROUNDS)]
    doubtful[live] = True
    return Outcome(doubtful | sharpness.any(axis=1), sharpness)


class _Differences(NamedTuple):
    gradient: Array
    hessian: Array
    rise: Array  # from the first step along each coordinate
    drift: Array  # the derivative of the coordinate that `evaluate` sets
    best_point: Array
    best_height: Array


def _differences(
    evaluate: Heights, here: Array, level: Array, owners: Rows, delta: Array, held: Array,
    inner: Array, coupled: Array,
) -> _Differences:  # fmt: skip
    """Fit a quadratic around each point, with steps that stay inside the cube.

    A `held` coordinate gets one step and an `inner` one two. Pairs of inner coordinates get one
    more where the point is `coupled`.
    """
    count, s = here.shape
    first = np.where(here + delta <= 1, delta, -delta)
    second = np.where((here >= delta) & (first > 0), -first, 2 * first)
    # The steps that floating point really takes.
    first, second = (here + first) - here, (here + second) - here
    paired: Any = inner & coupled[:, None]
    columns = paired.any(axis=0).nonzero()[0]
    left, right = columns[_pairs(columns.size)]
    one, i = (held | inner).nonzero()
    two, j = inner.nonzero()
    mixed, pair = (paired[:, left] & paired[:, right]).nonzero()
    k, m = left[pair], right[pair]
    rows = np.concatenate((one, two, mixed))
    points, each, split = here[rows], np.arange(rows.size), one.size + two.size
    points[each, np.concatenate((i, j, k))] += np.concatenate(
        (first[one, i], second[two, j], first[mixed, k])
    )
    points[each[split:], m] += first[mixed, m]
    asked = points[: one.size].copy()
    found = evaluate(points, owners[rows])
    change = found - level[rows]
    change[~np.isfinite(change)] = 0.0

    rise, other, drift = np.zeros((3, count, s))
    rise[one, i], other[two, j] = change[: one.size], change[one.size : split]
    drift[one, i] = (points[: one.size] - asked).sum(axis=1) / first[one, i]
    half = inner * (rise / first - other / second) / (first - second)
    hessian = np.zeros((count, s, s))
    hessian.reshape(count, -1)[:, :: s + 1] = 2 * half
    cross = change[split:] - rise[mixed, k] - rise[mixed, m]
    hessian[mixed, k, m] = hessian[mixed, m, k] = cross / (first[mixed, k] * first[mixed, m])
    order = np.lexsort((-found, rows))
    best = order[rows[order].searchsorted(np.arange(count))]
    return _Differences(
        rise / first - half * first, hessian, rise, drift, points[best], found[best]
    )


@lru_cache(maxsize=32)
def _pairs(dimension: int) -> Rows:
    return np.array(np.triu_indices(dimension, 1))


def _try(evaluate: Heights, trials: Array, owners: Rows, expected: Array) -> Array:
    """Return the heights at the first two trials, and at the others where those fall short."""
    found = np.full(trials.shape[:2], -np.inf)
    wanted, columns = np.arange(owners.size), slice(2)
    for _ in range(2):
        points = trials[wanted, columns]
        reached = evaluate(
            points.reshape(-1, points.shape[2]), owners[wanted].repeat(points.shape[1])
        )
        trials[wanted, columns], found[wanted, columns] = points, reached.reshape(wanted.size, -1)
        wanted, columns = (~(found.max(axis=1) > expected)).nonzero()[0], slice(2, None)
        if not wanted.size:
            break
    return found


def _moves(gradient: Array, newton: Array, separate: Array) -> Array:
    """Return the trial steps from each point, shape (c, t, s); Newton's full step is the first."""
    steepest = gradient / (np.abs(gradient).max(axis=1, keepdims=True) + TINY)
    moves = [
        newton[:, None],
        separate[:, None],
        newton[:, None] * _LENGTHS[1:],
        steepest[:, None] * _LENGTHS[2:],
    ]
    return np.concatenate(moves, axis=1)


def _with_step_to_face(here: Array, moves: Array) -> Array:
    """Add the first move, cut off where it meets a face: beyond it, projection bends the path."""
    step = moves[:, 0]
    room = np.where(step > 0, 1 - here, here) / (np.abs(step) + TINY)
    length = np.where(room > 0, room, 1.0).min(axis=1, initial=1.0) * (1 + 1e-12)
    return np.concatenate((moves, (step * length[:, None])[:, None]), axis=1)


def _newton(
    here: Array, gradient: Array, hessian: Array, inner: Array, noise: Array
) -> tuple[Array, Array]:
    """Return ascent steps that leave binding faces alone, and twice the gain that they promise."""
    free = inner & ~((here <= 0) & (gradient < 0) | (here >= 1) & (gradient > 0))
    step, promise = _newton_within(free, gradient, hessian, noise)
    # Coupling can push a variable out through a face although its own slope points inwards.
    for _ in range(2):
        blocked = free & ((here <= 0) & (step < 0) | (here >= 1) & (step > 0))
        if not (again := blocked.any(axis=1)).any():
            break
        free &= ~blocked
        step[again] = _newton_within(free[again], gradient[again], hessian[again], noise[again])[0]
    return step, promise


def _newton_within(
    free: Array, gradient: Array, hessian: Array, noise: Array
) -> tuple[Array, Array]:
    count, s = free.shape
    # Free coordinates come first, so that the eigenproblems are no larger than they need be.
    rows = np.arange(count)[:, None]
    order = np.argsort(~free, axis=1, kind="stable")[:, : max(1, free.sum(axis=1).max())]
    used = free[rows, order]
    block = hessian[rows[:, None], order[:, :, None], order[:, None]]
    curvatures, axes = np.linalg.eigh(block * (used[:, :, None] & used[:, None]))
    slopes = np.vecmat(gradient[rows, order] * used, axes)
    along = slopes / np.maximum(np.abs(curvatures), np.abs(slopes) / s + TINY)
    # A saddle has no slope to follow, so take its rising axis as it comes.
    rising = (curvatures[:, -1] > noise) & (np.abs(along[:, -1]) < _LENGTHS[2])
    along[rising, -1] = np.copysign(_LENGTHS[2], along[rising, -1])
    step = np.zeros((count, s))
    step[rows, order] = np.matvec(axes, along) * used
    return step, np.vecdot(slopes, along) + rising * curvatures[:, -1] * _LENGTHS[2] ** 2
