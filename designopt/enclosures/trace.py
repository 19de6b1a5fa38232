"""What one call of a function on traced arrays has seen and decided."""

from collections.abc import Hashable, Sequence
from typing import NoReturn

import numpy as np

from designopt._arrays import Array
from designopt.enclosures.basis import Basis
from designopt.enclosures.taylor import Taylor

# A loop that waits for a traced value to converge may never end.
_MOST_DECISIONS = 10_000


class UntraceableError(TypeError):
    """The function does something for which no guaranteed bound can be given."""


class Trace:
    """One path through a function, for a batch of boxes.

    Where Python needs a plain truth value and the boxes disagree, or one box holds both cases, the
    trace takes one branch and notes the other in `alternatives`, to be run in its turn.

    Attributes
    ----------
    alive : ndarray of bool
        The boxes in which some point may take this path.
    undefined : ndarray of bool
        The boxes in which the path depended on a value that may be undefined.
    doubt : ndarray, shape (coordinates, 1, boxes)
        Each coordinate's part in the conditions that a box did not decide.
    largest : int
        The most elements in any array so far.
    in_objects : bool
        Whether NumPy has put traced numbers in an array of objects.
    """

    def __init__(self, basis: Basis, boxes: int, script: Sequence[bool] = ()) -> None:
        self.basis, self.script = basis, script
        self.alive, self.undefined = np.ones(boxes, bool), np.zeros(boxes, bool)
        self.doubt = np.zeros((basis.dimension, 1, boxes))
        self.decisions: list[bool] = []
        self.alternatives: list[list[bool]] = []
        self.largest = 1
        self.in_objects = self.finished = False
        self.refusal: UntraceableError | None = None
        self._answers: dict[Hashable, Array] = {}

    def refuse(self, what: str, advice: str) -> NoReturn:
        """Raise the refusal, and keep it in case the function catches it."""
        error = UntraceableError(f"{what} cannot be enclosed. {advice}")
        self.refusal = self.refusal or error
        raise error

    def decide(self, conditions: Taylor, key: Hashable) -> Array:
        """Return the truth of some conditions on this path. The same `key` has the same answer."""
        if key not in self._answers:
            elements = np.arange(len(conditions.remainder))[:, None]
            self._answers[key] = np.array(
                [self._branch(conditions.take(i)) for i in elements], bool
            )
        return self._answers[key]

    def _branch(self, condition: Taylor) -> bool:
        if len(self.decisions) == _MOST_DECISIONS:
            self.refuse("A loop that ends on a traced value", "Give it a fixed number of steps.")
        low, high = condition.bounds[:, 0]
        self.undefined |= self.alive & np.isnan(low)
        may_hold, may_fail = self.alive & (high == 1), self.alive & (low == 0)
        if len(self.decisions) < len(self.script):
            choice = self.script[len(self.decisions)]
        elif (choice := bool(may_hold.any())) and may_fail.any():
            self.alternatives.append([*self.decisions, False])
        self.doubt += condition.shares * (may_hold & may_fail | np.isnan(low))
        self.alive = may_hold if choice else may_fail
        self.decisions.append(choice)
        return choice
