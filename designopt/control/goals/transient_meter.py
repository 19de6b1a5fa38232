"""What the goals on a whole step response share: their pieces, and the control of their error."""

from abc import abstractmethod
from math import inf
from typing import Any, NamedTuple

import attrs
import numpy as np

from designopt import Context, Pieces
from designopt._arrays import Array, Rows
from designopt.control.goals.meter import LoopPieces, Meter
from designopt.control.goals.traces import Reading, Responses
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.loops.steps import EFFORTS, Doubt

# Shares of a goal's value
_CONVERGED = 1e-6  # by which two efforts differ, when no more is spent
_TRUSTED = 1e-4  # by which it may still be off in a success
_ROUGH = 0.1  # by which it may be off in a search; that is a bound, and far above the error
_SAME = 1e-9

_HIGH_GAIN = 30  # times faster than the plant: ringing there is not one of its own modes
# The verdict alone gets the last effort, or a run towards infinite gain would take minutes.
_SEARCH_EFFORTS = EFFORTS - 1


class Piece(NamedTuple):
    """A smooth part of a goal. It continues the one of its `kind` that is nearest in `time`."""

    reading: Reading
    kind: Any = None
    time: float = 0.0


@attrs.frozen(eq=False)
class TransientMeter(Meter):
    """Measures step responses from the step until they have died out."""

    channel: Channel
    title: str

    @abstractmethod
    def read(self, responses: Responses) -> list[Piece]:
        """Return the pieces; none if the goal has no value."""

    @abstractmethod
    def spread(self, responses: Responses, value: float, doubt: Doubt) -> float:
        """Return by how much a part of the responses that was not followed may change the value."""

    def gradients(self, responses: Responses, pieces: list[Piece]) -> Array:
        """Return the gradients of the pieces."""
        return responses.gradients([piece.reading for piece in pieces])

    def magnitude(self, value: float) -> float:
        """Return what an error in the value is compared with."""
        return abs(value)

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        least, thorough = context.memory.get("effort", (0, False))
        for effort in range(least, _SEARCH_EFFORTS):
            pieces = _TransientPieces(self, loop, context, effort, thorough)
            if pieces.responses.transient.complete or pieces.within(_ROUGH):
                return pieces
        # Doubled, or a search would be drawn to where aliasing makes the value too low
        pieces.values += self.magnitude(pieces.value)
        pieces.value = float(pieces.values.max())
        return pieces

    def converged(
        self, loop: Loop, context: Context, efforts: int
    ) -> tuple["_TransientPieces", bool]:
        """Return the pieces at the effort that they need, and whether that was to be had."""
        last = inf
        for effort in range(efforts):
            pieces = _TransientPieces(self, loop, context, effort, True)
            if pieces.responses.transient.complete or pieces.value == inf:
                return pieces, pieces.within(_TRUSTED)
            change, last = abs(pieces.value - last), pieces.value
            trusted = change <= _TRUSTED * self.magnitude(last) and pieces.within(_TRUSTED)
            if trusted and change <= _CONVERGED * self.magnitude(last):
                break
        return pieces, trusted

    def degeneracy(self, loop: Loop) -> str:
        if loop.stiffness < _HIGH_GAIN:
            return ""
        if _TransientPieces(self, loop, Context.unbounded(loop.x.size), 0, False).within(_ROUGH):
            return ""
        return (
            f"the {self.title} keeps falling as the gains grow, while the response rings for "
            'hundreds of periods; add a limit such as PeakGain("S", limit=2)'
        )

    def verified(self, loop: Loop) -> tuple[float, Any]:
        pieces, trusted = self.converged(loop, Context.unbounded(loop.x.size), EFFORTS)
        if not pieces.found:
            raise ValueError(
                f"the {self.title} is not defined, because the response to a step ends at zero; "
                'choose a channel that follows the step, as "T" does, or use StepEnvelope'
            )
        if not trusted:
            loop.reservation = loop.reservation or (
                f"the step response is too fast, for too long, to be followed closely enough for "
                f"the {self.title}"
            )
        return pieces.value, pieces.label(int(pieces.values.argmax()))[1]


class _TransientPieces(LoopPieces):
    fixed = False

    def __init__(
        self, meter: TransientMeter, loop: Loop, context: Context, effort: int, thorough: bool
    ) -> None:
        self.meter, self.level = meter, (effort, thorough)
        self.responses = Responses(loop, meter.channel, effort, thorough)
        self.found = meter.read(self.responses)
        values = [piece.reading.value for piece in self.found]
        super().__init__(loop, np.array(values or [inf]), context)

    def within(self, share: float) -> bool:
        """Return whether what was not followed can change the value by at most this share."""
        meter, responses, value = self.meter, self.responses, self.value
        return value == inf or all(
            meter.spread(responses, value, doubt) <= share * meter.magnitude(value)
            for doubt in responses.transient.doubts
        )

    def values_on(self, loop: Loop) -> Array:
        other = _TransientPieces(self.meter, loop, self.context, *self.level)
        return other.values[other.follow(self, np.arange(self.values.size))]

    def differentiate(self) -> Array:
        if not self.found:
            return np.full((1, self.x.size), np.nan)
        return self.meter.gradients(self.responses, self.found)

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        assert isinstance(earlier, _TransientPieces)
        if not (self.found and earlier.found):
            return np.zeros_like(rows)

        def nearest(piece: Piece) -> int:
            gaps = [(each.kind != piece.kind, abs(each.time - piece.time)) for each in self.found]
            return gaps.index(min(gaps))

        return np.array([nearest(earlier.found[row]) for row in rows], np.intp)

    def refined(self) -> Pieces:
        finer, trusted = self.meter.converged(self.loop, self.context, _SEARCH_EFFORTS)
        if not trusted:
            return self
        change, size = finer.value - self.value, self.meter.magnitude(self.value)
        if not (
            change > _SAME * size or (finer.level > self.level and -change > _CONVERGED * size)
        ):
            return self
        self.context.memory["effort"] = max(finer.level, self.level)
        return finer

    def label(self, row: int) -> tuple[str | None, Any]:
        located = self.found and self.meter.unit and self.found[row].kind is not None
        return None, self.found[row].time if located else None

    def coverage(self) -> str:
        return "step responses until they died out"
