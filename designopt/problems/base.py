"""The abstract function to minimise, and the local model it hands to algorithms."""

from abc import ABC, abstractmethod
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from designopt._arrays import Array, Rows, finite_vector, largest
from designopt._matrices import Matrix, as_sparse
from designopt.problems.context import Context
from designopt.problems.derivatives.differences import differences


class Pieces(ABC):
    """Finitely many smooth functions that lie under psi and touch it at `x`.

    This is all that an algorithm sees of a `MaxFunction`. A subclass defines `values_at`, and
    usually `differentiate`. One whose pieces change from point to point sets ``fixed = False``
    and defines `follow`.

    Parameters
    ----------
    x : ndarray, shape (n,)
        The point.
    values : ndarray, shape (p,)
        The pieces at `x`. Give NaN or inf where psi is undefined: the step is then shortened.
    context : Context
        The one passed to `MaxFunction.pieces`.
    name : str, optional
        The function's name in reports.

    Attributes
    ----------
    value : float
        psi(x), the largest of `values`; inf if any of them is NaN.
    fixed : bool
        Whether row j is the same function at every x.
    analytic : bool
        Whether derivatives are hand-written, and so worth checking against `values_at`.

    Examples
    --------
    >>> import designopt as do
    >>> class Squares(do.Pieces):
    ...     def values_at(self, x):
    ...         return x**2
    >>> x = np.array([1.0, 3.0])
    >>> Squares(x, x**2, do.Context.unbounded(2)).gradients(np.array([1])).round(6)
    array([[0., 6.]])
    """

    fixed: bool = True
    analytic: bool = False
    _jacobian: Any = None

    def __init__(self, x: Array, values: Array, context: Context, name: str | None = None) -> None:
        self.x = x
        self.values = values
        self.context = context
        self.name = name
        top = largest(values)
        self.value = top if top == top else np.inf

    @abstractmethod
    def values_at(self, x: Array) -> Array:
        """Return these same pieces at another point, shape (p,)."""

    def differentiate(self) -> Any:
        """Compute the (p, n) Jacobian at `x`, dense or sparse. The default takes differences."""
        return differences(self.values_at, self.x, self.values, self.context)

    def jacobian(self) -> Any:
        """Return the result of `differentiate`, which is computed once."""
        if self._jacobian is None:
            self._jacobian = self.differentiate()
        return self._jacobian

    def gradients(self, rows: Rows) -> Array:
        """Return the dense gradients of some pieces, shape (len(rows), n).

        Override this and `slopes` if single rows are cheaper than the whole Jacobian.
        """
        jacobian = self.jacobian()
        if scipy.sparse.issparse(jacobian):
            return jacobian[rows].toarray()
        return jacobian[rows]

    def slopes(self, step: Array) -> Array:
        """Return the derivative of every piece along `step`, shape (p,)."""
        return self.jacobian().dot(step)

    def follow(self, earlier: "Pieces", rows: Rows) -> Rows:
        """Return the rows here that continue `rows` of the pieces at a nearby point.

        A peak that moves with x must be matched with the moved peak, or the algorithm's estimate
        of curvature is wrong.
        """
        return rows

    def accept(self, rows: Rows) -> None:  # noqa: B027
        """Learn that `x` is now the iterate and that `rows` carry multipliers.

        This is the place to leave hints for the next evaluations in ``context.memory``.
        """

    def extended(self, trial: "Pieces") -> "Pieces":
        """Return pieces at `x` that also hold those that are largest at a rejected trial point.

        `follow` must find the present rows among them. Return `self` if there is nothing to add.
        """
        return self

    def refined(self) -> "Pieces":
        """Search again at `x`, more thoroughly. No verdict is given without this.

        Return `self` if the search finds nothing higher. Otherwise remember in ``context.memory``
        what makes later evaluations find it too.
        """
        return self

    def matrix(self, row: int) -> Array | None:
        """Return the real, dense A_j of a piece of the form g_j(A_j x), else None."""
        return None

    def hessian(self, rows: Rows, weights: Array) -> Array | None:
        """Return the weighted sum of the Hessians of `rows`, if known, for a `Metric` to use."""
        return None

    def label(self, row: int) -> tuple[str | None, Any]:
        """Return the name of a piece's function, and its index point or number."""
        return self.name, row

    def coverage(self) -> str:
        """Say what was sampled to find `value`; empty if every piece was evaluated."""
        return ""

    def _release(self, rows: Rows) -> None:  # noqa: B027
        """Free memory: only the gradients of `rows` are likely to be wanted again."""

    def _sparse_jacobian(self) -> Matrix:
        """The gradients of all the rows, as a CSR matrix."""
        if self._nonzeros() is None:
            return as_sparse(self.gradients(np.arange(self.values.size)))
        return as_sparse(self.jacobian())

    def _nonzeros(self) -> int | None:
        """The number of entries in a single function's Jacobian, or None unless it is sparse."""
        return None

    def _origins(self) -> Rows:
        """For each row, the number of the piece that the user wrote; a continuum counts as one."""
        return np.arange(self.values.size) if self.fixed else np.zeros(self.values.size, np.intp)

    def _leaves(self, rows: Rows) -> list[tuple["Pieces", Rows]]:
        """The single functions that make up these pieces, each with its own part of `rows`."""
        return [(self, rows)]

    def _weighted_leaves(self, weights: Array, signed: bool) -> list[tuple["Pieces", Array]]:
        """See `weighted_leaves`."""
        return [(self, weights)]


