"""How far the plant may be from its data: at the points, by noise, and between them."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from designopt._arrays import TINY, Array
from designopt.control.linsys.nyquist import phase_steps

NOISY = 0.35  # relative noise at which the phase ceases to mean much; pure noise has about 0.9
_WINDOW = 25  # points; a sharp resonance disturbs under half of them
_RMS = np.sqrt(2) / 0.6745  # of complex Gaussian noise, over the median size of one component
_STENCIL = np.array([-2, -1, 1, 2])

_SIGNIFICANT = 3.0  # multiples of the noise by which a feature stands out
_STEADY = 0.7  # radians from one point to the next
_RISE = 1.2  # of the gain from one point to the next, on the flank of a resonance
_PROMINENCE = 1.5  # of a resonance over the points beside it
_BACKGROUND = 0.6  # radians of a resonance's turn that the rest of the plant may mask
_HIGHEST_PEAK = 100.0  # of a resonance over the two points between which it lies
_LEAST_DAMPING = 0.005  # that is supposed of a mode of which only the tails are seen
_MOST_MAGNIFIED = 10.0  # the same mode's peak over those tails


class Errors(NamedTuple):
    """Bounds on the error of each entry of a response.

    Attributes
    ----------
    noise : ndarray
        The root mean square of the noise at each point.
    between : ndarray
        How far the response may stray from the interpolant in each interval.
    """

    noise: Array
    between: Array


def estimated_errors(omega: Array, response: Array) -> Errors:
    """Estimate the errors from how well each point is predicted by its neighbours."""
    size = np.abs(response) + TINY
    steps = np.moveaxis(phase_steps(np.moveaxis(np.angle(response), 0, -1)), -1, 0)
    turns, larger = np.abs(steps), np.maximum(size[1:], size[:-1])
    # The height of a circular arc over its chord
    between = np.abs(np.diff(response, axis=0)) * np.tan(turns / 4) / 2
    # Once the phase may have gone the other way round, only the size is known.
    between = np.where(turns > np.pi / 2, np.maximum(between, larger), between)
    if len(omega) <= len(_STENCIL):
        return Errors(np.zeros(size.shape), between)

    phase = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    residual = _residuals(np.log(omega), np.log(size) + 1j * phase)
    # The gain alone shows the noise, whereas a delay can make an exact phase look random.
    spacing = np.gradient(np.log(omega))[:, None, None]
    smooth = spacing**4  # about what an ordinary corner leaves
    scatter = np.maximum(np.abs(residual.real) - smooth, 0)
    relative = _RMS * _median(scatter, "mirror")
    floor = _RMS * np.minimum(*(_median(scatter * size, mode) for mode in ("mirror", "nearest")))
    noise = np.maximum(relative * size, floor)

    steady = maximum_filter1d(np.concatenate([turns, turns[-1:]]), 5, axis=0) < _STEADY
    tails = np.abs(np.where(steady, residual, residual.real)) - smooth
    tails = np.maximum(np.minimum(tails, 1) * size - _SIGNIFICANT * noise, 0)
    tails *= np.minimum(spacing / (2 * _LEAST_DAMPING), _MOST_MAGNIFIED)
    between = np.maximum(between, np.minimum(tails[1:], tails[:-1]))
    return Errors(noise, np.maximum(between, _unseen_peaks(size, turns, noise)))


def _median(values: Array, mode: str) -> Array:
    return np.apply_along_axis(median_filter, 0, values, min(_WINDOW, len(values)), mode=mode)


def _residuals(x: Array, values: Array) -> Array:
    """Return each value less the cubic through four neighbours, scaled to pass noise unchanged."""
    centres = np.arange(2, len(x) - 2)
    offsets = x[centres[:, None] + _STENCIL] - x[centres, None]
    residual, variance = values[centres].copy(), np.ones(len(centres))
    for k, shift in enumerate(_STENCIL):
        others = np.delete(offsets, k, axis=1)
        weight = np.prod(others / (others - offsets[:, [k]]), axis=1)
        residual -= weight[:, None, None] * values[centres + shift]
        variance += weight**2
    return np.pad(residual / np.sqrt(variance)[:, None, None], ((2, 2), (0, 0), (0, 0)), "edge")


def _unseen_peaks(size: Array, turns: Array, noise: Array) -> Array:
    """Return how far a resonance may rise in each interval towards which the gain climbs."""
    ends = ((1, 1), (0, 0), (0, 0))
    rising, falling = size[1:-2] > _RISE * size[:-3], size[2:-1] > _RISE * size[3:]
    # Noise jumps too, but not between two stretches of steady phase.
    steady = np.pad(turns < _STEADY, ends, constant_values=True)
    flanked = steady[:-4] & steady[4:] & (steady[1:-3] | steady[3:-1])
    # A point on the resonance itself shares the turn between two intervals, and breaks the climb.
    rising, falling = rising | ~steady[1:-3], falling | ~steady[3:-1]
    top, turn = np.maximum(size[1:-2], size[2:-1]), turns[1:-1]
    flanked &= top > _PROMINENCE * np.maximum(size[:-3], size[3:])
    flanked &= top * NOISY > 2 * np.minimum(noise[1:-2], noise[2:-1])
    # A mode traces a circle through the origin, whose diameter follows from the turn.
    masked = np.where(turn > np.pi / 2, turn + _BACKGROUND, turn)
    peak = top / np.maximum(np.cos(masked / 2), 1 / _HIGHEST_PEAK)
    return np.pad((peak - top) * (rising & falling & flanked), ends)
