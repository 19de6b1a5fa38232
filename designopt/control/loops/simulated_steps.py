"""Step responses of loops with continuous-time delays."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.fft

from designopt._arrays import Array, Rows
from designopt.control.linsys.response import INFINITE, Response
from designopt.control.loops.frequency_domain import FrequencyDomainLoop
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.steps import StepResponse

_TIME_STEPS = 4096
_WRAP_AROUND = 1e-8  # of the FFT; damping it further would amplify round-off above it


def simulated_steps(
    loop: FrequencyDomainLoop, undelayed: Response, channel: Channel, horizon: float
) -> StepResponse:
    """Return a channel's step responses. `undelayed` evaluates the plant without its delays."""
    # Corners and jumps come at the first multiples of the delay, so early times get finer
    # steps, of which the longest delay is a whole number.
    delay, ends = float(loop.model.delay.max()), []
    for end in delay * 4.0 ** np.arange(1, 7):
        if horizon / 300 < end < horizon:
            ends.append(end)
    count = np.floor(_TIME_STEPS * delay / horizon)
    ends.append(_TIME_STEPS * delay / count if count else horizon)
    return _JoinedSteps([_SimulatedSteps(loop, undelayed, channel, end) for end in ends], horizon)


class _JoinedSteps(StepResponse):
    """Simulations of growing length; each time is read from the shortest that reaches it."""

    smooth = False

    def __init__(self, parts: list["_SimulatedSteps"], horizon: float) -> None:
        self.parts, self.ends = parts, np.array([part.grid[-1] for part in parts[:-1]])
        own = [part.grid[self.ends.searchsorted(part.grid) == k] for k, part in enumerate(parts)]
        times = np.concatenate(own)
        self.grid = np.append(times[times < horizon], horizon)

    def _gathered(self, times: Array, read: Callable[["_SimulatedSteps", Array], Array]) -> Array:
        owners = self.ends.searchsorted(times)
        found = [read(self.parts[k], owners == k) for k in np.unique(owners)]
        return np.concatenate(found)[np.argsort(np.argsort(owners, kind="stable"))]

    def at(self, times: Array) -> Array:
        return self._gathered(times, lambda part, own: part.at(times[own]))

    def gradients(self, times: Array, outputs: Rows, inputs: Rows) -> Array:
        return self._gathered(
            times, lambda part, own: part.gradients(times[own], outputs[own], inputs[own])
        )


class _SimulatedSteps(StepResponse):
    """A simulation by the second-order backward formula, run by FFT (convolution quadrature).

    Each delay is a shift of the samples, interpolated linearly.
    """

    smooth = False

    def __init__(
        self, loop: FrequencyDomainLoop, undelayed: Response, channel: Channel, horizon: float
    ) -> None:
        self.loop, self.channel = loop, channel
        self.grid, step = np.linspace(0, horizon, _TIME_STEPS + 1, retstep=True)
        # A circle inside the unit one damps the wrap-around.
        logs = (np.log(_WRAP_AROUND) / 2 - 1j * np.pi * np.arange(_TIME_STEPS + 1)) / _TIME_STEPS
        shift = np.exp(logs)
        self.s = np.append((1 - shift) * (3 - shift) / (2 * step), INFINITE)
        self.input = (1 + shift) / (2 * (1 - shift))
        self.growth = np.exp(-logs[0].real * np.arange(_TIME_STEPS + 1))
        whole, part = np.divmod(np.round(loop.model.delay / step, 9), 1)
        lags = np.exp(logs[:, None, None] * whole) * (1 - part + part * shift[:, None, None])
        plant = undelayed(self.s) * np.concatenate([lags, [loop.model.delay == 0]])
        self.snapshot = loop.snapshot_of(plant, loop.controller_at(self.s))
        self.samples = self._simulated(self.snapshot.response(channel))

    def _simulated(self, transform: Array) -> Array:
        """Return the step response, given the transfer function at `s`."""
        direct = transform[-1].real
        spectrum = (transform[:-1] - direct) * self.input[:, None, None]
        samples = scipy.fft.irfft(spectrum, axis=0)[: _TIME_STEPS + 1] * self.growth[:, None, None]
        samples[0] = 0.0
        return samples + direct

    def _interpolated(self, samples: Array, times: Array) -> Array:
        position = times / self.grid[1]
        before = np.minimum(position.astype(np.intp), _TIME_STEPS - 1)
        share = (position - before)[:, None, None]
        return (1 - share) * samples[before] + share * samples[before + 1]

    def at(self, times: Array) -> Array:
        return self._interpolated(self.samples, times)

    @cached_property
    def _ports(self) -> tuple[Array, Array]:
        return self.loop.to_ports(*self.snapshot.factors(self.channel), self.s)

    def gradients(self, times: Array, outputs: Rows, inputs: Rows) -> Array:
        left, right = self._ports
        derivatives = np.empty((len(times), *self.loop.packed.shape))
        for i, j in set(zip(outputs.tolist(), inputs.tolist(), strict=True)):
            these = (outputs == i) & (inputs == j)
            samples = self._simulated(left[:, i, :, None] * right[:, None, :, j])
            derivatives[these] = self._interpolated(samples, times[these])
        return self.loop.chained(derivatives)
