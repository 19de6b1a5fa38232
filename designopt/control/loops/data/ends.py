"""What the ends of the data say of the plant beyond them."""

from typing import NamedTuple

import numpy as np

from designopt._arrays import TINY, Array
from designopt.control.loops.data.errors import NOISY, OFF_BIN

# The lowest points are fitted over the narrowest of these ratios that gives the slope this well.
_WIDTHS = 2.0 ** np.array([1, 1.5, 2, 3, 4])
_SLOPE_ERROR, _WORST_SLOPE_ERROR = 0.08, 0.3
_FEWEST, _SPARSE = 5, 5.5  # points in that fit, if the data have them within this ratio

# The sign of the gain follows from Bode's relation: a slope of -n goes with -90 n degrees.
_MOST_MISMATCH = 0.7  # radians; a real corner anywhere leaves at most 0.16
_MOST_LEAD = 0.4  # the same for a lead that grows downwards, as a right-half-plane zero's does
_STATED_MISMATCH = 1.1  # where the number of integrators is given
_MOST_DRIFT = 1.0  # radians per factor e of frequency; a real corner gives at most 0.5
_MOST_BEND = 1.5  # the same for the slope, which a resonance nearby bends by 5 and more
_HIDDEN_LEAD = 0.03  # radians: from a zero and a pole that lie a factor of 30 below the data

_LEAKING_BINS = 2.5  # of a spectral estimate, which a window's main lobe mixes with the offset
_MOST_LEAKAGE = 0.2  # the relative error above which such a bin is dropped
# Where the next points have less scatter and more bend than these, an odd one is the plant's doing.
_EXACT, _STRAIGHT = 1e-3, 0.1

_TOP = np.sqrt(2)  # the ratio of frequencies from which the trend at the top is read
_STEEPEST_FALL = 2  # that is trusted to go on: a steeper one may lead to an antiresonance
_COMING_PEAK = 5.0  # by which a gain that is still rising at the top is taken to rise further


class Trend(NamedTuple):
    """A parabola through log G against log omega, at the lowest frequencies.

    Attributes
    ----------
    value, slope, bend : complex
        log G in the middle of the fit, and its first two derivatives.
    reach : float
        From there down to the first point, in log omega.
    slope_error, bend_error, scatter : float
        Their standard errors, and that of one point.
    """

    value: complex
    slope: complex
    bend: complex
    reach: float
    slope_error: float
    bend_error: float
    scatter: float

    @property
    def first(self) -> complex:
        """log G at the first point."""
        return self.value - self.reach * (self.slope - self.bend * self.reach / 2)

    @property
    def shortfall(self) -> float:
        """By how much corners above have lowered log |G| there, going by the excess slope."""
        excess = (self.bend * self.reach - self.slope).real - self.order
        error = self.slope_error + self.reach * self.bend_error
        return float(np.sign(excess) * np.clip(abs(excess) - error, 0, 0.5) / 2)

    @property
    def order(self) -> int:
        """The number of integrators that it looks like; negative for zeros at the origin."""
        return round(-self.slope.real)

    def lead(self, order: float) -> float:
        """Return the phase over that of c / s^order, for the real c that makes it least."""
        return (self.value.imag + (order + 1) * np.pi / 2) % np.pi - np.pi / 2

    def objection(self, stated: int | None, unstable_poles: int) -> str:
        """Return why the sign of the gain at zero frequency cannot be read, if it cannot."""
        slope, drift = -self.slope.real, self.slope.imag
        if self.slope_error > _WORST_SLOPE_ERROR:
            return "with too much noise to show the slope"
        mismatch = self.lead(slope)
        # Leakage steepens the first bins of an estimate, so a lead must show against both orders.
        leading = drift < 0 and min(mismatch, abs(self.lead(self.order))) > _MOST_LEAD
        settled = abs(mismatch) < _MOST_MISMATCH and not leading
        settled |= stated == self.order and abs(self.lead(self.order)) < _STATED_MISMATCH
        # An unstable pole just above adds a lead that grows upwards, which a delay may hold back.
        settled |= unstable_poles > 0 and drift > 0 and 0 < self.lead(self.order) < np.pi / 4
        bent = abs(self.bend.real) > _MOST_BEND + 2 * self.bend_error
        if bent or abs(drift) > _MOST_DRIFT or not settled:
            return "before the phase settles"
        # Corners below add a / omega to the phase, and those above b omega.
        from_below = (self.lead(self.order) - drift) / 2
        # A corner at omega / x adds x^2 to the slope, and x^3 / 3 to that estimate.
        allowed = _HIDDEN_LEAD + 1.5 * self.slope_error + (drift > 0) * abs(slope) ** 1.5 / 2
        if self.order == 0 and from_below > allowed:
            cause = "too near an unstable pole or " if unstable_poles else ""
            return f"{cause}above a zero, whose phase lead they still show"
        return ""


