"""What lasts through a whole run: its budgets, its record, and the best point so far."""

import logging
import time
from collections.abc import Callable
from math import inf, nan
from typing import Any

import attrs

from designopt._arrays import Array, Rows
from designopt.algorithms.base import Algorithm
from designopt.algorithms.model import Model
from designopt.result import Iterate, Status
from designopt.solving.problem import Point, Problem

logger = logging.getLogger("designopt")


@attrs.define(eq=False)
class Ending:
    """Why a phase of the loop ended, and where. A `status` of None passes on to the other phase."""

    status: Status | None
    point: Point | None
    detail: str = ""
    optimality: float = nan
    model: Model | None = None
    rows: Rows | None = None
    multipliers: Array | None = None


class Halt(Exception):
    """A budget ran out, or the callback asked to stop."""

    def __init__(self, status: Status) -> None:
        self.status = status


@attrs.define(eq=False)
class Checkpoint:
    """What a `Result` keeps so that its run can continue. It holds none of the user's functions."""

    memory: dict[str, Any] = attrs.Factory(dict)
    typical: Array | None = None
    algorithm: str = ""
    state: Any = None
    landmarks: list[tuple[Array, float]] = attrs.Factory(list)
    extent: float = 0.0
    value: float = nan  # psi at the result, to tell whether the problem is still the same


@attrs.define(eq=False)
class Run:
    """The settings and the record of one call of `minimize`."""

    problem: Problem
    algorithm: Algorithm
    tol: float
    keep_feasible: bool
    last_iteration: int
    deadline: float
    observers: list[Callable[[Iterate], Any]]
    history: list[Iterate]
    checkpoint: Checkpoint
    latest: Ending | None = None  # the last iterate, with the multipliers last found
    best: Point | None = None
    best_rank: tuple[float, float] = (inf, inf)

    @property
    def iteration(self) -> int:
        """The number of iterations taken."""
        return len(self.history) - 1

    def evaluate(self, x: Array) -> Point:
        """Evaluate the problem at `x`, if there is time left."""
        if self.deadline < inf and self.best is not None and time.time() > self.deadline:
            raise Halt(Status.MAX_TIME)
        return self.problem.evaluate(x)

    def check_budget(self) -> None:
        """Raise `Halt` if no further iteration is allowed."""
        if self.iteration >= self.last_iteration:
            raise Halt(Status.MAX_ITERATIONS)

    def offer(self, point: Point, violation: float) -> None:
        """Keep `point` if it is the best so far: the least `violation`, then the least value."""
        rank = violation, point.objective.value
        if rank <= self.best_rank or self.best is None:
            self.best, self.best_rank = point, rank

    def record(self, point: Point, optimality: float = nan, step: float = nan) -> None:
        """Add an iterate to the history, and show it to the observers."""
        x = point.x.copy()
        x.flags.writeable = False
        fun, violation = point.objective.value, point.violation()
        iterate = Iterate(len(self.history), x, fun, violation, optimality, step)
        self.history.append(iterate)
        if logger.isEnabledFor(logging.INFO):
            _log(iterate)
        if iterate.iteration:
            try:
                for observer in self.observers:
                    observer(iterate)
            except StopIteration:
                raise Halt(Status.STOPPED) from None


def _log(iterate: Iterate) -> None:
    if iterate.iteration % 25 == 0:
        logger.info("iteration       worst case  violation  optimality      step")
    logger.info(
        "%9d %16.9g %10.2e %11.2e %9.3g",
        iterate.iteration, iterate.fun, iterate.violation, iterate.optimality, iterate.step,
    )  # fmt: skip
