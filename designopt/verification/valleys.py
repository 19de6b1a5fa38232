"""Look for a better point along the floor of a narrow valley, as a large penalty makes.

If the valley bends, a straight probe climbs its wall and reports that as the floor's curvature.
Differences may even get the sign of the floor's slope wrong. So the floor is profiled by values.
"""

from math import inf

import numpy as np

from designopt._arrays import Array
from designopt.verification.curvature import Curvature
from designopt.verification.refutation import Refuter
from designopt.verification.stack import Stack

# The width of the first steps along the floor. A level one can only fall at a high order.
_SLOPING, _LEVEL = 1e-3, 0.1
_SOFT = 1e-5  # of the largest curvature: differences cannot tell a smaller one from none
_GROWTH = 4.0  # of a step that gained
_MOST_FLOORS = 3
_LEAST = 1e-9  # of the largest curvature: the first guess at one that is not known
# Steps across the valley that do not halve the height above x: if the curvatures across it are
# known, and if BFGS has to learn some.
_FAILURES, _FAILURES_WHILE_LEARNING = 2, 16


def follow_valleys(search: Refuter, found: Curvature) -> Stack | None:
    """Return a better point along an axis whose curvature is unresolved."""
    slopes = np.abs(found.axes @ (search.near.multipliers @ search.near.gradients))
    stiffest = found.curvatures.max(initial=0.0)
    sloping = found.unresolved & (slopes > 10 * search.gain)
    level = (found.unresolved | (found.curvatures < _SOFT * stiffest)) & ~sloping
    if not stiffest > 0:
        return None
    for index in [*sloping.nonzero()[0], *level.nonzero()[0]][:_MOST_FLOORS]:
        valley, rises = _Valley(search, found, index), []
        floor = found.axes[index] * (_SLOPING if sloping[index] else _LEVEL)
        for step in floor, -floor:
            better, rise = valley.on_the_floor(step)
            if better:
                return valley.extended(better)
            rises.append(rise)
        slope, bend = (rises[0] - rises[1]) / 2, rises[0] + rises[1]
        if inf > slope**2 > 2 * bend * search.gain > 0 and (
            better := valley.on_the_floor(-slope / bend * floor)[0]
        ):
            return better
    return None


class _Valley:
    """The valley along one axis. The other axes lead across it."""

    def __init__(self, search: Refuter, found: Curvature, index: int) -> None:
        self.search, self.across = search, np.delete(found.axes, index, axis=0)
        curvatures = np.maximum(np.abs(found.curvatures), _LEAST * found.curvatures.max())
        self.inverse = np.diag(1 / np.delete(curvatures, index))
        learning = np.delete(found.unresolved, index).any()
        self.patience = _FAILURES_WHILE_LEARNING if learning else _FAILURES

    def on_the_floor(self, step: Array) -> tuple[Stack | None, float]:
        """Correct `step` by BFGS across the valley; return its `Refuter.trial`."""
        search, near, here = self.search, self.search.near, self.search.here
        inverse, lowest, failures = self.inverse, inf, 0
        move = earlier = np.zeros(len(inverse))
        while failures < self.patience and (there := here.moved(step, near.sizes)):
            better, rise = search.trial(step, there)
            if better or not 0.01 * search.gain < rise < inf:
                return better, min(rise, lowest)
            failures, lowest = failures + (rise > lowest / 2), min(rise, lowest)
            gradients = there.gradients(there.follow(here, near.rows), near.sizes)
            slopes = self.across @ (near.multipliers @ gradients)
            if (bend := move @ (slopes - earlier)) > 0:
                turn = np.eye(move.size) - np.outer(move, slopes - earlier) / bend
                inverse = turn @ inverse @ turn.T + np.outer(move, move) / bend
            move, earlier = -inverse @ slopes, slopes
            if not -(move @ slopes) > 1e-6 * rise:
                break
            step = step + move @ self.across
        return None, lowest

    def extended(self, better: Stack) -> Stack:
        """Go on along the floor while that gains."""
        search = self.search
        while (np.abs(step := _GROWTH * (better.x - search.here.x)) < search.sizes).all():
            further = self.on_the_floor(step)[0]
            if not (further and further.value < better.value):
                break
            better = further
        return better
