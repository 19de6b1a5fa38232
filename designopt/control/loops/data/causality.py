"""Whether a gain and a phase can belong to one plant, by Bode's gain-phase relation.

The phase of a stable plant is the minimum phase that its gain implies, less the lag of delays and
of right-half-plane zeros. Only unstable poles add to it, by half a turn each.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from designopt._arrays import TINY, Array

_STEP = 0.002  # of the even grid in log omega
_BLUR = 0.1  # in log omega: it averages out noise, and the error on a sharp resonance
_REACH = 8.0  # in log omega, beyond which a slope adds nothing to the phase
_CLEAR = np.log(3)  # from the top of the data, above which the gain is unknown
_MOST_LEAD = 0.7  # radians that noise and the ends of the data may account for
_MOST_LAG = 8 * np.pi  # beyond a delay's: that of eight right-half-plane zeros
_SHORTEST_RUN = 25  # points that are followed past a gap; an aliased delay is regular for fewer
_GENTLE = 0.3  # radians from one of them to the next, typically
_FLANK = 0.3  # in log omega from a gap, within which a peak in it upsets the minimum phase


def excess_phase(omega: Array, size: Array, phase: Array, order: int) -> tuple[Array, Array]:
    """Return frequencies, and the phase there less the minimum phase, up to a constant.

    `phase` is unwrapped, and may end sooner than `size`. Below the data the slope is `-order`.
    Above them it is taken as zero, so that a gain that goes on falling shows no false lead.
    """
    x = np.log(omega)
    grid = np.arange(x[0], x[-1], _STEP)
    count = int(grid.searchsorted(min(x[len(phase) - 1], x[-1] - _CLEAR)))
    if len(phase) < 3 or count < 2:
        return omega[:1], np.zeros(1)
    reach = round(_REACH / _STEP)
    slopes = np.diff(np.interp(grid, x, np.log(size + TINY))) / _STEP
    slopes = np.pad(slopes, reach, constant_values=(-order, 0))
    kernel = -np.log(np.tanh(np.abs(np.arange(-reach, reach) + 0.5) * _STEP / 2))
    least = fftconvolve(slopes, kernel * (np.pi / 2 / kernel.sum()), "valid")
    excess = np.interp(grid[:count], x[: len(phase)], phase) - least[:count]
    return np.exp(grid[:count]), gaussian_filter1d(excess, _BLUR / _STEP)


def unexplained_lead(omega: Array, excess: Array, unstable_poles: int) -> float | None:
    """Return the frequency by which the phase has risen more than the unstable poles allow."""
    risen = excess - np.minimum.accumulate(excess) > np.pi * unstable_poles + _MOST_LEAD
    return float(omega[risen.argmax()]) if risen.any() else None


def lead_past_gaps(
    omega: Array, size: Array, phase: Array, lost: Array, order: int, unstable_poles: int
) -> float | None:
    """Return the same for the runs that follow intervals in which the phase is `lost`."""
    edges = np.flatnonzero(np.diff(np.r_[True, lost, True]))
    runs = [
        (start, stop)
        for start, stop in zip(edges[::2], edges[1::2], strict=True)
        if start and stop - start >= _SHORTEST_RUN
        if np.median(np.abs(np.diff(phase[start : stop + 1]))) < _GENTLE
    ]
    grid, excess = excess_phase(omega, size, phase, order) if runs else (omega, phase)
    for start, stop in runs:
        inside = np.minimum(grid / omega[start], omega[stop] / grid) > np.exp(_FLANK)
        if (found := unexplained_lead(grid[inside], excess[inside], unstable_poles)) is not None:
            return found
    return None


def lags_like_degrees(omega: Array, excess: Array) -> bool:
    """Return whether the phase falls by many turns that neither the gain nor a delay explains."""
    delay = np.interp(omega, omega[[0, -1]], excess[[0, -1]])
    return bool((delay - excess).max() > _MOST_LAG)
