"""The sampling period of plants that do not state one."""

from collections.abc import Iterator
from typing import Any

import attrs
import control

from designopt.control.fields import listed
from designopt.control.goals.goal import Goal
from designopt.control.loops.diagram import Diagram
from designopt.control.loops.plant import Plant
from designopt.control.structures.structure import Structure

_MODELS = control.StateSpace, control.TransferFunction
_DEEPEST = 8  # of parts within parts; it also ends a cycle among a user's attributes


def with_common_period(plants: Any, *companions: Any) -> list[Plant | Diagram]:
    """Give static models, and those with ``dt=True``, the period that the others have.

    `companions` are goals and structures, whose weights and fixed parts count too.
    """
    given = [each if isinstance(each, Plant | Diagram) else Plant(each) for each in listed(plants)]
    blocks = [
        one for each in given for one in (each.blocks if isinstance(each, Diagram) else [each])
    ]
    own = [each.system for each in blocks if isinstance(each, Plant)]
    systems = _systems([own, *companions], _DEEPEST)
    periods = [each.dt for each in systems if each.dt]
    period = next((each for each in periods if each is not True), bool(periods))
    return [_all_sampled_at(each, period) for each in given] if period else given


def _systems(value: Any, depth: int) -> Iterator[Any]:
    if isinstance(value, control.LTI):
        yield value
    elif depth and isinstance(value, list | tuple | Goal | Structure):
        for each in value if isinstance(value, list | tuple) else vars(value).values():
            yield from _systems(each, depth - 1)


def _all_sampled_at(plant: Plant | Diagram, period: float) -> Plant | Diagram:
    if isinstance(plant, Plant):
        return _sampled_at(plant, period)
    blocks = [
        _sampled_at(each, period) if isinstance(each, Plant) else each for each in plant.blocks
    ]
    return attrs.evolve(plant, blocks=blocks)


def _sampled_at(plant: Plant, period: float) -> Plant:
    system = plant.system
    if not isinstance(system, _MODELS):
        return plant
    unspecified = system.dt is True and period is not True
    if not unspecified and not (system.dt is None and not len(system.poles())):
        return plant
    timed = system.copy(use_prefix_suffix=False)
    timed.dt = period
    # Without a period, a discrete delay was given in samples.
    return attrs.evolve(plant, system=timed, delay=plant.delay * (period if unspecified else 1))
