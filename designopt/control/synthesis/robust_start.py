"""From a controller that stabilises the nominal loop to one that stabilises it robustly.

Until then a worst-case gain is infinite, and shows no way down.
"""

from math import inf

import attrs
import numpy as np

from designopt import Context, Iterate
from designopt._budget import Budget
from designopt.control.goals.robust import MOST_MU, RobustStability
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.metric import Watchdog, local_algorithm
from designopt.control.synthesis.problem import TuningProblem
from designopt.control.synthesis.terms import joined
from designopt.solving.run import Options
from designopt.solving.solve import solve
from designopt.solving.stopping import NoProgress, NoStepWithin

_ROBUST = (1 + MOST_MU) / 2  # a run may end a little past its limit
# Far enough inside for a worst-case gain to be moderate. Less mu would only cost loop gain.
_COMFORTABLE = 0.8
_GIVE_UP = NoProgress(20, 2e-3)
_MOST_ITERATIONS = 300
_TOL = 1e-5


def robust_start(
    problem: TuningProblem, candidate: Candidate, budget: Budget, barrier_weight: float
) -> Candidate:
    """Lower mu until the loops are robustly stable, if they are not and can be made so.

    A failure counts as not stable. It is ranked by -1 / mu, ahead of those with unstable poles.
    """
    terms = [
        attrs.evolve(term, factor=1.0, offset=0.0, thorough=False)
        for term in problem.constraints
        if isinstance(term.goal, RobustStability)
    ]
    if not terms or not candidate.stable:
        return candidate
    x, scale, peak = candidate.x, candidate.scale, joined(terms)
    if peak.pieces(x, Context.unbounded(x.size)).value < _ROBUST:
        return candidate

    def observe(iterate: Iterate) -> None:
        if iterate.fun < _COMFORTABLE:
            raise StopIteration

    options = Options(
        algorithm=local_algorithm(scale, Watchdog(rise=0.0)),
        tol=_TOL,
        max_iterations=_MOST_ITERATIONS,
        budget=budget,
        observers=[observe],
        stop=[_GIVE_UP, NoStepWithin(40 + 2 * x.size)],
        screening=True,
    )
    guarded = joined([attrs.evolve(term, barrier_weight=barrier_weight) for term in terms])
    try:
        x = solve(guarded, x, options, bounds=problem.loops.variables.bounds)[0].x
    except np.linalg.LinAlgError:
        return Candidate(x, scale, (inf, 0.0))
    mu = peak.pieces(x, Context.unbounded(x.size)).value
    return Candidate(x, scale, (0.0, inf) if mu < _ROBUST else (inf, -1 / mu), wary=candidate.wary)
