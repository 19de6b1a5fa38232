"""What lasts through a whole run: its budgets, its record, and the best point so far."""

import logging
from collections.abc import Callable, Sequence
from math import inf, nan
from operator import itemgetter
from typing import Any

import attrs

from designopt._arrays import Array, Rows
from designopt._budget import UNLIMITED, Budget
from designopt.algorithms.base import Algorithm
from designopt.algorithms.model import Model
from designopt.problems.context import Map, check_budget, family
from designopt.problems.problem import Point, Problem
from designopt.problems.projection import project
from designopt.result import Iterate, Result
from designopt.solving.stopping import StoppingCriterion
from designopt.status import Halt, Status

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
    final: bool = False  # whether a stall has a cause that no other start would mend


@attrs.define(eq=False)
class WarmStart:
    """What a run learnt, kept in its `Result`. It holds none of the user's functions."""

    memory: dict[str, Any] = attrs.Factory(dict)
    typical: Array | None = None
    algorithm: bytes | None = None  # the `fingerprint` of the one that `state` belongs to
    state: Any = None
    landmarks: list[tuple[Array, float]] = attrs.Factory(list)
    extent: float = 0.0
    value: float = nan  # psi at the result, to tell whether the problem is still the same


@attrs.frozen(kw_only=True)
class Options:
    """The settings of a run. Those that `minimize` also takes are described there.

    Attributes
    ----------
    stop : sequence of StoppingCriterion
    warm_start : bool
        Whether a run that continues a `Result` takes over the algorithm's state.
    screening : bool
        Whether the run only serves to rank its start. It then ends as `Status.STOPPED` where
        another would be verified, and so is never a success.
    scaled : bool
        Whether the variables start near their proper sizes, which spares the verifier some probes.
    """

    algorithm: Algorithm
    tol: float = 1e-8
    keep_feasible: bool = False
    max_iterations: int = 1000
    budget: Budget = UNLIMITED
    observers: Sequence[Callable[[Iterate], Any]] = ()
    map: Map = map
    stop: Sequence[StoppingCriterion] = ()
    warm_start: bool = True
    screening: bool = False
    scaled: bool = False


class Run:
    """The record of one run, from the start or from an `earlier` result."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        learnt: WarmStart,
        earlier: Result | None,
        *,
        quiet: bool = False,
    ) -> None:
        self.quiet = quiet
        self.problem, self.options, self.learnt, self.earlier = problem, options, learnt, earlier
        self.history = list(earlier.history) if earlier else []
        self.latest: Ending | None = None  # the last iterate, with the multipliers last found
        self.best: Point | None = None
        self.best_rank = inf, inf
        self.stopped_by: StoppingCriterion | None = None
        self.verifying = False  # whether the verifier has been at work since the last trial step
        self._iterates: list[Iterate] = []
        self._since_step = 0
        self._feasible: list[
            tuple[float, Array]
        ] = []  # the best few: a thorough search may fail some

    @property
    def may_iterate(self) -> bool:
        """Whether `max_iterations` allows another iteration."""
        return len(self._iterates) < self.options.max_iterations

    def evaluate(self, x: Array) -> Point:
        """Evaluate the problem at `x`, unless a budget or a criterion ends the run."""
        for criterion in self.options.stop:
            if criterion.before_evaluation(self._since_step):
                self._stop(criterion)
        self._since_step += 1
        self.verifying = False
        return self._point_at(x)

    def probe(self, x: Array) -> Point:
        """Evaluate the problem at `x` for the verifier, which only a budget may interrupt."""
        self.verifying = True
        return self._point_at(x)

    def _point_at(self, x: Array) -> Point:
        if self.options.budget is not UNLIMITED:  # a new kind of function does not check for itself
            for context in family(self.problem.context):
                check_budget(context)
        point = self.problem.evaluate(x)
        if point.constraints and point.violation() == 0 and abs(point.objective.value) < inf:
            self._feasible = sorted(
                [*self._feasible, (point.objective.value, x)], key=itemgetter(0)
            )[:3]
        return point

    def feasible_point(self) -> Point | None:
        """Return the best feasible point that any evaluation has met."""
        while self._feasible:
            x = project(self.problem.polyhedron, self._feasible[0][1])
            if x is not None and (point := self.problem.evaluate(x).refined()).violation() == 0:
                return point
            del self._feasible[0]
        return None

    def check_iterations(self) -> None:
        """Raise `Halt` if no further iteration is allowed."""
        if not self.may_iterate:
            raise Halt(Status.MAX_ITERATIONS)

    def offer(self, point: Point, violation: float) -> None:
        """Keep `point` if it is the best so far: the least `violation`, then the least value."""
        rank = violation, point.objective.value
        if rank <= self.best_rank or self.best is None:
            self.best, self.best_rank = point, rank

    def record(self, point: Point, optimality: float = nan, step: float = nan) -> None:
        """Add an iterate to the history, and show it to the observers and the criteria."""
        x = point.x.copy()
        x.flags.writeable = False
        fun, violation = point.objective.value, point.violation()
        iterate = Iterate(len(self.history), x, fun, violation, optimality, step)
        self.history.append(iterate)
        self.verifying = False
        if not self.quiet and logger.isEnabledFor(logging.INFO):
            _log(iterate)
        if not iterate.iteration:
            return
        self._iterates.append(iterate)
        self._since_step = 0
        try:
            for observer in self.options.observers:
                observer(iterate)
        except StopIteration:
            raise Halt(Status.STOPPED) from None
        for criterion in self.options.stop:
            if criterion.after_iteration(self._iterates):
                self._stop(criterion)

    def _stop(self, criterion: StoppingCriterion) -> None:
        self.stopped_by = criterion
        raise Halt(Status.STOPPED)


def _log(iterate: Iterate) -> None:
    if iterate.iteration % 25 == 0:
        logger.info("iteration       worst case  violation  optimality      step")
    logger.info(
        "%9d %16.9g %10.2e %11.2e %9.3g",
        iterate.iteration, iterate.fun, iterate.violation, iterate.optimality, iterate.step,
    )  # fmt: skip
