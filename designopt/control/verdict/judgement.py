"""The one place where a `Design` is made, and where one can be called a success."""

from math import inf, nan
from typing import TypeAlias

import attrs
import numpy as np

from designopt import Context, Result, Status
from designopt.control.design import Achievement, Design, DesignStatus
from designopt.control.goals.meter import Measurement
from designopt.control.goals.robust import RobustStability
from designopt.control.loops.kinds import close
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability
from designopt.control.synthesis.candidate import SETTLED_GAIN
from designopt.control.synthesis.closed_loops import STIFFEST
from designopt.control.synthesis.divergence import gains_with_size
from designopt.control.synthesis.problem import TuningProblem, plant_name
from designopt.control.synthesis.search import SearchResult
from designopt.control.synthesis.terms import Term
from designopt.control.verdict.cautions import cautions
from designopt.control.verdict.conflicts import conflict
from designopt.control.verdict.robustness import fragility, without_fragile
from designopt.control.verdict.stability import Feedback
from designopt.report import counted, listing

Verdict: TypeAlias = tuple[DesignStatus, str]

_SLACK = 1e-6  # the share of a limit by which it may be missed
_BINDING = 1e-3  # a goal this close to its limit, or to the worst objective, is said to bind
_LITTLE_LEFT = 1e-3  # the share of the value that a stalled run may still have promised
_CONTRADICTION = 0.01  # the share by which the search's own value may differ from the recomputed
_DEAR = 10  # the cost of an evaluation from which the thorough search would overrun max_time
_BUDGETS = {
    Status.MAX_ITERATIONS: DesignStatus.MAX_ITERATIONS,
    Status.MAX_TIME: DesignStatus.MAX_TIME,
}


def judged_design(
    problem: TuningProblem, found: SearchResult, interruption: BaseException | None = None
) -> Design:
    """Build the best candidate's controller afresh, close each loop, and measure every goal."""
    best, variables = found.best, problem.loops.variables.afresh()
    loops = [close(model, variables, best.x.copy()) for model in problem.loops.models]
    feedbacks = [_second_opinion(loop) for loop in loops]
    stable = all(loop.stable for loop in loops)
    opened = _unstable_opening(problem, found, loops) if stable else ""
    hurried = (found.late or interruption is not None) and problem.loops.cost > _DEAR
    measured = [
        _measured(term, loop, hurried, interruption)
        if stable and (loop := term.loop_among(loops)).stable
        else Measurement(inf, None)
        for term in problem.terms
    ]
    fragile = fragility(problem.terms, measured, found)
    measured = without_fragile(problem, measured)
    costs = [t.offset + t.factor * m[0] for t, m in zip(problem.terms, measured, strict=True)]
    count = len(problem.objectives)
    worst, violation = float(np.max(costs[:count])), float(np.max(costs[count:], initial=0.0))
    sound = stable and not opened and not hurried and interruption is None
    shortfalls = [_shortfall(term, found, loops) if sound else "" for term in problem.terms]
    goals = tuple(
        _achievement(term, each, cost, None if term in problem.constraints else worst, bool(short))
        for term, each, cost, short in zip(problem.terms, measured, costs, shortfalls, strict=True)
    )
    if interruption is not None:
        status = DesignStatus.INTERRUPTED
        message = f"Interrupted by {type(interruption).__name__}; this is the best design so far"
        message += "." if stable and not fragile else ", and it does not stabilise."
    elif claim := problem.loops.variables.false_claim(best.x):
        status, message = DesignStatus.WRONG_GRADIENT, f"Wrong gradient: {claim}. Set it to False."
    elif not stable:
        status, message = DesignStatus.UNSTABLE, _unstable(problem, found, loops, feedbacks)
    elif opened or fragile:
        status, message = DesignStatus.UNSTABLE, opened or fragile
    else:
        status, message = (
            _fault(problem, found, loops, goals, next(filter(None, shortfalls), ""))
            or _unfinished(problem, found, loops, worst, hurried)
            or _ending(found)
        )
    design = Design(
        controller=loops[0].controller,
        blocks=loops[0].blocks,
        parameters=loops[0].parameters,
        value=-worst if goals[0].maximise and not problem.scaled else worst,
        stable=stable and not fragile and not _reservation(problem, loops),
        status=status,
        message=message,
        assumptions=_assumptions(loops),
        goals=goals,
        loops=tuple(loops),
        result=best.result and attrs.evolve(best.result, fun=worst, violation=violation),
        starts=found.starts,
        problem=problem,
        start=best.start,
    )
    if design.success:
        if soft := [goal.name for goal in goals if not goal.met]:
            message += f" Soft limits not met: {listing(soft)}."
        if found.strayed:
            message += f" From another start the objective is unbounded: {found.strayed}."
        warnings = [each for pair in zip(loops, feedbacks, strict=True) for each in cautions(*pair)]
        warnings += [each for t in problem.terms for each in t.meter.cautions(t.loop_among(loops))]
        # One of each kind, whichever plant shows it first
        kinds = {each[:20]: each for each in reversed(warnings)}
        message = " ".join([message, *reversed(kinds.values())])
    return with_verdict(design, status, message)


