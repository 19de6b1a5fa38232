"""From the rounds of the exchange method to a `Design`, with one row for each goal and plant."""

import contextlib
from collections.abc import Callable
from functools import partial
from math import inf

import attrs

from designopt import Context
from designopt._arrays import Array
from designopt.control.design import Achievement, Design, DesignStatus
from designopt.control.goals.goal import title_of
from designopt.control.goals.robust import RobustStability, qualified
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.problem import TuningProblem, plant_name
from designopt.control.synthesis.search import SearchResult, interrupted
from designopt.control.synthesis.terms import Term
from designopt.control.synthesis.wiring import require_sound_wiring
from designopt.control.uncertainty.exchange import MOST_ROUNDS, Exchange, Trial
from designopt.control.uncertainty.scenarios import RobustProblem, Scenario
from designopt.control.verdict.judgement import judged_design, with_verdict
from designopt.report import counted


def robust_design(
    exchange: Exchange, finish: Callable[[Exchange, Trial], Design] | None = None
) -> Design:
    """Run the rounds, which `finish` may continue. An exception carries the best design so far."""
    problem, variables = exchange.problem, exchange.problem.variables
    require_sound_wiring(problem.nominal)
    initial = SearchResult(Candidate(variables.initial, variables.scale, (0.0, inf)), 0, 0)
    try:
        trial = exchange.run(initial)
        return concluded(problem, trial) if finish is None else finish(exchange, trial)
    except BaseException as error:
        reached = interrupted(error) or exchange.latest or initial
        trial = exchange.best or Trial(reached, tuple(exchange.scenarios))
        with contextlib.suppress(Exception):
            error.design = concluded(problem, trial, error)  # type: ignore[attr-defined]
        raise


def concluded(
    robust: RobustProblem,
    trial: Trial,
    interruption: BaseException | None = None,
    *,
    proving: bool = False,
) -> Design:
    """Judge a controller on its scenarios, and on the worst plants that its search found."""
    worst: dict[tuple[int, int], Scenario] = {}
    suspects: list[Scenario] = []
    if trial.survey is not None:
        for goal, _, where in trial.survey.peaks():
            worst.setdefault((goal, where.plant), where)
        found = trial.survey.findings.items()
        points = ((i, point) for i, each in found for point in (each.doubtful, each.slowest))
        suspects = [*trial.survey.unstable, *(Scenario(i, p) for i, p in points if p is not None)]
    every = dict.fromkeys([*trial.scenarios, *suspects, *worst.values()])
    scenarios = [each for each in every if not robust.is_nominal(each)]
    problem, given = robust.on(scenarios), len(robust.nominal.loops.models)
    places = {each: given + k for k, each in enumerate(scenarios)}
    positions = {key: places.get(where, where.plant) for key, where in worst.items()}
    _keep_worst_terms(robust, problem, positions, trial.found.best.x)
    design = judged_design(problem, trial.found, interruption)

    families = robust.families
    parameters = [
        dict(families[i].uncertain.nominal) if i in families else {} for i in range(given)
    ]
    parameters += [families[each.plant].parameters(each.point) for each in scenarios]
    goals = _placed(problem, design, parameters)
    assumptions = tuple(
        f"{_label(robust, i)}: {sentence}" if given > 1 else sentence
        for i in range(given)
        for sentence in design.loops[i].assumptions()
    )
    design = attrs.evolve(
        design,
        goals=goals,
        scenarios=tuple(parameters),
        assumptions=assumptions,
        families=families,
    )
    return _with_coverage(design, trial, proving)


def _placed(
    problem: TuningProblem, design: Design, parameters: list[dict[str, float]]
) -> tuple[Achievement, ...]:
    """Give each goal the parameters where it is worst or, if there are any, unstable ones."""
    unstable = [k for k, loop in enumerate(design.loops) if not loop.stable]
    goals = []
    for term, goal in zip(problem.terms, design.goals, strict=True):
        plant = problem.origins[term.plant]
        places = unstable or [term.plant] * term.meter.of_plant
        own = next((parameters[k] for k in places if problem.origins[k] == plant), {})
        goals.append(attrs.evolve(goal, plant=plant, parameters=dict(own)))
    return tuple(goals)


def _label(robust: RobustProblem, plant: int) -> str:
    family = robust.families.get(plant)
    return plant_name(robust.nominal.loops.models, plant) if family is None else family.label


def _keep_worst_terms(
    robust: RobustProblem, problem: TuningProblem, positions: dict[tuple[int, int], int], x: Array
) -> None:
    """Leave a problem one term for each goal and given plant, and all of its loops."""
    given = len(robust.nominal.loops.models)
    kept: tuple[list[Term], list[Term]] = [], []
    for goal, each in enumerate(robust.goals):
        for plant in range(given):
            terms = robust.terms(problem, goal, plant)
            if not isinstance(each, RobustStability):  # which another goal's search may refute
                terms = [t for t in terms if t.plant == positions.get((goal, plant), t.plant)]
            if not terms:
                continue
            term = terms[0]
            if terms[1:]:  # no search has chosen, and the goal itself may be what stopped it
                with contextlib.suppress(BaseException):
                    term = max(terms, key=partial(_height, x=x))
            name = qualified(title_of(each), each, term.meter, problem.loops.models[term.plant])
            name += f", {_label(robust, plant)}" if given > 1 and term.meter.of_plant else ""
            kept[goal >= len(robust.objectives)].append(attrs.evolve(term, name=name))
    problem.objectives, problem.constraints = kept
    problem.terms = [*problem.objectives, *problem.constraints]


def _height(term: Term, x: Array) -> float:
    pieces = term.pieces(x, Context.unbounded(x.size))
    return (pieces.refined() if isinstance(term.goal, RobustStability) else pieces).value


def _with_coverage(design: Design, trial: Trial, proving: bool) -> Design:
    """Say how the ranges were searched. Only a whole, thorough search allows a success."""
    survey, status, message = trial.survey, design.status, design.message
    if status is DesignStatus.UNSTABLE or not all(loop.stable for loop in design.loops):
        return design
    plants = counted(sum(each.count for each in survey.findings.values()) if survey else 0, "plant")
    if survey is None or not survey.complete or survey.unstable:
        goals = tuple(attrs.evolve(goal, met=False) for goal in design.goals)
        design = attrs.evolve(design, stable=False, goals=goals)
        note = "The ranges were not searched to the end, so other plants in them may be unstable."
    elif not survey.thorough:
        note = f"The ranges had only a quick search, of {plants}; others may be worse."
    else:
        note = f"The worst cases are from a search of {plants} in the ranges, and are not proved."
        if trial.exhausted and (design.success or status is DesignStatus.UNVERIFIED):
            status = DesignStatus.STALLED
            message = (
                f"Stalled: worse plants were still turning up after {MOST_ROUNDS} rounds of adding "
                "scenarios; this is the best controller so far."
            )
        return with_verdict(design, status, message if proving else f"{message} {note}")
    if status is not DesignStatus.INTERRUPTED:
        status = DesignStatus.MAX_TIME
        message = "Stopped at max_time" + "; this is the best controller so far" * bool(
            design.starts
        )
        message += "."
    return with_verdict(design, status, f"{message} {note}")
