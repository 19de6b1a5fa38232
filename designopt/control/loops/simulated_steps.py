"""Step responses of loops with continuous-time delays."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from math import inf, lcm

import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.linsys.radau import Radau
from designopt.control.linsys.response import INFINITE, Response
from designopt.control.loops.frequency_domain import FrequencyDomainLoop
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.steps import Doubt, StepResponse, Transient

_FEWEST_STEPS, _MOST_STEPS = 32, (512, 2048, 8192, 32768)  # of one simulation, by effort
_FIXED_EFFORT = 1  # for a response with a horizon
_LONGER = 4  # each simulation than the last
_MOST_SIMULATIONS = 24
_MOST_PARTS = 1000  # into which the longest delay is cut, to find a divisor of all
# Shares of the response's size
_ERROR = 1e-7
_ROUGHNESS = 10 * _ERROR
_DIED_OUT = 1e-8  # some times the simulation's round-off
# Paths that cancel leave their round-off, so a response is given at least this share of their size.
_CANCELLED = 1e-3
_NUDGE = 1e-6  # the relative change of the blocks that shows those paths
_SLOW = 10.0 ** np.arange(-5, -0.9, 0.5)  # frequencies, times the time simulated
_FASTEST = 2.0  # radians in a step, beyond which an oscillation is soon damped
_UNEVEN = 5.0  # this ratio of successive changes shows a pole within half a shift of the axis
_WITHIN_A_STEP = np.array([1e-8, 0.5, 1.0])  # the first shows the far side of a jump


def simulated_steps(
    loop: FrequencyDomainLoop, undelayed: Response, channel: Channel, horizon: float
) -> StepResponse:
    """Return a channel's step responses. `undelayed` evaluates the plant without its delays."""
    return _SimulatedSteps(loop, undelayed, channel, horizon, _FIXED_EFFORT)


class _SimulatedSteps(StepResponse):
    """Simulations of growing length; each time is read from the shortest that reaches it.

    Corners and jumps come at the first sums of the delays, which are whole numbers of steps where
    that is possible. A simulation's steps are shortened until it is smooth on each, and agrees with
    the simulation before it: long steps would damp a fast oscillation out of sight.
    """

    smooth = True

    def __init__(
        self,
        loop: FrequencyDomainLoop,
        undelayed: Response,
        channel: Channel,
        horizon: float,
        effort: int,
    ) -> None:
        self.loop, self.undelayed, self.channel = loop, undelayed, channel
        self.horizon, self.effort, self.delays = horizon, effort, loop.model.delay

    def transient(self, effort: int) -> Transient:
        return _SimulatedTransient(self.loop, self.undelayed, self.channel, effort)

    @cached_property
    def runs(self) -> list["_Run"]:
        """The simulations that reach the horizon."""
        return list(self._simulations())

    @cached_property
    def least_size(self) -> float:
        """A share of the size of the paths that add up to the response, however they cancel."""
        s = (1 + 1j) * np.geomspace(*self.loop.model.span, 5)
        blocks = self.undelayed(s) * np.exp(-s[:, None, None] * self.delays)
        both, random = (blocks, self.loop.controller_at(s)), np.random.default_rng(0)
        nudged = (each * (1 + _NUDGE * random.uniform(-1, 1, each.shape)) for each in both)
        first, second = (self.loop.snapshot_of(*e).response(self.channel) for e in (both, nudged))
        changes = np.abs(second - first)
        return float(_CANCELLED / _NUDGE * changes[np.isfinite(changes)].max(initial=0.0))

    def _simulations(self) -> Iterator["_Run"]:
        unit, earlier = _divisor(self.delays), None
        end = unit * _power_of_two(_LONGER * self.delays.max() / unit)
        last = unit * _power_of_two(self.horizon / unit)
        while earlier is None or earlier.radau.end < last:
            count, most = _FEWEST_STEPS, _MOST_STEPS[self.effort]
            while (run := _Run(self, min(end, last), count, earlier)).excess > 1 and count < most:
                # The roughness falls as the fifth power of the step.
                count = min(count * int(_power_of_two(run.excess**0.2)), most)
            yield run
            earlier, end = run, _LONGER * end

    @cached_property
    def grid(self) -> Array:  # type: ignore[override]
        times = np.concatenate([[0.0], *(run.grid for run in self.runs)])
        return np.append(times[times < self.horizon], self.horizon)

    def _shared_out(self, times: Array) -> Iterator[tuple["_Run | _Instant", Array]]:
        """Yield the simulations that hold some of the times, and which those are."""
        owners = np.searchsorted([0.0, *(run.radau.end for run in self.runs[:-1])], times)
        for owner in np.flatnonzero(np.bincount(owners)).tolist():
            yield self.runs[owner - 1] if owner else self._start, owners == owner

    @cached_property
    def _start(self) -> "_Instant":
        return _Instant(self)

    def at(self, times: Array) -> Array:
        responses = np.empty((len(times), len(self.channel.rows), len(self.channel.columns)))
        for run, own in self._shared_out(times):
            responses[own] = run.at(run.stages, times[own])
        return responses

    def gradients(self, times: Array, outputs: Rows, inputs: Rows) -> Array:
        gradients = np.empty((len(times), self.loop.x.size))
        for i, j in set(zip(outputs.tolist(), inputs.tolist(), strict=True)):
            these = np.flatnonzero((outputs == i) & (inputs == j))
            for run, own in self._shared_out(times[these]):
                gradients[these[own]] = run.at(run.gradient_stages(i, j), times[these[own]])
        return gradients


