"""The user's phi(x, y) or phi(A x, y), called with its shapes checked."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from designopt._arrays import (
    EPS,
    Array,
    Rows,
    constant_matrix,
    jacobian_matrix,
    number_array,
    real_array,
    real_matrix,
)
from designopt.problems.context import Context, count_call
from designopt.problems.derivatives.differences import complex_step, differences

_ROUND_OFF = 20 * EPS  # of a value
_VECTORISE = (
    "must be vectorised: take all m index points y at once, shape {shape}, and return shape "
    "({count},), or ({count}, k) for k pieces at each point. {got}. Write it with NumPy "
    "operations{columns}, or pass vectorized=False, which is like "
    "lambda x, y: np.array([f(x, point) for point in y])"
)


class Family:
    """A family of smooth functions of x, indexed by y and by the number of a piece."""

    vectorized = True

    def __init__(
        self,
        values: Callable[[Array, Array], Any],
        jacobian: Callable[[Array, Array], Any],
        matrix: Any,
        use_complex_step: bool,
        name: str | None,
        variables: int,
    ) -> None:
        self._values, self._jacobian = values, jacobian
        self.use_complex_step, self.name, self.variables = use_complex_step, name, variables
        self.what = f"the values of {name or 'the function'}"
        self.count = 0  # of pieces at each point; 0 until the first call has returned
        if matrix is not None and not callable(matrix):
            matrix = constant_matrix(matrix, "matrix")
            if matrix.shape[1] != variables:
                raise ValueError(
                    f"matrix must have {variables} columns, one for each variable, "
                    f"got shape {matrix.shape}"
                )
        self._matrix = matrix

    def matrices(self, y: Array) -> Any:
        """Return None, the constant A, or A at each point of `y`, shape (m, l, n)."""
        if not callable(self._matrix):
            return self._matrix
        matrices = number_array(self._matrix(y.copy()), "matrix(y)")
        if matrices.ndim != 3 or matrices.shape[::2] != (len(y), self.variables):
            raise ValueError(
                f"matrix(y) must have shape ({len(y)}, l, {self.variables}), one matrix for each "
                f"index point, got shape {matrices.shape}"
            )
        return matrices

    def matrix(self, matrices: Any, index: int) -> Array | None:
        """Return the real A of one point, given what `matrices` returned."""
        return None if matrices is None else real_matrix(self.part(matrices, index))

    @staticmethod
    def part(matrices: Any, points: Any) -> Any:
        """Return what `matrices` would have returned for some of its points."""
        return matrices[points] if matrices is not None and matrices.ndim == 3 else matrices

    def values(self, x: Array, y: Array, matrices: Any) -> Array:
        """Return phi at the points `y`, shape (m, k)."""
        try:
            given = self._raw(y, matrices, x)
        except (TypeError, ValueError, IndexError) as error:
            if self.count or not self._size_for(x, y, matrices, 0):
                raise
            got = f"It works for one point, but for many it raised {error!r:.90}"
            raise TypeError(self._advice(y, got)) from error
        values = real_array(given, self.what)
        shape = values.shape
        if shape in ((len(y),), (1, len(y))) or (not shape and len(y) == 1):
            values = values.reshape(-1, 1)
        elif len(shape) != 2 or shape[0] != len(y) or not shape[1]:
            raise ValueError(self._advice(y, f"It returned shape {shape}"))
        elif not self.count and shape[1] == len(y) and self._is_broadcast(x, y, matrices):
            raise ValueError(
                self._advice(y, f"It returned shape {shape}, but k was 1 in another call")
            )
        if values.shape[1] != self.count:
            if self.count:
                got = f"It returned shape {shape}, but k was {self.count} in another call"
                raise ValueError(self._advice(y, got))
            self.count = values.shape[1]
        return values

    def counted_values(self, x: Array, y: Array, matrices: Any, context: Context) -> Array:
        """Return `values`, if the run's budget allows. `matrices` are None if not yet known."""
        count_call(context, len(y))
        return self.values(x, y, self.matrices(y) if matrices is None else matrices)

    def selected(self, x: Array, y: Array, matrices: Any, entries: Rows | slice) -> Array:
        """Return some `entries` of the flattened values."""
        return self.values(x, y, matrices).reshape(-1)[entries]

    def differentiate(
        self, x: Array, y: Array, matrices: Any, entries: Rows | slice, values: Array,
        context: Context,
    ) -> tuple[Array, bool]:  # fmt: skip
        """Return the gradients by x of `entries`, and whether they are other than differences.

        `entries` are positions in the flattened (m, k) values, and `values` holds theirs.
        """
        if (given := self._given_gradients(x, y, matrices, context)) is not None:
            return given[entries], True
        if not self.use_complex_step:
            slopes = self._differences(x, y, matrices, entries, values, context)
            return _without_round_off(slopes, values, context), False
        if np.iscomplexobj(matrices):
            raise ValueError("complex_step=True needs a real matrix, got a complex one")
        at = self._varied_complex(y, matrices, context)
        return complex_step(at, x, len(y) * self.count, context, points=len(y))[entries], True

    def _given_gradients(self, x: Array, y: Array, matrices: Any, context: Context) -> Array | None:
        """Return the gradients from the user's `jacobian`, shape (m k, n), if there is one."""
        if not callable(self._jacobian):
            return None
        if (given := self._jacobian(argument(x, matrices), y.copy())) is None:
            return None
        context.njev += 1
        return self._gradients(given, len(y), matrices)

    def _differences(
        self, x: Array, y: Array, matrices: Any, entries: Rows | slice, values: Array,
        context: Context,
    ) -> Array:  # fmt: skip
        at = partial(self.selected, y=y, matrices=matrices, entries=entries)
        return differences(at, x, values, context, points=len(y))

    def _varied_complex(self, y: Array, matrices: Any, context: Context) -> Any:
        """Return all the values as a function of a complex x."""
        return partial(self._raw, y, matrices)

    def _is_broadcast(self, x: Array, y: Array, matrices: Any) -> bool:
        """Whether a column was broadcast against a row, so that k follows the number of points."""
        return self._size_for(x, y, matrices, slice(1)) == 1

    def _gradients(self, given: Any, points: int, matrices: Any) -> Array:
        """Return the gradients by x, shape (m k, n), from what the user's `jacobian` returned."""
        what = f"the jacobian of {self.name or 'the function'}"
        if matrices is None and self.count == 1 and np.ndim(given) < 3:
            jacobian = jacobian_matrix(given, (points, self.variables), what)
            return jacobian.toarray() if scipy.sparse.issparse(jacobian) else jacobian.copy()
        if matrices is None:
            outer, width, meaning = real_array(given, what), self.variables, "x"
        else:
            outer, width, meaning = number_array(given, what), matrices.shape[-2], "z = A x"
        shape: tuple[int, ...] = points, self.count, width
        # An axis of length 1 may be left out, except for that of the points.
        shapes = {shape, (points, *(length for length in shape[1:] if length > 1))}
        if self.count == 1:
            shapes.add(shape := (points, width))
        if outer.shape not in shapes:
            raise ValueError(
                f"{what} must have shape {shape}, the derivative by {meaning} at each index point, "
                f"got shape {outer.shape}"
            )
        if matrices is None:
            return outer.reshape(-1, width)
        outer = outer.reshape((points, -1, width) if matrices.ndim == 3 else (-1, width))
        return (outer.conj() @ matrices).real.reshape(-1, self.variables)

    def _raw(self, y: Array, matrices: Any, x: Array) -> Any:
        return self._values(argument(x, matrices), y.copy())

    def _size_for(self, x: Array, y: Array, matrices: Any, point: int | slice) -> int:
        """Return how many values one point gives, or 0 if the function raises."""
        try:
            return np.size(self._raw(y[point], self.part(matrices, point), x))
        except (TypeError, ValueError, IndexError):
            return 0

    def _advice(self, y: Array, got: str) -> str:
        columns = " (a coordinate is y[:, 0], not y[0])" if y.ndim == 2 else ""
        advice = _VECTORISE.format(shape=y.shape, count=len(y), got=got, columns=columns)
        return f"{self.what} {advice}"


def _without_round_off(slopes: Array, values: Array, context: Context) -> Array:
    """Set to zero the gradient of each piece that differences moved only by round-off.

    A tolerance may put a floor under the worst case that no x lowers. Steps that suit the other
    pieces would give it a slope, which no real step could confirm.
    """
    if (steps := context.memory["differences"].used).any():
        slopes[(np.abs(slopes) * steps).max(axis=1) <= _ROUND_OFF * np.abs(values)] = 0.0
    return slopes


def piece_name(name: str | None, piece: int, count: int) -> str | None:
    """Return what reports call one of the `count` pieces of the function `name`."""
    if count == 1:
        return name
    return f"{name}[{piece}]" if name else f"piece {piece}"


def argument(x: Array, matrices: Any) -> Array:
    """Return what the user's function receives for `x`: a copy, or A x."""
    if matrices is None:
        return x.copy()
    if matrices.ndim == 3:
        return (matrices.reshape(-1, x.size) @ x).reshape(matrices.shape[:2])
    return matrices @ x
