"""From the plants and the controller that the user gives to the loops that tuning closes."""

from collections.abc import Mapping
from typing import Any

from designopt.control.fields import listed
from designopt.control.loops.diagram import Diagram, Slot
from designopt.control.loops.kinds import prepare
from designopt.control.structures.combinations import as_structure
from designopt.control.structures.slots import Slots
from designopt.control.structures.structure import Structure
from designopt.control.structures.variables import Variables
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.slot_sizing import sized_slots
from designopt.control.time_base import with_common_period


def prepared_loops(plants: Any, controller: Any, *goals: Any) -> ClosedLoops:
    """Return the loops of a controller around some plants. The goals may bring a time base."""
    first = next(iter(listed(plants)), None)
    if isinstance(first, Diagram):
        names = [block.name for block in first.blocks if isinstance(block, Slot)]
        structure: Structure = filled_slots(names, controller, "controller")
    else:
        structure = as_structure(controller, "controller")
    models = prepare(with_common_period(plants, structure, *goals))
    if isinstance(structure, Slots):
        return ClosedLoops(models, Variables(structure, sized_slots(models[0], structure)))
    return ClosedLoops(models, Variables(structure, models[0].sizing()))


def filled_slots(names: list[str], given: Any, what: str) -> Slots:
    """Return the structures or systems of a dict, which must have one for each slot."""
    known = ", ".join(map(repr, names))
    if not isinstance(given, Mapping):
        raise TypeError(
            f"for a diagram {what} must be a dict with a structure or a system for each of the "
            f"slots {known}, got {given!r:.60}"
        )
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"the diagram has no slot {unknown[0]!r:.60}; its slots are {known}")
    if unfilled := [name for name in names if name not in given]:
        raise ValueError(
            f"the slot {unfilled[0]!r} is not filled; {what} must give it a structure or a system"
        )
    return Slots(tuple(names), [as_structure(given[name], f"{what}[{name!r}]") for name in names])
