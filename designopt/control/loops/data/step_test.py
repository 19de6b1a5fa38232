"""Lags and a delay, fitted to a recorded test by least squares on the simulated output."""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import control
import numpy as np
from scipy.optimize import least_squares
from scipy.signal import fftconvolve

from designopt._arrays import Array, real_vector
from designopt.control.loops.data.step_errors import StepErrors, step_errors

_FEWEST_ROWS, _MOST_ROWS = 10, 10_000_000
_FEWEST_SAMPLES, _MOST_SAMPLES = 400, 4000  # of the grid on which the model is simulated
_SLOWEST = 20.0  # record lengths: a longer lag cannot be told from an integrator
_APART = 1e-4  # relative: it keeps equal lags distinct, for the partial fractions
_LEAST_DAMPING = 0.02  # a lighter mode leaves an oscillation in the residual, which is reported
# In record lengths, the time in which a runaway grows by e: a faster one would overflow the fit,
# and a slower one cannot be told from an integrator.
_FASTEST_GROWTH, _SLOWEST_GROWTH = 0.03, 4.0
_EXACT = 1e-9  # a mean squared error that is within the accuracy of the simulation
_MOST_EVALUATIONS = 60  # of one fit; forms that need more are too rich for the record
# A parameter has to lower the squared error by this share. Real residuals are correlated, so an
# information criterion alone would take every one.
_WORTH_A_PARAMETER = 0.05
_GUESSES = np.geomspace(0.002, 1, 10)  # of the time scale, as shares of the record
_DELAY_SHARES = 0.05, 0.3, 0.7  # of that time scale
_LEAD_GUESSES = -0.5, 0.7, 2.0  # in longest lags: an inverse response, a slow tail, an overshoot
_SHORTEST_LEAD = 2.0  # samples; a faster zero would only undo the least delay that is allowed
_SLOWEST_WITH_ZERO = 0.3  # record lengths; a slower pole with a zero would fit any drift
_MOST_LEAD = 10.0  # longest lags; beyond that the output returns to where it began

_WINDOWS = 40  # over which the residual is averaged, to tell a wrong shape from noise
_SIGMAS = 3.0  # multiples of its noise by which a mean or a slope stands out
_FEWEST_AT_REST = 5  # samples before the step from which a slope is read

_MOST_MISFIT = 0.05  # of the range of the response
_MOST_DRIFT = 0.05  # the same over the whole record; it is the error in an integrator's gain
_MOST_UNCERTAINTY = 0.2  # the relative standard error of the apparent delay


class Form(NamedTuple):
    """A kind of model: how many real lags it has, and what else it does."""

    lags: int
    integrates: bool = False
    oscillates: bool = False
    runs_away: bool = False  # the first lag's pole is then unstable
    has_zero: bool = False

    def poles(self, x: Array) -> Array:
        """Return the poles other than zero; `x` is log of the delay, the lags, and a mode's two."""
        poles = -np.exp(-np.sort(x[1 : 1 + self.lags]) - _APART * np.arange(self.lags)) + 0j
        if self.runs_away:
            poles = -np.exp(-x[1:]) + 0j
            poles[0] *= -1
        if self.oscillates:
            period, damping = np.exp(x[-2:])
            root = complex(-damping, np.sqrt(1 - damping**2)) / period
            poles = np.r_[poles, root, root.conjugate()]
        return poles

    def lead(self, x: Array) -> float:
        """Return the zero's time constant, which the last of `x` gives in longest lags."""
        return float(x[-1] * np.exp(x[1 : 1 + self.lags].max())) if self.has_zero else 0.0

    def step(self, x: Array, time: Array) -> Array:
        """Return the step response for a gain of one."""
        poles, time = self.poles(x), np.maximum(time - np.exp(x[0]), 0)
        response = time.copy() if self.integrates else np.ones(len(time))
        for i, pole in enumerate(poles):
            others = np.delete(poles, i)
            residue, pole = -np.prod(others / (others - pole)), pole if pole.imag else pole.real
            mode = np.expm1(pole * time) / pole if self.integrates else np.exp(pole * time)
            response += (residue * (1 + self.lead(x) * pole) * mode).real
        return response * (time > 0)


