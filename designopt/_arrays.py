"""Turn what users write into float arrays, or say what is wrong with it."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = NDArray[np.intp]

EPS = float(np.finfo(float).eps)
TINY = 1e-300
GOLDEN = (5**0.5 - 1) / 2

MAX_VARIABLES = 1_000_000
MAX_DENSE_VARIABLES = 10_000
MAX_DENSE_ENTRIES = 1_000_000_000


def largest(vector: Array) -> float:
    """Return ``vector.max()``, NaN included, at a third of its cost on short vectors."""
    return float(vector[vector.argmax()])


def representatives(values: Array, number: int) -> Rows:
    """Return about `number` rows, sorted: a third the largest, the rest spread over all."""
    if values.size <= number:
        return (values > -np.inf).nonzero()[0]
    chosen = np.zeros(values.size, bool)
    chosen[values.argpartition(-(number // 3))[-(number // 3) :]] = True
    # Multiples of the golden ratio do not fall into step with a pattern in the rows.
    chosen[(np.arange(2 * number // 3) * GOLDEN % 1 * values.size).astype(np.intp)] = True
    rows = chosen.nonzero()[0]
    return rows[values[rows] > -np.inf]


def irregular(size: int, pattern: int = 0) -> Array:
    """Return a direction that shares no symmetry of a problem; each `pattern` gives another."""
    places = np.arange(1, size + 1) + 7 * pattern
    signs = np.where(places**2 * 2**0.5 % 1 < 0.4, -1.0, 1.0)
    return signs * (0.5 + places * GOLDEN % 1 / 2)


def real_array(value: Any, what: str, *, copy: bool = True) -> Array:
    """Return `value` as a float array of any shape; `what` names it in errors."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy() if copy else value
    if value is None:
        raise TypeError(f"{what} must be real numbers, got None")
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, float)), np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{what} must be a rectangular array of numbers, got items of different lengths"
        ) from error
    if array.dtype.kind == "c":
        raise TypeError(f"{what} must be real, got complex numbers; take abs() or .real")
    if array.dtype.kind in "biufO":
        try:
            return array.astype(float)
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{what} must be real numbers, got {value!r:.60}")


def real_vector(value: Any, what: str) -> Array:
    """Return a copy of `value` as a non-empty vector. Scalars, rows and columns are accepted."""
    array = real_array(value, what)
    if array.ndim != 1:
        if array.size and array.size != max(array.shape, default=1):
            raise ValueError(f"{what} must be a number or a vector, got shape {array.shape}")
        array = array.reshape(-1)
    if not array.size:
        raise ValueError(f"{what} must hold at least one number, got none")
    return array


def finite_vector(value: Any, what: str) -> Array:
    """As `real_vector`, and refuse NaN and infinities."""
    vector = real_vector(value, what)
    if not np.isfinite(vector).all():
        index = int(np.argmin(np.isfinite(vector)))
        raise ValueError(f"{what} must be finite, got {vector[index]} at index {index}")
    return vector


def variables(value: Any, what: str) -> Array:
    """As `finite_vector`, and refuse more variables than the stated limit."""
    vector = finite_vector(value, what)
    if vector.size > MAX_VARIABLES:
        raise ValueError(
            f"{what} must have at most {MAX_VARIABLES:,} variables, got {vector.size:,}"
        )
    return vector


def jacobian_matrix(value: Any, shape: tuple[int, int], what: str) -> Any:
    """Return a dense or CSR matrix of the given shape, without copying a float array."""
    if type(value) is not np.ndarray and scipy.sparse.issparse(value):
        if value.dtype.kind == "c":
            raise TypeError(f"{what} must be real, got complex numbers; take .real")
        matrix = scipy.sparse.csr_array(value, dtype=float)
        if not matrix.has_canonical_format:  # entries are treated one by one
            matrix = matrix.copy()
            matrix.sum_duplicates()
    else:
        matrix = real_array(value, what, copy=False)
    if matrix.shape == shape:
        return matrix
    size = shape[0] * shape[1]
    if 1 in shape and matrix.shape in ((size,), (size, 1), (1, size), () if size == 1 else None):
        return matrix.reshape(shape)
    hint = "; transpose it" if matrix.shape == shape[::-1] else ""
    raise ValueError(
        f"{what} must have shape {shape}, one row per value and one column per variable, "
        f"got shape {matrix.shape}{hint}"
    )


def require_dense_size(rows: int, columns: int, what: str) -> None:
    """Refuse a dense matrix beyond the stated limit, before it is allocated."""
    if rows * columns > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"{what} would be a dense {rows:,} x {columns:,} matrix, "
            f"and the limit is {MAX_DENSE_ENTRIES:,} entries"
        )


def require_dense_variables(count: int) -> None:
    """Refuse more variables than dense algebra can handle, before its matrices are allocated."""
    if count > MAX_DENSE_VARIABLES:
        raise ValueError(
            f"x0 must have at most {MAX_DENSE_VARIABLES:,} variables, got {count:,}; more need "
            "sparse Jacobians or a jac_sparsity, and the default algorithm or TrustRegion"
        )


def require_callable(value: Any, what: str, *, optional: bool = False) -> None:
    """Refuse an argument that cannot be called."""
    if not (callable(value) or (optional and value is None)):
        expected = "a callable or None" if optional else "a callable"
        raise TypeError(f"{what} must be {expected}, got {value!r:.60}")


def given_derivative(derivative: Any, what: str, *arguments: Any) -> Any:
    """Call a derivative that was passed to a factory; None, for differences, only if none was."""
    if derivative is None:
        return None
    if (value := derivative(*arguments)) is None:
        raise TypeError(f"{what} must return an array, got None")
    return value


def number_array(value: Any, what: str) -> Array:
    """As `real_array`, but complex numbers are kept."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if np.iscomplexobj(value) if hasattr(value, "dtype") else _holds_complex(value):
        return np.array(value, complex)
    return real_array(value, what)


def _holds_complex(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_complex, value))
    return bool(np.iscomplexobj(value))


def constant_matrix(value: Any, what: str) -> Any:
    """Return a finite, dense or CSR copy of a matrix. A vector is read as one row."""
    if scipy.sparse.issparse(value):
        matrix = scipy.sparse.csr_array(value, dtype=np.result_type(value.dtype, float), copy=True)
        entries = matrix.data
    else:
        matrix = entries = np.atleast_2d(number_array(value, what))
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{what} must be a matrix of shape (l, n), got shape {matrix.shape}")
    if not np.isfinite(entries).all():
        raise ValueError(f"{what} must be finite, got NaN or inf")
    return matrix


def real_matrix(matrix: Any) -> Array:
    """Return a dense real matrix; a complex one becomes its real part above its imaginary part."""
    dense = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    return np.concatenate((dense.real, dense.imag)) if dense.dtype.kind == "c" else dense
