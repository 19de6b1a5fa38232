"""The one place where a `Design` is made, and where one can be called a success."""

from math import inf

import numpy as np

from designopt import Result, Status
from designopt.control.design import Achievement, Design
from designopt.control.loops.plant_model import Capability
from designopt.control.synthesis.closed_loops import STIFFEST
from designopt.control.synthesis.problem import TuningProblem, plant_name
from designopt.control.synthesis.search import SearchResult
from designopt.control.synthesis.terms import Term
from designopt.report import counted, listing

_SLACK = 1e-6  # the share of a limit by which it may be missed
_BINDING = 1e-3  # a goal this close to its limit, or to the worst objective, is said to bind
_LITTLE_LEFT = 1e-3  # the share of the value that a stalled run may still have promised
_ZERO = 1e-9  # the same, of the starting value, for an optimum of zero
_HIGH_GAIN = 1e4  # how much faster than the plant a loop is when its gains are worth a warning


def judged_design(problem: TuningProblem, found: SearchResult) -> Design:
    """Measure the best candidate's controller afresh, and judge it."""
    best, loops = found.best, problem.loops.at(found.best.x)
    stable = all(loop.stable for loop in loops)
    terms = problem.terms
    with np.errstate(all="ignore"):
        measured = [
            term.meter.verified(loops[term.plant]) if stable else (inf, None) for term in terms
        ]
    costs = [
        term.offset + term.factor * value for term, (value, _) in zip(terms, measured, strict=True)
    ]
    worst = max(costs[: len(problem.objectives)])
    goals = tuple(
        _achievement(term, each[0], each[1], cost, None if term in problem.constraints else worst)
        for term, each, cost in zip(terms, measured, costs, strict=True)
    )
    success, message = (
        _judged(problem, found, goals) if stable else (False, _unstable(problem, found))
    )
    return Design(
        controller=loops[0].controller,
        parameters=loops[0].parameters,
        value=-worst if goals[0].maximise and not problem.scaled else worst,
        stable=stable,
        success=success,
        message=message,
        goals=goals,
        loops=tuple(loops),
        result=best.result,
        starts=found.starts,
        problem=problem,
        start=best.start,
    )


def _achievement(
    term: Term, badness: float, point: object, cost: float, worst: float | None
) -> Achievement:
    goal = term.goal
    assert goal is not None
    sign, met = -1 if goal.maximise else 1, badness < inf
    if goal.limit is not None:
        met = badness - sign * goal.limit <= _SLACK * (abs(goal.limit) or term.meter.size)
    binding = cost >= (-_BINDING if worst is None else worst - _BINDING * abs(worst))
    return Achievement(
        name=term.name or "",
        plant=term.plant,
        value=float(sign * badness),
        limit=goal.limit,
        maximise=goal.maximise,
        hard=worst is None,
        met=bool(met),
        binding=bool(binding and badness < inf),
        worst_at=point,
        unit=term.meter.unit,
    )


def _unstable(problem: TuningProblem, found: SearchResult) -> str:
    models, loops = problem.loops.models, problem.loops.at(found.best.x)
    index = [loop.stable for loop in loops].index(False)
    which = "the loop" if len(loops) == 1 else f"the loop around {plant_name(models, index)}"
    doubt = loops[index].doubt
    if not found.starts:
        return f"Not shown to be stable: {doubt}." if doubt else f"Unstable: {which} is not stable."
    message = f"Unstable: no controller from {counted(found.starts, 'start')} stabilises {which}"
    if doubt:
        message += f", as far as can be shown: {doubt}"
    elif models[index].offers(Capability.POLES) and 0 <= (growth := found.best.rank[1]) < inf:
        message += f"; the best leaves a pole with real part {growth:.3g}"
    return f"{message}. {models[index].advice}"


