"""The few plants on which a controller is tuned, in the place of all those in the ranges."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import attrs

from designopt._arrays import Array
from designopt._budget import Budget
from designopt.control.fields import listed
from designopt.control.loops.diagram import Diagram
from designopt.control.loops.plant_model import PlantModel
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.preparation import prepared_loops
from designopt.control.synthesis.problem import TuningProblem
from designopt.control.synthesis.terms import Term
from designopt.control.uncertainty.bench import Bench, Specimens
from designopt.control.uncertainty.family import Family, Point
from designopt.control.uncertainty.uncertain import Uncertain
from designopt.control.uncertainty.worst_cases import Findings, RangeSearch
from designopt.parallel.workers import Map
from designopt.report import described


class Scenario(NamedTuple):
    """One plant of the `Uncertain` at some position among the given plants."""

    plant: int
    point: Point


class Survey(NamedTuple):
    """What the searches of all the ranges found for one controller, by the plant's position."""

    findings: dict[int, Findings]
    thorough: bool

    @property
    def unstable(self) -> list[Scenario]:
        """The plants whose loops are not shown to be stable."""
        found = self.findings.items()
        return [Scenario(i, each.unstable) for i, each in found if each.unstable is not None]

    @property
    def complete(self) -> bool:
        """Whether the time sufficed."""
        return all(each.complete for each in self.findings.values())

    def peaks(self) -> list[tuple[int, float, Scenario]]:
        """Return the local maxima as (goal, height, where), each goal's worst first."""
        return [
            (goal, height, Scenario(i, point))
            for i, found in self.findings.items()
            for goal, peaks in found.peaks.items()
            for height, point in peaks
        ]


class RobustProblem:
    """The plants and goals of one call of `tune`, where some plants are uncertain.

    Attributes
    ----------
    nominal : TuningProblem
        That of the given plants, each `Uncertain` at its nominal values.
    families : dict
        By the position of each `Uncertain`.
    goals : list of Goal
        The objectives, and then the constraints.
    """

    def __init__(self, plants: Any, controller: Any, objectives: Any, constraints: Any) -> None:
        given = listed(plants)
        central, self.labels = list(given), {}
        for i, each in enumerate(given):
            if isinstance(each, Uncertain):
                plant = each.at()
                label = each.name or plant.name or (f"plant {i}" if given[1:] else "the plant")
                self.labels[i] = label
                central[i] = attrs.evolve(plant, name=f"{label} with {described(each.nominal)}")
        loops = prepared_loops(central, controller, objectives, constraints)
        self.nominal = TuningProblem.of(loops, listed(objectives), listed(constraints))
        self.objectives, self.constraints = self.nominal.goals
        self.variables, self.goals = loops.variables, [*self.objectives, *self.constraints]
        first = central[0] if isinstance(central[0], Diagram) else None
        self.families = {
            i: Family(given[i], loops.models[i], first, label) for i, label in self.labels.items()
        }
        self._specimens = {
            i: Specimens(family, self.variables, self.goals) for i, family in self.families.items()
        }
        self._models: dict[Scenario, PlantModel] = {}

    def on(self, scenarios: Sequence[Scenario]) -> TuningProblem:
        """Return the problem of the nominal plants, followed by some scenarios."""
        for each in scenarios:
            if each not in self._models:
                self._models[each] = self.families[each.plant].model(each.point, titled=True)
        given = self.nominal.loops.models
        loops = ClosedLoops([*given, *(self._models[each] for each in scenarios)], self.variables)
        origins = [*range(len(given)), *(each.plant for each in scenarios)]
        return TuningProblem(loops, self.objectives, self.constraints, origins)

    def is_nominal(self, scenario: Scenario) -> bool:
        """Return whether a scenario is among the plants of every problem anyway."""
        return scenario.point == self.families[scenario.plant].centre

    def terms(self, problem: TuningProblem, goal: int, plant: int) -> list[Term]:
        """Return a goal's terms on all the scenarios of one of the given plants."""
        terms = problem.objectives if goal < len(self.objectives) else problem.constraints
        return [
            t for t in terms if t.goal is self.goals[goal] and problem.origins[t.plant] == plant
        ]

    def cost(self, goal: int, plant: int, height: float) -> float:
        """Return a goal's height as the solver sees it: a constraint is zero at its limit."""
        term = self.terms(self.nominal, goal, plant)[0]
        return term.offset + term.factor * height

    def survey(
        self, x: Array, seeds: Iterable[Scenario], thorough: bool, mapper: Map, budget: Budget
    ) -> Survey:
        """Search all the ranges with one controller."""
        findings, known = {}, list(seeds)
        for i, specimens in self._specimens.items():
            terms = (self.terms(self.nominal, goal, i) for goal in range(len(self.goals)))
            goals = [goal for goal, own in enumerate(terms) if own and own[0].meter.of_plant]
            points = [each.point for each in known if each.plant == i]
            bench = Bench(specimens, x, mapper, budget)
            findings[i] = RangeSearch(bench, thorough, points).run(goals)
        return Survey(findings, thorough)
