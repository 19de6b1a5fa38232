"""The marks that a wrong unit leaves on a measured response.

Besides Bode's relation they go by the noise, which is as large in the phase, in radians, as in the
logarithm of the gain. A wrong unit magnifies or shrinks one of the two.
"""

import numpy as np

from designopt._arrays import TINY, Array
from designopt.control.loops.data import causality
from designopt.control.loops.data.errors import NOISY, gain_noise, scatter

_FEWEST = 12  # points from which noise is read
_LOWEST = 25  # points at the start, where not even a long delay makes the phase look random
_LEAST_NOISE = 2e-4  # relative; exact data on a fine grid have less scatter
_ALIKE = 3.0  # the factor within which two estimates of one noise agree
_DEGREES = 10.0  # the phase's noise over the gain's: 57 for degrees, until it wraps around
_LEAST_JITTER = 0.02  # radians; a table's rounding leaves less

_WRAP = 260.0  # degrees: the least upward jump of a phase that is wrapped at a whole turn
_TURN = 2.02 * np.pi  # the most that a phase in radians starts at, or reaches if it is wrapped
_LEAST_PHASE = 0.5  # a column that stays below this is about zero in either unit
_DYNAMIC = 3.0  # the range of gains that turns an ordinary plant's phase by tens of degrees
_OFF_QUARTER = 0.35  # radians by which a settled phase may miss a multiple of a quarter turn

_VANISHED = 0.02  # of the largest gain
_DECIBELS_PER_DECADE, _DECIBELS_PER_NEPER = 20, 20 / np.log(10)
_STEEPEST = 6  # the most poles in excess of zeros that are supposed
_FEWEST_ON_A_LINE = 5  # points; fewer are straight by chance
_OFF_LINE, _OFF_SLOPE = 0.01, 0.05  # shares of that line's slope
# Where the gain rises no plant is likely, and less is asked: of a shorter range, a slope this far
# off, and this change of slope for each factor e. A power of omega changes it by one and more.
_RISING_RANGE, _OFF_RISING_SLOPE, _MOST_BEND = 3.0, 0.15, 0.4
_PARTS = 4  # of the band, in each of which the noise must be that of decibels


