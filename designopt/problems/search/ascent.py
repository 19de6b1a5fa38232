"""Projected Newton ascent in the unit cube, from many starts in each call of the function."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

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
_SHARP_ROUNDS = 5  # enough for a narrow peak; on a ridge or a crease, more would only crawl
_SHORTER = np.array([0.4, 0.1, 0.02, 2e-3])[:, None]  # steps to try if the full one fails
_PAIRED = 6  # inner coordinates; with more, the mixed terms are most of the cost
_OFF_SADDLE = 0.1  # the length of a step that has only curvature to go by


class Outcome(NamedTuple):
    """How each ascent ended."""

    doubtful: Array  # whether it may have stopped short of a local maximum
    sharpness: Array  # shape (c, s): the second derivatives that were too large to resolve, or 0


def ascend(
    evaluate: Heights, places: Array, heights: Array, accuracy: Accuracy, across: Rows | None = None
) -> Outcome:
    """Move each of `places` to a local maximum, and update `heights`.

    With `across`, that coordinate of each start is not a variable: `evaluate` sets it, in place,
    to its best value near the one that it is given.
    """
    count, s = places.shape
    spread, floor, tolerance = accuracy.spread + TINY, accuracy.floor, accuracy.tolerance
    # Second differences must stand well above the noise.
    usual = min(max(_SPACING, (30 * floor / spread) ** 0.5), _WIDEST)
    sharp_bend = _SHARP * spread + 1e4 * floor
    # One short step shows whether a face binds. A slope of 1e-7 of the range shows above the floor.
    inward = min(max(1e-8, 1e7 * floor / spread), usual)
    spacing, sharpness = np.full((count, s), usual), np.zeros((count, s))
    varied = np.ones((count, s), bool) if across is None else np.arange(s) != across[:, None]
    released = np.zeros((count, s), bool)  # at a face, with a slope that points inwards
    doubtful, kinked = np.zeros((2, count), bool)
    sharp_rounds = np.zeros(count, int)
    live = (heights > -np.inf).nonzero()[0]
    for round_ in range(_ROUNDS):
        if not live.size:
            break
        here, level = places[live], heights[live]
        held = _at_face(here) & ~released[live] & varied[live]
        inner = varied[live] & ~held
        delta = np.where(held, inward, spacing[live])
        # Most tolerances go straight to a face, so a first step in many needs no mixed terms.
        hasty = (inner.sum(axis=1) > _PAIRED) & (round_ == 0)
        paired = inner & ~hasty[:, None]
        local = _differences(evaluate, here, level, live, delta, held, inner, paired)
        released[live] = leaving = held & (local.rise > floor)

        gradient, curvature = local.gradient * (inner | leaving), local.curvature
        outwards = (here <= 0) & (gradient < 0) | (here >= 1) & (gradient > 0)
        noise = 100 * tolerance / spacing[live].min(axis=1) ** 2
        newton, promise = newton_steps(inner & ~outwards, gradient, local.hessian, noise)
        # Each coordinate by itself, to the top of its parabola or to a face.
        separate = gradient / np.maximum(curvature, np.abs(gradient) + TINY)

        sharp = (curvature * delta**2 > sharp_bend) & (delta > _FINEST)
        if sharp.any() or sharpness.any():
            # A finer spacing finds the same curvature at a narrow peak, and another at a kink.
            known = sharpness[live]
            changed = (known > 0) & (np.abs(curvature - known) > known / 2)
            kinked[live] = (changed | sharp).any(axis=1)
            sharpness[live] = np.where(sharp, curvature, known)
            spacing[live] = np.where(sharp, np.sqrt(sharp_bend / curvature) / 2, spacing[live])
            sharp_rounds[live] += sharpness[live].any(axis=1)
        open_ended = (leaving | sharp).any(axis=1) | hasty
        going = (promise > 2 * tolerance) | open_ended
        started, live, here, level = live, live[going], here[going], level[going]
        if not live.size:
            break

        moves = np.stack((newton[going], separate[going]), axis=1)
        # Half of what the quadratic model promises is enough.
        enough = np.vecdot(np.clip(here + moves[:, 0], 0, 1) - here, gradient[going]) / 4
        if across is not None:
            moves[np.arange(live.size), :, across[live]] = np.vecdot(
                moves, local.drift[going, None]
            )
        probed = going & (local.best_height > heights[started])
        places[started[probed]] = local.best_point[probed]
        heights[started[probed]] = local.best_height[probed]
        _take_best(evaluate, here[:, None] + moves, live, places, heights)
        if (short := ~(heights[live] - level > np.maximum(enough, tolerance))).any():
            shorter = (moves[short][:, :, None] * _SHORTER).reshape(short.sum(), -1, s)
            _take_best(evaluate, here[short][:, None] + shorter, live[short], places, heights)

        released[live] &= places[live] == here
        stalled = ~(heights[live] - level > tolerance) & ~open_ended[going]
        crawling = sharp_rounds[live] >= _SHARP_ROUNDS
        doubtful[live] = crawling | stalled & (promise[going] > 100 * accuracy.prominent)
        live = live[~(stalled | crawling)]
    doubtful[live] = True
    if across is None:
        # On a narrow ridge a face seems to bind even if the crest rises away from it.
        doubtful |= sharpness.any(axis=1) & _at_face(places).any(axis=1)
    return Outcome(doubtful | kinked, sharpness)


def _at_face(points: Array) -> Array:
    return (points <= 0) | (points >= 1)


class _Differences(NamedTuple):
    gradient: Array
    hessian: Array
    rise: Array  # from the first step along each coordinate
    drift: Array  # the derivative of the coordinate that `evaluate` sets
    best_point: Array
    best_height: Array

    @property
    def curvature(self) -> Array:
        return np.abs(np.diagonal(self.hessian, axis1=1, axis2=2))


def _differences(
    evaluate: Heights, here: Array, level: Array, owners: Rows, delta: Array, held: Array,
    inner: Array, paired: Array,
) -> _Differences:  # fmt: skip
    """Fit a quadratic around each point, with steps that stay inside the cube.

    A `held` coordinate gets one step, an `inner` one two, and two `paired` ones one more. Most
    tolerances end at a face, so the cost is then linear in the dimension.
    """
    count, s = here.shape
    first = np.where(here + delta <= 1, delta, -delta)
    second = np.where((here >= delta) & (first > 0), -first, 2 * first)
    # The steps that floating point really takes.
    first, second = (here + first) - here, (here + second) - here
    columns = np.flatnonzero(paired.any(axis=0))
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


def _take_best(
    evaluate: Heights, trials: Array, owners: Rows, places: Array, heights: Array
) -> None:
    """Move each of `owners` to the best of its `trials`, once projected, if that is higher."""
    count, each, s = trials.shape
    points = trials.reshape(-1, s).clip(0.0, 1.0)
    found = evaluate(points, owners.repeat(each))
    best = found.reshape(count, each).argmax(axis=1) + each * np.arange(count)
    higher = found[best] > heights[owners]
    places[owners[higher]], heights[owners[higher]] = points[best[higher]], found[best[higher]]


def newton_steps(free: Array, gradient: Array, hessian: Array, noise: Array) -> tuple[Array, Array]:
    """Return ascent steps in the `free` coordinates, and twice the gain that they promise."""
    count, s = free.shape
    # Free coordinates come first, so that the eigenproblems are no larger than they need be.
    rows = np.arange(count)[:, None]
    order = np.argsort(~free, axis=1, kind="stable")[:, : max(1, free.sum(axis=1).max())]
    used = free[rows, order]
    block = hessian[rows[:, None], order[:, :, None], order[:, None]]
    curvatures, axes = np.linalg.eigh(block * (used[:, :, None] & used[:, None]))
    slopes = ((gradient[rows, order] * used)[:, None] @ axes)[:, 0]
    along = slopes / np.maximum(np.abs(curvatures), np.abs(slopes) / s + TINY)
    # A saddle has no slope to follow, so take its rising axis as it comes.
    rising = (curvatures[:, -1] > noise) & (np.abs(along[:, -1]) < _OFF_SADDLE)
    along[rising, -1] = np.copysign(_OFF_SADDLE, along[rising, -1])
    step = np.zeros((count, s))
    step[rows, order] = np.vecdot(axes, along[:, None]) * used
    return step, np.vecdot(slopes, along) + rising * curvatures[:, -1] * _OFF_SADDLE**2
