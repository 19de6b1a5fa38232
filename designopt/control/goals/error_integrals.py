"""Integrals of a step response's distance from its final value."""

from typing import ClassVar

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.control.goals.meter import Meter
from designopt.control.goals.signals import OnChannel
from designopt.control.goals.traces import Reading, Responses
from designopt.control.goals.transient_meter import Piece, TransientMeter
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability, PlantModel
from designopt.control.loops.steps import Doubt

_MOTIONLESS = 0.01  # of its final value: a response that stays closer has no transient to speak of


@attrs.define(eq=False, slots=False)
class _ErrorIntegral(OnChannel):
    _form: ClassVar[tuple[str, int, int]]  # its name, and the powers of the distance and of time

    def _title(self) -> str:
        return f"{self._form[0]} of {self._signals()}"

    def _meter(self, model: PlantModel) -> Meter:
        model.require(Capability.STEP_RESPONSE, type(self).__name__)
        return IntegralMeter(self._channel(model), self._title(), *self._form[1:])


@attrs.define(eq=False, slots=False)
class IAE(_ErrorIntegral):
    """The integral of abs(y(t) - y(inf)) over all time, for the response y to a unit step.

    It is summed over the entries of a MIMO channel, and in discrete time it is dt times the sum
    over the samples. An offset does not count, so use it with integral action.

    Parameters
    ----------
    channel : str, optional
        As for `PeakGain`: "GS" for a load step, "S" for a step in the set point.
    inputs, outputs, at, opened, limit, name, plants
        As for `PeakGain`.

    Examples
    --------
    >>> import control
    >>> from designopt.control import IAE, PID, PeakGain, Plant, tune
    >>> plant = Plant(control.tf(1, [1, 1]), delay=1.0)
    >>> design = tune(plant, PID("PI"), IAE("GS"), constraints=PeakGain("S", limit=1.59), starts=1)
    >>> round(design.value, 2)
    2.02
    """

    _form = "IAE", 1, 0


@attrs.define(eq=False, slots=False)
class ISE(_ErrorIntegral):
    """The integral of (y(t) - y(inf))^2 over all time, for the response y to a unit step.

    Parameters
    ----------
    channel, inputs, outputs, at, opened, limit, name, plants
        As for `IAE`, which also says how entries and samples are summed.

    Examples
    --------
    >>> import control
    >>> from designopt.control import ISE, tune
    >>> round(tune(control.tf(1, [1, 0]), control.tf(1, 1), ISE("S")).value, 6)
    0.5
    """

    _form = "ISE", 2, 0


@attrs.define(eq=False, slots=False)
class ITAE(_ErrorIntegral):
    """The integral of t abs(y(t) - y(inf)) over all time, for the response y to a unit step.

    Parameters
    ----------
    channel, inputs, outputs, at, opened, limit, name, plants
        As for `IAE`, which also says how entries and samples are summed.

    References
    ----------
    D. Graham and R. C. Lathrop, "The synthesis of optimum transient response: criteria and standard
    forms", Transactions of the AIEE, Part II, 72 (1953).

    Examples
    --------
    >>> import control
    >>> from designopt.control import ITAE, tune
    >>> round(tune(control.tf(1, [1, 0]), control.tf(2, 1), ITAE("S")).value, 6)
    0.25
    """

    _form = "ITAE", 1, 1


@attrs.frozen(eq=False)
class IntegralMeter(TransientMeter):
    """Integrates t^`time_power` abs(distance)^`power` by Gauss's rule between changes of sign."""

    power: int
    time_power: int

    def _rule(self, responses: Responses) -> tuple[Array, Array, Array]:
        times, weights, distances = responses.quadrature
        return times, (weights * times**self.time_power)[:, None, None], distances

    def read(self, responses: Responses) -> list[Piece]:
        _, weights, distances = self._rule(responses)
        return [Piece(Reading(float(np.sum(weights * np.abs(distances) ** self.power))))]

    def gradients(self, responses: Responses, pieces: list[Piece]) -> Array:
        times, weights, distances = self._rule(responses)
        slopes = weights * (np.sign(distances) if self.power == 1 else 2 * distances)
        moving = responses.transient.summed_gradient(times, slopes)
        return (moving - np.tensordot(slopes.sum(axis=0), responses.final_gradient))[None]

    def cautions(self, loop: Loop) -> list[str]:
        responses = Responses(loop, self.channel, 0, thorough=False)
        if not responses.size < _MOTIONLESS * (offset := np.abs(responses.final).max()):
            return []
        return [
            f"An offset does not count in the {self.title}, and the response just stays at "
            f"{offset:.3g}: use integral action, or limit the gain at low frequency."
        ]

    def spread(self, responses: Responses, value: float, doubt: Doubt) -> float:
        if doubt.time >= responses.times[-1]:
            return np.inf if doubt.size > responses.size / 2 > 0 else 0.0  # if it never died out
        times, weights, distances = self._rule(responses)
        weights, sizes = (np.abs(each[times >= doubt.time]) for each in (weights, distances))
        return float(np.sum(weights * ((sizes + doubt.size) ** self.power - sizes**self.power)))
