"""Look for a better feasible point with real, finite steps."""

from math import sqrt

import numpy as np

from designopt._arrays import TINY, Array, irregular
from designopt._matrices import column_maxima, stacked
from designopt.verification.curvature import Curvature
from designopt.verification.feasibility import corrected, holds
from designopt.verification.neighbourhood import ROUND_OFF_SLOPE, Neighbourhood
from designopt.verification.stack import Stack

_RUNG = 5.0  # the ratio of successive lengths along a ray
_FIRST, _LAST = 0.1, 1e4  # the widths of steps along which nothing seems to change
# A variable or an axis is nearly inert if it changes the Lagrangian by less than this share of
# the most that any does.
_INERT = 1e-3
_DRIFT = 1e-12  # of psi, per width: round-off grows as a step crosses a plateau
_SHRINKING = 10.0 ** -np.arange(1, 16, 2)  # down to femtofarads, from a start of one
_MOST_DIPS = 3  # steps that look back for a fall before the rise
# Widths that a correction may have. A longer one comes from a slope that all but vanishes.
_LONGEST_CORRECTION = 100.0
_SKEWED_STEPS = 4  # beside an axis of negative curvature that tied rows block
_MODEST = 0.02  # of what that curvature promises; the blocking rows leave only a part
_MOST_INERT = 12  # tried one by one; all are also tried together
_MOST_FLIPPED = 3  # which, with their opposites, reach every orthant of three variables


