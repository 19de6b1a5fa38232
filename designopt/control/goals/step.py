"""An envelope on the step response."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
from attrs.validators import optional

from designopt import Context, Pieces
from designopt._arrays import Array, Rows
from designopt._settings import between
from designopt.control.fields import FINITE, FINITE_OR_NONE, NOT_NEGATIVE, shaped
from designopt.control.goals.meter import LoopPieces, Meter
from designopt.control.goals.signals import OnChannel
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability, PlantModel
from designopt.control.loops.steps import StepResponse
from designopt.problems.search.parabolas import polished_peaks, summits

_PEAKS = 8  # kept for each boundary


def _level(_: Any, field: Any, value: Any) -> None:
    if value is not None and not callable(value):
        FINITE(_, field, value)


@attrs.define(eq=False, slots=False)
class StepEnvelope(OnChannel):
    """How far the response to a unit step leaves an envelope, at the worst time.

    The value is in the output's units, and negative inside the envelope. Its limit is 0.

    Parameters
    ----------
    channel : str, optional
        As for `PeakGain`: "T" for tracking, "KS" for the control effort, "GS" for a load step.
    horizon : float
        The envelope holds from time 0 to this. Choose it well beyond the settling time.
    overshoot : float, optional
        How far the response may pass `final`, as a share of it. An entry whose final value is
        zero must stay this close to zero on both sides.
    settling_time : float, optional
        From then on the response stays within `tolerance` of `final`.
    tolerance : float
        A share of the largest final value, or of 1 if all are zero.
    final : float or array_like, optional
        The value to settle at. The default is the identity for "T" and "Ti", and otherwise 0.
    lower, upper : float or function of time, optional
        Further bounds. A function takes an array of times, and may return infinities.
    inputs, outputs, at, opened, limit, name, plants
        As for `PeakGain`.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, IntegralGain, StepEnvelope, tune
    >>> calm = StepEnvelope("T", overshoot=0.163034, horizon=20)
    >>> design = tune(control.tf(1, [1, 1]), PID("I"), IntegralGain(), constraints=calm)
    >>> round(design.value, 4)    # s^2 + s + 1 has this overshoot
    1.0
    """

    horizon: float = attrs.field(kw_only=True, validator=between(0))
    overshoot: float | None = attrs.field(
        default=None, kw_only=True, validator=optional(NOT_NEGATIVE)
    )
    settling_time: float | None = attrs.field(
        default=None, kw_only=True, validator=optional(NOT_NEGATIVE)
    )
    tolerance: float = attrs.field(default=0.02, kw_only=True, validator=NOT_NEGATIVE)
    final: Any = attrs.field(default=None, kw_only=True)
    lower: Any = attrs.field(default=None, kw_only=True, validator=_level)
    upper: Any = attrs.field(default=None, kw_only=True, validator=_level)
    limit: float | None = attrs.field(default=0.0, kw_only=True, validator=FINITE_OR_NONE)

    def __attrs_post_init__(self) -> None:
        if all(v is None for v in (self.overshoot, self.settling_time, self.lower, self.upper)):
            raise ValueError("StepEnvelope needs overshoot, settling_time, lower or upper")
        if (self.settling_time or 0) >= self.horizon:
            raise ValueError(
                f"horizon must exceed settling_time, {self.settling_time}, got {self.horizon}"
            )
        ends = self.lower, self.upper
        if not any(end is None or callable(end) for end in ends) and self.lower > self.upper:
            raise ValueError(f"lower must not exceed upper, got {self.lower} and {self.upper}")

    def _title(self) -> str:
        return f"step envelope of {self._signals()}"

    def _meter(self, model: PlantModel) -> Meter:
        model.require(Capability.STEP_RESPONSE, type(self).__name__)
        if model.dt and not self.horizon <= 200_000 * model.dt:
            raise ValueError(
                f"horizon must be at most 200,000 periods of {model.dt:g}, got {self.horizon:g}"
            )
        channel = self._channel(model)
        final = self._final(model, channel)
        size = float(np.abs(final).max()) or 1.0
        boundaries = []
        for (i, j), target in np.ndenumerate(final):
            for side, given in ((1, self.upper), (-1, self.lower)):
                if given is not None:
                    boundaries.append(Bound(i, j, side, 0.0, given))
                if self.overshoot is not None and side * target >= 0:
                    room = self.overshoot * (abs(target) or size)
                    boundaries.append(Bound(i, j, side, 0.0, target + side * room))
                if self.settling_time is not None:
                    level = target + side * self.tolerance * size
                    boundaries.append(Bound(i, j, side, self.settling_time, level))
        levels = np.abs(
            np.concatenate([w.at(np.linspace(0, self.horizon, 50)) for w in boundaries])
        )
        return StepMeter(
            channel, self.horizon, boundaries, levels[levels < np.inf].max(initial=0) or 1.0
        )

    def _final(self, model: PlantModel, channel: Channel) -> Array:
        if self.final is not None:
            return shaped(self.final, (len(channel.rows), len(channel.columns)), "final")
        if self.channel in ("T", "Ti"):
            whole = model.interconnection.channel(self.channel, at=self.at)
            return 1.0 * (
                channel.rows[:, None] - whole.rows[0] == channel.columns - whole.columns[0]
            )
        if self.channel is None and (self.overshoot is not None or self.settling_time is not None):
            raise ValueError(
                "overshoot and settling_time need final= on a generalised plant or a diagram"
            )
        return np.zeros((len(channel.rows), len(channel.columns)))


class Bound(NamedTuple):
    """One side of the envelope of one entry: `side` is 1 above the response and -1 below."""

    output: int
    input: int
    side: int
    start: float
    level: float | Callable[[Array], Any]

    def at(self, times: Array) -> Array:
        """Return the boundary's level."""
        level = self.level(times.copy()) if callable(self.level) else self.level
        levels = shaped(level, times.shape, "the result of lower or upper")
        if np.isnan(levels).any():
            raise ValueError("lower and upper must return numbers or infinities, got NaN")
        return levels

    def excess(self, times: Array, responses: Array) -> Array:
        """Return how far the responses at `times` are beyond the boundary."""
        return np.maximum(
            self.side * (responses[:, self.output, self.input] - self.at(times)), -1e100
        )

    def excess_of(self, steps: StepResponse, times: Array) -> Array:
        """Return the `excess` of these step responses."""
        return self.excess(times, steps.at(times))


