"""The user's phi(x, y) or phi(A x, y), called with its shapes checked."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from designopt._arrays import (
    Array,
    constant_matrix,
    jacobian_matrix,
    number_array,
    real_array,
    real_matrix,
)
from designopt.problems.context import Context
from designopt.problems.derivatives.differences import complex_step, differences

_VECTORISE = (
    "must be vectorised: take all m index points y at once, shape {shape}, and return shape "
    "({count},). {got}. Write it with NumPy operations{columns}, or wrap it: "
    "lambda x, y: np.array([f(x, point) for point in y])"
)


class Family:
    """A family of smooth functions of x, indexed by y."""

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
        self.proven = False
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
        if matrices is None:
            return None
        return real_matrix(matrices[index] if matrices.ndim == 3 else matrices)

    def values(self, x: Array, y: Array, matrices: Any) -> Array:
        """Return phi at the points `y`, shape (m,)."""
        try:
            given = self._raw(y, matrices, x)
        except (TypeError, ValueError, IndexError) as error:
            if self.proven or not self._takes_one_point(x, y, matrices):
                raise
            got = f"It works for one point, but for many it raised {error!r:.90}"
            raise TypeError(self._advice(y, got)) from error
        values = real_array(given, self.what)
        if values.shape != (len(y),):
            if values.shape not in ((len(y), 1), (1, len(y)), () if len(y) == 1 else None):
                raise ValueError(self._advice(y, f"It returned shape {values.shape}"))
            values = values.reshape(-1)
        self.proven = True
        return values

    def differentiate(
        self, x: Array, y: Array, matrices: Any, values: Array, context: Context
    ) -> tuple[Array, bool]:
        """Return the Jacobian by x, shape (m, n), and whether it is other than differences."""
        given = (
            self._jacobian(_argument(x, matrices), y.copy()) if callable(self._jacobian) else None
        )
        if given is None:
            if not self.use_complex_step:
                at = partial(self.values, y=y, matrices=matrices)
                return differences(at, x, values, context), False
            if np.iscomplexobj(matrices):
                raise ValueError("complex_step=True needs a real matrix, got a complex one")
            return complex_step(partial(self._raw, y, matrices), x, len(y), context), True
        context.njev += 1
        what = f"the jacobian of {self.name or 'the function'}"
        if matrices is None:
            jacobian = jacobian_matrix(given, (len(y), x.size), what)
            return jacobian.toarray() if scipy.sparse.issparse(jacobian) else jacobian.copy(), True
        outer = number_array(given, what)
        shape = len(y), matrices.shape[-2]
        if outer.shape != shape and (shape[1] > 1 or outer.shape != shape[:1]):
            raise ValueError(
                f"{what} must have shape {shape}, the derivative by z = A x at each index point, "
                f"got shape {outer.shape}"
            )
        outer = outer.reshape(shape).conj()
        chained = (outer[:, None] @ matrices)[:, 0] if matrices.ndim == 3 else outer @ matrices
        return chained.real, True

    def _raw(self, y: Array, matrices: Any, x: Array) -> Any:
        return self._values(_argument(x, matrices), y.copy())

    def _takes_one_point(self, x: Array, y: Array, matrices: Any) -> bool:
        single = matrices[0] if matrices is not None and matrices.ndim == 3 else matrices
        try:
            return np.size(self._raw(y[0], single, x)) == 1
        except (TypeError, ValueError, IndexError):
            return False

    def _advice(self, y: Array, got: str) -> str:
        columns = " (a coordinate is y[:, 0], not y[0])" if y.ndim == 2 else ""
        advice = _VECTORISE.format(shape=y.shape, count=len(y), got=got, columns=columns)
        return f"{self.what} {advice}"


def _argument(x: Array, matrices: Any) -> Array:
    if matrices is None:
        return x.copy()
    if matrices.ndim == 3:
        return (matrices.reshape(-1, x.size) @ x).reshape(matrices.shape[:2])
    return matrices @ x