class Refuter:
    """Searches rays from one point. A point refutes it if psi is lower by more than `gain`."""

    def __init__(self, near: Neighbourhood, gain: float) -> None:
        self.near, self.here, self.sizes, self.gain = near, near.here, near.sizes, gain
        self.units = np.where(near.stand_for_zero(near.sizes), 1.0, near.sizes)
        self.unfelt: set[int] = set()  # variables that moved alone, to no effect
        slopes, x = abs(near.gradients), np.abs(near.here.x)
        self.steepest = float((near.multipliers @ slopes * near.sizes).max())
        # A better point may be as infeasible as x is.
        bound = near.rows >= near.here.count
        distances = near.levels[near.rows[bound]] / (slopes[bound] @ x + TINY)
        self.allowed = min(distances.max(initial=0.0), near.tol)

    @property
    def idle(self) -> list[int]:
        """The variables that have no slope in any row, and could move to no effect."""
        slopes = column_maxima(stacked((self.near.sample, self.near.gradients)))
        return [index for index in sorted(self.unfelt) if not slopes[index]]

    def along(self, found: Curvature, scaled: bool) -> Stack | None:
        """Try the Newton step, the softest axes and the inert variables."""
        near = self.near
        if found.decrease > near.limit:
            if better := self._descend(found.newton, found.decrease):
                return better
        elif found.newton.any():
            # Far enough that a quadratic would have risen by the limit, as an inflection has not
            first = 3 * sqrt(near.limit / (found.decrease - near.slack + TINY))
            if better := self._climb(found.newton, min(first, _FIRST / self._width(found.newton))):
                return better
        for axis, curvature in zip(found.axes[:3], found.curvatures, strict=False):
            for sign in (1, -1) if curvature < -10 * near.limit else ():
                if better := self._descend(0.5 * sign * axis, -curvature / 8, power=2):
                    return better
        if found.curvatures.min(initial=0.0) < -found.error and (better := self._saddle(found)):
            return better
        directions, bend = self._flat_directions(found, scaled)
        rays = (self._climb(sign * each, bend=bend) for each in directions for sign in (1, -1))
        return next(filter(None, rays), None) or (None if scaled else self._shrunk(directions))

    def _shrunk(self, directions: list[Array]) -> Stack | None:
        """Divide the variables of each flat direction, and all of x, by powers of ten.

        Steps along a line pass over the decades near zero, where a value in nanofarads lies.
        """
        x = self.here.x
        shares = np.abs(np.reshape(directions, (-1, x.size))) / np.where(x != 0, np.abs(x), np.inf)
        moving = shares > _INERT * shares.max(axis=1, keepdims=True)
        masks = np.unique(np.vstack((moving, (x != 0) & bool(directions))), axis=0)
        for mask in masks[masks.any(axis=1)]:
            for factor in _SHRINKING:
                better, rise = self.trial(x * mask * (factor - 1))
                if better:
                    return better
                if not rise <= self.gain:
                    break
        return None

    def _saddle(self, found: Curvature) -> Stack | None:
        """Follow negative curvature that was too faint at this width, or that was blocked.

        Where more rows tie than bind, other multipliers would give other axes. From a point off the
        axis, the corrections find a way that suits all the rows.
        """
        axis, curvature = found.axes[0], found.curvatures[0]
        if curvature >= -10 * self.near.limit:
            return self._climb(axis) or self._climb(-axis)
        level = self.here.value - max(self.gain, -_MODEST * curvature * _FIRST**2)
        for k in range(_SKEWED_STEPS):
            step = _FIRST * ((-1) ** k * axis + irregular(axis.size, k) * self.sizes / 2)
            if better := self._settled(self.here.moved(step, self.sizes), level, self.gain, 1.0):
                return better
        return None

    def _flat_directions(self, found: Curvature, scaled: bool) -> tuple[list[Array], float]:
        """Return the directions in which little seems to change, and their largest curvature."""
        near, context = self.near, self.here.polyhedron.context
        is_bound = near.rows >= self.here.values.size - self.here.polyhedron.sides[-1].index.size
        effects = near.multipliers * ~is_bound @ abs(near.gradients) * self.sizes + found.effects
        faint = max(
            _INERT * max(effects.max(), near.magnitude * near.portion),
            100 * near.limit * near.portion,
        )
        bend, faint = found.curvatures[:1].max(initial=faint), max(faint, found.error)
        inert = ((effects <= faint) & (context.lower < context.upper)).nonzero()[0]
        soft = found.axes[found.curvatures <= faint]
        # A few among thousands are not worth their projections.
        many = inert.size > _MOST_INERT and self.here.sparse
        alone = inert[: _MOST_INERT * (not (scaled or many) or inert.size == 1), None]
        directions = list(self.sizes * (np.arange(self.sizes.size) == alone))
        if inert.size > 1:
            # Away from the nearer bound, since products of zeros grow only if all move
            inwards = np.where(context.upper - self.here.x < self.here.x - context.lower, -1, 1)
            together = np.isin(np.arange(self.sizes.size), inert) * self.sizes
            weights = irregular(self.sizes.size)
            directions += [inward := together * inwards * np.abs(weights), together * weights]
            # A product falls where one factor changes sign, and tied rows may allow only some.
            flipped = inert[: 0 if scaled or many else _MOST_FLIPPED]
            directions += list(inward * (1 - 2 * (np.arange(inward.size) == flipped[:, None])))
        if len(soft) > inert.size or (len(found.axes) == 1 and not inert.size):
            directions.append(found.axes[0])
            directions += [irregular(len(soft), k) @ soft for k in range(2 * (len(soft) > 1))]
        return directions, bend

    def _width(self, step: Array) -> float:
        return float(np.abs(step / self.sizes).max()) + TINY

    def trial(self, step: Array, there: Stack | None = None) -> tuple[Stack | None, float]:
        """Return the refutation that `step` leads to, if any, and the Lagrangian's rise there.

        The rise is NaN if the step goes nowhere new, or gains nothing because other rows block it.
        """
        here, near = self.here, self.near
        there = there or (here.moved(step, self.sizes) if step.any() else here)
        if there is None:
            return None, np.inf
        distance = np.abs(there.x - here.x)
        width = (distance / self.units).max()
        gain = self.gain + ROUND_OFF_SLOPE * self.steepest * width
        gain += _DRIFT * abs(here.value) * (distance / np.maximum(self.sizes, 1.0)).max()
        rise = near.lagrangian(there)
        if (moved := (there.x != here.x).nonzero()[0]).size == 1 and not rise:
            self.unfelt.add(int(moved[0]))
        hoped = near.multipliers @ near.levels[near.rows] + rise
        if there.value > here.value - gain and hoped > -gain:
            worse = there.value > here.value + gain or not holds(there, self.sizes, 1e-3)
            cut_short = self._width(there.x - here.x) < 0.5 * self._width(step)
            return None, np.nan if rise <= gain and (worse or cut_short) else rise
        enough = there.value < here.value - gain and holds(there, self.sizes, self.allowed)
        level = there.value if enough else here.value - max(gain, -hoped / 2)
        better = self._settled(there, level, gain, max(self._width(distance), 1.0))
        return better, rise if better else np.nan

    def _settled(
        self, there: Stack | None, level: float, gain: float, width: float
    ) -> Stack | None:
        """Correct a point down to `level`; return it if the thorough search leaves it `gain`."""
        longest = _LONGEST_CORRECTION * width
        better = corrected(there, self.sizes, level, self.allowed, longest)
        if better and (finer := better.refined()) is not better:
            better = corrected(finer, self.sizes, self.here.value - gain, self.allowed, longest)
        return better

    def _descend(self, step: Array, decrease: float, power: int = 1) -> Stack | None:
        """Shorten a step that promises `decrease`, until it refutes x or promises too little."""
        length = 1.0
        for _ in range(25):
            if better := self.trial(length * step)[0]:
                return self.extended(better, length * step) if length == 1 else better
            length /= _RUNG
            if not step.any() or decrease * length**power < self.gain:
                break
        return self._climb(step, _RUNG) if power == 1 and step.any() else None

    def _climb(self, direction: Array, length: float = 0.0, bend: float = np.inf) -> Stack | None:
        """Lengthen a step until the Lagrangian rises, and then look for a dip that was missed.

        If the first step rises by more than the curvature `bend` explains, the dip may be nearer.
        """
        length, level = length or _FIRST / self._width(direction), 0.0
        # Entries that stand for zero have no size to go by.
        while np.abs(length * direction / np.maximum(self.sizes, 1.0)).max() <= _LAST:
            better, rise = self.trial(length * direction)
            if better:
                return self.extended(better, length * direction)
            if not rise <= self.gain:
                break
            level, length = length, length * (_RUNG if rise or length < 1 else _RUNG**2)
        else:
            return None
        if better := self._around_the_bend(length * direction, rise):
            return better
        for _ in range(_MOST_DIPS):
            if level and rise == rise:
                middle = (level + length) / 2
            elif rise > max(self.gain, 2 * bend * self._width(length * direction) ** 2):
                middle = length / _RUNG
            else:
                break
            better, rise = self.trial(middle * direction)
            if better:
                return better
            level, length = (middle, length) if rise <= self.gain else (level, middle)
        return None

    def _around_the_bend(self, step: Array, rise: float) -> Stack | None:
        """Correct a step on which the Lagrangian rose only faintly, back onto the binding rows.

        Where those are curved, a straight step gets the third derivative along them wrong.
        """
        near, width = self.near, self._width(step)
        if np.count_nonzero(near.rows < self.here.first_linear) < 2:
            return None
        if not rise < _INERT * near.magnitude * near.portion * width**2:
            return None
        there, level = self.here.moved(step, self.sizes), self.here.value - 2 * self.gain
        return self._settled(there, level, self.gain, width / _LONGEST_CORRECTION)

    def extended(self, better: Stack, step: Array) -> Stack:
        """Lengthen a refuting step while it does better still."""
        for _ in range(30):
            step = 3 * step
            further = self.here.moved(step, self.sizes)
            if not (further and further.value < better.value and holds(further, self.sizes)):
                break
            if not (further := further.refined()).value < better.value:
                break
            better = further if holds(further, self.sizes) else better
            if self._width(step) > 1 and np.abs(step).max() > 1:
                break  # the rest is the solver's work
        return better

    def with_zeros(self, better: Stack) -> Stack:
        """Set the entries that are heading for zero to zero, if that is no worse.

        Where psi is a power of x, each step gains the same share and no other point is optimal.
        """
        x, old = better.x, np.abs(self.here.x)
        tiny, shrinking = old <= self.near.tol * max(old.max(), 1.0), np.abs(x) < 0.99 * old
        small = shrinking & (old <= 1e-3 * max(old.max(), 1.0))
        for chosen in np.unique([tiny, tiny | small, tiny | shrinking], axis=0)[::-1]:
            if (x * chosen).any() and (zero := better.moved(-x * chosen, self.sizes, poles=True)):
                zero = zero.refined() if zero.value <= better.value else zero
                if zero.value <= better.value and holds(zero, self.sizes):
                    return zero
        return better
