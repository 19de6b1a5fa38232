"""The frequency response between the nodes of a signal-flow graph."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.linsys.matrices import inverses, products
from designopt.control.loops.graph import Graph, Ports, closure, stacked
from designopt.control.loops.interconnection import Channel


class _Plan(NamedTuple):
    """The equations that are left when the constant gains have been multiplied out.

    The unknowns are the blocks' outputs and, last, the nodes that are wanted. Columns are the
    unknowns and then the inputs.
    """

    constant: Array
    blocks: list[tuple[Rows, Array]]  # the equations that each adds to, and what it reads
    wanted: Rows  # positions among the last unknowns
    hidden: int  # the number of the others


class Flow:
    """Solves a graph with some of its blocks in place, for any responses of those.

    The wanted nodes are the last to be eliminated, which gives Mason's formula. Solving for all
    the nodes at once would find a small error as the difference r - y, and lose its digits.
    """

    def __init__(self, graph: Graph, blocks: Sequence[Ports]) -> None:
        self.graph, self.blocks = graph, blocks
        ends = tuple((each.inputs.tobytes(), each.outputs.tobytes()) for each in blocks)
        self._plans: dict[Any, _Plan] = graph.memo.setdefault(ends, {})

    def transfer(self, responses: Sequence[Array], inputs: Rows, outputs: Rows) -> Array:
        """Return the response at some nodes to inputs added at others, shape (N, outputs, inputs).

        `responses` has one array of shape (N, outputs, inputs) for each block.
        """
        if (key := (inputs.tobytes(), outputs.tobytes())) not in self._plans:
            self._plans[key] = self._plan(inputs, outputs)
        plan = self._plans[key]
        gains = np.empty((*plan.constant.shape, max(map(len, responses), default=1)), complex)
        gains[:] = plan.constant[:, :, None]
        for (rows, reads), response in zip(plan.blocks, responses, strict=True):
            gains[rows] += reads @ response.transpose(1, 2, 0)
        for _ in range(plan.hidden):
            pivot, gains = gains, gains[1:, 1:]
            gains += pivot[1:, :1] * (pivot[0, 1:] / (1 - pivot[0, 0]))
        size, last = len(gains), gains.transpose(2, 0, 1)
        solved = products(inverses(np.eye(size) - last[:, :, :size]), last[:, :, size:])
        return solved[:, plan.wanted]

    def _plan(self, inputs: Rows, outputs: Rows) -> _Plan:
        constant, unit = self.graph.constant, np.eye(len(self.graph.constant))
        last, wanted = np.unique(outputs, return_inverse=True)
        kept = np.r_[np.setdiff1d(stacked(self.blocks).outputs, last), last]
        others = np.setdiff1d(np.arange(len(unit)), kept)
        # Each node as a combination of the unknowns and the inputs
        nodes = np.c_[unit[:, kept], np.zeros((len(unit), len(inputs)))]
        added = np.c_[np.zeros((len(unit), len(kept))), unit[:, inputs]]
        among = constant[np.ix_(others, others)]
        spread = np.linalg.inv(np.eye(len(others)) - among) * closure(among != 0)
        nodes[others] = spread @ (constant @ nodes + added)[others]
        position = np.argsort(np.r_[kept, others])
        blocks = [(position[each.outputs], nodes[each.inputs].T) for each in self.blocks]
        return _Plan((constant @ nodes + added)[kept], blocks, wanted, len(kept) - len(last))


class FlowSnapshot:
    """A closed diagram at some complex points, from the responses there of all its blocks."""

    def __init__(self, flow: Flow, responses: Sequence[Array]) -> None:
        self.flow, self.responses = flow, responses

    def response(self, channel: Channel) -> Array:
        """Return the channel's response."""
        return self._read(channel.columns, channel.rows)

    def factors(self, channel: Channel) -> tuple[Array, Array]:
        """Return L and R such that a change dK of the controller's response adds L dK R."""
        controller = self.flow.graph.controller
        right = self.flow.transfer(self.responses, channel.columns, controller.inputs)
        return self._read(controller.outputs, channel.rows), right

    def _read(self, inputs: Rows, rows: Rows) -> Array:
        nodes, signs = self.flow.graph.readings
        return signs[rows, None] * self.flow.transfer(self.responses, inputs, nodes[rows])
