"""The largest of finitely many smooth functions, each composed with a linear map."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import (
    Array,
    Rows,
    given_derivative,
    real_matrix,
    real_vector,
    require_callable,
)
from designopt._matrices import Matrix, as_dense, as_sparse
from designopt.problems.absolute import Mirrored
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.context import Context, count_call
from designopt.problems.derivatives.differences import complex_step, differences
from designopt.problems.linear_maps import LinearMaps


class CompositeMax(MaxFunction):
    """psi(x) = max_j g_j(A_j x + b_j), the paper's eq. 4.

    Subclass it and define `matrices` and `g`, and optionally `gradient`. Algorithms can see the
    A_j, and only the gradients that they ask for are formed.

    Attributes
    ----------
    matrices : array_like of shape (p, l, n), or list of matrices
        The A_j, dense or sparse. They may differ in height and share a null space.
    offsets : array_like of shape (p, l), or list of vectors, optional
        The b_j.
    absolute : bool
        Take max_j |g_j|.
    complex_step : bool
        Without a `gradient`, differentiate by the complex step and not by differences.

    Examples
    --------
    >>> import designopt as do
    >>> class Farthest(do.CompositeMax):
    ...     matrices = [np.eye(2)] * 2
    ...     offsets = [[0, 0], [-6, -8]]
    ...     def g(self, z):
    ...         return (z**2).sum(axis=1)
    >>> round(do.minimize(Farthest(), [0, 1]).fun, 6)
    25.0
    """

    matrices: Any
    offsets: Any = None
    absolute: bool = False
    complex_step: bool = False

    @abstractmethod
    def g(self, z: Any) -> ArrayLike:
        """Return every g_j(z_j), shape (p,).

        `z` has shape (p, l), or is a list of vectors if the matrices differ in height.
        """

    def gradient(self, z: Any) -> Any:
        """Return each g_j's gradient, arranged as `z` is; None for differences.

        For a complex A_j the gradient is d g / d Re z + i d g / d Im z.
        """
        return None

    def pieces(self, x: Array, context: Context) -> Pieces:
        """Evaluate every piece at `x`."""
        if "maps" not in context._scratch:
            context._scratch["maps"] = self._maps().for_variables(x.size)
        maps = context._scratch["maps"]
        count_call(context)
        pieces = _CompositePieces(self, maps, x, _checked_values(self, maps, x), context)
        return Mirrored(pieces) if self.absolute else pieces

    def _maps(self) -> LinearMaps:
        return LinearMaps(getattr(self, "matrices", None), self.offsets)


def _raw_values(function: CompositeMax, maps: LinearMaps, x: Array) -> Any:
    return function.g(maps.images(x))


def _checked_values(function: CompositeMax, maps: LinearMaps, x: Array) -> Array:
    what = f"the values of {function.name or 'g'}"
    values = real_vector(_raw_values(function, maps, x), what)
    if values.size != maps.count:
        raise ValueError(
            f"{what} must have shape ({maps.count},), one for each matrix, got shape {values.shape}"
        )
    return values


class _CompositePieces(Pieces):
    _outer: Array | None = None

    def __init__(
        self, function: CompositeMax, maps: LinearMaps, x: Array, values: Array, context: Context
    ) -> None:
        super().__init__(x, values, context, function.name)
        self.function, self.maps = function, maps

    def values_at(self, x: Array) -> Array:
        count_call(self.context)
        return _checked_values(self.function, self.maps, x)

    def moved_to(self, x: Array) -> Pieces:
        return _CompositePieces(self.function, self.maps, x, self.values_at(x), self.context)

    def _outer_gradients(self) -> Array | None:
        """The gradients of the g_j end to end, or None if the user gives none."""
        if self._outer is None and self._jacobian is None and callable(self.function.gradient):
            given = self.function.gradient(self.maps.images(self.x))
            if given is not None:
                self.context.njev += 1
                self.analytic = True
                self._outer = self.maps.joined(given, f"the gradient of {self.name or 'g'}")
        return self._outer

    def differentiate(self) -> Array:
        if (outer := self._outer_gradients()) is not None:
            return as_dense(self.maps.chain(outer, np.arange(self.values.size)))
        if not self.function.complex_step:
            values_at = partial(_checked_values, self.function, self.maps)
            return differences(values_at, self.x, self.values, self.context)
        if self.maps.is_complex:
            raise ValueError("complex_step=True needs real matrices and offsets, got complex ones")
        self.analytic = True
        raw = partial(_raw_values, self.function, self.maps)
        return complex_step(raw, self.x, self.values.size, self.context)

    def gradients(self, rows: Rows) -> Array:
        outer = self._outer_gradients()
        return super().gradients(rows) if outer is None else as_dense(self.maps.chain(outer, rows))

    def slopes(self, step: Array) -> Array:
        outer = self._outer_gradients()
        return super().slopes(step) if outer is None else self.maps.slopes(outer, step)

    def matrix(self, row: int) -> Array:
        return real_matrix(self.maps.block(row))

    def _nonzeros(self) -> int | None:
        return None if self._outer_gradients() is None else getattr(self.maps.stacked, "nnz", None)

    def _sparse_jacobian(self) -> Matrix:
        if (outer := self._outer_gradients()) is None:
            return super()._sparse_jacobian()
        return as_sparse(self.maps.chain(outer, np.arange(self.values.size)))


@attrs.frozen(eq=False, slots=False)
class _FromCallables(CompositeMax):
    function: Any
    derivative: Any
    maps: LinearMaps
    absolute: bool
    complex_step: bool
    name: str | None

    @property
    def matrices(self) -> list[Any]:
        return [self.maps.block(row) for row in range(self.maps.count)]

    def g(self, z: Any) -> ArrayLike:
        if callable(self.function):
            return self.function(z)
        values = [np.ravel(g(each)) for g, each in zip(self.function, z, strict=True)]
        return np.concatenate(values)

    def gradient(self, z: Any) -> Any:
        if not isinstance(self.derivative, tuple):
            return given_derivative(self.derivative, "gradient", z)
        return [gradient(each) for gradient, each in zip(self.derivative, z, strict=True)]

    def _maps(self) -> LinearMaps:
        return self.maps


def _one_or_each(functions: Any, what: str, count: int) -> Any:
    if not isinstance(functions, list | tuple):
        require_callable(functions, what, optional=what == "gradient")
        return functions
    if len(functions) != count:
        raise ValueError(
            f"{what} must be one callable or one for each of the {count} matrices, "
            f"got {len(functions)}"
        )
    for index, each in enumerate(functions):
        require_callable(each, f"{what}[{index}]")
    return tuple(functions)


def composite_max(
    g: Callable[[Any], ArrayLike] | Sequence[Callable[[Array], Any]],
    matrices: Any,
    gradient: Callable[[Any], Any] | Sequence[Callable[[Array], Any]] | None = None,
    *,
    offsets: Any = None,
    absolute: bool = False,
    complex_step: bool = False,
    name: str | None = None,
) -> CompositeMax:
    """Make psi(x) = max_j g_j(A_j x + b_j) from callables.

    Parameters
    ----------
    g : callable or list of callables
        One function that maps z of shape (p, l) to shape (p,), or a list of the g_j, each mapping
        its own vector to a number.
    matrices : array_like of shape (p, l, n), or list of matrices
        The A_j, dense or sparse. They may differ in height; a single `g` then receives a list.
    gradient : callable or list of callables, optional
        The gradients of the g_j, arranged as `g`'s argument is. The default is differences in x.
    offsets : array_like of shape (p, l), or list of vectors, optional
        The b_j.
    absolute : bool
        Take max_j |g_j|.
    complex_step : bool
        Without a `gradient`, use the complex step. `g` must be analytic in a complex z.
    name : str, optional
        What reports call the function.

    Returns
    -------
    CompositeMax

    Examples
    --------
    >>> import designopt as do
    >>> square = lambda z: z @ z
    >>> psi = do.composite_max([square, square], [np.eye(2), [[1, 1]]], offsets=[[0, 0], [-3]])
    >>> psi([1, 0])
    4.0
    """
    maps = LinearMaps(matrices, offsets)
    g, gradient = _one_or_each(g, "g", maps.count), _one_or_each(gradient, "gradient", maps.count)
    return _FromCallables(g, gradient, maps, bool(absolute), bool(complex_step), name)
