"""Compare hand-written derivatives with differences."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import EPS, GOLDEN, TINY, Array, Rows, finite_vector
from designopt._settings import require_between
from designopt.problems.base import MaxFunction, Movable, Pieces
from designopt.problems.context import Context
from designopt.problems.derivatives.central import Steps
from designopt.problems.derivatives.differences import differences, lines_through
from designopt.problems.derivatives.directions import feasible_step, room
from designopt.problems.derivatives.ladder import RATIO, Plateaus
from designopt.problems.maximum import as_max_function
from designopt.problems.polyhedron import read_bounds

_NEARBY = 0.02  # of a variable's size: the ladder of steps reaches at least this far up
_SHORTEST = 1e-6  # and down to this share of that, where round-off takes over
_RUNGS = 7, 40  # the fewest and the most steps of a ladder
_SAME = 0.1  # of the error: a slope that changes more on the way to a neighbour is at a kink
_ASIDE = 1e-4  # the way to a neighbouring point, as a relative change in the values


@attrs.frozen(eq=False)
class WrongEntry:
    """An entry of a Jacobian that differences contradict. `str` of it is a sentence.

    Attributes
    ----------
    name : str or None
        The function's name.
    point : int, float or ndarray
        The row: the number of the piece, or the index point y.
    column : int
        The variable.
    given, estimated : float
        The entry, and what differences give.

    Examples
    --------
    >>> import designopt as do
    >>> wrong, = do.check_jacobian(do.finite_max(lambda x: x**2, lambda x: x), [3])
    >>> wrong.column, wrong.given, round(wrong.estimated, 6)
    (0, 3.0, 6.0)
    """

    name: str | None
    point: Any
    column: int
    given: float
    estimated: float

    def __str__(self) -> str:
        row = f"row {self.point}" if isinstance(self.point, int) else f"y = {self.point}"
        return (
            f"the Jacobian{f' of {self.name}' if self.name else ''} has {self.given:.6g} at {row}, "
            f"column {self.column}, where differences give {self.estimated:.6g}"
        )


def check_jacobian(
    function: MaxFunction | Callable[[Array], Any],
    x: ArrayLike,
    *,
    bounds: Any = None,
    rtol: float = 1e-5,
) -> list[WrongEntry]:
    """Compare a function's derivatives with differences, and name the entries that are wrong.

    Parameters
    ----------
    function : MaxFunction
        Of any kind, with a hand-written Jacobian or gradient.
    x : array_like
        Where to compare. Choose a point without special symmetry.
    bounds : Bounds or list of pairs, optional
        The differences stay inside them.
    rtol : float
        An entry may be off by this share of itself, beyond the error of the differences.

    Returns
    -------
    list of WrongEntry
        The worst first; empty if all agree. An entry is named only where differences at several
        step lengths agree with each other, so kinks, noise and round-off are not blamed on it.

    Examples
    --------
    >>> import designopt as do
    >>> function = do.finite_max(lambda x: [x[0] * x[1], x[0]], lambda x: [[x[1], x[1]], [1, 0]])
    >>> print(*do.check_jacobian(function, [2, 5]))
    the Jacobian has 5 at row 0, column 1, where differences give 2
    """
    require_between(rtol, "rtol", 0, 1)
    point = finite_vector(x, "x")
    lower, upper = read_bounds(bounds, point.size)
    if not ((lower <= point) & (point <= upper)).all():
        raise ValueError(f"x must lie inside the bounds, got {point}")
    pieces = as_max_function(function, "function").pieces(point, Context(lower, upper))
    if not abs(pieces.value) < np.inf:
        raise ValueError(f"the function must be finite at x, got {pieces.value}")
    wrong, checked = [], False
    for leaf, rows in pieces._leaves(np.arange(pieces.values.size)):
        leaf.gradients(rows[:1])
        if leaf.analytic:
            wrong += wrong_entries(leaf, np.unique(rows), rtol)
            checked = True
    if not checked:
        raise ValueError("function must have a hand-written Jacobian to check, got none")
    return wrong


def wrong_entries(
    pieces: Pieces, rows: Rows, rtol: float, columns: Rows | None = None
) -> list[WrongEntry]:
    """Return the entries in `rows` and any `columns` that differences contradict, worst first.

    An entry that differences cannot resolve is not named.
    """
    with np.errstate(all="ignore"):
        here = _Comparison(pieces, rows, rtol, columns)
        wrong = here.contradicted(here.misfit > 1)
        if (finite := wrong & np.isfinite(here.claimed)).any():
            wrong &= ~finite | here.also_further_on(finite)
        return here.entries(wrong)


@runtime_checkable
class Patterned(Movable, Protocol):
    """Pieces whose Jacobian may be differences in a `pattern`, so that only its zeros are given."""

    pattern: Any


class _Comparison:
    """Given and differenced slopes at one point, with a row per piece and a column per line."""

    def __init__(
        self, pieces: Pieces, rows: Rows, rtol: float, columns: Rows | None, nearby: Any = 0.0
    ) -> None:
        self.pieces, self.rows, self.rtol, self.columns = pieces, rows, rtol, columns
        x, self.values, context = pieces.x, pieces.values[rows], self._fresh_context()
        self.given = pieces.gradients(rows)
        self.estimated = differences(self._values_at, x, self.values, context)
        self.steps: Steps = context.memory["differences"]
        self.directions = lines = lines_through(x, context, self.steps)
        self.claimed, self.slopes = lines.slopes(self.given), lines.slopes(self.estimated)
        # Where x is 0, or round-off around it, its size says nothing of the units.
        sizes = np.maximum(np.abs(x), np.abs(x) < self.steps.central)
        self.nearby = np.maximum(_NEARBY * sizes, nearby)
        self.magnitudes = np.abs(self.values) + np.nan_to_num(np.abs(self.estimated)) @ np.abs(x)
        allowed = rtol * np.maximum(np.abs(self.claimed), np.abs(self.slopes))
        allowed += 20 * EPS * self.magnitudes[:, None] / self.steps.central + TINY
        self.misfit = np.abs(self.claimed - self.slopes) / allowed
        # An infinite slope may be right, since differences can only be finite.
        self.misfit[np.isnan(self.claimed) & np.isfinite(self.slopes)] = np.inf
        self.misfit[:, lines.lower == lines.upper] = 0.0
        if isinstance(pieces, Patterned) and pieces.pattern is not None:
            self.misfit[pieces.pattern[rows].toarray()] = 0.0

    def _fresh_context(self) -> Context:
        own = self.pieces.context
        if self.columns is None:
            return Context(own.lower, own.upper, kept=own.kept)
        x, free = self.pieces.x, np.isin(np.arange(own.lower.size), self.columns)
        return Context(np.where(free, own.lower, x), np.where(free, own.upper, x), kept=own.kept)

    def _values_at(self, x: Array) -> Array:
        return self.pieces.values_at(x)[self.rows]

    def contradicted(self, suspects: Array) -> Array:
        """Return the `suspects` that lie outside the range of the slopes to either side."""
        wrong = np.zeros_like(suspects)
        for line in np.flatnonzero(suspects.any(axis=0)).tolist():
            claimed, sides = self.claimed[:, line], self._ladders(line)
            # NaN is wrong where the function has a slope, so test that slope instead.
            undefined = np.isnan(claimed)
            rungs = [(steps, [self._changes(line, step) for step in steps]) for steps in sides]
            rungs = [(steps, changes) for steps, changes in rungs if np.isfinite(changes[-1]).any()]
            plateaus = [
                Plateaus.of(steps, np.array(changes), self.magnitudes, self.nearby[line], self.rtol)
                for steps, changes in rungs
            ]
            if plateaus:
                signs = np.array([each.contradict(claimed) for each in plateaus])
                # The differences may have gone further than the ladder, and felt more.
                signs *= np.array([np.any(each, 0) for _, each in rungs]) | (
                    abs(self.slopes[:, line]) < _SAME * abs(claimed)
                )
                smooth = np.all([each.confirm(self.slopes[:, line]) for each in plateaus], axis=0)
                wrong[:, line] = np.where(undefined, smooth, np.abs(signs.sum(0)) == len(signs))
        return wrong & suspects

    def _ladders(self, line: int) -> list[Array]:
        """The steps to each side that has room for them, the longest first."""
        lines, step = self.directions, self.steps.central[line]
        centre = lines.x[line]
        rooms = np.array([lines.upper[line] - centre, lines.lower[line] - centre])
        longest = max(self.nearby[line], step)
        shortest = min(step / 100, _SHORTEST * self.nearby[line])
        ladders = []
        for end in rooms[np.abs(rooms) >= min(step, np.abs(rooms).max())]:
            top = min(longest, abs(end))
            count = int(np.clip(np.log(top / shortest) / np.log(RATIO), *_RUNGS))
            ladders.append(centre + np.copysign(top, end) / RATIO ** np.arange(count) - centre)
        return ladders

    def _changes(self, line: int, step: float) -> Array:
        lines = self.directions
        coordinate = np.clip(lines.x[line] + step, lines.lower[line], lines.upper[line])
        return self._values_at(lines.point(line, coordinate)) - self.values

    def also_further_on(self, wrong: Array) -> Array:
        """Return which of the `wrong` slopes are also wrong at a neighbouring point.

        At a kink any piece's gradient is right, although no difference need see it. A mistake in
        a formula is still there a little further on, and the kink is not.
        """
        x, lines = self._neighbour(), self.directions
        if isinstance(self.pieces, Movable):
            there = _Comparison(
                self.pieces.moved_to(x), self.rows, self.rtol, self.columns, self.nearby
            )
            if lines.oblique or there.directions.oblique:  # their lines differ, so compare rows
                suspects = (there.misfit > 1) & wrong.any(axis=1, keepdims=True)
                wrong = wrong & there.contradicted(suspects).any(axis=1, keepdims=True)
            else:
                wrong = there.contradicted(wrong & (there.misfit > 1))
            return wrong & _has_scale(there.values, there.slopes) & self._would_show(there.values)
        values = self._values_at(x)
        slopes = lines.slopes(differences(self._values_at, x, values, self._fresh_context()))
        smooth = np.abs(slopes - self.slopes) < _SAME * np.abs(self.claimed - self.slopes)
        wrong = wrong & smooth & ~self._cancelling(wrong)
        return wrong & _has_scale(values, slopes) & self._would_show(values)

    def _would_show(self, values: Array) -> Array:
        """Which errors would change the last digit of `values`, from a point with no symmetry.

        A small difference of large terms ends in zeros, and may hide a slope at every step.
        """
        fractions, exponents = np.frexp(np.nan_to_num(values, posinf=0.0, neginf=0.0))
        digits = np.ldexp(fractions, 53).astype(np.int64)
        last = np.ldexp((digits & -digits).astype(float), exponents - 53)
        return np.abs(self.claimed - self.slopes) * self.nearby > last[:, None]

    def _cancelling(self, wrong: Array) -> Array:
        """Which errors cancel among pieces that tie, as those of repeated eigenvalues do."""
        errors, cancelling = self.claimed - self.slopes, np.zeros_like(wrong)
        for row, line in np.argwhere(wrong).tolist():
            error = abs(errors[row, line])
            tied = np.abs(self.values - self.values[row]) < error * _ASIDE * self.nearby[line]
            cancelling[row, line] = abs(errors[tied, line].sum()) < _SAME * error
        return cancelling

    def _neighbour(self) -> Array:
        """Return a point without special symmetry, close by yet beyond the shortest steps."""
        lines, x = self.directions, self.pieces.x
        slopes = np.abs(self.slopes).max(axis=0)
        felt = np.maximum(
            100 * self.steps.central, _ASIDE * self.magnitudes.max() / (slopes + TINY)
        )
        length = np.fmin(felt, self.nearby / 20)
        length *= 0.5 + np.arange(1, x.size + 1) * GOLDEN % 1 / 2
        above, below = lines.upper - x, x - lines.lower
        moves = np.where(
            above >= below, np.minimum(length, above / 2), -np.minimum(length, below / 2)
        )
        step = sum(
            (moves[line] * lines.vector(line) for line in moves.nonzero()[0].tolist()), 0 * x
        )
        step *= min(1.0, room(x, step, lines.context) / 2)
        return np.clip(x + step, lines.context.lower, lines.context.upper)

    def entries(self, wrong: Array) -> list[WrongEntry]:
        """Name the entry that is most to blame for each `wrong` slope, the worst first."""
        lines, estimated = self.directions, self.estimated
        if lines.oblique:  # across a flat region nothing is known, so the given entries stand
            errors = np.nan_to_num(self.slopes - self.claimed)
            estimated = self.given + lines.jacobian(errors.T.copy())
        found = {}
        for row, line in sorted(np.argwhere(wrong).tolist(), key=lambda at: -self.misfit[*at]):
            shares = np.abs((estimated[row] - self.given[row]) * lines.vector(line))
            column = int(shares.argmax()) if line in lines.oblique else line
            numbers = float(self.given[row, column]), float(estimated[row, column])
            found[row, column] = WrongEntry(
                *self.pieces.label(int(self.rows[row])), column, *numbers
            )
        return list(found.values())


def _has_scale(values: Array, slopes: Array) -> Array:
    """A piece that is 0, or round-off around it, and does not change may hide any slope."""
    return ((np.abs(values) > 100 * EPS * np.abs(values).max()) | slopes.any(axis=1))[:, None]


def unexplained(pieces: Pieces, rows: Rows, gradients: Any, step: Array, columns: Any) -> Array:
    """Return how far the slopes along `step` lie outside the range that two differences span.

    `gradients` holds the `columns` in which `step` is not zero. The slopes are per unit of the
    step's largest entry.
    """
    x, values, context = pieces.x, pieces.values[rows], pieces.context
    two_sided = min(room(x, step, context), room(x, -step, context)) >= 1
    if not two_sided:
        above, below = context.upper - x, x - context.lower
        length = np.minimum(np.abs(step), np.maximum(above, below) / 2.01)
        step = np.where(above >= below, length, -length)
        step = feasible_step(x, 2 * step, context) / 2

    def slope(multiple: float) -> Array:
        point = np.clip(x + multiple * step, context.lower, context.upper)
        return (pieces.values_at(point)[rows] - values) / multiple

    with np.errstate(all="ignore"):
        first = slope(1.0)
        second = slope(-1.0) if two_sided else 3 * first - 2 * slope(2.0)
        claimed = gradients @ step[columns]
        inside = np.clip(claimed, np.minimum(first, second), np.maximum(first, second))
        return (claimed - inside) / (np.abs(step).max() + TINY)
