"""The loops that one controller closes around all the plants."""

import contextlib
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from designopt._arrays import Array
from designopt.control.loops.kinds import Opening, close
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import PlantModel
from designopt.control.structures.slots import Slots
from designopt.control.structures.structure import Sizing
from designopt.control.structures.variables import Variables
from designopt.control.synthesis.barrier import Barrier
from designopt.control.synthesis.slot_sizing import sized_slots
from designopt.parallel.workers import Map

# Many optima lie at infinite gain. Beyond this the slow poles are too inaccurate to go on.
STIFFEST = 1e8
# A plant with fewer states is closed in less time than it takes to send it to a worker.
_WORTH_SENDING = 150
_DEAR_STATES = 50  # at which the eigenvalues cost as much as the rest of an evaluation
_SCALINGS = 3  # evaluations that it costs to find the scalings for several perturbed signals
_MOST_DOUBTS = 100  # several line searches' worth
# Of each parameter's size. A run that the data hold back is refused steps far shorter than this.
_NEAR = 0.1
_SLOW = 0.1  # the barrier acts on poles that decay below this share of the plant's frequency


class ClosedLoops:
    """The loops that one controller closes. The latest are kept, since every goal needs them.

    Attributes
    ----------
    openings : dict
        The parts of diagrams that goals see with signals cut, each with its diagram's position.
        They must be stable too.
    """

    def __init__(self, models: Sequence[PlantModel], variables: Variables) -> None:
        self.models, self.variables = models, variables
        # About how many times a small plant's an evaluation costs
        self.cost = 1 + (max((model.states for model in models), default=0) / _DEAR_STATES) ** 3
        self.cost += _SCALINGS * any(
            sum(len(each.rows) for each in model.interconnection.perturbations) > 1
            for model in models
        )
        # The latest points at which data could not show a loop to be stable, and why
        self.doubts: deque[tuple[Array, str]] = deque(maxlen=_MOST_DOUBTS)
        self.openings: dict[PlantModel, tuple[int, Opening]] = {}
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
            self._note_doubt(loop)
        self._latest = (key, loops), *latest[:2]
        return loops

    def _note_doubt(self, loop: Loop) -> None:
        if loop.doubt and loop.well_posed and loop.model.frequencies is not None:
            self.doubts.append((loop.x, loop.doubt))

    def with_openings(self, x: Array) -> Iterator[Loop]:
        """Yield the loops at `x`, and then the opened ones."""
        yield from (loops := self.at(x))
        for index, opening in self.openings.values():
            self._note_doubt(opened := opening.of(loops[index]))
            yield opened

    def doubt_near(self, x: Array, scale: Array) -> str:
        """Return why data could not show a recent point close to `x` to be stable, if so."""
        reach = _NEAR * np.maximum(np.abs(x), scale)
        near = (why for point, why in reversed(self.doubts) if (np.abs(point - x) <= reach).all())
        return next(near, "")

    @cached_property
    def largest_scale(self) -> Array:
        """The largest size that each variable has for a crossover among the plant's corners."""
        model, variables = self.models[0], self.variables
        if isinstance(slots := variables.structure, Slots):
            sizings: list[Sizing] = [sized_slots(model, slots, share) for share in (0, 1)]
        else:
            sizings = [model.sizing(omega) for omega in model.span]
        return np.max([variables.scale, *(variables.sized(each)[1] for each in sizings)], axis=0)

    def barrier(self, x: Array) -> Barrier | None:
        """Return the barrier at a stabilising point; None if no pole is near the boundary."""
        loops = self.at(x)
        if "barrier" not in (memo := loops[0].memo):
            barrier = Barrier(list(self.with_openings(x)), _SLOW * self.variables.plant.omega)
            memo["barrier"] = barrier if barrier.value else None
        return memo["barrier"]

    def stable(self, x: Array) -> bool:
        """Return whether all the loops are stable, with poles that round-off has not swamped."""
        return all(loop.stable and loop.stiffness < STIFFEST for loop in self.with_openings(x))