@runtime_checkable
class Movable(Protocol):
    """Pieces that can be had, with their derivatives, at another point."""

    def moved_to(self, x: Array) -> Pieces:
        """Return the same pieces at `x`."""


class MaxFunction(ABC):
    """The largest of many smooth functions, psi(x).

    Most problems subclass `FiniteMax`, `CompositeMax` or `SemiInfiniteMax`. A new kind defines
    `pieces`. Subclasses may be plain or attrs classes, and need not call ``super().__init__()``.

    Attributes
    ----------
    name : str or None
        What reports call the function.

    Examples
    --------
    >>> import designopt as do
    >>> psi = do.finite_max(lambda x: [x[0], -2 * x[0]])
    >>> psi([-1.5])
    3.0
    """

    name: str | None = None

    @abstractmethod
    def pieces(self, x: Array, context: Context) -> Pieces:
        """Evaluate at `x`, which must not be modified. Leave derivatives until asked for."""

    def __call__(self, x: ArrayLike) -> float:
        """Return psi(x), the worst case over all pieces; inf where it is undefined."""
        point = finite_vector(x, "x")
        return self.pieces(point, Context.unbounded(point.size)).refined().value


def leaves(pieces: Pieces, rows: Rows) -> list[tuple[Pieces, Rows]]:
    """Return the single functions that make up `pieces`, each with its own part of `rows`."""
    return pieces._leaves(rows)


def sparse_jacobian(pieces: Pieces) -> Matrix:
    """Return the gradients of all the rows as a CSR matrix, which must not be modified."""
    return pieces._sparse_jacobian()


def gradients_of(pieces: Pieces, rows: Rows, sparse: bool) -> Matrix:
    """Return the gradients of `rows`, as a CSR matrix if they are to be `sparse`."""
    return pieces._sparse_jacobian()[rows] if sparse else pieces.gradients(rows)


def weighted_leaves(
    pieces: Pieces, weights: Array, *, signed: bool = True
) -> list[tuple[Pieces, Array]]:
    """Return the single functions, with the weights that make their sum ``weights @ values``.

    Unless they are `signed`, the weights of a value and of its negative add up.
    """
    return pieces._weighted_leaves(weights, signed)


def origins(pieces: Pieces) -> Rows:
    """Return for each row the number of the piece that the user wrote; a continuum is one."""
    return pieces._origins()


def release(pieces: Pieces, rows: Rows) -> None:
    """Let large Jacobians go, except for `rows`, before those of another point are made."""
    for leaf, own in pieces._leaves(rows):
        leaf._release(own)
