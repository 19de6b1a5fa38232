"""An exact penalty method for objectives that jump, such as a settling time.

The least settling time is the least T for which the response can be kept in a band from T on. With
that constraint as a penalty, and T eliminated, the objective is continuous. Its minima are those of
the settling time once the penalty exceeds the constraint's multiplier, so it is raised until then.
"""

import copy
from collections.abc import Callable
from math import inf

import attrs
import numpy as np

from designopt import Context
from designopt.control.goals.relaxable import Relaxable
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.problem import TuningProblem
from designopt.control.synthesis.terms import Term

# The first is gentle enough to draw in a peak that lies well outside the band. With the last, the
# ramp is as high as a jump within the margin that the goals keep from it.
PENALTIES = 0.3, 3.0, 30.0, 300.0, 1e4
_ROUGHLY = 0.02  # of the objective: what a tenfold penalty may add after a screening run
_EXACT = 1e-3  # of the objective: a smaller excess of its true value is no jump

Run = Callable[[TuningProblem, Candidate, bool], Candidate]


def continued(problem: TuningProblem, candidate: Candidate, run: Run, final: bool) -> Candidate:
    """Take a candidate further by `run`, whose last argument says that the penalty is the first.

    A `final` candidate is ranked by its true value, unless it is left beyond a jump. It then keeps
    the value that the search saw, which the verdict finds contradicted.
    """
    if not any(isinstance(term.meter, Relaxable) for term in problem.terms):
        return run(problem, candidate, True)
    jumping = [term for term in problem.objectives if isinstance(term.meter, Relaxable)]
    level = -inf
    for penalty in PENALTIES:
        candidate = run(_relaxed(problem, penalty, level), candidate, penalty == PENALTIES[0])
        violation, level = candidate.rank
        if not jumping or violation or not abs(level) < inf or candidate.unbounded:
            break
        if final:
            true, allowance = _true_value(jumping, candidate)
            if true <= level + _EXACT * abs(level) + allowance:
                return attrs.evolve(candidate, rank=(violation, max(level, true)))
        else:
            steeper = _relaxed(problem, 10 * penalty, level).rank_at(candidate.x)[1]
            if steeper <= level + _ROUGHLY * abs(level):
                break
    return candidate


def _true_value(terms: list[Term], candidate: Candidate) -> tuple[float, float]:
    """Return the worst of the terms, and how much rounding up to a sample may have added to it."""
    x, dt = candidate.x, terms[0].loops.models[0].dt
    with np.errstate(all="ignore"):
        found = [term.pieces(x, Context.unbounded(x.size)).refined().value for term in terms]
    return max(zip(found, (term.factor * dt for term in terms), strict=True))


def _relaxed(problem: TuningProblem, penalty: float, level: float) -> TuningProblem:
    """Return the problem with a continuous function in the place of each goal that jumps."""

    def replaced(term: Term, hard: bool) -> Term:
        if not isinstance(meter := term.meter, Relaxable):
            return term
        if hard:
            assert term.goal is not None
            assert term.goal.limit is not None
            return attrs.evolve(term, meter=meter.held_to(term.goal.limit))
        return attrs.evolve(term, meter=meter.relaxed(penalty, (level - term.offset) / term.factor))

    relaxed = copy.copy(problem)
    relaxed.objectives = [replaced(term, False) for term in problem.objectives]
    relaxed.constraints = [replaced(term, True) for term in problem.constraints]
    relaxed.terms = [*relaxed.objectives, *relaxed.constraints]
    return relaxed
