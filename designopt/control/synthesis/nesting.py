"""The search for a structure, begun with a search for the simpler one that it contains."""

import time
from collections.abc import Callable
from functools import partial
from math import inf

import attrs
import numpy as np

from designopt import Context
from designopt._arrays import Array
from designopt._budget import Budget
from designopt.control.goals.goal import ValuesMeter
from designopt.control.linsys.response import INFINITE
from designopt.control.structures.simpler import Simpler, Values, simpler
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
# Spare poles for a worst-case gain: how many are tried, and how far past its last peak
_DRAWN_POLES, _BEYOND, _NEAR_PEAK = 6, 10.0, 0.9
_UNCHANGED = 1e-6
_TIME_SHARE = 0.5  # of what is left, for the simpler structure


def nested_search(
    solver: LocalSolver,
    seed: int,
    count: int | None,
    mapper: Map,
    show: Callable[[float, float], None] | None,
    patient: bool = True,
    rough: bool = False,
) -> SearchResult:
    """Search from `count` starts and, unless that is one, from a simpler structure's optimum."""
    inherited, outgrown = (None, False) if count == 1 else _inherited(solver, seed, count, mapper)
    count = count or (1 if outgrown else None)
    starts = starts_for(solver.problem.loops, seed, solver.budget)
    return search(solver, starts, count, mapper, show, inherited, patient, rough)


def _inherited(
    solver: LocalSolver, seed: int, count: int | None, mapper: Map
) -> tuple[Candidate | None, bool]:
    """Return a start from the simpler structure's optimum, and whether others are a waste."""
    problem, variables = solver.problem, solver.problem.loops.variables
    contained = simpler(variables.structure, variables.plant)
    # A user's goal may ask for parameters that the simpler structure does not have.
    if contained is None or any(isinstance(term.meter, ValuesMeter) for term in problem.terms):
        return None, False
    # The richer structure's starts then move off that optimum, which need not be exact.
    growing = contained.grow is not None and any(t.meter.robust for t in problem.objectives)
    budget, now = solver.budget, time.time()
    if budget.deadline < inf:
        budget = Budget(deadline=now + _TIME_SHARE * (budget.deadline - now))
    try:
        fewer = Variables(contained.structure, variables.plant)
        if not fewer.initial.size:
            return None, False
        inner = problem.on(ClosedLoops(problem.loops.models, fewer))
        own = attrs.evolve(solver, problem=inner, budget=budget)
        found = nested_search(own, seed, count, mapper, None, patient=False, rough=growing)
    except ValueError:
        return None, False  # the goals cannot be measured on it, as poles cannot on a static loop
    except BaseException as error:
        if (reached := remembered(error)) is not None:
            remember(error, *filter(None, [_embedded(problem, contained, fewer, reached)]))
        raise
    start = _embedded(problem, contained, fewer, found.best)
    if start is None or not growing:
        return start, False
    try:
        best = _with_best_spare_pole(
            solver, contained, fewer.named(found.best.x), start, seed, mapper
        )
    except BaseException as error:
        remember(error, start)
        raise
    # Until each loop has a state for an integrator, fresh starts are cheap and often far better.
    return best, found.outgrown and fewer.states >= variables.plant.nmeas


def _with_best_spare_pole(
    solver: LocalSolver,
    contained: Simpler,
    values: Values,
    start: Candidate,
    seed: int,
    mapper: Map,
) -> Candidate:
    """Screen spare poles from the plant's frequency up to the last one that limits the design.

    A worst-case gain is shaped by its weights, far from the plant's own corners. A pole that is
    decades from where it is needed has next to no gradient, and stays where it was put.
    """
    problem, variables = solver.problem, solver.problem.loops.variables
    rng, low = np.random.default_rng([seed, variables.states]), variables.plant.omega
    high = _BEYOND * max(low, _last_peak(problem, start.x))
    assert contained.grow is not None
    starts = []
    for share in (np.arange(_DRAWN_POLES) + rng.uniform()) / _DRAWN_POLES:
        grown, scales = contained.grow(values, low * (high / low) ** share, rng)
        if (x := variables.holding(grown)) is not None and problem.loops.stable(x):
            starts.append(Candidate(x, variables.scale_with(scales), (0.0, inf)))
    ends = list(mapper(partial(solver.screen, incumbent=None), starts))
    best = min([start, *ends], key=lambda each: each.rank)
    return Candidate(best.x, best.scale, best.rank)


def _last_peak(problem: TuningProblem, x: Array) -> float:
    """Return the highest frequency at which a worst-case gain is near its peak."""
    found = [0.0]
    for term in (each for each in problem.objectives if each.meter.robust):
        pieces = term.pieces(x, Context.unbounded(x.size))
        rows = np.flatnonzero(pieces.values >= _NEAR_PEAK * pieces.value)
        found += [pieces.label(row)[1] or 0.0 for row in rows.tolist()]
    return max(each for each in found if each < INFINITE)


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
