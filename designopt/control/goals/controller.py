"""A goal on the controller's own poles."""

from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.sparse.csgraph import connected_components

from designopt import Context, Pieces
from designopt._arrays import Array, Rows
from designopt.control.fields import FINITE
from designopt.control.goals.goal import BuiltIn
from designopt.control.goals.meter import LoopPieces, Meter
from designopt.control.goals.poles import matched
from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.response import Factorised, stability_margins
from designopt.control.linsys.time_scales import integrators
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import PlantModel
from designopt.control.structures.generic import generic_point

# Of the plant's lowest corner: how far inside the boundary the search keeps the poles. It costs
# about this share of the objective, and is within the distance at which a limit is said to bind.
_CLEARANCE = 5e-4
_DOUBT = 100  # times its round-off, within which a pole may be on either side of the boundary


@attrs.define(eq=False, slots=False)
class StableController(BuiltIn):
    """A constraint that needs no limit: the controller's poles are strictly stable.

    Integrators that the structure has whatever its parameters, as a PID does, are left out. The
    value is the largest real part of the other poles, or (|z| - 1) / dt in discrete time, and -inf
    if there are none. Any kind of plant will do, since only the controller is looked at.

    Parameters
    ----------
    limit : float, optional
        A negative one asks for a margin. Without it, a pole that would rather be unstable ends
        only just inside the boundary.
    name
        As for `Goal`.

    References
    ----------
    D. C. Youla, J. J. Bongiorno and C. N. Lu, "Single-loop feedback-stabilization of linear
    multivariable dynamical plants", Automatica 10, 1974: some plants allow no stable controller.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PeakGain, Rational, StableController, tune
    >>> plant, lag = control.tf(1, [1, 3]), Rational(1, zeros=0, fixed={"numerator": 100})
    >>> for limits in ([], StableController(limit=-0.5)):
    ...     design = tune(plant, lag, PeakGain("S", band=(0, 0.01)), constraints=limits)
    ...     print(abs(design.parameters["denominator"][1]).round(3))
    0.0
    0.5
    """

    limit: float | None = attrs.field(
        default=0.0, kw_only=True, validator=[FINITE, attrs.validators.le(0)]
    )

    def _title(self) -> str:
        return "stable controller"

    def _meter(self, model: PlantModel) -> Meter:
        return ControllerPoleMeter(model.span[0], self.limit or 0.0)


class _Group(NamedTuple):
    """States that drive each other, and how many of their poles are always integrators."""

    states: Rows
    integrators: int


@attrs.frozen(eq=False)
class ControllerPoleMeter(Meter):
    """Measures how fast the controller's modes grow, its own integrators left out."""

    size: float
    limit: float
    unit = "pole"
    of_plant = False
    strict = True

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        if "groups" not in context.memory:
            context.memory["groups"] = _groups(loop)
        return _ControllerPieces(self, _Modes(loop, context.memory["groups"]), loop, context)

    def verified(self, loop: Loop) -> tuple[float, Any]:
        modes = _Modes(loop, _groups(loop))
        if not modes.poles.size:
            return -np.inf, None
        worst = modes.poles[modes.growth.argmax()]
        return float(modes.growth.max()), complex(worst.real, abs(worst.imag))


def _groups(loop: Loop) -> list[_Group]:
    """Split the states: a pole that parts in series share has a gradient only part by part."""
    a = loop.variables.matrices(generic_point(loop.variables)).a
    if not len(a):
        return []
    count, labels = connected_components((a != 0) | (loop.matrices.a != 0), connection="strong")
    groups = []
    for states in (np.flatnonzero(labels == label) for label in range(count)):
        own = _factorised(a, states, loop.dt)
        groups.append(_Group(states, int(integrators(own.poles, loop.dt, own.size).sum())))
    return [each for each in groups if each.integrators < len(each.states)]


def _factorised(a: Array, states: Rows, dt: float) -> Factorised:
    unit = np.eye(len(states))
    return Factorised(Matrices(a[np.ix_(states, states)], unit, unit, 0 * unit), dt)


class _Modes:
    """The poles that count, and the rate at which each grows."""

    def __init__(self, loop: Loop, groups: list[_Group]) -> None:
        self.loop, self.groups, dt = loop, groups, loop.dt
        self.each: list[tuple[Rows, Factorised, int]] = []
        for states, count in groups:
            own = _factorised(loop.matrices.a, states, dt)
            nearest_first = np.argsort(np.abs(own.poles - bool(dt)))
            self.each += [(states, own, index) for index in nearest_first[count:]]
        self.poles = np.array([own.poles[index] for _, own, index in self.each], complex)
        doubt = _DOUBT * np.array([own.round_off for _, own, _ in self.each])
        self.growth = (doubt - stability_margins(self.poles, dt)) / (dt or 1.0)

    def gradients(self) -> Array:
        """Return the gradients of `growth`."""
        loop = self.loop
        derivatives = np.zeros((len(self.poles), *loop.packed.shape), complex)
        for row, (states, own, index) in zip(derivatives, self.each, strict=True):
            right, left = own.modes
            row[np.ix_(states, states)] = np.outer(left[index], right[:, index])
        if loop.dt:
            derivatives *= np.exp(-1j * np.angle(self.poles))[:, None, None] / loop.dt
        return loop.chained(derivatives)


class _ControllerPieces(LoopPieces):
    fixed = False

    def __init__(
        self, meter: ControllerPoleMeter, modes: _Modes, loop: Loop, context: Context
    ) -> None:
        self.modes, self.clearance = modes, 0.0 if meter.limit else _CLEARANCE * meter.size
        self.which = np.flatnonzero(modes.poles.imag >= 0)
        self.poles = modes.poles[self.which]
        # Without poles there is one piece, which is met and constant.
        values = modes.growth[self.which] if self.which.size else [2 * meter.limit - meter.size]
        super().__init__(loop, np.add(values, self.clearance), context)

    def values_on(self, loop: Loop) -> Array:
        if not self.which.size:
            return self.values
        modes = _Modes(loop, self.modes.groups)
        return modes.growth[matched(self.poles, modes.poles)] + self.clearance

    def differentiate(self) -> Array:
        return self.modes.gradients()[self.which] if self.which.size else np.zeros((1, self.x.size))

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        assert isinstance(earlier, _ControllerPieces)
        return matched(earlier.poles, self.poles)[rows] if self.which.size else rows

    def label(self, row: int) -> tuple[str | None, Any]:
        return None, complex(self.poles[row]) if self.which.size else None