class _SimulatedTransient(_SimulatedSteps, Transient):
    def __init__(
        self, loop: FrequencyDomainLoop, undelayed: Response, channel: Channel, effort: int
    ) -> None:
        super().__init__(loop, undelayed, channel, inf, effort)
        self.runs, curve = [], loop.curve(channel)
        for run in self._simulations():
            self.runs.append(run)
            slow = curve(_SLOW / run.radau.end)
            self.final, self.final_frequency = slow[0].real, _SLOW[0] / run.radau.end
            distances = np.concatenate([each.distances(self.final) for each in self.runs])
            ends = np.concatenate([each.ends for each in self.runs])
            floor = _DIED_OUT * max(run.size, np.abs(self.final).max())
            self.resolution = 2 * floor
            self.horizon = ends[distances > floor].max(initial=ends[0])
            # The frequency response leaves the final value by at most omega times the integral of
            # the distance. If it does by more, a slow part of the response has yet to show.
            bound = 2 * _SLOW / run.radau.end * (distances @ np.diff(ends, prepend=0)) + floor
            hidden = (np.abs(slow - self.final).max(axis=(1, 2)) > bound).any()
            # No signal takes longer than all the delays together to arrive.
            if not hidden and max(self.horizon, self.delays.sum()) <= 0.7 * run.radau.end:
                break
            if len(self.runs) == _MOST_SIMULATIONS:
                floor = run.size
                break
        self.complete = all(each.excess <= 1 for each in self.runs)
        self.doubts = [Doubt(each.start, each.lost) for each in self.runs if each.excess > 1]
        if (first := self.runs[0]).excess > 1:
            self.doubts.append(Doubt(0.0, self._ringing(first.radau.step)))
        self.doubts.append(Doubt(self.horizon, floor))

    def _ringing(self, step: float) -> float:
        """Return the amplitude of modes that are too fast for this step, and outlast it.

        No earlier simulation shows what the first one has lost. But at such a mode the transfer
        function falls as 1 / (s - pole) from the axis, where elsewhere it changes evenly.
        """
        omega = self.loop.frequencies()
        if not (omega := omega[omega * step > _FASTEST]).size:
            return 0.0
        lags, rate = np.exp(-1j * omega[:, None, None] * self.delays), 1 / step
        on, near, far = (
            _Evaluation(self, 1j * omega + k * rate, lags).snapshot.response(self.channel)
            for k in range(3)
        )
        first, second = np.abs(on - near).max(axis=(1, 2)), np.abs(near - far).max(axis=(1, 2))
        return float((4 * rate * second / omega)[first > _UNEVEN * second].max(initial=0.0))

    def summed_gradient(self, times: Array, weights: Array) -> Array:
        total = np.zeros(self.loop.x.size)
        for run, own in self._shared_out(times):
            assert isinstance(run, _Run), "a quadrature has no node at time zero"
            for i, j in np.ndindex(weights.shape[1:]):
                spread = run.radau.spread(times[own], weights[own, i, j])
                total += np.tensordot(spread, run.gradient_stages(i, j))
        return total


