"""The simpler structure that a built-in one contains."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import attrs
import control
import numpy as np

from designopt.control.linsys.matrices import diagonal
from designopt.control.structures.combinations import Decentralised, Series, as_structure
from designopt.control.structures.controllers import (
    PID,
    Adjustable,
    FixedOrder,
    NearlyIdealPID,
    Rational,
    StaticGain,
)
from designopt.control.structures.filters import LeadLag, Notch
from designopt.control.structures.further_state import Values, with_further_state
from designopt.control.structures.slots import Slots
from designopt.control.structures.structure import Parameter, Sizing, Structure, declared


class Simpler(NamedTuple):
    """A structure, and how its controllers are those of a richer one.

    `embed` takes its parameters and the frequency of a spare pole, and returns the richer one's.
    `unfiltered` says that all it lacks is a filter. `grow` takes a random generator too, and
    returns parameters in which that pole is in use, with scales for some of them.
    """

    structure: Structure
    embed: Callable[[Values, float], Values]
    unfiltered: bool = False
    grow: Callable[[Values, float, np.random.Generator], tuple[Values, Values]] | None = None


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
    settings = _settings(pid, lambda name, _: name not in ("kd", "tf", "c"))
    fewer = PID(pid.kind[:-1], setpoint_weights=pid.setpoint_weights, **settings)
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

    fewer = FixedOrder(structure.order - 1, **_settings(structure, fits_any_order))
    return Simpler(fewer, embed, grow=partial(with_further_state, plant=plant))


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


def _allows(parameter: Parameter, value: float) -> bool:
    least, most = parameter._range()
    return least <= value <= most


def _wire(plant: Sizing) -> Structure:
    return as_structure(control.ss([], [], [], np.eye(plant.ncon)), "a wire")


def _without_notch(notch: Notch, plant: Sizing) -> Simpler | None:
    if not _allows(declared(notch, plant)["depth"], 1.0):
        return None
    return Simpler(_wire(plant), lambda *_: {"depth": 1.0}, unfiltered=True)


def _without_lead(lead: LeadLag, plant: Sizing, spare_gain: bool = False) -> Simpler | None:
    """Cancel the pole by the zero. A `spare_gain`, which another part has too, goes as well."""
    parameters = declared(lead, plant)
    lows, highs = zip(*(parameters[name]._range() for name in ("zero", "pole")), strict=True)
    if max(lows) > min(highs):
        return None

    def embed(values: Values, omega: float) -> Values:
        corner = np.clip(omega, max(lows), min(highs))
        return {"gain": values.get("gain", 1.0), "zero": corner, "pole": corner}

    if spare_gain and _allows(parameters["gain"], 1.0):
        return Simpler(_wire(plant), embed, unfiltered=True)
    gain = StaticGain(**_settings(lead, lambda name, _: name == "gain"))
    return Simpler(gain, embed, unfiltered=True)


def _simpler_parts(
    structure: Decentralised | Series | Slots, plant: Sizing
) -> list[Simpler | None]:
    """Filters go first, one at a time, so that the bare controller is among the simpler ones."""
    chained = isinstance(structure, Series)
    found = [
        _without_lead(part, sizing, spare_gain=part._gain_claim < structure._gain_claim)
        if chained and type(part) is LeadLag
        else simpler(part, sizing)
        for part, sizing in zip(structure.parts, structure._sizings(plant), strict=True)
    ]
    filters = [i for i, each in enumerate(found) if each and each.unfiltered]
    going = filters[-1:] if chained else filters
    return [each if i in going or not filters else None for i, each in enumerate(found)]


def _with_simpler_parts(structure: Decentralised | Series | Slots, plant: Sizing) -> Simpler | None:
    found = _simpler_parts(structure, plant)
    if not any(found):
        return None
    inner = [
        each or Simpler(part, lambda values, _: values)
        for each, part in zip(found, structure.parts, strict=True)
    ]

    def embed(values: Values, omega: float) -> Values:
        return {
            structure._key(i, name): value
            for i, (each, own) in enumerate(zip(inner, structure._by_part(values), strict=True))
            for name, value in each.embed(own, omega).items()
        }

    def grow(values: Values, omega: float, rng: np.random.Generator) -> tuple[Values, Values]:
        grown = embed(values, omega)
        scales: Values = {}
        for i, (each, own) in enumerate(zip(inner, structure._by_part(values), strict=True)):
            if each.grow is not None:
                for whole, part in zip((grown, scales), each.grow(own, omega, rng), strict=True):
                    whole |= {structure._key(i, name): value for name, value in part.items()}
        return grown, scales

    fewer = attrs.evolve(structure, parts=[each.structure for each in inner])
    unfiltered = any(each.unfiltered for each in inner)
    return Simpler(fewer, embed, unfiltered, grow if any(each.grow for each in inner) else None)


_RULES: dict[type, Callable[[Any, Sizing], Simpler | None]] = {
    PID: _without_derivative,
    NearlyIdealPID: _without_derivative,
    FixedOrder: _without_a_state,
    Rational: _without_a_pole,
    Notch: _without_notch,
    LeadLag: _without_lead,
    Decentralised: _with_simpler_parts,
    Series: _with_simpler_parts,
    Slots: _with_simpler_parts,
}
