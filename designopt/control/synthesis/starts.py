"""Starting points: drawn to suit the plant, and made stabilising."""

import time
from collections.abc import Callable
from functools import cached_property
from math import inf

import attrs
import numpy as np

from designopt._arrays import Array
from designopt._budget import Budget
from designopt.control.linsys.matrices import Matrices
from designopt.control.loops.plant_model import Capability, PlantModel
from designopt.control.structures.slots import Slots, SlotSizings
from designopt.control.structures.structure import Sizing
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.slot_sizing import (
    Step,
    filled_in_turn,
    filling_order,
    passing,
    slot_variables,
)
from designopt.control.synthesis.stabilisation import stabilised

# Steps of the R2 sequence, which spreads the first few starts evenly over frequency and gain
_SPREAD = np.array([0.7548776662466927, 0.5698402909980532])
_DRAWS = 40  # random tries for a stabilising start, where there are no poles to go by
_BELOW_CORNERS = 50.0  # how far below its lowest corner an integrating plant's starts reach
_INTEGRATING = 0.25  # the fall of the suitable controller gain over that range that shows one
_GAIN_DECADES = -1.5, 1.0  # of the loop gain at a start's frequency
# A loop of high gain has optima of its own, which no descent from a moderate gain leads to.
# These starts have about this loop gain at the plant's last corner.
_HIGH_GAIN_STARTS = {2: 30.0, 3: 30.0, 7: 300.0, 11: 30.0, 19: 3000.0, 27: 300.0}
_CAUTIOUS = 0.7  # the lower share of those, from which such tries are drawn
_OTHER_SIGN = 0.25  # the share of starts that distrust the sign which the plant suggests
_SCATTER = 0.6  # of a parameter about its nominal value, relative to its scale
_SHIFT = 0.3  # the same about an incumbent, which is also stretched; it lets signs change
_RETREATS = 0.7 ** np.arange(12)  # towards the incumbent, until a perturbation stabilises
_NUDGE = 1e-2  # of the scale, before the search for stability


def high_gain_starts(loops: ClosedLoops) -> tuple[int, ...]:
    """Return which starts cross over far above the plant's corners, if no delay forbids that."""
    unlimited = all(model.offers(Capability.POLES) and not model.dt for model in loops.models)
    return tuple(_HIGH_GAIN_STARTS) if unlimited else ()


def _crossovers(model: PlantModel, fastest: float) -> tuple[float, float]:
    low, high = model.span
    high = min(high, 2 * fastest)
    low = min(low, high)
    # Where the gain keeps rising below the lowest corner, any frequency can be the crossover.
    near, far = (np.abs(model.sizing(low / by).gain).max() for by in (3, _BELOW_CORNERS))
    if far < _INTEGRATING * near:
        low = min(max(low / _BELOW_CORNERS, model.band[0]), low)
    return low, high


def _frequency_and_gain(place: Array, span: tuple[float, float], dt: float) -> tuple[float, float]:
    """Return the crossover and the factor on the gain for a place in the unit square."""
    (low, high), (least, most) = span, _GAIN_DECADES
    omega = low * (high / low) ** place[0]
    return min(omega, 1 / dt) if dt else omega, 10 ** ((most - least) * place[1] + least)


def starts_for(loops: ClosedLoops, seed: int, budget: Budget) -> "Starts":
    """Return the maker of starts that suits the controller."""
    kind = DiagramStarts if isinstance(loops.variables.structure, Slots) else Starts
    return kind(loops, seed, budget)


