"""`minimize` as a method of ``scipy.optimize.minimize``."""

import inspect
import sys
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from designopt._arrays import require_callable
from designopt._settings import require_count
from designopt.problems.base import MaxFunction
from designopt.problems.finite import finite_max
from designopt.result import Iterate
from designopt.solving.minimize import minimize

_PASSED_ON = ("tol", "algorithm", "keep_feasible", "max_time", "progress", "workers")
_EVALUATIONS = ("max_evaluations", "maxfev", "maxfun")  # the name differs from method to method
_TOLERANCES = 1e-14, 0.5  # SciPy takes any tol, and 0 for "as accurate as can be"


def scipy_method(
    fun: MaxFunction | Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    return_all: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Solve a problem for SciPy: ``scipy.optimize.minimize(fun, x0, method=scipy_method)``.

    Parameters
    ----------
    fun : callable or MaxFunction
        ``fun(x, *args)`` returns a number, or a vector whose largest entry is minimised.
    x0, args, jac, bounds, constraints
        As in SciPy, whose `minimize` also accepts ``jac=True``. For a vector, `jac` returns shape
        (p, n). A constraint may also be a `MaxFunction`.
    hess, hessp
        Not used; a warning says so.
    callback : callable, optional
        ``callback(xk)``, ``callback(intermediate_result)``, or trust-constr's
        ``callback(xk, state)``, which stops the run by returning True. Each may raise
        `StopIteration`.
    maxiter : int, optional
        `minimize`'s `max_iterations`.
    disp : bool
        Print the summary at the end.
    return_all : bool
        Add the list of iterates to the result, as `allvecs`.
    **options
        `tol`, `algorithm`, `keep_feasible`, `max_time`, `progress` and `workers`, as in
        `minimize`, and `max_evaluations`, also under SciPy's names `maxfev` and `maxfun`. Any
        other gives an `OptimizeWarning`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `fun`, `success`, `message`, `nit`, `nfev`, `njev` and `optimality`; `status`,
        the number of the `Status`; `maxcv`, the violation; and `result`, the whole `Result`.

    Examples
    --------
    >>> import designopt as do, scipy.optimize
    >>> found = scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1], method=do.scipy_method)
    >>> found.success, found.x.round(4)
    (True, array([1., 1.]))
    """
    # Three levels up is the caller of scipy.optimize.minimize.
    if hess is not None or hessp is not None:
        warnings.warn("designopt does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    if unknown := [name for name in options if name not in _PASSED_ON + _EVALUATIONS]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}. "
            f"designopt takes maxiter, maxfev, disp, return_all, {', '.join(_PASSED_ON)}.",
            OptimizeWarning,
            stacklevel=3,
        )
    if maxiter is not None:
        maxiter = sys.maxsize if maxiter == np.inf else maxiter
        require_count(maxiter, "maxiter", 0)
    passed = {name: options[name] for name in _PASSED_ON if options.get(name) is not None}
    if (
        isinstance(tol := passed.get("tol"), Real)
        and 0 <= float(tol) <= np.inf
        and not 0 < float(tol) < 1
    ):
        passed["tol"] = np.clip(float(tol), *_TOLERANCES)
    for name in _EVALUATIONS:
        if options.get(name) not in (None, np.inf):
            require_count(options[name], name, 1)
            passed["max_evaluations"] = options[name]
    result = minimize(
        _objective(fun, jac, args),
        x0,
        bounds=_bounds(bounds),
        constraints=constraints,
        max_iterations=maxiter,
        callback=None if callback is None else _observer(callback),
        **passed,
    )
    if disp:
        print(result)
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        success=result.success,
        status=result.status.value,
        message=result.message,
        nit=result.nit,
        nfev=result.nfev,
        njev=result.njev,
        maxcv=result.violation,
        optimality=result.optimality,
        result=result,
        **({"allvecs": [each.x.copy() for each in result.history]} if return_all else {}),
    )


def _bounds(bounds: Any) -> Any:
    """SciPy repeats a single pair, unwraps arrays of one number, and reads NaN as no bound."""
    if bounds is None:
        return None
    try:
        pairs = np.c_[bounds.lb, bounds.ub] if isinstance(bounds, Bounds) else bounds
        table = np.array([[np.asarray(end, float).item() for end in pair] for pair in pairs])
        return (
            Bounds(*np.where(np.isnan(table), [-np.inf, np.inf], table).T)
            if table.shape[1] == 2
            else bounds
        )
    except (TypeError, ValueError, IndexError):
        return bounds  # for `minimize` to say what is wrong


def _objective(fun: Any, jac: Any, args: tuple[Any, ...]) -> MaxFunction:
    require_callable(fun, "fun")
    require_callable(jac, "jac", optional=True)
    if not isinstance(fun, MaxFunction):
        derivative = None if jac is None else lambda x: jac(x, *args)
        return finite_max(lambda x: fun(x, *args), derivative)
    if args or jac is not None:
        raise TypeError(
            f"a MaxFunction holds its own data and derivatives, so fun must come without args "
            f"and jac, got {'args' if args else 'jac'}"
        )
    return fun


def _observer(callback: Callable[..., Any]) -> Callable[[Iterate], Any]:
    """Adapt any of SciPy's callbacks, which it tells apart by their parameters."""
    require_callable(callback, "callback")
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:  # some built-ins have no signature
        parameters = {}
    needed = [
        each
        for each in parameters.values()
        if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
    ]

    def observe(iterate: Iterate) -> None:
        state = OptimizeResult(
            x=iterate.x.copy(),
            fun=iterate.fun,
            nit=iterate.iteration,
            maxcv=iterate.violation,
            optimality=iterate.optimality,
        )
        if set(parameters) == {"intermediate_result"}:
            callback(intermediate_result=state)
        elif len(needed) != 2:
            callback(state.x)
        elif callback(iterate.x.copy(), state):
            raise StopIteration

    return observe
