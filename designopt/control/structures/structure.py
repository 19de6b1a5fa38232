"""What a controller structure is, and how its parameters become the optimiser's variables."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import attrs
import control
import numpy as np

from designopt._arrays import Array, real_array
from designopt._settings import Configurable
from designopt.control.fields import shaped
from designopt.control.linsys.matrices import Matrices, companion
from designopt.control.linsys.realisation import require_time_base


@attrs.frozen(kw_only=True, eq=False)
class Sizing:
    """What a `Structure` is told about the plant, to choose sizes and starting values.

    Each random start gets its own `omega` and `gain`.

    Attributes
    ----------
    nmeas, ncon : int
        The controller's numbers of inputs and outputs.
    dt : float
        The sampling period; 0 in continuous time.
    omega : float
        A frequency at which the plant responds.
    gain : ndarray, shape (ncon, nmeas)
        Controller gains that give a loop gain of order one there, with their likely signs.
    fastest : float
        About the highest crossover frequency that the plant's phase lag allows.
    model : tuple of ndarray, or None
        (A, B, C, D) from the controller's outputs back to its inputs; None for delays and data.
    """

    nmeas: int
    ncon: int
    dt: float
    omega: float
    gain: Array
    fastest: float
    model: Matrices | None = None


@attrs.frozen(eq=False)
class Parameter:
    """A number, or an array of numbers, that a `Structure` leaves to be tuned.

    Parameters
    ----------
    initial : array_like
        The value of the first start. Its shape is the parameter's.
    scale : array_like, optional
        The size of a large change; other starts scatter by about this much. The default is the
        size of `initial`, or 1 where that is zero.
    lower, upper : array_like, optional
        Bounds.
    fixed : array_like of bool, optional
        The entries that stay at `initial`.

    Examples
    --------
    >>> from designopt.control import Parameter
    >>> Parameter([[1.0, 0.0]], lower=0, fixed=[[False, True]]).fixed
    array([[False,  True]])
    """

    initial: Any
    scale: Any = attrs.field(default=None, kw_only=True)
    lower: Any = attrs.field(default=-np.inf, kw_only=True)
    upper: Any = attrs.field(default=np.inf, kw_only=True)
    fixed: Any = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        initial = real_array(self.initial, "initial")
        if not np.isfinite(initial).all():
            raise ValueError(f"initial must be finite, got {self.initial!r:.60}")
        scale = np.where(initial != 0, initial, 1.0) if self.scale is None else self.scale
        scale = np.abs(shaped(scale, initial.shape, "scale"))
        lower = shaped(self.lower, initial.shape, "lower")
        upper = shaped(self.upper, initial.shape, "upper")
        if not (lower <= upper).all():
            raise ValueError(f"lower must not exceed upper, got {self.lower} and {self.upper}")
        if not ((scale > 0) & (scale < np.inf)).all():
            raise ValueError(f"scale must be finite and not zero, got {self.scale!r:.60}")
        fixed = (shaped(self.fixed, initial.shape, "fixed") != 0) | (lower == upper)
        settled = {"initial": np.clip(initial, lower, upper), "scale": scale, "fixed": fixed}
        for name, value in {**settled, "lower": lower, "upper": upper}.items():
            object.__setattr__(self, name, np.asarray(value))

    def _range(self) -> tuple[float, float]:
        """Return the least and the greatest value that a scalar can take."""
        least, most = (self.initial, self.initial) if self.fixed else (self.lower, self.upper)
        return float(least), float(most)


class GainClaim(enum.IntEnum):
    """How strongly a part of a `Series` asks to be the one whose gain is sized for the plant."""

    NONE = 0
    SPARE = 1
    FULL = 2


class Structure(Configurable, ABC):
    """A family of controllers. Subclass it and define `parameters` and `build`.

    Attributes
    ----------
    complex_step : bool
        Set it if `build` is analytic in complex parameters, as sums, products and quotients are.
        Its derivative is then exact; otherwise it comes from differences.
    affine : bool
        Set it if the matrices are affine in the free parameters. They are then built only once.

    A subclass that replaces `build` inherits neither claim.

    Examples
    --------
    >>> import control
    >>> from designopt.control import Parameter, PeakGain, Structure, tune
    >>> class Lead(Structure):
    ...     def parameters(self, plant):
    ...         return {"gain": Parameter(plant.gain[0, 0]),
    ...                 "zero": Parameter(plant.omega, lower=0.1, upper=10)}
    ...     def build(self, plant, gain, zero):
    ...         return control.tf([gain, gain * zero], [1, 10 * zero])
    >>> design = tune(control.tf(1, [1, 0, 0]), Lead(), PeakGain("T"))
    >>> round(design.value, 3)    # (10 + 1) / (10 - 1)
    1.222
    """

    complex_step: bool = False
    affine: bool = False
    _gain_claim = GainClaim.FULL

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        bodies = [vars(each) for each in cls.__mro__]
        builds = [body["build"] for body in bodies if "build" in body]
        if sum(not getattr(each, "__isabstractmethod__", False) for each in builds) > 1:
            for claim in ("affine", "complex_step"):
                if claim not in next(body for body in bodies if claim in body or "build" in body):
                    setattr(cls, claim, False)

    @abstractmethod
    def parameters(self, plant: Sizing) -> Mapping[str, Parameter]:
        """Return the parameters by name. `plant` gives sizes and typical magnitudes."""

    @abstractmethod
    def build(self, plant: Sizing, /, *args: Any, **values: Any) -> Any:
        """Return the controller for these values of the parameters, which come as keywords.

        It is a tuple (A, B, C, D) or, more slowly, a python-control StateSpace or single-input
        single-output TransferFunction. The number of states must not change.
        """

    def _affine_on(self, plant: Sizing) -> bool:
        return self.affine

    def _outputs_for(self, inputs: int) -> int:
        """Return how many signals it gives in a `Series`, where nothing else decides that."""
        return inputs


def built(structure: Structure, plant: Sizing, values: Mapping[str, Any]) -> Matrices:
    """Return what `structure` builds, as checked matrices."""
    system = structure.build(plant, **values)
    if not isinstance(system, Matrices):
        system = _as_matrices(system, plant, f"{type(structure).__name__}.build")
    if system.d.shape != (plant.ncon, plant.nmeas):
        raise ValueError(
            f"the controller must have {plant.nmeas} inputs and {plant.ncon} outputs to fit the "
            f"plant, got {system.d.shape[1]} and {len(system.d)} from {type(structure).__name__}"
        )
    return system


def _as_matrices(system: Any, plant: Sizing, what: str) -> Matrices:
    if isinstance(system, control.StateSpace):
        require_time_base(system, plant.dt, f"the result of {what}")
        return Matrices(system.A, system.B, system.C, system.D)
    if isinstance(system, control.TransferFunction) and system.issiso():
        require_time_base(system, plant.dt, f"the result of {what}")
        top, bottom = (np.asarray(p[0][0], float) for p in (system.num, system.den))
        if len(top) > len(bottom):
            raise ValueError(f"{what} must return a proper controller, got {system!r:.80}")
        return companion(top, bottom)
    if not isinstance(system, tuple | list) or len(system) != 4:
        raise TypeError(
            f"{what} must return (A, B, C, D), a StateSpace, or a TransferFunction with one input "
            f"and one output, got {system!r:.60}"
        )
    a, b, c, d = (np.atleast_2d(np.asarray(matrix) + 0.0) for matrix in system)
    if not a.size:
        return Matrices.static(d)
    if a.shape != (len(a),) * 2 or b.shape != (len(a), d.shape[1]) or c.shape != (len(d), len(a)):
        shapes = ", ".join(str(matrix.shape) for matrix in (a, b, c, d))
        raise ValueError(f"{what} must return A, B, C, D that fit together, got shapes {shapes}")
    return Matrices(a, b, c, d)


def declared(structure: Structure, plant: Sizing) -> dict[str, Parameter]:
    """Return the structure's parameters, checked."""
    parameters = dict(structure.parameters(plant))
    for name, parameter in parameters.items():
        if not isinstance(parameter, Parameter):
            raise TypeError(
                f"{type(structure).__name__}.parameters must map names to Parameter objects, "
                f"got {parameter!r:.60} for {name!r}"
            )
    return parameters
