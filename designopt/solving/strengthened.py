"""A problem to which proofs add the points that the search missed, and margins."""

import contextlib
from collections.abc import Iterator, Mapping
from math import inf
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.enclosures.certificate import Proof
from designopt.enclosures.members import Member, has_continuum, leaves_of
from designopt.problems.base import MaxFunction
from designopt.problems.constraints import read_constraints
from designopt.problems.index_sets import Box, IndexSet, Interval, Points, cells
from designopt.problems.limits import Capped
from designopt.problems.maximum import Maximum, as_max_function
from designopt.problems.semi_infinite import SemiInfiniteMax
from designopt.status import Halt, Status

# Distances at which a missed peak is probed for its width, as parts of a side.
_PROBES = 4.0 ** -np.arange(1, 26)
_HALF_WIDTHS = 8  # how far around a missed peak the search is to look from then on


class _Extended(SemiInfiniteMax):
    """A user's function, whose index set names again the places where peaks were missed."""

    def __init__(self, function: SemiInfiniteMax) -> None:
        self.function, self.evaluations, self.most = function, 0, inf
        for setting in "name", *SemiInfiniteMax.__annotations__:
            setattr(self, setting, getattr(function, setting))

    def values(self, x: Array, y: Array) -> Any:
        points = len(y) if np.ndim(y) > len(self.index_set.shape) else 1
        if self.evaluations + points > self.most:
            raise Halt(Status.MAX_EVALUATIONS)
        self.evaluations += points
        return self.function.values(x, y)

    def jacobian(self, x: Array, y: Array) -> Any:
        return self.function.jacobian(x, y) if callable(self.function.jacobian) else None


@attrs.define(eq=False)
class Requirement:
    """A constraint ``function(x) <= limit`` to be proved. The solver aims `margin` lower."""

    index: int
    function: MaxFunction
    limit: float
    margin: float = 0.0

    @property
    def name(self) -> str:
        """What reports call the constraint."""
        return self.function.name or f"constraints[{self.index}]"

    @property
    def names(self) -> list[str]:
        """The names of its specifications in a `Result`."""
        return _names(self.function, self.name)


def _names(function: MaxFunction, place: str) -> list[str]:
    name = function.name or place
    if not isinstance(function, Maximum):
        return [name]
    members = enumerate(function.members)
    return [each for index, member in members for each in _names(member, f"{name}[{index}]")]


def renewed(function: MaxFunction) -> MaxFunction:
    """Return a function that workers will be sent afresh, since its index sets may have grown."""
    if not isinstance(function, Maximum):
        return function
    return attrs.evolve(function, members=tuple(map(renewed, function.members)))


def _is_continuous(function: MaxFunction) -> bool:
    leaves = list(leaves_of(function))  # all of them, since any may have to be refused
    return any(has_continuum(leaf) for leaf, _ in leaves)


class Strengthened:
    """The user's objective and constraints, as the solver is to see them in the next round."""

    def __init__(self, objective: Any, constraints: Any, size: int) -> None:
        if isinstance(constraints, Mapping | str) or not np.iterable(constraints):
            constraints = [] if constraints is None else [constraints]
        self._given, self.counterexamples = list(constraints), 0
        self._extended: list[_Extended] = []
        self.objective = self._extend(as_max_function(objective, "objective"))
        self.is_continuous = bool(self._extended)
        functions, self.keep_feasible = read_constraints(self._given, size)
        self.requirements = []
        for index, each in functions.items():
            if _is_continuous(each):
                function, limit = (
                    (each.function, each.limit) if type(each) is Capped else (each, 0.0)
                )
                self.requirements.append(Requirement(index, self._extend(function), limit))

    def _extend(self, function: MaxFunction) -> MaxFunction:
        if not _is_continuous(function):
            return function
        if isinstance(function, Maximum):
            return attrs.evolve(function, members=tuple(map(self._extend, function.members)))
        assert isinstance(function, SemiInfiniteMax)
        self._extended.append(_Extended(function))
        return self._extended[-1]

    def constraints(self) -> list[Any]:
        """Return the constraints, each in its own place."""
        own = {r.index: Capped(renewed(r.function), r.limit - r.margin) for r in self.requirements}
        return [own.get(index, each) for index, each in enumerate(self._given)]

    @property
    def evaluations(self) -> int:
        """The most points at which any one semi-infinite function was evaluated."""
        return max((each.evaluations for each in self._extended), default=0)

    @contextlib.contextmanager
    def limited_to(self, evaluations: float) -> Iterator[None]:
        """Raise `Halt` from any function that is asked for more points in all. For proofs."""
        for each in self._extended:
            each.most = evaluations
        try:
            yield
        finally:
            for each in self._extended:
                each.most = inf

    def feed_back(self, proof: Proof, searched: float) -> bool:
        """Add the proof's worst point, and its surroundings, to the index set that it is from.

        `searched` is the worst case that the search had found. Return whether anything was added.
        """
        leader = proof.search.leader
        member = proof.owner(leader)
        if not isinstance(leaf := member.leaf, _Extended):
            return False
        leaf.index_set |= Points([member.label(leader.point)])
        level = (searched + leader.best) / 2
        if around := _surroundings(member, leaf.function.index_set, leader.point, level):
            leaf.index_set |= around
        self.counterexamples += 1
        return True


def _surroundings(member: Member, whole: IndexSet, point: Array, level: float) -> IndexSet | None:
    """Return a part of `whole` around a peak, a few times as wide as the peak is at `level`."""
    boxes = (cells(part) for part in whole.parts if not isinstance(part, Points))
    holding = (
        (each.lower[index], each.upper[index])
        for each in boxes
        for index in np.flatnonzero(((each.lower <= point) & (point <= each.upper)).all(axis=1))
    )
    if (cell := next(holding, None)) is None:
        return None
    (lower, upper), reach = cell, np.zeros(point.size)
    for side in np.flatnonzero(upper > lower):
        distances = (upper[side] - lower[side]) * _PROBES
        probes = np.tile(point, (2 * distances.size, 1))
        probes[:, side] += np.concatenate((distances, -distances))
        values = member.plain(np.clip(probes, lower, upper))
        values = (np.abs(values) if member.leaf.absolute else values).max(axis=1)
        fallen = ~(values.reshape(2, -1).min(axis=0) > level)
        reach[side] = _HALF_WIDTHS * distances[fallen].min(initial=distances[0])
    lower, upper = np.maximum(point - reach, lower), np.minimum(point + reach, upper)
    if not (upper > lower).any():
        return None
    return Box(lower, upper) if whole.shape else Interval(lower[0], upper[0])
