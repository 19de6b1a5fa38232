"""Peaks, crossings and integrals of step responses, with what their gradients are made of."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import inf
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.problems.search.parabolas import summits

# Times to each interval of a transient's grid. A shallow dip can hide between two of them.
_SUBDIVISIONS, _THOROUGH_SUBDIVISIONS = 2, 16
_MOST_SUBDIVIDED = 50_000
_GAUSS = np.polynomial.legendre.leggauss(4)
_ACROSS_PEAK, _ZOOMS = np.linspace(0, 1, 5), 3  # each makes a bracket four times narrower
_ACROSS_CROSSING = np.linspace(0, 1, 17)
_NOISE = 1e-9  # of a response's size: a sample that stands out by less is not polished

Entry: TypeAlias = tuple[int, int]


class Share(NamedTuple):
    """`weight` times the gradient of one entry of the response at `time`, which may be inf."""

    output: int
    input: int
    time: float
    weight: float


@attrs.frozen
class Reading:
    """A number read from step responses. Its gradient is the sum of `terms`."""

    value: float
    terms: tuple[Share, ...] = ()

    def _scaled(self, factor: float) -> tuple[Share, ...]:
        return tuple(Share(i, j, time, factor * weight) for i, j, time, weight in self.terms)

    def __add__(self, other: "Reading | float") -> "Reading":
        if isinstance(other, Reading):
            return Reading(self.value + other.value, self.terms + other.terms)
        return Reading(self.value + other, self.terms)

    def __sub__(self, other: "Reading | float") -> "Reading":
        return self + other * -1.0

    def __mul__(self, other: "Reading | float") -> "Reading":
        if isinstance(other, Reading):
            terms = self._scaled(other.value) + other._scaled(self.value)
            return Reading(self.value * other.value, terms)
        return Reading(self.value * other, self._scaled(other))

    def inverse(self) -> "Reading":
        """Return one over this."""
        return Reading(1 / self.value, self._scaled(-1 / self.value / self.value))


class Responses:
    """A channel's step responses, less their final values, sampled until they have died out."""

    def __init__(self, loop: Loop, channel: Channel, effort: int, thorough: bool) -> None:
        self.loop, self.channel, self.dt = loop, channel, loop.dt
        name = "transient", channel.rows.tobytes(), channel.columns.tobytes()
        known = (loop.memo.get((*name, each)) for each in range(effort + 1))
        transient = next((each for each in known if each is not None and each.complete), None)
        if transient is None and (transient := loop.memo.get((*name, effort))) is None:
            transient = loop.steps(channel, loop.dt or 1.0).transient(effort)
            loop.memo[*name, effort] = transient
        self.transient, self.final, grid = transient, transient.final, transient.grid
        parts = _THOROUGH_SUBDIVISIONS if thorough else _SUBDIVISIONS
        parts = max(min(parts, _MOST_SUBDIVIDED // len(grid)), 1)
        places = np.arange((len(grid) - 1) * parts + 1) / parts
        self.times = np.unique(self.on_samples(np.interp(places, np.arange(len(grid)), grid)))
        self._still = False
        self.distances = self.at(self.times)
        if np.abs(self.distances).max() <= transient.resolution:  # all of it is round-off
            self._still, self.distances = True, np.zeros_like(self.distances)
            self.final = self.final * (np.abs(self.final) > transient.resolution)
        self.size = float(np.abs(self.distances).max())
        self._traces: dict[Entry, tuple[Array, Array]] = {}

    def at(self, times: Array) -> Array:
        """Return the distances from the final values, shape (N, outputs, inputs)."""
        if self._still:
            return np.zeros((len(times), *self.final.shape))
        return self.transient.at(np.minimum(times, self.transient.grid[-1])) - self.final

    def on_samples(self, times: Array) -> Array:
        """Return the nearest times at which the loop has a value."""
        return self.dt * np.rint(times / self.dt) if self.dt else times

    def trace(self, entry: Entry) -> "Deviation":
        """Return one entry, with its peaks and troughs among its samples."""
        if entry not in self._traces:
            self._traces[entry] = self._with_turns(entry)
        return Deviation(self, entry, *self._traces[entry])

    def _with_turns(self, entry: Entry) -> tuple[Array, Array]:
        times, values = self.times, self.distances[:, *entry]
        signs = np.sign(np.diff(values))
        turns = np.flatnonzero(signs[:-1] != signs[1:]) + 1
        rises = np.abs(values[turns, None] - values[np.c_[turns - 1, turns + 1]]).max(axis=1)
        if (turns := turns[rises > _NOISE * self.size]).size:
            found = self.on_samples(self._polished(entry, turns))
            times, first = np.unique(np.r_[times, found], return_index=True)
            values = np.r_[values, self.at(found)[:, *entry]][first]
        return times, values

    def _polished(self, entry: Entry, turns: Rows) -> Array:
        """Return where an entry turns. The best time is always kept, since it may be a corner."""
        around, each = np.c_[turns - 1, turns, turns + 1], np.arange(len(turns))[:, None]
        times, values = self.times[around], self.distances[:, *entry][around]
        sides = np.sign(2 * values[:, 1:2] - values[:, :1] - values[:, 2:])

        def heights(trials: Array) -> Array:
            return sides * self.at(trials.ravel())[:, *entry].reshape(trials.shape)

        for _ in range(_ZOOMS):
            left, right = (
                times[:, [k]] + np.diff(times)[:, [k]] * _ACROSS_PEAK[k:] for k in (0, 1)
            )
            values = heights(times := np.c_[left, right])
            best = values[:, 1:-1].argmax(axis=1)[:, None] + [0, 1, 2]
            times, values = times[each, best], values[each, best]
        with np.errstate(all="ignore"):
            rise, fall = (np.diff(values) / np.diff(times)).T
            a, b, c = times.T
            vertex = (a + b) / 2 + rise / (rise - fall) * (c - a) / 2
        vertex = np.where((vertex > a) & (vertex < c), vertex, b)
        return np.where(heights(vertex[:, None])[:, 0] >= values[:, 1], vertex, b)

    def roots(
        self, function: Callable[[Array], Array], starts: Array, ends: Array, rounds: int
    ) -> tuple[Array, Array]:
        """Return where `function` changes sign in each interval, and one over its slope there."""
        each = np.arange(len(starts))
        for _ in range(rounds):
            times = starts[:, None] + (ends - starts)[:, None] * _ACROSS_CROSSING
            times[:, -1] = ends
            values = function(times.ravel()).reshape(times.shape)
            changed = (values[:, 1:] > 0) != (values[:, :1] > 0)
            # Round-off can hide a change that lies at one end.
            nearer = np.where(np.abs(values[:, 0]) < np.abs(values[:, -1]), 0, changed.shape[1] - 1)
            first = np.where(changed.any(axis=1), changed.argmax(axis=1), nearer)
            starts, ends = times[each, first], times[each, first + 1]
        before, rise = values[each, first], values[each, first + 1] - values[each, first]
        pace = (ends - starts) / np.where(rise == 0, inf, rise)
        return np.clip(starts - before * pace, starts, ends), pace

    @cached_property
    def quadrature(self) -> tuple[Array, Array, Array]:
        """Times and weights that integrate, or sum over the samples; and the distances there.

        No interval of the rule has a change of sign inside it.
        """
        edges = [self.transient.grid]
        for entry in np.ndindex(self.final.shape):
            values = self.distances[:, *entry]
            found = np.flatnonzero(values[:-1] * values[1:] < -((_NOISE * self.size) ** 2))
            if found.size:
                function = self.function(entry)
                edges.append(self.roots(function, self.times[found], self.times[found + 1], 2)[0])
        ends = np.unique(self.on_samples(np.concatenate(edges)))
        halves = np.diff(ends)[:, None] / 2
        times = (ends[:-1, None] + halves * (1 + _GAUSS[0])).ravel()
        weights = (halves * _GAUSS[1]).ravel()
        if self.dt:
            # A sum is the integral of straight lines between the samples, and half the first one.
            counts, shares = np.divmod(times / self.dt, 1)
            samples, places = np.unique(np.r_[0, counts, counts + 1], return_inverse=True)
            weights = np.r_[self.dt / 2, weights * (1 - shares), weights * shares]
            times, weights = self.dt * samples, np.bincount(places, weights).astype(float)
        return times, weights, self.at(times)

    def function(self, entry: Entry) -> Callable[[Array], Array]:
        """Return one entry's distance as a function of time."""
        return lambda times: self.at(times)[:, *entry]

    @cached_property
    def final_gradient(self) -> Array:
        """The gradient of the final values, shape (outputs, inputs, len(x))."""
        omega = np.array([self.transient.final_frequency])
        (left,), (right,) = self.loop.sensitivities(self.channel, omega)
        return np.einsum("ia,abx,bj->ijx", left, self.loop.controller_jacobian, right).real

    def gradients(self, readings: Sequence[Reading]) -> Array:
        """Return the gradients of some readings, shape (len(readings), len(x))."""
        places = list({term[:3] for reading in readings for term in reading.terms})
        gradients = np.zeros((len(places), self.loop.x.size))
        if places:
            outputs, inputs, times = (np.array(each) for each in zip(*places, strict=True))
            gradients[:] = self.final_gradient[outputs, inputs]
            if (own := times <= self.transient.grid[-1]).any():
                gradients[own] = self.transient.gradients(times[own], outputs[own], inputs[own])
        weights = np.zeros((len(readings), len(places)))
        for row, reading in enumerate(readings):
            for term in reading.terms:
                weights[row, places.index(term[:3])] += term.weight
        return weights @ gradients


@attrs.frozen(eq=False)
class Deviation:
    """One entry's distance from its final value, in units of `scale`; monotone between `times`."""

    responses: Responses
    entry: Entry
    times: Array
    distances: Array
    scale: Reading = Reading(1.0)

    @cached_property
    def values(self) -> Array:
        """The samples."""
        return self.distances / self.scale.value

    @property
    def final(self) -> Reading:
        """The final value, in the output's own units."""
        return Reading(float(self.responses.final[self.entry]), (Share(*self.entry, inf, 1.0),))

    def over(self, scale: Reading) -> "Deviation":
        """Return the trace in another unit."""
        return attrs.evolve(self, scale=scale)

    def _reading(self, time: float, distance: float) -> Reading:
        terms = Share(*self.entry, float(time), 1.0), Share(*self.entry, inf, -1.0)
        return Reading(float(distance), terms) * self.scale.inverse()

    def sample(self, index: int) -> Reading:
        """Return a sample. That is also how a peak there changes."""
        return self._reading(self.times[index], self.distances[index])

    def at(self, time: Reading) -> Reading:
        """Return the value at a time, which may itself move."""
        after = int(np.clip(self.times.searchsorted(time.value), 1, len(self.times) - 1))
        step = 1e-4 * np.diff(self.times[max(after - 2, 0) : after + 1]).max()
        near = np.maximum(time.value + step * np.array([-1, 0, 1]), 0)
        before, now, later = self.responses.function(self.entry)(near)
        slope = (later - before) / (near[2] - near[0]) / self.scale.value
        return self._reading(time.value, now) + (time - time.value) * slope

    def peaks(self, heights: Array, among: slice, most: int) -> list[int]:
        """Return the positions of the highest local maxima of `heights` in a range of samples."""
        found, (first, end, _) = summits(heights), among.indices(len(heights))
        found = found[(found >= first) & (found < end)]
        found = found[np.argsort(heights[found])[-most:]]
        if self.responses.dt:  # where a neighbour may take over as the peak
            found = np.unique(np.clip(found[:, None] + [-1, 0, 1], first, end - 1))
        return found.tolist()

    def crossings(self, before: Rows, levels: Array) -> list[Reading]:
        """Return the times at which the trace passes each level, just after the given samples."""
        heights = levels * self.scale.value
        repeated = heights.repeat(len(_ACROSS_CROSSING))
        function = self.responses.function(self.entry)
        times, paces = self.responses.roots(
            lambda at: function(at) - repeated, self.times[before], self.times[before + 1], 4
        )
        return [
            (self._reading(time, height) - level) * (-pace * self.scale.value) + time
            for time, height, level, pace in zip(
                times.tolist(), heights.tolist(), levels.tolist(), paces.tolist(), strict=True
            )
        ]
