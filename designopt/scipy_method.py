"""`minimize` as a method of ``scipy.optimize.minimize``."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from designopt._arrays import require_callable
from designopt._settings import require_count
from designopt.problems.base import MaxFunction
from designopt.problems.finite import finite_max
from designopt.result import Iterate
from designopt.solving.minimize import minimize

_PASSED_ON = ("tol", "algorithm", "keep_feasible", "max_time", "progress", "workers")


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
        ``callback(xk)`` or ``callback(intermediate_result)``. It may raise `StopIteration`.
    maxiter : int, optional
        `minimize`'s `max_iterations`.
    disp : bool
        Print the summary at the end.
    **options
        `tol`, `algorithm`, `keep_feasible`, `max_time`, `progress` and `workers`, as in
        `minimize`. Any other gives an `OptimizeWarning`.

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
    if unknown := [name for name in options if name not in _PASSED_ON]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}. "
            f"designopt takes maxiter, disp, {', '.join(_PASSED_ON)}.",
            OptimizeWarning,
            stacklevel=3,
        )
    if maxiter is not None:
        require_count(maxiter, "maxiter", 0)
    result = minimize(
        _objective(fun, jac, args),
        x0,
        bounds=bounds,
        constraints=constraints,
        max_iterations=maxiter,
        callback=None if callback is None else _observer(callback),
        **{name: options[name] for name in _PASSED_ON if options.get(name) is not None},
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
    )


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
    """Adapt either of SciPy's callbacks, which it tells apart by the parameter's name."""
    require_callable(callback, "callback")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        wants_result = False
    if not wants_result:
        return lambda iterate: callback(iterate.x.copy())
    return lambda iterate: callback(
        intermediate_result=OptimizeResult(
            x=iterate.x.copy(),
            fun=iterate.fun,
            nit=iterate.iteration,
            maxcv=iterate.violation,
            optimality=iterate.optimality,
        )
    )
