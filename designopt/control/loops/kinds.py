"""The kinds of plant. This is the one place that tells them apart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import control
import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.fields import listed
from designopt.control.limits import MOST_DELAY_PERIODS
from designopt.control.linsys.matrices import Matrices, balanced
from designopt.control.linsys.realisation import realise
from designopt.control.loops.delayed import DelayedLoop, DelayedModel
from designopt.control.loops.delayed_diagram import DelayedDiagram, DelayedDiagramLoop
from designopt.control.loops.diagram import Diagram
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.lagged import LaggedModel, LagResponse, LagResponseLoop
from designopt.control.loops.loop import Loop
from designopt.control.loops.measured import MeasuredModel
from designopt.control.loops.measured_diagram import MeasuredDiagram, MeasuredDiagramLoop
from designopt.control.loops.measured_loop import MeasuredLoop
from designopt.control.loops.network import network_of, require_same_slots
from designopt.control.loops.opening import cut_open, seen_part
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Network, PlantModel
from designopt.control.loops.rational import RationalLoop, RationalModel
from designopt.control.structures.generic import generic_point
from designopt.control.structures.variables import Variables

_LOOPS: dict[type[PlantModel], Callable[[Any, Variables, Array], Loop]] = {
    RationalModel: RationalLoop,
    LaggedModel: RationalLoop,
    LagResponse: LagResponseLoop,
    DelayedModel: DelayedLoop,
    MeasuredModel: MeasuredLoop,
    DelayedDiagram: DelayedDiagramLoop,
    MeasuredDiagram: MeasuredDiagramLoop,
}


def prepare(plants: Any) -> list[PlantModel]:
    """Return a model of each plant, and check that one controller can serve them all."""
    given = listed(plants)
    if not given:
        raise ValueError("plants must hold at least one plant, got none")
    if (diagrams := sum(isinstance(each, Diagram) for each in given)) == len(given):
        order = require_same_slots(given)
        models = [_assembled(network_of(each, order, _model)) for each in given]
    elif diagrams:
        raise TypeError("plants must be all diagrams or none, since they share one controller")
    else:
        models = [_model(each if isinstance(each, Plant) else Plant(each)) for each in given]
    first = models[0]
    for i, model in enumerate(models):
        if not np.isclose(model.dt, first.dt, rtol=1e-9, atol=0):
            raise ValueError(
                f"the plants must share one time base, got dt={first.plant.system.dt} for plant 0 "
                f"and dt={model.plant.system.dt} for plant {i}"
            )
        if (model.nmeas, model.ncon) != (first.nmeas, first.ncon):
            raise ValueError(
                "the plants must have the same numbers of measurements and controls, got "
                f"{first.nmeas, first.ncon} for plant 0 and {model.nmeas, model.ncon} for plant {i}"
            )
    return models


def close(model: PlantModel, variables: Variables, x: Array) -> Loop:
    """Return the loop that the controller at `x` closes around a plant."""
    return _LOOPS[type(model)](model, variables, x)


class Opening(NamedTuple):
    """The part of a diagram that a goal with ``opened=`` sees, with its controller's states."""

    model: PlantModel
    states: Rows
    pattern: Array  # the entries of the packed controller through which paths were traced

    def of(self, loop: Loop) -> Loop:
        """Return this part of a closed diagram."""
        if self.model not in loop.memo:
            variables = loop.variables.with_states(self.states)
            loop.memo[self.model] = opened = close(self.model, variables, loop.x)
            if loop.packed[~self.pattern].any():
                opened.stable = False
                opened.doubt = "an entry of the controller is zero around its start, and not here"
        return loop.memo[self.model]


def opening(
    model: PlantModel, variables: Variables, opened: Any, channel: Callable[[PlantModel], Channel]
) -> Opening:
    """Cut some signals of a diagram, and keep what lies on the paths of a `channel`."""
    if model.network is None:
        raise ValueError(
            f"opened is only for a Diagram, whose signals it names; got {opened!r:.60}"
        )
    signals, known = model.network.graph.find(opened, "opened"), model.openings
    if (cut := signals.tobytes()) not in known:
        known[cut] = _assembled(cut_open(model.network, signals))
    chosen, pattern = channel(known[cut]), variables.packed(generic_point(variables)) != 0
    key = cut, chosen.rows.tobytes(), chosen.columns.tobytes(), pattern.tobytes()
    if key not in known:
        network, states = seen_part(
            known[cut].network, chosen, Matrices.unpacked(pattern, variables.states)
        )
        known[key] = Opening(_assembled(network), states, pattern)
    return known[key]


def _assembled(network: Network) -> PlantModel:
    """Join a diagram's rational blocks into a generalised plant, beside which the others stand."""
    graph, (nodes, signs) = network.graph, network.graph.readings
    placed = network.rational_blocks()
    if fault := graph.ill_posed(placed):
        raise ValueError(f"{fault}; change a gain, or add a lag")
    controller = graph.controller
    a, b, c, d = graph.joined(
        placed, np.r_[: graph.size, controller.outputs], np.r_[nodes, controller.inputs]
    )
    signs = np.r_[signs, np.ones(len(controller.inputs))][:, None]
    matrices = balanced(Matrices(a, b, signs * c, signs * d))
    system = control.ss(*matrices, network.dt, remove_useless_states=False)
    plant = Plant(system, name=network.name)
    if len(placed) == len(network.blocks):
        return RationalModel(plant, matrices, network)
    measured = any(isinstance(each, MeasuredModel) for each in network.blocks)
    return (MeasuredDiagram if measured else DelayedDiagram)(plant, network, _assembled)


def _model(plant: Plant) -> PlantModel:
    if isinstance(plant.system, control.FrequencyResponseData):
        return MeasuredModel(plant)
    matrices = realise(plant.system, "the plant")
    if not plant.delay.any():
        return RationalModel(plant, matrices)
    if not plant.system.dt:
        return DelayedModel(plant, matrices)
    samples = np.broadcast_to(plant.delay / plant.system.dt, matrices.d.shape)
    whole = np.rint(samples)
    if whole.max() > MOST_DELAY_PERIODS:
        raise ValueError(
            f"in discrete time delay must be at most {MOST_DELAY_PERIODS} periods of "
            f"{plant.system.dt:g}, got {plant.delay}; sample more slowly, or not at all"
        )
    if np.abs(samples - whole).max() > 1e-6:
        raise ValueError(
            f"in discrete time delay must be a whole number of periods of {plant.system.dt:g}, "
            f"got {plant.delay}; Plant.sample takes any fraction"
        )
    return LaggedModel(plant, matrices, whole)
