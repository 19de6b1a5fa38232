"""The entry point."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any

import attrs
from numpy.typing import ArrayLike

from designopt._arrays import Array, require_callable
from designopt._budget import UNLIMITED, Budget
from designopt._fingerprint import fingerprint
from designopt._records import stored_start
from designopt._settings import require_between, require_count, require_instance
from designopt.algorithms.base import Algorithm
from designopt.algorithms.variable_metric import VariableMetric
from designopt.parallel.workers import spread
from designopt.problems.base import MaxFunction
from designopt.progress import iteration_bar
from designopt.result import Iterate, Result, warm_start_of
from designopt.solving.certified import solve_certified
from designopt.solving.run import Options
from designopt.solving.solve import solve, start_of

_DEFAULT = VariableMetric()


def minimize(
    objective: MaxFunction | Callable[[Array], Any],
    x0: ArrayLike | Result | Mapping[str, Any],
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
    certify: bool = False,
) -> Result:
    """Minimise a worst case, psi(x) = max_j f_j(x), locally and subject to constraints.

    Parameters
    ----------
    objective : MaxFunction or callable
        A callable returns a number or a vector, and is read as `finite_max`.
    x0 : array_like, Result or dict
        The start, which need not be feasible. A `Result` continues that run, with its grids and,
        if the algorithm and its settings are the same, its metric. A dict from `Result.to_dict`
        starts a new run at its ``x``.
    bounds : scipy.optimize.Bounds or list of (low, high), optional
        None means no bound. No function is ever called outside the bounds.
    constraints : sequence
        Each is a `MaxFunction`, meaning psi(x) <= 0, or SciPy's `LinearConstraint` or
        `NonlinearConstraint`. For psi(x) <= c write ``NonlinearConstraint(psi, -np.inf, c)``.
        No function is called outside a `LinearConstraint`'s inequalities if it has `keep_feasible`.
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
        In seconds. It is checked between calls of your functions, and in quadratic programs.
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
    certify : bool
        Prove the result, as `certify` does, and go on from any worse index point that the proof
        finds. A success then has a `certificate` whose gap is at most the larger of `tol` and
        1e-6, or is round-off, and each semi-infinite constraint is proved to hold. The budgets
        cover the proofs too.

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
    x0 = stored_start(x0, "x0")
    earlier = x0 if isinstance(x0, Result) else None
    if max_iterations is None:
        max_iterations = 1000 + 20 * start_of(x0).size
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
            warm_start=earlier is not None and _made_by(algorithm, earlier),
        )
        if certify:
            return solve_certified(objective, x0, options, bounds=bounds, constraints=constraints)
        return solve(objective, x0, options, bounds=bounds, constraints=constraints)[0]


def _made_by(algorithm: Algorithm, result: Result) -> bool:
    saved = warm_start_of(result).algorithm
    return saved is not None and saved == fingerprint(algorithm)


def _budget(max_time: float | None, max_evaluations: int | None) -> Budget:
    budget = UNLIMITED
    if max_time is not None:
        require_between(max_time, "max_time", 0, inclusive=True)
        budget = attrs.evolve(budget, deadline=time.time() + max_time)
    if max_evaluations is not None:
        require_count(max_evaluations, "max_evaluations", 1)
        budget = attrs.evolve(budget, evaluations=max_evaluations)
    return budget