def _second_opinion(loop: Loop) -> Feedback | None:
    """Join the loop again from its matrices, and mark it unstable if they object."""
    feedback = Feedback.of(loop)
    if loop.stable and feedback is not None and (objection := feedback.objection()):
        loop.stable, loop.doubt = False, objection
    return feedback


def _unstable_opening(problem: TuningProblem, found: SearchResult, loops: list[Loop]) -> str:
    """Return the verdict if a goal that cuts some signals looks at something unstable."""
    for term in (each for each in problem.terms if each.opening is not None):
        _second_opinion(loop := term.loop_among(loops))
        if not loop.stable:
            searched = bool(found.starts) and not found.best.stable
            tried = f" for any of {counted(found.starts, 'start')}" * searched
            why = f", as far as can be shown: {loop.doubt}" * bool(loop.doubt)
            return (
                f"Unstable: the closed diagram is stable, but the part that the goal {term.name!r} "
                f"sees is not{tried}{why}. Its value would have no meaning; open fewer signals."
            )
    return ""


def with_verdict(design: Design, status: DesignStatus, message: str) -> Design:
    """Return the design with this verdict, which its `result` then gives too."""
    design = attrs.evolve(design, status=status, message=message)
    if (result := design.result) is None:
        return design
    if design.success:
        own = Status.CONVERGED
    elif status is DesignStatus.INFEASIBLE and result.status is Status.INFEASIBLE:
        own = result.status
    elif status is DesignStatus.INFEASIBLE or status.name not in Status.__members__:
        own = Status.STALLED
    else:
        own = Status[status.name]
    return attrs.evolve(design, result=attrs.evolve(result, status=own, message=message))


def _measured(
    term: Term, loop: Loop, hurried: bool, interruption: BaseException | None
) -> Measurement:
    try:
        if not hurried or isinstance(term.goal, RobustStability):
            return term.meter.measurement(loop)
        pieces = term.meter.pieces(loop, Context.unbounded(loop.x.size))
        return Measurement(pieces.value, pieces.label(int(pieces.values.argmax()))[1])
    except BaseException:
        if interruption is None:
            raise
        # This goal may be what failed, and the controller must not be lost.
        return Measurement(nan, None)


def _assumptions(loops: list[Loop]) -> tuple[str, ...]:
    models = [loop.model for loop in loops]
    return tuple(
        sentence if len(loops) == 1 else f"{plant_name(models, index)}: {sentence}"
        for index, loop in enumerate(loops)
        for sentence in loop.assumptions()
    )


def _shortfall(term: Term, found: SearchResult, loops: list[Loop]) -> str:
    """Return how a goal is missed whatever its value. One that is only measured asks nothing."""
    assert term.goal is not None
    asks = found.starts or term.goal.limit is not None
    return term.meter.shortfall(term.loop_among(loops)) if asks else ""


def _achievement(
    term: Term, found: Measurement, cost: float, worst: float | None, short: bool
) -> Achievement:
    goal, (badness, point, attained) = term.goal, found
    assert goal is not None
    sign, met = -1 if goal.maximise else 1, badness < inf
    if goal.limit is not None:
        met = badness - sign * goal.limit <= _SLACK * (abs(goal.limit) or term.meter.size)
        met = met and not (term.meter.strict and badness >= 0)
    binding = cost >= (-_BINDING if worst is None else worst - _BINDING * abs(worst))
    return Achievement(
        name=term.name or "",
        plant=term.plant,
        value=float(sign * badness),
        attained=None if attained is None else float(sign * attained),
        limit=goal.limit,
        maximise=goal.maximise,
        hard=worst is None,
        met=bool(met) and not short,
        binding=bool(binding and badness < inf),
        worst_at=point,
        unit=term.meter.unit,
    )


