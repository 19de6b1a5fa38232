"""The part of a diagram that a goal sees when some signals are cut."""

import attrs
import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.linsys.matrices import Matrices, diagonal
from designopt.control.loops.delayed import DelayedModel
from designopt.control.loops.graph import between, closure, stacked
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.plant_model import Network, PlantModel
from designopt.control.loops.rational import RationalModel


def cut_open(network: Network, signals: Rows) -> Network:
    """Return the diagram with some signals cut, and everything else left in it."""
    graph = network.graph
    constant = graph.constant.copy()
    constant[signals, graph.size + signals] = 0.0
    opened = attrs.evolve(graph, constant=constant, opened=tuple(signals.tolist()))
    return network._replace(graph=opened)


def seen_part(network: Network, channel: Channel, controller: Matrices) -> tuple[Network, Rows]:
    """Return what lies on a path of the channel, and those states of the controller that do.

    `controller` is nonzero wherever its matrices can be. Paths are traced through single states,
    so the idle integrator of one loop of a multivariable controller drops out too.
    """
    graph = network.graph
    systems = [*map(_pattern, network.blocks), controller]
    a, b, c, d = (diagonal(each) != 0 for each in zip(*systems, strict=True))
    ports, nodes = stacked([*graph.blocks, graph.controller]), np.eye(2 * graph.size)
    reads, drives = nodes[ports.inputs], nodes[:, ports.outputs]
    edges = np.block([[np.abs(graph.constant) + drives @ d @ reads, drives @ c], [b @ reads, a]])
    for _, inputs, outputs in graph.unmodelled:
        edges[np.ix_(outputs, inputs)] = 1.0
    live = between(closure(edges != 0), channel.columns, graph.readings[0][channel.rows])
    *states, own = np.split(live[len(nodes) :], np.cumsum([len(each.a) for each in systems[:-1]]))

    constant = graph.constant.copy()
    idle = np.flatnonzero(~(live[: graph.size] & live[graph.size : len(nodes)]))
    constant[idle, graph.size + idle] = 0.0
    kept = [
        (ends, _with_states(block, np.flatnonzero(used)))
        for ends, block, used in zip(graph.blocks, network.blocks, states, strict=True)
        if live[ends.inputs].any() and live[ends.outputs].any()
    ]
    graph = attrs.evolve(graph, constant=constant, blocks=tuple(ends for ends, _ in kept))
    return network._replace(graph=graph, blocks=tuple(e for _, e in kept)), np.flatnonzero(own)


def _pattern(block: PlantModel) -> Matrices:
    if isinstance(block, RationalModel | DelayedModel):
        return block.matrices
    assert block.frequencies is not None
    return Matrices.static(np.abs(block.at(block.frequencies)).max(axis=0))


def _with_states(block: PlantModel, kept: Array) -> PlantModel:
    if not isinstance(block, RationalModel | DelayedModel) or len(kept) == len(block.matrices.a):
        return block
    a, b, c, d = block.matrices
    return type(block)(block.plant, Matrices(a[np.ix_(kept, kept)], b[kept], c[:, kept], d))
