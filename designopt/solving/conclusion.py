"""The one exit: every `Result` is made here."""

from math import inf, nan

import attrs

from designopt._arrays import Array
from designopt.problems.context import family, set_budget
from designopt.problems.problem import Point
from designopt.report import joined_clauses
from designopt.result import ActivePiece, Result, Specification
from designopt.solving.bindings import bindings
from designopt.solving.merit import MeritFunction
from designopt.solving.run import Ending, Run
from designopt.status import Halt, Status

_CONTINUE = "pass this result as x0 to continue"
_MESSAGES = {
    Status.CONVERGED: "Converged: the point is feasible and stationary.{detail}",
    Status.INFEASIBLE: (
        "Infeasible: {conflicts} cannot be met; the least violation nearby is {violation:.6g}. "
        "Relax a limit or, if the problem is not convex, try another start."
    ),
    Status.UNBOUNDED: (
        "Unbounded: the objective keeps falling without reaching a minimum. "
        "Check its sign, or add bounds or constraints."
    ),
    Status.STALLED: "Stalled at a point that is not shown to be optimal. {detail}",
    Status.FLAT: (
        "Flat: all gradients of {detail} vanish here and no curvature shows, as in a piecewise "
        "constant model. Start elsewhere, or remove rounding and table look-ups from it."
    ),
    Status.UNDEFINED: "Undefined: {detail}. Start where everything is finite, or add bounds.",
    Status.MAX_ITERATIONS: f"Reached max_iterations before converging. Raise it, or {_CONTINUE}.",
    Status.MAX_TIME: "Reached max_time {detail}.",
    Status.MAX_EVALUATIONS: "Reached max_evaluations {detail}.",
    Status.STOPPED: f"Stopped{{detail}}; {_CONTINUE}.",
    Status.INTERRUPTED: f"Interrupted by {{detail}}. This is the best point so far; {_CONTINUE}.",
}
_STALL_ADVICE = (
    "A piece may have a kink or a jump here, or be undefined close by: write each abs or max as "
    "separate pieces, add bounds, or try another start."
)


def conclude(run: Run, ending: Ending, merit: MeritFunction | None, start: Array) -> Result:
    """Return the result of a run from `start` that ended so."""
    earlier = run.earlier
    if ending.point is None and run.latest is not None and run.latest.point is run.best:
        ending = attrs.evolve(run.latest, status=ending.status, detail=ending.detail)
    if ending.status not in (Status.MAX_TIME, Status.MAX_EVALUATIONS):
        set_budget(run.problem.context, attrs.evolve(run.options.budget, deadline=inf))
    problem, point = run.problem, _returned_point(run, ending)
    if point is not ending.point and ending.status is not Status.STALLED:
        ending = Ending(ending.status, point, ending.detail, ending.optimality)
    status, detail = ending.status or Status.STALLED, ending.detail
    x = start if point is None else point.x
    fun, violation, coverage = nan, nan, ""
    active: tuple[ActivePiece, ...] = ()
    specifications: tuple[Specification, ...] = ()
    if point is not None:
        excess = problem.polyhedron.matrix @ x - problem.polyhedron.limit
        fun = point.fun
        violation = max(point.violation(), float(excess.max(initial=0.0)))
        active, specifications = bindings(problem, point, ending)
        covered = (each.coverage() for each in point.functions)
        coverage = joined_clauses(covered)
        if status is Status.STALLED and violation > 0 and merit and not merit.feasible(point):
            detail = f"No feasible point was found. {detail or _STALL_ADVICE}"
    if status in (Status.MAX_TIME, Status.MAX_EVALUATIONS):
        detail = _budget_advice(run.verifying, moved=bool((x != start).any()))

    conflicts = _conflicts(specifications) if status is Status.INFEASIBLE else ()
    message = _MESSAGES[status].format(
        detail=detail or _STALL_ADVICE * (status is Status.STALLED),
        violation=violation,
        conflicts=_listed(conflicts),
    )
    run.learnt.value = fun
    contexts = family(problem.objective_context)
    return Result(
        x=x.copy(),
        fun=fun,
        status=status,
        message=message,
        violation=violation,
        optimality=ending.optimality,
        nit=max(len(run.history) - 1, 0),
        nfev=sum(each.nfev for each in contexts) + (earlier.nfev if earlier else 0),
        njev=sum(each.njev for each in contexts) + (earlier.njev if earlier else 0),
        history=tuple(run.history),
        active=active,
        specifications=specifications,
        conflicts=conflicts,
        coverage=coverage,
        checkpoint=run.learnt,
    )


def _budget_advice(verifying: bool, *, moved: bool) -> str:
    """Say where a budget ran out, and advise continuing only if the same budget can gain by it."""
    if verifying:
        when = "while verifying the point, which has to fit in one run"
    else:
        when = "before converging" if moved else "before any step improved on the start"
    if moved:
        return f"{when}. Raise it, or {_CONTINUE}"
    return f"{when}. Raise it, since another run from here would repeat this work"


def _returned_point(run: Run, ending: Ending) -> Point | None:
    """The point that was judged, or else the best one, searched over the whole index sets."""
    if ending.status in (Status.INTERRUPTED, Status.MAX_TIME, Status.MAX_EVALUATIONS):
        return run.best  # the user's function may be what failed, or have spent the budget
    if ending.status is Status.CONVERGED:
        return ending.point
    point = ending.point
    if point is None or ending.status is Status.STALLED:
        point = run.best
    if point is None or not point.violation() + abs(point.objective.value) < inf:
        return point
    try:
        refined = point.refined()
    except Halt:  # max_evaluations does not cover the search, as `coverage` will say
        return point
    if point is ending.point:
        ending.point = refined
    return refined


def _conflicts(specifications: tuple[Specification, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(each.name for each in specifications if each.binding))


def _listed(names: tuple[str, ...]) -> str:
    if len(names) < 2:
        return "".join(names) or "the constraints"
    return f"{', '.join(names[:-1])} and {names[-1]} together"
