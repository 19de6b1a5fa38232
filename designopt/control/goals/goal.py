"""What a design goal is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt import Context, Pieces
from designopt._arrays import Array, jacobian_matrix, real_vector
from designopt._settings import Configurable
from designopt.control.fields import FINITE_OR_NONE
from designopt.control.goals.meter import LoopPieces, Meter
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.kinds import Opening
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import PlantModel
from designopt.control.structures.variables import Variables
from designopt.problems.derivatives.jacobian_check import wrong_entries

_WRONG = 1e-4  # the relative error at which a gradient is wrong, and not merely inexact
_CLOSE_BY = 1e-4  # relative to a parameter's size


class Goal(Configurable, ABC):
    """Something to measure on a stable closed loop. Subclass it and define `values`.

    `gradients` is optional. The built-in goals have both, so yours can be made from them.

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
        """Return a fixed number of values, each smooth in the parameters; the worst one counts."""

    def gradients(self, loop: Loop) -> ArrayLike | None:
        """Return the gradients of `values` in ``loop.x``, shape (len(values), len(loop.x)).

        `Loop.response_gradient`, `step_gradient`, `pole_gradient` and `parameter_gradient` give the
        parts. The default, None, asks for differences, as does overriding `values` alone.
        """
        return None

    def _title(self) -> str:
        return type(self).__name__

    def _meter(self, model: PlantModel) -> Meter:
        """Prepare for one plant, or raise ValueError if the goal cannot be computed for it."""
        return ValuesMeter(self)

    def _opening(self, model: PlantModel, variables: Variables) -> Opening | None:
        """Return the part of a diagram that the goal sees, if it cuts some signals."""
        return None

    def _extent(self, model: PlantModel) -> Channel | None:
        """Return a channel on whose paths lies all that the goal depends on, if there is one."""
        return None

    def _conditions(self) -> str:
        return ""


@attrs.frozen(eq=False)
class ValuesMeter(Meter):
    """Measures a goal through `Goal.values` and `Goal.gradients` alone."""

    goal: Goal

    def values(self, loop: Loop) -> Array:
        """Return the goal's values, checked, and negated if more is better."""
        values = real_vector(self.goal.values(loop), self._named("values"))
        return -values if self.goal.maximise else values

    def gradients(self, loop: Loop, count: int) -> Array | None:
        """Return the gradients of the `count` values, if the goal gives them."""
        # Gradients that were written for the values of a parent class are not these values'.
        order = [vars(each) for each in type(self.goal).__mro__]
        nearest = next(each for each in order if "values" in each or "gradients" in each)
        if "gradients" not in nearest or (given := self.goal.gradients(loop)) is None:
            return None
        matrix = jacobian_matrix(given, (count, loop.x.size), self._named("gradients"))
        return -matrix if self.goal.maximise else matrix

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        pieces = _ValuesPieces(self, loop, context)
        count = context.memory.setdefault("count", pieces.values.size)
        if pieces.values.size != count:
            raise ValueError(
                f"{self._named('values')} must always return {count} numbers, "
                f"got {pieces.values.size}"
            )
        return pieces

    def objection(self, loop: Loop, rtol: float = _WRONG) -> str:
        pieces = self.pieces(loop, Context(loop.variables.lower, loop.variables.upper))
        if not loop.x.size or self.gradients(loop, pieces.values.size) is None:
            return ""
        if not (wrong := wrong_entries(pieces, np.arange(pieces.values.size), rtol)):
            return ""
        entry, sign = wrong[0], -1 if self.goal.maximise else 1
        return (
            f"{self._named('gradients')} gives {sign * entry.given + 0:.6g} for value "
            f"{entry.point or 0} and {loop.variables.labels[entry.column]}, where differences give "
            f"{sign * entry.estimated + 0:.6g}"
        )

    def defined_around(self, loop: Loop) -> bool:
        variables = loop.variables
        steps = np.diag(_CLOSE_BY * np.maximum(np.abs(loop.x), variables.scale))
        points = np.clip(loop.x + np.r_[steps, -steps], variables.lower, variables.upper)
        others = (loop.moved(x) for x in points)
        return all(self.values(other).max() < np.inf for other in others if other.stable)

    def _named(self, method: str) -> str:
        return f"{type(self.goal).__name__}.{method}"


class _ValuesPieces(LoopPieces):
    def __init__(self, meter: ValuesMeter, loop: Loop, context: Context) -> None:
        super().__init__(loop, meter.values(loop), context)
        self.meter = meter

    def values_on(self, loop: Loop) -> Array:
        return self.meter.values(loop)

    def differentiate(self) -> Any:
        given = self.meter.gradients(self.loop, self.values.size)
        return super().differentiate() if given is None else given

    def label(self, row: int) -> tuple[str | None, Any]:
        return None, row if self.values.size > 1 else None


@attrs.define(eq=False, slots=False)
class BuiltIn(Goal):
    """A worst case over frequencies, times or poles, whose `Meter` finds all the peaks."""

    limit: float | None = attrs.field(default=None, kw_only=True, validator=FINITE_OR_NONE)
    name: str | None = attrs.field(default=None, kw_only=True)
    plants: Sequence[int] | None = attrs.field(default=None, kw_only=True)

    def values(self, loop: Loop) -> Array:
        """Return the goal's value on a stable loop, as a vector of one number."""
        seen = self._seen(loop)
        stable = seen is loop or seen.stable
        value = self._meter(seen.model).verified(seen)[0] if stable else np.inf
        return np.array([-value if self.maximise else value])

    def gradients(self, loop: Loop) -> Array:
        """Return the gradient of that value, at the peak where it is reached."""
        loop = self._seen(loop)
        pieces = self._meter(loop.model).pieces(loop, Context.unbounded(loop.x.size)).refined()
        gradient = pieces.gradients(pieces.values.argmax(0, keepdims=True))
        return -gradient if self.maximise else gradient

    def _seen(self, loop: Loop) -> Loop:
        opening = self._opening(loop.model, loop.variables)
        return loop if opening is None else opening.of(loop)


def _overrides_values(goal: Goal) -> bool:
    return isinstance(goal, BuiltIn) and type(goal).values is not BuiltIn.values


def opening_of(goal: Goal, model: PlantModel, variables: Variables) -> Opening | None:
    """Return the part of a diagram for which to prepare a goal; None for the whole."""
    return None if _overrides_values(goal) else goal._opening(model, variables)


def extent_of(goal: Goal, model: PlantModel) -> Channel | None:
    """Return the signals that a goal looks at, if they are known."""
    return None if _overrides_values(goal) else goal._extent(model)


def meter_of(goal: Goal, model: PlantModel) -> Meter:
    """Prepare a goal for a plant. A subclass that overrides `values` is taken at its word."""
    return ValuesMeter(goal) if _overrides_values(goal) else goal._meter(model)


def title_of(goal: Goal) -> str:
    """Return what reports call a goal."""
    return goal.name or goal._title() + goal._conditions()
