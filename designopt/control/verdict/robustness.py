"""The verdict on unmodelled dynamics."""

from collections.abc import Sequence
from math import inf

from designopt.control.goals.meter import Measurement
from designopt.control.goals.mu_meter import CONFIRMED
from designopt.control.goals.robust import RobustStability
from designopt.control.synthesis.problem import TuningProblem
from designopt.control.synthesis.search import SearchResult
from designopt.control.synthesis.terms import Term
from designopt.report import counted, number


def _is_fragile(term: Term, mu: Measurement) -> bool:
    return isinstance(term.goal, RobustStability) and not mu.value * (1 + CONFIRMED) < 1


def fragility(terms: Sequence[Term], measured: Sequence[Measurement], found: SearchResult) -> str:
    """Return why nominally stable loops are not shown to be robustly stable, if they are not."""
    failed = [(mu, term) for term, mu in zip(terms, measured, strict=True) if _is_fragile(term, mu)]
    if not failed:
        return ""
    mu, term = max(failed, key=lambda each: each[0].value)
    lower = mu.value if mu.attained is None else mu.attained
    message = f"the nominal loop is stable, but {term.name} is {number(mu.value, 5)}"
    if not lower >= 1:
        message = f"Not shown to be robustly stable: {message}, and at least {number(lower, 5)}."
    else:
        size = f"{100 / lower:.3g}% of the size allowed" if lower < inf else "any size"
        message = f"Not robustly stable: {message}; unmodelled dynamics of {size} destabilise it."
    if not found.starts:
        return message
    advice = "Raise max_time." if found.late else "Try a richer structure, or a smaller weight."
    return f"{message} This is the best from {counted(found.starts, 'start')}. {advice}"


def without_fragile(problem: TuningProblem, measured: Sequence[Measurement]) -> list[Measurement]:
    """Make the worst-case gains of a loop that is not robustly stable infinite, in any band."""
    pairs, origins = list(zip(problem.terms, measured, strict=True)), problem.origins
    fragile = {origins[term.plant]: mu.point for term, mu in pairs if _is_fragile(term, mu)}
    return [
        Measurement(inf, fragile[origins[term.plant]])
        if term.meter.robust
        and origins[term.plant] in fragile
        and not isinstance(term.goal, RobustStability)
        else each
        for term, each in pairs
    ]
