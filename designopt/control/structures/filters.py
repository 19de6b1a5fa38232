"""The filters of classical loop shaping."""

from functools import reduce
from typing import Any

import attrs
import numpy as np

from designopt._settings import between, count
from designopt.control.fields import whole
from designopt.control.linsys.matrices import Matrices, series, side_by_side
from designopt.control.structures.controllers import Adjustable, not_too_high
from designopt.control.structures.structure import GainClaim, Parameter, Sizing

_NOTCH_RANGE = 2.0  # the factor by which a notch may move from where the user put it
# Of the poles' damping. A narrower notch rings, and a wider one is a lag and a lead.
_NOTCH_WIDTHS = 0.01, 1.0
_BELOW_NYQUIST = 0.9  # closer to the Nyquist frequency, a filter's poles approach z = -1
_LEAD = 3.0  # of a first pole above the crossover, and a zero below; it gives 53 degrees
_ROLL_OFF = 10.0  # of a first cut-off above the crossover, where each order costs about 4 degrees


@attrs.define(eq=False, slots=False)
class Notch(Adjustable):
    """The filter (s^2 + 2 depth width w s + w^2) / (s^2 + 2 width w s + w^2), w = ``frequency``.

    Its gain is ``depth`` at ``frequency``, and 1 far from it. In discrete time it is Tustin's
    image, prewarped so that both stay true. Several signals each get the same filter.

    Parameters
    ----------
    omega : float
        About where the notch belongs, in rad/s, and below the Nyquist frequency.
    initial, bounds, fixed : dict, optional
        As for `StaticGain`. By default ``frequency`` stays within a factor of 2 of `omega`,
        ``depth`` between 0 and 1, and ``width`` between 0.01 and 1.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, IntegralGain, Notch, PeakGain, Series, tune
    >>> plant = control.tf(100, [1, 0.4, 100]) * control.tf(1, [1, 1])
    >>> limit = PeakGain("S", limit=1.4)
    >>> plain, notched = (tune(plant, each, IntegralGain(), constraints=limit, starts=1)
    ...                   for each in (PID("PI"), Series([PID("PI"), Notch(10)])))
    >>> notched.value > 2 * plain.value
    True
    """

    omega: float = attrs.field(validator=between(0))
    _gain_claim = GainClaim.NONE

    def defaults(self, plant: Sizing) -> dict[str, Parameter]:
        _require_square(self, plant)
        omega, nyquist = float(self.omega), _nyquist(plant)
        _require_below_nyquist(omega, plant, "omega of a Notch")
        highest = min(_NOTCH_RANGE * omega, max(_BELOW_NYQUIST * nyquist, (omega + nyquist) / 2))
        return {
            "frequency": Parameter(
                omega, scale=0.2 * omega, lower=omega / _NOTCH_RANGE, upper=highest
            ),
            "depth": Parameter(0.1, scale=0.2, lower=0, upper=1),
            "width": Parameter(0.3, lower=_NOTCH_WIDTHS[0], upper=_NOTCH_WIDTHS[1]),
        }

    def parameters(self, plant: Sizing) -> dict[str, Parameter]:
        parameters = _with_positive(super().parameters(plant), "frequency", "width")
        _require_below_nyquist(parameters["frequency"]._range()[1], plant, "frequency of a Notch")
        return parameters

    def build(self, plant: Sizing, /, frequency: float, depth: float, width: float) -> Matrices:
        reading = np.array([[0, 2 * width * (depth - 1)]])
        return _placed(_second_order(width)._replace(c=reading, d=np.eye(1)), frequency, plant)


