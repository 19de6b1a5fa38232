"""Frequency weights, and a channel seen through them."""

from collections.abc import Callable
from typing import Any

import control
import numpy as np

from designopt._arrays import Array, real_array
from designopt.control.linsys.matrices import Matrices, side_by_side
from designopt.control.linsys.realisation import realise, require_time_base
from designopt.control.linsys.response import Factorised, continuous_poles, points
from designopt.control.loops.interconnection import Channel


class Weight:
    """A number, matrix, system or function of omega that multiplies `size` signals.

    Attributes
    ----------
    matrices : Matrices or None
        None for a function.
    poles : ndarray
        Those that are not integrators.
    singular : bool
        Whether it may be infinite at zero frequency.
    """

    def __init__(self, value: Any, size: int, dt: float, what: str, *, left: bool = True) -> None:
        self.size, self.dt, self.what, self.left = size, dt, what, left
        self.function: Callable[[Array], Any] | None = None
        self.matrices: Matrices | None = None
        self.poles, self.singular, self.stable = np.zeros(0, complex), False, True
        self.trivial = value is None
        if isinstance(value, control.FrequencyResponseData):
            raise TypeError(f"{what} cannot be data; pass a function of omega that interpolates")
        if isinstance(value, control.LTI):
            require_time_base(value, dt, what)
            self._adopt(realise(value, what))
        elif isinstance(value, control.InputOutputSystem):
            raise TypeError(f"{what} must be linear, got a nonlinear system; use control.linearize")
        elif callable(value):
            self.function, self.singular = value, True
        else:
            gain = real_array(1.0 if value is None else value, what)
            if gain.ndim > 2 or not np.isfinite(gain).all():
                raise ValueError(f"{what} must be a finite number or matrix, got {value!r:.60}")
            self._adopt(Matrices.static(np.diag(gain) if gain.ndim == 1 else gain))

    def _adopt(self, system: Matrices) -> None:
        self._require_fit(system.d.shape)
        self.factorised = Factorised(system, self.dt)
        self._response = self.factorised.part()
        self.matrices = side_by_side([system] * self.size) if system.d.size == 1 else system
        roots = continuous_poles(self.factorised.poles, self.dt)
        at_zero = np.abs(roots) <= (1e-7 / self.dt if self.dt else 1e4 * self.factorised.round_off)
        if (np.abs(roots.real) < 1e-9 * np.abs(roots))[~at_zero].any():
            raise ValueError(f"{self.what} has an undamped resonance; give it some damping")
        self.poles, self.singular = self.factorised.poles[~at_zero], bool(at_zero.any())
        self.stable = self.factorised.stable

    def _require_fit(self, shape: tuple[int, ...]) -> None:
        if shape != (1, 1) and shape[1 if self.left else 0] != self.size:
            side = "inputs" if self.left else "outputs"
            raise ValueError(
                f"{self.what} must be scalar or have {self.size} {side} to fit the channel, "
                f"got shape {shape}"
            )

    def at(self, omega: Array) -> Array:
        """Return the weight, shape (N, 1, 1) if it is scalar."""
        if self.function is None:
            return self._response(points(omega, self.dt))
        try:
            values = np.asarray(self.function(omega.copy())) + 0.0
        except (TypeError, ValueError) as error:
            error.add_note(f"{self.what} is called with an array of frequencies")
            raise
        if values.shape in ((), omega.shape):
            values = np.broadcast_to(values, omega.shape)[:, None, None]
        if values.ndim != 3 or len(values) != len(omega):
            raise ValueError(
                f"{self.what} must return shape (N,) or (N, rows, columns) for N = {len(omega)} "
                f"frequencies, got shape {values.shape}"
            )
        if not np.isfinite(values).all():
            where = omega[np.isfinite(values).all(axis=(1, 2)).argmin()]
            raise ValueError(f"{self.what} must be finite, got NaN or inf at omega = {where:g}")
        self._require_fit(values.shape[1:])
        return values

    def applied(self, omega: Array, response: Array) -> Array:
        """Return the weighted response."""
        if self.trivial:
            return response
        weight = self.at(omega)
        if weight.shape[1:] == (1, 1):
            return weight * response
        return weight @ response if self.left else response @ weight


class Weighting:
    """The weights on both sides of a channel; the parts of a stack may each have their own."""

    def __init__(self, channel: Channel, weight: Any, input_weight: Any, dt: float) -> None:
        heights, weights = [len(channel.rows)], [weight]
        if isinstance(weight, list | tuple):
            numbers = not any(each is None or callable(each) for each in weight)
            if len(weight) == len(channel.heights) and (len(weight) > 1 or not numbers):
                heights, weights = list(channel.heights), list(weight)
            elif not numbers and len(weight) == len(channel.rows):
                heights, weights = [1] * len(weight), list(weight)
            elif not numbers:
                raise ValueError(
                    f"a list of weights must have one for each of the {len(channel.heights)} "
                    f"channels or of the {len(channel.rows)} outputs, got {len(weight)}"
                )
        self.outputs = [Weight(w, h, dt, "weight") for w, h in zip(weights, heights, strict=True)]
        self.input = Weight(input_weight, len(channel.columns), dt, "input_weight", left=False)
        self._splits = np.cumsum(heights)[:-1]
        every = [*self.outputs, self.input]
        self.poles = np.concatenate([each.poles for each in every])
        self.singular = any(each.singular for each in every)
        self.stable = all(each.stable for each in every)
        self.rational = all(each.function is None for each in every)

    def left(self, omega: Array, response: Array) -> Array:
        """Weight the rows."""
        if len(self.outputs) == 1:
            return self.outputs[0].applied(omega, response)
        parts = zip(self.outputs, np.split(response, self._splits, axis=1), strict=True)
        return np.concatenate([weight.applied(omega, part) for weight, part in parts], axis=1)

    def matrices(self) -> tuple[Matrices, Matrices]:
        """Return the systems before and after the channel, which must be `rational`."""
        before, *after = (each.matrices for each in (self.input, *self.outputs))
        assert before is not None
        return before, side_by_side([each for each in after if each is not None])
