"""One run of `minimize` from one start, and when to cut it short."""

import time
from math import inf

import attrs
import numpy as np

from designopt import Iterate, Result, Status, VariableMetric, minimize
from designopt._arrays import Array
from designopt.control._knobs import K
from designopt.control.metric import Curvature
from designopt.control.problem import Problem, joined

Rank = tuple[float, float]  # the violation, then the value; smaller is better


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
class Run:
    """A start, and how far it has been taken.

    Attributes
    ----------
    start, scale : ndarray
        The first stabilising point, or the nearest to one, and each variable's typical size.
    rank : (float, float)
        For a start that does not stabilise: inf, and the largest real part of a pole.
    ending : str
        Why the run was cut short, if it was: "settled", "near" an optimum, or "behind" a rival.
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
    ending: str = ""
    bests: list[Rank] = attrs.Factory(list)
    promises: list[float] = attrs.Factory(list)

    def __call__(self, iterate: Iterate) -> None:
        rank = iterate.violation, iterate.fun
        self.bests.append(min(rank, self.bests[-1]) if self.bests else rank)
        full = iterate.step >= 1 and not iterate.violation
        self.promises.append(iterate.optimality / (abs(iterate.fun) or 1.0) if full else inf)
        if len(self.bests) > self.window and level(self.bests[-1 - self.window], self.bests[-1], self.share):
            self.ending = "settled"
        elif self.heat and self._near():
            self.ending = "near"
        elif self.rival is not None and self._behind(self.rival):
            self.ending = "behind"
        if self.ending:
            raise StopIteration

    def _near(self) -> bool:
        # Small predicted gains that grow mean only that the metric is still too cautious.
        if len(self.promises) < 3:
            return False
        first, second, third = self.promises[-3:]
        return third < second < min(first, K.small)

    def _behind(self, rival: Rank) -> bool:
        """Whether several times the recent progress would still not catch up."""
        span = int(K.span)
        if len(self.bests) <= span or self.bests[-1] < rival:
            return False
        which = 0 if self.bests[-1][0] else 1
        now, before = self.bests[-1][which], self.bests[-1 - span][which]
        if which and self.bests[-1 - span][0]:
            return False
        if which and rival[1] > 0:
            now, before, goal = np.log([now, before, rival[1]])
            return bool(now - K.hope * (before - now) > goal)
        return now - K.hope * (before - now) > rival[which]


@attrs.frozen(eq=False)
class Runner:
    """Takes runs further on one problem."""

    problem: Problem
    deadline: Deadline
    tol: float
    max_iterations: int

    def heat(self, run: Run, rival: Rank | None, push: float = K.push) -> Run:
        """Come near a local optimum, unless the run falls behind its rival."""
        watch = _Watch(int(K.window) + run.x.size // 4, K.share, True, rival)
        return self._continued(run, watch, push, int(K.heat) + 2 * run.x.size)

    def final(self, run: Run) -> Run:
        """Take a run to its optimum, with the barrier faded and all frequencies searched."""
        push, self.problem.loops.doubt = 0.0, ""
        if self._barrier(run) > 1:
            run = self.heat(run, None, K.push / 10)
        for _ in range(10):
            # An optimum on the boundary of stability cannot be reached without some of it.
            push = 1e-5 if self._barrier(run) > 3 else push
            watch = _Watch(int(K.window) + run.x.size // 2, 3 * max(self.tol, 1e-5), False, None)
            run = self._continued(run, watch, push, self.max_iterations)
            assert run.result is not None
            # A run that was cut short may only now have been shown a peak that it had missed.
            if not run.ending or level(watch.bests[-1], (run.result.violation, run.result.fun), 1e-6):
                break
        return run

    def _barrier(self, run: Run) -> float:
        with np.errstate(all="ignore"):
            barrier = self.problem.loops.barrier(run.x)
        return 0.0 if barrier is None else barrier.value

    def _continued(self, run: Run, watch: _Watch, push: float, iterations: int) -> Run:
        problem, used = self.problem, 0 if run.result is None else run.result.nit
        objectives, constraints = (
            [attrs.evolve(term, thorough=not watch.heat, push=push) for term in terms]
            for terms in (problem.objectives, problem.constraints)
        )
        result = minimize(
            joined(objectives),
            run.result or run.x,
            bounds=problem.loops.variables.bounds,
            constraints=constraints,
            algorithm=VariableMetric(metric=Curvature(scale=run.scale)),
            keep_feasible=bool(K.keep),
            tol=max(self.tol, 1e-4) if watch.heat else self.tol,
            max_iterations=max(min(iterations, self.max_iterations - used), 0),
            max_time=self.deadline.left(),
            callback=watch,
        )
        rank = problem.rank_at(result.x) if push else (result.violation, result.fun)
        if result.status is Status.UNDEFINED and not rank < (inf, inf):
            rank = run.rank
        return Run(run.start, run.scale, rank, result, watch.ending)
