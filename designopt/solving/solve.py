"""One run, from the user's problem to its `Result`."""

import contextlib
import copy
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array, variables
from designopt.problems.base import MaxFunction
from designopt.problems.constraints import read_constraints
from designopt.problems.limits import Limited
from designopt.problems.maximum import as_max_function
from designopt.problems.polyhedron import read_bounds
from designopt.problems.problem import Problem
from designopt.problems.projection import project
from designopt.result import Result, warm_start_of
from designopt.solving.conclusion import conclude
from designopt.solving.phases import Phases
from designopt.solving.run import Ending, Options, Run, WarmStart
from designopt.solving.stopping import StoppingCriterion
from designopt.status import Halt, Status


def solve(
    objective: Any, x0: Any, options: Options, *, bounds: Any = None, constraints: Any = ()
) -> tuple[Result, StoppingCriterion | None]:
    """Run `minimize` with checked `options`. Return the result, and the criterion that ended it."""
    function = as_max_function(objective, "objective")
    earlier = x0 if isinstance(x0, Result) else None
    start = start_of(x0)
    limits = read_bounds(bounds, start.size)
    functions, asked = read_constraints(constraints, start.size)
    if asked:
        options = attrs.evolve(options, keep_feasible=True)
    if options.keep_feasible:
        _refuse_equalities(functions)
    learnt = copy.deepcopy(warm_start_of(earlier)) if earlier else WarmStart()
    # Trial points overflow and leave domains as a matter of course; the loop checks for that.
    with np.errstate(all="ignore"):
        problem = Problem(function, functions, limits, options.map, learnt.memory)
        if (inside := project(problem.polyhedron, start)) is None:
            problem = Problem(function, functions, limits, options.map, learnt.memory, linear=False)
            inside = problem.polyhedron.clip(start)
        run = Run(problem, options, learnt, earlier)
        return _result_of(run, start, inside), run.stopped_by


def _result_of(run: Run, x0: Array, start: Array) -> Result:
    phases = Phases(run)

    def concluded(ending: Ending) -> Result:
        phases.save()
        return conclude(run, ending, phases.main.merit if phases.main else None, start)

    try:
        try:
            ending = phases.solve(x0, start)
        except Halt as halt:
            why = f": {run.stopped_by.reason}" if run.stopped_by else " by the callback"
            ending = Ending(halt.status, None, why)
        return concluded(ending)
    except BaseException as error:
        with contextlib.suppress(AttributeError):
            interrupted = Ending(Status.INTERRUPTED, None, type(error).__name__)
            error.result = concluded(interrupted)  # type: ignore[attr-defined]
        raise


def start_of(x0: Any) -> Array:
    """Return the checked vector of a start, which may be a `Result`."""
    return variables(x0.x if isinstance(x0, Result) else x0, "x0")


def _refuse_equalities(functions: dict[int, MaxFunction]) -> None:
    for each in functions.values():
        if isinstance(each, Limited) and each.matrix is None and (each.lower == each.upper).any():
            raise ValueError(
                f"keep_feasible needs inequalities, got a nonlinear equality in {each.name}; "
                "no step along a curved equality stays on it"
            )
