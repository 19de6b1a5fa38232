"""Tuning over uncertain parameters by the exchange method.

Tune on a few scenarios, search the ranges for plants that are worse, add those, and go on from the
last controller (Blankenship and Falk, 1976; Apkarian, Dao and Noll, 2015).
"""

import time
from collections.abc import Callable
from math import inf
from typing import NamedTuple

import attrs

from designopt._budget import Budget
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.local import LocalSolver
from designopt.control.synthesis.nesting import nested_search
from designopt.control.synthesis.search import SearchResult
from designopt.control.synthesis.starts import starts_for
from designopt.control.uncertainty.scenarios import RobustProblem, Scenario, Survey
from designopt.control.uncertainty.selection import (
    GAP,
    SETTLED_GAP,
    Pruning,
    overall_rank,
    worse_plants,
)
from designopt.parallel.workers import Map
from designopt.solving.stopping import Rank, ranks_agree

MOST_ROUNDS = 60
_MOST_RACES = 3  # of all the starts; another is due only if the last one changed the scenarios
_MOST_UNBOUNDED = 4  # rounds in a row, after which more scenarios are unlikely to give an optimum
_TUNING_SHARE = 0.7  # of the time left; the rest is for searching the ranges with the result
_SAME_OPTIMUM = 5e-3  # as in a race of starts


class Trial(NamedTuple):
    """A controller, the scenarios on which it was tuned, and what a search of the ranges found."""

    found: SearchResult
    scenarios: tuple[Scenario, ...]
    survey: Survey | None = None
    exhausted: bool = False  # whether the rounds ran out while worse plants were still turning up
    cut_short: bool = False  # whether the time ran out before the rounds had ended


