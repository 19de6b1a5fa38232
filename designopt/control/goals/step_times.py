"""Overshoot, rise time and settling time."""

import copy
from typing import Any

import attrs

from designopt._settings import between
from designopt.control.goals.meter import Meter
from designopt.control.goals.signals import OnChannel
from designopt.control.goals.step_time_meters import OvershootMeter, RiseMeter, SettlingMeter
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.plant_model import Capability, PlantModel


@attrs.define(eq=False, slots=False)
class _OfTracking(OnChannel):
    """A goal on a step response, whose channel is "T" unless signals are named."""

    def _named(self) -> OnChannel:
        if self.channel is None and self.inputs is None and self.outputs is None:
            named = copy.copy(self)
            named.channel = "T"
            return named
        return self

    def _extent(self, model: PlantModel) -> Channel:
        return self._named()._channel(model)

    def _stepped(self, model: PlantModel) -> Channel:
        model.require(Capability.STEP_RESPONSE, type(self).__name__)
        return self._named()._channel(model)


@attrs.define(eq=False, slots=False)
class Overshoot(_OfTracking):
    """How far a step response passes its final value, as a share of it: max y(t) / y(inf) - 1.

    In a MIMO channel each input is stepped in turn, and the worst counts. The output that is
    measured is the one with the largest final value, which must not be zero.

    Parameters
    ----------
    channel : str, optional
        As for `PeakGain`. The default is "T", unless `inputs` or `outputs` are given.
    inputs, outputs, at, opened, limit, name, plants
        As for `PeakGain`.

    Examples
    --------
    >>> import control
    >>> from designopt.control import Overshoot, tune
    >>> round(tune(control.tf(1, [1, 1, 0]), control.tf(1, 1), Overshoot()).value, 6)
    0.163034
    """

    def _title(self) -> str:
        return f"overshoot of {self._named()._signals()}"

    def _meter(self, model: PlantModel) -> Meter:
        return OvershootMeter(self._stepped(model), self._title(), self.limit)


@attrs.define(eq=False, slots=False)
class RiseTime(_OfTracking):
    """The time from when a step response first reaches 10% of its final value until it does 90%.

    In discrete time the samples are joined by straight lines.

    Parameters
    ----------
    channel, inputs, outputs, at, opened, limit, name, plants
        As for `Overshoot`, which also says how a MIMO channel is measured.

    Examples
    --------
    >>> import control
    >>> from designopt.control import RiseTime, tune
    >>> round(tune(control.tf(1, [1, 0]), control.tf(1, 1), RiseTime()).value, 6)    # log 9
    2.197225
    """

    def _title(self) -> str:
        return f"rise time of {self._named()._signals()}"

    def _meter(self, model: PlantModel) -> Meter:
        return RiseMeter(self._stepped(model), self._title())


@attrs.define(eq=False, slots=False)
class SettlingTime(_OfTracking):
    """The time from which a step response stays close to its final value.

    In a MIMO channel each input is stepped in turn, and every output must settle. In discrete time
    the value is the time of a sample. It jumps when a peak leaves the band, so a tuned response
    keeps its later peaks inside by a ten-thousandth of the band.

    Parameters
    ----------
    channel, inputs, outputs, at, opened, limit, name, plants
        As for `Overshoot`.
    tolerance : float
        Half the band's width, as a share of the largest final value. If the outputs return to zero,
        as after a load step, it is a share of their largest distance from it.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, SettlingTime, tune
    >>> design = tune(control.tf(1, [1, 1]), PID("I"), SettlingTime(), starts=1)
    >>> round(design.value, 2), design.loops[0].step("T", range(30)).max().round(3).item()
    (5.62, 1.02)
    """

    tolerance: Any = attrs.field(default=0.02, kw_only=True, validator=between(0, 1))

    def _title(self) -> str:
        return f"{100 * self.tolerance:g}% settling time of {self._named()._signals()}"

    def _meter(self, model: PlantModel) -> Meter:
        return SettlingMeter(self._stepped(model), self._title(), band=float(self.tolerance))
