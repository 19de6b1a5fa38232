"""A design as plain data, and the start that it gives. The keys are in docs/saving.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from designopt._arrays import Array
from designopt._records import numbers, picked, record, stored
from designopt.control.fields import shaped
from designopt.control.structures.variables import Variables

_DESIGN = "success", "message", "stable", "certified", "assumptions", "value", "parameters"
_GOAL = (
    *("name", "plant", "value", "attained", "bound", "limit", "maximise", "hard", "met"),
    *("binding", "worst_at", "unit", "parameters"),
)


def design_record(design: Any) -> dict[str, Any]:
    """Return the plain data of a `Design`."""
    return record(
        "design",
        design,
        **picked(design, _DESIGN),
        controller=_system(design.controller),
        blocks={name: _system(block) for name, block in design.blocks.items()},
        goals=[_goal(each) for each in design.goals],
    )


def _system(system: Any) -> dict[str, Any]:
    signals = {"inputs": system.input_labels, "outputs": system.output_labels}
    return picked(system, ("A", "B", "C", "D", "dt")) | signals


def _goal(goal: Any) -> dict[str, Any]:
    entries = picked(goal, _GOAL)
    if goal.unit == "pole" and goal.worst_at is not None:
        entries["worst_at"] = complex(goal.worst_at)  # a pair, even if the pole is real
    return entries


def given_start(variables: Variables, initial: Any) -> Array:
    """Return the point that the record of a design, or parameters by name, stand for."""
    if isinstance(initial, Mapping) and len({"format", "kind", "parameters"} & {*initial}) > 1:
        initial = stored(initial, "design", "parameters", "initial")
    if not isinstance(initial, Mapping):
        raise TypeError(
            "initial must be a Design, its to_dict(), or a dict by parameter name, "
            f"got {initial!r:.60}"
        )
    values = variables.named(variables.initial)
    if values and not initial:
        raise ValueError(
            "initial must hold some parameter, got none; a controller that was only evaluated "
            "has no parameters"
        )
    for name, given in initial.items():
        if name not in values:
            known = f"the parameters {', '.join(values)}" if values else "no parameters"
            raise ValueError(f"the controller has {known}, got {name!r:.60} in initial")
        what, shape = f"initial[{name!r}]", np.shape(values[name])
        given = numbers(given)
        if isinstance(given, list) and not given and 0 in shape:
            continue  # nested lists cannot show every empty shape
        value = shaped(given, shape, what)
        # Broadcasting would pass a design of another order for one that fits.
        if np.ndim(given) and np.size(given) != value.size:
            raise ValueError(f"{what} must have shape {shape}, got shape {np.shape(given)}")
        if not np.isfinite(value).all():
            raise ValueError(f"{what} must be finite, got {given!r:.60}")
        values[name] = value
    flat = np.concatenate([np.zeros(0), *map(np.ravel, values.values())])
    return np.clip(flat[variables.free], variables.lower, variables.upper)