def _judged(
    problem: TuningProblem, found: SearchResult, goals: tuple[Achievement, ...]
) -> tuple[bool, str]:
    """Return the verdict on a design whose loops are stable."""
    best, result, loops = found.best, found.best.result, problem.loops.at(found.best.x)
    status = None if result is None else result.status
    budget = {Status.MAX_ITERATIONS: "max_iterations", Status.MAX_TIME: "max_time"}.get(status)  # type: ignore[arg-type]
    if infinite := [goal.name for goal in goals if not abs(goal.value) < inf]:
        return False, (
            f"Infinite: {listing(infinite)}. A weight that grows without limit needs a channel "
            "that vanishes there, as S does at zero frequency with an integrator in the loop."
        )
    with np.errstate(all="ignore"):
        objections = [term.meter.objection(loops[term.plant]) for term in problem.terms]
    if any(objections):
        return False, f"Wrong gradient: {next(filter(None, objections))}. Correct it, or remove it."
    if unmet := [goal.name for goal in goals if goal.hard and not goal.met]:
        advice = f"Raise {budget}." if budget else "Relax a limit, or try a richer structure."
        return False, f"Constraints not met: {listing(unmet)}. {advice if result else ''}".strip()
    if reservations := [loop.reservation for loop in loops if loop.reservation]:
        return False, f"Not verified: {reservations[0]}."
    if result is None:
        return True, "Evaluated: there is nothing to tune, and the loop is stable."
    if budget:
        return False, f"Stopped at {budget} before converging; this is the best controller so far."
    stiffness = max(loop.stiffness for loop in loops)
    at_limit = result.fun < 0 and status is not Status.CONVERGED and stiffness > STIFFEST / 100
    if best.unbounded or at_limit:
        return False, (
            "Unbounded: the objective keeps improving as the gains grow. Limit the control effort, "
            'as PeakGain("KS", limit=...) does, bound the gains, or model the delay or fast lags.'
        )
    if status is not Status.CONVERGED and best.doubt:
        message = f"Limited by the data: higher gains cannot be shown stable; {best.doubt}."
        return False, message
    if status is not Status.CONVERGED:
        # Steps shrink against the edge of a goal's domain just as they do near an optimum.
        with np.errstate(all="ignore"):
            edges = [t for t in problem.terms if not t.meter.defined_around(loops[t.plant])]
        if edges:
            return False, (
                f"Stalled: {edges[0].name} is NaN or infinite close by. Bound the parameters, or "
                "state where it is defined as a constraint."
            )

    if status in (Status.CONVERGED, Status.FLAT):
        message = "Tuned: a local optimum"
    elif best.settled or (best.stalled and _nearly_stationary(result, found.agreeing)):
        message = (
            f"Tuned: the objective has settled ({100 * _recent_gain(result):.2g}% gained in the "
            f"last {counted(min(result.nit, 10), 'step')}), though not provably at an optimum"
        )
    else:
        why = "Stalled: no step makes progress." if status is Status.STOPPED else result.message
        return False, f"{why} The loop is stable; more starts may do better."
    if found.starts > 1:
        message += f", reached from {found.agreeing} of {found.starts} starts"
    message += "."
    if soft := [goal.name for goal in goals if not goal.met]:
        message += f" Soft limits not met: {listing(soft)}."
    if stiffness > _HIGH_GAIN:
        message += " The gains are very high: bound them, or limit the control effort."
    return True, message


def _nearly_stationary(result: Result, agreeing: int) -> bool:
    """Whether a stalled run had little left to gain, or other starts ended at the same value."""
    little = max(_LITTLE_LEFT * abs(result.fun), _ZERO * abs(result.history[0].fun))
    promises = [result.optimality, abs(result.fun), *(i.optimality for i in result.history[-5:])]
    return agreeing > 1 or any(promise <= little for promise in promises)


def _recent_gain(result: Result) -> float:
    """Return the relative gain of the last ten iterations."""
    values = [each.fun if each.violation <= 0 else inf for each in result.history]
    before, best = min(values[:-10] or values[:1]), min(values)
    return (before - best) / abs(before) if before and before < inf else 0.0
