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

_SLACK = 1e-6  # of a limit
_BINDING = 1e-3
_HIGH_GAIN = 1e4  # how much faster than the plant a loop is when its gains are worth a warning


def judged_design(problem: TuningProblem, outcome: SearchResult) -> Design:
    """Measure the best run's controller afresh, and judge it."""
    run, loops = outcome.best, problem.loops.at(outcome.best.x)
    stable = all(loop.stable for loop in loops)
    terms = problem.terms
    with np.errstate(all="ignore"):
        found = [
            term.meter.verified(loops[term.plant]) if stable else (inf, None) for term in terms
        ]
    costs = [
        term.offset + term.factor * value for term, (value, _) in zip(terms, found, strict=True)
    ]
    worst = max(costs[: len(problem.objectives)])
    goals = tuple(
        _achievement(term, each[0], each[1], cost, None if term in problem.constraints else worst)
        for term, each, cost in zip(terms, found, costs, strict=True)
    )
    success, message = (
        _judged(problem, outcome, goals) if stable else (False, _unstable(problem, outcome))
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
        result=run.result,
        starts=outcome.starts,
        problem=problem,
        start=run.start,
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


def _unstable(problem: TuningProblem, outcome: SearchResult) -> str:
    models, loops = problem.loops.models, problem.loops.at(outcome.best.x)
    index = [loop.stable for loop in loops].index(False)
    which = "the loop" if len(loops) == 1 else f"the loop around {plant_name(models, index)}"
    doubt = loops[index].doubt
    if not outcome.starts:
        return f"Not shown to be stable: {doubt}." if doubt else f"Unstable: {which} is not stable."
    message = f"Unstable: no controller from {counted(outcome.starts, 'start')} stabilises {which}"
    if doubt:
        message += f", as far as can be shown: {doubt}"
    elif models[index].offers(Capability.POLES) and 0 <= (growth := outcome.best.rank[1]) < inf:
        message += f"; the best leaves a pole with real part {growth:.3g}"
    return f"{message}. {models[index].advice}"


def _judged(
    problem: TuningProblem, outcome: SearchResult, goals: tuple[Achievement, ...]
) -> tuple[bool, str]:
    """Return the verdict on a design whose loops are stable."""
    run, result, loops = outcome.best, outcome.best.result, problem.loops.at(outcome.best.x)
    status = None if result is None else result.status
    budget = {Status.MAX_ITERATIONS: "max_iterations", Status.MAX_TIME: "max_time"}.get(status)  # type: ignore[arg-type]
    if infinite := [goal.name for goal in goals if not abs(goal.value) < inf]:
        return False, (
            f"Infinite: {listing(infinite)}. A weight that grows without limit needs a channel "
            "that vanishes there, as S does at zero frequency with an integrator in the loop."
        )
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
    if status is Status.UNBOUNDED or run.ending == "unbounded" or at_limit:
        return False, (
            "Unbounded: the objective keeps improving as the gains grow. Limit the control effort, "
            'as PeakGain("KS", limit=...) does, bound the gains, or model the delay or fast lags.'
        )
    if status is not Status.CONVERGED and problem.loops.doubt:
        return (
            False,
            f"Limited by the data: higher gains cannot be shown stable; {problem.loops.doubt}.",
        )

    if status in (Status.CONVERGED, Status.FLAT):
        message = "Tuned: a local optimum"
    elif run.ending or (status is Status.STALLED and _nearly_stationary(result, outcome.agreeing)):
        message = (
            f"Tuned: the objective has settled ({100 * _recent_gain(result):.2g}% gained in the "
            f"last {counted(min(result.nit, 10), 'step')}), though not provably at an optimum"
        )
    else:
        return False, f"{result.message} The loop is stable; more starts may do better."
    if outcome.starts > 1:
        message += f", reached from {outcome.agreeing} of {outcome.starts} starts"
    message += "."
    if soft := [goal.name for goal in goals if not goal.met]:
        message += f" Soft limits not met: {listing(soft)}."
    if stiffness > _HIGH_GAIN:
        message += " The gains are very high: bound them, or limit the control effort."
    return True, message


def _nearly_stationary(result: Result, agreeing: int) -> bool:
    """Whether a stalled run had little left to gain, or other starts ended at the same value."""
    little = max(1e-3 * abs(result.fun), 1e-9 * abs(result.history[0].fun))
    promises = [result.optimality, abs(result.fun), *(i.optimality for i in result.history[-5:])]
    return agreeing > 1 or any(promise <= little for promise in promises)


def _recent_gain(result: Result) -> float:
    """Return the relative gain of the last ten iterations."""
    values = [each.fun if each.violation <= 0 else inf for each in result.history]
    before, best = min(values[:-10] or values[:1]), min(values)
    return (before - best) / abs(before) if before and before < inf else 0.0
