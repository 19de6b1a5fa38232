"""What a recorded test shows of its plant at each frequency, and what that means for a loop.

The residual of the fit is the response of the model's error to the input, so Blackman and Tukey's
estimate of that system gives the error's frequency response. A lag window of a few radians follows
a wrong shape with the least noise, and longer ones bring out a resonance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from designopt._arrays import TINY, Array

_PADDING = 4  # frequencies for each that the record resolves, so that none misses a peak
_SHORTEST_WINDOW = 2.5  # radians at each frequency; a shorter one would mix in the octaves around
_WINDOW_RATIO = np.sqrt(2)
_UNBIASED = 3  # windows further on: one that no longer halves a misfit that lasts some periods
_ENDS = 40  # the residual is continued at the mean of this part of it, as one sample is noisy
_STEEPEST_NOISE = 1.5  # the power with which its density falls: between pink noise's and a drift's
_FEWEST_BINS = 32  # for a median that gives the noise to about 15%
_FEWEST_CYCLES = 2.0  # in the record; the fit has absorbed slower noise

_CHANCE = 3e-5  # that noise passes for a resonance, in an octave and a window
_CLEAR = 2.5  # multiples of the noise by which a gain exceeds the model's; chance gives 0.2%
_RESOLUTION = 2.0  # radians in the record, within which frequencies cannot be told apart
_UNKNOWN_PEAK = 2.0  # the relative error of a fitted mode that outlasts the record
_SETTLED = 3.0  # time constants, after which 5% of a response is left
_UNDAMPED_GROWTH = 0.45  # of an undamped mode's peak, from half the longest window to all of it
_MOST_MAGNIFIED = 10.0  # the true peak of a mode that is still ringing, over the one seen
_RINGING = 20.0  # radians in the record for each such multiple; a slower swing is a disturbance

_SHOWN = 0.5  # the relative error up to which the record is said to show the response
_GAIN_ABOVE = 1.1  # over the model's, which is supposed where noise hides the plant
_MOST_HIDDEN = 1.1  # by which the true peak of S may exceed the model's
_MOST_RISK = 0.7  # of the distance to -1, which a misfit may take up in any direction
_MAY_ENCIRCLE = 0.5  # a loop gain that stays below this has no crossover to be shown
_BEYOND = np.geomspace(1, 1e5, 500)[1:]  # multiples of the last frequency, and parts of the first


class StepErrors(NamedTuple):
    """The model and its errors, from far below the record's frequencies to far above them.

    Attributes
    ----------
    omega, model : ndarray
    misfit, noise : ndarray
        The plant's response less the model's, and the standard error of that; inf above the record.
    resonance : ndarray
        The size of narrow peaks that stand out from both.
    lowest : float
        The frequency below which the record is too short; zero if the response has settled.
    """

    omega: Array
    model: Array
    misfit: Array
    noise: Array
    resonance: Array
    lowest: float

    @property
    def highest(self) -> float:
        """The frequency up to which the record bears the model out."""
        error = np.abs(self.misfit) + self.noise + self.resonance
        return float(self.omega[(error > _SHOWN * np.abs(self.model)).argmax()])

    def reservation(self, controller: Callable[[Array], Array]) -> str:
        """Return why the record does not show a loop that is stable around the model."""
        omega, gain = self.omega, controller(self.omega)
        loop, size = self.model * gain, np.abs(gain)
        unseen = np.abs(loop[omega <= self.lowest])
        if unseen.size and unseen.max() > _MAY_ENCIRCLE and unseen[-1] < 1:
            return (
                f"the loop's crossover lies below {self.lowest:.3g} rad/s, and the recorded test "
                "ends before the response settles; record for longer"
            )
        # The least distance from -1 is known from the response, or else from its size alone.
        seen, measured = np.abs(1 + loop), self.model + self.misfit
        by_response = np.abs(1 + measured * gain) - self.noise * (size + TINY)
        by_response[np.abs(self.misfit) * size > _MOST_RISK * seen] = 0.0
        largest = np.maximum(
            _GAIN_ABOVE * np.abs(self.model), np.abs(measured) - _CLEAR * self.noise
        )
        distance = np.maximum(by_response, 1 - largest * size) - self.resonance * size
        if distance[worst := distance.argmin()] * _MOST_HIDDEN >= min(seen.min(), 1.0):
            return ""
        misfit, noise, near = abs(self.misfit[worst]), self.noise[worst], f"{omega[worst]:.3g}"
        slower = 'lower the controller\'s gain there, as a limit on PeakGain("KS") does'
        if self.resonance[worst] > misfit:
            return (
                f"the recorded test has an oscillation near {near} rad/s that the fitted model "
                "does not capture; record until it dies away, give frequency-response data or a "
                f"model with that mode, or {slower}"
            )
        if misfit > noise:
            return (
                f"the recorded test departs from the fitted model near {near} rad/s by more than "
                f"this loop allows; give frequency-response data or a model, or {slower}"
            )
        return (
            f"the recorded test does not show the plant near {near} rad/s well enough for this "
            f"loop; repeat it with a larger step or faster sampling, or {slower}"
        )


def step_errors(
    residual: Array,
    changes: Array,
    period: float,
    *,
    nyquist: float,
    quantum: float,
    model: Callable[[Array], Array],
    delay: float,
    poles: Array,
) -> StepErrors:
    """Estimate the errors from the residual and the input's changes, both on an even grid.

    `nyquist` is the record's own highest frequency, and `quantum` the resolution of its output.
    """
    count = len(residual)
    length = 2 * scipy.fft.next_fast_len(_PADDING * count // 2, real=True)
    omega = 2 * np.pi * scipy.fft.rfftfreq(length, period)
    lags = np.abs(scipy.fft.fftfreq(length, 1 / length)) * period
    end = max(count // _ENDS, 2)
    rises = np.diff(np.r_[residual[:end].mean(), residual, residual[-end:].mean()])
    # Lags count from the end of the delay, where the error begins.
    late = np.exp(-1j * omega * delay)
    drive = scipy.fft.rfft(changes, length) * late
    cross = scipy.fft.irfft(scipy.fft.rfft(rises, length) * drive.conj())
    own = scipy.fft.irfft(np.abs(drive) ** 2)
    energy = scipy.fft.rfft(changes**2 / (changes @ changes), length) * late
    recorded = scipy.fft.irfft(scipy.fft.rfft(np.ones(count), length) * energy.conj())
    # The time for which the test follows its first large change
    moved = np.abs(np.cumsum(changes))
    duration = (count - int((moved > moved.max() / 2).argmax())) * period

    steps = np.arange(max(np.log(duration / period) / np.log(_WINDOW_RATIO), 3))
    widths = duration / _WINDOW_RATIO ** steps[::-1]
    windows = np.exp(-((lags / widths[:, None]) ** 2) / 2)
    power = np.maximum(scipy.fft.rfft(windows * own).real, 1e-12 * own[0])
    errors = scipy.fft.rfft(windows * cross) / power * late
    passed = 2 * np.sin(omega * period / 2) / np.sqrt(power)
    density = _noise_density(residual, omega * period)
    noises = passed * np.sqrt(density * np.abs(windows**2 @ recorded)[:, None])
    # Rounding a ramp leaves a sawtooth, whose tones are no resonance. Noise dithers them away.
    dither = max(density.mean() / quantum**2 - 1 / 12, 0)
    sawtooth = quantum / np.pi * np.exp(-2 * np.pi**2 * dither)
    tones = passed * sawtooth / 2 * np.abs(windows @ recorded)[:, None]

    kept = np.flatnonzero((omega > 0) & (omega <= nyquist))
    omega, errors, noises, tones = (each[..., kept] for each in (omega, errors, noises, tones))
    local = np.minimum(widths.searchsorted(_SHORTEST_WINDOW / omega), len(widths) - 1)
    misfit, noise = (each[local, np.arange(len(omega))] for each in (errors, noises))
    longer = np.minimum(local + _UNBIASED, len(widths) - 1), np.arange(len(omega))
    bias = errors[longer] - misfit
    misfit += bias * np.maximum(1 - noises[longer] / (np.abs(bias) + TINY), 0)
    peaks = np.abs(errors - misfit) * (steps[:, None] > longer[0])
    growth = (peaks[-1] - noises[-1]) / (peaks[-3] + TINY) - 1
    magnified = 1 / np.clip(1 - growth / _UNDAMPED_GROWTH, 1 / _MOST_MAGNIFIED, 1)
    # Noise exceeds k standard errors with probability exp(-k^2), at each frequency resolved.
    significant = np.sqrt(np.log((1 + omega * duration / (2 * np.pi)) / _CHANCE)) * noises + tones
    peaks *= np.maximum(peaks, np.abs(errors)) > significant
    peaks[-1] *= np.minimum(magnified, 1 + omega * duration / _RINGING)

    beyond = len(_BEYOND)
    omega = np.r_[omega[0] / _BEYOND[::-1], omega, omega[-1] * _BEYOND]
    response, resonance = model(omega), np.pad(peaks.max(axis=0), beyond)
    lasting = poles[-poles.real * (duration - delay) < _SETTLED]
    # Of a fitted mode that outlasts the record the damping, and so the peak, is not known.
    for pole in lasting[lasting.imag > -lasting.real]:
        near = np.abs(omega - pole.imag) < max(-pole.real, _RESOLUTION / duration)
        resonance[near] = np.maximum(resonance[near], _UNKNOWN_PEAK * np.abs(response[near]))
    return StepErrors(
        omega=omega,
        model=response,
        misfit=np.pad(misfit, beyond),
        noise=np.pad(noise, beyond, constant_values=(0, np.inf)),
        resonance=resonance,
        lowest=_RESOLUTION / duration if lasting.size else 0.0,
    )


def _noise_density(residual: Array, angles: Array) -> Array:
    """Return the noise's variance for each sample, at frequencies in radians for each sample.

    The taper keeps out a misfit near the step, and the median over an octave a resonance.
    """
    taper = np.hanning(len(residual))
    power = np.abs(scipy.fft.rfft(residual * taper)) ** 2 / (taper @ taper) / np.log(2)
    centres = np.geomspace(_FEWEST_BINS / 2, len(power), 2 * round(np.log2(len(power))))
    reaches = np.maximum(centres / 3, _FEWEST_BINS / 2)
    medians = [
        np.median(power[int(centre - reach) : int(centre + reach)])
        for centre, reach in zip(centres, reaches, strict=True)
    ]
    # A mode of few cycles fills its octave, but it falls off faster than noise does.
    clear = min(int(centres.searchsorted(1.5 * _FEWEST_BINS)), len(centres) - 1)
    most = medians[clear] * (centres[clear] / centres[:clear]) ** _STEEPEST_NOISE
    medians[:clear] = np.minimum(medians[:clear], most)
    bins = np.maximum(angles * len(residual) / (2 * np.pi), _FEWEST_CYCLES)
    # The slow wander of a real process goes on rising below the lowest median.
    rise = max(medians[0] / (medians[clear] + TINY), 1.0)
    slope = np.log(rise) / np.log(centres[clear] / centres[0]) if clear else 0.0
    density = np.interp(bins, centres, medians) * np.maximum(centres[0] / bins, 1) ** slope
    return np.asarray(np.maximum(density, np.median(power)))
