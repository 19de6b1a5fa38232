"""The entry point."""

import contextlib
import copy
import time
from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import MAX_VARIABLES, Array, finite_vector, require_callable
from designopt._settings import require_between, require_count, require_instance
from designopt.algorithms.base import Algorithm
from designopt.algorithms.variable_metric import VariableMetric
from designopt.parallel.workers import spread
from designopt.problems.base import MaxFunction
from designopt.problems.constraints import read_constraints
from designopt.problems.context import OutOfTime
from designopt.problems.limits import Limited
from designopt.problems.maximum import as_max_function
from designopt.problems.polyhedron import read_bounds
from designopt.progress import iteration_bar
from designopt.result import Iterate, Result, Status
from designopt.solving.phases import Phases
from designopt.solving.problem import Problem
from designopt.solving.run import Checkpoint, Ending, Halt, Run
from designopt.solving.verdict import conclude

_DEFAULT = VariableMetric()


def minimize(
    objective: MaxFunction | Callable[[Array], Any],
    x0: ArrayLike | Result,
    *,
    bounds: Any = None,
    constraints: Any = (),
    algorithm: Algorithm | None = None,
    keep_feasible: bool = False,
    tol: float = 1e-8,
    max_iterations: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    workers: Any = None,
) -> Result:
    """Minimise a worst case, psi(x) = max_j f_j(x), locally and subject to constraints.

    Parameters
    ----------
    objective : MaxFunction or callable
        A callable returns a number or a vector, and is read as `finite_max`.
    x0 : array_like or Result
        The start, which need not be feasible. A `Result` continues that run, with its metric and
        its grids.
    bounds : scipy.optimize.Bounds or list of (low, high), optional
        None means no bound. No function is ever called outside the bounds.
    constraints : sequence
        Each is a `MaxFunction`, meaning psi(x) <= 0, or SciPy's `LinearConstraint` or
        `NonlinearConstraint`. For psi(x) <= c write ``NonlinearConstraint(psi, -np.inf, c)``.
    algorithm : Algorithm, optional
        The default is ``VariableMetric()``.
    keep_feasible : bool
        Find a feasible point first, and keep every later iterate feasible, so that a run can be
        stopped early. It cannot be combined with nonlinear equalities.
    tol : float
        The relative accuracy wanted in the worst case.
    max_iterations : int, optional
        The default is 1000 plus 20 for each variable.
    max_time : float, optional
        In seconds. It is checked between evaluations.
    callback : callable, optional
        ``callback(iterate)`` runs after each iteration with an `Iterate`. It may raise
        `StopIteration`.
    progress : bool
        Show a live bar. For a table of iterations, set the "designopt" logger to INFO.
    workers : int, concurrent.futures.Executor or map-like callable, optional
        Spreads difference columns and the members of a `maximum`. The result is unchanged.

    Returns
    -------
    Result
        Numerical trouble is reported in its `status`, not raised.

    Raises
    ------
    ValueError, TypeError
        If an argument is malformed. Any exception from the user's code, `KeyboardInterrupt`
        included, passes through with the best point so far as its ``result`` attribute.

    Examples
    --------
    >>> import designopt as do
    >>> error = do.semi_infinite_max(
    ...     lambda x, t: x[0] + x[1] * t - t**2, do.Interval(0, 1), absolute=True
    ... )
    >>> result = do.minimize(error, [0, 0])
    >>> result.success, result.x.round(6)
    (True, array([-0.125,  1.   ]))
    """
    function = as_max_function(objective, "objective")
    earlier = x0 if isinstance(x0, Result) else None
    start = finite_vector(earlier.x if earlier else x0, "x0")
    if start.size > MAX_VARIABLES:
        raise ValueError(f"x0 must have at most {MAX_VARIABLES:,} variables, got {start.size:,}")
    limits = read_bounds(bounds, start.size)
    functions, asked = read_constraints(constraints, start.size)
    if keep_feasible := bool(keep_feasible) or asked:
        _refuse_equalities(functions)
    algorithm = _DEFAULT if algorithm is None else algorithm
    require_instance(algorithm, "algorithm", Algorithm)
    require_between(tol, "tol", 0, 1)
    if max_iterations is None:
        max_iterations = 1000 + 20 * start.size
    require_count(max_iterations, "max_iterations", 0)
    if max_time is not None:
        require_between(max_time, "max_time", 0, inclusive=True)
    require_callable(callback, "callback", optional=True)

    checkpoint = copy.deepcopy(earlier._checkpoint) if earlier else Checkpoint()
    # Trial points overflow and leave domains as a matter of course; the loop checks for that.
    with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
        observers = [stack.enter_context(iteration_bar())] if progress else []
        mapper = map if workers is None else stack.enter_context(spread(workers))
        run = Run(
            problem=Problem(function, functions, limits, start, mapper, checkpoint.memory),
            algorithm=algorithm,
            tol=float(tol),
            keep_feasible=keep_feasible,
            last_iteration=int(max_iterations) + (earlier.nit if earlier else 0),
            deadline=inf if max_time is None else time.time() + max_time,
            observers=[*observers, callback] if callback else observers,
            history=list(earlier.history) if earlier else [],
            checkpoint=checkpoint,
        )
        return _solve(run, earlier)


def _solve(run: Run, earlier: Result | None) -> Result:
    phases = Phases(run)

    def result_of(ending: Ending) -> Result:
        phases.save()
        return conclude(run, ending, phases.main.goal if phases.main else None, earlier)

    try:
        try:
            ending = phases.solve()
        except Halt as halt:
            ending = Ending(halt.status, None)
        except OutOfTime:
            ending = Ending(Status.MAX_TIME, None)
        return result_of(ending)
    except BaseException as error:
        with contextlib.suppress(AttributeError):
            interrupted = Ending(Status.INTERRUPTED, None, type(error).__name__)
            error.result = result_of(interrupted)  # type: ignore[attr-defined]
        raise


def _refuse_equalities(functions: dict[int, MaxFunction]) -> None:
    for each in functions.values():
        if isinstance(each, Limited) and each.matrix is None and (each.lower == each.upper).any():
            raise ValueError(
                f"keep_feasible needs inequalities, got a nonlinear equality in {each.name}; "
                "no step along a curved equality stays on it"
            )
