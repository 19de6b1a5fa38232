"""Guaranteed bounds on the largest value of NumPy functions over boxes, by branch and bound.

This is the whole engine, and it knows nothing of `MaxFunction`: to prove that a polynomial stays
positive over a box of parameters, bound its negative with ``Search.refine(limit=0)``.
"""

import enum
import heapq
import itertools
import time
from collections.abc import Callable, Sequence
from math import inf, isfinite
from typing import Any

import numpy as np

from designopt._arrays import Array
from designopt.enclosures import taylor
from designopt.enclosures.basis import basis_for
from designopt.enclosures.estimates import estimate, largest_lower_bounds
from designopt.enclosures.trace import UntraceableError
from designopt.enclosures.tracing import enclose

# A call costs about as much as this many coefficients in each of its arrays, so smaller batches
# save nothing. A long search takes larger ones, which are cheaper by the box.
_BATCH_COEFFICIENTS = 28_000
_LARGEST_BATCH_COEFFICIENTS = 150_000
_FEWEST_BOXES, _MOST_BOXES = 16, 128  # in the batch of a short search
_TRIALS = 4  # points that join each batch, to raise the lower bound
_NARROWEST = 2.0**-100  # of a side's first width: near 0, doubles would allow 1,000 bisections
_GEOMETRIC = 16  # a side whose ends are in a higher ratio is split at their geometric mean
_MOST_OPEN = 2_000_000  # boxes, which take about a gigabyte


class Reason(enum.Enum):
    """Why a search stopped. Its bounds hold whichever it is."""

    CLOSED = enum.auto()  # the gap is within tolerance, or the limit is proved
    REFUTED = enum.auto()  # a point exceeds the limit
    ROUND_OFF = enum.auto()
    UNRESOLVED = enum.auto()  # a box as narrow as can be is still too high, as at a jump
    UNBOUNDED = enum.auto()
    UNDEFINED = enum.auto()
    MAX_TIME = enum.auto()
    MAX_BOXES = enum.auto()


