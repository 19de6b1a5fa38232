"""Climb to local maxima in the unit cube with as few points as possible.

Each climb is a trust-region Newton method on a quadratic that is fitted to a stencil. It ends when
the quadratic's top lies within the stencil and has the height that was predicted. The stencil is as
wide as the tolerance allows, so that the same one serves again when x has moved a little: the top
is then a smooth function of x, and the curvature that its motion causes can be measured.
"""

from collections.abc import Generator
from itertools import combinations
from math import sqrt
from typing import NamedTuple, TypeAlias

import numpy as np

from designopt._arrays import TINY, Array
from designopt.problems.search.ascent import Heights, newton_steps

_ROUNDS = 40
_GAP = 0.03  # of its distance below the top: the error allowed in a lower peak
_WIDEST = 0.125  # step of a stencil; a wider one may span a second hill
_SHRINK = 4.0  # of a stencil or a radius that misled; a stencil grows by no more either
_MARGIN = 0.5  # of the widest step allowed, so that a stencil stays valid while the peak sharpens
_PAIRED = 3  # inner coordinates; with more, a climb begins with steps that treat each by itself
_LEAPS = 2
_STRIKES = 2  # shorter stencils that vary no less: they see only noise


class Stencil(NamedTuple):
    """Where a quadratic is fitted: at `centre`, and `steps` from it along the axes."""

    centre: Array
    steps: Array


class Summit(NamedTuple):
    """The end of a climb."""

    place: Array
    height: float
    stencil: Stencil


class Aim(NamedTuple):
    """How closely to climb."""

    tolerance: float  # the error allowed in the height of the highest peak
    relative: float  # the same, as a share of the values
    spread: float  # the range of the values
    smoothness: float  # the share of the usual drop across a stencil that is safe
    top: float  # the highest value known
    radius: float  # of the first trust region
    kinks: bool  # whether to make sure that a stencil hides no kink that rises above `top`
    ceiling: float  # a height that settles the matter, so that a climb may end there

    def at(self, height: float) -> tuple[float, float]:
        """Return the error allowed at a `height`, and the most that a stencil may drop there."""
        gap, excess = max(self.top - height, 0.0), max(height - self.top, 0.0)
        # A climb that rises far above the sample shows that the sample's range was no guide.
        tolerance = max(self.tolerance, _GAP * gap, self.relative * excess)
        # The top of a parabola through a smooth peak errs by about drop ** 2 / spread.
        drop = max(self.smoothness * sqrt(tolerance * (self.spread + excess)), tolerance)
        return tolerance, min(drop, max(4 * tolerance, gap)) if self.kinks else drop

    @property
    def face_step(self) -> float:
        """A step so short that a peak between it and a face is hardly higher than the face."""
        return sqrt(self.tolerance / (self.spread + self.tolerance)) / 8


# Yields points, is sent their heights, and returns the result.
Climb: TypeAlias = Generator[Array, Array, Summit]


def climbed(evaluate: Heights, climbs: list[Climb]) -> list[Summit]:
    """Run `climbs` side by side, so that each call holds the next points of them all."""
    asked = {index: next(climb) for index, climb in enumerate(climbs)}
    summits = {}
    while asked:
        sizes = [len(points) for points in asked.values()]
        found = evaluate(np.concatenate(list(asked.values())), np.repeat(list(asked), sizes))
        for index, heights in zip(list(asked), np.split(found, np.cumsum(sizes)[:-1]), strict=True):
            try:
                asked[index] = climbs[index].send(heights)
            except StopIteration as end:
                summits[index] = end.value
                del asked[index]
    return [summits[index] for index in range(len(climbs))]


class _Quadratic(NamedTuple):
    free: Array  # the coordinates that no face holds
    gradient: Array
    hessian: Array
    best: Array  # the highest point that was evaluated
    top: float
    variation: float  # the largest change across the stencil


