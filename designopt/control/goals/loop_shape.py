"""A target for the loop gain."""

from collections.abc import Callable
from typing import Any

import attrs
import control
import numpy as np

from designopt import Context, Pieces
from designopt._arrays import Array
from designopt.control.goals.gain_meter import GainMeter
from designopt.control.goals.meter import Meter
from designopt.control.goals.signals import AtBreak
from designopt.control.goals.weights import Weighting
from designopt.control.linsys.matrices import balanced
from designopt.control.linsys.realisation import realise
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import PlantModel
from designopt.problems.maximum import Stacked

_NEGLIGIBLE = 1e-11  # of the terms of a Markov parameter: round-off in one that is zero


def _check_target(_: Any, field: Any, target: Any) -> None:
    model = isinstance(target, control.StateSpace | control.TransferFunction)
    if not callable(target) or (isinstance(target, control.InputOutputSystem) and not model):
        raise TypeError(
            f"target must be a StateSpace, a TransferFunction such as crossover / s, or a function "
            f"of omega, got {target!r:.60}"
        )
    if model and not target.issiso():
        raise ValueError(
            f"target must have one input and one output, which serve all the loops, got shape "
            f"{(target.noutputs, target.ninputs)}"
        )


@attrs.define(eq=False, slots=False)
class LoopShape(AtBreak):
    """How far the loop gain is from a target: the larger of the peaks of target S and T / target.

    Where the target is large, a value of at most g keeps the loop gain above about target / g.
    Where it is small, it keeps it below about g target. Near the target's crossover it bounds the
    peaks of S and T, and so gives margins. A loop gain equal to ``crossover / s`` has the value 1.

    Parameters
    ----------
    target : system or function of omega
        With one input and one output; only its gain counts. It may be continuous for a discrete
        design. With several loops it applies to the singular values.
    at, opened
        Where the loop is broken, and which signals are cut, as for `DiskMargin`.
    limit, name, plants
        As for `Goal`; `limit` is the most that is allowed.

    References
    ----------
    S. Skogestad and I. Postlethwaite, Multivariable Feedback Control, 2nd ed., Wiley, 2005.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, LoopShape, tune
    >>> s = control.tf("s")
    >>> design = tune(1 / (s + 1), PID("I"), LoopShape(0.1 / s))
    >>> round(design.value, 4), round(design.parameters["ki"], 4)
    (1.0, 0.1)
    """

    target: Any = attrs.field(validator=_check_target)

    def _title(self) -> str:
        return "loop shape" + self._place()

    def _meter(self, model: PlantModel) -> Meter:
        def meter(channel: Any, weight: Any, product: str) -> GainMeter:
            weighting = Weighting(channel, weight, None, model.dt, "target")
            weighting.product = product
            return GainMeter(model, channel, weighting, None)

        return ShapeMeter(
            meter(self._sensitivity(model), self.target, "target S"),
            meter(self._complementary(model), _reciprocal(self.target), "T / target"),
        )


def _reciprocal(target: Any) -> Any:
    if not isinstance(target, control.LTI):
        return _Reciprocal(target)
    ratio = control.tf(target)
    top, bottom = ratio.num[0][0], ratio.den[0][0]
    if isinstance(target, control.StateSpace):
        # The conversion leaves round-off where the leading coefficients should vanish.
        top = top[-max(len(bottom) - _relative_degree(target), 1) :]
    if not top.any():
        raise ValueError("target must not be zero")
    return control.tf(bottom, top, target.dt)


def _relative_degree(system: control.StateSpace) -> int:
    a, b, c, d = balanced(realise(system, "target"))
    if d.any():
        return 0
    for degree in range(1, len(a) + 1):
        if np.abs(c @ b).item() > _NEGLIGIBLE * np.linalg.norm(c) * np.linalg.norm(b):
            return degree
        b = a @ b
    return len(a)


@attrs.frozen
class _Reciprocal:
    function: Callable[[Array], Any]

    def __call__(self, omega: Array) -> Array:
        values = np.asarray(self.function(omega))
        if values.ndim > 1 or not values.all():
            raise ValueError("target must return one number, other than zero, for each frequency")
        return 1 / values


@attrs.frozen(eq=False)
class ShapeMeter(Meter):
    """The larger of two weighted peaks, which bound the loop gain from `below` and `above`."""

    below: GainMeter
    above: GainMeter
    unit = "rad/s"

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        meters = enumerate((self.below, self.above))
        return Stacked([meter.pieces(loop, context.child(k)) for k, meter in meters], context)

    def verified(self, loop: Loop) -> tuple[float, Any]:
        return max(self.below.verified(loop), self.above.verified(loop), key=lambda each: each[0])

    def why_infinite(self, loop: Loop) -> str:
        value, omega = self.below.verified(loop)
        if value < np.inf:
            return "The target has a zero that the loop gain lacks, so T / target has no bound."
        if omega:
            return f"The target has a pole at {omega:.4g} rad/s that the loop gain lacks."
        return "The target has more integrators than the loop gain, so target S has no bound."
