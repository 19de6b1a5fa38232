"""The first-order model of a whole problem at one point."""

from collections.abc import Sequence

import attrs
import numpy as np

from designopt._arrays import Array, Rows, largest, representatives
from designopt._matrices import Matrix, by_row, entries, rows_times, with_entries
from designopt.problems.base import Pieces, sparse_jacobian
from designopt.problems.context import budget_of
from designopt.problems.maximum import Stacked
from designopt.problems.projection import without_round_off

# Up to this many Jacobian entries, choosing a working set costs more than it saves.
_SMALL = 3000


class UndefinedGradient(ArithmeticError):
    """A piece that sets the worst case has a gradient that is not finite."""


@attrs.define(eq=False)
class Direction:
    """A search direction, and what the direction-finding problem says about the point.

    Attributes
    ----------
    step : ndarray, shape (n,)
        The direction h.
    theta : float
        The optimal value of the problem (eq. 6), measured from psi(x).
    slope : float
        The change of the objective's linear model at `step`.
    rows : ndarray of int
        The rows of the `Model` that carry a multiplier.
    multipliers : ndarray
        Their multipliers.
    gradients : ndarray, shape (len(rows), n)
        Their gradients. Like `factor`, they may be a ``scipy.sparse.csr_array``.
    factor : ndarray, shape (n, n)
        The factor W of the metric that was used.
    scaled_step : ndarray, shape (n,)
        d with ``step = factor @ d``.
    working : ndarray of int
        All the rows that were looked at.

    Examples
    --------
    >>> import designopt as do
    >>> class Watching(do.Pshenichnyi):
    ...     def direction(self, model, state):
    ...         found = super().direction(model, state)
    ...         print(found.step.round(6), round(found.theta, 6))
    ...         return found
    >>> _ = do.minimize(lambda x: 3 * x[0], [0], algorithm=Watching(), max_iterations=0)
    [-3.] -4.5
    """

    step: Array
    theta: float
    slope: float
    rows: Rows
    multipliers: Array
    gradients: Array
    factor: Array
    scaled_step: Array
    working: Rows