class _Evaluation:
    """The loop at some points s."""

    def __init__(self, steps: _SimulatedSteps, s: Array, lags: Array) -> None:
        self.loop, self.channel, self.s = steps.loop, steps.channel, s
        self.snapshot = self.loop.snapshot_of(steps.undelayed(s) * lags, self.loop.controller_at(s))

    @cached_property
    def _ports(self) -> tuple[Array, Array]:
        left, right = self.snapshot.factors(self.channel)
        return self.loop.to_ports(left, right, self.s)

    def slopes(self, output: int, input: int) -> Array:
        """Return the gradient in x of one entry of the transfer function."""
        left, right = self._ports
        derivatives = (left[:, output, :, None] * right[:, None, :, input]).reshape(len(left), -1)
        return derivatives @ self.loop.controller_jacobian.reshape(derivatives.shape[1], -1)


class _Instant(_Evaluation):
    """The response at time zero, which is the direct gain."""

    def __init__(self, steps: _SimulatedSteps) -> None:
        super().__init__(steps, np.array([INFINITE + 0j]), (steps.delays == 0)[None])
        self.stages = self.snapshot.response(self.channel).real

    def at(self, stages: Array, times: Array) -> Array:
        return stages

    def gradient_stages(self, output: int, input: int) -> Array:
        return self.slopes(output, input).real


class _Run(_Evaluation):
    """One simulation, which serves from where the `earlier` one ends.

    Attributes
    ----------
    excess : float
        Its estimated error, as a multiple of what is allowed.
    lost : float
        The size of an oscillation that the earlier simulation has and this one lacks.
    """

    def __init__(self, steps: _SimulatedSteps, end: float, count: int, earlier: "_Run | None"):
        self.radau = radau = Radau(end, count)
        super().__init__(steps, radau.s, radau.lags(steps.delays))
        self.stages = radau.stages(self.snapshot.response(self.channel))
        self.start: float = 0.0 if earlier is None else earlier.radau.end
        self._own = slice(round(self.start / radau.step), None)
        self.ends = radau.step * np.arange(1, count + 1)[self._own]
        self.size: float = np.abs(self.stages[self._own]).max(
            initial=earlier.size if earlier else steps.least_size
        )
        self.excess = radau.roughness(self.stages)[self._own].max() / _ROUGHNESS
        self.lost = 0.0
        if earlier is not None:
            half = earlier.radau.count // 2
            times = earlier.radau.step * np.arange(half + 1, 2 * half + 1)
            errors = np.abs(radau.at(self.stages, times) - earlier.stages[half:, -1]).max((1, 2))
            # The median passes over the brief errors that follow each corner.
            self.excess, self.lost = max(self.excess, errors.max() / _ERROR), 2 * np.median(errors)
        self.excess = self.excess / self.size if 0 < self.size < inf else 0.0

    @property
    def grid(self) -> Array:
        return (self.ends[:, None] + self.radau.step * (_WITHIN_A_STEP - 1)).ravel()

    def distances(self, final: Array) -> Array:
        """Return the largest distance from the final values in each step."""
        return np.abs(self.stages[self._own] - final).max(axis=(1, 2, 3))

    def at(self, stages: Array, times: Array) -> Array:
        return self.radau.at(stages, times)

    def gradient_stages(self, output: int, input: int) -> Array:
        return self.radau.stages(self.slopes(output, input))


def _power_of_two(least: float) -> float:
    return float(2 ** np.ceil(np.log2(least)))


def _divisor(delays: Array) -> float:
    """Return the longest time of which every delay is a multiple, or else the longest delay."""
    longest = float(delays.max())
    shares = np.unique(delays) / longest
    parts = lcm(*(Fraction(each).limit_denominator(_MOST_PARTS).denominator for each in shares))
    whole = parts <= _MOST_PARTS and np.abs(shares * parts - np.rint(shares * parts)).max() < 1e-11
    return longest / parts if whole else longest