@attrs.define(eq=False, slots=False)
class LowPass(Adjustable):
    """A Butterworth filter: its gain is 1 / sqrt(1 + (omega / ``frequency``)^(2 order)).

    In discrete time it is Tustin's image, prewarped at ``frequency``. Several signals each get the
    same filter. Unless a goal asks for roll-off, tuning moves the filter out of the way.

    Parameters
    ----------
    order : int
        The number of poles.
    initial, bounds, fixed : dict, optional
        As for `StaticGain`. By default ``frequency``, in rad/s, stays below 0.9 times the Nyquist
        frequency.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, IntegralGain, LowPass, PeakGain, Series, tune
    >>> limits = [PeakGain("S", limit=1.4), PeakGain("KS", band=(20, 1000), limit=0.01)]
    >>> design = tune(control.tf(1, [1, 3, 3, 1]), Series([PID("PI"), LowPass(2)]),
    ...               IntegralGain(), constraints=limits)
    >>> design.success, round(design.parameters["frequency_1"])
    (True, 3)
    """

    order: int = attrs.field(default=1, converter=whole, validator=[count(1), not_too_high])
    _gain_claim = GainClaim.NONE

    def defaults(self, plant: Sizing) -> dict[str, Parameter]:
        _require_square(self, plant)
        highest = _BELOW_NYQUIST * _nyquist(plant)
        first = min(_ROLL_OFF * plant.omega, highest / 2)
        return {"frequency": Parameter(first, lower=0, upper=highest)}

    def parameters(self, plant: Sizing) -> dict[str, Parameter]:
        parameters = _with_positive(super().parameters(plant), "frequency")
        _require_below_nyquist(parameters["frequency"]._range()[1], plant, "frequency of a LowPass")
        return parameters

    def build(self, plant: Sizing, /, frequency: float) -> Matrices:
        dampings = np.sin(np.pi * (np.arange(self.order // 2) + 0.5) / self.order)
        lag = Matrices(-np.eye(1), np.eye(1), np.eye(1), np.zeros((1, 1)))
        sections = [*map(_second_order, dampings), *[lag] * (self.order % 2)]
        return _placed(reduce(series, sections), frequency, plant)


@attrs.define(eq=False, slots=False)
class LeadLag(Adjustable):
    """The controller gain (s / zero + 1) / (s / pole + 1), with one input and one output.

    It is a lead if ``zero`` is below ``pole``, and otherwise a lag. Both are positive, in rad/s.
    In discrete time s stands for Tustin's 2 (z - 1) / (dt (z + 1)).

    Parameters
    ----------
    initial, bounds, fixed : dict, optional
        As for `StaticGain`. In a `Series` with another gain, ``fixed={"gain": 1}`` leaves the
        scale to that one.

    Examples
    --------
    >>> import control
    >>> from designopt.control import LeadLag, PeakGain, tune
    >>> lead = LeadLag(bounds={"zero": (1, None), "pole": (None, 10)})
    >>> round(tune(control.tf(1, [1, 0, 0]), lead, PeakGain("T")).value, 3)    # 11 / 9
    1.222
    """

    @property
    def _gain_claim(self) -> GainClaim:  # type: ignore[override]
        return GainClaim.NONE if "gain" in self.fixed else GainClaim.SPARE

    def defaults(self, plant: Sizing) -> dict[str, Parameter]:
        if plant.gain.size != 1:
            raise ValueError(
                f"LeadLag has one input and one output, but the plant needs {plant.nmeas} and "
                f"{plant.ncon}; use Decentralised"
            )
        return {
            "gain": Parameter(plant.gain[0, 0] / _LEAD),
            "zero": Parameter(plant.omega / _LEAD, lower=0),
            "pole": Parameter(plant.omega * _LEAD, lower=0),
        }

    def parameters(self, plant: Sizing) -> dict[str, Parameter]:
        return _with_positive(super().parameters(plant), "zero", "pole")

    def build(self, plant: Sizing, /, gain: float, zero: float, pole: float) -> Matrices:
        direct = gain * pole / zero
        system = Matrices(*np.reshape([-pole, pole, gain - direct, direct], (4, 1, 1)))
        return _tustin(system, plant.dt / 2) if plant.dt else system


def _second_order(damping: Any) -> Matrices:
    """Return 1 / (s^2 + 2 damping s + 1), whose states are its output and that one's slope."""
    a = np.array([[0, 1], [-1, -2 * damping]])
    return Matrices(a, np.eye(2, 1, -1), np.eye(1, 2), np.zeros((1, 1)))


def _placed(prototype: Matrices, frequency: Any, plant: Sizing) -> Matrices:
    """Return, for each signal, a filter that does at `frequency` what the prototype does at 1."""
    if plant.dt:
        system = _tustin(prototype, np.tan(frequency * plant.dt / 2))
    else:
        system = prototype._replace(a=frequency * prototype.a, b=frequency * prototype.b)
    return side_by_side([system] * plant.ncon)


def _tustin(system: Matrices, half_step: Any) -> Matrices:
    """Substitute s = (z - 1) / (half_step (z + 1))."""
    a, b, c, d = system
    unit = np.eye(len(a))
    inverse = np.linalg.inv(unit - half_step * a)
    drive = half_step * inverse @ b
    return Matrices(2 * inverse - unit, 2 * drive, c @ inverse, d + c @ drive)


def _nyquist(plant: Sizing) -> float:
    return np.pi / plant.dt if plant.dt else np.inf


def _with_positive(parameters: dict[str, Parameter], *names: str) -> dict[str, Parameter]:
    for name in names:
        least, first = parameters[name]._range()[0], float(parameters[name].initial)
        if least < 0 or first <= 0:
            raise ValueError(
                f"{name} must be positive, and its lower bound not negative, "
                f"got {min(least, first):g}"
            )
    return parameters


def _require_below_nyquist(omega: float, plant: Sizing, what: str) -> None:
    if plant.dt and omega >= _nyquist(plant):
        raise ValueError(
            f"{what} must stay below the Nyquist frequency, {_nyquist(plant):.6g} rad/s, "
            f"got {omega:.6g}"
        )


def _require_square(structure: Adjustable, plant: Sizing) -> None:
    if plant.nmeas != plant.ncon:
        raise ValueError(
            f"{type(structure).__name__} has as many outputs as inputs, but the plant needs "
            f"{plant.ncon} and {plant.nmeas}; put it in a Series with a controller"
        )
