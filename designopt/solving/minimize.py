"""The entry point."""

import contextlib
import copy
import time
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import MAX_VARIABLES, Array, finite_vector, require_callable
from designopt._budget import UNLIMITED, Budget
from designopt._settings import require_between, require_count, require_instance
from designopt.algorithms.base import Algorithm
from designopt.algorithms.variable_metric import VariableMetric
from designopt.parallel.workers import spread
from designopt.problems.base import MaxFunction
from designopt.problems.constraints import read_constraints
from designopt.problems.limits import Limited
from designopt.problems.maximum import as_max_function
from designopt.problems.polyhedron import read_bounds
from designopt.progress import iteration_bar
from designopt.result import Iterate, Result, warm_start_of
from designopt.solving.phases import Phases
from designopt.solving.problem import Problem
from designopt.solving.run import Ending, Options, Run, WarmStart
from designopt.solving.stopping import StoppingCriterion
from designopt.solving.verdict import conclude
from designopt.status import Halt, Status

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
    max_evaluations: int | None = None,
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
        In seconds. It is checked between calls of your functions.
    max_evaluations : int, optional
        The most points at which any one function is evaluated, differences included. A point is
        an x or, for a semi-infinite function, a pair (x, y).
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
    algorithm = _DEFAULT if algorithm is None else algorithm
    require_instance(algorithm, "algorithm", Algorithm)
    require_between(tol, "tol", 0, 1)
    earlier = x0 if isinstance(x0, Result) else None
    if max_iterations is None:
        max_iterations = 1000 + 20 * _start_of(x0).size
    require_count(max_iterations, "max_iterations", 0)
    require_callable(callback, "callback", optional=True)
    budget = _budget(max_time, max_evaluations)
    with contextlib.ExitStack() as stack:
        observers = [stack.enter_context(iteration_bar())] if progress else []
        options = Options(
            algorithm=algorithm,
            tol=float(tol),
            keep_feasible=bool(keep_feasible),
            max_iterations=int(max_iterations),
            budget=budget,
            observers=[*observers, callback] if callback else observers,
            map=map if workers is None else stack.enter_context(spread(workers)),
            warm_start=earlier is not None and warm_start_of(earlier).algorithm == repr(algorithm),
        )
        return solve(objective, x0, options, bounds=bounds, constraints=constraints)[0]


def solve(
    objective: Any, x0: Any, options: Options, *, bounds: Any = None, constraints: Any = ()
) -> tuple[Result, StoppingCriterion | None]:
    """Run `minimize` with checked `options`. Return the result, and the criterion that ended it."""
    function = as_max_function(objective, "objective")
    earlier = x0 if isinstance(x0, Result) else None
    start = _start_of(x0)
    limits = read_bounds(bounds, start.size)
    functions, asked = read_constraints(constraints, start.size)
    if asked:
        options = attrs.evolve(options, keep_feasible=True)
    if options.keep_feasible:
        _refuse_equalities(functions)
    learnt = copy.deepcopy(warm_start_of(earlier)) if earlier else WarmStart()
    # Trial points overflow and leave domains as a matter of course; the loop checks for that.
    with np.errstate(all="ignore"):
        problem = Problem(function, functions, limits, start, options.map, learnt.memory)
        run = Run(problem, options, learnt, earlier)
        return _result_of(run), run.stopped_by


def _result_of(run: Run) -> Result:
    phases = Phases(run)

    def concluded(ending: Ending) -> Result:
        phases.save()
        return conclude(run, ending, phases.main.goal if phases.main else None, run.earlier)

    try:
        try:
            ending = phases.solve()
        except Halt as halt:
            why = f": {run.stopped_by.reason}" if run.stopped_by else " by the callback"
            ending = Ending(halt.status, None, why)
        return concluded(ending)
    except BaseException as error:
        with contextlib.suppress(AttributeError):
            interrupted = Ending(Status.INTERRUPTED, None, type(error).__name__)
            error.result = concluded(interrupted)  # type: ignore[attr-defined]
        raise


def _start_of(x0: Any) -> Array:
    start = finite_vector(x0.x if isinstance(x0, Result) else x0, "x0")
    if start.size > MAX_VARIABLES:
        raise ValueError(f"x0 must have at most {MAX_VARIABLES:,} variables, got {start.size:,}")
    return start


def _budget(max_time: float | None, max_evaluations: int | None) -> Budget:
    budget = UNLIMITED
    if max_time is not None:
        require_between(max_time, "max_time", 0, inclusive=True)
        budget = attrs.evolve(budget, deadline=time.time() + max_time)
    if max_evaluations is not None:
        require_count(max_evaluations, "max_evaluations", 1)
        budget = attrs.evolve(budget, evaluations=max_evaluations)
    return budget


def _refuse_equalities(functions: dict[int, MaxFunction]) -> None:
    for each in functions.values():
        if isinstance(each, Limited) and each.matrix is None and (each.lower == each.upper).any():
            raise ValueError(
                f"keep_feasible needs inequalities, got a nonlinear equality in {each.name}; "
                "no step along a curved equality stays on it"
            )
