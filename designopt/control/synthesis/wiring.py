"""Faults in a diagram's wiring that only its goals reveal.

A misspelt name makes a valid diagram, with one more external input. Tuning it would succeed, for a
loop that the user did not mean.
"""

import numpy as np

from designopt._arrays import Array
from designopt.control.goals.goal import extent_of
from designopt.control.loops.graph import Graph, stacked
from designopt.control.loops.surroundings import loop_through
from designopt.control.structures.combinations import is_given
from designopt.control.structures.slots import Slots
from designopt.control.synthesis.problem import TuningProblem

_SHORTEST = 4  # shorter names, such as "ym" and "yr", are often meant to differ by one letter


def require_sound_wiring(problem: TuningProblem) -> None:
    """Refuse a slot that no goal depends on, and an input that looks like a misspelt output."""
    slots, models = problem.loops.variables.structure, problem.loops.models
    if not isinstance(slots, Slots):
        return
    idle = {index for index, part in enumerate(slots.parts) if not is_given(part)}
    for position, model in enumerate(models):
        assert model.network is not None
        graph = model.network.graph
        terms = [term for term in problem.terms if term.plant == position]
        channels = [
            extent_of(term.goal, term.opening.model if term.opening else model)
            for term in terms
            if term.goal is not None
        ]
        named = {name for each in filter(None, channels) for name in graph.named(each.columns)}
        _require_no_misspelling(graph, named)
        # A goal that names no signals may depend on anything.
        if not all(channels):
            idle.clear()
        paths = graph.paths()
        for slot in list(idle):
            _, inputs, outputs = graph.slots[slot]
            if loop_through(graph, slot, list(range(len(graph.slots)))).any() or any(
                paths[np.ix_(inputs, each.columns)].any()
                and paths[np.ix_(each.rows % graph.size, outputs)].any()
                for each in filter(None, channels)
            ):
                idle.remove(slot)
    if idle:
        raise ValueError(
            f"the slot {slots.names[min(idle)]!r} is on no loop, and on no path of a goal, so "
            f"nothing can tune it.{graph.loose_ends()}"
        )


def _require_no_misspelling(graph: Graph, inputs_of_goals: set[str]) -> None:
    if graph.declared:
        return
    driven = [name for name in graph.visible if name not in graph.external]
    for read in (name for name in graph.external if name not in inputs_of_goals):
        if meant := next((each for each in driven if _may_mean(graph, read, each)), None):
            fault = f"and none reads {meant!r}" if meant in graph.unread else f"only {meant!r}"
        elif slot := _slot_without_feedback(graph, read):
            fault = f"which is subtracted before the slot {slot!r} in the place of a measurement"
            fault += f".{graph.loose_ends()}".removesuffix(".")
        else:
            continue
        raise ValueError(
            f"no block drives the signal {read!r}, {fault}; correct the name or, if it is right, "
            "list the external inputs as Diagram(..., inputs=[...])"
        )


def _sums(graph: Graph, name: str) -> Array:
    """Return a signal's gain to each node, through static blocks that add it to another."""
    gains = graph.constant[:, graph.signals.index(name)]
    return gains * (np.count_nonzero(graph.constant, axis=1) > 1)


def _may_mean(graph: Graph, read: str, driven: str) -> bool:
    """Whether a signal that nothing drives is likely to be a misspelling of a driven one."""
    if not _is_a_slip(read, driven):
        return False
    sums, (first, second) = _sums(graph, read), (read.lower(), driven.lower())
    # Related signals are often told apart by a last letter, as "dist" and "disp" or "posr" are.
    suffix = first != second and first[:-1] in (second, second[:-1])
    subtracted = bool((sums < 0).any())
    if driven in graph.unread:
        # An input that is added upstream of an output is a disturbance, not feedback from it.
        upstream = graph.paths()[graph.signals.index(driven), graph.signals.index(read)]
        return not (suffix and upstream and sums.any() and not subtracted)
    # A signal that is in use needs more to go on, since "id_ref" and "iq_ref" are both right.
    if (sums * _sums(graph, driven)).any():
        return False
    return (sorted(first) == sorted(second) and first != second) or (subtracted and not suffix)


def _slot_without_feedback(graph: Graph, read: str) -> str | None:
    """Return a slot whose error has this signal where a measurement should be, if there is one."""
    direct, errors = graph.paths([]), np.flatnonzero(_sums(graph, read) < 0)
    for slot in graph.slots:
        for error in errors[direct[np.ix_(slot.inputs, errors)].any(axis=0)]:
            # A static plant leads straight from the slot's own output.
            measured = stacked([*graph.blocks, slot]).outputs
            minus = graph.named(np.flatnonzero(graph.constant[error] < 0))
            if not direct[np.ix_(slot.inputs, measured)].any() and minus == [read]:
                return slot.name
    return None


def _is_a_slip(first: str, second: str) -> bool:
    """Whether two names differ only in case, by one letter, or by two that are swapped."""
    first, second = first.lower(), second.lower()
    if first == second:
        return min(len(first), len(second)) > 1
    digits = [[each for each in name if each.isdigit()] for name in (first, second)]
    # The first letter tells u_ff from y_ff, and the digits one loop from another.
    if max(len(first), len(second)) < _SHORTEST or first[0] != second[0] or digits[0] != digits[1]:
        return False
    while first[:1] == second[:1]:
        first, second = first[1:], second[1:]
    swapped = first[:2] == second[1::-1] and first[2:] == second[2:]
    return swapped or first[1:] in (second[1:], second) or first == second[1:]
