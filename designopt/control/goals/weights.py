"""Frequency weights, and a channel seen through them."""

import copy
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import control
import numpy as np

from designopt._arrays import EPS, Array, real_array
from designopt.control.linsys.matrices import Matrices, side_by_side
from designopt.control.linsys.realisation import realise, require_time_base
from designopt.control.linsys.response import Factorised, continuous_poles, points
from designopt.control.loops.interconnection import Channel

_MOST_KNOWN = 64  # weights; more than one problem has
_KNOWN: dict[Any, "Weight"] = {}


class Weight:
    """A number, matrix, system or function of omega that multiplies `size` signals.

    Attributes
    ----------
    matrices : Matrices or None
        None unless it is a proper system in the loop's time base. A continuous weight on a discrete
        loop is evaluated at s = j omega.
    poles : ndarray
        Those that are not integrators, in the loop's time base.
    excess : int
        The power of the frequency with which an improper weight grows.
    corner : float
        The frequency of its fastest pole or, if it is improper, zero.
    singular : bool
        Whether it may be infinite at zero frequency.
    """

    def __init__(self, value: Any, size: int, dt: float, what: str, *, left: bool = True) -> None:
        self.size, self.dt, self.what, self.left = size, dt, what, left
        self.function: Callable[[Array], Any] | None = None
        self.matrices: Matrices | None = None
        self.poles, self.singular, self.stable = np.zeros(0, complex), False, True
        self.trivial, self.excess, self.corner = value is None, 0, 0.0
        self.given, self.own_dt = value, dt
        if isinstance(value, control.FrequencyResponseData):
            raise TypeError(f"{what} cannot be data; pass a function of omega that interpolates")
        if isinstance(value, control.LTI):
            if value.isctime(strict=True) and not _is_static(value):
                self.own_dt = 0.0
            else:
                require_time_base(value, dt, what)
            if _excess(value) > 0:
                self._adopt_improper(value)
            else:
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
        factorised = Factorised(system, self.own_dt)
        self._response = factorised.part()
        if self.own_dt == self.dt:
            self.matrices = side_by_side([system] * self.size) if system.d.size == 1 else system
        self._note_poles(factorised.poles, factorised.round_off)
        self.stable = factorised.stable

    def _adopt_improper(self, system: control.TransferFunction) -> None:
        self._require_fit((system.noutputs, system.ninputs))
        tops, bottoms = ([p for row in table for p in row] for table in (system.num, system.den))
        if not np.isfinite(np.concatenate([*tops, *bottoms])).all():
            raise ValueError(f"{self.what} must have finite coefficients, got NaN or inf")
        self._response = partial(_ratios, tops, bottoms, (system.noutputs, system.ninputs))
        zeros, poles = (np.concatenate([np.roots(p) for p in some]) for some in (tops, bottoms))
        self._note_poles(poles + 0j, EPS * np.abs(poles).max(initial=0.0))
        if not self.dt:
            self.excess, self.corner = _excess(system), np.abs(zeros).max(initial=self.corner)

    def _note_poles(self, poles: Array, round_off: float) -> None:
        roots = continuous_poles(poles, self.own_dt)
        at_zero = np.abs(roots) <= (1e-7 / self.dt if self.own_dt else 1e4 * round_off)
        if (np.abs(roots.real) < 1e-9 * np.abs(roots))[~at_zero].any():
            raise ValueError(f"{self.what} has an undamped resonance; give it some damping")
        if self.own_dt != self.dt:
            poles = np.exp(self.dt * (1j * roots.imag - np.abs(roots.real)))
        self.poles, self.singular = poles[~at_zero], bool(at_zero.any())
        self.corner = np.abs(roots).max(initial=0.0)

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
            return self._response(points(omega, self.own_dt))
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


def weight_of(value: Any, size: int, dt: float, what: str, *, left: bool = True) -> Weight:
    """Return the `Weight`. A system's is made once for all plants, and again if it is changed."""
    if type(value) is control.TransferFunction:
        arrays = [entry for table in (value.num, value.den) for row in table for entry in row]
    elif type(value) is control.StateSpace:
        arrays = [value.A, value.B, value.C, value.D]
    else:
        return Weight(value, size, dt, what, left=left)
    numbers = tuple((each.dtype.str, each.shape, each.tobytes()) for each in arrays)
    key = numbers, value.noutputs, repr(value.dt), size, dt, what, left
    if (known := _KNOWN.get(key)) is None:
        if len(_KNOWN) >= _MOST_KNOWN:
            _KNOWN.clear()
        known = _KNOWN[key] = Weight(copy.deepcopy(value), size, dt, what, left=left)
    return known


