"""Diagrams with delays or data, cut in two for the Nyquist criterion.

The blocks that have no state-space form take the place of the plant. All the others, joined and
closed by the slots, are one rational system in the place of the controller. Its poles and those of
the blocks are all the poles of the open loop, so the count leaves out no mode, hidden or not.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices, diagonal, side_by_side
from designopt.control.linsys.response import INFINITE, Factorised, points
from designopt.control.loops.flow import Flow, FlowSnapshot
from designopt.control.loops.frequency_domain import FrequencyDomainLoop, Snapshot
from designopt.control.loops.graph import SINGULAR, closure, stacked
from designopt.control.loops.interconnection import standard_loop
from designopt.control.loops.loop import HUGE
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Network, PlantModel
from designopt.control.loops.rational import ILL_POSED

Assembler = Callable[[Network], PlantModel]


class CutModel(PlantModel):
    """A diagram of which some blocks are delayed or measured.

    Attributes
    ----------
    opaque : list of PlantModel
        Those blocks.
    rest : Matrices
        From their outputs and the controls to their inputs and the measurements.
    """

    network: Network

    def __init__(self, plant: Plant, network: Network, assemble: Assembler) -> None:
        PlantModel.__init__(self, plant, network)
        graph, self._assemble = network.graph, assemble
        pairs = list(zip(graph.blocks, network.blocks, strict=True))
        self.opaque = [block for _, block in pairs if block.state_space() is None]
        cut = stacked([ports for ports, block in pairs if block in self.opaque])
        self.rest = graph.joined(
            network.rational_blocks(),
            np.r_[cut.outputs, graph.controller.outputs],
            np.r_[cut.inputs, graph.controller.inputs],
        )
        self.cut_wiring = standard_loop(graph.named(cut.inputs), graph.named(cut.outputs))
        self.flow = Flow(graph, (*graph.blocks, graph.controller))
        self.delay = diagonal([block.delay for block in network.blocks])
        self.unstable_count = sum(block.unstable_count for block in network.blocks)

    def at(self, omega: Array) -> Array:
        graph, (nodes, signs) = self.network.graph, self.network.graph.readings
        idle = np.zeros((len(omega), self.ncon, self.nmeas))
        response = self.flow.transfer(
            [*(block.continued(omega) for block in self.network.blocks), idle],
            np.r_[: graph.size, graph.controller.outputs],
            np.r_[nodes, graph.controller.inputs],
        )
        return np.r_[signs, np.ones(self.nmeas)][:, None] * response

    def rational_approximation(self) -> PlantModel | None:
        return self._approximation

    @cached_property
    def _approximation(self) -> PlantModel | None:
        blocks = tuple(
            filter(None, (each.rational_approximation() for each in self.network.blocks))
        )
        if len(blocks) < len(self.network.blocks):
            return None
        try:
            return self._assemble(self.network._replace(blocks=blocks))
        except ValueError:
            return None  # Padé's direct gain has made a loop ill-posed


class CutLoop(FrequencyDomainLoop):
    """A closed diagram. `snapshot` gives its channels, and `around` the loop across the cut."""

    model: CutModel

    def _close_rest(self) -> Factorised | None:
        model = self.model
        direct = self.matrices.d @ model.rest.d[-model.nmeas :, -model.ncon :]
        if not np.abs(1 - np.linalg.eigvals(direct)).min() > SINGULAR:
            self.well_posed, self.doubt = False, ILL_POSED
            return None
        a, b, c, d = closed = lower_lft(model.rest, self.matrices)
        if not np.abs(closed.packed()).max() < HUGE:
            return None
        return Factorised(Matrices(a, b, -c, -d), self.dt)  # in the sign of negative feedback

    def neutral(self) -> bool:
        """Return whether a loop through a delay keeps too much gain at infinite frequency."""
        gain = 0.0 if self.dt else self.around(np.array([INFINITE])).loop_gain()[0]
        if not gain < 1:
            self.doubt = (
                f"the loops through the delays keep a gain of {gain:.3g} at infinite frequency, "
                "and such a neutral system is unstable for some arbitrarily small change of the "
                "delays; add a lag to those loops"
            )
        return not gain < 1

    def around(self, omega: Array) -> Snapshot:
        if "rest" not in self.memo:
            self.memo["rest"] = self.rest.part()
        blocks = side_by_side_responses([each.continued(omega) for each in self.model.opaque])
        return Snapshot(self.model.cut_wiring, blocks, self.memo["rest"](points(omega, self.dt)))

    def snapshot(self, omega: Array) -> FlowSnapshot:
        blocks = [each.continued(omega) for each in self.model.network.blocks]
        return FlowSnapshot(self.model.flow, [*blocks, self.controller_at(points(omega, self.dt))])

    def snapshot_of(self, plant: Array, controller: Array) -> FlowSnapshot:
        ends = np.cumsum([(0, 0), *(each.delay.shape for each in self.model.network.blocks)], 0)
        blocks = [plant[:, i:k, j:m] for (i, j), (k, m) in pairwise(ends)]
        return FlowSnapshot(self.model.flow, [*blocks, controller])


def side_by_side_responses(responses: Sequence[Array]) -> Array:
    """Return the block-diagonal responses of systems that share no signal."""
    if len(responses) == 1:
        return responses[0]
    ends = np.cumsum([(0, 0), *(each.shape[1:] for each in responses)], axis=0)
    whole = np.zeros((len(responses[0]), *ends[-1]), np.result_type(*responses))
    for each, (i, j), (k, m) in zip(responses, ends, ends[1:], strict=False):
        whole[:, i:k, j:m] = each
    return whole


def lower_lft(plant: Matrices, controller: Matrices) -> Matrices:
    """Close the last inputs and outputs of `plant`, as ``plant.lft(controller)`` does."""
    (ncon, nmeas), states = controller.d.shape, len(plant.a) + len(controller.a)
    whole = side_by_side([plant, controller]).packed()
    # The last rows are y and the controller's outputs; the last columns u and its inputs.
    ports = ncon + nmeas
    links = np.roll(np.eye(ports), nmeas, axis=1)
    gain = np.linalg.solve(np.eye(ports) - links @ whole[-ports:, -ports:], links)
    gain *= closure(links @ whole[-ports:, -ports:] != 0) @ links != 0
    closed = whole[:-ports, :-ports] + whole[:-ports, -ports:] @ gain @ whole[-ports:, :-ports]
    return Matrices.unpacked(closed, states)
