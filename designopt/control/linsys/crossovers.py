"""Where a loop gain L crosses the unit circle or the real axis, and where it nearly does.

Everything is read from the sensitivity S = 1 / (1 + L), which stays finite at the poles of L. It
maps the circle to the line Re S = 1 / 2, and the real axis to itself.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from designopt._arrays import EPS, Array, Rows
from designopt.control.linsys.matrices import Matrices, balanced, diagonal

Scalar: TypeAlias = Callable[[Array], Array]  # frequencies to one number each

STEP = 1e-3  # of the grid's spacing, for differences along the frequency axis
_NOISE = 1e-13  # a dip in S that is no deeper than this is round-off
_ROOT, _TURN = 1e-12, 1e-8  # the accuracy of a crossing and of a turning point, in grid spacings
_MOST_ROUNDS = 60
_GROWTH = 2.0  # of the spacing from one point to the next, away from a resonance
_ABRUPT = 4.0  # an interval that is this much wider than the two beside it is filled in
_RIVAL = 0.3  # in log gain: a crossing this close to the worst may become it in one step
_NEAR_AXIS = 2.0  # a zero whose frequency is this multiple of its real part may mark a crossing


class Boundary(enum.Enum):
    """What the loop gain crosses. The value is the part of log(-L) that vanishes there."""

    CIRCLE = 1 + 0j
    AXIS = -1j

    def side(self, sensitivity: Array) -> Array:
        """Return a linear function of S that changes sign on the boundary."""
        return (self.value * (0.5 - sensitivity)).real

    def gap(self, logarithm: Array) -> Array:
        """Return the log gain, or the phase from -180 degrees, given log(-L)."""
        return (self.value * logarithm).real


class Encounters(NamedTuple):
    """Crossings of a boundary, and turning points at which the curve is closest to it.

    `direction` is 1 or -1 as `Boundary.side` rises or falls through zero, and 0 at a turning point.
    """

    omega: Array
    spacing: Array  # of the grid there, over which the curve is nearly straight
    direction: Array


def log_gain(sensitivity: Array) -> Array:
    """Return log(-L), which is finite even where L is zero or infinite."""
    return np.log(_nonzero(sensitivity - 1) / _nonzero(sensitivity) + 0j)


def log_gain_slope(sensitivity: Array) -> Array:
    """Return the derivative of `log_gain`."""
    return 1 / (_nonzero(sensitivity - 1) * _nonzero(sensitivity))


def _nonzero(values: Array) -> Array:
    return np.where(values == 0, 1e-150, values)


def graded(grid: Array, widest: float) -> Array:
    """Fill in a sorted grid so that its spacing grows gradually, up to `widest`.

    The flank of a narrow resonance can cross a boundary many widths away from its centre.
    """
    parts = [grid]
    for sign, points in ((1, grid), (-1, -grid[::-1])):
        behind, ahead = points[2:-1] - points[:-3], points[3:] - points[2:-1]
        abrupt = np.flatnonzero((ahead > _ABRUPT * behind) & (behind < widest))
        if abrupt.size:
            room = np.minimum(ahead[abrupt] / _GROWTH**0.5, widest)
            count = np.log((room / behind[abrupt]).max()) / np.log(_GROWTH)
            offsets = behind[abrupt, None] * _GROWTH ** np.arange(-1, count)
            parts.append(sign * (points[abrupt + 2, None] + offsets)[offsets < room[:, None]])
    return distinct(np.concatenate(parts))


def divided(grid: Array, parts: int) -> Array:
    """Divide each interval of a sorted grid evenly."""
    shares = np.arange(parts) / parts
    return np.append(grid[:-1, None] + np.diff(grid)[:, None] * shares, grid[-1])


def distinct(omega: Array) -> Array:
    """Sort frequencies, and drop those that differ from the one before only by round-off."""
    omega = np.sort(omega)
    return omega[np.append(True, np.diff(omega) > 100 * EPS * omega[1:])]


def separators(system: Matrices, dt: float, boundary: Boundary) -> Array:
    """Return a frequency between each two crossings of a rational S, however close they are.

    The crossings are zeros of S(s) + S(-s) - 1, or of S(s) - S(-s), and so eigenvalues of a pencil.
    """
    a, b, c, d = balanced(system)
    if not (size := len(a)):
        return np.zeros(0)
    speed = 1.0 if dt else np.abs(a).max() or 1.0
    a, b, c = a / speed, b / np.sqrt(speed), c / np.sqrt(speed)
    sign, direct = (1, 2 * d - 1) if boundary is Boundary.CIRCLE else (-1, 0 * d)
    # Unknowns: the state at s, the state at its mirror image, and the input.
    pencil = np.block([[diagonal([a, -a]), np.r_[b, -b]], [c, sign * c, direct]])
    mass = np.diag(np.arange(len(pencil)) < 2 * size).astype(float)
    if dt:
        mirrored = slice(size, 2 * size)
        mass[mirrored], pencil[mirrored] = -pencil[mirrored], mass[mirrored].copy()
    with np.errstate(all="ignore"):
        zeros = scipy.linalg.eigvals(pencil, mass)
        zeros = zeros[np.isfinite(zeros) & (zeros != 0)]
        zeros = np.log(zeros) / dt if dt else speed * zeros
    omega = np.sort(zeros.imag[zeros.imag > _NEAR_AXIS * np.abs(zeros.real)])
    return np.concatenate([omega[:1] / 2, (omega[1:] + omega[:-1]) / 2, omega[-1:] * 2])


def encounters(
    curve: Scalar,
    grid: Array,
    values: Array,
    boundary: Boundary,
    *,
    reach: float,
    most: int,
    widest: float,
) -> Encounters:
    """Find where S, which has these `values` on a sorted grid, meets or approaches a boundary.

    Turning points count if their `Boundary.gap` is within `reach`, or if they are sharp enough to
    hide two crossings between points of the grid; so they are polished first. Of them, and of the
    crossings of the negative real axis, only the `most` nearest to the unit circle are kept. Across
    an interval wider than `widest` a delay may turn the phase many times, so a crossing of the axis
    there counts only if it rivals all the others.
    """

    def side(omega: Array) -> Array:
        return boundary.side(curve(omega))

    sides, logarithms, widths = boundary.side(values), log_gain(values), np.diff(grid)
    remote = np.abs(logarithms.real)
    dips = _dips(sides)
    sharp = 4 * np.abs(sides[dips]) < np.abs(sides[dips - 1] + sides[dips + 1])
    dips = dips[sharp | (np.abs(boundary.gap(logarithms[dips])) < reach)]
    dips = _least(dips[np.maximum(widths[dips - 1], widths[dips]) <= widest], remote, most)
    turns, spacing = np.zeros(0), np.minimum(widths[dips - 1], widths[dips])
    known = grid
    if dips.size:
        turns = _turning_points(side, grid, dips, np.sign(sides[dips]), STEP * spacing)
        depths = boundary.side(there := curve(turns))
        across = (depths > 0) != (sides[dips] > 0)
        order = np.argsort(grid := np.append(grid, turns[across]))
        grid, sides = grid[order], np.append(sides, depths[across])[order]
        logarithms = np.append(logarithms, log_gain(there[across]))[order]
        turns, spacing = turns[~across], spacing[~across]
    starts = np.flatnonzero((sides[:-1] > 0) != (sides[1:] > 0))
    if boundary is Boundary.AXIS:
        remote, lag = np.abs(logarithms.real), np.abs(logarithms.imag)
        # Only a curve that passes close to the origin turns from one half-axis to the other.
        negative = np.minimum(lag[starts], lag[starts + 1]) < 0.9 * np.pi
        starts, nearest = starts[negative], np.minimum(remote[:-1], remote[1:])
        resolved = np.diff(grid)[starts] <= widest
        # A fast loop inside one with a long delay has its own crossover far out.
        rivals = nearest[starts] < nearest[starts[resolved]].min(initial=np.inf) + _RIVAL
        starts = _least(starts[resolved | rivals], nearest, most)
    ends = np.array([starts, starts + 1])
    crossings = _roots(lambda omega, _: side(omega), grid[ends], sides[ends], _ROOT)
    within = np.clip(known.searchsorted(crossings) - 1, 0, len(widths) - 1)
    return Encounters(
        np.append(crossings, turns),
        np.append(np.minimum(widths[within], widest), spacing),
        np.append(np.where(sides[starts] > 0, -1.0, 1.0), np.zeros(turns.size)),
    )


def _dips(sides: Array) -> Rows:
    """Return the inner points that are nearer to zero than both neighbours, on the same side."""
    sign = np.where(sides[1:-1] > 0, 1, -1)
    before, after = sign * (sides[:-2] - sides[1:-1]), sign * (sides[2:] - sides[1:-1])
    return 1 + np.flatnonzero((before > 0) & (after >= 0) & (before + after > _NOISE))


def _least(positions: Rows, sizes: Array, most: int) -> Rows:
    return positions[np.argsort(sizes[positions])[:most]] if len(positions) > most else positions


def _turning_points(side: Scalar, grid: Array, dips: Rows, signs: Array, steps: Array) -> Array:
    """Return the zeros of the slope; unlike the peak of a parabola they move smoothly with S."""

    def slope(omega: Array, which: Rows) -> Array:
        both = side(np.concatenate([omega + steps[which], omega - steps[which]]))
        return signs[which] * (both[: len(omega)] - both[len(omega) :])

    each = np.arange(len(dips))
    three = np.array([grid[dips - 1] + 2 * steps, grid[dips], grid[dips + 1] - 2 * steps])
    slopes = slope(three.ravel(), np.tile(each, 3)).reshape(3, -1)
    half = (slopes[1] < 0) + np.array([[0], [1]])
    ends, slopes = three[half, each], slopes[half, each]
    found, held = grid[dips], np.flatnonzero((slopes[0] < 0) & (slopes[1] >= 0))
    found[held] = _roots(lambda w, k: slope(w, held[k]), ends[:, held], slopes[:, held], _TURN)
    return found


def _roots(
    function: Callable[[Array, Rows], Array], ends: Array, values: Array, tolerance: float
) -> Array:
    """Return a root in each bracket, by the regula falsi of Anderson and Björck (1973).

    All brackets share each call of ``function(points, which brackets)``. SciPy's elementwise solver
    spends several times as long on its bookkeeping as a response takes.
    """
    (a, b), (fa, fb) = ends, values
    found, which = b.copy(), np.arange(len(b))
    enough = np.maximum(tolerance * (b - a), 4 * EPS * b)
    for attempt in range(_MOST_ROUNDS):
        found[which] = c = b - fb * (b - a) / (fb - fa)
        # The first steps can be short merely because the far end is steep.
        going = (np.abs(c - b) > enough) | ((attempt < 2) & (fb != 0))
        if not going.all():
            a, b, c, fa, fb, enough, which = (v[going] for v in (a, b, c, fa, fb, enough, which))
        if not which.size:
            break
        fc = function(c, which)
        same, shrink = fc * fb > 0, 1 - fc / fb
        a, fa = np.where(same, a, b), np.where(same, fa * np.where(shrink > 0.1, shrink, 0.5), fb)
        b, fb = c, fc
    return found
