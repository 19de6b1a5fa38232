"""A goal prepared for one plant, and its pieces."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from designopt import Context, Pieces
from designopt._arrays import Array
from designopt.control.loops.loop import Loop


class Measurement(NamedTuple):
    """A goal's value, of which less is better, and where it is reached.

    If the value is only an upper bound, `attained` is a lower one.
    """

    value: float
    point: Any
    attained: float | None = None


class Meter(ABC):
    """A goal prepared for one plant."""

    unit = ""  # of the points in the pieces' labels
    of_plant = True  # False if it looks at the controller alone
    robust = False  # True if it allows for the plant's unmodelled dynamics
    accuracy = 0.0  # the share by which the pieces may round off a kink
    size = 1.0  # of a large change of the value, for a goal whose limit is zero
    strict = False  # True if a limit of zero must not even be reached
    trusted = False  # True if its thorough search is dear, and seldom finds more than `pieces`

    @abstractmethod
    def pieces(self, loop: Loop, context: Context) -> Pieces:
        """Return pieces of which less is better: the goal's values, negated if it is maximised."""

    def verified(self, loop: Loop) -> tuple[float, Any]:
        """Return the largest piece after the most thorough search, and where it is."""
        pieces = self.pieces(loop, Context.unbounded(loop.x.size)).refined()
        return pieces.value, pieces.label(int(pieces.values.argmax()))[1]

    def measurement(self, loop: Loop) -> Measurement:
        """Return what the verdict reports. It may cost far more than `verified`."""
        return Measurement(*self.verified(loop))

    def objection(self, loop: Loop) -> str:
        """Return why the derivatives that led to this loop cannot be trusted, if they cannot."""
        return ""

    def degeneracy(self, loop: Loop) -> str:
        """Return how this loop gets its value in a way that has no optimum, if it does."""
        return ""

    def shortfall(self, loop: Loop) -> str:
        """Return a sentence on how this loop misses the goal, if the value does not show that."""
        return ""

    def why_infinite(self, loop: Loop) -> str:
        """Return a sentence on why the value is infinite, if that is known."""
        return ""

    def cautions(self, loop: Loop) -> list[str]:
        """Return sentences on how the value, or the limit, may mislead."""
        return []

    def defined_around(self, loop: Loop) -> bool:
        """Return whether the goal has a value on the stable loops close to this one."""
        return True


class LoopPieces(Pieces):
    """Pieces that can be evaluated on any loop, and are undefined on an unstable one."""

    def __init__(self, loop: Loop, values: Array, context: Context) -> None:
        super().__init__(loop.x, values, context)
        self.loop = loop

    @abstractmethod
    def values_on(self, loop: Loop) -> Array:
        """Return these same pieces for another loop."""

    def values_at(self, x: Array) -> Array:
        loop = self.loop.moved(x)
        return self.values_on(loop) if loop.stable else np.full(self.values.size, np.nan)
