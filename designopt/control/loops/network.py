"""From a diagram's list of blocks to its graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from designopt._arrays import Rows
from designopt.control.loops.diagram import Diagram, Part, Slot, Unmodelled, block_title, terminals
from designopt.control.loops.graph import Graph, Ports
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Network, PlantModel
from designopt.control.loops.rational import RationalModel
from designopt.control.loops.unmodelled import Perturbation, input_weights


def require_same_slots(diagrams: Sequence[Diagram]) -> list[str]:
    """Return the names of the slots, which must be alike in all the diagrams."""
    sizes = [
        {
            block.name: (len(inputs), len(outputs))
            for block, (inputs, outputs) in zip(each.blocks, terminals(each), strict=True)
            if isinstance(block, Slot)
        }
        for each in diagrams
    ]
    for index, own in enumerate(sizes):
        if own != sizes[0]:
            raise ValueError(
                "the diagrams must have the same slots, with the same numbers of inputs and "
                f"outputs, got {sizes[0]} in diagram 0 and {own} in diagram {index}"
            )
    return list(sizes[0])


def network_of(
    diagram: Diagram, order: Sequence[str], modelled: Callable[[Plant], PlantModel]
) -> Network:
    """Return the graph with its slots in a given `order`, and the models of its blocks."""
    ends = terminals(diagram)
    signals = list(dict.fromkeys(name for pair in ends for side in pair for name in side))
    read, driven = ({name for pair in ends for name in pair[side]} for side in (0, 1))
    # Each perturbation reads and drives signals of its own, which no goal can name or cut.
    hidden = sum(_hidden_signals(*pair) for pair in zip(diagram.blocks, ends, strict=True))
    size = len(signals) + hidden
    constant, spare = np.eye(2 * size, k=size), iter(range(len(signals), size))
    perturbations: list[Perturbation] = []

    def perturbed(reads: Rows, width: int, weight: Any, name: str) -> Rows:
        rows, columns = (np.fromiter(spare, np.intp, count) for count in (len(reads), width))
        constant[size + rows, reads] = 1.0
        perturbations.append(Perturbation(rows, columns, weight, name))
        return columns

    slots: dict[str, Ports] = {}
    dynamic: list[tuple[Ports, PlantModel]] = []
    for index, (block, names) in enumerate(zip(diagram.blocks, ends, strict=True)):
        inputs, outputs = (np.array([signals.index(name) for name in side]) for side in names)
        ports = Ports(block_title(diagram, index), inputs, size + outputs)
        if isinstance(block, Slot):
            slots[block.name] = ports._replace(name=block.name)
            continue
        if isinstance(block, Unmodelled):
            drives = perturbed(inputs, len(outputs), block.weight, f"the weight of {ports.name}")
            constant[ports.outputs, drives] = 1.0
            continue
        for position, weight in input_weights(block.uncertainty, len(inputs)).items():
            (total,) = perturbed(inputs[[position]], 1, weight, f"the uncertainty of {ports.name}")
            constant[size + total, inputs[position]] = 1.0
            ports.inputs[position] = total
        try:
            model = modelled(block)
        except ValueError as error:
            raise ValueError(f"in {ports.name}, {error}") from error
        if isinstance(model, RationalModel) and not model.states:
            constant[np.ix_(ports.outputs, ports.inputs)] = model.matrices.d
        else:
            dynamic.append((ports, model))
    graph = Graph(
        signals=(*signals, *(f"unmodelled signal {k}" for k in range(hidden))),
        constant=constant,
        blocks=tuple(ports for ports, _ in dynamic),
        slots=tuple(slots[name] for name in order),
        external=tuple(name for name in signals if name not in driven),
        unread=tuple(name for name in signals if name not in read),
        declared=diagram.inputs is not None,
        perturbations=tuple(perturbations),
    )
    return Network(
        graph, tuple(each for _, each in dynamic), _period(diagram, dynamic), diagram.name
    )


def _hidden_signals(block: Part, names: tuple[list[str], list[str]]) -> int:
    if isinstance(block, Plant):
        return 2 * len(input_weights(block.uncertainty, len(names[0])))
    return sum(map(len, names)) if isinstance(block, Unmodelled) else 0


def _period(diagram: Diagram, dynamic: list[tuple[Ports, PlantModel]]) -> float | bool:
    """Return the time base of the blocks, which a static one need not share."""
    if not dynamic:
        return max(
            (each.system.dt or 0 for each in diagram.blocks if isinstance(each, Plant)), default=0
        )
    (first, model), *others = dynamic
    for ports, other in others:
        if not np.isclose(other.dt, model.dt, rtol=1e-9, atol=0):
            raise ValueError(
                f"the blocks must share one time base, got dt={model.dt:g} for {first.name} and "
                f"dt={other.dt:g} for {ports.name}; Plant.sample makes a block discrete"
            )
    return model.plant.system.dt or 0
