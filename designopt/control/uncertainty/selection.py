"""Which of the plants that a search found join the scenarios, and which scenarios leave."""

from math import inf

import numpy as np

from designopt import Context
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.search import SearchResult
from designopt.control.uncertainty.climbing import NOISE
from designopt.control.uncertainty.scenarios import RobustProblem, Scenario, Survey
from designopt.solving.stopping import Rank

_TOLERATED = 7e-7  # a violation between what the solver leaves and what the verdict allows
# By what share a plant must be worse than the scenarios to join them, if `tol` is no coarser. A run
# that only settled is itself less accurate, and one that misses its constraints has little to gain.
GAP, SETTLED_GAP, _INFEASIBLE_GAP = 1e-5, 1e-4, 1e-2
_MOST_ADDED = 3  # for one goal in one round
_NEAR = 0.05  # of the ranges: two such peaks make one scenario
# A scenario leaves after so many rounds in which no goal came this close to binding on it. One that
# a newer one has all but replaced leaves as soon as it does not bind.
_IDLE_ROUNDS, _IDLE, _REPLACED = 2, 0.05, 1e-4


def overall_rank(problem: RobustProblem, best: Candidate, survey: Survey) -> Rank:
    """Return the violation and the objective of a controller over all the ranges."""
    violation, value = best.rank
    for goal, height, where in survey.peaks():
        cost = problem.cost(goal, where.plant, height)
        if goal < len(problem.objectives):
            value = max(value, cost)
        elif cost > _TOLERATED:
            violation = max(violation, cost)
    return (inf, inf) if survey.unstable else (violation, value)


def worse_plants(
    problem: RobustProblem,
    scenarios: list[Scenario],
    found: SearchResult,
    survey: Survey,
    tol: float,
) -> list[Scenario]:
    """Return the plants that are worse than the scenarios, by enough to matter."""
    known = [*scenarios, *(Scenario(i, each.centre) for i, each in problem.families.items())]
    if survey.unstable:
        return [each for each in survey.unstable if each not in known]
    violation, value = found.best.rank
    gap = max(tol, GAP if found.best.converged else SETTLED_GAP)
    bars = value + gap * abs(value) + found.negligible, _TOLERATED
    if violation > _TOLERATED:
        bars = inf, violation * (1 + _INFEASIBLE_GAP)
    chosen: dict[tuple[int, int], list[Scenario]] = {}
    for goal, height, where in survey.peaks():
        own, hard = chosen.setdefault((goal, where.plant), []), goal >= len(problem.objectives)
        # If the search rates a scenario worse than tuning does, its neighbours add nothing.
        heights = survey.findings[where.plant].heights[goal]
        level = max(heights.get(each.point, -inf) for each in known if each.plant == where.plant)
        above = height > level + (NOISE * abs(level) if level > -inf else 0.0)
        above = above and problem.cost(goal, where.plant, height) > bars[hard]
        if above and where not in known and not _near(where, own):
            own.append(where)
    return list(dict.fromkeys(each for own in chosen.values() for each in own[:_MOST_ADDED]))


class Pruning:
    """Lets go of scenarios that have ceased to matter. One that returns stays for good."""

    def __init__(self, problem: RobustProblem) -> None:
        self.problem = problem
        self._idle: dict[Scenario, int] = {}
        self._dropped: set[Scenario] = set()

    def kept(
        self, scenarios: list[Scenario], best: Candidate, coming: list[Scenario]
    ) -> list[Scenario]:
        """Return those that are still needed after a round that ended at `best`."""
        leaving = set()
        for each, room in self._room(scenarios, best).items():
            self._idle[each] = self._idle.get(each, 0) + 1 if room > _IDLE else 0
            replaced = room > _REPLACED and _near(each, coming)
            if (replaced or self._idle[each] >= _IDLE_ROUNDS) and each not in self._dropped:
                leaving.add(each)
        self._dropped |= leaving
        return [each for each in scenarios if each not in leaving]

    def _room(self, scenarios: list[Scenario], best: Candidate) -> dict[Scenario, float]:
        """Return by what share the goal that comes closest falls short of binding on each."""
        tuning, given = self.problem.on(scenarios), len(self.problem.nominal.loops.models)
        value, least = best.rank[1], dict.fromkeys(scenarios, inf)
        for term in (each for each in tuning.terms if each.plant >= given):
            cost = term.pieces(best.x, Context.unbounded(best.x.size)).value
            room = -cost if term in tuning.constraints else (value - cost) / (abs(value) or 1.0)
            scenario = scenarios[term.plant - given]
            least[scenario] = min(least[scenario], room)
        # Where no goal applies, a scenario is there for stability, whose room is not measured.
        return {each: room for each, room in least.items() if room < inf}


def _near(scenario: Scenario, others: list[Scenario]) -> bool:
    return any(
        np.abs(np.subtract(scenario.point, each.point)).max(initial=0.0) <= _NEAR
        for each in others
        if each.plant == scenario.plant
    )