_FORMS = (
    Form(0, integrates=True),
    Form(1),
    Form(1, integrates=True),
    Form(2),
    Form(0, oscillates=True),
    Form(3),
    Form(1, oscillates=True),
    Form(2, has_zero=True),
    Form(3, has_zero=True),
    Form(1, runs_away=True),
    Form(2, runs_away=True),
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
        Why it is not to be relied on in any loop, if so.
    errors : StepErrors
    """

    system: Any
    delay: float
    summary: str
    reservation: str
    errors: StepErrors

    def assumptions(self) -> list[str]:
        """Return what a loop around the model rests on, in whole sentences."""
        lowest, highest = self.errors.lowest, f"{self.errors.highest:.3g} rad/s"
        band = f"from {lowest:.3g} to {highest}" if lowest else f"up to {highest}"
        return [
            self.summary,
            "The plant is linear, began the test at rest, and has no unstable pole.",
            f"The record bears the model out {band}. Beyond that the plant's gain is no higher "
            "than the model's or the record's, and no resonance lies hidden in the noise.",
        ]

    def reservation_in(self, controller: Callable[[Array], Array]) -> str:
        """Return why the model is not to be relied on, given its controller's response."""
        return self.reservation or self.errors.reservation(controller)


class Record:
    """A test in units of its own length and ranges, from the plant at rest."""

    def __init__(self, time: Array, output: Array, drive: Array) -> None:
        self.length, self.output_range = time[-1] - time[0], np.ptp(output)
        self.input_range, self.quantum = np.ptp(drive), np.diff(np.unique(output)).min()
        time, output = (time - time[0]) / self.length, (output - output[0]) / self.output_range
        spacing = np.diff(time)
        self.period = float(np.median(spacing[spacing > 0]))
        intervals = np.clip(round(1 / self.period), _FEWEST_SAMPLES, _MOST_SAMPLES)
        self.grid = np.linspace(0, 1, intervals + 1)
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

    def drift(self, form: Form, x: Array) -> float:
        """Return the slope that the output has of itself, by the rows before the step."""
        first = self.grid[(np.abs(np.cumsum(self.changes)) > _MOST_MISFIT).argmax()]
        if (count := int(self.time.searchsorted(first))) < _FEWEST_AT_REST:
            return 0.0
        time, output = self.time[:count], self.residual(x, form)[:count]
        line = np.polyfit(time, output, 1)
        error = np.std(output - np.polyval(line, time), ddof=2) / np.std(time) / np.sqrt(count)
        if abs(line[0]) <= _SIGMAS * error:
            return 0.0

        # Slow noise tilts a few rows too, so the whole record has to agree.
        def with_ramp(x: Array) -> tuple[Array, float]:
            basis = np.c_[self.time, self.time**0, self.simulated(form, x)]
            weights = np.linalg.lstsq(basis, self.output)[0]
            return self.output - basis @ weights, weights[0]

        slope = with_ramp(_refined(lambda x: with_ramp(x)[0], x, _bounds(self, form))[0])[1]
        return float(np.median([0, line[0], slope]))


def fitted(time: Any, output: Any, drive: Any) -> StepFit:
    """Return the simplest model that no richer one fits clearly better."""
    record = Record(*_columns(time, output, drive))
    count, best = len(record.time), None
    price = max(np.log(count) / count, _WORTH_A_PARAMETER)
    for form in _FORMS:
        x, error = _fit(record, form)
        if form.runs_away and np.exp(x[1]) > _SLOWEST_GROWTH:
            continue
        if form.has_zero and abs(form.lead(x)) < _SHORTEST_LEAD * record.period:
            continue
        score = np.log(error / count + _EXACT) + price * len(x)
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


def _bounds(record: Record, form: Form) -> tuple[Array, Array]:
    # A record cannot show that the delay is less than half of its own period.
    shortest = record.period / 2
    lower = np.log([shortest, *[shortest / 10] * form.lags, shortest, _LEAST_DAMPING])
    upper = np.log([1.0, *[_SLOWEST] * form.lags, _SLOWEST, 1 - _APART])
    if form.runs_away:
        lower[1] = np.log(_FASTEST_GROWTH)
    if form.has_zero:
        lower[-2], upper[-2] = -_MOST_LEAD, _MOST_LEAD
        upper[1:-2] = np.log(_SLOWEST_WITH_ZERO)
    size = 1 + form.lags + 2 * form.oscillates + form.has_zero
    return lower[:size], upper[:size]


def _refined(
    residual: Callable[[Array], Array], start: Array, bounds: tuple[Array, Array]
) -> tuple[Array, float]:
    found = least_squares(
        residual, start, bounds=bounds, diff_step=1e-5, max_nfev=_MOST_EVALUATIONS
    )
    return found.x, 2 * found.cost


def _fit(record: Record, form: Form) -> tuple[Array, float]:
    lower, upper = bounds = _bounds(record, form)
    guesses = [
        np.log([scale * share, *scale * (1 - share) / 2.0 ** np.arange(form.lags), scale / 2, 0.4])
        for scale in _GUESSES
        for share in _DELAY_SHARES
    ]
    guesses = [each[: len(lower)] for each in guesses]
    fits = []
    for lead in _LEAD_GUESSES if form.has_zero else [None]:
        starts = guesses if lead is None else [np.r_[each[:-1], lead] for each in guesses]
        start = min(
            (np.clip(each, lower + 0.01, upper - 0.01) for each in starts),
            key=lambda x: float(np.linalg.norm(record.residual(x, form))),
        )
        fits.append(_refined(lambda x: record.residual(x, form), start, bounds))
    return min(fits, key=lambda each: each[1])


def _described(record: Record, form: Form, x: Array) -> StepFit:
    response, residual = record.simulated(form, x), record.residual(x, form)
    unit_gain, poles = record.gain(response), form.poles(x) / record.length
    gain = unit_gain * record.output_range / record.input_range / record.length**form.integrates
    denominator = np.atleast_1d(np.poly(poles).real)
    lead = form.lead(x) * record.length
    numerator = [gain * lead, gain] if lead else [gain]
    system = control.tf(numerator, np.r_[denominator / denominator[-1], [0.0] * form.integrates])
    delay = float(np.exp(x[0]) * record.length)

    parts = [f"gain {gain:.4g}", *["an integrator"] * form.integrates]
    parts += [
        f"lag {-1 / pole:.4g}" if pole < 0 else f"an unstable pole at {pole:.4g}"
        for pole in poles[: form.lags][::-1].real
    ]
    if lead:
        parts.append(f"a zero at {-1 / lead:.4g}")
    if form.oscillates:
        parts.append(f"a mode at {abs(poles[-1]):.4g} rad/s with damping {np.exp(x[-1]):.2g}")
    span, rms = abs(unit_gain) * np.ptp(response) + 1e-12, float(np.std(residual))
    summary = (
        f"The plant is a model fitted to a recorded test ({', '.join(parts)}, delay {delay:.4g}); "
        f"the fit's root-mean-square error is {rms * record.output_range:.2g}, or "
        f"{100 * rms / span:.2g}% of the response."
    )
    errors = step_errors(
        np.interp(record.grid, record.time, residual) * record.output_range,
        record.changes * record.input_range,
        record.grid[1] * record.length,
        nyquist=np.pi / record.period / record.length,
        quantum=record.quantum,
        model=lambda omega: system(1j * omega) * np.exp(-1j * omega * delay),
        delay=delay,
        poles=np.r_[poles, [0.0] * form.integrates],
    )
    return StepFit(system, delay, summary, _reservation(record, form, x, span), errors)


def _reservation(record: Record, form: Form, x: Array, span: float) -> str:
    if abs(drift := record.drift(form, x)) > _MOST_DRIFT * span:
        return (
            f"the output drifts before the step, at a rate that makes {100 * abs(drift) / span:.3g}"
            "% of the response over the recorded test; repeat the test from rest, or subtract the "
            "drift"
        )
    if form.runs_away:
        return (
            "the output of the recorded test runs away, as that of an unstable process does; give "
            "a model, or frequency-response data with unstable_poles"
        )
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
