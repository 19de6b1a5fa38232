"""What a design goal is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt import Context, Pieces
from designopt._arrays import Array, real_vector
from designopt.control.fields import number
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import PlantModel


class Goal(ABC):
    """Something to measure on a stable closed loop. Subclass it and define `values`.

    Any goal can be an objective of `tune` or, given a limit, a hard constraint.

    Attributes
    ----------
    maximise : bool
        Whether more is better. The goal's value is then the smallest of `values`, and `limit` a
        lower limit; otherwise it is the largest, and `limit` an upper one.
    limit : float or None
    name : str or None
        What reports call the goal.
    plants : sequence of int, or None
        The plants to which it applies, by position; None for all. All must be stable anyway.

    Examples
    --------
    >>> import control
    >>> from designopt.control import DecayRate, Goal, StaticGain, tune
    >>> class Effort(Goal):
    ...     limit = 9.0
    ...     def values(self, loop):
    ...         return loop.parameters["gain"].ravel() ** 2
    >>> design = tune(control.tf(1, [1, -1]), StaticGain(), DecayRate(), constraints=Effort())
    >>> round(design.value, 6)
    2.0
    """

    maximise: bool = False
    limit: float | None = None
    name: str | None = None
    plants: Sequence[int] | None = None

    @abstractmethod
    def values(self, loop: Loop) -> ArrayLike:
        """Return a fixed number of values, each smooth in the parameters; the worst one counts.

        They are differentiated by differences.
        """

    def _title(self) -> str:
        return type(self).__name__

    def _meter(self, model: PlantModel) -> "Meter":
        """Prepare for one plant, or raise ValueError if the goal cannot be computed for it."""
        return _ValuesMeter(self)


class Meter(ABC):
    """A goal prepared for one plant."""

    unit = ""  # of the points in the pieces' labels
    of_plant = True  # False if it looks at the controller alone
    of_closed_loop = True  # False if it may look at the controller itself
    size = 1.0  # of a large change of the value, for a goal whose limit is zero

    @abstractmethod
    def pieces(self, loop: Loop, context: Context) -> Pieces:
        """Return pieces of which less is better: the goal's values, negated if it is maximised."""

    def verified(self, loop: Loop) -> tuple[float, Any]:
        """Return the largest piece after the most thorough search, and where it is."""
        pieces = self.pieces(loop, Context.unbounded(loop.x.size)).refined()
        return pieces.value, pieces.label(int(pieces.values.argmax()))[1]

    def frequencies(self) -> Array:
        """Return frequencies that the goal itself singles out, as hints for the starts."""
        return np.zeros(0)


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


@attrs.frozen(eq=False)
class _ValuesMeter(Meter):
    goal: Goal
    of_closed_loop = False

    def values(self, loop: Loop) -> Array:
        values = real_vector(self.goal.values(loop), f"{type(self.goal).__name__}.values")
        return -values if self.goal.maximise else values

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        pieces = _UserPieces(self, loop, context)
        count = context.memory.setdefault("count", pieces.values.size)
        if pieces.values.size != count:
            raise ValueError(
                f"{type(self.goal).__name__}.values must always return {count} numbers, "
                f"got {pieces.values.size}"
            )
        return pieces


class _UserPieces(LoopPieces):
    def __init__(self, meter: _ValuesMeter, loop: Loop, context: Context) -> None:
        super().__init__(loop, meter.values(loop), context)
        self.meter = meter

    def values_on(self, loop: Loop) -> Array:
        return self.meter.values(loop)

    def label(self, row: int) -> tuple[str | None, Any]:
        return None, row if self.values.size > 1 else None


@attrs.frozen(eq=False, slots=False)
class BuiltIn(Goal):
    """A goal with a `Meter` of its own, and so with analytic gradients."""

    limit: float | None = attrs.field(default=None, kw_only=True, validator=number())
    name: str | None = attrs.field(default=None, kw_only=True)
    plants: Sequence[int] | None = attrs.field(default=None, kw_only=True)

    def values(self, loop: Loop) -> Array:
        """Return the goal's value on a stable loop, as a vector of one number."""
        value = self._meter(loop.model).verified(loop)[0]
        return np.array([-value if self.maximise else value])


def meter_of(goal: Goal, model: PlantModel) -> Meter:
    """Prepare a goal for a plant. A subclass that overrides `values` is taken at its word."""
    if isinstance(goal, BuiltIn) and type(goal).values is not BuiltIn.values:
        return _ValuesMeter(goal)
    return goal._meter(model)


def title_of(goal: Goal) -> str:
    """Return what reports call a goal."""
    return goal.name or goal._title()