class Branches:
    """The boxes in which one function may still be largest.

    Parameters
    ----------
    function : callable
        Maps a traced point of shape (s,) to real values, of which the largest counts.
    lower, upper : ndarray, shape (boxes, s)
        The corners of the boxes whose union is searched.
    elements : int, optional
        The size of the function's largest array, if known, by which batches are sized.

    Attributes
    ----------
    best, point : float, ndarray
        A value that the function is proved to reach, and where.
    witness : ndarray of shape (2, values), or None
        Bounds on each of the function's values at `point`.
    ceiling, obstacle, place : float, Reason, ndarray
        The highest bound on a box that splitting cannot improve, the reason, and its centre.
    """

    def __init__(
        self, function: Callable[[Any], Any], lower: Array, upper: Array, elements: int = 0
    ) -> None:
        self.function, self.boxes = function, 0
        self.best, self.point = -inf, lower[0] / 2 + upper[0] / 2
        self.witness: Array | None = None
        self.ceiling, self.obstacle, self.place = -inf, Reason.CLOSED, self.point
        self._varying = np.flatnonzero((upper > lower).any(axis=0))
        self._narrowest = _NARROWEST * (upper / 2 - lower / 2).max(axis=0)
        self._narrowest = np.where(lower.min(axis=0) > 0, 0.0, self._narrowest)
        self._unseen = lower, upper
        self._trials = lower[:0]
        # A heap of (-upper bound, -order of arrival, [lower corner, upper corner, blame]). Among
        # infinite bounds the newest comes first, which finds a pole soon.
        self._open: list[tuple[float, int, Array]] = []
        self._arrivals = itertools.count()
        self._coefficients = basis_for(len(self._varying)).size
        self._elements = elements

    @property
    def highest(self) -> float:
        """The highest bound on a box that can still be split."""
        if len(self._unseen[0]):
            return inf
        return -self._open[0][0] if self._open else -inf

    @property
    def has_trials(self) -> bool:
        """Whether promising points are waiting to be enclosed."""
        return len(self._trials) > 0

    @property
    def crowded(self) -> bool:
        """Whether the open boxes take all the memory that they may."""
        return len(self._open) > _MOST_OPEN

    @np.errstate(all="ignore")
    def step(self, reached: float, target: float) -> None:
        """Split some boxes whose bounds exceed `target`, and drop what is not above `reached`."""
        size = self._batch_size()
        if len(self._unseen[0]):
            size = size if self._elements else 1
            lower, upper = (each[:size] for each in self._unseen)
            self._unseen = self._unseen[0][size:], self._unseen[1][size:]
            inherited = np.full(len(lower), inf)
            if self._varying.size == 1:  # there is no choice of side, so nothing to wait for
                lower, upper, inherited = self._split(lower, upper, upper - lower, inherited, size)
        else:
            lower, upper, inherited = self._children(size, target)
        trials, self._trials = self._trials, self._trials[:0]
        lower, upper = np.vstack((lower, trials)), np.vstack((upper, trials))
        try:
            self._bound(lower, upper, inherited, reached)
        except BaseException:
            self.give_up(inf, True, False, self.point)  # the boxes that were taken are lost
            raise

    def _batch_size(self) -> int:
        each = self._coefficients * max(self._elements, 1)
        most = max(_LARGEST_BATCH_COEFFICIENTS // each, 2)
        if not self._varying.size:
            return most
        least = min(max(_BATCH_COEFFICIENTS // each, _FEWEST_BOXES), _MOST_BOXES)
        return min(max(least, self.boxes // 8), most)

    def _children(self, size: int, target: float) -> tuple[Array, Array, Array]:
        """Split the highest boxes; each several times, if there are too few to fill a batch."""
        taken: list[tuple[float, int, Array]] = []
        while self._open and 2 * len(taken) + 2 <= size and -self._open[0][0] > target:
            taken.append(heapq.heappop(self._open))
        if not taken:
            return self._trials[:0], self._trials[:0], np.zeros(0)
        inherited = -np.array([each[0] for each in taken])
        lower, upper, blame = np.stack([each[2] for each in taken], axis=1)
        return self._split(lower, upper, blame, inherited, size)

    def _split(
        self, lower: Array, upper: Array, blame: Array, inherited: Array, size: int
    ) -> tuple[Array, Array, Array]:
        """Bisect boxes at their most blamed sides, for as long as that leaves at most `size`."""
        lower, upper = lower.copy(), upper.copy()
        while True:
            middle = self._middles(lower, upper)
            blame = np.where(np.isnan(middle), 0.0, blame)
            rows = np.flatnonzero(blame.any(axis=1))
            if not rows.size or len(lower) + rows.size > size:
                return lower, upper, inherited
            sides = blame[rows].argmax(axis=1)
            blame[rows, sides] /= 4  # the error of a model falls at least as the width squared
            second_lower, second_upper = lower[rows], upper[rows]
            second_lower[np.arange(rows.size), sides] = upper[rows, sides] = middle[rows, sides]
            lower, upper = np.vstack((lower, second_lower)), np.vstack((upper, second_upper))
            blame, inherited = (
                np.vstack((blame, blame[rows])),
                np.append(inherited, inherited[rows]),
            )

    def _middles(self, lower: Array, upper: Array) -> Array:
        """Return where each side would be split; NaN if it is too narrow."""
        middle = lower / 2 + upper / 2
        if (wide := (lower > 0) & (upper / _GEOMETRIC > lower)).any():
            middle[wide] = np.sqrt(lower[wide]) * np.sqrt(upper[wide])
        room = (lower < middle) & (middle < upper) & (upper / 2 - lower / 2 > self._narrowest)
        return np.where(room, middle, np.nan)

    def _bound(self, lower: Array, upper: Array, inherited: Array, reached: float) -> None:
        """Enclose boxes, of which all but the first ``len(inherited)`` are trial points."""
        varying, count = self._varying, len(inherited)
        enclosure = enclose(self.function, lower, upper, varying)
        if enclosure.model.is_complex or 0 in enclosure.shape:
            raise UntraceableError("The values must be real numbers; take abs() or .real.")
        self.boxes += len(lower)
        self._elements = max(self._elements, enclosure.largest)
        centres = np.clip(lower / 2 + upper / 2, lower, upper)
        floors = largest_lower_bounds(enclosure.model)
        if floors.max() > self.best:
            self.best, self.point = float(floors.max()), centres[floors.argmax()]
            self.witness = enclosure.model.bounds[:, :, floors.argmax()].copy()
        reached = max(reached, self.best)
        found = estimate(enclosure.model, reached)
        # A point whose enclosure is unbounded stays so in every box around it.
        for index in count + np.flatnonzero(found.upper[count:] == inf)[:1]:
            self.give_up(inf, found.undefined[index], False, centres[index])

        bounds = np.minimum(found.upper[:count], inherited)
        live = np.flatnonzero(bounds > reached)
        if not live.size:
            return
        bounds, lower, upper, centres = bounds[live], lower[live], upper[live], centres[live]
        old = np.array((lower[:, varying], upper[:, varying]))
        if varying.size:
            best = np.argsort(-found.expected[live])[:_TRIALS]
            self._trials = centres[best]
            scaled = found.trial[:, live[best]].T
            self._trials[:, varying] = taylor.unscaled(old[:, best], scaled, 0.0)
        # Each end is rounded away from the other, so that nothing above `reached` is cut off.
        lower[:, varying] = taylor.unscaled(old, found.region[0][:, live].T, -1.0)
        upper[:, varying] = taylor.unscaled(old, found.region[1][:, live].T, 1.0)
        blame = np.zeros_like(lower)
        kept = (upper - lower)[:, varying] / (old[1] - old[0])
        blame[:, varying] = found.blame[:, live].T * np.fmin(kept, 1.0)
        blame[np.isnan(self._middles(lower, upper))] = 0.0
        resolved = found.resolved[live] | (bounds < inf) & (varying.size == 0)
        splittable = blame.any(axis=1)
        # A box that has shrunk to nothing that can be split still deserves a fresh enclosure.
        shrunk = (kept < 0.5).any(axis=1)
        again = ~splittable & shrunk & ~resolved
        final = (resolved | ~splittable) & ~again
        if final.any():
            index = np.where(final, bounds, -inf).argmax()
            undefined = found.undefined[live[index]]
            self.give_up(bounds[index], undefined, resolved[index], centres[index])
        rows = np.stack((lower, upper, blame), axis=1)[~final]
        for bound, row in zip(bounds[~final].tolist(), rows, strict=True):
            heapq.heappush(self._open, (-bound, -next(self._arrivals), row))

    def give_up(self, bound: float, undefined: bool, resolved: bool, place: Array) -> None:
        """Note a bound that splitting cannot improve."""
        if bound > self.ceiling:
            self.ceiling, self.place = float(bound), place
            if bound == inf:
                self.obstacle = Reason.UNDEFINED if undefined else Reason.UNBOUNDED
            else:
                self.obstacle = Reason.ROUND_OFF if resolved else Reason.UNRESOLVED


class Search:
    """Bounds on the largest value of several functions, each over its own boxes.

    `lower` and `upper` hold at all times, and `refine` may be called again with a harder goal.

    Examples
    --------
    >>> search = Search([Branches(lambda y: y[0] * (1 - y[0]), np.zeros((1, 1)), np.ones((1, 1)))])
    >>> search.refine(tol=1e-9), search.lower <= 0.25 <= search.upper
    (<Reason.CLOSED: 1>, True)
    """

    def __init__(self, members: Sequence[Branches]) -> None:
        self.members = members

    @property
    def leader(self) -> Branches:
        """The member that reaches `lower`."""
        return max(self.members, key=lambda each: each.best)

    @property
    def blocked(self) -> Branches:
        """The member with the highest bound that cannot be improved."""
        return max(self.members, key=lambda each: each.ceiling)

    @property
    def lower(self) -> float:
        """A value that is reached."""
        return self.leader.best

    @property
    def upper(self) -> float:
        """A value that is never exceeded."""
        return max(max(each.highest, each.ceiling, each.best) for each in self.members)

    @property
    def boxes(self) -> int:
        """How many boxes have been enclosed."""
        return sum(each.boxes for each in self.members)

    def refine(
        self,
        *,
        tol: float = 0.0,
        atol: float = 0.0,
        limit: float | None = None,
        deadline: float = inf,
        max_boxes: float = inf,
    ) -> Reason:
        """Close the gap to ``max(atol, tol * |lower|)``; or else, prove or refute a `limit`."""
        while True:
            lower, ceiling = self.lower, self.blocked.ceiling
            target = _target(lower, tol, atol) if limit is None else limit
            if lower == inf:
                self.leader.give_up(inf, False, False, self.leader.point)
                return Reason.UNBOUNDED if limit is None else Reason.REFUTED
            if self.upper <= target:
                return Reason.CLOSED
            if limit is not None and lower > limit:
                return Reason.REFUTED
            member = max(self.members, key=lambda each: each.highest)
            if member.highest <= max(target, ceiling):
                waiting = [each for each in self.members if each.has_trials]
                if not waiting or ceiling == inf:
                    return self.blocked.obstacle
                member = waiting[0]
            if self.boxes and time.time() > deadline:
                return Reason.MAX_TIME
            if self.boxes >= max_boxes or member.crowded:
                return Reason.MAX_BOXES
            member.step(lower, max(target, ceiling))


def _target(lower: float, tol: float, atol: float) -> float:
    """The highest upper bound that closes the gap."""
    if not isfinite(lower):
        return lower
    target = lower + max(atol, tol * abs(lower) / (1 + tol))
    return max(lower, float(np.nextafter(target, -inf)))
