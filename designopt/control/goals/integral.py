"""The controller's integral gain."""

from typing import Any

import attrs
import numpy as np
from scipy.sparse.csgraph import connected_components

from designopt import Context, Pieces
from designopt._arrays import EPS, Array, Rows
from designopt.control.goals.goal import BuiltIn
from designopt.control.goals.meter import Meter
from designopt.control.goals.singular import SingularMeter, SingularPieces
from designopt.control.linsys.matrices import inverses
from designopt.control.linsys.response import continuous_poles
from designopt.control.linsys.time_scales import integrators
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import PlantModel
from designopt.control.structures.generic import generic_point
from designopt.control.structures.slots import Slots
from designopt.control.structures.variables import Variables

_SECOND_INTEGRATOR = 1e-4  # of the plant's slowest pole: no experiment would tell it from one
_NEXT_TO_ZERO = 1e-13  # of the plant's slowest pole: where s K(s) is taken to have its limit
_EXACT = 1e-6  # of that frequency: how far from zero an integrator may then be
_NO_PATH = 1e-12  # of the largest gain to that output, and from that input: round-off


@attrs.define(eq=False, slots=False)
class IntegralGain(BuiltIn):
    """The size of the controller's integral gain, the limit of s K(s) at zero. More is better.

    A unit load disturbance leaves an integrated error of 1 / ki, whence the usual aim in process
    control. With several loops it is the smallest singular value of the matrix ki. Only feedback
    counts: an input that lies on no loop, such as a set point, is left out. In a `Diagram` so are
    the signals of slots without an integrator.

    Parameters
    ----------
    limit, name, plants
        As for `Goal`; `limit` is the least that is allowed.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, IntegralGain, PeakGain, tune
    >>> design = tune(control.tf(-1, [1, 3, 3, 1]), PID("PI"), PeakGain("S"),
    ...               constraints=IntegralGain(limit=0.3))
    >>> round(design.parameters["ki"], 6)
    -0.3
    """

    maximise = True

    def _title(self) -> str:
        return "integral gain"

    def _meter(self, model: PlantModel) -> Meter:
        return _IntegralMeter(model.span[0], _paths(model))


