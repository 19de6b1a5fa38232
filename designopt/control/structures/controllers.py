"""The usual controller structures."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from attrs.validators import optional

from designopt._arrays import Array
from designopt._settings import count, instance
from designopt.control.fields import one_of, shaped, whole
from designopt.control.limits import MOST_ORDER, require_at_most
from designopt.control.linsys.matrices import Matrices, companion, diagonal
from designopt.control.structures.structure import Parameter, Sizing, Structure

IDEAL_FILTER = (
    1e-3  # a derivative's time constant, times the loop's frequency, that changes nothing
)
_WEIGHTS = {"kp": "b", "kd": "c"}  # of the set point, in each term that has one


def _by_name(_: Any, field: Any, value: Any) -> None:
    if not isinstance(value, Mapping):
        raise TypeError(f"{field.name} must be a dict by parameter name, got {value!r:.60}")


def not_too_high(_: Any, field: Any, value: int) -> None:
    require_at_most(value, MOST_ORDER, field.name)


@attrs.define(eq=False, slots=False)
class Adjustable(Structure):
    """A structure whose user may give starting values, bounds and fixed entries by name."""

    initial: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True, validator=_by_name)
    bounds: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True, validator=_by_name)
    fixed: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True, validator=_by_name)
    complex_step = True

    @abstractmethod
    def defaults(self, plant: Sizing) -> dict[str, Parameter]:
        """Return the parameters as they are before the user's adjustments."""

    def parameters(self, plant: Sizing) -> dict[str, Parameter]:
        parameters = self.defaults(plant)
        for name in {**self.initial, **self.bounds, **self.fixed}:
            if name not in parameters:
                raise ValueError(
                    f"{type(self).__name__} has the parameters {', '.join(parameters)}, "
                    f"got {name!r} in initial, bounds or fixed"
                )
            parameters[name] = self._adjusted(name, parameters[name])
        return parameters

    def _adjusted(self, name: str, default: Parameter) -> Parameter:
        shape, value, fixed = default.initial.shape, default.initial, default.fixed
        lower, upper = default.lower, default.upper
        if name in self.bounds:
            pair = self.bounds[name]
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(f"bounds[{name!r}] must be (lower, upper), got {pair!r:.60}")
            lower, upper = (
                usual if given is None else shaped(given, shape, f"bounds[{name!r}]")
                for given, usual in zip(pair, (lower, upper), strict=True)
            )
            if not (lower <= upper).all():
                raise ValueError(f"bounds[{name!r}] must have lower <= upper, got {pair!r:.60}")
            # Bounds on a number that is fixed only by default ask for it to be tuned.
            fixed = fixed & bool(shape)
        if name in self.initial:
            given = shaped(self.initial[name], shape, f"initial[{name!r}]")
            value = np.where(fixed & bool(shape), value, given)
            if not (fixed | ((lower <= value) & (value <= upper))).all():
                raise ValueError(f"initial[{name!r}] must lie within its bounds, got {given}")
        if name in self.fixed:
            given = shaped(self.fixed[name], shape, f"fixed[{name!r}]")
            value, fixed = np.where(np.isnan(given), value, given), fixed | ~np.isnan(given)
        lower, upper = np.where(fixed, -np.inf, lower), np.where(fixed, np.inf, upper)
        scale = np.minimum(default.scale, np.where(lower < upper, upper - lower, np.inf))
        return Parameter(value, scale=scale, lower=lower, upper=upper, fixed=fixed)


@attrs.define(eq=False, slots=False)
class StaticGain(Adjustable):
    """A constant matrix, named ``gain``.

    Parameters
    ----------
    pattern : array_like of bool, shape (ncon, nmeas), optional
        False where the gain must be zero.
    initial, bounds, fixed : dict, optional
        By parameter name: the first start; (lower, upper), with None for no bound; and values
        that are not tuned, with NaN for the entries that are.

    Examples
    --------
    >>> import control
    >>> from designopt.control import DecayRate, StaticGain, tune
    >>> design = tune(control.tf(1, [1, -1]), StaticGain(bounds={"gain": (0, 4)}), DecayRate())
    >>> design.parameters["gain"].round(6)
    array([[4.]])
    """

    pattern: Any = None
    affine = True

    def defaults(self, plant: Sizing) -> dict[str, Parameter]:
        shape = plant.gain.shape
        absent = self.pattern is not None and shaped(self.pattern, shape, "pattern") == 0
        return {"gain": Parameter(np.zeros(shape), scale=plant.gain, fixed=absent)}

    def build(self, plant: Sizing, /, gain: Array) -> Matrices:
        return Matrices.static(gain)


