"""How far the plant may be from its data: at the points, by noise, and between them."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from designopt._arrays import TINY, Array
from designopt.control.linsys.nyquist import phase_steps

NOISY = 0.35  # relative noise at which the phase ceases to mean much; pure noise has about 0.9
_WINDOW = 25  # points; a sharp resonance disturbs under half of them
_RMS = np.sqrt(2) / 0.6745  # of complex Gaussian noise, over the median size of one component
_RAYLEIGH = 1 / np.sqrt(np.log(2))  # the same, over the median size of the noise
_MOST_RELATIVE = 0.5  # scatter beyond this is a floor, which does not grow with a point's own size
_STENCIL = np.array([-2, -1, 1, 2])

_SIGNIFICANT = 3.0  # multiples of the noise by which a feature stands out
_STEADY = 0.7  # radians from one point to the next
_REGULAR, _REGULAR_RUN = 0.4, 7  # a delay's turns change by less than this, for so many points
_BACKGROUND = 0.6  # radians of a resonance's turn that the rest of the plant may mask
_STEEP = 0.6  # the ratio of neighbouring gains below which a peak is not resolved
_FLANK_MARGIN = 1.2  # by which the rest of the plant may raise that ratio
_SHARPEST = 0.001  # the least damping that is supposed of such a peak
_LEAST_DAMPING = 0.005  # that is supposed of a mode of which only the tails are seen
_MOST_MAGNIFIED = 10.0  # the same mode's peak over those tails
_HANN_BEND = 1.5  # the second difference over the peak that a Hann window gives an undamped mode
_BEND_NOISE = 2 * np.sqrt(6)  # two standard errors of a second difference, over that of a point
OFF_BIN = 0.05  # by which the rounded frequencies of a table may miss their bins


class Errors(NamedTuple):
    """Bounds on the error of each entry of a response.

    Attributes
    ----------
    noise : ndarray
        The root mean square of the noise at each point.
    between : ndarray
        How far the response may stray from the interpolant in each interval.
    ambiguous : ndarray of bool
        The intervals across which the phase cannot be followed. There `between` bounds the gain.
    """

    noise: Array
    between: Array
    ambiguous: Array


def estimated_errors(omega: Array, response: Array) -> Errors:
    """Estimate the errors from how well each point is predicted by its neighbours."""
    size = np.abs(response) + TINY
    steps = np.moveaxis(phase_steps(np.moveaxis(np.angle(response), 0, -1)), -1, 0)
    turns, larger = np.abs(steps), np.maximum(size[1:], size[:-1])
    # The height of a circular arc over its chord
    between = np.abs(np.diff(response, axis=0)) * np.tan(turns / 4) / 2
    # Once the phase may have gone the other way round, only the size is known.
    ambiguous = (turns > np.pi / 2) | _aliased(omega, steps)
    # Across a wide interval the gain itself may have risen and fallen again.
    larger *= 1 + np.minimum(np.diff(np.log(omega)), 1)[:, None, None]
    if len(omega) <= len(_STENCIL):
        return Errors(np.zeros(size.shape), np.where(ambiguous, larger, between), ambiguous)

    phase = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    residual = _residuals(np.log(omega), np.log(size) + 1j * phase)
    # The gain alone shows the noise, whereas a delay can make an exact phase look random.
    spacing = np.gradient(np.log(omega))[:, None, None]
    smooth = spacing**4  # about what an ordinary corner leaves
    noise, relative, floor = _noise(size, residual.real, smooth)

    steady = maximum_filter1d(np.concatenate([turns, turns[-1:]]), 5, axis=0) < _STEADY
    tails = np.abs(np.where(steady, residual, residual.real)) - smooth
    tails = np.maximum(np.minimum(tails, 1) * size - _SIGNIFICANT * noise, 0)
    tails *= np.minimum(spacing / (2 * _LEAST_DAMPING), _MOST_MAGNIFIED)
    # In pure noise the scatter of the logarithm understates it, and the gain itself is the measure.
    floor = np.maximum(floor, _RAYLEIGH * _median(size, "mirror") * (relative > NOISY / 2))
    rise = np.maximum(np.minimum(tails[1:], tails[:-1]), _unseen_peaks(size, turns, spacing, floor))
    if _on_bins(omega):
        rise = np.maximum(rise, _flattened_peaks(response, noise, floor))
    return Errors(noise, np.where(ambiguous, larger + rise, np.maximum(between, rise)), ambiguous)


def gain_noise(omega: Array, size: Array) -> Array:
    """Return the `noise` that `estimated_errors` finds in a column of gains."""
    if len(omega) <= len(_STENCIL):
        return np.zeros(len(omega))
    x, size = np.log(omega), size[:, None, None] + TINY
    return _noise(size, _residuals(x, np.log(size)), np.gradient(x)[:, None, None] ** 4)[0].ravel()


def _noise(size: Array, residual: Array, smooth: Array) -> tuple[Array, Array, Array]:
    """Return the noise, its share of the gain, and its floor, from the residual of the log gain."""
    scatter = np.maximum(np.abs(residual) - smooth, 0)
    relative = _RMS * _median(scatter, "mirror")
    floor = _RMS * np.minimum(*(_median(scatter * size, mode) for mode in ("mirror", "nearest")))
    return np.maximum(np.minimum(relative, _MOST_RELATIVE) * size, floor), relative, floor


def _on_bins(omega: Array) -> bool:
    """Return whether most frequencies are evenly spaced, as the bins of a spectral estimate are."""
    steps = np.diff(omega)
    return bool(np.median(np.abs(steps / np.median(steps) - 1)) < OFF_BIN)


def _median(values: Array, mode: str) -> Array:
    return np.apply_along_axis(median_filter, 0, values, min(_WINDOW, len(values)), mode=mode)


def _residuals(x: Array, values: Array) -> Array:
    """Return each value less the cubic through four neighbours, scaled to pass noise unchanged."""
    places = [slice(2 + shift, len(x) - 2 + shift) for shift in _STENCIL]
    offsets = [x[each] - x[2:-2] for each in places]
    residual, variance = values[2:-2].copy(), np.ones(len(offsets[0]))
    for own, place in zip(offsets, places, strict=True):
        first, second, third = (each / (each - own) for each in offsets if each is not own)
        weight = first * second * third
        residual -= weight[:, None, None] * values[place]
        variance += weight**2
    return np.pad(residual / np.sqrt(variance)[:, None, None], ((2, 2), (0, 0), (0, 0)), "edge")


def _unseen_peaks(size: Array, turns: Array, spacing: Array, floor: Array) -> Array:
    """Return how far a resonance may rise in the intervals beside each sharp local maximum.

    A mode of half-width b intervals, midway between two points, leaves the ratio
    sqrt((b^2 + 1/4) / (b^2 + 9/4)) from them to the next, and rises sqrt(1 + 1 / (4 b^2)) times
    higher. It also traces a circle through the origin, whose diameter follows from the turn of the
    phase. A delay or a zero nearby can spoil either reading, so the higher one counts.
    """
    top, sides = size[1:-1], np.array([size[:-2], size[2:]])
    ratio = sides.min(axis=0) / top / _FLANK_MARGIN
    sharp = (top >= sides.max(axis=0)) & (ratio < _STEEP) & (top > (1 + _SIGNIFICANT) * floor[1:-1])
    ratio = np.minimum(ratio, _STEEP)
    by_gain = np.sqrt(np.maximum(9 * ratio**2 - 1, 0) / (8 * ratio**2 + TINY))
    turn = np.maximum(turns[1:], turns[:-1])
    by_phase = np.cos((turn + _BACKGROUND * (turn > np.pi / 2)) / 2)
    sharpest = 1 / np.hypot(1, spacing[1:-1] / (2 * _SHARPEST))
    peak = top / np.maximum(np.minimum(by_gain, by_phase), sharpest)
    rise = np.pad((peak - top) * sharp, ((1, 1), (0, 0), (0, 0)))
    return np.maximum(rise[1:], rise[:-1])


def _flattened_peaks(response: Array, noise: Array, floor: Array) -> Array:
    """Return how far a resonance may rise beside each local maximum of a spectral estimate.

    A window widens a sharp peak until it looks resolved. With Hann's, a mode whose second
    difference is b times that of an undamped one is 1 / (1 - b^2) times higher than it looks,
    to within 10% for a half-width down to a third of a bin.
    """
    size = np.abs(response) + TINY
    top = size[1:-1]
    peak = (top >= np.maximum(size[:-2], size[2:])) & (top > (1 + _SIGNIFICANT) * floor[1:-1])
    bend = np.maximum(np.abs(np.diff(response, 2, axis=0)) - _BEND_NOISE * noise[1:-1], 0)
    shown = np.maximum(1 - (bend / top / _HANN_BEND) ** 2, 1 / _MOST_MAGNIFIED)
    rise = np.pad((top / shown - top) * peak, ((1, 1), (0, 0), (0, 0)))
    return np.maximum(rise[1:], rise[:-1])


def scatter(omega: Array, values: Array) -> Array:
    """Return the size of the noise in a column, as each value's neighbours show it."""
    return np.abs(_residuals(np.log(omega), values[:, None, None])).ravel()


def _aliased(omega: Array, steps: Array) -> Array:
    """Return the intervals in which a delay turns the phase too far, even if by whole turns."""
    widths = np.diff(omega)[:, None, None]
    bends = np.abs(np.diff(steps, axis=0, prepend=steps[:1]))
    regular = maximum_filter1d(bends, _REGULAR_RUN, axis=0) < _REGULAR
    delays = np.where(regular & (-steps > np.pi / 2), -steps / widths, np.inf)
    shortest = np.minimum.accumulate(delays)
    return (shortest < np.inf) & (shortest * widths > np.pi / 2)
