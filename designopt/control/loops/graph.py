"""The signal-flow graph of a diagram: which signal feeds which, and through what."""

import difflib
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.linsys.matrices import Matrices, side_by_side
from designopt.control.loops.diagram import entries
from designopt.control.loops.unmodelled import Perturbation
from designopt.report import listing

SINGULAR = 1e-10  # an eigenvalue of I + G K at infinite frequency that counts as zero


class Ports(NamedTuple):
    """The nodes that a block reads and drives."""

    name: str
    inputs: Rows
    outputs: Rows


Placed = Sequence[tuple[Ports, Matrices]]


@attrs.frozen(kw_only=True, eq=False)
class Graph:
    """Signals as nodes, and blocks as the edges between them.

    Signal i has two nodes. Node n + i is what its driver gives, and node i what its readers get,
    after a goal's input is added. Opening a loop removes the edge between them.

    Attributes
    ----------
    signals : tuple of str
    constant : ndarray
        The gains from node to node that have no dynamics: those edges, and the static blocks.
    blocks, slots : tuple of Ports
        The other fixed blocks, and the controllers.
    external, unread : tuple of str
        The signals that no block drives, and those that none reads.
    declared : bool
        Whether the user has listed the external ones.
    opened : tuple of int
        The signals that are cut.
    perturbations : tuple of Perturbation
        The unmodelled dynamics, from nodes to nodes. Theirs are the last signals.
    """

    signals: tuple[str, ...]
    constant: Array
    blocks: tuple[Ports, ...]
    slots: tuple[Ports, ...]
    external: tuple[str, ...]
    unread: tuple[str, ...]
    declared: bool = False
    opened: tuple[int, ...] = ()
    perturbations: tuple[Perturbation, ...] = ()
    memo: dict[Any, Any] = attrs.field(factory=dict, init=False, repr=False)  # the plans of flows

    @property
    def size(self) -> int:
        """The number of signals."""
        return len(self.signals)

    @cached_property
    def unmodelled(self) -> tuple[Ports, ...]:
        """The perturbations as blocks."""
        return tuple(Ports(each.name, each.rows, each.columns) for each in self.perturbations)

    @cached_property
    def visible(self) -> tuple[str, ...]:
        """The signals that the user named."""
        _, inputs, outputs = stacked(self.unmodelled)
        return self.signals[: self.size - len(inputs) - len(outputs)]

    @cached_property
    def controller(self) -> Ports:
        """All the slots as one block-diagonal controller."""
        return stacked(self.slots)

    @cached_property
    def readings(self) -> tuple[Rows, Array]:
        """The node and the sign of each output: every signal, and minus what its driver gives.

        With the inputs added at the same signals, these are S and T. An opened signal is read where
        it is driven, since past the cut there is nothing to see.
        """
        given = self.size + np.arange(self.size)
        seen = np.where(np.isin(given - self.size, self.opened), given, given - self.size)
        return np.r_[seen, given], np.repeat([1.0, -1.0], self.size)

    def find(self, names: Any, what: str) -> Rows:
        """Return the positions of some signals, given by name."""
        given = [names] if isinstance(names, str) else names
        if not isinstance(given, Sequence) or not all(isinstance(each, str) for each in given):
            raise TypeError(f"{what} must name signals of the diagram, got {names!r:.60}")
        if not given:
            raise ValueError(f"{what} must name at least one signal, got none")
        found = []
        for name in given:
            if not (labels := entries(name, self.visible)):
                close = difflib.get_close_matches(name, self.visible, 1)
                raise ValueError(
                    f"{what} must name signals of the diagram, which has "
                    f"{', '.join(self.visible)}; got {name!r:.60}"
                    + (f". Did you mean {close[0]!r}?" if close else "")
                )
            found += [self.signals.index(each) for each in labels]
        if len(set(found)) < len(found):
            raise ValueError(f"{what} must name each signal once, got {names!r:.60}")
        return np.array(found)

    def named(self, nodes: Iterable[int]) -> list[str]:
        """Return the names of the signals at some nodes."""
        return [self.signals[node % self.size] for node in nodes]

    def quoted(self, nodes: Iterable[int]) -> str:
        """Return those names for a message."""
        names = dict.fromkeys(self.named(nodes))
        return listing([repr(name) for name in names if name in self.visible])

    def loose_ends(self) -> str:
        """Return a sentence on the signals that are joined at one end only, as typos are."""
        parts = [
            f"no block {verb} {listing([repr(name) for name in names])}"
            for verb, names in (("drives", self.external), ("reads", self.unread))
            if names
        ]
        return f" Check the names: {', and '.join(parts)}." if parts else ""

    def paths(self, present: Iterable[Ports] | None = None) -> Array:
        """Return whether a path leads to each node (row) from each (column), or they are one.

        It may pass through the constant gains and the blocks that are `present`; by default all.
        """
        edges = self.constant != 0
        for ports in (*self.blocks, *self.slots, *self.unmodelled) if present is None else present:
            edges[np.ix_(ports.outputs, ports.inputs)] = True
        return closure(edges)

    def joined(self, placed: Placed, inputs: Rows, outputs: Rows) -> Matrices:
        """Return the system from inputs added at some nodes to others, with these blocks in place.

        Every state of every block is kept. The loops without dynamics must be well posed.
        """
        ports, (a, b, c, d) = stacked([each for each, _ in placed]), _side_by_side(placed)
        unit = np.eye(2 * self.size)
        direct = self._direct(ports, d)
        # Zeros of the structure are kept exact, so that integrators stay where they are.
        spread = np.linalg.inv(unit - direct) * closure(direct != 0)
        from_states, from_inputs = spread[:, ports.outputs] @ c, spread[:, inputs]
        return Matrices(
            a + b @ from_states[ports.inputs],
            b @ from_inputs[ports.inputs],
            from_states[outputs],
            from_inputs[outputs],
        )

    def ill_posed(self, placed: Placed) -> str:
        """Return what is wrong if the direct gains around some loop multiply to one."""
        direct = self._direct(stacked([each for each, _ in placed]), _side_by_side(placed).d)
        linked = closure(direct != 0)
        for loop in np.unique(linked & linked.T, axis=0):
            around = np.eye(loop.sum()) - direct[np.ix_(loop, loop)]
            if not np.abs(np.linalg.eigvals(around)).min() > SINGULAR:
                return (
                    f"the algebraic loop through {self.quoted(np.flatnonzero(loop))} is ill-posed: "
                    "the direct gains around it multiply to one"
                )
        return ""

    def _direct(self, ports: Ports, gain: Array) -> Array:
        direct = self.constant.copy()
        np.add.at(direct, np.ix_(ports.outputs, ports.inputs), gain)
        return direct


def stacked(blocks: Sequence[Ports]) -> Ports:
    """Return the ports of some blocks side by side."""
    none = np.zeros(0, np.intp)
    return Ports(
        "",
        np.concatenate([none, *(each.inputs for each in blocks)]),
        np.concatenate([none, *(each.outputs for each in blocks)]),
    )


def _side_by_side(placed: Placed) -> Matrices:
    return side_by_side([Matrices.static(np.zeros((0, 0))), *(system for _, system in placed)])


def closure(edges: Array) -> Array:
    """Return which nodes (rows) can be reached from which (columns), themselves included."""
    reach = edges | np.eye(len(edges), dtype=bool)
    while not np.array_equal(further := reach.astype(float) @ reach > 0, reach):
        reach = further
    return reach


def between(paths: Array, sources: Rows, targets: Rows) -> Array:
    """Return which nodes lie on a path from one of some nodes to one of others."""
    return np.asarray(paths[:, sources].any(axis=1) & paths[targets].any(axis=0))
