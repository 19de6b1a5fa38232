"""The largest of finitely many smooth functions."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import (
    Array,
    Rows,
    given_derivative,
    jacobian_matrix,
    real_vector,
    require_callable,
)
from designopt.problems.absolute import Mirrored
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.context import Context, count_call
from designopt.problems.derivatives.differences import complex_step, differences
from designopt.problems.sparse.differences import Grouping, grouped_differences

# A larger Jacobian is watched for being overwritten, since copying it would cost more.
_COPIED_ENTRIES = 10_000
# A larger one is let go before the next is asked for, and computed again if need be.
_KEPT_ENTRIES = 100_000


class FiniteMax(MaxFunction):
    """psi(x) = max_j f_j(x). Subclass it and define `values`, and optionally `jacobian`.

    Attributes
    ----------
    absolute : bool
        Take max_j |f_j(x)|. It is solved as the smooth pair f_j, -f_j.
    complex_step : bool
        Without a `jacobian`, differentiate by the complex step and not by differences. `values`
        must then be analytic in a complex x.
    jac_sparsity : array_like or sparse matrix of shape (p, n), optional
        Without a `jacobian`, the entries that may be nonzero. Differences then move many variables
        at once.

    Examples
    --------
    >>> import designopt as do
    >>> class Farthest(do.FiniteMax):
    ...     def values(self, x):
    ...         return (x[0] - np.array([0.0, 1.0, 4.0])) ** 2
    >>> do.minimize(Farthest(), [0]).x.round(6)
    array([2.])
    """

    absolute: bool = False
    complex_step: bool = False
    jac_sparsity: Any = None

    @abstractmethod
    def values(self, x: Array) -> ArrayLike:
        """Return every f_j(x), shape (p,)."""

    def jacobian(self, x: Array) -> Any:
        """Return the gradients as rows, shape (p, n), dense or sparse; None for differences."""
        return None

    def pieces(self, x: Array, context: Context) -> Pieces:
        """Evaluate every piece at `x`."""
        count_call(context)
        values = _checked_values(self, context._scratch.get("count"), x)
        context._scratch["count"] = values.size
        pieces = _FinitePieces(self, x, values, context)
        return Mirrored(pieces) if self.absolute else pieces


def _checked_values(function: FiniteMax, count: int | None, x: Array) -> Array:
    what = f"the values of {function.name or 'the function'}"
    values = real_vector(function.values(x.copy()), what)
    if count is not None and values.size != count:
        raise ValueError(f"{what} must have shape ({count},) at every x, got shape {values.shape}")
    return values


class _FinitePieces(Pieces):
    pattern: Any = None  # the entries that came from differences, if only some did
    _witness: Array | None = None
    _kept: tuple[Rows, Array] | None = None

    def __init__(self, function: FiniteMax, x: Array, values: Array, context: Context) -> None:
        super().__init__(x, values, context, function.name)
        self.function = function

    def values_at(self, x: Array) -> Array:
        count_call(self.context)
        return _checked_values(self.function, self.values.size, x)

    def moved_to(self, x: Array) -> Pieces:
        return _FinitePieces(self.function, x, self.values_at(x), self.context)

    def differentiate(self) -> Any:
        function, context, count = self.function, self.context, self.values.size
        given = function.jacobian(self.x.copy()) if callable(function.jacobian) else None
        if given is None:
            # A group of variables has no room to move along a kept inequality.
            if function.jac_sparsity is not None and context.kept is None:
                return self._by_groups()
            if function.complex_step:
                self.analytic = True
                return complex_step(function.values, self.x, count, context)
            values_at = partial(_checked_values, function, count)
            return differences(values_at, self.x, self.values, context)
        context.njev += 1
        self.analytic = True
        what = f"the jacobian of {function.name or 'the function'}"
        jacobian = jacobian_matrix(given, (count, self.x.size), what)
        dense = type(jacobian) is np.ndarray
        if not dense or jacobian.size <= _COPIED_ENTRIES or "reuses_buffer" in context._scratch:
            return jacobian.copy()
        if not jacobian.flags.forc:
            return jacobian.copy()  # a strided view is slow to multiply, and holds on to its base
        self._witness = jacobian[:: count // 16 + 1]
        self._seen = self._witness.tobytes()
        return jacobian

    def _by_groups(self) -> Any:
        function, scratch, count = self.function, self.context._scratch, self.values.size
        if "grouping" not in scratch:
            what = f"the jac_sparsity of {function.name or 'the function'}"
            scratch["grouping"] = Grouping.of(function.jac_sparsity, count, self.x, what)
        self.analytic = True  # the pattern is hand-written, and so worth checking
        self.pattern = scratch["grouping"].pattern
        imaginary = function.complex_step
        values_at = function.values if imaginary else partial(_checked_values, function, count)
        return grouped_differences(
            values_at, self.x, self.values, self.context, scratch["grouping"], imaginary=imaginary
        )

    def jacobian(self) -> Any:
        if self._witness is not None and self._witness.tobytes() != self._seen:
            self.context._scratch["reuses_buffer"] = True
            self._jacobian = self._witness = None
        return super().jacobian()

    def _release(self, rows: Rows) -> None:
        dense = type(self._jacobian) is np.ndarray
        if self.analytic and dense and self._jacobian.size > _KEPT_ENTRIES:
            rows = np.unique(rows)
            self._kept = rows, self.gradients(rows)
            self._jacobian = self._witness = None

    def _nonzeros(self) -> int | None:
        return getattr(self.jacobian(), "nnz", None)

    def gradients(self, rows: Rows) -> Array:
        if self._jacobian is None and self._kept is not None and np.isin(rows, self._kept[0]).all():
            return self._kept[1][self._kept[0].searchsorted(rows)]
        jacobian = self.jacobian()
        if type(jacobian) is np.ndarray:
            return jacobian.take(rows, 0) if jacobian.flags.c_contiguous else jacobian[rows]
        return jacobian[rows].toarray()


@attrs.frozen(eq=False, slots=False)
class _FromCallables(FiniteMax):
    function: Callable[[Array], ArrayLike]
    derivative: Callable[[Array], Any] | None
    absolute: bool
    complex_step: bool
    name: str | None
    jac_sparsity: Any = None

    def values(self, x: Array) -> ArrayLike:
        return self.function(x)

    def jacobian(self, x: Array) -> Any:
        return given_derivative(self.derivative, "jacobian", x)


def finite_max(
    values: Callable[[Array], ArrayLike],
    jacobian: Callable[[Array], Any] | None = None,
    *,
    absolute: bool = False,
    complex_step: bool = False,
    jac_sparsity: Any = None,
    name: str | None = None,
) -> FiniteMax:
    """Make psi(x) = max_j f_j(x) from callables.

    Parameters
    ----------
    values : callable
        ``values(x)`` returns every f_j(x), shape (p,), or one number.
    jacobian : callable, optional
        ``jacobian(x)`` returns the gradients as rows, shape (p, n), dense or sparse. The default
        is differences, which stay inside the bounds.
    absolute : bool
        Take max_j |f_j(x)|.
    complex_step : bool
        Without a `jacobian`, use the complex step. `values` must be analytic in a complex x.
    jac_sparsity : array_like or sparse matrix of shape (p, n), optional
        Without a `jacobian`, the entries that may be nonzero. Differences then move many variables
        at once, and give a sparse Jacobian.
    name : str, optional
        What reports call the function.

    Returns
    -------
    FiniteMax

    Examples
    --------
    >>> import designopt as do
    >>> misfit = do.finite_max(lambda x: x[0] - np.array([1.0, 2.0, 7.0]), absolute=True)
    >>> round(do.minimize(misfit, [0]).fun, 6)
    3.0
    """
    require_callable(values, "values")
    require_callable(jacobian, "jacobian", optional=True)
    return _FromCallables(values, jacobian, bool(absolute), bool(complex_step), name, jac_sparsity)
