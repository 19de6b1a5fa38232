"""The largest value over a continuum, such as frequency, time or tolerance."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import Array, constant_matrix, given_derivative, require_callable
from designopt._settings import require_instance
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.context import Context
from designopt.problems.family import Family
from designopt.problems.index_sets import IndexSet
from designopt.problems.search.sampled_pieces import SampledPieces
from designopt.problems.search.sampler import Sampler, is_frugal
from designopt.problems.simulator import Simulator


class SemiInfiniteMax(MaxFunction):
    """psi(x) = max over y in `index_set` of phi(x, y), or of phi(A x, y) (the paper's eq. 59).

    Subclass it and define `index_set` and `values`, and optionally `jacobian`. No grid is asked
    for: the local maximisers are found and polished at each x, and the set is searched again more
    finely before any verdict.

    `values` may return k pieces at each point, shape (m, k). The peaks of each piece are searched
    for, and a binding piece j is reported under the name ``name[j]``.

    Attributes
    ----------
    index_set : IndexSet
    absolute : bool
        Take max |phi|. It is solved as the smooth pair phi, -phi.
    matrix : None, array_like or callable
        With a constant A of shape (l, n), `values` and `jacobian` receive z = A x, shape (l,).
        With a method ``matrix(y)`` that returns shape (m, l, n), they receive z of shape (m, l).
        Either way `jacobian` returns the derivative by z, shape (m, l) or (m, k, l). For a complex
        A that is d phi / d Re z + i d phi / d Im z.
    complex_step : bool
        Without a `jacobian`, differentiate by the complex step and not by differences.
    vectorized : bool
        If False, `values` and `jacobian` receive one index point in each call, and their shapes
        lose the axis of length m.

    Examples
    --------
    >>> import designopt as do
    >>> class BestLine(do.SemiInfiniteMax):
    ...     index_set = do.Interval(0, 1)
    ...     absolute = True
    ...     def values(self, x, t):
    ...         return x[0] + x[1] * t - t**2
    >>> round(do.minimize(BestLine(), [0, 0]).fun, 9)
    0.125
    """

    index_set: IndexSet
    absolute: bool = False
    matrix: Any = None
    complex_step: bool = False
    vectorized: bool = True

    @abstractmethod
    def values(self, x: Array, y: Array) -> ArrayLike:
        """Return phi at the points `y`, shape (m,) or (m, k); `y` has shape (m,) or (m, s)."""

    def jacobian(self, x: Array, y: Array) -> Any:
        """Return the gradients as rows, shape (m, n) or (m, k, n); None for differences."""
        return None

    def pieces(self, x: Array, context: Context) -> Pieces:
        """Find the peaks at `x`, and return them with a coarse grid as the pieces."""
        if "sampler" not in context._scratch:
            require_instance(getattr(self, "index_set", None), "index_set", IndexSet)
            family = family_of(self, x.size)
            context._scratch["sampler"] = Sampler(family, self.index_set, self.absolute)
        sampler = context._scratch["sampler"]
        return SampledPieces(sampler, x, sampler.search(x, context), context)


def family_of(function: SemiInfiniteMax, variables: int) -> Family:
    """Return the means of calling a function of so many `variables`."""
    given = function.values, function.jacobian, function.matrix, function.complex_step
    _require_flag(function.vectorized)
    if function.vectorized and not any(map(is_frugal, function.index_set.parts)):
        return Family(*given, function.name, variables)
    return Simulator(*given, function.name, variables, vectorized=bool(function.vectorized))


def _require_flag(vectorized: Any) -> None:
    if not isinstance(vectorized, bool | np.bool_):
        raise TypeError(f"vectorized must be True or False, got {vectorized!r:.60}")


@attrs.frozen(eq=False, slots=False)
class _FromCallables(SemiInfiniteMax):
    function: Callable[[Array, Array], ArrayLike]
    index_set: IndexSet
    derivative: Callable[[Array, Array], Any] | None
    absolute: bool
    matrix: Any
    complex_step: bool
    name: str | None
    vectorized: bool

    def values(self, x: Array, y: Array) -> ArrayLike:
        return self.function(x, y)

    def jacobian(self, x: Array, y: Array) -> Any:
        return given_derivative(self.derivative, "jacobian", x, y)


def semi_infinite_max(
    values: Callable[[Array, Array], ArrayLike],
    index_set: IndexSet,
    jacobian: Callable[[Array, Array], Any] | None = None,
    *,
    absolute: bool = False,
    matrix: Any = None,
    complex_step: bool = False,
    name: str | None = None,
    vectorized: bool = True,
) -> SemiInfiniteMax:
    """Make psi(x) = max over y in `index_set` of phi(x, y), from callables.

    Parameters
    ----------
    values : callable
        ``values(x, y)`` returns phi at m index points, shape (m,), or k pieces at each, shape
        (m, k). `y` has shape (m,) on an interval and (m, s) in a box or a product.
    index_set : IndexSet
        An `Interval`, a `Box`, `Points`, or a union or product of them.
    jacobian : callable, optional
        ``jacobian(x, y)`` returns shape (m, n), or (m, k, n). The default is differences.
    absolute : bool
        Take max |phi|.
    matrix : array_like or callable, optional
        Makes the function phi(A x, y), as `SemiInfiniteMax` describes.
    complex_step : bool
        Without a `jacobian`, use the complex step. `values` must be analytic in a complex x.
    name : str, optional
        What reports call the function.
    vectorized : bool
        If False, each call receives one index point: a number, or shape (s,). `values` returns a
        number or shape (k,), and `jacobian` shape (n,) or (k, n). The calls are spread over the
        run's `workers`, and none is repeated. To make them few, give the index set `samples`.

    Returns
    -------
    SemiInfiniteMax

    Examples
    --------
    >>> import designopt as do
    >>> error = do.semi_infinite_max(
    ...     lambda x, t: np.polyval(x, t) - t**4, do.Interval(-1, 1), absolute=True
    ... )
    >>> round(do.minimize(error, np.zeros(4)).fun, 9)
    0.125
    """
    require_callable(values, "values")
    require_instance(index_set, "index_set", IndexSet)
    require_callable(jacobian, "jacobian", optional=True)
    _require_flag(vectorized)
    if matrix is not None and not callable(matrix):
        matrix = constant_matrix(matrix, "matrix")
    return _FromCallables(
        values, index_set, jacobian, bool(absolute), matrix, bool(complex_step), name, vectorized
    )
