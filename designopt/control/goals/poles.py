"""Goals on the closed-loop poles."""

from typing import Any, Literal

import attrs
import numpy as np
from scipy.optimize import linear_sum_assignment

from designopt import Context, Pieces
from designopt._arrays import Array, Rows
from designopt.control.goals.goal import BuiltIn
from designopt.control.goals.meter import LoopPieces, Meter
from designopt.control.linsys.response import continuous_poles
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability, PlantModel

_MOST = 24  # poles that are pieces; the others are too far inside to matter to a step


@attrs.define(eq=False, slots=False)
class DecayRate(BuiltIn):
    """The smallest decay rate of the closed-loop poles: -Re s, or -log|z| / dt. More is better.

    Parameters
    ----------
    limit, name, plants
        As for `Goal`; `limit` is the least that is allowed.

    Examples
    --------
    >>> import control
    >>> from designopt.control import DecayRate, Damping, StaticGain, tune
    >>> plant = control.tf(1, [1, 2, 0])
    >>> design = tune(plant, StaticGain(), Damping(), constraints=DecayRate(limit=0.5))
    >>> bool(design.loops[0].poles.real.max() <= -0.5)
    True
    """

    maximise = True

    def _title(self) -> str:
        return "decay rate"

    def _meter(self, model: PlantModel) -> Meter:
        model.require(Capability.POLES, type(self).__name__)
        return PoleMeter()


@attrs.define(eq=False, slots=False)
class Damping(BuiltIn):
    """The smallest damping ratio of the closed-loop poles, -Re s / |s|. More is better.

    In discrete time s is log(z) / dt.

    Parameters
    ----------
    limit, name, plants
        As for `Goal`; `limit` is the least that is allowed.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, Damping, IntegralGain, tune
    >>> design = tune(control.tf(1, [1, 2]), PID("I"), IntegralGain(),
    ...               constraints=Damping(limit=0.5))
    >>> round(design.value, 5)    # s^2 + 2 s + 4
    4.0
    """

    maximise = True

    def _title(self) -> str:
        return "damping"

    def _meter(self, model: PlantModel) -> Meter:
        model.require(Capability.POLES, type(self).__name__)
        return PoleMeter("damping")


@attrs.define(eq=False, slots=False)
class PoleFrequency(BuiltIn):
    """The largest natural frequency |s| of the closed-loop poles, in rad/s. Less is better.

    A limit keeps the loop from being fast where the model is poor. Every pole counts, even those
    that stem from the plant's fast modes or a derivative's filter. In discrete time s is
    log(z) / dt, so the poles near z = 0 that a delay often leaves are beyond the Nyquist frequency.

    Parameters
    ----------
    limit, name, plants
        As for `Goal`.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, IntegralGain, PoleFrequency, tune
    >>> design = tune(control.tf(1, [1, 2]), PID("I"), IntegralGain(),
    ...               constraints=PoleFrequency(limit=3))
    >>> round(design.value, 5)    # s^2 + 2 s + 9
    9.0
    """

    def _title(self) -> str:
        return "pole frequency"

    def _meter(self, model: PlantModel) -> Meter:
        model.require(Capability.POLES, type(self).__name__)
        return PoleMeter("frequency")


@attrs.frozen(eq=False)
class PoleMeter(Meter):
    """Measures Re s, Re s / |s| or |s| of the poles. The loop need not be stable."""

    measure: Literal["growth", "damping", "frequency"] = "growth"
    unit = "pole"

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        return _PolePieces(self, loop, context)

    def values(self, poles: Array, dt: float) -> Array:
        """Return the measure of each pole."""
        s = continuous_poles(poles, dt)
        if self.measure == "growth":
            return s.real
        return s.real / np.abs(s) if self.measure == "damping" else np.abs(s)


class _PolePieces(LoopPieces):
    fixed = False

    def __init__(self, meter: PoleMeter, loop: Loop, context: Context) -> None:
        self.meter, self.which = meter, np.flatnonzero(loop.poles.imag >= 0)
        values = meter.values(loop.poles[self.which], loop.dt)
        if len(values) > _MOST:
            worst = np.argpartition(values, -_MOST)[-_MOST:]
            self.which, values = self.which[worst], values[worst]
        self.poles = loop.poles[self.which]
        if not values.size:
            raise ValueError("the closed loop has no poles to place: it is a static gain")
        super().__init__(loop, values, context)

    def values_on(self, loop: Loop) -> Array:
        return self.meter.values(loop.poles[matched(self.poles, loop.poles)], loop.dt)

    def values_at(self, x: Array) -> Array:
        return self.values_on(self.loop.moved(x))

    def differentiate(self) -> Array:
        derivatives = self.loop.pole_derivatives(self.which)
        s = continuous_poles(self.poles, self.loop.dt)[:, None, None]
        if self.meter.measure == "damping":
            derivatives = derivatives * (1 - s.real / s) / np.abs(s)
        elif self.meter.measure == "frequency":
            derivatives = derivatives * np.abs(s) / s
        return self.loop.chained(derivatives)

    def hessian(self, rows: Rows, weights: Array) -> Array | None:
        if self.meter.measure != "growth" or not self.loop.variables.affine:
            return None
        return self.loop.pole_hessian(self.which[rows], weights)

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        assert isinstance(earlier, _PolePieces)
        return matched(earlier.poles, self.poles)[rows]

    def label(self, row: int) -> tuple[str | None, Any]:
        return None, complex(self.poles[row])


def matched(old: Array, new: Array) -> Rows:
    """Pair the poles one to one as far as possible; any left over go to the nearest."""
    distances = np.abs(old[:, None] - new) ** 2
    nearest = distances.argmin(axis=1)
    rows, columns = linear_sum_assignment(np.minimum(distances, 1e300))
    # When two real poles have just joined, one of them has no partner of its own.
    fair = distances[rows, columns] <= 25 * distances[rows, nearest[rows]]
    nearest[rows[fair]] = columns[fair]
    return nearest
