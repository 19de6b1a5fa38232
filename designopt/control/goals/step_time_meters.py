"""How overshoot, rise time and settling time are read from step responses.

Both times jump when a peak passes a level. Each is then one of several crossings, and that crossing
counts only while certain peaks stay on their side. As a limit, those peaks are constraints. As an
objective, they are penalties, and the crossing with the least penalised time is taken.
"""

from collections.abc import Iterator
from math import inf
from operator import attrgetter

import attrs
import numpy as np

from designopt.control.goals.meter import Meter
from designopt.control.goals.relaxable import Relaxable
from designopt.control.goals.slow_tail import slow_tails
from designopt.control.goals.traces import Deviation, Reading, Responses
from designopt.control.goals.transient_meter import Piece, TransientMeter
from designopt.control.loops.loop import Loop
from designopt.control.loops.steps import Doubt

LOW, HIGH = 0.1, 0.9  # of the final value, between which a response rises
_ZERO = 1e-6  # of a response's size: a final value that round-off may have made
_PEAKS = 6  # kept as pieces, of each entry
# Of a level: how far peaks are kept from it, so that round-off cannot take them across
_MARGIN = 1e-4
_FARTHEST = 10.0  # bands: no penalty is asked to bring in a higher peak
_NO_OVERSHOOT = 5e-7  # what a limit of zero allows, as it does for any goal

_value = attrgetter("value")


def _worst(pieces: list[Piece]) -> float:
    return max(piece.reading.value for piece in pieces)


def _followers(responses: Responses) -> list[Deviation | None]:
    """For each input, the output with the largest final value, in units of that; None if zero."""
    found: list[Deviation | None] = []
    for j, finals in enumerate(np.abs(responses.final).T):
        if finals.max() > _ZERO * np.abs(responses.distances[:, :, j]).max():
            trace = responses.trace((int(finals.argmax()), j))
            found.append(trace.over(trace.final))
        else:
            found.append(None)
    return found


def tracking(responses: Responses) -> list[Deviation]:
    """Return the traces that have an overshoot and a rise time; none, unless each input has one."""
    traces = _followers(responses)
    return [] if None in traces else list(filter(None, traces))


def settling(responses: Responses) -> list[Deviation]:
    """Return every entry that moves, in the unit of which a settling band is a share."""
    found = []
    for j, main in enumerate(_followers(responses)):
        traces = [
            main if main is not None and main.entry == (i, j) else responses.trace((i, j))
            for i in range(len(responses.final))
        ]
        peaks = (each.sample(int(np.abs(each.values).argmax())) for each in traces)
        scale = max(peaks, key=lambda peak: abs(peak.value)) if main is None else main.scale
        found += [each.over(scale) for each in traces if scale.value]
    return found


def _unseen(trace: Deviation, doubt: Doubt) -> float:
    return doubt.size / abs(trace.scale.value)


@attrs.frozen(eq=False)
class OvershootMeter(TransientMeter, Relaxable):
    """Finds the highest peaks. Those that are searched may lie below the final value."""

    limit: float | None = None
    allowance: float | None = None
    unit = "time"

    def cautions(self, loop: Loop) -> list[str]:
        found = slow_tails(tracking(Responses(loop, self.channel, 0, thorough=False)), self.title)
        if (limit := self.limit or 0.0) >= 1:
            found.append(
                f"An overshoot is a share, so the limit {limit:g} allows {100 * limit:g}%; "
                f"for {limit:g}% write {limit / 100:g}."
            )
        return found

    def held_to(self, limit: float) -> Meter:
        # Every response comes as close as one likes to no overshoot, so that limit has no inside.
        return attrs.evolve(self, allowance=0.0 if limit else _NO_OVERSHOOT)

    def relaxed(self, penalty: float, level: float) -> Meter:
        return self

    def magnitude(self, value: float) -> float:
        return max(abs(value), 0.1)

    def read(self, responses: Responses) -> list[Piece]:
        pieces = [
            Piece(trace.sample(k) - (self.allowance or 0.0), trace.entry, float(trace.times[k]))
            for trace in tracking(responses)
            for k in trace.peaks(trace.values, slice(None), _PEAKS)
        ]
        if self.allowance is not None or not pieces:
            return pieces
        # What is left where the transient ends is the error of following it.
        left = responses.transient.doubts[-1].size / np.abs(responses.final).max(axis=0).min()
        return [Piece(Reading(0.0)), *(each for each in pieces if abs(each.reading.value) > left)]

    def spread(self, responses: Responses, value: float, doubt: Doubt) -> float:
        return max(
            trace.values[trace.times >= doubt.time].max(initial=0.0) + _unseen(trace, doubt)
            for trace in tracking(responses)
        ) - max(value, 0.0)


