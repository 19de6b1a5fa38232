"""Loops around continuous-time models with exact delays."""

from collections.abc import Callable
from functools import cached_property

import attrs
import control
import numpy as np
import scipy.fft
import scipy.linalg

from designopt._arrays import Array, Rows
from designopt.control.loop import StepResponse
from designopt.control.matrices import (
    Matrices,
    balanced,
    companion,
    from_entries,
    series,
    side_by_side,
)
from designopt.control.minimal import minimal
from designopt.control.model import Channel, Model
from designopt.control.nyquist import phase_steps, pole_phase, remaining_phase, unstable_zeros
from designopt.control.plants import Plant
from designopt.control.rational import RationalModel, count_unstable, pole_span, survey_grid
from designopt.control.response import INFINITE, Factorised, search_grid
from designopt.control.sampled import SampledLoop, Snapshot
from designopt.control.spectrum import Band
from designopt.control.variables import Variables

_TURN = 0.5  # radians of phase between neighbouring frequencies, at most
_MOST_POINTS = 50_000
_TIME_STEPS = 4096


def _separated(delay: Array) -> tuple[Array, Array] | None:
    """Return delays of the outputs and of the inputs that add up to `delay`, if there are any."""
    inputs = delay.min(axis=0)
    outputs = (delay - inputs).min(axis=1)
    return (outputs, inputs) if np.allclose(outputs[:, None] + inputs, delay, 1e-12, 0) else None


def with_lags(system: Matrices, delay: Array, lag: Callable[[float], Matrices]) -> Matrices:
    """Return `system` with each delay replaced by the rational system ``lag(delay)``."""
    if (split := _separated(delay)) is not None:
        after, before = (side_by_side([lag(each) for each in side]) for side in split)
        return balanced(series(series(before, system), after))
    table = [
        [series(lag(each), minimal(system.part([i], [j]))) for j, each in enumerate(row)]
        for i, row in enumerate(delay)
    ]
    whole = balanced(from_entries(table))
    poles = np.linalg.eigvals(system.a)
    return minimal(whole, poles) if poles.size else whole


def _pade(delay: float) -> Matrices:
    return companion(*map(np.array, control.pade(delay, 4))) if delay else Matrices.static(1.0)


class DelayedModel(Model):
    """A rational part whose entries are each multiplied by exp(-s delay)."""

    kind = "delayed"

    def __init__(self, plant: Plant, matrices: Matrices) -> None:
        super().__init__(plant)
        self.matrices = matrices
        self.open_loop = Factorised(matrices, 0.0)
        self.rational_at = self.open_loop.part()  # at complex points, without the delays
        self.poles = self._poles()
        self.unstable_count = count_unstable(self.poles, 0.0)
        path = self.delay[self.path]
        # The most that a term of det(I + G K), or of a closed-loop entry, is delayed
        self.longest = float(min(path.max(axis=0).sum(), path.max(axis=1).sum()))
        self.longest += float(np.ptp(self.delay))
        self.longest = self.longest or float(self.delay.max())
        span = pole_span(self.poles, 0.0, (1 / float(self.delay.max()),))
        assert span is not None
        self.own_span = span

    def _poles(self) -> Array:
        """Unequal delays along a shared unstable mode make it count more than once."""
        a, b, c, _ = self.open_loop.system
        if self.open_loop.stable or _separated(self.delay) is not None:
            return self.open_loop.poles
        if not self.feedback:
            raise ValueError(
                "a generalised plant that is not stable needs delays that belong to its inputs "
                "and outputs, delay[i, j] = output[i] + input[j]"
            )
        edge = -1e-7 * np.abs(self.open_loop.poles).max()
        a, basis, stable = scipy.linalg.schur(a, sort=lambda real, _: real < edge)
        loose, held = a[stable:, stable:], a[:stable, :stable]
        b, c = (basis.T @ b)[stable:], c @ basis
        if stable:  # decouple the stable modes from the others
            mixing = scipy.linalg.solve_sylvester(held, -loose, -a[:stable, stable:])
            c = c[:, stable:] + c[:, :stable] @ mixing
        table = [
            [
                Matrices(
                    loose, scipy.linalg.expm(-loose * each) @ b[:, [j]], c[[i]], np.zeros((1, 1))
                )
                for j, each in enumerate(row)
            ]
            for i, row in enumerate(self.delay)
        ]
        shared = minimal(from_entries(table)).a
        kept = shared if len(shared) > len(loose) else loose
        return np.concatenate([np.linalg.eigvals(held), np.linalg.eigvals(kept)])

    def at(self, omega: Array) -> Array:
        return self.rational_at(1j * omega) * np.exp(-1j * omega[:, None, None] * self.delay)

    def close(self, variables: Variables, x: Array) -> "DelayedLoop":
        return DelayedLoop(self, variables, x)

    def survey(self) -> tuple[Array, tuple[float, float]]:
        return survey_grid(self.own_span, 0.0), self.own_span

    def stand_in(self) -> Model:
        undelayed = attrs.evolve(self.plant, delay=0.0)
        return RationalModel(undelayed, with_lags(self.matrices, self.delay, _pade))