class Model:
    """The objective's pieces and the constraints at one point, as numbered rows.

    Algorithms and metrics receive one; users do not make them. Rows below `count` are pieces of
    the objective. The others are constraints, ``value <= 0``: nonlinear ones first, in comparable
    units, then linear ones and bounds.

    Attributes
    ----------
    x : ndarray, shape (n,)
    value : float
        psi(x).
    values : ndarray
        Every row's value; for the objective's pieces, less psi(x).
    count : int
        The number of the objective's pieces.
    sizes : ndarray, shape (n,)
        A natural unit for each variable, which changes with the user's units as x does.
    first_linear : int
        The first row of the linear constraints and bounds.
    restoring : bool
        Whether the objective is for now the violation of the nonlinear constraints.
    warm_start : (rows, multipliers) or None
        Those of the last direction, as numbered here.
    negligible : float
        An error in theta that would not matter.
    small : bool
        Whether the whole `jacobian` costs less than a working set.
    sparse : bool
        Whether the problem has many variables and sparse gradients. An algorithm that is to cope
        with those uses `sparse_jacobian`, and no other method that returns gradients.
    pieces, parts, scales
        The rows as one `Pieces` and function by function, and the factors that were applied to
        them, or None.

    Examples
    --------
    >>> import designopt as do
    >>> class Scaled(do.Metric):
    ...     def start(self, model):
    ...         return np.diag(model.sizes)
    ...     def update(self, factor, secant):
    ...         return factor
    >>> algorithm = do.VariableMetric(metric=Scaled())
    >>> do.minimize(lambda x: [x[0], 2 - x[0]], [4], algorithm=algorithm).x.round(6)
    array([1.])
    """

    def __init__(
        self,
        parts: Sequence[Pieces],
        scales: Sequence[float | Array],
        objectives: int,
        nonlinear: int,
        sizes: Array,
        *,
        restoring: bool = False,
        sparse: bool = False,
    ) -> None:
        first = parts[0]
        self.x, self.sizes = first.x, sizes
        self.parts = parts
        self.scales: Array | None = None
        plain = nonlinear == 1 and type(scales[0]) is float and scales[0] == 1
        if plain and len(parts) == 1:
            self.pieces, self.value = first, first.value
            self.values = first.values - first.value
            self.count = self.first_linear = self.values.size
        else:
            self.pieces = stacked = Stacked(parts, first.context)
            self.count, self.first_linear = (
                int(stacked.starts[objectives]),
                int(stacked.starts[nonlinear]),
            )
            self.values, self.value = stacked.values.copy(), first.value
            if not plain:
                self.scales = np.empty(stacked.values.size)
                for index, scale in enumerate(scales):
                    self.scales[stacked.starts[index] : stacked.starts[index + 1]] = scale
                self.values *= self.scales
                self.value = largest(self.values[: self.count])
            self.values[: self.count] -= self.value
            # Linear constraints hold from the start; what exceeds them is round-off.
            np.minimum(self.values[self.first_linear :], 0.0, out=self.values[self.first_linear :])
        self.small = self.values.size * self.x.size <= _SMALL
        self.sparse = sparse
        self._all: Array | None = None
        self._compressed: Matrix | None = None
        self.restoring, self.negligible = restoring, 0.0
        self.warm_start: tuple[Rows, Array] | None = None

    @property
    def deadline(self) -> float:
        """The ``time.time()`` at which the run ends, or inf."""
        return budget_of(self.pieces.context).deadline

    def gradients(self, rows: Rows) -> Array:
        """Return the gradients of some rows, shape (len(rows), n)."""
        return self.jacobian().take(rows, 0) if self.small else self._gradients(rows)

    def slopes(self, step: Array) -> Array:
        """Return every row's derivative along `step`."""
        if self.small:
            return self.jacobian().dot(step)
        slopes = self.pieces.slopes(step)
        return slopes if self.scales is None else slopes * self.scales

    def matrix(self, row: int) -> Array | None:
        """Return the A_j of a row of the form g_j(A_j x), else None."""
        return self.pieces.matrix(int(row))

    def hessian(self, rows: Rows, multipliers: Array) -> Array | None:
        """Return the Lagrangian's Hessian, or None unless every piece in `rows` offers its own."""
        weights = multipliers if self.scales is None else multipliers * self.scales[rows]
        return self.pieces.hessian(rows, weights)

    def sample(self) -> Rows:
        """Return a few times n of the objective's rows: the largest, and a spread of the others."""
        return representatives(self.values[: self.count], 3 * self.x.size + 20)

    def sampled_gradients(self) -> Array:
        """Return the gradients of the rows that `sample` names; in a small model, of all."""
        if self.small:
            return self.jacobian()[: self.count]
        return self._gradients(self.sample())

    def jacobian(self) -> Array:
        """Return the gradients of all the rows, which may be very many."""
        if self._all is None:
            self._all = self._gradients(None)
        return self._all

    def sparse_jacobian(self) -> Matrix:
        """Return the gradients of all the rows as a read-only ``scipy.sparse.csr_array``."""
        if self._compressed is None:
            self._compressed = self._finished(sparse_jacobian(self.pieces), slice(None))
        return self._compressed

    def _gradients(self, rows: Rows | None) -> Array:
        if rows is not None:
            gradients = self.pieces.gradients(rows)
        elif len(self.parts) == 1:
            gradients = self.parts[0].gradients(np.arange(self.values.size))
        else:
            gradients = np.concatenate([p.gradients(np.arange(p.values.size)) for p in self.parts])
        return self._finished(gradients, slice(None) if rows is None else rows)

    def _finished(self, gradients: Matrix, which: Rows | slice) -> Matrix:
        if self.scales is not None:
            gradients = rows_times(gradients, self.scales[which])
        stored = entries(gradients)
        if not np.vdot(stored, stored) < np.inf:
            # A piece below the worst case may lack a gradient, as |e| does where e = 0.
            undefined = ~np.isfinite(gradients.sum(axis=1))
            if (self.values[which][undefined] >= 0).any():
                raise UndefinedGradient
            gradients = with_entries(gradients, np.where(by_row(gradients, undefined), 0.0, stored))
        if self.restoring:  # a round-off entry would mend any conflict, by a move of 1e16
            return without_round_off(gradients, self.x, self.values[which] + self.value)
        return gradients

    def shifted(self, values: Array, warm_start: tuple[Rows, Array] | None) -> "Model":
        """Return a model with the same gradients, and other values and warm start."""
        other = object.__new__(Model)
        other.__dict__ = self.__dict__ | {"values": values, "warm_start": warm_start}
        return other

    def follow(self, earlier: "Model", rows: Rows) -> Rows:
        """Return the rows here that continue `rows` of the model at a nearby point."""
        return self.pieces.follow(earlier.pieces, rows)