def ratios_as_decibels(decibels: Array, phase: Array) -> bool:
    """Return whether decibels die away to zero as a plain gain does, while the phase lags."""
    last = slice(-max(len(phase) // 10, 2), None)
    vanishing = decibels.min() >= 0 and decibels[last].max() < _VANISHED * decibels.max()
    return bool(vanishing and np.abs(np.angle(np.exp(1j * phase[last]))).max() > np.pi / 4)


def decibels_as_gain(omega: Array, response: Array) -> bool:
    """Return whether the gain itself has the slope or the noise that its logarithm should."""
    size = np.abs(response)
    if _ends_on_a_line(omega, size) or _rises_on_a_line(omega, size):
        return True
    if len(omega) < _PARTS * _FEWEST:
        return False
    # Where decibels change sign the phase jumps by half a turn.
    of_phase = scatter(omega, np.unwrap(np.angle(response), period=np.pi))
    of_gain = scatter(omega, size)
    columns = of_phase, of_gain / _DECIBELS_PER_NEPER, of_gain / (size + TINY)
    phase, as_decibels, as_gain = (
        np.array([np.median(part) for part in np.array_split(each, _PARTS)]) + TINY
        for each in columns
    )
    wrong, right = (np.abs(np.log(each / phase)) for each in (as_gain, as_decibels))
    margin = np.log(_ALIKE)
    alike = right.max() < margin and right.mean() < wrong.mean() - margin / 2
    return bool(phase.min() > _LEAST_NOISE and alike)


def _ends_on_a_line(omega: Array, size: Array) -> bool:
    """Whether the last decade is straight, with a slope of 20 n."""
    top = omega >= omega[-1] / 10
    if top.all() or top.sum() < _FEWEST_ON_A_LINE:
        return False
    x = np.log10(omega[top])
    line = np.polyfit(x, size[top], 1)
    straight = np.std(size[top] - np.polyval(line, x)) < _OFF_LINE * abs(line[0])
    return bool(straight) and _whole(abs(line[0]) / _DECIBELS_PER_DECADE, _OFF_SLOPE)


def _rises_on_a_line(omega: Array, size: Array) -> bool:
    """Whether the gain ends as the size of negative decibels does."""
    top = omega >= omega[-1] / _RISING_RANGE
    if top.all() or top.sum() < _FEWEST:
        return False
    x = np.log(omega[top] / omega[-1] * np.sqrt(_RISING_RANGE))
    curve = bend, slope, _ = np.polyfit(x, size[top], 2)
    smooth = np.std(size[top] - np.polyval(curve, x)) < _OFF_SLOPE * slope
    straight = smooth and 2 * abs(bend) < _MOST_BEND * slope
    return bool(straight) and _whole(slope / _DECIBELS_PER_NEPER, _OFF_RISING_SLOPE)


def _whole(order: float, tolerance: float) -> bool:
    return bool(1 <= round(order) <= _STEEPEST and abs(order / round(order) - 1) < tolerance)


def jitters_like_degrees(omega: Array, response: Array) -> bool:
    """Return whether the lowest points have far more noise in their phase than in their gain."""
    omega, response = omega[:_LOWEST], response[:_LOWEST]
    if len(omega) < _FEWEST:
        return False
    of_gain, of_phase = _noises(omega, np.abs(response), np.unwrap(np.angle(response)))
    return of_phase > max(_DEGREES * of_gain, _LEAST_JITTER)


def degrees_as_radians(omega: Array, size: Array, phase: Array) -> bool:
    """Return whether a column shows the marks of degrees, which are lost once it is wrapped."""
    wraps = np.abs(phase).max() <= 360 and np.diff(phase).max() > _WRAP
    excess = causality.excess_phase(omega, size, phase[: _sound(omega, size)], 0)
    # An integrator's quarter turn, read as 90 radians, is more than any delay gives so early.
    quarters = abs(phase[0]) / 90
    early = 0.75 < quarters <= 4 and abs(phase[1] / phase[0] - 1) < (omega[1] / omega[0] - 1) / 2
    return bool(wraps or early or causality.lags_like_degrees(*excess))


def radians_as_degrees(omega: Array, size: Array, phase: Array) -> bool:
    """Return whether a phase in degrees shows the marks of radians.

    So small a phase could belong to a mass of the opposite sign with next to no delay, and Bode's
    relation does not object. The noise tells the two apart, and without it the slip is likelier.
    """
    if abs(phase[0]) > _TURN or size.max() < _DYNAMIC * size.min():
        return False
    count = _sound(omega, size)
    omega, size, phase = omega[:count], size[:count], phase[:count]
    of_gain, of_phase = _noises(omega, size, phase) if count >= _FEWEST else (0.0, 0.0)
    if of_phase > _DEGREES * max(of_gain, _LEAST_NOISE):
        return False
    if _LEAST_PHASE < np.abs(phase).max() < _TURN:
        return True
    if count < _FEWEST or degrees_as_radians(omega, size, phase):
        return False
    if of_gain > _LEAST_NOISE:
        return of_gain / _ALIKE < of_phase < of_gain * _ALIKE
    # At the lowest points a phase tends to a quarter turn for each integrator or unstable pole.
    low = slice(max(int(omega.searchsorted(2 * omega[0])), 3))
    rise, start = np.polyfit(omega[low] / omega[0], phase[low], 1)
    quarters = round(start / (np.pi / 2))
    return bool(quarters and max(abs(start - quarters * np.pi / 2), abs(rise)) < _OFF_QUARTER)


def _noises(omega: Array, size: Array, phase: Array) -> tuple[float, float]:
    """Return the typical noise in the logarithm of the gain, and in the phase."""
    of_gain, of_phase = (np.median(scatter(omega, each)) for each in (np.log(size + TINY), phase))
    return float(of_gain), float(of_phase)


def _sound(omega: Array, size: Array) -> int:
    """Count the points before the noise, through which an unwrapped phase wanders without bound."""
    noisy = gain_noise(omega, size) > NOISY / 2 * size
    return max(int(np.append(noisy, True).argmax()), 1)
