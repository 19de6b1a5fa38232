"""What one run knows about one function."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, repeat
from operator import call
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array
from designopt._budget import UNLIMITED, Budget
from designopt.parallel.workers import Map
from designopt.status import Halt, Status


@attrs.define(eq=False, slots=False)
class Context:
    """The state of one `MaxFunction` during one run.

    Functions hold no state, so one can serve many runs at once. What a function learns on the way
    (a grid, the last peaks) goes here.

    Attributes
    ----------
    lower, upper : ndarray
        Bounds on x. The function must not be evaluated outside them.
    map : callable
        Like the built-in `map`, and spread over the run's workers.
    memory : dict
        Plain, picklable data. It is carried over when a run continues from a `Result`.
    nfev, njev : int
        Calls of the user's function and of its derivative. The function counts them.
    accurate : bool
        False while rough derivatives are good enough, far from a solution.
    kept : pair of ndarray, or None
        ``(matrix, limit)`` of the linear inequalities with ``keep_feasible=True``. The function
        must not be evaluated where ``matrix @ x <= limit`` fails by more than round-off.

    Examples
    --------
    >>> import designopt as do
    >>> context = do.Context.unbounded(2)
    >>> do.finite_max(lambda x: x**2).pieces(np.array([1.0, 2.0]), context).values
    array([1., 4.])
    >>> context.nfev
    1
    """

    lower: Array
    upper: Array
    map: Map = map
    memory: dict[str, Any] = attrs.Factory(dict)
    nfev: int = 0
    njev: int = 0
    accurate: bool = True
    kept: tuple[Array, Array] | None = attrs.field(default=None, kw_only=True)
    _budget: Budget = attrs.field(default=UNLIMITED, init=False)
    _tol: float = attrs.field(default=1e-8, init=False)  # the relative accuracy that is wanted
    _objective: bool = attrs.field(default=True, init=False)  # or else a part of a constraint
    _probing: bool = attrs.field(default=False, init=False)  # see `probing`
    _accompanied: bool = attrs.field(default=False, init=False)  # see `is_accompanied`
    _extra_points: int = attrs.field(default=0, init=False)  # index points, beyond one a call
    _scratch: dict[str, Any] = attrs.field(factory=dict, init=False)  # not carried over
    _children: dict[int, "Context"] = attrs.field(factory=dict, init=False)

    @classmethod
    def unbounded(cls, size: int) -> "Context":
        """Return a fresh context for `size` free variables."""
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    def child(self, index: int) -> "Context":
        """Return the context of member `index`, for a function made of other functions."""
        if index not in self._children:
            memory = self.memory.setdefault("members", {}).setdefault(index, {})
            new = Context(self.lower, self.upper, self.map, memory, kept=self.kept)
            new._tol, new._objective, self._children[index] = self._tol, self._objective, new
        child = self._children[index]
        child.accurate, child._budget, child._probing = self.accurate, self._budget, self._probing
        child._accompanied = self._accompanied
        return child


def family(context: Context) -> list[Context]:
    """Return a context and those of all its members."""
    return [context, *(each for child in context._children.values() for each in family(child))]


def is_accompanied(context: Context) -> bool:
    """Whether the problem has other nonlinear functions, which are evaluated at the same x."""
    return context._accompanied


def set_budget(context: Context, budget: Budget) -> None:
    """Hold the function of `context`, and each of its members, to `budget`."""
    for each in family(context):
        each._budget = budget


def set_tolerance(whole: Context, objective: Context, tol: float) -> None:
    """Tell the functions of a `whole` problem the run's `tol`, and which is the objective."""
    for each in family(whole):
        each._tol, each._objective = tol, False
    for each in family(objective):
        each._objective = True


@contextlib.contextmanager
def probing(context: Context) -> Iterator[None]:
    """Let searches only follow the iterate's peaks, for the verifier's probes.

    A worst case that is too low only makes a probe look better than it is, and any probe that
    looks better than the iterate is searched thoroughly.
    """
    for each in family(context):
        each._probing = True
    try:
        yield
    finally:
        for each in family(context):
            each._probing = False


def budget_of(context: Context) -> Budget:
    """Return the limits that the function of `context` is held to."""
    return context._budget


def check_budget(context: Context, points: int = 1) -> None:
    """Raise `Halt` unless the function may be evaluated at `points` more points."""
    budget = context._budget
    if budget is not UNLIMITED:
        if context.nfev + context._extra_points + points > budget.evaluations:
            raise Halt(Status.MAX_EVALUATIONS)
        if context.nfev:  # the first call is always made, so that a result has a value
            budget.check_time()


def count_call(context: Context, points: int = 1) -> None:
    """Count a call of the user's function at `points` points, before it is made."""
    check_budget(context, points)
    context.nfev += 1
    context._extra_points += points - 1


class Batched(ABC):
    """A function that counts its own calls, and spreads them over the workers itself."""

    @abstractmethod
    def at_each(self, items: Iterable[Any]) -> Iterator[Any]:
        """Return the result for each of `items`."""

    def __call__(self, item: Any) -> Any:
        return next(self.at_each([item]))


def counted_map(
    context: Context, function: Callable[[Any], Any], items: Iterable[Any], points: int = 1
) -> Iterator[Any]:
    """Map `function` over the run's workers, and count each call as `points` points.

    Calls that the budget does not cover are never sent; asking for their results raises `Halt`.
    """
    if isinstance(function, Batched):
        return function.at_each(items)
    spare = context._budget.evaluations - context.nfev - context._extra_points
    covered = None if spare == np.inf else max(0, int(spare // points))
    check_budget(context, points)
    results = iter(context.map(function, islice(items, covered)))

    def counted() -> Any:
        count_call(context, points)
        return next(results)

    return map(call, repeat(counted))  # a generator would disguise the function's StopIteration
