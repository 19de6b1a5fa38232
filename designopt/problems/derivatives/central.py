"""Central differences that search for their own steps.

A fixed step would tie the answer to the user's units. Each variable's step is instead steered so
that its second difference, the bend, is a set multiple of the round-off. A bend that does not fall
with the step comes from a jump, if one side is smooth, and from noise otherwise.
"""

import attrs
import numpy as np

from designopt._arrays import EPS, TINY, Array, Rows
from designopt.problems.context import is_accompanied
from designopt.problems.derivatives.directions import Directions
from designopt.problems.derivatives.parabolas import Evaluate, Parabolas, fit_parabolas

FIRST_STEP = 1e-5  # of a variable's size: about the cube root of EPS
AUDIBLE_STEP = 1e-9  # changes a function of ordinary size, if x is round-off around 0

_ATTEMPTS = 10
_BEND = 1e4  # wanted bend over round-off: measurable, yet the truncation error is negligible
_STRAIGHT = 10  # a bend within this multiple of the round-off is no sign of curvature
_RISE = 1e8  # wanted first difference over round-off, for eight digits in the largest pieces
_SHARED = 10  # a step within this factor of the usual one is replaced by it
_LEEWAY = 30  # a step within this factor of the best loses too little to be worth two more calls
_TIGHT_LEEWAY = 3  # the same under noise and for long steps, where few digits are to spare
_NOISY_STEP = 1e-4  # of a variable's size; noise is looked for below it, and met from it upwards
_LONG_STEP = 1e-3  # of a variable's size; beyond it truncation errors take over
_GROWTH = 1e3  # of a step that shows no curvature
_MOST_CHANGE = 1e4  # of a step in one attempt, since the bend predicts no further
_LONGEST = 0.02  # of a variable's size; the function may be another one further away
_HUGE = 1e6  # beside such a variable, one that shows little effect may be in larger units still
_SHORTEST = 1e-7  # of the distance travelled; rounding inside the function spoils shorter steps
_SHORTEST_AT_ZERO = 1e-15  # of the typical size, which is a guess there
_DISTINCT = 20  # steps this far apart have bends 400 times apart, which chance does not imitate
_LOPSIDED = 1e3  # by this factor one side must be smoother than the other to be preferred
_OFF_CENTRE = 0.01  # a kink nearer than about this share of a step counts as lying at x
_RETREAT = 100  # by this factor a step that met an undefined value is shortened
_SHARPEST = 1e4  # the most curvature, relative to the values, that counts as signal
_FORWARD = 50  # central over forward step: a bend of 4 round-offs balances the forward errors


@attrs.define(eq=False)
class Steps:
    """What differences have learnt about a function, kept from one point to the next."""

    origin: Array  # the first point
    typical: Array  # the variables' sizes there
    central: Array
    forward: Array
    used: Array  # the last central steps that were taken
    changes: Array  # the largest change in a piece over each of them
    tested: Array  # two rows: the step and the bend at which each variable was last tried for noise
    noise: float = 0.0
    measured: float = 0.0  # the noise that was last measured by other means
    height: float = 1.0  # the size of the values
    forward_left: int = 0  # how many more Jacobians may be taken by forward differences
    oblique: tuple[int, ...] = ()  # the variables whose steps are along oblique directions
    precision: float = EPS  # of the last central differences, relative to the largest entries

    @classmethod
    def first(cls, x: Array, typical: Array) -> "Steps":
        """Return the guesses for a function that has not been seen."""
        step, zeros = FIRST_STEP * typical, np.zeros((4, x.size))
        return cls(x, typical, step, step / _FORWARD, zeros[0], zeros[1], zeros[2:])


def shared(step: Array, usual: Array) -> Array:
    """Return the `usual` steps where they are near enough.

    The objective and the constraints then ask for the same points, which a model that computes them
    together needs to evaluate only once.
    """
    return np.where((usual < _SHARED * step) & (step < _SHARED * usual), usual, step)


def central_slopes(
    evaluate: Evaluate, directions: Directions, values: Array, steps: Steps
) -> Array:
    """Return the slopes of the pieces, a row for each line, and update `steps`."""
    search = _StepSearch(evaluate, directions, values, steps)
    pending = np.flatnonzero(search.lower < search.upper)
    for _ in range(_ATTEMPTS):
        if pending.size:
            pending = search.attempt(pending)
    if pending.size:
        search.fall_back(pending)
    steps.central = search.step
    error = search.errors.max() / (search.signals.max() + TINY)
    steps.precision = min(1.0, max(EPS, error) * directions.amplification())
    return search.slopes


