"""The loops that one controller closes around all the plants."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from designopt._arrays import Array
from designopt.control.loops.kinds import close
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import PlantModel
from designopt.control.structures.variables import Variables
from designopt.control.synthesis.barrier import Barrier
from designopt.parallel.workers import Map

# Many optima lie at infinite gain. Beyond this the slow poles are too inaccurate to go on.
STIFFEST = 1e8
# A plant with fewer states is closed in less time than it takes to send it to a worker.
_WORTH_SENDING = 150
_DEAR_STATES = 50  # at which the eigenvalues cost as much as the rest of an evaluation
_SLOW = 0.1  # the barrier acts on poles that decay below this share of the plant's frequency


class ClosedLoops:
    """The loops that one controller closes. The latest are kept, since every goal needs them."""

    def __init__(self, models: Sequence[PlantModel], variables: Variables) -> None:
        self.models, self.variables = models, variables
        # About how many times a small plant's an evaluation costs
        self.cost = 1 + (max((model.states for model in models), default=0) / _DEAR_STATES) ** 3
        self.doubt = ""  # the last reason why data could not show a loop to be stable
        self._map: Map = map
        self._latest: tuple[tuple[bytes, list[Loop]], ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": (), "_map": map}

    @contextlib.contextmanager
    def spread_over(self, mapper: Map) -> Iterator[None]:
        """Close the loops on workers for a while, if several of the plants are large."""
        if sum(model.states >= _WORTH_SENDING for model in self.models) > 1:
            self._map = mapper
        try:
            yield
        finally:
            self._map = map

    def at(self, x: Array) -> list[Loop]:
        """Return the loops at `x`."""
        key, latest = x.tobytes(), self._latest
        for known, loops in latest:
            if known == key:
                return loops
        variables, point = self.variables, x.copy()
        loops = list(self._map(lambda model: close(model, variables, point), self.models))
        for loop in loops:
            self.doubt = loop.doubt if loop.doubt and loop.well_posed else self.doubt
        self._latest = (key, loops), *latest[:2]
        return loops

    @cached_property
    def largest_scale(self) -> Array:
        """The largest size that each variable has for a crossover among the plant's corners."""
        model, variables = self.models[0], self.variables
        scales = [variables.sized(model.sizing(omega))[1] for omega in model.span]
        return np.max([variables.scale, *scales], axis=0)

    def barrier(self, x: Array) -> Barrier | None:
        """Return the barrier at a stabilising point; None if no pole is near the boundary."""
        loops = self.at(x)
        if "barrier" not in (memo := loops[0].memo):
            barrier = Barrier(loops, _SLOW * self.variables.plant.omega)
            memo["barrier"] = barrier if barrier.value else None
        return memo["barrier"]

    def stable(self, x: Array) -> bool:
        """Return whether all the loops are stable, with poles that round-off has not swamped."""
        return all(loop.stable and loop.stiffness < STIFFEST for loop in self.at(x))
