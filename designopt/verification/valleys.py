"""Look for a better point along the floor of a narrow valley, as a large penalty makes.

If the valley bends, a straight probe climbs its wall and reports that as the floor's curvature.
Differences may even get the sign of the floor's slope wrong. So the floor is profiled by values.
"""

from math import inf
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.verification.curvature import Curvature, measure
from designopt.verification.refutation import Refuter
from designopt.verification.stack import Stack

_NARROW_PROBE = 1e-6  # tells a second wall from the floor
# The width of the first steps along the floor. A level one can only fall at a high order.
_SLOPING, _LEVEL = 1e-3, 0.1
_SOFT = 1e-5  # of the largest curvature: differences cannot tell a smaller one from none
_GROWTH = 4.0  # of a step that gained
_MOST_FLOORS = 3


def follow_valleys(search: Refuter, found: Curvature) -> Stack | None:
    """Return a better point along an axis whose curvature is unresolved."""
    if _sloping(search, found).any() and found.unresolved.sum() > 1:
        found = measure(search.near, None, _NARROW_PROBE)
    sloping = _sloping(search, found)
    if not sloping.any():
        soft = found.curvatures < _SOFT * found.curvatures.max(initial=0.0)
        found = attrs.evolve(found, unresolved=found.unresolved | soft)
    if found.unresolved.all():
        return None
    level = found.unresolved & ~sloping
    floors = [*_SLOPING * found.axes[sloping], *_LEVEL * found.axes[level]]
    for floor in floors[:_MOST_FLOORS]:
        rises = []
        for step in floor, -floor:
            better, rise = _on_the_floor(search, found, step)
            if better:
                return _extended(search, found, better)
            rises.append(rise)
        slope, bend = (rises[0] - rises[1]) / 2, rises[0] + rises[1]
        if inf > slope**2 > 2 * bend * search.gain > 0 and (
            better := _on_the_floor(search, found, -slope / bend * floor)[0]
        ):
            return better
    return None


def _sloping(search: Refuter, found: Curvature) -> Any:
    slopes = np.abs(found.axes @ (search.near.multipliers @ search.near.gradients))
    return found.unresolved & (slopes > 10 * search.gain) & ~found.unresolved.all()


def _on_the_floor(search: Refuter, found: Curvature, step: Array) -> tuple[Stack | None, float]:
    """Correct `step` by Newton's method across the valley; return its `Refuter.trial`."""
    near, here, last = search.near, search.here, inf
    walls, curvatures = found.axes[~found.unresolved], found.curvatures[~found.unresolved]
    while there := here.moved(step, near.sizes):
        better, rise = search.trial(step, there)
        if better or not 0.01 * search.gain < rise < last / 2:
            return better, min(rise, last)
        gradient = near.multipliers @ there.gradients(there.follow(here, near.rows), near.sizes)
        step, last = step - (walls @ gradient / curvatures) @ walls, rise
    return None, last


def _extended(search: Refuter, found: Curvature, better: Stack) -> Stack:
    while (np.abs(step := _GROWTH * (better.x - search.here.x)) < search.sizes).all():
        further = _on_the_floor(search, found, step)[0]
        if not (further and further.value < better.value):
            break
        better = further
    return better
