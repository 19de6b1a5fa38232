"""Controller structures made of other structures."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import attrs
import control
import numpy as np

from designopt.control.linsys.matrices import Matrices, series, side_by_side
from designopt.control.linsys.realisation import realise, require_time_base
from designopt.control.structures.structure import (
    GainClaim,
    Parameter,
    Sizing,
    Structure,
    built,
    declared,
)


class _Given(Structure):
    """A system with nothing to tune."""

    affine = complex_step = True
    _gain_claim = GainClaim.NONE

    def __init__(self, system: Any) -> None:
        self.system, self.matrices = system, realise(system, "a fixed part of the controller")

    def parameters(self, plant: Sizing) -> dict[str, Parameter]:
        require_time_base(self.system, plant.dt, "a fixed part of the controller")
        return {}

    def build(self, plant: Sizing, /) -> Matrices:
        return self.matrices

    def _outputs_for(self, inputs: int) -> int:
        return len(self.matrices.d)


def is_given(structure: Structure) -> bool:
    """Return whether a structure stands for a python-control system."""
    return isinstance(structure, _Given)


def as_structure(value: Any, what: str) -> Structure:
    """Return a `Structure` as it is, and read a python-control system as a fixed controller."""
    if isinstance(value, Structure):
        return value
    if isinstance(value, control.StateSpace | control.TransferFunction):
        return _Given(value)
    hint = "; add ()" if isinstance(value, type) and issubclass(value, Structure) else ""
    raise TypeError(
        f"{what} must be a Structure such as PID(), or a python-control system, "
        f"got {value!r:.60}{hint}"
    )


def _structures(parts: Any) -> tuple[Structure, ...]:
    if not isinstance(parts, Sequence) or not parts:
        raise TypeError(f"parts must be a non-empty list of structures, got {parts!r:.60}")
    return tuple(as_structure(part, f"parts[{i}]") for i, part in enumerate(parts))


@attrs.define(eq=False, slots=False)
class _Combination(Structure):
    parts: tuple[Structure, ...] = attrs.field(converter=_structures)

    @property
    def complex_step(self) -> bool:  # type: ignore[override]
        return all(part.complex_step for part in self.parts)

    @property
    def _gain_claim(self) -> GainClaim:  # type: ignore[override]
        return max(part._gain_claim for part in self.parts)

    @abstractmethod
    def _sizings(self, plant: Sizing) -> list[Sizing]:
        """Return what each part is told about the plant."""

    def parameters(self, plant: Sizing) -> dict[str, Parameter]:
        return {
            self._key(i, name): parameter
            for i, (part, sizing) in enumerate(zip(self.parts, self._sizings(plant), strict=True))
            for name, parameter in declared(part, sizing).items()
        }

    def _key(self, index: int, name: str) -> str:
        return f"{name}_{index}"

    def _by_part(self, values: dict[str, Any]) -> list[dict[str, Any]]:
        own: list[dict[str, Any]] = [{} for _ in self.parts]
        for key, value in values.items():
            name, _, index = key.rpartition("_")
            own[int(index)][name] = value
        return own

    def _built_parts(self, plant: Sizing, values: dict[str, Any]) -> list[Matrices]:
        return list(map(built, self.parts, self._sizings(plant), self._by_part(values)))


@attrs.define(eq=False, slots=False)
class Decentralised(_Combination):
    """Independent controllers, each with its own measurements and controls.

    The parameters of part i get the suffix ``_i``, as in ``kp_0``.

    Parameters
    ----------
    parts : list of Structure or python-control systems
        A system is kept as it is.
    pairing : list of (measurements, controls), optional
        For each part, the index or indices of the signals it reads and of those it drives. By
        default part i closes loop i.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, Decentralised, IntegralGain, PeakGain, tune
    >>> plant = control.tf([[[2], [1]], [[1], [-2]]], [[[1, 3, 3, 1], [4, 1]]] * 2)
    >>> loops = Decentralised([PID("PI"), PID("I", bounds={"ki": (-0.1, 0)})])
    >>> design = tune(plant, loops, IntegralGain(), constraints=PeakGain("S", limit=2))
    >>> list(design.parameters), design.success
    (['kp_0', 'ki_0', 'ki_1'], True)
    """

    pairing: Any = attrs.field(default=None, kw_only=True)

    @property
    def affine(self) -> bool:  # type: ignore[override]
        return all(part.affine for part in self.parts)

    def _signals(self, plant: Sizing) -> list[tuple[Any, Any]]:
        count = len(self.parts)
        if self.pairing is None:
            if not count == plant.nmeas == plant.ncon:
                raise ValueError(
                    f"without a pairing, Decentralised needs one part for each loop, got {count} "
                    f"parts for {plant.nmeas} measurements and {plant.ncon} controls"
                )
            return [([i], [i]) for i in range(count)]
        try:
            signals = [
                (np.arange(plant.nmeas)[np.atleast_1d(y)], np.arange(plant.ncon)[np.atleast_1d(u)])
                for y, u in self.pairing
            ]
        except (IndexError, TypeError, ValueError):
            signals = []
        if len(signals) != count:
            raise ValueError(
                f"pairing must hold {count} pairs (measurements, controls) of indices below "
                f"{plant.nmeas} and {plant.ncon}, got {self.pairing!r:.60}"
            )
        return signals

    def _sizings(self, plant: Sizing) -> list[Sizing]:
        return [
            attrs.evolve(plant, nmeas=len(y), ncon=len(u), gain=plant.gain[u][:, y], model=None)
            for y, u in self._signals(plant)
        ]

    def build(self, plant: Sizing, /, **values: Any) -> Matrices:
        a, b, c, d = side_by_side(self._built_parts(plant, values))
        measurements, controls = map(np.concatenate, zip(*self._signals(plant), strict=True))
        read, drive = np.eye(plant.nmeas)[measurements], np.eye(plant.ncon)[:, controls]
        return Matrices(a, b @ read, drive @ c, drive @ d @ read)


@attrs.define(eq=False, slots=False)
class Series(_Combination):
    """Controllers one after the other; the measurements enter the first.

    The parameters of part i get the suffix ``_i``. Tunable parts are square, except that the last
    one that is not a filter gives as many signals as what follows it needs.

    Parameters
    ----------
    parts : list of Structure or python-control systems
        A system, such as a roll-off filter or a decoupler, is kept as it is.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, IntegralGain, PeakGain, Series, tune
    >>> filtered = Series([control.tf(1, [1, 1]), PID("PI")])
    >>> design = tune(control.tf(1, [1, 2, 1]), filtered, IntegralGain(),
    ...               constraints=PeakGain("S", limit=1.4))
    >>> round(design.parameters["ki_1"], 4)
    0.3253
    """

    @property
    def affine(self) -> bool:  # type: ignore[override]
        tunable = [part for part in self.parts if not isinstance(part, _Given)]
        return len(tunable) <= 1 and all(part.affine for part in tunable)

    def _sizings(self, plant: Sizing) -> list[Sizing]:
        tunable = [i for i, part in enumerate(self.parts) if not isinstance(part, _Given)]
        main = max(reversed(tunable), key=lambda i: self.parts[i]._gain_claim, default=-1)
        widths = [plant.nmeas]
        for i, part in enumerate(self.parts[:-1]):
            if i == main:
                given = (each for each in self.parts[i:] if isinstance(each, _Given))
                widths.append(next((each.matrices.d.shape[1] for each in given), plant.ncon))
            else:
                widths.append(part._outputs_for(widths[-1]))
        widths.append(plant.ncon)
        sizings = []
        for i, shape in enumerate(zip(widths[1:], widths, strict=False)):
            gain = np.ones(shape)
            if i == main:
                whole = plant.gain if shape == plant.gain.shape else np.abs(plant.gain).mean()
                gain = gain * whole / self._given_gain(plant)
            sizings.append(
                attrs.evolve(plant, ncon=shape[0], nmeas=shape[1], gain=gain, model=None)
            )
        return sizings

    def _given_gain(self, plant: Sizing) -> float:
        s = plant.omega * np.array([0.5 + 1j])
        given = [part.matrices for part in self.parts if isinstance(part, _Given)]
        sizes = [np.abs(each.at(np.exp(s * plant.dt) if plant.dt else s)).max() for each in given]
        return float(np.prod([size for size in sizes if size > 0]))

    def build(self, plant: Sizing, /, **values: Any) -> Matrices:
        system, *others = self._built_parts(plant, values)
        for other in others:
            system = series(system, other)
        return system
