"""Sizes and starting values for the slots of a diagram, each from what it sees.

A cascade's outer slot sees nothing until the inner one is closed. So the slots are filled one at a
time, inner loops first and feedforward last.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.time_scales import integrators
from designopt.control.loops.plant_model import PlantModel
from designopt.control.loops.surroundings import (
    Filled,
    SeenProcess,
    feedforward_sizing,
    loop_through,
)
from designopt.control.structures.combinations import is_given
from designopt.control.structures.slots import Slots, SlotSizings
from designopt.control.structures.structure import Sizing
from designopt.control.structures.variables import Variables

_CAUTION = 0.5  # of the suggested gain, for a structure that would start at zero


class Role(enum.Enum):
    """What a slot does in its diagram."""

    FEEDBACK = enum.auto()  # it sets the gain of a loop
    IN_SERIES = enum.auto()  # it shapes a loop whose gain another slot sets, as a decoupler does
    FEEDFORWARD = enum.auto()  # it is on no loop


class Step(NamedTuple):
    """One slot as its turn comes, with the `process` that it sees; for feedforward, the diagram."""

    slot: int
    role: Role
    process: PlantModel
    filled: Filled

    def sizing(self, omega: float | None = None, factor: float = 1.0) -> Sizing:
        """Describe what the slot sees near a frequency, by default a typical one."""
        if self.role is Role.FEEDFORWARD:
            assert self.process.network is not None
            low, high = self.process.span
            crossovers = [each for _, each in self.filled.values() if each] or [(low * high) ** 0.5]
            omega, fastest = omega or min(crossovers), max(high, *crossovers)
            return feedforward_sizing(self.process.network, self.slot, self.filled, omega, fastest)
        sizing = self.process.sizing(omega, factor)
        unit = np.ones_like(sizing.gain)
        return sizing if self.role is Role.FEEDBACK else attrs.evolve(sizing, gain=unit)


Choice = Callable[[Step], tuple[Sizing, Matrices]]


def filling_order(model: PlantModel, slots: Slots) -> list[tuple[int, Role]]:
    """Return the slots that are tuned, in the order in which they are filled."""
    assert model.network is not None
    graph, every = model.network.graph, range(len(slots.parts))
    order: list[tuple[int, Role]] = []
    left = [each for each in every if not is_given(slots.parts[each])]

    def loop_size(slot: int, *also: int) -> int:
        filled = [each for each in every if each not in left or each in also]
        return int(loop_through(graph, slot, filled).sum())

    def as_a_filter(slot: int) -> tuple[int, ...]:
        completes = any(loop_size(other, slot) for other in left if other != slot)
        return not completes, slots.gain_claim(slot), _integrates(model, slots, slot)

    while left:
        if seeing := [each for each in left if loop_size(each)]:
            order.append((min(seeing, key=loop_size), Role.FEEDBACK))
        elif looped := [each for each in left if loop_size(each, *left)]:
            order.append((min(reversed(looped), key=as_a_filter), Role.IN_SERIES))
        else:
            order.append((left[0], Role.FEEDFORWARD))
        left.remove(order[-1][0])
    return order


def _unit_sizing(model: PlantModel, slot: int) -> Sizing:
    assert model.network is not None
    ports, (low, high) = model.network.graph.slots[slot], model.span
    return Sizing(
        nmeas=len(ports.inputs),
        ncon=len(ports.outputs),
        dt=model.dt,
        omega=float(np.sqrt(low * high)),
        gain=np.ones((len(ports.outputs), len(ports.inputs))),
        fastest=high,
    )


def _integrates(model: PlantModel, slots: Slots, slot: int) -> bool:
    variables = slot_variables(slots, slot, _unit_sizing(model, slot))
    poles = np.linalg.eigvals(variables.matrices(variables.initial).a)
    return bool(integrators(poles, model.dt).any())


def slot_variables(slots: Slots, slot: int, sizing: Sizing) -> Variables:
    """Return the variables of one slot's structure; an error in it names the slot."""
    try:
        return Variables(slots.parts[slot], sizing)
    except ValueError as error:
        raise ValueError(f"in the slot {slots.names[slot]!r}, {error}") from error


def filled_in_turn(
    model: PlantModel, slots: Slots, order: list[tuple[int, Role]], choose: Choice
) -> list[Sizing]:
    """Fill each slot with the system that `choose` gives it, and return all their sizings."""
    assert model.network is not None
    network, sizings = model.network, [_unit_sizing(model, i) for i in range(len(slots.parts))]
    filled: dict[int, tuple[Matrices, float | None]] = {}
    for slot, part in enumerate(slots.parts):
        if is_given(part):
            filled[slot] = slot_variables(slots, slot, sizings[slot]).matrices(np.zeros(0)), None
    for slot, role in order:
        # Slots that come later pass their signals on, if this one would see nothing otherwise.
        later = {
            other: (Matrices.static(np.eye(*sizings[other].gain.shape)), None)
            for other, _ in order
            if other != slot and other not in filled and role is not Role.FEEDBACK
        }
        known = filled | later
        process = model if role is Role.FEEDFORWARD else SeenProcess(network, slot, known)
        sizings[slot], system = choose(Step(slot, role, process, known))
        filled[slot] = system, sizings[slot].omega if role is Role.FEEDBACK else None
    return sizings


def passing(variables: Variables, x: Array, sizing: Sizing, role: Role) -> Array:
    """Return `x`, or if its controller is zero, a point near it that lets signals through."""
    a, b, c, d = variables.matrices(x)
    if role is Role.FEEDFORWARD or d.any() or (b.any() and c.any()) or not x.size:
        return x
    shape = len(a) + len(d), len(a) + d.shape[1], x.size
    slopes = variables.jacobian(x).reshape(shape)[len(a) :, len(a) :].reshape(d.size, -1)
    wanted = sizing.gain * (_CAUTION if role is Role.FEEDBACK else 1.0)
    if len(d) == d.shape[1]:
        wanted = wanted * np.eye(len(d))
    step = np.linalg.lstsq(slopes * variables.scale, wanted.ravel())[0]
    return variables.inside(x + variables.scale * step)


def sized_slots(model: PlantModel, slots: Slots, share: float | None = None) -> SlotSizings:
    """Size each slot, with those before it at their initial values.

    It is sized at a typical frequency, or at this `share` of the way across its process's corners.
    """

    def nominal(step: Step) -> tuple[Sizing, Matrices]:
        low, high = step.process.span
        sizing = step.sizing(None if share is None else low * (high / low) ** share)
        if len(slots.parts) == 1:
            sizing = attrs.evolve(sizing, model=model.return_path())
        own = slot_variables(slots, step.slot, sizing)
        return sizing, own.matrices(passing(own, own.initial, sizing, step.role))

    order = filling_order(model, slots)
    parts = filled_in_turn(model, slots, order, nominal)
    loops = [parts[slot] for slot, role in order if role is Role.FEEDBACK] or parts
    return SlotSizings(
        nmeas=model.nmeas,
        ncon=model.ncon,
        dt=model.dt,
        omega=min(each.omega for each in loops),
        gain=np.ones((model.ncon, model.nmeas)),
        fastest=max(each.fastest for each in loops),
        parts=tuple(parts),
    )