@attrs.frozen(eq=False, kw_only=True)
class _JumpingMeter(TransientMeter, Relaxable):
    """A time. It is the true one, unless there is a `limit` or a `penalty`."""

    limit: float | None = None
    penalty: float | None = None
    level: float = -inf

    def held_to(self, limit: float) -> Meter:
        return attrs.evolve(self, limit=limit)

    def relaxed(self, penalty: float, level: float) -> Meter:
        return attrs.evolve(self, penalty=penalty, level=level)

    def _held(self, excess: Reading) -> Reading:
        """Return what is within the limit where `excess` is negative."""
        assert self.limit is not None
        return excess * (abs(self.limit) or 1.0) + self.limit

    def _ramp(self, time: Reading, excess: Reading) -> Reading:
        """Return what passes `time` where `excess` is positive."""
        assert self.penalty is not None
        return time * (excess * self.penalty + 1.0)


@attrs.frozen(eq=False)
class RiseMeter(_JumpingMeter):
    """Finds the first crossings of two levels."""

    def cautions(self, loop: Loop) -> list[str]:
        return slow_tails(tracking(Responses(loop, self.channel, 0, thorough=False)), self.title)

    def read(self, responses: Responses) -> list[Piece]:
        return [
            piece for trace in tracking(responses) for piece in min(self._ways(trace), key=_worst)
        ]

    def crossings(self, trace: Deviation) -> tuple[list[Reading], Reading]:
        """Return each time that a trace rises through the low level, and when it is first high."""
        heights = trace.values + 1
        top = int(np.argmax(heights >= HIGH))
        before = np.flatnonzero((heights[:top] < LOW) & (heights[1 : top + 1] >= LOW))[:_PEAKS]
        if not top:
            return [Reading(0.0)], Reading(0.0)
        levels = np.r_[np.full(len(before), LOW), HIGH] - 1
        *starts, end = trace.crossings(np.r_[before, top - 1], levels)
        return [Reading(0.0)] * bool(heights[0] >= LOW) + starts, end

    def _ways(self, trace: Deviation) -> Iterator[list[Piece]]:
        """Yield the pieces for each time from which the rise might be counted."""
        starts, end = self.crossings(trace)
        if self.limit is None and self.penalty is None:
            yield [Piece(end - starts[0], trace.entry)]
            return
        for start in starts:
            first = int(trace.times.searchsorted(start.value))
            early = [
                ((trace.sample(k) + 1.0) * (1 / LOW) + (_MARGIN - 1), float(trace.times[k]))
                for k in trace.peaks(trace.values, slice(first), _PEAKS)
            ]
            if self.limit is None:
                own = end - start
                base = max(own, Reading(self.level), key=_value)
                earlier = [(self._ramp(base, excess), time) for excess, time in early]
            else:
                deadline = start + max(self.limit, 0.0)
                last = int(trace.times.searchsorted(deadline.value, "right"))
                peaks = map(trace.sample, trace.peaks(trace.values, slice(last), 1))
                reached = max([trace.at(deadline), *peaks], key=_value) + 1.0
                own = self._held(reached * -1.0 + (HIGH + _MARGIN * LOW))
                earlier = [(self._held(excess * LOW), time) for excess, time in early]
            yield [Piece(own, trace.entry), *(Piece(w, (trace.entry, 0), t) for w, t in earlier)]

    def spread(self, responses: Responses, value: float, doubt: Doubt) -> float:
        worst = 0.0
        for trace in tracking(responses):
            unseen = _unseen(trace, doubt) * (trace.times >= doubt.time)
            for level in (LOW, HIGH):
                early, late = (np.argmax(trace.values + 1 + k * unseen >= level) for k in (1, -1))
                # A sample may lie within round-off of a level.
                worst = max(worst, trace.times[late] - trace.times[min(early + 1, late)])
        return worst


