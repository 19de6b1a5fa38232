"""Directions along which differences stay inside the bounds and the kept linear inequalities.

A variable is moved on its own whenever it has room on one side, as it has on a single face. At a
vertex it may have none. It is then given an oblique direction into the feasible region, and the
Jacobian is recovered from the slopes along all directions.
"""

import attrs
import numpy as np
from scipy.optimize import lsq_linear, nnls

from designopt._arrays import EPS, TINY, Array
from designopt.problems.context import Context

_CRAMPED = 0.1  # a variable with less room than this share of its unit needs an oblique direction
_FLAT = 1e-11  # in units; a region that is no wider than this cannot be differenced across
_INWARD = 0.01  # tilt off the faces, so that rounding does not put a point outside
_SHORT_OF_FACE = 0.99  # share of the way to a face that a step may go, for the same reason
_ROUND_OFF = 64 * EPS  # of a row's value, relative to its terms
_PROJECTED = 1e-13  # the round-off of a projected step, relative to its length


@attrs.frozen(eq=False)
class Directions:
    """One line through `x` for each variable, with a coordinate that is ``x[j]`` at `x`."""

    x: Array
    context: Context
    lower: Array  # how far each coordinate may go
    upper: Array
    oblique: dict[int, Array] = attrs.Factory(dict)  # zero where the region is flat
    units: Array | None = None  # the lengths that count as equal when directions are compared

    def vector(self, index: int) -> Array:
        """Return the change in x for a unit change in the coordinate `index`."""
        if index in self.oblique:
            return self.oblique[index]
        return (np.arange(self.x.size) == index).astype(float)

    def point(self, index: int, coordinate: float) -> Array:
        """Return the point of line `index` at `coordinate`."""
        if index in self.oblique:
            moved = self.x + (coordinate - self.x[index]) * self.oblique[index]
            return np.clip(moved, self.context.lower, self.context.upper)
        point = self.x.copy()
        point[index] = coordinate
        return point

    def slopes(self, jacobian: Array) -> Array:
        """Return the slopes along the lines, as columns, that `jacobian` stands for."""
        slopes = jacobian.copy()
        for index, vector in self.oblique.items():
            slopes[:, index] = jacobian[:, vector != 0] @ vector[vector != 0]
        return slopes

    def jacobian(self, slopes: Array) -> Array:
        """Return the Jacobian from the slopes along the lines, which are the rows of `slopes`.

        Across a flat region, such as two opposite inequalities leave, the derivative is zero.
        """
        if self.oblique:
            assert self.units is not None
            own, vectors = list(self.oblique), np.array(list(self.oblique.values()))
            along = slopes[own]
            slopes[own] = 0.0
            units = self.units[own]
            inverse = np.linalg.pinv(vectors[:, own] * units[:, None] / units, rtol=_FLAT / 100)
            slopes[own] = inverse @ ((along - vectors @ slopes) * units[:, None]) / units[:, None]
        return slopes.T

    def amplification(self) -> float:
        """Return by what factor `jacobian` may magnify the errors of the slopes."""
        if not self.oblique:
            return 1.0
        assert self.units is not None
        if any(each.any() and self.upper[j] == self.x[j] for j, each in self.oblique.items()):
            return np.inf  # rounding left a direction without room, so a slope is missing
        scale = np.where(self.units > 0, self.units, 1.0)
        return float((np.abs(self.jacobian(np.diag(1 / scale))) @ np.diag(scale)).sum(axis=0).max())


def directions_at(x: Array, context: Context, units: Array) -> Directions:
    """Return lines through `x` that have room for steps of about `units`, where any do."""
    if context.kept is None:
        return Directions(x, context, context.lower, context.upper)
    matrix, slack = _slack(x, context)
    with np.errstate(all="ignore"):
        reach = _SHORT_OF_FACE * slack[:, None] / np.abs(matrix)
    upper = np.minimum(context.upper, x + np.where(matrix > 0, reach, np.inf).min(axis=0))
    lower = np.maximum(context.lower, x - np.where(matrix < 0, reach, np.inf).min(axis=0))
    units = np.minimum(units, np.maximum(context.upper - x, x - context.lower))
    cramped = np.maximum(upper - x, x - lower) < _CRAMPED * units
    if not cramped.any():
        return Directions(x, context, lower, upper)

    steps = _spanning_steps(_Neighbourhood(x, context, units), np.flatnonzero(cramped))
    alone = np.where(upper - x >= x - lower, upper - x, lower - x) / (units + TINY)
    centre = (sum(steps.values()) + np.clip(alone, -1, 1) * ~cramped) / x.size
    oblique = {}
    for index, step in steps.items():
        lower[index] = upper[index] = x[index]
        oblique[index] = step
        if length := np.linalg.norm(step):
            oblique[index] = (step / length + _INWARD * centre) * units / units[index]
            upper[index] += room(x, oblique[index], context, units)
    return Directions(x, context, lower, upper, oblique, units)


