"""The H2 norm."""

from typing import Any

import attrs
import numpy as np
import scipy.linalg

from designopt import Context, Pieces
from designopt._arrays import Array
from designopt.control.goals.meter import LoopPieces, Meter
from designopt.control.goals.signals import OnChannel
from designopt.control.goals.weights import Weighting
from designopt.control.linsys.matrices import Matrices, series
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability, PlantModel


@attrs.define(eq=False, slots=False)
class H2Norm(OnChannel):
    """The H2 norm of a weighted closed-loop transfer: its RMS output under unit white noise.

    In continuous time the channel must have no direct feedthrough, whatever the parameters.

    Parameters
    ----------
    channel, inputs, outputs, at, opened, limit, name, plants
        As for `PeakGain`.
    weight, input_weight : number, matrix or stable system, optional

    Examples
    --------
    >>> import control
    >>> from designopt.control import H2Norm, Plant, StaticGain, tune
    >>> regulator = control.ss(0, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])
    >>> design = tune(Plant(regulator, nmeas=1, ncon=1), StaticGain(), H2Norm())
    >>> design.parameters["gain"].round(3)    # the LQR gain
    array([[-1.]])
    """

    weight: Any = attrs.field(default=None, kw_only=True)
    input_weight: Any = attrs.field(default=None, kw_only=True)

    def _title(self) -> str:
        plain = self.weight is None and self.input_weight is None
        return f"{'' if plain else 'weighted '}H2 norm of {self._signals()}"

    def _meter(self, model: PlantModel) -> Meter:
        model.require(Capability.STATE_SPACE, type(self).__name__)
        channel = self._channel(model)
        weighting = Weighting(channel, self.weight, self.input_weight, model.dt)
        if not (weighting.rational and weighting.stable):
            raise ValueError(
                "the weights of H2Norm must be numbers or stable systems, proper and in the "
                "plant's time base"
            )
        return _H2Meter(channel, *weighting.matrices(), self._title())


@attrs.frozen(eq=False)
class _H2Meter(Meter):
    channel: Channel
    before: Matrices
    after: Matrices
    title: str

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        return _H2Pieces(self, loop, context)

    def solved(self, loop: Loop) -> tuple[Matrices, Array, Array]:
        """Return the weighted system, its controllability Gramian, and its norm as a vector."""
        inner = loop.realisation(self.channel)
        assert inner is not None
        a, b, c, d = system = series(series(self.before, inner), self.after)
        if d.any() and not loop.dt:
            raise ValueError(
                f"the {self.title} is infinite, because the channel has direct feedthrough; use a "
                'strictly proper weight or controller, such as FixedOrder(n, fixed={"D": 0})'
            )
        gramian = _gramian(a, b, loop.dt)
        return system, gramian, np.sqrt([max(np.sum(c @ gramian * c) + np.sum(d * d), 0.0)])


def _gramian(a: Array, b: Array, dt: float) -> Array:
    if not len(a):
        return a
    if dt:
        # The bilinear transform, without SciPy's warnings about slow poles
        inverse = np.linalg.inv(a + np.eye(len(a)))
        a, b = np.eye(len(a)) - 2 * inverse, np.sqrt(2) * inverse @ b
    upper, basis = scipy.linalg.schur(a)
    drive = basis.T @ b
    solution, scale, _ = scipy.linalg.lapack.dtrsyl(upper, upper, -drive @ drive.T, tranb="T")
    return basis @ solution @ basis.T / scale


class _H2Pieces(LoopPieces):
    def __init__(self, meter: _H2Meter, loop: Loop, context: Context) -> None:
        self.meter = meter
        self.system, self.gramian, values = meter.solved(loop)
        super().__init__(loop, values, context)

    def values_on(self, loop: Loop) -> Array:
        return self.meter.solved(loop)[2]

    def differentiate(self) -> Array:
        (a, b, c, d), p, dt = self.system, self.gramian, self.loop.dt
        q = _gramian(a.T, c.T, dt)
        slopes = Matrices(q @ a @ p if dt else q @ p, q @ b, c @ p, d).packed()
        # The weighted system is affine in the channel: rows and columns say where each part goes.
        before, after = self.meter.before, self.meter.after
        first, last = len(before.a), len(a) - len(after.a)
        rows = np.concatenate([slopes[first:last], np.r_[after.b, after.d].T @ slopes[last:]])
        entering = rows[:, :first] @ before.c.T + rows[:, len(a) :] @ before.d.T
        inner = np.concatenate([rows[:, first:last], entering], 1) / (self.value + 1e-300)
        return self.loop.through_realisation(inner[None], self.meter.channel)

    def label(self, row: int) -> tuple[str | None, Any]:
        return None, None