@attrs.frozen(eq=False)
class StepMeter(Meter):
    """Finds the times at which the response is closest to each boundary."""

    channel: Channel
    horizon: float
    boundaries: list[Bound]
    size: float
    unit = "time"

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        return _StepPieces(self, loop, context, context.memory.get("subdivision", 1))

    def search(self, steps: StepResponse, subdivision: int, dt: float) -> tuple[Array, Rows]:
        """Return the times of the local maxima of the excess, and their boundaries."""
        grid = steps.grid
        if steps.smooth and subdivision > 1:
            grid = np.interp(
                np.arange(0, len(grid) - 0.99, 1 / subdivision), range(len(grid)), grid
            )
        if not dt:
            # A point just after a boundary's start shows whether the excess still rises there.
            starts = np.array([boundary.start for boundary in self.boundaries])
            grid = np.unique(np.r_[grid, starts, starts + 1e-3 * grid[1] * steps.smooth])
        responses, times, owners = steps.at(grid), [], []
        for index, boundary in enumerate(self.boundaries):
            first = min(int(grid.searchsorted(boundary.start - 1e-9 * dt)), len(grid) - 1)
            own = grid[first:]
            excess = boundary.excess(own, responses[first:])
            peaks = summits(excess)
            peaks = peaks[np.argsort(excess[peaks])[-_PEAKS:]]
            if steps.smooth:
                found = polished_peaks(
                    partial(boundary.excess_of, steps),
                    own,
                    excess,
                    peaks,
                    1e-10 * self.size,
                )
            else:
                found = own[np.unique(np.clip(peaks[:, None] + np.arange(-2, 3), 0, len(own) - 1))]
            times.append(found)
            owners.append(np.full(len(found), index))
        return np.concatenate(times), np.concatenate(owners)


class _StepPieces(LoopPieces):
    fixed = False

    def __init__(self, meter: StepMeter, loop: Loop, context: Context, subdivision: int) -> None:
        self.meter, self.subdivision = meter, subdivision
        self.steps = loop.steps(meter.channel, meter.horizon)
        self.times, self.owners = meter.search(self.steps, subdivision, loop.dt)
        super().__init__(loop, self._excess(self.steps), context)

    def _excess(self, steps: StepResponse) -> Array:
        responses, values = steps.at(self.times), np.empty(len(self.times))
        for index, boundary in enumerate(self.meter.boundaries):
            own = self.owners == index
            values[own] = boundary.excess(self.times[own], responses[own])
        return values

    def values_on(self, loop: Loop) -> Array:
        return self._excess(loop.steps(self.meter.channel, self.meter.horizon))

    def differentiate(self) -> Array:
        outputs, inputs, sides = np.array([boundary[:3] for boundary in self.meter.boundaries])[
            self.owners
        ].T
        return sides[:, None] * self.steps.gradients(self.times, outputs, inputs)

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        assert isinstance(earlier, _StepPieces)
        distances = np.abs(earlier.times[rows, None] - self.times)
        return np.where(earlier.owners[rows, None] == self.owners, distances, np.inf).argmin(axis=1)

    def refined(self) -> Pieces:
        if not self.steps.smooth or self.subdivision > 1:
            return self
        finer = _StepPieces(self.meter, self.loop, self.context, 16)
        if not finer.value > self.value + 1e-9 * self.meter.size:
            return self
        self.context.memory["subdivision"] = finer.subdivision
        return finer

    def label(self, row: int) -> tuple[str | None, Any]:
        return None, float(self.times[row])

    def coverage(self) -> str:
        return f"times up to {self.meter.horizon:g}"