def lowest_trend(omega: Array, response: Array) -> Trend:
    """Fit the lowest points of one entry, as few of them as the noise allows."""
    fewest = np.clip(omega.searchsorted(_SPARSE * omega[0]), 2, _FEWEST)
    for width in _WIDTHS:
        count = max(int(omega.searchsorted(width * omega[0] * (1 + 1e-9))), fewest)
        trend = _parabola(np.log(omega[:count] / omega[0]), response[:count])
        if trend.slope_error < _SLOPE_ERROR:
            break
    return trend


def _parabola(x: Array, response: Array) -> Trend:
    values = np.log(np.abs(response) + TINY) + 1j * np.unwrap(np.angle(response))
    middle = x[-1] / 2
    basis = np.vander(x - middle, 3, increasing=True) * [1, 1, 0.5 * (len(x) > 2)]
    solver = np.linalg.pinv(basis)
    value, slope, bend = fitted = solver @ values
    scatter = float(np.linalg.norm(values - basis @ fitted) / np.sqrt(2 * max(len(x) - 3, 1)))
    _, slope_error, bend_error = scatter * np.linalg.norm(solver, axis=1)
    return Trend(value, slope, bend, middle, slope_error, bend_error, scatter)


def leaking_bins(omega: Array, response: Array) -> int:
    """Count the first bins of a spectral estimate that the following ones contradict."""
    if len(omega) < 4 * _FEWEST:
        return 0
    lowest = omega[: 2 * _FEWEST]
    bins = lowest / np.median(np.diff(lowest))
    suspects = int(bins.searchsorted(_LEAKING_BINS))
    if not suspects or np.abs(bins - np.rint(bins)).max() > OFF_BIN:
        return 0
    trend = lowest_trend(omega[suspects:], response[suspects:])
    if trend.scatter < _EXACT and abs(trend.bend) > _STRAIGHT:
        return 0
    expected = trend.first + trend.slope * np.log(omega[:suspects] / omega[suspects])
    odd = np.abs(response[:suspects] * np.exp(-expected) - 1) > _MOST_LEAKAGE
    return int(np.flatnonzero(odd).max(initial=-1)) + 1


def highest_trend(omega: Array, size: Array, noise: Array) -> tuple[float, int]:
    """Return a gain at the last point, and a power of 1 / omega, that bound an entry above it."""
    start = min(int(omega.searchsorted(omega[-1] / _TOP)), len(omega) - 3)
    x, size = np.log(omega[start:] / omega[-1]), size[start:] + TINY
    if np.median(noise[start:] / size) > NOISY:
        # The plant is somewhere below the noise, and no real one keeps its gain for ever.
        return float(np.sqrt(np.mean(size**2))), 1
    slope = np.polyfit(x, np.log(size), 1)[0]
    fall = int(np.clip(round(-slope), 0, _STEEPEST_FALL))
    level = float((size * np.exp(fall * x)).max())
    return level * (_COMING_PEAK if slope > 0.5 else 1.0), fall
