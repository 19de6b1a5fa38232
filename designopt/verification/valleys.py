"""Look for a better point along the floor of a narrow valley, as a large penalty makes.

If the valley bends, a straight probe climbs its wall and reports that as the floor's curvature.
Differences may even get the sign of the floor's slope wrong. So the floor is profiled by values.
"""

from math import inf

import numpy as np

from designopt._arrays import Array
from designopt.verification.curvature import Curvature, measure
from designopt.verification.refutation import Search
from designopt.verification.stack import Stack

_NARROW_PROBE = 1e-6  # tells a second wall from the floor
_PROFILE = 1e-3  # the width of the first steps along the floor
_GROWTH = 4.0  # of a step that gained
_MOST_FLOORS = 3


def follow_valleys(search: Search, found: Curvature) -> Stack | None:
    """Return a better point along an axis whose slope rests on an unresolved curvature."""
    if len(floors := _sloping_floors(search, found)) and found.unresolved.sum() > 1:
        floors = _sloping_floors(search, found := measure(search.near, None, _NARROW_PROBE))
    for floor in _PROFILE * floors:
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


def _sloping_floors(search: Search, found: Curvature) -> Array:
    slopes = np.abs(found.axes @ (search.near.multipliers @ search.near.gradients))
    sloping = found.unresolved & (slopes > 10 * search.gain) & ~found.unresolved.all()
    return found.axes[sloping][:_MOST_FLOORS]


def _on_the_floor(search: Search, found: Curvature, step: Array) -> tuple[Stack | None, float]:
    """Correct `step` by Newton's method across the valley; return its `Search.trial`."""
    near, here, last = search.near, search.here, inf
    walls, curvatures = found.axes[~found.unresolved], found.curvatures[~found.unresolved]
    while there := here.moved(step, near.sizes):
        better, rise = search.trial(step, there)
        if better or not 0 < rise < last / 2:
            return better, min(rise, last)
        gradient = near.multipliers @ there.gradients(there.follow(here, near.rows), near.sizes)
        step, last = step - (walls @ gradient / curvatures) @ walls, rise
    return None, last


def _extended(search: Search, found: Curvature, better: Stack) -> Stack:
    while (np.abs(step := _GROWTH * (better.x - search.here.x)) < search.sizes).all():
        further = _on_the_floor(search, found, step)[0]
        if not (further and further.value < better.value):
            break
        better = further
    return better