def climb(start: Stencil, aim: Aim, *, far: bool) -> Climb:
    """Climb from the centre of `start`, which may be `far` from any peak."""
    centre, steps = start.centre, np.minimum(start.steps, _WIDEST)
    (level,) = yield centre[None]
    for _ in range(_LEAPS if far else 0):
        if np.count_nonzero(centre % 1) <= _PAIRED or not -np.inf < level <= aim.ceiling:
            break
        # Most tolerances go straight to a face, which takes no mixed terms to see.
        model = yield from _fitted(centre, level, steps, aim.face_step, paired=False)
        scales = np.maximum(-model.hessian.diagonal(), np.abs(model.gradient) + TINY)
        trial = np.clip(centre + model.gradient / scales, 0.0, 1.0)
        (height,) = yield trial[None]
        if not height > level:
            break
        centre, level = trial, height
    radius, strikes, variation, sound = aim.radius, 0, np.inf, steps
    for _ in range(_ROUNDS if level > -np.inf else 0):
        if level > aim.ceiling:
            break
        tolerance, drop = aim.at(level)
        model = yield from _fitted(centre, level, steps, aim.face_step)
        move = _newton_step(model, centre, tolerance / steps.min() ** 2)
        inside = (np.abs(move) <= steps).all() and _within_cube(centre + move)
        trial, height, predicted = centre, level, 0.0
        while _gain(model, move) > tolerance or (inside and move.any()):
            share = 1.0 if inside else min(radius / np.abs(move).max(), 1.0)
            trial = np.clip(centre + share * move, 0.0, 1.0)
            predicted, length = _gain(model, trial - centre), share * np.abs(move).max()
            (height,) = yield trial[None]
            if inside or height > level:
                radius = max(radius, 2 * length)
                break
            radius = length / _SHRINK
            if (radius * np.abs(move) <= steps * np.abs(move).max()).all():
                break

        drops = np.abs(model.hessian.diagonal()) * steps**2 / 2
        agrees = max(abs(height - level - predicted), model.top - height) <= tolerance
        settled = agrees and (inside or trial is centre)
        if settled and drops.max() <= drop:
            return Summit(trial, height, Stencil(centre, steps))

        best, top = (trial, height) if height > model.top else (model.best, model.top)
        widest = np.minimum(_MARGIN * steps * np.sqrt(aim.at(top)[1] / (drops + TINY)), _WIDEST)
        if settled:
            steps = np.minimum(steps, widest)
        elif inside or not top - level > tolerance:  # the quadratic does not fit
            strikes = strikes + 1 if model.variation > variation / 2 else 0
            variation, steps = model.variation, np.minimum(steps / _SHRINK, widest)
            if strikes == _STRIKES or variation <= tolerance:
                return Summit(best, top, Stencil(best, sound))
        else:
            sound = steps = np.where(model.free, np.minimum(_SHRINK * steps, widest), steps)
            variation = np.inf
        centre, level, radius = best, top, max(radius, 2 * steps.max())
    return Summit(centre, level, Stencil(centre, sound))


def _within_cube(point: Array) -> bool:
    return bool(((point >= 0) & (point <= 1)).all())


def _gain(model: _Quadratic, move: Array) -> float:
    return float((model.gradient + model.hessian @ move / 2) @ move)


def _newton_step(model: _Quadratic, centre: Array, faint: float) -> Array:
    """Return the step in the coordinates that it does not take out through a face."""
    free = model.free.copy()
    while free.any():
        batch = free[None], model.gradient[None], model.hessian[None], np.array([faint])
        move = newton_steps(*batch)[0][0]
        if not (outwards := (centre <= 0) & (move < 0) | (centre >= 1) & (move > 0)).any():
            return move
        free &= ~outwards
    return np.zeros(centre.size)


def _fitted(
    centre: Array, level: float, steps: Array, face_step: float, *, paired: bool = True
) -> Generator[Array, Array, _Quadratic]:
    """Fit a quadratic with one point for each held coordinate, two for a free one, one a pair."""
    units, free = np.eye(centre.size), (centre > 0) & (centre < 1)
    inwards = np.where(centre < 0.5, 1.0, -1.0)
    points, heights = [centre[None]], [np.array([level])]
    if not free.all():
        points.append(centre + (units * inwards * np.minimum(steps, face_step))[~free])
        heights.append((yield points[-1]))
        free[~free] = heights[-1] > level
    gradient, hessian, variation = np.zeros(centre.size), np.zeros(units.shape), 0.0
    if (axes := free.nonzero()[0]).size:
        first = (inwards * steps)[axes]
        second = np.where(np.minimum(centre, 1 - centre) >= steps, -1, 2)[axes] * first
        i, j = np.array([*combinations(range(axes.size * paired), 2)], np.intp).reshape(-1, 2).T
        ahead = units[axes] * first[:, None]
        points.append(
            centre + np.vstack((ahead, units[axes] * second[:, None], ahead[i] + ahead[j]))
        )
        heights.append((yield points[-1]))
        changes = np.where(heights[-1] > -np.inf, heights[-1] - level, 0.0)
        one, two, both = np.split(changes, [axes.size, 2 * axes.size])
        half = (one / first - two / second) / (first - second)
        gradient[axes], hessian[axes, axes] = one / first - half * first, 2 * half
        mixed = (both - one[i] - one[j]) / (first[i] * first[j])
        hessian[axes[i], axes[j]] = hessian[axes[j], axes[i]] = mixed
        variation = float(np.abs(changes).max())
    seen = np.concatenate(heights)
    best = np.concatenate(points)[seen.argmax()]
    return _Quadratic(free, gradient, hessian, best, float(seen.max()), variation)