def _unstable(
    problem: TuningProblem, found: SearchResult, loops: list[Loop], feedbacks: list[Feedback | None]
) -> str:
    index = [loop.stable for loop in loops].index(False)
    models, feedback, doubt = problem.loops.models, feedbacks[index], loops[index].doubt
    named = len(loops) > 1 or models[index].plant.name
    which = f"the loop around {plant_name(models, index)}" if named else "the loop"
    cancellation = "" if feedback is None else feedback.pole_at_origin()
    if not found.starts or found.best.stable:
        if cancellation:
            return f"Unstable: {which} is not stable: {cancellation}."
        return f"Not shown to be stable: {doubt}." if doubt else f"Unstable: {which} is not stable."
    message = f"Unstable: no controller from {counted(found.starts, 'start')} stabilises "
    if cancellation and feedback is not None and feedback.has_fixed_pole():
        return f"{message}{which}: {cancellation}.{_loose_ends(loops[index])}"
    advice = models[index].advice
    if loops[1:]:
        # The loop that the best attempt leaves unstable may be easy to stabilise by itself.
        which, reason = conflict(models, feedbacks)
        if reason:
            return f"{message}{which}: {reason}."
        if len(set(problem.origins)) < len(models):  # the nominal plants alone were stabilised
            advice = "Narrow the ranges, or try a richer structure, wider bounds or more starts."
        doubt = doubt and f"for {plant_name(models, index)}, {doubt}"
    message += which
    if doubt:
        message += f", as far as can be shown: {doubt}"
    elif models[index].offers(Capability.POLES) and 0 <= (growth := found.best.rank[1]) < inf:
        message += f"; the best leaves a pole with real part {growth:.3g}"
    advice += _loose_ends(loops[index])
    if opened := [t.name for t in problem.terms if t.opening and not t.loop_among(loops).stable]:
        advice += f" The part that the goal {opened[0]!r} sees must be stable too, and is not."
    return f"{message}. {'Raise max_time.' if found.late else advice}"


def _loose_ends(loop: Loop) -> str:
    return "" if loop.model.network is None else loop.model.network.graph.loose_ends()


def _budget(found: SearchResult) -> DesignStatus | None:
    """Return the budget that ended the search, if one did."""
    if found.best.result is None:
        return DesignStatus.MAX_TIME if found.late and found.starts else None
    return _BUDGETS.get(found.best.result.status)


def _fault(
    problem: TuningProblem,
    found: SearchResult,
    loops: list[Loop],
    goals: tuple[Achievement, ...],
    shortfall: str,
) -> Verdict | None:
    """Return what is wrong with a controller that stabilises, however it was found."""
    if undefined := [goal.name for goal in goals if np.isnan(goal.value)]:
        return DesignStatus.UNDEFINED, f"Undefined: {listing(undefined)} is NaN on this loop."
    # Infinite room is no fault, nor a margin that nothing limits, nor a controller without poles.
    if infinite := [
        (goal.name, term.meter.why_infinite(term.loop_among(loops)))
        for term, goal in zip(problem.terms, goals, strict=True)
        if not abs(goal.value) < inf
        and not (goal.met and (goal.hard or goal.maximise or not term.meter.of_plant))
    ]:
        names, reasons = zip(*infinite, strict=True)
        message = f"Infinite: {listing(names)}. {next(filter(None, reasons), '')}".strip()
        if any("weighted" in name for name in names):
            message += (
                " A weight that grows without limit needs a channel that vanishes there, as S does "
                "at zero frequency with an integrator in the loop."
            )
        return DesignStatus.UNDEFINED, message
    for term in problem.terms:
        if objection := term.meter.objection(term.loop_among(loops)):
            message = f"Wrong gradient: {objection}. Correct it, or remove it."
            return DesignStatus.WRONG_GRADIENT, message
    if unmet := [goal.name for goal in goals if goal.hard and not goal.met]:
        budget = _budget(found)
        advice = " Relax a limit, or try more starts or a richer structure."
        advice = f" Raise {budget}." if budget else advice
        message = f"Constraints not met: {listing(unmet)}.{advice if found.starts else ''}"
        return budget or DesignStatus.INFEASIBLE, f"{message} {shortfall}".strip()
    if shortfall:
        unmet = [goal.name for goal in goals if not goal.met]
        return _budget(found) or DesignStatus.INFEASIBLE, f"Not met: {listing(unmet)}. {shortfall}"
    if reservation := _reservation(problem, loops):
        return DesignStatus.UNVERIFIED, f"Not verified: {reservation}."
    return None


