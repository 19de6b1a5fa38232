"""Climb to local maxima in the unit cube, from many starts in each call of the function."""

from functools import lru_cache

import numpy as np

from designopt._arrays import TINY, Array, Rows
from designopt.problems.search.regions import Surface, heights_at

_LENGTHS = np.array([1.0, 0.4, 0.1, 0.02, 2e-3])[:, None]
_FINEST = 1e-11


def ascend(
    surface: Surface,
    places: Array,
    heights: Array,
    pieces: Rows,
    signs: Array,
    tolerance: float,
    spread: float,
) -> tuple[Array, Array]:
    """Maximise ``signs * surface`` from each of `places`, to within `tolerance`.

    Projected Newton ascent takes two calls a round. `spread` is the range of the values. The
    arrays are updated in place; a height becomes NaN or inf if the surface does.
    """
    count, s = places.shape
    spacing, live = np.full((count, s), 5e-5), np.arange(count)[heights > -np.inf]
    creased = np.zeros(count, bool)

    def sampled(points: Array) -> Array:
        return heights_at(surface, points, pieces[live], signs[live])

    for _ in range(60):
        if not live.size:
            break
        here, delta = places[live], spacing[live]
        centre = np.minimum(np.maximum(here, delta), 1 - delta)
        probes = centre[:, None] + delta[:, None] * _stencil(s)[0]
        nearby = sampled(probes)
        gradient, hessian, bends = _derivatives(nearby, delta, here - centre)
        newton, promise = _newton(here, gradient, hessian, 100 * tolerance / delta.min(axis=1) ** 2)
        going = promise > 2 * tolerance
        if not going.any() and nearby.max() < np.inf:
            live = live[:0]
            break

        # A narrow peak or a kink needs a finer stencil, but only across it.
        sharp = bends > 1e-6 * spread * (delta / 5e-5) ** 1.5 + 100 * tolerance
        steepest = gradient / (np.abs(gradient).max(axis=1, keepdims=True) + TINY)
        moves = [
            newton[:, None] * _LENGTHS,
            steepest[:, None] * _LENGTHS[2:],
            np.sign(steepest)[:, None],
        ]
        room = np.where(newton > 0, 1 - here, here) / (np.abs(newton) + TINY)
        to_face = np.where(room > 0, room, 1.0).min(axis=1, initial=1.0) * (1 + 1e-12)
        moves.append((newton * to_face[:, None])[:, None])
        if (fine := delta < 5e-5).any():
            moves += [
                (newton * ~fine)[:, None] * _LENGTHS[:3],
                (newton * fine)[:, None] * _LENGTHS[:3],
            ]
        trials = np.clip(here[:, None] + np.concatenate(moves, axis=1), 0.0, 1.0)
        found = np.concatenate((sampled(trials), nearby), axis=1)
        each, best = np.arange(live.size), found.argmax(axis=1)
        reached = found[each, best]
        gain = reached - heights[live]
        better = ~(gain <= 0)
        places[live[better]] = np.concatenate((trials, probes), axis=1)[each, best][better]
        heights[live[better]] = reached[better]
        if not reached.max() < np.inf:
            return places, heights
        spacing[live] = np.where(sharp, delta / 4, delta)
        creased[live] |= sharp.any(axis=1)
        refinable = (sharp & (delta > _FINEST)).any(axis=1)
        creased[live[going & ~(gain > tolerance) & (promise > 1e-7 * spread)]] = True
        live = live[going & ((gain > tolerance) | refinable)]

    creased[live] = True
    doubtful = (creased & (heights > heights.max() - 0.05 * spread)).nonzero()[0]
    if doubtful.size and s > 1:
        _evolve(surface, places, heights, pieces, signs, doubtful, 100 * tolerance)
    return places, heights


