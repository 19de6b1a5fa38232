"""Runs of the solver from one start: a rough one to rank it, and a final one."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any

import attrs
import numpy as np

from designopt import Iterate, Result, Status
from designopt._arrays import Array
from designopt._budget import Budget
from designopt.control.loops.loop import Loop
from designopt.control.synthesis.candidate import DEGENERATE, SETTLED_GAIN, Candidate, remember
from designopt.control.synthesis.continuation import Run, continued
from designopt.control.synthesis.divergence import GainsDiverging
from designopt.control.synthesis.floors import bounds_with, floors
from designopt.control.synthesis.metric import Watchdog, local_algorithm
from designopt.control.synthesis.problem import TuningProblem
from designopt.control.synthesis.robust_start import robust_start
from designopt.control.synthesis.terms import joined
from designopt.solving.racing import FallingBehind
from designopt.solving.run import Options
from designopt.solving.solve import solve
from designopt.solving.stopping import (
    NoProgress,
    NoStepWithin,
    Rank,
    ShortSteps,
    SmallPredictions,
    StoppingCriterion,
    best_rank,
    ranks_agree,
)

# The barrier's weight while starts are screened. It shifts the objective by about this share,
# which is less than the difference at which two starts count as the same.
_SCREENING_BARRIER = 3e-3
# An optimum on the boundary of stability cannot be approached without some barrier.
_BOUNDARY_BARRIER = 1e-5
_ON_BOUNDARY = 3.0  # the barrier's value when a pole is about 20 times slower than where it begins

_SCREENING_ITERATIONS = 400
_SCREENING_SHARE = 2e-3  # a gain that is too small to change which start wins
_SCREENING_PREDICTION = 5e-4  # the same for one step, of a sequence that converges
_JOINED = 4.5e-3  # just within the share at which two starts count as the same
_MOST_FLOORS = 2  # each lower than the last, for a run that they keep from being feasible
_SCREENING_RISE = 0.3  # by which a full step may raise the objective; see `Watchdog`

# At infinite gain, or where poles meet, progress is linear and slow. Waiting for a gain below this
# share would take most of the time, so a finer `tol` is met by convergence or by restarts.
_FINEST_SHARE = 3e-5
_MOST_COARSENING = 50  # of that share, for a plant whose evaluations are dear
_SHORT_STEP = 0.02  # of the full one: the model is then wrong, as it is across a kink
_HIGHEST_GAIN = 1e10  # times its typical size; only an objective without an optimum leads there
_MOST_ROUNDS = 10  # of the final run, each after a peak that the last one had missed
_MISLED = 1e-3  # a missed peak that is no higher is soon put right by the final run
_MOST_CONFIRMATIONS = 5
_MANY_VARIABLES = 6  # with fewer, the final run has too few steps for a rough one to save any
_MISSED_PEAK = 1e-6  # the relative rise that shows one
# A violation that the verdict allows. Round-off and the polish of peaks leave such, and it must not
# make a good run lose to a poor one.
_TOLERATED = 5e-7
_PATIENCE = 10  # iterations without progress; BFGS may need as many to get past a kink
_ROUGH_SHARE, _ROUGH_PATIENCE = 1e-2, 4  # a tolerance that is not worth that wait, and its own


@attrs.frozen
class Joining(StoppingCriterion):
    """Stop a run that has come close to the `incumbent`, and is not about to pass it."""

    incumbent: Rank
    reason = "another start has reached the same value"

    def after_iteration(self, iterates: Sequence[Iterate]) -> bool:
        last, (violation, value) = iterates[-1], self.incumbent
        if violation or last.violation or last.step < 1:
            return False
        close = _JOINED * abs(value)
        return 0 <= last.fun - value <= close and last.optimality <= close


@attrs.frozen(eq=False)
class LocalSolver:
    """Takes candidates further on one problem.

    `second_opinion` says whether the verdict would call a loop stable. That costs as much as an
    evaluation, so it is asked only at the end of a run, until it objects.
    """

    problem: TuningProblem
    budget: Budget
    tol: float
    max_iterations: int
    second_opinion: Callable[[Loop], bool]

    def screen(self, candidate: Candidate, incumbent: Rank | None) -> Candidate:
        """Come near a local optimum, unless the run falls behind the incumbent."""

        def run(problem: TuningProblem, start: Candidate, _: bool) -> Candidate:
            return attrs.evolve(self, problem=problem)._screened(start, incumbent)

        return self._robustly(candidate, run, final=False)

    def _screened(self, candidate: Candidate, incumbent: Rank | None) -> Candidate:
        size = candidate.x.size
        stop = [
            *self._settling(size // 4, max(self._share, _SCREENING_SHARE), inf),
            SmallPredictions(_SCREENING_PREDICTION),
            *([] if incumbent is None else [FallingBehind(incumbent), Joining(incumbent)]),
            NoStepWithin(40 + 2 * size),
        ]
        options = Options(
            algorithm=local_algorithm(candidate.scale, Watchdog(rise=_SCREENING_RISE)),
            max_iterations=_SCREENING_ITERATIONS,
            stop=stop,
            screening=True,
        )
        loops = self.problem.loops
        for _ in range(_MOST_FLOORS):
            least = floors(loops, candidate.x)
            bounds = bounds_with(loops, least)
            candidate = self._continued(candidate, options, _SCREENING_BARRIER, bounds)
            held = (np.abs(candidate.x) < 2 * np.abs(least)).any()
            if not held or not candidate.rank[0] or isinstance(candidate.stopped_by, FallingBehind):
                break
        return candidate

    def finish(self, candidate: Candidate, warm: bool = True) -> Candidate:
        """Take a candidate to its optimum, without the barrier, searching all frequencies."""

        def run(problem: TuningProblem, start: Candidate, first: bool) -> Candidate:
            return attrs.evolve(self, problem=problem)._finished(start, warm and first)

        return self._robustly(candidate, run, final=True)

    def _robustly(self, candidate: Candidate, run: Run, final: bool) -> Candidate:
        with np.errstate(all="ignore"):
            start = robust_start(self.problem, candidate, self.budget, _SCREENING_BARRIER)
        if start is not candidate and not start.stable:
            return start
        return continued(self.problem, start, run, final)

    def _finished(self, candidate: Candidate, warm: bool) -> Candidate:
        if candidate.unbounded or not candidate.stable:
            return candidate
        barrier, size = 0.0, candidate.x.size
        self.problem.loops.doubts.clear()
        options = Options(
            algorithm=local_algorithm(candidate.scale, Watchdog(rise=0.0)),
            tol=self.tol,
            warm_start=warm,
            scaled=True,
            max_iterations=self.max_iterations,
            stop=[
                *self._settling(size // 2, self._share, 10 * self._share),
                # The solver would spend more on a stall than all the other starts have cost.
                NoStepWithin(100 + 5 * size),
            ],
        )
        if self._barrier(candidate) <= _ON_BOUNDARY:
            ahead = self._on_trust(candidate, options)
            if ahead is not candidate and ahead.settled:  # it has been given its time already
                stop = [*self._settling(0, self._share, 10 * self._share), options.stop[-1]]
                options = attrs.evolve(options, stop=stop)
            candidate = ahead
        for _ in range(_MOST_ROUNDS):
            barrier = _BOUNDARY_BARRIER if self._barrier(candidate) > _ON_BOUNDARY else barrier
            known = 1 if candidate.result is None else len(candidate.result.history)
            candidate = self._continued(
                candidate, options, barrier, self.problem.loops.variables.bounds
            )
            result = candidate.result
            # The thorough search at the end of a run may show a peak that its steps had missed.
            if result is None or not candidate.settled:
                break
            seen = best_rank(result.history[known:] or result.history)
            if ranks_agree(seen, (result.violation, result.fun), _MISSED_PEAK):
                break
        doubt = self.problem.loops.doubt_near(candidate.x, candidate.scale)
        return attrs.evolve(candidate, doubt=doubt)

    def _on_trust(self, candidate: Candidate, options: Options) -> Candidate:
        """Go most of the way without the thorough search, which constraints ask for at each step.

        The run is thrown away if that search then shows it to have been misled.
        """
        problem = self.problem
        trusted = all(term.meter.trusted or not term.meter.of_plant for term in problem.terms)
        if not trusted or not problem.constraints or candidate.x.size < _MANY_VARIABLES:
            return candidate
        algorithm = local_algorithm(candidate.scale, Watchdog(rise=_SCREENING_RISE))
        rough = attrs.evolve(options, screening=True, algorithm=algorithm)
        ahead = self._continued(candidate, rough, 0.0, problem.loops.variables.bounds)
        if ahead.rank[0] or ahead.unbounded:
            return candidate
        violation, value = problem.rank_at(ahead.x, thorough=True)
        misled = violation > _MISLED or value > ahead.rank[1] + _MISLED * abs(value)
        return candidate if misled else ahead

    def confirm(self, candidate: Candidate, negligible: float) -> Candidate:
        """Start afresh from a run that stopped abruptly, until one gains next to nothing."""
        for _ in range(_MOST_CONFIRMATIONS):
            if candidate.result is None or not (candidate.settled or candidate.stalled):
                break
            if candidate.recent_gain[0] <= SETTLED_GAIN or abs(candidate.rank[1]) <= negligible:
                break
            candidate = self.finish(attrs.evolve(candidate, resumed=candidate.result.nit), False)
        return candidate

    def short_of_tol(self, candidate: Candidate) -> bool:
        """Return whether a feasible candidate was finished by a test coarser than `tol`."""
        unverified = candidate.settled or candidate.stalled
        return unverified and not candidate.rank[0] and self._wanted_share < _FINEST_SHARE

    @property
    def _wanted_share(self) -> float:
        """The gain over some iterations that is not worth them; more where each is dear."""
        rounded = max(term.meter.accuracy for term in self.problem.objectives)
        return max(3 * self.tol * min(self.problem.loops.cost**2, _MOST_COARSENING), rounded)

    @property
    def _share(self) -> float:
        return max(self._wanted_share, _FINEST_SHARE)

    def _settling(self, extra: int, share: float, prediction: float) -> list[StoppingCriterion]:
        """Return the criteria for a run that has no optimum to converge to, or no smooth one."""
        patience = _PATIENCE if self._share < _ROUGH_SHARE else _ROUGH_PATIENCE
        return [
            GainsDiverging(_HIGHEST_GAIN * self.problem.loops.largest_scale),
            NoProgress(patience + extra, share),
            ShortSteps(3, share / 10, _SHORT_STEP, prediction),
        ]

    def _barrier(self, candidate: Candidate) -> float:
        with np.errstate(all="ignore"):
            barrier = self.problem.loops.barrier(candidate.x)
        return 0.0 if barrier is None else barrier.value

    def _continued(
        self, candidate: Candidate, asked: Options, barrier: float, bounds: Any
    ) -> Candidate:
        problem, earlier, began = self.problem, candidate.result, candidate.x
        thorough, sound = not asked.screening, self._sound if candidate.wary else None
        objectives, constraints = (
            [
                attrs.evolve(each, thorough=thorough, barrier_weight=barrier, sound=sound)
                for each in terms
            ]
            for terms in (problem.objectives, problem.constraints)
        )
        left = self.max_iterations - (0 if earlier is None else earlier.nit)
        options = attrs.evolve(
            asked,
            keep_feasible=True,
            max_iterations=max(min(asked.max_iterations, left), 0),
            budget=self.budget,
        )
        try:
            result, criterion = solve(
                joined(objectives),
                earlier or candidate.x,
                options,
                bounds=bounds,
                constraints=constraints,
            )
        except BaseException as error:
            reached = _reached(candidate, getattr(error, "result", None))
            if not isinstance(error, np.linalg.LinAlgError):
                remember(error, reached)
                raise
            candidate = reached  # a factorisation that fails ends this run, and not the search
        else:
            rank = self._rank(candidate, result, barrier)
            candidate = attrs.evolve(candidate, rank=rank, result=result, stopped_by=criterion)
        if not candidate.wary and not self._sound(candidate.x):
            candidate = self._retreated(candidate, began)
            if not candidate.stable:
                return candidate
            return self._continued(candidate, asked, barrier, bounds)
        violation, value = candidate.rank
        if violation > _TOLERATED:
            return candidate
        degenerate = not candidate.out_of_time and problem.degeneracy(candidate.x)
        return attrs.evolve(candidate, rank=(DEGENERATE if degenerate else 0.0, value))

    def _rank(self, candidate: Candidate, result: Result, barrier: float) -> Rank:
        """Return the rank of the point at which a run from `candidate` ended."""
        if not result.fun < inf:  # no point was evaluated in time, or the goals are undefined
            undefined = result.status is Status.UNDEFINED
            rank = self.problem.rank_at(result.x) if undefined else (inf, inf)
            return rank if rank < (inf, inf) else candidate.rank
        if barrier and result.status is not Status.MAX_TIME:
            return self.problem.rank_at(result.x)
        return result.violation, result.fun

    def _sound(self, x: Array) -> bool:
        """Whether the verdict would share the search's view that the loops are stable."""
        return all(map(self.second_opinion, self.problem.loops.with_openings(x)))

    def _retreated(self, candidate: Candidate, began: Array) -> Candidate:
        """Go back to a sound iterate, from which the next run asks at every point."""
        history = () if candidate.result is None else candidate.result.history
        earlier = [history[-(2**k)].x for k in range(1, len(history).bit_length())]
        for x in map(np.array, [*earlier, began]):
            if self.problem.loops.stable(x) and self._sound(x):
                return Candidate(x, candidate.scale, self.problem.rank_at(x), wary=True)
        return Candidate(candidate.x, candidate.scale, (inf, inf))


def _reached(candidate: Candidate, result: Result | None) -> Candidate:
    """Return the candidate as far as a run took it before an exception."""
    if not isinstance(result, Result) or not result.fun < inf:
        return candidate
    stalled = attrs.evolve(result, status=Status.STALLED)
    rank = result.violation, result.fun
    return attrs.evolve(candidate, rank=rank, result=stalled, stopped_by=None)
