"""Lags and a delay, fitted to a recorded test by least squares on the simulated output."""

from typing import Any, NamedTuple

import attrs
import control
import numpy as np
from scipy.optimize import least_squares
from scipy.signal import fftconvolve

from designopt._arrays import Array, real_vector

_FEWEST_ROWS, _MOST_ROWS = 10, 10_000_000
_MOST_SAMPLES = 4000  # of the grid on which the model is simulated
_SLOWEST = 20.0  # record lengths: a longer lag cannot be told from an integrator
_APART = 1e-4  # relative: it keeps equal lags distinct, for the partial fractions
_LEAST_DAMPING = 0.02
# A parameter has to lower the squared error by this share. Real residuals are correlated, so an
# information criterion alone would take every one.
_WORTH_A_PARAMETER = 0.05
_GUESSES = np.geomspace(0.002, 1, 10)  # of the time scale, as shares of the record
_DELAY_SHARES = 0.05, 0.3, 0.7  # of that time scale

_WINDOWS = 40  # over which the residual is averaged, to tell a wrong shape from noise
_SIGMAS = 3.0

_MOST_MISFIT = 0.05  # of the range of the response
_MOST_UNCERTAINTY = 0.2  # the relative standard error of the apparent delay


class Form(NamedTuple):
    """A kind of model: how many real lags it has, and whether it integrates or oscillates."""

    lags: int
    integrates: bool = False
    oscillates: bool = False

    def poles(self, x: Array) -> Array:
        """Return the poles other than zero; `x` is log of the delay, the lags, and a mode's two."""
        poles = -np.exp(-np.sort(x[1 : 1 + self.lags]) - _APART * np.arange(self.lags)) + 0j
        if self.oscillates:
            period, damping = np.exp(x[-2:])
            root = complex(-damping, np.sqrt(1 - damping**2)) / period
            poles = np.r_[poles, root, root.conjugate()]
        return poles

    def step(self, x: Array, time: Array) -> Array:
        """Return the step response for a gain of one."""
        poles, time = self.poles(x), np.maximum(time - np.exp(x[0]), 0)
        response = time.copy() if self.integrates else np.ones(len(time))
        for i, pole in enumerate(poles):
            others = np.delete(poles, i)
            residue, pole = -np.prod(others / (others - pole)), pole if pole.imag else pole.real
            mode = np.expm1(pole * time) / pole if self.integrates else np.exp(pole * time)
            response += (residue * mode).real
        return response * (time > 0)


_FORMS = (
    Form(0, integrates=True),
    Form(1),
    Form(1, integrates=True),
    Form(2),
    Form(0, oscillates=True),
    Form(3),
    Form(1, oscillates=True),
)


@attrs.frozen(eq=False)
class StepFit:
    """A fitted model, and how well it fits.

    Attributes
    ----------
    system : TransferFunction
    delay : float
    summary : str
        A sentence on the model and on its error.
    reservation : str
        Why it is not to be relied on, if so.
    """

    system: Any
    delay: float
    summary: str
    reservation: str


