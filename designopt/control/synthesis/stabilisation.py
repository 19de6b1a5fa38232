"""Finding a stabilising controller, by minimising the spectral abscissa."""

from math import inf

import numpy as np

from designopt import Iterate, Nonmonotone
from designopt._arrays import Array
from designopt._budget import Budget
from designopt.control.goals.poles import PoleMeter
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.metric import local_algorithm
from designopt.control.synthesis.terms import Term, joined
from designopt.solving.run import Options
from designopt.solving.solve import solve
from designopt.solving.stopping import NoProgress

_GIVE_UP = NoProgress(20, 0.02)  # another start is then the better bet
_MOST_ITERATIONS = 200
_TOL = 1e-4  # only the sign of the optimum matters
# Steps that must always descend end where poles meet, on many more plants.
_STEP_RULE = Nonmonotone(memory=5)


def stabilised(
    loops: ClosedLoops, guides: ClosedLoops, x: Array, scale: Array, budget: Budget
) -> Candidate | None:
    """Move the rightmost poles of `guides` to the left until `loops` are stable, if they get so.

    `guides` are the loops around rational approximations of the plants. None means that they have
    no poles to move, or that those could not be computed.
    """
    variables = loops.variables
    terms = [
        Term(guides, i, PoleMeter(), "stability", needs_stability=False)
        for i, model in enumerate(guides.models)
        if model.states or variables.states
    ]
    terms += [
        Term(guides, i, PoleMeter(), "stability", needs_stability=False, opening=opening)
        for i, opening in guides.openings.values()
        if opening.model.states or opening.states.size
    ]
    if not terms:
        return None
    stable: list[Array] = []

    def observe(iterate: Iterate) -> None:
        if iterate.fun < 0 and loops.stable(iterate.x):
            stable.append(np.array(iterate.x))
            raise StopIteration

    options = Options(
        algorithm=local_algorithm(scale, _STEP_RULE),
        tol=_TOL,
        max_iterations=_MOST_ITERATIONS,
        budget=budget,
        observers=[observe],
        stop=[_GIVE_UP],
    )
    try:
        result, _ = solve(joined(terms), x, options, bounds=variables.bounds)
    except np.linalg.LinAlgError:
        return None
    if stable or loops.stable(result.x):
        return Candidate(stable[-1] if stable else result.x, scale, (0.0, inf))
    return Candidate(result.x, scale, (inf, result.fun if result.fun < inf else inf))