@attrs.frozen(eq=False)
class _Reading:
    """What a set of parabolas says about its steps: one entry for each line."""

    fit: Parabolas
    rise: Array  # the largest first difference
    bend: Array  # the largest second difference
    error: Array  # the largest round-off or noise, among the pieces that changed
    curved: Array  # the largest ratio of a piece's bend to its own error
    piece: Rows  # the piece with that ratio
    dead: Array  # whether nothing changed

    def rows(self, lines: Rows) -> Rows:
        """Return the positions of `lines`; any position for a line that is not here."""
        return np.minimum(self.fit.lines.searchsorted(lines), self.fit.lines.size - 1)


class _StepSearch:
    """The attempts at one point."""

    def __init__(
        self, evaluate: Evaluate, directions: Directions, values: Array, steps: Steps
    ) -> None:
        self.evaluate, self.directions, self.values, self.steps = (
            evaluate,
            directions,
            values,
            steps,
        )
        x, context = directions.x, directions.context
        self.sharing, self.rough = is_accompanied(context) and not steps.noise, not context.accurate
        self.size, self.heights = np.abs(x), np.where(np.isfinite(values), np.abs(values), 0.0)
        self.reach = np.maximum(self.size, steps.typical)
        self.level = height = max(float(self.heights.max()), TINY)
        # Noise is taken to fall with the values; if it does not, it is soon seen again.
        steps.noise = max(steps.noise * min(1.0, height / steps.height), steps.measured)
        steps.height = height
        self.floor = self._shortest_steps()
        self.step = np.maximum(steps.central, self.floor)
        if self.sharing:
            self.step = shared(self.step, FIRST_STEP * self.reach)
        self.lower, self.upper = directions.lower.copy(), directions.upper.copy()
        self.slopes = np.zeros((x.size, values.size))
        self.last: _Reading | None = None
        self.errors, self.signals = np.zeros((2, x.size))
        # Lines whose last attempt can be compared with the next, and those steep on one side only
        self.comparable, self.lopsided = np.zeros((2, x.size), bool)
        self.doubted = np.zeros(x.size, bool)
        self.too_long = np.full(x.size, np.inf)
        self.readings: list[_Reading] = []

    def _shortest_steps(self) -> Array:
        steps, size = self.steps, self.size
        # A variable that has moved little beside its size may be a small quantity on an offset.
        travelled = np.clip(np.abs(self.directions.x - steps.origin), 1e-3 * size, size)
        return np.where(size > 0, _SHORTEST * travelled, _SHORTEST_AT_ZERO * steps.typical)

    def attempt(self, lines: Rows) -> Rows:
        """Take differences along `lines`, and return the lines that need another step."""
        steps, last = self.steps, self.last
        reading = self._read(fit := self._fit(lines))
        closed = noisy = np.zeros(lines.size, bool)
        if last is not None:  # the first failure is put down to a long step
            closed = self._close_rough_sides(reading, last)
            noisy = self._find_noise(reading, last, ~fit.failed & ~closed)
        if noisy.any():
            reading = self._read(fit)

        best = self._best_steps(reading)
        best[fit.failed] = fit.step[fit.failed] / _RETREAT
        best[noisy] = np.maximum(best, _NOISY_STEP * steps.typical[lines])[noisy]
        best = np.minimum(best, np.sqrt(fit.step * self.too_long[lines]))  # bisect an overshoot
        self._record(reading, best)
        again = fit.failed | self._misses(lines, fit.step, best)
        if self.sharing and self.rough:  # a longer step, of its own, can wait until it is needed
            again &= ~((best > fit.step) & (reading.rise > _RISE * reading.error))
        doubtful = ~again & ~self.doubted[lines] & self._doubtful(reading)
        best[doubtful], again = fit.step[doubtful] / _LEEWAY, again | doubtful
        self.doubted[lines[doubtful]] = True
        best[closed] = np.maximum(fit.step, steps.used[lines])[closed]
        self.too_long[lines[closed]] = np.inf
        self.step[lines], steps.used[lines], self.last = best, fit.step, reading
        self.readings.append(reading)
        self.comparable[:] = False
        self.comparable[lines] = ~(fit.failed | closed)
        pending = lines[again | closed]
        if noisy.any():  # the lines that were settled may have passed for smooth by chance
            settled = np.setdiff1d(np.flatnonzero(self.lower < self.upper), lines)
            short = settled[_TIGHT_LEEWAY * steps.used[settled] < _NOISY_STEP * self.reach[settled]]
            self.step[short] = _NOISY_STEP * self.reach[short]
            pending = np.union1d(pending, short)
        return pending

    def fall_back(self, lines: Rows) -> None:
        """Take the straightest attempt on `lines`, where no good step was found.

        Its bend is then the only bound on the error.
        """
        least = np.full(lines.size, np.inf)
        self.slopes[lines] = np.nan
        for reading in self.readings:
            fit, rows = reading.fit, reading.rows(lines)
            errors = (reading.error + reading.bend)[rows] / fit.step[rows]
            errors[reading.dead[rows]] = 1 / TINY  # the step may have been too short to feel
            better = (fit.lines[rows] == lines) & ~fit.failed[rows] & (errors < least)
            self.slopes[lines[better]], least[better] = fit.slopes[rows[better]], errors[better]
        self.errors[lines] = np.where(least < 1 / TINY, least, 0.0) * self.reach[lines]
        self.signals[lines] = np.minimum(
            self.signals[lines], np.abs(self.slopes[lines]).max(axis=1) * self.reach[lines]
        )

    def _fit(self, lines: Rows) -> Parabolas:
        step = self.step[lines]
        # Equal steps find a slope of exactly 0 at a point of symmetry, which has round coordinates.
        # Elsewhere they only hide things: an inflection, and the rounding of x or of the values.
        x = self.directions.x[lines]
        skewed = (x != x.astype(np.float32)) | (
            step > _TIGHT_LEEWAY * FIRST_STEP * self.reach[lines]
        )
        limits = self.lower, self.upper
        fit = fit_parabolas(
            self.evaluate, self.directions, self.values, lines, step, limits, skewed
        )
        self.slopes[lines] = fit.slopes
        return fit

    def _read(self, fit: Parabolas) -> _Reading:
        sides = np.abs(fit.first).max(axis=1), np.abs(fit.second).max(axis=1)
        self.lopsided[fit.lines] = np.maximum(*sides) > _LOPSIDED * np.minimum(*sides)
        # Rounding x changes a piece by its slope, but the quotient over a jump is no slope.
        magnitudes = self.heights + (self.size * ~self.lopsided) @ np.abs(self.slopes)
        self.level = magnitudes.max() + TINY
        rises = np.abs(fit.slopes) * fit.step[:, None]
        rise, bend = rises.max(axis=1), fit.bends.max(axis=1)
        errors = np.maximum(EPS * (magnitudes + rises + fit.bends), self.steps.noise) + TINY
        ratios = fit.bends / errors
        piece = ratios.argmax(axis=1)
        silent = (rises == 0) & (rise > 0)[:, None]
        error = np.where(silent, TINY, errors).max(axis=1)
        dead = (rise == 0) & (bend == 0)
        curved = ratios[np.arange(piece.size), piece]
        return _Reading(fit, rise, bend, error, curved, piece, dead)

    def _close_rough_sides(self, reading: _Reading, last: _Reading) -> Array:
        """Close off each side that is undefined or holds a jump or a kink, if the other is smooth.

        On a smooth side the difference quotients of this attempt and the last agree.
        """
        fit, earlier, lines = reading.fit, last.fit, reading.fit.lines
        now, before = np.arange(lines.size), last.rows(lines)
        piece = np.where(last.curved[before] > reading.curved, last.piece[before], reading.piece)
        sides = np.array([fit.first[now, piece], fit.second[now, piece]])
        sides_before = np.array([earlier.first[before, piece], earlier.second[before, piece]])
        magnitude = self.heights[piece] + self.size[lines] * np.abs(sides).min(axis=0)
        blur = (EPS * magnitude + self.steps.noise) / np.minimum(fit.step, earlier.step[before])
        above, below = np.abs(sides - sides_before) + blur
        # At a kink that lies at x itself both sides are smooth, and their mean is a subgradient.
        gap = np.maximum(np.ptp(sides, axis=0), np.ptp(sides_before, axis=0))
        apart = np.maximum(above, below) > _OFF_CENTRE * gap
        apart &= self.comparable[lines] & earlier.two_sided[before]
        rough_above = apart & (above > _LOPSIDED * below) | ~np.isfinite(fit.first).all(axis=1)
        rough_below = apart & (below > _LOPSIDED * above) | ~np.isfinite(fit.second).all(axis=1)
        closed = fit.two_sided & (rough_above != rough_below)
        x, tops, bottoms = (
            self.directions.x,
            lines[closed & rough_above],
            lines[closed & rough_below],
        )
        self.upper[tops], self.lower[bottoms] = x[tops], x[bottoms]
        return closed & ~fit.failed

    def _find_noise(self, reading: _Reading, last: _Reading, among: Array) -> Array:
        """Take a bend that did not shrink with the step for noise; return where that happened."""
        lines, step, before = reading.fit.lines, reading.fit.step, last.rows(reading.fit.lines)
        last_step, last_bend = last.fit.step[before], last.bend[before]
        shrunk = (step < last_step / _DISTINCT) & (last_bend < 0.1 * self.level)
        # Values that stop changing are rounded, unless the bend was a flat minimum's, far away.
        rounded = reading.dead & (last_step < _LONG_STEP * self.reach[lines])
        stuck = (reading.bend > last_bend * np.sqrt(step / last_step)) | rounded
        # Around 0 it may also be a singularity or fine detail, so there the shortest step decides.
        final = np.where(
            _LONGEST * self.size[lines] > step,
            step < _NOISY_STEP * self.reach[lines],
            (step < _LEEWAY * self.floor[lines]) | reading.dead,
        )
        if (noisy := among & self.comparable[lines] & shrunk & stuck & final).any():
            self.too_long[:] = np.inf
            self.steps.noise = float(np.maximum(reading.bend, last_bend)[noisy].max() / 2)
        return noisy

    def _best_steps(self, reading: _Reading) -> Array:
        lines = reading.fit.lines
        step, rise, error, noise = reading.fit.step, reading.rise, reading.error, self.steps.noise
        # Values that cancel to zero say nothing of the function's size, but its curvature does.
        extent = self.level + reading.bend * (self.reach[lines] / step) ** 2
        wanted = np.minimum(_BEND, (extent / max(noise, TINY)) ** (1 / 3))
        straight = reading.curved < _STRAIGHT
        growth = np.where(straight, _GROWTH, np.sqrt(wanted / reading.curved))
        # However curved a small piece is, the large ones must stay clear of their round-off.
        audible = np.minimum(_RISE * error / rise, np.sqrt(wanted / 100 * error / reading.bend))
        growth = np.clip(np.maximum(growth, audible), 1 / _MOST_CHANGE, _MOST_CHANGE)
        growth = np.where(reading.dead, np.maximum(growth, AUDIBLE_STEP / step), growth)
        reach = self.reach[lines]
        if (largest := self.size.max()) > _HUGE:
            reach = np.where(straight & (rise < _RISE * error), np.maximum(largest, reach), reach)
        if not noise:
            # A variable that shows no curvature may be much larger than its value suggests.
            wider = np.where(rise > _STRAIGHT * error, self.level * step / rise, 1.0)
            reach = np.where(straight | (self.size[lines] < step), np.maximum(reach, wider), reach)
        else:
            # Round-off around 0 is no size, and a step within it would read every slope as 0.
            unheard = (rise <= _STRAIGHT * error) & (reach < AUDIBLE_STEP)
            reach = np.where(unheard, 1.0, reach)
        return np.maximum(np.minimum(step * growth, _LONGEST * reach), self.floor[lines])

    def _record(self, reading: _Reading, best: Array) -> None:
        lines = reading.fit.lines
        steps, step, reach = self.steps, reading.fit.step, self.reach[lines]
        straight = reading.curved < _STRAIGHT
        steps.forward[lines] = np.where(straight, np.minimum(best, step), best / _FORWARD)
        steps.changes[lines] = reading.rise + reading.bend
        self.errors[lines] = reading.error / step * reach
        # At a minimum the curvature is all the signal, but a kink's or noise's is no curvature.
        curvature = np.minimum(reading.bend * (reach / step) ** 2, _SHARPEST * self.level)
        self.signals[lines] = reading.rise / step * reach + curvature

    def _misses(self, lines: Rows, step: Array, best: Array) -> Array:
        """Return which steps are too far from the `best`."""
        tight = (self.steps.noise > 0) | (step > _LONG_STEP * self.reach[lines])
        leeway = np.where(tight, _TIGHT_LEEWAY, _LEEWAY)
        short = (best > leeway * step) & (4 * step < (self.upper - self.lower)[lines])
        long = best < step / leeway
        self.too_long[lines[long]] = step[long]
        return short | long

    def _doubtful(self, reading: _Reading) -> Array:
        """Return which attempts may hide noise or a jump, which a shorter step would show."""
        fit = reading.fit
        if self.last is not None:  # the bend fell far less than it should have
            return reading.curved > _BEND * _LEEWAY
        jumping = self.lopsided[fit.lines] & (reading.curved > _BEND)
        # Faint noise passes for curvature, and shortens the step a little at every point.
        step, bend = self.steps.tested[:, fit.lines]
        shrunk = fit.step < step / _DISTINCT
        creeping = shrunk & (reading.bend > bend * np.sqrt(fit.step / step))
        renew = shrunk | (fit.step > step)
        self.steps.tested[:, fit.lines[renew]] = fit.step[renew], reading.bend[renew]
        return jumping | creeping & (reading.curved > _STRAIGHT**2)
