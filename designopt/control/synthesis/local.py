"""One run of `minimize` from one start, and when to cut it short."""

import time
from functools import partial
from math import inf

import attrs
import numpy as np

from designopt import (
    Context,
    Iterate,
    MaxFunction,
    Pieces,
    Result,
    Status,
    VariableMetric,
    minimize,
)
from designopt._arrays import Array
from designopt.control.synthesis.metric import ExactHessian, Watchdog
from designopt.control.synthesis.problem import TuningProblem
from designopt.control.synthesis.terms import joined

Rank = tuple[float, float]  # the violation, then the value; smaller is better

_PUSH = 3e-3  # the share of the barrier while starts are raced


@attrs.frozen
class Deadline:
    """When the whole search must end, by the wall clock, which workers share."""

    end: float = inf

    def left(self) -> float | None:
        """Return the seconds left, as `max_time`."""
        return None if self.end == inf else max(self.end - time.time(), 1e-9)

    def passed(self) -> bool:
        """Return whether the time is up."""
        return time.time() >= self.end


@attrs.frozen(eq=False)
class Candidate:
    """A start, and how far it has been taken.

    Attributes
    ----------
    start, scale : ndarray
        The first stabilising point, or the nearest to one, and each variable's typical size.
    rank : (float, float)
        For a start that does not stabilise: inf, and the largest real part of a pole.
    ending : str
        Why the run was cut short, if it was: "settled", "near" an optimum, "behind" a rival, or
        "unbounded".
    """

    start: Array
    scale: Array
    rank: Rank
    result: Result | None = None
    ending: str = ""

    @property
    def x(self) -> Array:
        """The best point so far."""
        return self.start if self.result is None else self.result.x

    @property
    def stable(self) -> bool:
        """Whether the start stabilises."""
        return self.rank[0] < inf


def level(first: Rank, second: Rank, share: float) -> bool:
    """Return whether two ranks are the same to within a share."""
    which = 0 if first[0] or second[0] else 1
    return abs(first[which] - second[which]) <= share * abs(second[which]) < inf


@attrs.define
class _Watch:
    """Stops a run that has stopped gaining, and in a heat one that is not worth finishing."""

    window: int
    share: float
    heat: bool
    rival: Rank | None
    ceiling: Array  # gains that a maximised goal reaches only if it has no optimum
    ending: str = ""
    idle: int = 0  # evaluations since the last iteration
    bests: list[Rank] = attrs.Factory(list)
    promises: list[float] = attrs.Factory(list)
    steps: list[float] = attrs.Factory(list)

    def __call__(self, iterate: Iterate) -> None:
        rank, self.idle = (iterate.violation, iterate.fun), 0
        self.bests.append(min(rank, self.bests[-1]) if self.bests else rank)
        full = iterate.step >= 1 and not iterate.violation
        self.promises.append(iterate.optimality / (abs(iterate.fun) or 1.0) if full else inf)
        self.steps.append(iterate.step)
        if iterate.fun < 0 and (np.abs(iterate.x) > self.ceiling).any():
            self.ending = "unbounded"
        elif self._gained_less(self.window, self.share) or self._crawling(iterate):
            self.ending = "settled"
        elif self.heat and self._near():
            self.ending = "near"
        elif self.rival is not None and self._behind(self.rival):
            self.ending = "behind"
        if self.ending:
            raise StopIteration

    def _gained_less(self, iterations: int, share: float) -> bool:
        bests = self.bests
        return len(bests) > iterations and level(bests[-1 - iterations], bests[-1], share)

    def _crawling(self, iterate: Iterate) -> bool:
        """Tiny steps with little promised: to tell a kink from an optimum now would cost more
        than the whole run."""
        modest = self.heat or iterate.optimality <= 10 * self.share * abs(iterate.fun)
        tiny = sum(step < 0.02 for step in self.steps[-3:]) >= 2
        return modest and tiny and not iterate.violation and self._gained_less(3, self.share / 10)

    def _near(self) -> bool:
        # Small predicted gains that grow mean only that the metric is still too cautious.
        first, second, third = [-inf, -inf, *self.promises][-3:]
        return third < min(second, 1e-6) or third < second < min(first, 5e-4) or third < 1e-9

    def _behind(self, rival: Rank) -> bool:
        """Whether four times the progress of the last ten steps would still not catch up."""
        if len(self.bests) <= 10 or self.bests[-1] < rival:
            return False
        which = 0 if self.bests[-1][0] else 1
        now, before = self.bests[-1][which], self.bests[-11][which]
        if which and self.bests[-11][0]:
            return False
        if which and rival[1] * now > 0 and before * now > 0:
            now, before, goal = np.sign(now) * np.log(np.abs([now, before, rival[1]]))
            return bool(now - 4 * (before - now) > goal)
        return now - 4 * (before - now) > rival[which]


