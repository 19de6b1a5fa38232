"""The controllers in a diagram's slots, as one block-diagonal structure."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from designopt.control.linsys.matrices import Matrices, side_by_side
from designopt.control.structures.structure import Parameter, Sizing, Structure, built, declared


@attrs.frozen(kw_only=True, eq=False)
class SlotSizings(Sizing):
    """The sizing of a whole diagram, with one for each of its slots."""

    parts: tuple[Sizing, ...]


@attrs.define(eq=False, slots=False)
class Slots(Structure):
    """Structures side by side. The parameters of each get its slot's name as a prefix."""

    names: tuple[str, ...]
    parts: Sequence[Structure]

    @property
    def complex_step(self) -> bool:  # type: ignore[override]
        return all(part.complex_step for part in self.parts)

    def _affine_on(self, plant: Sizing) -> bool:
        pairs = zip(self.parts, self._sizings(plant), strict=True)
        return all(part._affine_on(sizing) for part, sizing in pairs)

    def _sizings(self, plant: Sizing) -> Sequence[Sizing]:
        assert isinstance(plant, SlotSizings)
        return plant.parts

    def _key(self, index: int, name: str) -> str:
        return f"{self.names[index]}.{name}"

    def _by_part(self, values: Mapping[str, Any]) -> list[dict[str, Any]]:
        own: dict[str, dict[str, Any]] = {slot: {} for slot in self.names}
        for key, value in values.items():
            slot, _, name = key.partition(".")
            own[slot][name] = value
        return list(own.values())

    def parameters(self, plant: Sizing) -> dict[str, Parameter]:
        return {
            self._key(index, name): parameter
            for index, pair in enumerate(zip(self.parts, self._sizings(plant), strict=True))
            for name, parameter in declared(*pair).items()
        }

    def systems(self, plant: Sizing, values: Mapping[str, Any]) -> list[Matrices]:
        """Return the controller in each slot."""
        return list(map(built, self.parts, self._sizings(plant), self._by_part(values)))

    def build(self, plant: Sizing, /, **values: Any) -> Matrices:
        return side_by_side(self.systems(plant, values))

    def gain_claim(self, slot: int) -> int:
        """Return how strongly a slot's structure asks to set the gain of a loop that it shares."""
        return self.parts[slot]._gain_claim