class Starts:
    """Makes the starts of one problem. Start k depends only on k and the seed."""

    def __init__(self, loops: ClosedLoops, seed: int, budget: Budget) -> None:
        self.seed, self.budget = seed, budget
        self.loops, self.variables = loops, loops.variables

    @cached_property
    def span(self) -> tuple[float, float]:
        """The frequencies among which the crossovers of the starts lie."""
        return _crossovers(self.loops.models[0], self.variables.plant.fastest)

    @property
    def late(self) -> bool:
        """Whether the time is up."""
        return time.time() >= self.budget.deadline

    def make(self, index: int) -> Candidate:
        """Return start `index`, stabilising if that can be done. The first is the nominal one."""
        rng, variables = np.random.default_rng([self.seed, index]), self.variables
        exact = all(model.offers(Capability.POLES) for model in self.loops.models)
        high = high_gain_starts(self.loops)
        if index in high:
            x, scale = self._high_gain(_HIGH_GAIN_STARTS[index], rng)
        elif index:
            place = index - 1 - sum(each < index for each in high) + self.seed
            x, scale = self._drawn((0.5 + place * _SPREAD) % 1, rng)
        else:
            x = self._nominal() if variables.given is None else variables.given
            scale = variables.scale
        with np.errstate(all="ignore"):
            if self.loops.stable(x):
                return self._stable(x, scale)
            # Without poles to go by, more draws are cheaper than tuning on an approximation.
            for _ in range(0 if exact else _DRAWS):
                if self.late:
                    break
                other = self._drawn(rng.uniform(size=2) * [1, _CAUTIOUS], rng)
                if self.loops.stable(other[0]):
                    return self._stable(*other)
            return self._stabilised(x, scale, rng)

    def near(self, candidate: Candidate, index: int, distance: float = 1.0) -> Candidate:
        """Return a start that is a random perturbation of a good candidate."""
        rng = np.random.default_rng([self.seed, index])
        with np.errstate(all="ignore"):
            for size in distance * _RETREATS:
                if self.late:
                    return Candidate(candidate.x, candidate.scale, (inf, inf))
                stretch, shift = size * rng.standard_normal((2, candidate.x.size))
                x = self.variables.inside(
                    candidate.x * np.exp(stretch + size * rng.standard_normal())
                    + _SHIFT * shift * candidate.scale
                )
                if self.loops.stable(x):
                    return self._stable(x, candidate.scale)
        return self.make(index)

    def at(self, x: Array, scale: Array) -> Candidate:
        """Return a start at a given point, or as close to it as stabilises."""
        with np.errstate(all="ignore"):
            if self.loops.stable(x):
                return self._stable(x, scale)
            return self._stabilised(x, scale, np.random.default_rng(self.seed))

    def _stable(self, x: Array, scale: Array) -> Candidate:
        return Candidate(x, scale, (0.0, inf))

    def _nominal(self) -> Array:
        return self.variables.initial

    def _high_gain(self, gain: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return a point, and its scale, whose loop gain is high even at the last corner."""
        model = self.loops.models[0]
        centre, scale = self.variables.sized(model.sizing(model.span[1], gain))
        return self.variables.inside(centre + scale * rng.standard_normal(scale.size)), scale

    def _drawn(self, place: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return a point and its scale; `place` in the unit square sets frequency and gain."""
        variables, models = self.variables, self.loops.models
        omega, factor = _frequency_and_gain(place, self.span, variables.plant.dt)
        factor *= -1 if rng.uniform() < _OTHER_SIGN else 1
        gain = models[int(rng.integers(len(models)))].sizing(omega, factor).gain
        sizing = attrs.evolve(variables.plant, omega=omega, gain=gain)
        centre, scale = variables.sized(sizing)
        x = self.variables.inside(centre + _SCATTER * scale * rng.standard_normal(scale.size))
        return x, scale

    @cached_property
    def _approximations(self) -> ClosedLoops:
        models = [model.rational_approximation() for model in self.loops.models]
        if all(new is old for new, old in zip(models, self.loops.models, strict=True)):
            return self.loops
        kept = [index for index, model in enumerate(models) if model is not None]
        guides = ClosedLoops([model for model in models if model is not None], self.variables)
        for index, opening in self.loops.openings.values():
            if index in kept and (model := opening.model.rational_approximation()) is not None:
                guides.openings[model] = kept.index(index), opening._replace(model=model)
        return guides

    def _stabilised(self, x: Array, scale: Array, rng: np.random.Generator) -> Candidate:
        # Off the start a little, where poles often coincide and have no gradient
        nudged = self.variables.inside(x + _NUDGE * scale * rng.standard_normal(x.size))
        found = stabilised(self.loops, self._approximations, nudged, scale, self.budget)
        return found or Candidate(x, scale, (inf, inf))


class DiagramStarts(Starts):
    """Draws the slots one at a time, each to suit what it sees with those before it in place."""

    def __init__(self, loops: ClosedLoops, seed: int, budget: Budget) -> None:
        super().__init__(loops, seed, budget)
        slots, sizings = self.variables.structure, self.variables.plant
        assert isinstance(slots, Slots) and isinstance(sizings, SlotSizings)
        self.slots, self.order = slots, filling_order(loops.models[0], slots)
        self.own = [slot_variables(slots, *each) for each in enumerate(sizings.parts)]

    def _nominal(self) -> Array:
        points = [each.initial for each in self.own]
        for slot, role in self.order:
            points[slot] = passing(self.own[slot], points[slot], self.own[slot].plant, role)
        return np.concatenate(points)

    @cached_property
    def _spans(self) -> dict[int, tuple[float, float]]:
        """The frequencies among which each slot's crossovers lie."""
        spans = {}

        def choose(step: Step) -> tuple[Sizing, Matrices]:
            own = self.own[step.slot]
            spans[step.slot] = _crossovers(step.process, own.plant.fastest)
            return own.plant, own.matrices(passing(own, own.initial, own.plant, step.role))

        filled_in_turn(self.loops.models[0], self.slots, self.order, choose)
        return spans

    def _high_gain(self, gain: float, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._in_turn(lambda step: step.sizing(step.process.span[1], gain), 1.0, rng)

    def _drawn(self, place: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        def sizing(step: Step) -> Sizing:
            # Each slot takes its own sequence of places, all as cautious as the first.
            turn = self.order.index((step.slot, step.role))
            own = (place + turn * _SPREAD * [1, 0]) % 1
            omega, factor = _frequency_and_gain(own, self._spans[step.slot], step.process.dt)
            wrong = rng.uniform() < _OTHER_SIGN / len(self.order)
            return step.sizing(omega, -factor if wrong else factor)

        # Scattered as much as one controller is, few sets of them would have all their signs right.
        return self._in_turn(sizing, _SCATTER / np.sqrt(len(self.order)), rng)

    def _in_turn(
        self, sizing_for: Callable[[Step], Sizing], scatter: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        points, scales = [e.initial for e in self.own], [e.scale for e in self.own]

        def choose(step: Step) -> tuple[Sizing, Matrices]:
            own, seen = self.own[step.slot], sizing_for(step)
            sizing = attrs.evolve(own.plant, omega=seen.omega, gain=seen.gain)
            centre, scale = own.sized(sizing)
            if len(self.order) > 1:
                centre = passing(own, centre, sizing, step.role)
            x = own.inside(centre + scatter * scale * rng.standard_normal(scale.size))
            points[step.slot], scales[step.slot] = x, scale
            return sizing, own.matrices(x)

        model = self.loops.models[int(rng.integers(len(self.loops.models)))]
        with np.errstate(all="ignore"):
            filled_in_turn(model, self.slots, self.order, choose)
        return np.concatenate(points), np.concatenate(scales)