@attrs.define(eq=False, slots=False)
class PID(Adjustable):
    """The controller kp + ki / s + kd s / (tf s + 1), or some of its terms.

    In discrete time s stands for the backward difference (z - 1) / (dt z). With several inputs or
    outputs the gains are full matrices; `Decentralised` gives one controller a loop.

    Parameters
    ----------
    kind : {"PID", "PI", "PD", "P", "I"}
        The terms that are present.
    setpoint_weights : bool
        Give it the two inputs r and y, in that order, as a `Slot` of a `Diagram` can. Then
        u = kp (b r - y) + ki (r - y) / s + kd s (c r - y) / (tf s + 1). The weights ``b`` and ``c``
        are not negative, and only a goal on the response to r decides them. With several loops all
        the set points come first, and each has its own weights.
    initial, bounds, fixed : dict, optional
        As for `StaticGain`. The filter's time constant ``tf`` is tuned only if it is given
        bounds. Unless you fix it, the filter sits 100 times above the highest useful crossover.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, IntegralGain, PeakGain, tune
    >>> plant = control.tf(1, [1, 3, 3, 1])
    >>> controller = PID(fixed={"tf": 0.1}, bounds={"kd": (0, 1)})
    >>> design = tune(plant, controller, IntegralGain(), constraints=PeakGain("S", limit=1.4))
    >>> round(design.parameters["kd"], 6), design.parameters["tf"]
    (1.0, 0.1)
    """

    kind: str = attrs.field(default="PID", validator=one_of("PID", "PI", "PD", "P", "I"))
    setpoint_weights: bool = attrs.field(default=False, kw_only=True, validator=instance(bool))
    _filter = 0.01  # the default tf, times the highest useful crossover

    @property
    def affine(self) -> bool:  # type: ignore[override]
        # A subclass may free the filter in its own way.
        own = type(self).defaults is PID.defaults and type(self).parameters is PID.parameters
        fixed_filter = "D" not in self.kind or (own and "tf" not in self.bounds)
        return fixed_filter and not self.setpoint_weights

    def _outputs_for(self, inputs: int) -> int:
        return max(inputs // 2, 1) if self.setpoint_weights else inputs

    def _error_gain(self, plant: Sizing) -> Array:
        """Return suitable gains from the error r - y."""
        if not self.setpoint_weights:
            return plant.gain
        if plant.nmeas != 2 * plant.ncon:
            raise ValueError(
                "a PID with setpoint_weights needs two inputs, r and y, for each output, got "
                f"{plant.nmeas} for {plant.ncon}. A plain plant gives its controller only r - y, "
                'so use a Diagram with Slot("C", inputs=["r", "y"], outputs="u")'
            )
        return -plant.gain[:, plant.ncon :]

    def defaults(self, plant: Sizing) -> dict[str, Parameter]:
        gain = self._error_gain(plant)
        if gain.size == 1:
            gain = share = gain[0, 0]
        else:
            share = gain * np.eye(*gain.shape)
        sizes = {"P": 0.5, "I": 0.15 * plant.omega, "D": 0.15 / plant.omega}
        parameters = {
            f"k{term.lower()}": Parameter(share * sizes[term], scale=gain * sizes[term])
            for term in self.kind
        }
        if "D" in self.kind:
            parameters["tf"] = Parameter(self._filter / plant.fastest, lower=0, fixed=True)
        for name, weight in _WEIGHTS.items():
            if self.setpoint_weights and name in parameters:
                parameters[weight] = Parameter(np.ones(gain.shape[1:]), scale=0.5, lower=0)
        return parameters

    def parameters(self, plant: Sizing) -> dict[str, Parameter]:
        parameters = super().parameters(plant)
        if "tf" in parameters:
            lag = parameters["tf"]
            least = lag.initial if lag.fixed else lag.lower
            if least < 0 or least + plant.dt == 0:
                raise ValueError(
                    f"tf and its lower bound must be positive for a proper controller, got {least}"
                )
        return parameters

    def build(self, plant: Sizing, /, **values: Any) -> Matrices:
        shape, dt = plant.gain.shape, plant.dt
        if self.setpoint_weights:
            values = _on_set_points_and_measurements(values, plant.ncon)
        d = np.reshape(values.get("kp", np.zeros(shape)), shape)
        terms = []  # the pole and the residue of each
        if "ki" in values:
            ki = np.reshape(values["ki"], shape)
            d = d + dt * ki
            terms.append((1.0, dt * ki) if dt else (0.0, ki))
        if "kd" in values:
            lag = values["tf"] + dt
            direct = np.reshape(values["kd"], shape) / lag
            d = d + direct
            terms.append((1 - dt / lag, -direct * dt / lag) if dt else (-1 / lag, -direct / lag))
        if not terms:
            return Matrices.static(d)
        # States go on the narrower side: a spare integrator could not be stabilised.
        unit = np.eye(min(shape))
        a = diagonal([pole * unit for pole, _ in terms])
        residues, units = [residue for _, residue in terms], [unit] * len(terms)
        b, c = (residues, units) if plant.ncon < plant.nmeas else (units, residues)
        return Matrices(a, np.concatenate(b), np.concatenate(c, 1), d)


def _on_set_points_and_measurements(values: dict[str, Any], loops: int) -> dict[str, Any]:
    """Return a PID's parameters with each gain k replaced by [k weight, -k]."""
    widened = dict(values)
    for name in values.keys() & {"kp", "ki", "kd"}:
        gain = np.reshape(values[name], (loops, loops))
        weight = values[_WEIGHTS[name]] if name in _WEIGHTS else 1.0
        widened[name] = np.concatenate([gain * weight, -gain], 1)
    return widened


class NearlyIdealPID(PID):
    """A `PID` whose default filter is too fast to affect the design."""

    _filter = IDEAL_FILTER


def _spread_poles(order: int, plant: Sizing) -> Array:
    poles = -plant.omega * 10.0 ** (np.linspace(-0.5, 0.5, order) if order > 1 else np.zeros(order))
    return np.exp(np.maximum(poles * plant.dt, -3.0)) if plant.dt else poles


@attrs.define(eq=False, slots=False)
class FixedOrder(Adjustable):
    """A state-space controller of a given order, with the parameters ``A``, ``B``, ``C``, ``D``.

    Parameters
    ----------
    order : int
        The number of states.
    initial, bounds, fixed : dict, optional
        As for `StaticGain`. ``fixed={"D": 0}`` makes the controller strictly proper.

    Examples
    --------
    >>> import control
    >>> from designopt.control import FixedOrder, PeakGain, tune
    >>> design = tune(control.tf(1, [1, -1]), FixedOrder(1), PeakGain("KS"))
    >>> round(design.value, 4)
    2.0
    """

    order: int = attrs.field(converter=whole, validator=[count(0), not_too_high])
    affine = True

    def defaults(self, plant: Sizing) -> dict[str, Parameter]:
        poles, gain = _spread_poles(self.order, plant), np.abs(plant.gain)
        speeds = 1 - poles if plant.dt else -poles
        root, corner = np.sqrt(speeds), np.sqrt(gain[0, 0])
        b, c = np.outer(root, gain[0] / corner), np.outer(gain[:, 0] / corner, root)
        return {
            "A": Parameter(np.diag(poles), scale=0.5 * np.outer(root, root)),
            "B": Parameter(0.5 * b, scale=b),
            "C": Parameter(np.zeros_like(c), scale=c),
            "D": Parameter(np.zeros_like(gain), scale=gain),
        }

    def build(self, plant: Sizing, /, A: Array, B: Array, C: Array, D: Array) -> Matrices:
        return Matrices(A, B, C, D)


@attrs.define(eq=False, slots=False)
class Rational(Adjustable):
    """A transfer function with one input and one output.

    The parameters ``numerator`` and ``denominator`` are the coefficients in s or z, highest power
    first. The denominator is monic.

    Parameters
    ----------
    order : int
        The degree of the denominator.
    zeros : int, optional
        The degree of the numerator; `order` by default.
    initial, bounds, fixed : dict, optional
        As for `StaticGain`. ``fixed={"denominator": [1, nan, 0]}`` keeps an integrator.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PeakGain, Rational, tune
    >>> design = tune(control.tf(1, [1, -1]), Rational(1), PeakGain("KS"))
    >>> round(design.value, 4), design.parameters["denominator"].shape
    (2.0, (2,))
    """

    order: int = attrs.field(converter=whole, validator=[count(0), not_too_high])
    zeros: int | None = attrs.field(
        default=None, kw_only=True, converter=whole, validator=optional(count(0))
    )

    def __attrs_post_init__(self) -> None:
        if self.zeros is not None and self.zeros > self.order:
            raise ValueError(
                f"zeros must not exceed order, {self.order}, for a proper controller, "
                f"got {self.zeros}"
            )

    def defaults(self, plant: Sizing) -> dict[str, Parameter]:
        if plant.gain.size != 1:
            raise ValueError(
                f"Rational has one input and one output, but the plant needs {plant.nmeas} and "
                f"{plant.ncon}; use FixedOrder or Decentralised"
            )
        poles = _spread_poles(self.order, plant)
        zeros = self.order if self.zeros is None else self.zeros
        speeds = 1 - poles if plant.dt else -poles
        bottom = np.atleast_1d(np.poly(poles))
        top = 0.5 * plant.gain[0, 0] * speeds[zeros:].prod() * np.atleast_1d(np.poly(poles[:zeros]))
        # In z, slow poles crowd near 1, where a small change of a coefficient moves them far.
        share = speeds.prod() / np.abs(bottom).max() if plant.dt else 1.0
        leading = np.arange(self.order + 1) == 0
        return {
            "numerator": Parameter(top, scale=share * top),
            "denominator": Parameter(bottom, scale=0.5 * share * bottom, fixed=leading),
        }

    def build(self, plant: Sizing, /, numerator: Array, denominator: Array) -> Matrices:
        return companion(numerator, denominator)