class Exchange:
    """The rounds of one call of `tune`.

    Attributes
    ----------
    scenarios : list of Scenario
        Those that are tuned on now, beside the nominal plants.
    best : Trial or None
        Of the controllers that a search found stable throughout, the one with the best worst case.
    latest : SearchResult or None
        The last controller whose search was begun.
    """

    def __init__(
        self,
        problem: RobustProblem,
        solver: LocalSolver,
        seed: int,
        starts: int | None,
        mapper: Map,
        show: Callable[[str, float], None] | None = None,
    ) -> None:
        self.problem, self.seed, self.starts, self.mapper = problem, seed, starts, mapper
        self.solver, self.budget, self.show = solver, solver.budget, show
        self.scenarios: list[Scenario] = []
        self.best: Trial | None = None
        self.latest: SearchResult | None = None
        self._seeds: dict[Scenario, None] = {}  # all that were ever worst, or close to it
        self._rounds, self._pruning = 0, Pruning(problem)

    def run(self, found: SearchResult) -> Trial:
        """Return the last trial, given the controller to evaluate if there is nothing to tune."""
        if not found.best.x.size:
            trial = self._surveyed(found, True)
            return trial._replace(cut_short=not self._sound(trial))
        trial = self._exchanged(self._begun(), False)
        for _ in range(0 if self.starts == 1 else _MOST_RACES):
            if not self._sound(trial):
                break
            rounds, raced = self._rounds, self._raced(self.starts)
            if self._late or not _preferred(raced.best, trial.found.best):
                trial = trial._replace(found=_counted_with(trial.found, raced))
                break
            again = self._exchanged(raced, False)
            if not self._sound(again) or not _preferred(again.found.best, trial.found.best):
                trial = trial._replace(found=_counted_with(trial.found, raced))
                break
            same = ranks_agree(again.found.best.rank, trial.found.best.rank, _SAME_OPTIMUM)
            trial = again
            if same or self._rounds == rounds:
                break
        if self._sound(trial):
            self.scenarios = list(trial.scenarios)
            trial = self._exchanged(trial.found, True)
        return self._fallback(trial)

    def resume(self, trial: Trial, more: list[Scenario]) -> Trial:
        """Go on from a trial, with more scenarios that are known to be worse."""
        self.scenarios = list(dict.fromkeys([*trial.scenarios, *more]))
        return self._fallback(self._exchanged(self._restarted(trial.found), True))

    def _begun(self) -> SearchResult:
        """Return a first optimum. The nominal plants alone are worth no more than a rough run."""
        solver = self._solver()
        start = starts_for(solver.problem.loops, self.seed, solver.budget).make(0)
        found = SearchResult(solver.screen(start, None) if start.stable else start, 1, 1)
        if not found.best.stable:
            found = self._raced(self.starts)
        if not found.best.stable:
            return found
        self.scenarios += self._worse(self._surveyed(found, False))
        return self._restarted(found)

    def _exchanged(self, found: SearchResult, finally_thorough: bool) -> Trial:
        """Add scenarios and restart, until a search finds no worse plant."""
        thorough, unbounded = finally_thorough, 0
        while found.best.stable:
            trial = self._surveyed(found, thorough)
            assert trial.survey is not None
            unbounded = unbounded + 1 if found.best.unbounded else 0
            worse = self._worse(trial) if unbounded <= _MOST_UNBOUNDED else []
            if not trial.survey.complete or (not worse and thorough == finally_thorough):
                return trial
            if worse and self._rounds >= MOST_ROUNDS:
                return self._surveyed((self.best or trial).found, True)._replace(exhausted=True)
            if worse:
                self._rounds += 1
                self._seeds |= dict.fromkeys(self.scenarios)
                self.scenarios = self._pruning.kept(self.scenarios, found.best, worse) + worse
                found = self._restarted(found)
            thorough = not worse
        return Trial(found, tuple(self.scenarios))

    def _sound(self, trial: Trial) -> bool:
        """Whether a trial ended because a search found nothing to add."""
        return trial.survey is not None and trial.survey.complete and not trial.exhausted

    @property
    def _late(self) -> bool:
        return time.time() >= self.budget.deadline

    def _solver(self) -> LocalSolver:
        """Return the solver for the present scenarios."""
        budget, now = self.budget, time.time()
        if budget.deadline < inf:
            budget = Budget(deadline=now + _TUNING_SHARE * (budget.deadline - now))
        return attrs.evolve(self.solver, problem=self.problem.on(self.scenarios), budget=budget)

    def _raced(self, count: int | None) -> SearchResult:
        solver = self._solver()
        with solver.problem.loops.spread_over(self.mapper):
            return nested_search(solver, self.seed, count, self.mapper, None)

    def _restarted(self, found: SearchResult) -> SearchResult:
        """Go on from the last controller, or start afresh if that leads nowhere."""
        solver, last = self._solver(), found.best
        loops = solver.problem.loops
        if not (last.unbounded or last.degenerate):
            with loops.spread_over(self.mapper):
                start = starts_for(loops, self.seed, solver.budget).at(last.x, last.scale)
                if not start.stable and self.best and loops.stable(x := self.best.found.best.x):
                    start = Candidate(x, last.scale, (0.0, inf))
                if start.stable:
                    best = self._descended(solver, start, found.negligible)
                    # Many starts are tried when the constraints are first missed, not every round.
                    if best.stable and (not best.rank[0] or last.rank[0] or best.out_of_time):
                        late = time.time() >= solver.budget.deadline
                        return attrs.evolve(found, best=best, late=late)
                    raced = self._raced(self.starts)
                    return raced if raced.best.rank <= best.rank else attrs.evolve(raced, best=best)
        raced = self._raced(1)
        return raced if raced.best.stable or self.starts == 1 else self._raced(self.starts)

    def _descended(self, solver: LocalSolver, start: Candidate, negligible: float) -> Candidate:
        """Take a warm start to its optimum."""
        best = solver.confirm(solver.finish(start), negligible)
        if not (_finished(best) or best.out_of_time):
            # The barrier of a screening run leads away from the brink of instability.
            again = solver.confirm(solver.finish(solver.screen(start, None)), negligible)
            best = again if _preferred(again, best) else best
        return best

    def _rank(self, trial: Trial) -> Rank:
        assert trial.survey is not None
        return overall_rank(self.problem, trial.found.best, trial.survey)

    def _surveyed(self, found: SearchResult, thorough: bool) -> Trial:
        self.latest, seeds = found, [*self.scenarios, *self._seeds]
        survey = self.problem.survey(found.best.x, seeds, thorough, self.mapper, self.budget)
        trial = Trial(found, tuple(self.scenarios), survey)
        if thorough:
            self._seeds |= dict.fromkeys(where for *_, where in survey.peaks())
            # What a quick search had made of the best controller may now have been refuted.
            if self.best is not None and self.best.found.best is found.best and survey.complete:
                self.best = None
        rank = self._rank(trial)
        if survey.complete and rank[0] < inf and (not self.best or rank <= self._rank(self.best)):
            self.best = trial
        if self.show is not None:
            self.show(*self._progress(trial))
        return trial

    def _progress(self, trial: Trial) -> tuple[str, float]:
        """Return a line on a round, and the violation."""
        assert trial.survey is not None
        nominal, best = self.problem.nominal, trial.found.best
        scenarios = f"scenarios {len(trial.scenarios) + len(nominal.loops.models)}"
        if trial.survey.unstable:
            return f"{scenarios}, unstable", 0.0
        if not best.x.size:  # no run has ranked a fixed controller
            best = attrs.evolve(best, rank=nominal.rank_at(best.x))
        violation, value = overall_rank(self.problem, best, trial.survey)
        negated = self.problem.objectives[0].maximise and not nominal.scaled
        return f"{scenarios}, worst case {-value if negated else value:.8g}", violation

    def _fallback(self, trial: Trial) -> Trial:
        """Return the best controller so far, if the time ran out before a better one was shown."""
        if self._sound(trial) or trial.exhausted or not (self._late or trial.found.late):
            return trial
        chosen = self.best or trial
        return chosen._replace(found=attrs.evolve(chosen.found, late=True), cut_short=True)

    def _worse(self, trial: Trial) -> list[Scenario]:
        assert trial.survey is not None
        return worse_plants(
            self.problem, self.scenarios, trial.found, trial.survey, self.solver.tol
        )


def _finished(candidate: Candidate) -> bool:
    return candidate.converged or candidate.settled or candidate.unbounded


def _preferred(first: Candidate, second: Candidate) -> bool:
    """Whether the first is the better one or, if they are as good, the more surely an optimum."""
    sure = [(each.converged, _finished(each)) for each in (first, second)]
    if ranks_agree(first.rank, second.rank, SETTLED_GAP) and sure[0] != sure[1]:
        return sure[0] > sure[1]
    return first.rank < second.rank and not ranks_agree(first.rank, second.rank, GAP)


def _counted_with(found: SearchResult, raced: SearchResult) -> SearchResult:
    """Return a result with the count of the starts that did not beat it."""
    agreeing = raced.agreeing if ranks_agree(raced.best.rank, found.best.rank, _SAME_OPTIMUM) else 1
    return attrs.evolve(found, starts=raced.starts, agreeing=agreeing, strayed=raced.strayed)
