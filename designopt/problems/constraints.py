"""Read constraints in the forms that users give them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from designopt._arrays import (
    Array,
    jacobian_matrix,
    real_array,
    require_callable,
    require_dense_size,
)
from designopt._matrices import Matrix, entries
from designopt.problems.base import MaxFunction
from designopt.problems.finite import finite_max
from designopt.problems.limits import Capped, Limited, limits
from designopt.problems.sparse.choice import is_worth_it


def read_constraints(constraints: Any, size: int) -> tuple[dict[int, MaxFunction], bool]:
    """Return the constraints by their position, and whether iterates are to be kept feasible.

    As in SciPy, `keep_feasible` has no effect on an equality.
    """
    if constraints is None:
        constraints = ()
    elif callable(constraints) or isinstance(
        constraints, LinearConstraint | NonlinearConstraint | Mapping
    ):
        constraints = (constraints,)
    elif isinstance(constraints, str) or not np.iterable(constraints):
        raise TypeError(f"constraints must be a sequence of constraints, got {constraints!r:.60}")
    functions, asking, curved = {}, [], []
    for index, given in enumerate(constraints):
        function = _read(given, f"constraints[{index}]", size)
        if isinstance(function, Limited) and np.isinf([function.lower, function.upper]).all():
            continue
        functions[index] = function
        inequalities: Any = True
        if isinstance(function, Limited) and function.matrix is None:
            inequalities = function.lower < function.upper
            curved += [] if inequalities.all() else [function.name]
        if isinstance(given, NonlinearConstraint):
            flags = np.ravel(given.keep_feasible).astype(bool)
            if flags.size == np.size(inequalities):
                flags &= inequalities
            asking += [index] if flags.any() and np.any(inequalities) else []
    if asking and curved:
        warnings.warn(
            f"keep_feasible is ignored in constraints[{asking[0]}], since iterates cannot be kept "
            f"feasible beside the nonlinear equality in {curved[0]}.",
            OptimizeWarning,
            stacklevel=4,  # the caller of minimize
        )
    return functions, bool(asking) and not curved


def _read(given: Any, what: str, size: int) -> MaxFunction:
    if isinstance(given, MaxFunction):
        return given
    if isinstance(given, Mapping):
        given = _from_dictionary(given, what)
    if isinstance(given, NonlinearConstraint) and isinstance(given.fun, MaxFunction):
        lower, upper = _limits(given, what)
        if upper.size > 1 or lower[0] > -np.inf or upper[0] == np.inf:
            raise ValueError(
                f"{what} holds a MaxFunction, so it must have lb=-inf and one finite ub, "
                f"got lb={given.lb} and ub={given.ub}"
            )
        return Capped(given.fun, float(upper[0]))
    if isinstance(given, NonlinearConstraint):
        require_callable(given.fun, f"the fun of {what}")
        if not isinstance(given.jac, str):
            require_callable(given.jac, f"the jac of {what}", optional=True)
        jacobian = partial(_as_matrix, given.jac) if callable(given.jac) else None
        function = finite_max(
            given.fun,
            jacobian,
            complex_step=given.jac == "cs",
            jac_sparsity=given.finite_diff_jac_sparsity,
            name=what,
        )
        return Limited(function, *_limits(given, what), what)
    if isinstance(given, LinearConstraint):
        matrix = _linear_rows(given.A, f"the matrix of {what}")
        if matrix.ndim != 2 or matrix.shape[1] != size:
            raise ValueError(
                f"the matrix of {what} must have {size} columns, one for each variable, "
                f"got shape {matrix.shape}"
            )
        if not np.isfinite(entries(matrix)).all():
            raise ValueError(f"the matrix of {what} must be finite, got NaN or inf")
        if not matrix.shape[0]:
            return Limited(finite_max(np.sum), np.array([-np.inf]), np.array([np.inf]), what)
        function = finite_max(matrix.__matmul__, lambda _: matrix, name=what)
        lower, upper = limits(given.lb, given.ub, what)
        kept = np.asarray(given.keep_feasible, bool) & (lower < upper)
        return Limited(function, lower, upper, what, matrix, np.broadcast_to(kept, matrix.shape[0]))
    fix = "; for f(x) <= 0 write finite_max(f)" if callable(given) else ""
    raise TypeError(
        f"{what} must be a MaxFunction, a LinearConstraint or a NonlinearConstraint, "
        f"got {given!r:.60}{fix}"
    )


def _linear_rows(given: Any, what: str) -> Matrix:
    """Return a copy of a matrix, which stays sparse if that is worth it."""
    if scipy.sparse.issparse(given) and given.ndim == 2:
        if is_worth_it(given.nnz, *given.shape):
            matrix = jacobian_matrix(given, given.shape, what).copy()
            matrix.eliminate_zeros()
            return matrix
        require_dense_size(given.shape[0], given.shape[1], what)
    return real_array(given, what)


def _limits(given: NonlinearConstraint, what: str) -> tuple[Array, Array]:
    """None means no limit."""
    lower = -np.inf if given.lb is None else given.lb
    return limits(lower, np.inf if given.ub is None else given.ub, what)


def _as_matrix(jacobian: Callable[[Array], Any], x: Array) -> Any:
    given = jacobian(x)
    return given @ np.eye(x.size) if isinstance(given, LinearOperator) else given


def _from_dictionary(given: Mapping[str, Any], what: str) -> NonlinearConstraint:
    """SciPy's older form, in which an inequality means fun(x) >= 0."""
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise ValueError(
            f"{what} must have a 'type' of 'eq' or 'ineq' and a callable 'fun', got {given!r:.80}"
        )

    extra = given.get("args", ())
    unpacked = (
        isinstance(extra, Sequence | np.ndarray)
        and np.iterable(extra)
        and not isinstance(extra, str)
    )
    extra = tuple(extra) if unpacked else (extra,)
    fun: Any = given["fun"]
    jac: Any = given.get("jac")

    # A function without values constrains nothing, and stands for one row that holds.
    def values(x: Array) -> Any:
        return float(kind == "ineq") if _is_empty(found := fun(x, *extra)) else found

    def jacobian(x: Array) -> Any:
        return np.zeros(x.size) if _is_empty(found := jac(x, *extra)) else found

    upper = 0 if kind == "eq" else np.inf
    return NonlinearConstraint(values, 0, upper, jac=jacobian if callable(jac) else "3-point")


def _is_empty(value: Any) -> bool:
    return 0 in getattr(value, "shape", ()) or (isinstance(value, list | tuple) and not value)