@attrs.frozen(eq=False, kw_only=True)
class SettlingMeter(_JumpingMeter):
    """Finds the last entry into the band."""

    band: float

    def read(self, responses: Responses) -> list[Piece]:
        traces, dt = settling(responses), responses.dt
        if self.limit is not None:
            start = max(dt * np.floor(self.limit / dt + 1e-9) if dt else self.limit, 0.0)
            pieces = [piece for trace in traces for piece in self._envelope(trace, start)]
        elif self.penalty is None:
            pieces = [Piece(self._entries(trace, 1.0)[0], trace.entry) for trace in traces]
            if dt:
                samples = (dt * np.ceil(each.reading.value / dt - 1e-9) + 0.0 for each in pieces)
                pieces = [Piece(Reading(float(max(samples, default=0.0))))]
        else:
            entries = [self._entries(trace, _FARTHEST) for trace in traces]
            floor = max((each[0] for each in entries), key=_value, default=Reading(0.0))
            pieces = [
                piece
                for trace, times in zip(traces, entries, strict=True)
                for piece in self._penalised(trace, times, floor)
            ]
        return pieces or [Piece(Reading(0.0))]

    def _entries(self, trace: Deviation, bands: float) -> list[Reading]:
        """Return the times of entry into the band after which the trace stays within `bands`."""
        sides = np.sign(trace.values) * (np.abs(trace.values) > self.band)
        far = np.flatnonzero(np.abs(trace.values) > bands * self.band)
        before = np.flatnonzero((sides[:-1] != 0) & (sides[1:] != sides[:-1]))
        before = before[before >= far.max(initial=0)]
        times = trace.crossings(before, sides[before] * self.band) if before.size else []
        if not far.size and not sides[0]:
            return [Reading(0.0), *times]
        return times or [Reading(float(trace.times[-1]))]

    def _excesses(self, trace: Deviation, start: float) -> Iterator[tuple[Reading, int, float]]:
        """Yield by what share of the band the later peaks are outside it, their side and time."""
        later = slice(int(trace.times.searchsorted(start, "right")), None)
        for side in (1, -1):
            for k in trace.peaks(side * trace.values, later, _PEAKS // 2):
                yield self._excess(trace.sample(k), side), side, float(trace.times[k])

    def _excess(self, distance: Reading, side: int) -> Reading:
        return distance * (side / self.band) + (_MARGIN - 1)

    def _envelope(self, trace: Deviation, start: float) -> list[Piece]:
        first = trace.at(Reading(start))
        excesses = [(self._excess(first, side), side, start) for side in (1, -1)]
        return [
            Piece(self._held(excess), (trace.entry, side), time)
            for excess, side, time in (*excesses, *self._excesses(trace, start))
        ]

    def _penalised(self, trace: Deviation, times: list[Reading], floor: Reading) -> list[Piece]:
        """Return the pieces for the best of the `times`. No entry settles before `floor`."""
        assert self.penalty is not None
        if floor.value == 0:  # there a ramp would have no height
            times = times[1:] or times
        highest = np.maximum.accumulate(np.abs(trace.values[::-1]))[::-1] / self.band + _MARGIN - 1
        values = np.array([time.value for time in times])
        later = np.minimum(trace.times.searchsorted(values, "right"), len(highest) - 1)
        ramps = np.maximum(values, max(floor.value, self.level)) * (
            1 + self.penalty * highest[later]
        )
        time = times[int(np.maximum(values, ramps).argmin())]
        base = max(time, floor, Reading(self.level), key=_value)
        return [
            Piece(time, trace.entry),
            *(
                Piece(self._ramp(base, excess), (trace.entry, side), at)
                for excess, side, at in self._excesses(trace, time.value)
            ),
        ]

    def spread(self, responses: Responses, value: float, doubt: Doubt) -> float:
        earliest = latest = 0
        for trace in settling(responses):
            unseen = _unseen(trace, doubt) * (trace.times >= doubt.time)
            if unseen[-1] > self.band:
                return inf
            first, last = (
                np.flatnonzero(np.abs(trace.values) + k * unseen > self.band).max(initial=0)
                for k in (-1, 1)
            )
            # A sample may lie within round-off of the band's edge.
            earliest = max(earliest, trace.times[min(first + 1, last)])
            latest = max(latest, trace.times[last])
        return latest - earliest