def scan_axes(
    surface: Surface, places: Array, heights: Array, pieces: Rows, signs: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return where one can get from `places` by resetting coordinates to any of 13 levels.

    No sample covers a cube of many dimensions, and a climb never crosses to the opposite face.
    """
    count, s = places.shape
    places, heights, each = places.copy(), heights.copy(), np.arange(count)
    levels, axes = np.linspace(0, 1, 13), np.eye(s, dtype=bool)[:, None]
    for _ in range(2 * s):
        lines = np.where(axes, levels[:, None], places[:, None, None])
        found = heights_at(surface, lines.reshape(count, -1, s), pieces, signs).reshape(
            count, s, -1
        )
        gains = np.nan_to_num(found - heights[:, None, None], nan=0.0, posinf=0.0).max(axis=2)
        if not (gains > 100 * tolerance).any():
            break
        # Try the best change alone, the best two together, and so on.
        ranks = np.argsort(np.argsort(-gains, axis=1), axis=1)
        changed = (ranks[:, None] <= np.arange(s)[:, None]) & (gains > 100 * tolerance)[:, None]
        trials = np.where(changed, levels[found.argmax(axis=2)][:, None], places[:, None])
        reached = heights_at(surface, trials, pieces, signs)
        best = reached.argmax(axis=1)
        better = reached[each, best] > heights
        places[better], heights[better] = trials[each, best][better], reached[each, best][better]
    return places, heights


@lru_cache(maxsize=32)
def _stencil(dimension: int) -> tuple[Array, tuple[Array, ...]]:
    axes, pairs = np.eye(dimension), np.triu_indices(dimension, 1)
    return np.concatenate((0 * axes[:1], axes, -axes, axes[pairs[0]] + axes[pairs[1]])), pairs


def _derivatives(nearby: Array, delta: Array, offset: Array) -> tuple[Array, Array, Array]:
    """Return the gradient at `offset` from each stencil's centre, the Hessian, and the bends."""
    count, s = delta.shape
    first, second = _stencil(s)[1]
    change = nearby[:, 1:] - nearby[:, :1]
    change[~np.isfinite(change)] = 0.0
    ahead, behind = change[:, :s], change[:, s : 2 * s]
    bends, hessian = ahead + behind, np.empty((count, s, s))
    hessian.reshape(count, -1)[:, :: s + 1] = bends
    mixed = change[:, 2 * s :] - ahead[:, first] - ahead[:, second]
    hessian[:, first, second] = hessian[:, second, first] = mixed
    hessian /= delta[:, :, None] * delta[:, None]
    return (ahead - behind) / (2 * delta) + np.matvec(hessian, offset), hessian, np.abs(bends)


def _newton(here: Array, gradient: Array, hessian: Array, noise: Array) -> tuple[Array, Array]:
    """Return ascent steps that leave binding faces alone, and twice the gain that they promise."""
    free = ~((here <= 0) & (gradient < 0) | (here >= 1) & (gradient > 0))
    gradient *= free
    step, promise = _newton_within(free, gradient, hessian, noise)
    # Coupling can push a variable out through a face although its own slope points inwards.
    for _ in range(2):
        blocked = free & ((here <= 0) & (step < 0) | (here >= 1) & (step > 0))
        if not (again := blocked.any(axis=1)).any():
            break
        free &= ~blocked
        step[again] = _newton_within(
            free[again], (gradient * free)[again], hessian[again], noise[again]
        )[0]
    return step, promise


def _newton_within(
    free: Array, gradient: Array, hessian: Array, noise: Array
) -> tuple[Array, Array]:
    curvatures, axes = np.linalg.eigh(hessian * (free[:, :, None] & free[:, None, :]))
    slopes = np.vecmat(gradient, axes)
    along = slopes / np.maximum(np.abs(curvatures), np.abs(slopes) / free.shape[1] + TINY)
    # A saddle has no slope to follow, so take its rising axis as it comes.
    rising = (curvatures[:, -1] > noise) & (np.abs(along[:, -1]) < 0.1)
    along[rising, -1] = np.copysign(0.1, along[rising, -1])
    return np.matvec(axes, along) * free, np.vecdot(slopes, along) + rising * curvatures[
        :, -1
    ] / 100


def _evolve(
    surface: Surface,
    places: Array,
    heights: Array,
    pieces: Rows,
    signs: Array,
    live: Array,
    tolerance: float,
) -> None:
    """Follow creases, on which Newton's method jams, by an evolution strategy.

    Each cloud of samples takes the shape of the steps that did best, and so stretches along the
    crease. It stops when its best samples no longer differ.
    """
    s = places.shape[1]
    population = 40 * s
    elite = population // 8
    draws = np.random.default_rng(0)
    centres, shapes = places[live], np.tile(3e-3 * np.eye(s), (live.size, 1, 1))
    for _ in range(60 + 30 * s):
        cloud = np.clip(centres[:, None] + draws.standard_normal((population, s)) @ shapes, 0, 1)
        found = heights_at(surface, cloud, pieces[live], signs[live])
        order = np.argsort(-found, axis=1)[:, :elite]
        each = np.arange(live.size)[:, None]
        best, scores = cloud[each, order], found[each, order]
        better = scores[:, 0] > heights[live]
        places[live[better]], heights[live[better]] = best[better, 0], scores[better, 0]
        steps = np.concatenate((1.2 * (best - centres[:, None]) / np.sqrt(elite), 0.3 * shapes), 1)
        centres, shapes = best.mean(axis=1), np.linalg.qr(steps).R
        going = scores[:, 0] - scores[:, -1] > tolerance
        if not going.any():
            return
        live, centres, shapes = live[going], centres[going], shapes[going]