class _Fruitless(Exception):
    """A run has spent many evaluations without taking a step."""


@attrs.frozen(eq=False, slots=False)
class _Rationed(MaxFunction):
    """Ends a stalled run early: `minimize` would spend more on it than on all the other starts."""

    function: MaxFunction
    watch: _Watch
    ration: int

    def pieces(self, x: Array, context: Context) -> Pieces:
        self.watch.idle += 1
        if self.watch.idle > self.ration:
            raise _Fruitless
        return self.function.pieces(x, context)


@attrs.frozen(eq=False)
class LocalSolver:
    """Takes runs further on one problem."""

    problem: TuningProblem
    deadline: Deadline
    tol: float
    max_iterations: int

    def heat(self, run: Candidate, rival: Rank | None, barrier_weight: float = _PUSH) -> Candidate:
        """Come near a local optimum, unless the run falls behind its rival."""
        window, share = self._patience + run.x.size // 4, max(self._share, 2e-3)
        return self._continued(
            run, _Watch(window, share, True, rival, self._ceiling()), barrier_weight, 400
        )

    def final(self, run: Candidate) -> Candidate:
        """Take a run to its optimum, with the barrier faded and all frequencies searched."""
        if run.ending == "unbounded":
            return run
        barrier_weight, self.problem.loops.doubt = 0.0, ""
        if self._share < _PUSH and self._barrier(run) > 1:
            run = self.heat(run, None, _PUSH / 10)
        for _ in range(10):
            # An optimum on the boundary of stability cannot be reached without some of it.
            barrier_weight = 1e-5 if self._barrier(run) > 3 else barrier_weight
            window = self._patience + run.x.size // 2
            watch = _Watch(window, self._share, False, None, self._ceiling())
            run = self._continued(run, watch, barrier_weight, self.max_iterations)
            assert run.result is not None
            # A run that was cut short may only now have been shown a peak that it had missed.
            if not run.ending or level(
                watch.bests[-1], (run.result.violation, run.result.fun), 1e-6
            ):
                break
        return run

    def short_of_tol(self, run: Candidate) -> bool:
        """Return whether a final run ended by a test that is coarser than `tol`."""
        assert run.result is not None
        stalled = run.ending == "settled" or run.result.status is Status.STALLED
        coarse = 3 * self.tol * min(self.problem.loops.cost**2, 50) < self._share
        return stalled and coarse and not run.rank[0] and not self.deadline.passed()

    @property
    def _share(self) -> float:
        """The gain over some iterations that is not worth them; more where each is dear."""
        return max(3 * self.tol * min(self.problem.loops.cost**2, 50), 3e-5)

    @property
    def _patience(self) -> int:
        return 10 if self._share < 1e-2 else 4

    def _ceiling(self) -> Array:
        return 1e10 * self.problem.loops.variables.scale

    def _barrier(self, run: Candidate) -> float:
        with np.errstate(all="ignore"):
            barrier = self.problem.loops.barrier(run.x)
        return 0.0 if barrier is None else barrier.value

    def _continued(
        self, run: Candidate, watch: _Watch, barrier_weight: float, iterations: int
    ) -> Candidate:
        problem, used = self.problem, 0 if run.result is None else run.result.nit
        objectives, constraints = (
            [
                attrs.evolve(term, thorough=not watch.heat, barrier_weight=barrier_weight)
                for term in terms
            ]
            for terms in (problem.objectives, problem.constraints)
        )
        solve = partial(
            minimize,
            bounds=problem.loops.variables.bounds,
            constraints=constraints,
            algorithm=VariableMetric(
                metric=ExactHessian(scale=run.scale), step_rule=Watchdog(rise=0.3 * watch.heat)
            ),
            keep_feasible=True,
            # A heat is ended by its watch, and needs no proof of convergence.
            tol=1e-10 if watch.heat else self.tol,
        )
        ration = 40 + 2 * run.x.size if watch.heat else 100 + 5 * run.x.size
        try:
            result = solve(
                _Rationed(joined(objectives), watch, ration),
                run.result or run.x,
                max_iterations=max(min(iterations, self.max_iterations - used), 0),
                max_time=self.deadline.left(),
                callback=watch,
            )
        except _Fruitless as error:
            result = solve(joined(objectives), error.result, max_iterations=0)  # type: ignore[attr-defined]
            if result.status is Status.MAX_ITERATIONS:
                message = "Stalled: no step makes progress."
                result = attrs.evolve(result, status=Status.STALLED, message=message)
        rank = problem.rank_at(result.x) if barrier_weight else (result.violation, result.fun)
        if result.status is Status.UNDEFINED and not rank < (inf, inf):
            rank = run.rank
        return Candidate(run.start, run.scale, rank, result, watch.ending)