def _is_static(system: Any) -> bool:
    return _excess(system) <= 0 and not len(system.poles())


def _excess(system: Any) -> int:
    """Return the most by which the degree of a numerator exceeds that of its denominator."""
    if not isinstance(system, control.TransferFunction):
        return 0
    entries = np.ndindex(system.noutputs, system.ninputs)
    return max(len(system.num[i][j]) - len(system.den[i][j]) for i, j in entries)


def _ratios(tops: list[Array], bottoms: list[Array], shape: tuple[int, int], s: Array) -> Array:
    entries = [np.polyval(p, s) / np.polyval(q, s) for p, q in zip(tops, bottoms, strict=True)]
    return np.stack(entries, axis=1).reshape(len(s), *shape)


class Weighting:
    """The weights on both sides of a channel; the parts of a stack may each have their own.

    Attributes
    ----------
    rational : bool
        Whether every weight has `matrices`.
    opaque : bool
        Whether one is a function, whose features could lie anywhere.
    product : str
        What errors call the weighted channel.
    """

    product = "the weighted channel"

    def __init__(
        self, channel: Channel, weight: Any, input_weight: Any, dt: float, what: str = "weight"
    ) -> None:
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
        self._adopt(
            [weight_of(w, h, dt, what) for w, h in zip(weights, heights, strict=True)],
            [weight_of(input_weight, len(channel.columns), dt, "input_weight", left=False)],
        )

    @classmethod
    def of(cls, outputs: list[Weight], inputs: list[Weight]) -> "Weighting":
        """Return the weighting that has these weights side by side."""
        weighting = cls.__new__(cls)
        weighting._adopt(outputs, inputs)
        return weighting

    def _adopt(self, outputs: list[Weight], inputs: list[Weight]) -> None:
        self.outputs, self.inputs = outputs, inputs
        every = [*outputs, *inputs]
        self.poles = np.concatenate([each.poles for each in every])
        self.singular = any(each.singular for each in every)
        self.stable = all(each.stable for each in every)
        self.rational = all(each.matrices is not None for each in every)
        self.opaque = any(each.function is not None for each in every)
        self.excess = sum(max(each.excess for each in side) for side in (outputs, inputs))
        self.corner = max(each.corner for each in every)
        self.of_another_time = [each.what for each in every if each.own_dt != each.dt]

    def left(self, omega: Array, response: Array) -> Array:
        """Weight the rows."""
        return _each_applied(self.outputs, omega, response, 1)

    def right(self, omega: Array, response: Array) -> Array:
        """Weight the columns."""
        return _each_applied(self.inputs, omega, response, 2)

    def matrices(self) -> tuple[Matrices, Matrices]:
        """Return the systems before and after the channel, which must be `rational`."""
        before, after = (
            side_by_side([each.matrices for each in side if each.matrices is not None])
            for side in (self.inputs, self.outputs)
        )
        return before, after


def weighted(weights: list[Weight], omega: Array, vectors: Array, adjoint: bool) -> Array:
    """Multiply the rows of (len(omega), k, size) by weights side by side, or by their adjoints."""
    if all(each.trivial for each in weights):
        return vectors
    parts, start = [], 0
    for each in weights:
        weight = each.at(omega).conj() if adjoint else each.at(omega).mT
        scalar = weight.shape[1:] == (1, 1)
        own = vectors[..., start : (start := start + (each.size if scalar else weight.shape[1]))]
        parts.append(own * weight if scalar else own @ weight)
    return np.concatenate(parts, axis=2)


def _each_applied(weights: list[Weight], omega: Array, response: Array, axis: int) -> Array:
    if len(weights) == 1:
        return weights[0].applied(omega, response)
    parts = np.split(response, list(accumulate(each.size for each in weights[:-1])), axis)
    return np.concatenate([w.applied(omega, p) for w, p in zip(weights, parts, strict=True)], axis)
