"""The interconnection that a diagram makes, whose channels are found by the names of signals."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Rows
from designopt.control.loops.diagram import entries
from designopt.control.loops.graph import Graph
from designopt.control.loops.interconnection import Channel, Interconnection, picked


@attrs.frozen(kw_only=True, eq=False)
class DiagramInterconnection(Interconnection):
    """A generalised plant that has an input at every signal, and the outputs `Graph.readings`."""

    graph: Graph

    @classmethod
    def of(cls, graph: Graph) -> "DiagramInterconnection":
        """Return the interconnection whose G is the whole diagram without its slots."""
        nmeas, ncon = len(graph.controller.inputs), len(graph.controller.outputs)
        outputs, inputs = 2 * graph.size + nmeas, graph.size + ncon
        return cls(
            inputs={"w": graph.signals},
            outputs={"z": graph.signals, "-z": graph.signals},
            aliases={},
            nmeas=nmeas,
            ncon=ncon,
            drive=np.eye(inputs),
            read=np.eye(outputs),
            direct=np.zeros((outputs, inputs)),
            path=(slice(-nmeas, None), slice(-ncon, None)),
            perturbations=graph.perturbations,
            graph=graph,
        )

    def channel(
        self, names: Any, inputs: Any = None, outputs: Any = None, at: Any = None
    ) -> Channel:
        """Find the transfer between signals, or "S" or "T" of the loop broken `at` some."""
        stack = [names] if isinstance(names, str) or not isinstance(names, Sequence) else names
        if at is None and names is None and inputs is not None and outputs is not None:
            return self._between(inputs, outputs)
        if at is None or not stack or not all(each in ("S", "T") for each in stack):
            raise ValueError(
                'in a diagram a goal needs inputs= and outputs=, or the channel "S" or "T" and '
                f"at=, each naming some of {', '.join(self.graph.visible)}; got the channel "
                f"{names!r:.60} and at={at!r:.60}"
            )
        broken = self._break(at)
        labels = self.graph.named(broken)
        rows = broken[picked(labels, outputs, "outputs")]
        parts = [rows + self.graph.size * (name == "T") for name in stack]
        columns = broken[picked(labels, inputs, "inputs")]
        return Channel(np.concatenate(parts), columns, (len(rows),) * len(parts))

    def sensitivity(self, at: Any) -> Channel:
        if at == "output" and not entries(at, self.graph.visible):  # the goals' default
            raise ValueError(
                "in a diagram this goal needs at=, the signal where the loop is broken: one of "
                + ", ".join(self.graph.visible)
            )
        return self.channel("S", at=at)

    def _between(self, inputs: Any, outputs: Any) -> Channel:
        graph = self.graph
        columns, rows = graph.find(inputs, "inputs"), graph.find(outputs, "outputs")
        each = [outputs] if isinstance(outputs, str) else outputs
        if not graph.paths()[np.ix_(graph.readings[0][rows], columns)].any():
            raise ValueError(
                f"no path leads from {graph.quoted(columns)} to {graph.quoted(rows)}{self._hint()}"
            )
        return Channel(rows, columns, tuple(len(graph.find(name, "outputs")) for name in each))

    def _break(self, at: Any) -> Rows:
        graph = self.graph
        broken = graph.find(at, "at")
        if cut := [each for each in broken if each in graph.opened]:
            raise ValueError(f"at and opened must not share a signal, got {graph.quoted(cut)}")
        if not graph.paths()[np.ix_(graph.size + broken, broken)].any():
            raise ValueError(
                f"at must be on a loop, but none passes through {graph.quoted(broken)}"
                + self._hint()
            )
        return broken

    def _hint(self) -> str:
        graph = self.graph
        return (
            f" with {graph.quoted(graph.opened)} opened"
            if graph.opened
            else (f".{graph.loose_ends()}")
        )
