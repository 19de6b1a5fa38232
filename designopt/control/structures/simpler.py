"""The simpler structure that a built-in one contains."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from designopt.control.linsys.matrices import diagonal
from designopt.control.structures.combinations import Decentralised, Series
from designopt.control.structures.controllers import (
    PID,
    Adjustable,
    FixedOrder,
    NearlyIdealPID,
    Rational,
)
from designopt.control.structures.structure import Sizing, Structure, declared

Values: TypeAlias = dict[str, Any]


class Simpler(NamedTuple):
    """A structure, and how its controllers are those of a richer one.

    `embed` takes its parameters and the frequency of a spare pole, and returns the richer one's.
    """

    structure: Structure
    embed: Callable[[Values, float], Values]


def simpler(structure: Any, plant: Sizing) -> Simpler | None:
    """Return the next simpler structure, if one is known. A subclass may contain anything."""
    rule = _RULES.get(type(structure))
    return None if rule is None else rule(structure, plant)


def _settings(structure: Adjustable, kept: Callable[[str, Any], bool]) -> Values:
    """Return those of the user's adjustments that carry over."""
    given: Mapping[str, Mapping[str, Any]] = {
        "initial": structure.initial,
        "bounds": structure.bounds,
        "fixed": structure.fixed,
    }
    return {
        option: {name: value for name, value in each.items() if kept(name, value)}
        for option, each in given.items()
    }


def _spare_pole(omega: float, dt: float) -> float:
    return float(np.exp(-omega * dt)) if dt else -omega


def _without_derivative(pid: PID, plant: Sizing) -> Simpler | None:
    if "D" not in pid.kind:
        return None
    fewer = PID(pid.kind[:-1], **_settings(pid, lambda name, _: name not in ("kd", "tf")))
    return Simpler(fewer, lambda values, _: {**values, "kd": np.zeros_like(values["kp"])})


def _without_a_state(structure: FixedOrder, plant: Sizing) -> Simpler | None:
    if not structure.order:
        return None

    def fits_any_order(name: str, value: Any) -> bool:
        parts = value if isinstance(value, tuple) else [value]
        return name == "D" or all(np.ndim(each) == 0 for each in parts)

    def embed(values: Values, omega: float) -> Values:
        # The new state is driven but not read: the response is kept, and has a gradient in C.
        pole, drive = _spare_pole(omega, plant.dt), declared(structure, plant)["B"].scale[-1:]
        return {
            "A": diagonal([values["A"], np.array([[pole]])]),
            "B": np.concatenate([values["B"], drive]),
            "C": np.concatenate([values["C"], np.zeros((plant.ncon, 1))], 1),
            "D": values["D"],
        }

    return Simpler(FixedOrder(structure.order - 1, **_settings(structure, fits_any_order)), embed)


def _without_a_pole(structure: Rational, plant: Sizing) -> Simpler | None:
    zeros = structure.order if structure.zeros is None else structure.zeros
    bottom = declared(structure, plant)["denominator"]
    if not zeros or bottom.fixed[1]:
        return None
    # Fixed zeros at the end are integrators, which a further factor keeps.
    pattern = np.delete(np.where(bottom.fixed, bottom.initial, np.nan), 1)
    fixed = {"denominator": pattern} if bottom.fixed[1:].any() else {}

    def embed(values: Values, omega: float) -> Values:
        factor = [1.0, -_spare_pole(omega, plant.dt)]
        return {name: np.convolve(each, factor) for name, each in values.items()}

    return Simpler(Rational(structure.order - 1, zeros=zeros - 1, fixed=fixed), embed)


def _with_simpler_parts(structure: Decentralised | Series, plant: Sizing) -> Simpler | None:
    found = list(map(simpler, structure.parts, structure._sizings(plant)))
    if not any(found):
        return None
    inner = [
        each or Simpler(part, lambda values, _: values)
        for each, part in zip(found, structure.parts, strict=True)
    ]

    def embed(values: Values, omega: float) -> Values:
        return {
            f"{name}_{i}": value
            for i, (each, own) in enumerate(zip(inner, structure._by_part(values), strict=True))
            for name, value in each.embed(own, omega).items()
        }

    return Simpler(attrs.evolve(structure, parts=[each.structure for each in inner]), embed)


_RULES: dict[type, Callable[[Any, Sizing], Simpler | None]] = {
    PID: _without_derivative,
    NearlyIdealPID: _without_derivative,
    FixedOrder: _without_a_state,
    Rational: _without_a_pole,
    Decentralised: _with_simpler_parts,
    Series: _with_simpler_parts,
}
