"""From a diagram's list of blocks to its graph."""

from collections.abc import Callable, Sequence

import numpy as np

from designopt.control.loops.diagram import Diagram, Slot, block_title, terminals
from designopt.control.loops.graph import Graph, Ports
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Network, PlantModel
from designopt.control.loops.rational import RationalModel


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
    constant = np.eye(2 * len(signals), k=len(signals))
    slots: dict[str, Ports] = {}
    dynamic: list[tuple[Ports, PlantModel]] = []
    for index, (block, names) in enumerate(zip(diagram.blocks, ends, strict=True)):
        inputs, outputs = (np.array([signals.index(name) for name in side]) for side in names)
        ports = Ports(block_title(diagram, index), inputs, len(signals) + outputs)
        if isinstance(block, Slot):
            slots[block.name] = ports._replace(name=block.name)
            continue
        try:
            model = modelled(block)
        except ValueError as error:
            raise ValueError(f"in {ports.name}, {error}") from error
        if isinstance(model, RationalModel) and not model.states:
            constant[np.ix_(ports.outputs, ports.inputs)] = model.matrices.d
        else:
            dynamic.append((ports, model))
    graph = Graph(
        signals=tuple(signals),
        constant=constant,
        blocks=tuple(ports for ports, _ in dynamic),
        slots=tuple(slots[name] for name in order),
        external=tuple(name for name in signals if name not in driven),
        unread=tuple(name for name in signals if name not in read),
    )
    return Network(
        graph, tuple(each for _, each in dynamic), _period(diagram, dynamic), diagram.name
    )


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