@attrs.frozen(eq=False)
class _IntegralMeter(SingularMeter):
    """Measures one over the norm of the inverse of s K(s), at an s too small to tell from zero.

    s is imaginary, so that the other terms of K, and an integrator's distance from zero, change the
    norm only in the second order.
    """

    slowest: float
    paths: Array
    _signals: dict[Variables, tuple[Rows, Rows]] = attrs.field(factory=dict, init=False)
    reciprocal = True
    of_plant = False

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        return SingularPieces(self, loop, context, np.zeros(1), 1)

    def verified(self, loop: Loop) -> tuple[float, Any]:
        return super().verified(loop)[0], None

    def degeneracy(self, loop: Loop) -> str:
        variables, slowest = loop.variables, _SECOND_INTEGRATOR * loop.model.span[0]
        usual = _speeds(variables.matrices(variables.initial).a, loop.dt)
        speeds, built_in = np.sort(_speeds(loop.matrices.a, loop.dt)), np.sum(usual < slowest)
        if not 0 < built_in < np.sum(speeds < slowest):
            return ""
        return (
            f"a free pole of the controller has moved to {speeds[built_in]:.2g} rad/s, where it is "
            "a second integrator and makes the integral gain as large as you like. Bound that "
            'pole, or minimise PeakGain("GS", weight=1 / s) instead'
        )

    def _resolvent(self, loop: Loop) -> tuple[complex, Array]:
        """Return an s that is small, but far beyond the integrators' round-off, and (s - A)^-1."""
        unit, period = np.eye(len(loop.matrices.a)), loop.dt or 1.0
        a = loop.matrices.a - unit if loop.dt else loop.matrices.a
        s = 1j * _NEXT_TO_ZERO * self.slowest
        resolvent = inverses((s * period * unit - a)[None])[0]
        count = s * period * resolvent.trace()  # of the poles at zero, if they are exactly there
        if count.real > 0.5 and abs(count - np.rint(count.real)) < _EXACT:
            return s, resolvent
        usual = loop.variables.matrices(loop.variables.initial).a
        if not (offset := self._offset(loop.matrices.a, loop.dt) or self._offset(usual, loop.dt)):
            raise ValueError(
                "IntegralGain needs a controller with an integrator, such as PID('PI')"
            )
        s = 1j * np.sqrt(offset * self.slowest)  # at which both errors are alike
        return s, inverses((s * period * unit - a)[None])[0]

    def _offset(self, a: Array, dt: float) -> float:
        """Return how far from zero the integrators may be, in rad/s; 0 if there are none."""
        poles = np.linalg.eigvals(a)
        size = max(np.abs(poles).max(initial=0.0), 1.0 if dt else self.slowest)
        offsets = np.abs(poles[integrators(poles, dt, size)] - bool(dt))
        return max(offsets.max(), EPS * size) / (dt or 1.0) if offsets.size else 0.0

    def _parts(self, loop: Loop) -> tuple[Array, Array, Array]:
        if self not in loop.memo:
            _, b, c, d = loop.matrices
            s, resolvent = self._resolvent(loop)
            if loop.variables not in self._signals:
                self._signals[loop.variables] = _feedback_signals(loop, self.paths)
            outputs, inputs = self._signals[loop.variables]
            gain = s * (c @ resolvent @ b + d)[np.ix_(outputs, inputs)]
            inverse = 1 / gain if gain.size == 1 else np.linalg.pinv(gain, rcond=0)
            left = np.concatenate([c @ resolvent, np.eye(len(c))], 1)[outputs]
            right = np.concatenate([resolvent @ b, np.eye(b.shape[1])])[:, inputs]
            loop.memo[self] = inverse, -s * inverse @ left, right @ inverse
        return loop.memo[self]

    def matrices(self, loop: Loop, omega: Array) -> Array:
        return self._parts(loop)[0][None]

    def factors(self, loop: Loop, omega: Array) -> tuple[Array, Array]:
        _, left, right = self._parts(loop)
        return left[None], right[None]


def _paths(model: PlantModel) -> Array:
    """Mark which of the controller's outputs, in columns, reach which of its inputs."""
    sizes = np.abs(model.at(model.survey()[0]))
    sizes = np.where(np.isfinite(sizes), sizes, 0.0)
    beside = np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=2, keepdims=True))
    return (sizes > _NO_PATH * beside).any(axis=0)[model.path]


def _feedback_signals(loop: Loop, paths: Array) -> tuple[Rows, Rows]:
    """Return the controller's outputs and inputs that count; all, if none does."""
    (nmeas, ncon), variables, dt = paths.shape, loop.variables, loop.dt
    x, probe = generic_point(variables), variables.plant.omega * np.array([0.5 + 1j])
    through = variables.matrices(x).at(np.exp(probe * dt) if dt else probe)[0] != 0
    graph = np.block([[np.zeros((ncon, ncon)), through], [paths, np.zeros((nmeas, nmeas))]])
    labels = connected_components(graph, connection="strong")[1]
    counted = np.bincount(labels)[labels] > 1
    if isinstance(variables.structure, Slots):
        systems = variables.structure.systems(variables.plant, variables.named(x))
        acting = [integrators(np.linalg.eigvals(each.a), dt).any() for each in systems]
        outputs, inputs = zip(*(each.d.shape for each in systems), strict=True)
        counted &= np.r_[np.repeat(acting, outputs), np.repeat(acting, inputs)]
    counted |= not counted.any()
    return np.flatnonzero(counted[:ncon]), np.flatnonzero(counted[ncon:])


def _speeds(a: Array, dt: float) -> Array:
    """Return the natural frequencies of a controller's poles."""
    return np.abs(continuous_poles(np.linalg.eigvals(a), dt))
