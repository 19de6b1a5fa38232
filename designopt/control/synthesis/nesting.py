"""The search for a structure, begun with a search for the simpler one that it contains."""

import time
from collections.abc import Callable
from math import inf

import attrs

from designopt._budget import Budget
from designopt.control.goals.goal import ValuesMeter
from designopt.control.structures.simpler import Simpler, simpler
from designopt.control.structures.variables import Variables
from designopt.control.synthesis.candidate import Candidate, remember, remembered
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.local import LocalSolver
from designopt.control.synthesis.problem import TuningProblem
from designopt.control.synthesis.search import SearchResult, search
from designopt.control.synthesis.starts import starts_for
from designopt.parallel.workers import Map
from designopt.solving.stopping import ranks_agree

# Of the plant's typical frequency: where a spare pole is put. A goal on the poles sees it, and may
# need it to be fast.
_SPARE_POLES = 1.0, 30.0, 1e3
_UNCHANGED = 1e-6
_TIME_SHARE = 0.5  # of what is left, for the simpler structure


def nested_search(
    solver: LocalSolver,
    seed: int,
    count: int | None,
    mapper: Map,
    show: Callable[[float, float], None] | None,
    patient: bool = True,
) -> SearchResult:
    """Search from `count` starts and, unless that is one, from a simpler structure's optimum."""
    inherited = None if count == 1 else _inherited(solver, seed, count, mapper)
    starts = starts_for(solver.problem.loops, seed, solver.budget)
    return search(solver, starts, count, mapper, show, inherited, patient)


def _inherited(solver: LocalSolver, seed: int, count: int | None, mapper: Map) -> Candidate | None:
    problem, variables = solver.problem, solver.problem.loops.variables
    contained = simpler(variables.structure, variables.plant)
    # A user's goal may ask for parameters that the simpler structure does not have.
    if contained is None or any(isinstance(term.meter, ValuesMeter) for term in problem.terms):
        return None
    budget, now = solver.budget, time.time()
    if budget.deadline < inf:
        budget = Budget(deadline=now + _TIME_SHARE * (budget.deadline - now))
    try:
        fewer = Variables(contained.structure, variables.plant)
        if not fewer.initial.size:
            return None
        inner = problem.on(ClosedLoops(problem.loops.models, fewer))
        found = nested_search(
            attrs.evolve(solver, problem=inner, budget=budget), seed, count, mapper, None, False
        )
    except ValueError:
        return None  # the goals cannot be measured on it, as poles cannot on a static loop
    except BaseException as error:
        if (reached := remembered(error)) is not None:
            remember(error, *filter(None, [_embedded(problem, contained, fewer, reached)]))
        raise
    return _embedded(problem, contained, fewer, found.best)


def _embedded(
    problem: TuningProblem, contained: Simpler, fewer: Variables, best: Candidate
) -> Candidate | None:
    """Return the simpler structure's `best` as a start of the richer one."""
    variables, found = problem.loops.variables, []
    for factor in _SPARE_POLES if best.stable and not best.degenerate else ():
        x = variables.holding(contained.embed(fewer.named(best.x), factor * variables.plant.omega))
        if x is not None and problem.loops.stable(x):
            found.append(Candidate(x, variables.scale, problem.rank_at(x)))
            if ranks_agree(found[-1].rank, best.rank, _UNCHANGED):
                break
    return min((each for each in found if each.stable), key=lambda each: each.rank, default=None)
