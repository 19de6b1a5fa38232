"""Step responses of a state-space system at many times, and the derivative of a sum of them."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices

_SHORTEST = 1 / 16  # of the fastest time constant: what is left for the Taylor series
_TERMS = 7  # which then reach round-off
_CHUNK = 100_000  # entries of the states that are carried at once


class Propagator:
    """Reaches each time by its binary digits, with one transition matrix for each.

    It needs no eigenvectors, so repeated poles do it no harm. The inputs are held as further
    states. A transition is kept as its difference from the identity, which keeps the slow modes of
    a stiff system. In discrete time, times are whole periods.
    """

    def __init__(self, system: Matrices, dt: float, horizon: float) -> None:
        a, b, c, d = system
        self.dt, self.states, self.inputs = dt, len(a), b.shape[1]
        self.reading = np.c_[c, d]
        self.rate = np.zeros((self.states + self.inputs,) * 2)
        self.rate[: self.states] = np.c_[a - bool(dt) * np.eye(len(a)), b]
        self.step = dt or _SHORTEST / (np.abs(a).sum(axis=1).max(initial=0.0) or 1.0)
        change = self.rate
        if not dt:
            unit = np.eye(len(self.rate))
            change = self.step * self._series(unit, self.step)[-2].T @ self.rate
        self.changes = [change]
        while self.step * 2 ** len(self.changes) < horizon + self.step:
            self.changes.append(change := 2 * change + change @ change)

    def at(self, times: Array) -> Array:
        """Return the step responses, shape (N, outputs, inputs)."""
        ends = [self._forward(times[part])[0][-1] for part in self._chunks(len(times))]
        return (np.concatenate(ends) @ self.reading.T).reshape(len(times), self.inputs, -1).mT

    def derivative(self, times: Array, weights: Array) -> Array:
        """Return the derivative of the sum of ``weights * at(times)`` in [[A, B], [C, D]]."""
        by_rate, by_reading = np.zeros_like(self.rate), np.zeros_like(self.reading)
        by_change = np.zeros((len(self.changes), *self.rate.shape))
        for part in self._chunks(len(times)):
            states, digits, rest = self._forward(times[part])
            own = weights[part].mT.reshape(-1, len(self.reading))
            by_reading += own.T @ states.pop()
            adjoint = own @ self.reading
            for k in reversed(range(len(self.changes))):
                chosen = digits[k] * adjoint
                by_change[k] += chosen.T @ states.pop()
                adjoint = adjoint + chosen @ self.changes[k]
            for term, state in enumerate(reversed(states), 1):
                adjoint = adjoint * (rest / term)
                by_rate += adjoint.T @ state
                adjoint = adjoint @ self.rate
        for k in reversed(range(len(self.changes) - 1)):
            later, change = by_change[k + 1], self.changes[k].T
            by_change[k] += 2 * later + later @ change + change @ later
        first = by_change[0]
        if not self.dt:
            first = scipy.linalg.expm_frechet(self.step * self.rate.T, self.step * first)[1]
        return np.r_[(by_rate + first)[: self.states], by_reading]

    def _chunks(self, count: int) -> Iterator[slice]:
        size = max(_CHUNK // (len(self.rate) * self.inputs), 1)
        return (slice(first, first + size) for first in range(0, count, size))

    def _series(self, start: Array, time: Array | float) -> list[Array]:
        """Return the stages of Horner's rule for the rows of `start` after a short time."""
        states = [start]
        for term in range(_TERMS, 0, -1):
            states.append(start + (time / term) * (states[-1] @ self.rate.T))
        return states

    def _forward(self, times: Array) -> tuple[list[Array], Array, Array]:
        """Return the states at every stage, a row for each time and input; the digits; the rest."""
        times = np.repeat(times, self.inputs)[:, None]
        counts = np.rint(times / self.step) if self.dt else np.floor(times / self.step)
        rest = np.clip(times - counts * self.step, 0, self.step)
        start = np.tile(np.eye(len(self.rate))[self.states :], (len(times) // self.inputs, 1))
        states = [start] if self.dt else self._series(start, rest)
        digits = np.floor(counts / 2.0 ** np.arange(len(self.changes))[:, None, None]) % 2
        for digit, change in zip(digits, self.changes, strict=True):
            states.append(states[-1] + digit * (states[-1] @ change.T))
        return states, digits, rest
