"""Diagrams whose blocks are models, some with continuous-time delays."""

from functools import cached_property

import numpy as np

from designopt._arrays import Array
from designopt.control.loops.cut import (
    Assembler,
    CutLoop,
    CutModel,
    side_by_side_responses,
)
from designopt.control.loops.delayed import TOO_MANY_TURNS, DelayedLoop, DelayedModel
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Network, PlantModel
from designopt.control.loops.rational import RationalModel
from designopt.control.loops.slow_delays import SlowDelays

_MOST_RIPPLES = 8  # a delay shorter than this share of them all is seen by the thorough search


class DelayedDiagram(CutModel, DelayedModel):
    """A `DelayedModel` whose `poles` and delays are those of the blocks on one side of the cut."""

    def __init__(self, plant: Plant, network: Network, assemble: Assembler) -> None:
        super().__init__(plant, network, assemble)
        delayed = [each for each in self.opaque if isinstance(each, DelayedModel)]
        self.poles = np.concatenate([each.poles for each in delayed])
        self.scatter = max(each.scatter for each in delayed)
        # A path or a set of loops that do not touch passes through each block at most once.
        self.longest = sum(each.longest for each in delayed)
        shortest = self.delay[self.delay > 0].min()
        self.ripples = min(int(np.ceil(self.longest / shortest)), _MOST_RIPPLES)
        self.own_span = self.survey()[1]
        self.rational_at = self._undelayed

    survey = PlantModel.survey

    @cached_property
    def slow_delays(self) -> SlowDelays:
        return SlowDelays([each.delay for each in self.opaque], self.longest)

    def _undelayed(self, s: Array) -> Array:
        """Return the blocks' responses side by side, at complex points and without their delays."""
        models = (each for each in self.network.blocks)
        return side_by_side_responses(
            [e.open_loop.part()(s) for e in models if isinstance(e, DelayedModel | RationalModel)]
        )


class DelayedDiagramLoop(CutLoop, DelayedLoop):
    """A `DelayedLoop` across the cut."""

    model: DelayedDiagram

    def _decide(self) -> bool:
        if self.neutral():
            return False
        stable = super()._decide()
        if not hasattr(self, "_resolved"):
            self.doubt = TOO_MANY_TURNS
        return stable