def _reservation(problem: TuningProblem, loops: list[Loop]) -> str:
    """Return why the measurements do not show loops that count as stable on them, if so."""
    seen = [*loops, *(term.loop_among(loops) for term in problem.terms)]
    return next((loop.reservation for loop in seen if loop.reservation), "")


def _unfinished(
    problem: TuningProblem, found: SearchResult, loops: list[Loop], worst: float, hurried: bool
) -> Verdict | None:
    """Return why the search that led to a sound controller has not found an optimum."""
    best, result = found.best, found.best.result
    if budget := _budget(found) or (DesignStatus.MAX_TIME if hurried else None):
        message = f"Stopped at {budget} before converging; this is the best controller so far."
        if budget is DesignStatus.MAX_TIME and found.starts > 1:
            message += " To finish it, pass this design as initial, with starts=1."
        return budget, message
    if result is None:
        return None
    for term in problem.objectives:
        if degeneracy := term.meter.degeneracy(term.loop_among(loops)):
            return DesignStatus.UNBOUNDED, f"Unbounded: {degeneracy}."
    stiff = not best.converged and max(loop.stiffness for loop in loops) > STIFFEST / 100
    scale = problem.loops.variables.scale
    if best.unbounded or (stiff and result.fun < 0 and gains_with_size(result.history, scale)):
        return DesignStatus.UNBOUNDED, (
            "Unbounded: the objective keeps improving as the gains grow. Limit the control effort, "
            'as PeakGain("KS", limit=...) does, bound the gains, or model the delay or fast lags.'
        )
    if abs(worst - best.rank[1]) > _CONTRADICTION * abs(worst) + found.negligible:
        return DesignStatus.UNVERIFIED, (
            f"Not verified: the search saw an objective of {best.rank[1]:.6g} where the controller "
            f"gives {worst:.6g}. Round-off swamps it, or a goal or the structure keeps state."
        )
    if best.converged:
        return None
    if best.doubt:
        message = f"Limited by the data: higher gains cannot be shown stable; {best.doubt}."
        return DesignStatus.UNVERIFIED, message
    # Steps shrink against the edge of a goal's domain just as they do near an optimum.
    for term in problem.terms:
        if not term.meter.defined_around(term.loop_among(loops)):
            return DesignStatus.STALLED, (
                f"Stalled: {term.name} is NaN or infinite close by. Bound the parameters, or "
                "state where it is defined as a constraint."
            )
    return None


def _ending(found: SearchResult) -> Verdict:
    """Return the verdict on a sound controller, by how its run ended."""
    best, result = found.best, found.best.result
    advice = "The loop is stable; more starts may do better."
    if not found.starts:
        return (
            DesignStatus.EVALUATED,
            "Evaluated: there is nothing to tune, and the loop is stable.",
        )
    if result is None:
        return DesignStatus.STALLED, f"Stalled: no run could be made. {advice}"
    reached = f", reached from {found.agreeing} of {found.starts} starts" * (found.starts > 1)
    if result.status in (Status.CONVERGED, Status.FLAT):
        return DesignStatus.CONVERGED, f"Tuned: a local optimum{reached}."
    if not best.settled and not best.stalled:
        why = "Stalled: no step makes progress." if result.status is Status.STOPPED else ""
        return DesignStatus.STALLED, f"{why or result.message} {advice}"
    if abs(result.fun) <= found.negligible:
        message = f"Tuned: the objective has settled at next to nothing{reached}."
        return DesignStatus.SETTLED, message
    gain, steps = best.recent_gain
    progress = f"{100 * gain:.2g}% gained in the last {counted(steps, 'step')}"
    if gain > SETTLED_GAIN:
        return DesignStatus.STALLED, f"Stalled while still improving ({progress}). {advice}"
    if not best.settled and not _nearly_stationary(result, found.agreeing):
        return DesignStatus.STALLED, f"Stalled: no step makes progress. {advice}"
    return DesignStatus.SETTLED, (
        f"Tuned: the objective has settled ({progress if steps else 'no step gains'}), though not "
        f"provably at an optimum{reached}."
    )


def _nearly_stationary(result: Result, agreeing: int) -> bool:
    """Whether a stalled run had little left to gain, or other starts ended at the same value."""
    promises = [result.optimality, *(each.optimality for each in result.history[-5:])]
    return agreeing > 1 or any(each <= _LITTLE_LEFT * abs(result.fun) for each in promises)
