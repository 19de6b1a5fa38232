"""What one slot of a diagram sees, while some of the others are filled and the rest are open."""

from collections.abc import Mapping

import control
import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.linsys.matrices import Matrices, determinants
from designopt.control.linsys.response import points
from designopt.control.linsys.time_scales import survey_grid
from designopt.control.loops.flow import Flow
from designopt.control.loops.graph import Graph, Ports, between, stacked
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import (
    Network,
    PlantModel,
    joint_span,
    low_frequency_signs,
)
from designopt.control.structures.structure import Sizing

Filled = Mapping[int, tuple[Matrices, float | None]]  # by slot: its system, and its crossover
_FAR_BELOW = np.array([1e-3, 2e-3])  # of the lowest corner or point, where the slope has settled
_OCTAVES = 2.0 ** np.arange(-1, 1.1, 0.5)


def loop_through(graph: Graph, slot: int, filled: list[int]) -> Array:
    """Return which nodes lie on a loop through a slot, if only some of the others are filled."""
    own = graph.slots[slot]
    paths = graph.paths([*graph.blocks, own, *(graph.slots[each] for each in filled)])
    return between(paths, own.outputs, own.inputs)


class _Responses:
    """Some blocks of a diagram, and some filled slots."""

    def __init__(self, network: Network, filled: Filled, nodes: Array | None = None) -> None:
        def present(ports: Ports) -> bool:
            return nodes is None or bool(nodes[ports.inputs].any() and nodes[ports.outputs].any())

        graph, self.dt = network.graph, float(network.dt)
        fixed = [
            pair for pair in zip(graph.blocks, network.blocks, strict=True) if present(pair[0])
        ]
        slots = [each for each in filled if present(graph.slots[each])]
        self.blocks, self.filled = [block for _, block in fixed], [filled[each] for each in slots]
        self.flow = Flow(graph, [*(ports for ports, _ in fixed), *(graph.slots[i] for i in slots)])

    def of_blocks(self, omega: Array) -> list[Array]:
        fixed = [block.continued(omega) for block in self.blocks]
        return fixed + [system.at(points(omega, self.dt)) for system, _ in self.filled]

    def __call__(self, omega: Array, inputs: Rows, outputs: Rows) -> Array:
        response = self.flow.transfer(self.of_blocks(omega), inputs, outputs)
        return np.broadcast_to(response, (len(omega), *response.shape[1:]))


class SeenProcess(PlantModel):
    """The process of which a slot on a loop is the controller, in the sign of negative feedback."""

    def __init__(self, network: Network, slot: int, filled: Filled) -> None:
        graph, self._ports = network.graph, network.graph.slots[slot]
        sizes = len(self._ports.inputs), len(self._ports.outputs)
        super().__init__(Plant(control.ss([], [], [], np.zeros(sizes), network.dt)))
        self._responses = _Responses(network, filled, loop_through(graph, slot, list(filled)))
        blocks = self._responses.blocks
        self.band = max([0.0, *(each.band[0] for each in blocks)]), self.band[1]
        self._low = _FAR_BELOW * min(self.survey()[1][0], self.band[0] or np.inf)
        self.unstable_count = sum(each.unstable_count for each in blocks) + self._reversed()

    def _reversed(self) -> int:
        """Return 1 if the other loops turn the sign of the characteristic function at zero.

        The sign that a controller needs depends on whether the unstable poles are odd in number,
        and those loops have then stabilised or added one.
        """
        flow, responses = self._responses.flow, self._responses.of_blocks(self._low)
        # Each block that is closed divides det(I - A) by the determinant of its own sensitivity.
        product = np.ones(2, complex)
        for count, (_, _, own) in enumerate(flow.blocks, 1):
            part = Flow(flow.graph, flow.blocks[:count])
            product *= determinants(part.transfer(responses[:count], own, own))
        return int(np.isfinite(product).all() and low_frequency_signs(self._low, product) < 0)

    def at(self, omega: Array) -> Array:
        return -self._responses(omega, self._ports.outputs, self._ports.inputs)

    def survey(self) -> tuple[Array, tuple[float, float]]:
        crossovers = [omega for _, omega in self._responses.filled if omega is not None]
        span = joint_span(self._responses.blocks, self.dt, crossovers)
        return survey_grid(span, self.dt), span

    def gain_signs(self) -> Array:
        return low_frequency_signs(self._low, self.at(self._low))


def feedforward_sizing(
    network: Network, slot: int, filled: Filled, omega: float, fastest: float
) -> Sizing:
    """Size a slot that is on no loop, so that it does as much as the paths beside it.

    It then has about the gain that cancels them in the errors on which the other slots act. With
    no path beside it, as for a filter of the set point, its gain is one.
    """
    graph, own = network.graph, network.graph.slots[slot]
    gain = np.ones((len(own.outputs), len(own.inputs)))
    sources = np.array([graph.signals.index(name) for name in graph.external], np.intp)
    errors = stacked([each for each in graph.slots if each is not own]).inputs
    responses, near = _Responses(network, filled), omega * _OCTAVES
    for targets in (errors, np.arange(graph.size)) if sources.size else ():
        if not targets.size:
            continue
        beside, through = responses(near, sources, targets), responses(near, own.outputs, targets)
        shared = (beside != 0).any(axis=(0, 2)) & (through != 0).any(axis=(0, 2))
        before = responses(near, sources, own.inputs)
        if not shared.any() or not all(np.isfinite(e).all() for e in (beside, through, before)):
            continue
        ideal = -np.linalg.pinv(through[:, shared]) @ beside[:, shared] @ np.linalg.pinv(before)
        if (size := np.abs(ideal).mean(axis=0)).any():
            gain = np.where(size > 0, size, size.max()) * np.where(ideal[0].real < 0, -1, 1)
            break
    return Sizing(
        nmeas=len(own.inputs),
        ncon=len(own.outputs),
        dt=float(network.dt),
        omega=omega,
        gain=gain,
        fastest=fastest,
    )