def raised_units(units: Array, matrix: Array, most: float) -> Array:
    """Raise, up to `most`, the units that are far below those that they share a row with.

    The size of a variable near 0 says little, and a step that it scales would be lost in the row.
    """
    entries = np.abs(matrix)
    # A coefficient may be round-off too, as cos(pi / 2) is, beside its column or its row's terms.
    terms = entries * units
    real = (terms > _ROUND_OFF * terms.max(axis=1, keepdims=True)) | (units < _FLAT * most)
    real &= entries > _ROUND_OFF * entries.max(axis=0)
    for _ in range(3):  # a unit may be passed on from row to row
        largest = (entries * units).max(axis=1, keepdims=True)
        matching = np.divide(largest, entries, where=real, out=np.zeros_like(entries)).max(axis=0)
        units = np.maximum(units, np.minimum(_CRAMPED * matching, most))
    return units


def room(x: Array, step: Array, context: Context, units: Array | None = None) -> float:
    """Return the largest multiple of `step` by which `x` may be moved for an evaluation.

    A step that was computed in `units` may cross a face by its round-off in them.
    """
    error = np.abs(step) if units is None else units * np.abs(step / (units + TINY)).max()
    moving = step != 0
    with np.errstate(all="ignore"):
        gaps = np.where(step > 0, context.upper - x, context.lower - x)
        longest = float((gaps[moving] / step[moving]).min(initial=np.inf))
        if context.kept is not None:
            matrix, slack = _slack(x, context)
            rates = matrix @ step
            rising = rates > _PROJECTED * (np.abs(matrix) @ error)
            faces = float((slack[rising] / rates[rising]).min(initial=np.inf))
            longest = min(longest, _SHORT_OF_FACE * faces)
    return longest


def feasible_step(x: Array, step: Array, context: Context) -> Array:
    """Return an allowed step that is near `step` or its opposite, and is zero where it is."""
    if room(x, step, context) >= 1:
        return step
    units = np.abs(step)
    step = units * _Neighbourhood(x, context, units).along(np.sign(step))
    return step * min(1.0, room(x, step, context, units))


def _slack(x: Array, context: Context) -> tuple[Array, Array]:
    """The kept rows and the room that each leaves; none where that is round-off."""
    assert context.kept is not None
    matrix, limit = context.kept
    slack = limit - matrix @ x
    return matrix, np.where(slack > _ROUND_OFF * (np.abs(matrix) @ np.abs(x)), slack, 0.0)


class _Neighbourhood:
    """The allowed steps from a point, in `units`: ``matrix @ step <= slack``."""

    def __init__(self, x: Array, context: Context, units: Array) -> None:
        moving = np.flatnonzero(units > 0)
        gaps = np.stack((context.upper - x, x - context.lower))
        self.most, self.least = gaps * [[1], [-1]] / (units + TINY) * (units > 0)
        sides, bounded = (gaps[:, moving] < np.sqrt(x.size) * units[moving]).nonzero()
        bounded = moving[bounded]
        matrix = np.zeros((bounded.size, x.size))
        matrix[np.arange(bounded.size), bounded] = 1 - 2 * sides
        slack = gaps[sides, bounded]
        if context.kept is not None:
            rows, spare = _slack(x, context)
            matrix, slack = np.concatenate((matrix, rows)), np.concatenate((slack, spare))
        matrix = matrix * units
        norms = np.linalg.norm(matrix, axis=1)
        near = slack < np.sqrt(x.size) * norms
        self.matrix, self.slack = matrix[near] / norms[near, None], slack[near] / norms[near]

    def along(self, target: Array) -> Array:
        """Return an allowed step that goes far along `target` or against it."""
        forward = self.nearest(target)
        if forward @ target > _CRAMPED * (target @ target):
            return forward
        step = max(forward, self.nearest(-target), key=lambda each: abs(each @ target))
        if (length := np.linalg.norm(step)) < _FLAT:
            return 0 * step
        # In a narrow cone the projection is short although there is room to go further.
        return max(step, self.nearest(step / length), key=lambda each: abs(each @ target))

    def nearest(self, target: Array) -> Array:
        """Project `target`, by least distance programming (Lawson and Hanson, chapter 23)."""
        excess = self.matrix @ target - self.slack
        if (excess <= 0).all():
            return target
        system = np.concatenate((-self.matrix.T, excess[None]))
        last = np.eye(1, target.size + 1, target.size)[0]
        residual = system @ nnls(system, last, maxiter=30 * excess.size)[0] - last
        if (residual @ system).min() < -_PROJECTED:  # nnls can go astray among dependent rows
            residual = lsq_linear(system, last, (0, np.inf), "bvls", tol=_ROUND_OFF).fun
        step = np.clip(target - residual[:-1] / residual[-1], self.least, self.most)
        return np.where(np.abs(step) > _ROUND_OFF, step, 0.0)


def _spanning_steps(region: _Neighbourhood, cramped: Array) -> dict[int, Array]:
    """Return a step for each cramped variable, each reaching where the earlier ones did not."""
    unseen = np.eye(cramped.size)  # the projector on the directions that no step has yet
    waiting = np.ones(cramped.size, bool)
    steps = {}
    for _ in cramped:
        pivot = int(np.where(waiting, unseen.diagonal(), -1.0).argmax())
        waiting[pivot] = False
        new = unseen[unseen.diagonal().argmax()]
        target = np.zeros(region.most.size)
        target[cramped] = new / np.linalg.norm(new)
        step = region.along(target)
        if abs(step @ target) > _FLAT:
            new = unseen @ (unseen @ step[cramped])  # twice, for orthogonality
        else:
            step = 0 * step
        unseen = unseen - np.outer(new, new / (new @ new))
        steps[int(cramped[pivot])] = step
    return steps