class DelayedLoop(SampledLoop):
    """A loop with delays. Its grid follows the characteristic function into each resonance."""

    model: DelayedModel

    def _decide(self) -> bool:
        poles = np.concatenate([self.model.poles, self.factorised.poles])
        low, high = pole_span(self.factorised.poles, 0.0, self.model.own_span) or (1.0, 1.0)
        self._spacing = _TURN / self.model.longest
        self.resolution = 2.5 * self._spacing
        at_infinity = self.snapshot(np.array([INFINITE])).loop_gain()[0]
        if not at_infinity < 1:
            return False

        moving = poles[np.abs(poles) > 1e-3 * low]
        blurred = 1j * moving.imag - np.maximum(np.abs(moving.real), 1e-5 * np.abs(moving))
        coarse = search_grid(np.concatenate([blurred, [-low / 10, -high * 10]]), 0.0, 8)
        # The factor keeps the grid off poles on the axis, which like round numbers.
        coarse = np.unique(np.concatenate([coarse, low * 10.0 ** np.arange(-7, -2, 0.5)]))
        coarse *= 1 + 3.7e-7
        gain = self.snapshot(coarse).loop_gain()
        hot = np.flatnonzero(~(gain < max(0.7, (1 + at_infinity) / 2)))
        if hot.size and hot[-1] + 1 == len(coarse):
            return False
        cut = coarse[hot[-1] + 1 if hot.size else 0]
        if cut > _MOST_POINTS * self._spacing:
            return False
        warm = coarse[gain > 0.02].max(initial=0.0)
        self._resolved = max(cut + 20 * self._spacing, min(warm, cut + 300 * self._spacing))
        self._coarse = coarse

        linear = self._spacing * np.arange(3.1, self._resolved / self._spacing)
        omega = np.unique(np.concatenate([coarse[coarse <= self._resolved], linear]))
        phases = self._phases(omega, poles)
        for _ in range(16):
            wide = np.flatnonzero(~(np.abs(phase_steps(phases)) < 1.5 * _TURN))
            if not wide.size or len(omega) > 2 * _MOST_POINTS:
                break
            extra = (omega[wide, None] + np.diff(omega)[wide, None] * [0.25, 0.5, 0.75]).ravel()
            omega = np.insert(omega, np.repeat(wide + 1, 3), extra)
            phases = np.insert(phases, np.repeat(wide + 1, 3), self._phases(extra, poles))
        self._grid = omega
        if wide.size:
            return False
        end = omega[-1:]
        last = remaining_phase(self.snapshot(end).difference[0]) + pole_phase(end, poles, 0.0)[0]
        return unstable_zeros(phases, last, len(poles), 0.0) == 0

    def _phases(self, omega: Array, poles: Array) -> Array:
        return np.angle(self.snapshot(omega).determinant()) + pole_phase(omega, poles, 0.0)

    @property
    def band(self) -> Band:
        return self._grid[0], 100 * self._coarse[-1]

    def frequencies(self, thorough: bool = False) -> Array:
        # Far out the ripple is much faster than its envelope, so whole periods of it are sampled.
        far = self._coarse[self._coarse > self._resolved]
        far = np.append(far if thorough else far[::3], 50 * self._coarse[-1])
        parts = [self._grid, (far[:, None] + self._spacing * np.arange(15)).ravel()]
        if thorough:
            count = min(self._coarse[-1] / self._spacing, _MOST_POINTS / 4)
            parts += [
                self._spacing * np.arange(0.6, count),
                np.sqrt(self._grid[1:] * self._grid[:-1]),
            ]
        return np.concatenate(parts)

    def steps(self, channel: Channel, horizon: float) -> StepResponse:
        # Corners and jumps come at the first multiples of the delay, so early times get finer
        # steps, of which the longest delay is a whole number.
        delay, ends = float(self.model.delay.max()), []
        for end in delay * 4.0 ** np.arange(1, 7):
            if horizon / 300 < end < horizon:
                ends.append(end)
        count = np.floor(_TIME_STEPS * delay / horizon)
        ends.append(_TIME_STEPS * delay / count if count else horizon)
        return _JoinedSteps([_SimulatedSteps(self, channel, end) for end in ends], horizon)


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

    def __init__(self, loop: DelayedLoop, channel: Channel, horizon: float) -> None:
        self.loop, self.channel = loop, channel
        self.grid, step = np.linspace(0, horizon, _TIME_STEPS + 1, retstep=True)
        # A circle inside the unit one damps the wrap-around of the FFT to 1e-8.
        logs = (np.log(1e-8) / 2 - 1j * np.pi * np.arange(_TIME_STEPS + 1)) / _TIME_STEPS
        shift = np.exp(logs)
        self.s = np.append((1 - shift) * (3 - shift) / (2 * step), INFINITE)
        self.input = (1 + shift) / (2 * (1 - shift))
        self.growth = np.exp(-logs[0].real * np.arange(_TIME_STEPS + 1))
        whole, part = np.divmod(np.round(loop.model.delay / step, 9), 1)
        lags = np.exp(logs[:, None, None] * whole) * (1 - part + part * shift[:, None, None])
        plant = loop.model.rational_at(self.s) * np.concatenate([lags, [loop.model.delay == 0]])
        self.snapshot = Snapshot(loop.model, plant, loop.controller_at(self.s))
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
