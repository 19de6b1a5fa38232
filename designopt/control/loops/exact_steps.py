"""Step responses of loops around state-space models."""

from functools import cached_property

import numpy as np
import scipy.linalg

from designopt._arrays import Array, Rows
from designopt.control.limits import MOST_PERIODS, MOST_STEP_ENTRIES, require_at_most
from designopt.control.linsys.response import Factorised
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.loops.steps import StepResponse


class ExactSteps(StepResponse):
    """Step responses from the matrix exponential, or matrix powers."""

    def __init__(self, loop: Loop, whole: Factorised, channel: Channel, horizon: float) -> None:
        self.loop, self.channel, self.horizon, self.smooth = loop, channel, horizon, not loop.dt
        self.whole, self.system = whole, whole.system.part(channel.rows, channel.columns)
        if loop.dt:
            periods = horizon / loop.dt
            most = min(MOST_PERIODS, MOST_STEP_ENTRIES // max(self.system.b.size, 1))
            require_at_most(periods, most, "the number of periods of a step response")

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
