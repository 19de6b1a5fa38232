"""Step responses of loops around state-space models."""

from functools import cached_property

import numpy as np
import scipy.linalg

from designopt._arrays import Array, Rows
from designopt.control.limits import MOST_PERIODS, MOST_STEP_ENTRIES, require_at_most
from designopt.control.linsys.propagation import Propagator
from designopt.control.linsys.response import Factorised, continuous_poles
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.loops.steps import Doubt, StepResponse, Transient

_TURN = 0.6  # radians of the fastest living mode between neighbouring times
_DIED_OUT = 1e-10  # of the response's size
_ROUND_OFF = 1e-14  # of the terms of a sum
_MOST_TIMES = 2_000, 8_000, 25_000, 500_000  # of a transient's grid, by effort
# Samples are passed over only where at least this many can be. Straight lines between neighbours
# then leave the modes' curves by about a millionth.
_LEAST_STRIDE = 200
_DENSER = 5  # how many more times discrete time is allowed, where none are needed between them
_APART = 1e-4  # relative: closer poles are treated as repeated
_MOST_REPEATS = 30  # of one pole
_CHUNK = 1_000_000  # times and modes that are multiplied out at once


class ExactSteps(StepResponse):
    """Step responses from the matrix exponential, or matrix powers."""

    def __init__(self, loop: Loop, whole: Factorised, channel: Channel, horizon: float) -> None:
        self.loop, self.channel, self.horizon, self.smooth = loop, channel, horizon, not loop.dt
        self.whole, self.system = whole, whole.system.part(channel.rows, channel.columns)
        if loop.dt:
            periods = horizon / loop.dt
            most = min(MOST_PERIODS, MOST_STEP_ENTRIES // max(self.system.b.size, 1))
            require_at_most(periods, most, "the number of periods of a step response")

    def transient(self, effort: int) -> Transient:
        return _ExactTransient(self.loop, self.whole, self.channel, effort)

    @cached_property
    def grid(self) -> Array:  # type: ignore[override]
        dt, horizon = self.loop.dt, self.horizon
        if dt:
            return dt * np.arange(int(horizon / dt + 1e-9) + 1)
        # Each mode is sampled finely for as long as it lasts.
        parts = [np.linspace(0, horizon, 65)]
        for pole in self.loop.poles[self.loop.poles.imag >= 0].tolist():
            step = 2.0 ** np.floor(np.log2(0.6 / (abs(pole) + 1e-300)))
            if step < horizon / 64:
                lasts = min(horizon, 12 / (abs(pole.real) + 1e-300))
                parts.append(step * np.arange(min(lasts / step, 20_000)))
        return np.unique(np.concatenate(parts))

    def at(self, times: Array) -> Array:
        (a, b, c, d), loop = self.system, self.loop
        if loop.dt:
            counts = self._counts(times)
            states, power = np.zeros((1, *b.shape)), a
            while len(states) <= counts.max(initial=0):
                states = np.concatenate([states, a @ states[-1] + b + power @ states])
                power = power @ power
            return c @ states[counts] + d
        if self.whole.modal and loop.poles.all():
            left, right = self.whole.modes
            residues = left[self.channel.rows].T[:, :, None] * right[:, None, self.channel.columns]
            shapes = np.expm1(times[:, None] * loop.poles) / loop.poles
            return np.tensordot(shapes, residues, 1).real + d
        held = np.concatenate([np.c_[a, b], np.zeros((b.shape[1], sum(b.shape)))])
        return c @ scipy.linalg.expm(times[:, None, None] * held)[:, : len(a), len(a) :] + d

    def _counts(self, times: Array) -> Rows:
        return (times / self.loop.dt + 1e-9).astype(np.intp)

    def gradients(self, times: Array, outputs: Rows, inputs: Rows) -> Array:
        """Differentiate r' exp(M t) e, with the input held as a last state, by Van Loan's block."""
        a, b, c, d = self.system
        size, each, dt = len(a), np.arange(len(times)), self.loop.dt
        held = np.zeros((len(times), size + 1, size + 1))
        held[:, :size, :size], held[:, :size, size], held[:, size, size] = a, b.T[inputs], bool(dt)
        reading = np.c_[c[outputs], d[outputs, inputs]]
        norms = np.abs(reading).max(axis=1, keepdims=True) + 1e-300
        block = np.zeros((len(times), 2 * size + 2, 2 * size + 2))
        block[:, : size + 1, : size + 1] = block[:, size + 1 :, size + 1 :] = held
        speed = 1.0 if dt else 1 / self.horizon
        block[:, size, size + 1 :] = speed * reading / norms
        if dt:
            flow = np.array(list(map(np.linalg.matrix_power, block, self._counts(times))))
        else:
            flow = scipy.linalg.expm(times[:, None, None] * block)
        # Rows are the channel's states and outputs; columns its states and the held input.
        compact = np.zeros((len(times), size + len(c), size + 1))
        compact[:, :size] = flow[:, : size + 1, size + 1 : -1].transpose(0, 2, 1)
        compact[:, :size] *= norms[:, None] / speed
        compact[each, size + outputs] = flow[:, : size + 1, size]
        derivatives = np.zeros((len(times), size + len(c), size + b.shape[1]))
        derivatives[:, :, :size] = compact[:, :, :size]
        derivatives[each, :, size + inputs] = compact[:, :, size]
        return self.loop.through_realisation(derivatives, self.channel)


class _ExactTransient(ExactSteps, Transient):
    """Each mode is followed until its amplitude, known from its residue, is negligible."""

    final_frequency = 0.0

    def __init__(self, loop: Loop, whole: Factorised, channel: Channel, effort: int) -> None:
        super().__init__(loop, whole, channel, 0.0)
        (a, b, c, d), dt = self.system, loop.dt
        self.roots = roots = continuous_poles(whole.poles, dt)
        decays = -roots.real
        if whole.modal:
            left, right = whole.modes
            residues = left[channel.rows].T[:, :, None] * right[:, None, channel.columns]
            self.amplitudes = residues / (whole.poles - bool(dt))[:, None, None]
            self.final = d - self.amplitudes.sum(axis=0).real
            # The same sums without their signs show what is left of paths that cancel.
            vectors, inverse, _ = map(np.abs, whole.vectors)
            paths = np.abs(c) @ (vectors / np.abs(whole.poles - bool(dt))) @ (inverse @ np.abs(b))
            self.resolution = _ROUND_OFF * float(paths.max(initial=0.0))
        else:
            self.final = d - c @ np.linalg.solve(a - bool(dt) * np.eye(len(a)), b)
            # Where k poles meet, t^k / k! delays their decay by about 2.5 k time constants.
            lengths = (2.5 * min(len(a), _MOST_REPEATS) - np.log(_DIED_OUT)) / decays + len(a) * dt
            self.horizon = lengths.max() + dt
        probes = np.r_[0, 1 / np.abs(roots), dt * np.arange(len(a) * bool(dt))]
        size = np.abs(self.at(probes) - self.final).max()
        heights = np.full(len(a), size)
        if whole.modal:
            heights = np.abs(self.amplitudes).max(axis=(1, 2))
            size = size or heights.max(initial=0.0) or 1.0
            lengths = np.log(np.maximum(heights / (_DIED_OUT * size), 1)) / decays
        most = _MOST_TIMES[effort] * (_DENSER if dt else 1)
        self.grid, cut = _following(np.abs(roots), lengths, dt, most)
        self.horizon, self.complete = float(self.grid[-1]), cut == np.inf
        self.doubts = [Doubt(self.horizon, _DIED_OUT * size)]
        if not self.complete:
            fast = lengths * np.abs(roots) > _TURN * most / 4
            self.doubts.append(Doubt(cut, float(heights[fast] @ np.exp(-decays[fast] * cut))))

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self.system, self.loop.dt, self.horizon + 2 * self.loop.dt)

    def _neighbours(self, times: Array) -> tuple[Array, Array]:
        """Return the sample at or before each time, and the share of the next one."""
        counts, dt = self._counts(times), self.loop.dt
        shares = times / dt - counts
        return dt * counts, np.where(shares > 1e-9, shares, 0.0)

    def at(self, times: Array) -> Array:
        if not self.loop.dt:
            return self._sampled(times)
        before, shares = self._neighbours(times)
        responses = self._sampled(before)
        if (between := shares > 0).any():
            rise = self._sampled(before[between] + self.loop.dt) - responses[between]
            responses[between] += shares[between, None, None] * rise
        return responses

    def _sampled(self, times: Array) -> Array:
        if not self.whole.modal:
            return self._propagator.at(times)
        amplitudes = self.amplitudes.reshape(len(self.roots), self.final.size)
        parts = (times[part] for part in self._chunks(len(times)))
        distances = [(np.exp(part[:, None] * self.roots) @ amplitudes).real for part in parts]
        return np.concatenate(distances).reshape(-1, *self.final.shape) + self.final

    def gradients(self, times: Array, outputs: Rows, inputs: Rows) -> Array:
        if not self.loop.dt:
            return super().gradients(times, outputs, inputs)
        before, shares = self._neighbours(times)
        first, second = (
            ExactSteps.gradients(self, each, outputs, inputs)
            for each in (before, before + self.loop.dt)
        )
        return first + shares[:, None] * (second - first)

    def summed_gradient(self, times: Array, weights: Array) -> Array:
        if self._distinct:
            derivative = self._modal_derivative(times, weights)
        else:
            derivative = self._propagator.derivative(times, weights)
        return self.loop.through_realisation(derivative[None], self.channel)[0]

    @cached_property
    def _distinct(self) -> bool:
        """Whether differences between the modes keep their digits."""
        poles, dt = self.whole.poles, self.loop.dt
        gaps = np.abs(poles[:, None] - poles) + np.diag(np.full(len(poles), np.inf))
        apart = (gaps > _APART * np.abs(poles - bool(dt))).all()
        return bool(
            self.whole.modal and apart and (not dt or np.abs(poles).min(initial=1) > _APART)
        )

    def _modal_derivative(self, times: Array, weights: Array) -> Array:
        """Differentiate d + c f(a) b by the divided differences of f at the poles."""
        poles, dt, (right, left, _) = self.whole.poles, self.loop.dt, self.whole.vectors
        c, b = self.whole.modes[0][self.channel.rows], self.whole.modes[1][:, self.channel.columns]
        flat, total = weights.reshape(len(times), -1), weights.sum(axis=0)
        sums = np.zeros((len(poles), 2 * total.size), complex)
        for part in self._chunks(len(times)):
            both = np.c_[flat[part], times[part, None] * flat[part]]
            sums += np.exp(self.roots[:, None] * times[part]) @ both
        plain, timed = np.moveaxis(sums.reshape(-1, 2, *total.shape), 1, 0)
        # f is the weighted sum of (exp(p t) - 1) / p, or of (p^k - 1) / (p - 1).
        shifted = (poles - bool(dt))[:, None, None]
        values = (plain - total) / shifted
        slopes = ((timed / (dt * poles[:, None, None]) if dt else timed) - values) / shifted
        by_b, by_c = np.einsum("ok,koi->ki", c, values), np.einsum("koi,ki->ok", values, b)
        by_a = (by_b @ b.T - c.T @ by_c) / (poles[:, None] - poles + np.eye(len(poles)))
        np.fill_diagonal(by_a, np.einsum("ok,koi,ki->k", c, slopes, b))
        return np.block([[left.T @ by_a @ right.T, left.T @ by_b], [by_c @ right.T, total]]).real

    def _chunks(self, count: int) -> list[slice]:
        size = _CHUNK // max(len(self.roots), 1)
        return [slice(first, first + size) for first in range(0, max(count, 1), size)]


def _following(speeds: Array, lengths: Array, dt: float, most: int) -> tuple[Array, float]:
    """Return times that follow each mode for its length, and from when `most` are too few."""
    order = np.argsort(lengths)
    fastest = np.maximum.accumulate(speeds[order][::-1])[::-1]
    ends = dt * np.ceil(lengths[order] / dt) if dt else lengths[order]
    parts, start, left, cut = [np.zeros(1)], 0.0, most, np.inf
    for end, step in zip(ends.tolist(), (_TURN / fastest).tolist(), strict=True):
        if end <= start:
            continue
        if step < _LEAST_STRIDE * dt:
            step = dt
        count = max(int(np.ceil((end - start) / step - 1e-9)), 1)
        if count > left:
            parts.append(start + step * np.arange(1, left + 1))
            start += step * left
            cut, count, left = min(cut, start), min(count - left, most // 4), 0
        parts.append(np.linspace(start, end, count + 1)[1:])
        start, left = end, max(left - count, 0)
    grid = np.concatenate(parts) if start else np.array([0.0, dt or 1.0])
    return (dt * np.unique(np.rint(grid / dt)) if dt else grid), cut