class Record:
    """A test in units of its own length and ranges, from the plant at rest."""

    def __init__(self, time: Array, output: Array, drive: Array) -> None:
        self.length, self.output_range = time[-1] - time[0], np.ptp(output)
        self.input_range = np.ptp(drive)
        time, output = (time - time[0]) / self.length, (output - output[0]) / self.output_range
        spacing = np.diff(time)
        self.period = float(np.median(spacing[spacing > 0]))
        self.grid = np.linspace(0, 1, min(max(round(1 / self.period), 400), _MOST_SAMPLES) + 1)
        # The input is held between samples. Each change is shared between two points of the grid.
        position, changes = time[1:] * (len(self.grid) - 1), np.diff(drive) / self.input_range
        index = np.minimum(position.astype(int), len(self.grid) - 2)
        self.changes = np.bincount(index, changes * (index + 1 - position), len(self.grid))
        self.changes += np.bincount(index + 1, changes * (position - index), len(self.grid))
        starts = np.arange(0, len(time), -(-len(time) // _MOST_SAMPLES))
        counts = np.diff(np.append(starts, len(time)))
        self.time, self.output = (np.add.reduceat(each, starts) / counts for each in (time, output))

    def simulated(self, form: Form, x: Array) -> Array:
        """Return the output, about its mean, for a gain of one."""
        response = fftconvolve(self.changes, form.step(x, self.grid))[: len(self.grid)]
        response = np.interp(self.time, self.grid, response)
        return response - response.mean()

    def gain(self, response: Array) -> float:
        """Return the multiple of a simulated output that fits best."""
        return float(response @ self.output / (response @ response + 1e-20))

    def residual(self, x: Array, form: Form) -> Array:
        """Return the error at the best gain and offset."""
        response = self.simulated(form, x)
        return self.output - self.output.mean() - self.gain(response) * response


def fitted(time: Any, output: Any, drive: Any) -> StepFit:
    """Return the simplest model that no richer one fits clearly better."""
    record = Record(*_columns(time, output, drive))
    count, best = len(record.time), None
    price = max(np.log(count) / count, _WORTH_A_PARAMETER)
    for form in _FORMS:
        x, error = _fit(record, form)
        # Below this error the fit is exact, to the accuracy of the simulation.
        score = np.log(error / count + 1e-9) + price * len(x)
        if best is None or score < best[0]:
            best = score, form, x
    assert best is not None
    return _described(record, *best[1:])


def _columns(time: Any, output: Any, drive: Any) -> Array:
    columns = [
        real_vector(*each) for each in ((time, "time"), (output, "output"), (drive, "input"))
    ]
    if len({len(each) for each in columns}) > 1:
        raise ValueError(
            f"time, output and input must have one length, got {[len(each) for each in columns]}"
        )
    table = np.array(columns)
    table = table[:, np.isfinite(table).all(axis=0)]
    if (np.diff(table[0]) < 0).any():
        raise ValueError("time must not decrease; are the arguments time, output, input?")
    if not _FEWEST_ROWS <= (count := len(np.unique(table[0]))) <= _MOST_ROWS:
        raise ValueError(
            f"a test must have {_FEWEST_ROWS} to {_MOST_ROWS:,} finite rows at distinct times, "
            f"got {count:,}"
        )
    if not np.ptp(table[2, :-1]):
        raise ValueError("input must change during the test; include a row from before the step")
    if not np.ptp(table[1]):
        raise ValueError("output must respond to the input, got a constant")
    if len(np.unique(table[1])) == 2 < len(np.unique(table[2])):
        raise ValueError("output is a step and input is not; the order is time, output, input")
    return table


def _fit(record: Record, form: Form) -> tuple[Array, float]:
    # A record cannot show that the delay is less than half of its own period.
    shortest = record.period / 2
    lower = np.log([shortest, *[shortest / 10] * form.lags, shortest, _LEAST_DAMPING])
    upper = np.log([1.0, *[_SLOWEST] * form.lags, _SLOWEST, 1 - _APART])
    size = 1 + form.lags + 2 * form.oscillates
    guesses = [
        np.log([scale * share, *scale * (1 - share) / 2.0 ** np.arange(form.lags), scale / 2, 0.4])
        for scale in _GUESSES
        for share in _DELAY_SHARES
    ]
    start = min(
        (np.clip(each, lower + 0.01, upper - 0.01)[:size] for each in guesses),
        key=lambda x: float(np.linalg.norm(record.residual(x, form))),
    )
    bounds = lower[:size], upper[:size]
    found = least_squares(
        record.residual, start, bounds=bounds, args=(form,), diff_step=1e-5, max_nfev=60
    )
    return found.x, 2 * found.cost


def _described(record: Record, form: Form, x: Array) -> StepFit:
    response, residual = record.simulated(form, x), record.residual(x, form)
    unit_gain, poles = record.gain(response), form.poles(x) / record.length
    gain = unit_gain * record.output_range / record.input_range / record.length**form.integrates
    denominator = np.atleast_1d(np.poly(poles).real)
    system = control.tf(gain, np.r_[denominator / denominator[-1], [0.0] * form.integrates])
    delay = float(np.exp(x[0]) * record.length)

    parts = [f"gain {gain:.4g}", *["an integrator"] * form.integrates]
    parts += [f"lag {-1 / pole.real:.4g}" for pole in poles[: form.lags][::-1]]
    if form.oscillates:
        parts.append(f"a mode at {abs(poles[-1]):.4g} rad/s with damping {np.exp(x[-1]):.2g}")
    span, rms = abs(unit_gain) * np.ptp(response) + 1e-12, float(np.std(residual))
    summary = (
        f"The plant is a model fitted to a recorded test ({', '.join(parts)}, delay {delay:.4g}); "
        f"the fit's root-mean-square error is {rms * record.output_range:.2g}, or "
        f"{100 * rms / span:.2g}% of the response."
    )
    return StepFit(system, delay, summary, _reservation(record, form, x, span))


def _reservation(record: Record, form: Form, x: Array, span: float) -> str:
    residual = record.residual(x, form)
    noise = np.std(np.diff(residual)) / np.sqrt(2)
    windows = np.array_split(residual, min(_WINDOWS, len(residual)))
    misfit = max(abs(each.mean()) - _SIGMAS * noise / np.sqrt(len(each)) for each in windows)
    if misfit > _MOST_MISFIT * span:
        return (
            f"the model fitted to the recorded test misses it by {100 * misfit / span:.3g}% of the "
            "response, which noise does not explain; repeat the test from rest and without "
            "disturbances, or give a model or frequency-response data"
        )
    # A loop's speed hangs on the delay and the lesser lags together, which are known far better
    # than each alone. So the delay is varied with only the gain and the longest lag left free.
    lags = np.exp(np.sort(x[1 : 1 + form.lags]))
    lesser = lags if form.integrates or form.oscillates else lags[:-1]
    apparent, step = np.exp(x[0]) + lesser.sum() / 2, 1e-4
    later = np.r_[np.log(np.exp(x[0]) + step * apparent), x[1:]]
    change = (record.residual(later, form) - residual) / step
    if len(lesser) < len(lags):
        slower = x + step * (np.arange(len(x)) == 1 + x[1 : 1 + form.lags].argmax())
        free = record.residual(slower, form) - residual
        change -= free * (free @ change) / (free @ free + 1e-300)
    if np.std(residual) > _MOST_UNCERTAINTY * np.linalg.norm(change):
        return (
            "the recorded test does not show the delay, which limits the gains; repeat it with a "
            "larger step or faster sampling, or give a model with the delay that you expect"
        )
    return ""
