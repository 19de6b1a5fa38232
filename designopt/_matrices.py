"""Operations that take a dense array or a CSR matrix, and keep its kind."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from designopt._arrays import Array

Matrix: TypeAlias = Any  # an ndarray or a scipy.sparse.csr_array


def _sorted(matrix: Matrix) -> Matrix:
    """SciPy sorts a matrix in place when it likes, which would scramble one that shares indices."""
    matrix.sum_duplicates()
    return matrix


def entries(matrix: Matrix) -> Array:
    """Return the stored entries: the array itself, or a sparse matrix's data."""
    return matrix if isinstance(matrix, np.ndarray) else _sorted(matrix).data


def with_entries(matrix: Matrix, values: Array) -> Matrix:
    """Return a matrix that stores `values` in the places of `matrix`'s entries."""
    if isinstance(matrix, np.ndarray):
        return values
    other = scipy.sparse.csr_array((values, _sorted(matrix).indices, matrix.indptr), matrix.shape)
    other.has_canonical_format = True
    return other


def by_row(matrix: Matrix, vector: Array) -> Array:
    """Return one number for each row, arranged to broadcast against the `entries`."""
    if isinstance(matrix, np.ndarray):
        return vector[:, None]
    return vector.repeat(np.diff(_sorted(matrix).indptr))


def by_column(matrix: Matrix, vector: Array) -> Array:
    """Return one number for each column, arranged to broadcast against the `entries`."""
    return vector if isinstance(matrix, np.ndarray) else vector[_sorted(matrix).indices]


def over_rows(ufunc: np.ufunc, matrix: Matrix, values: Array, initial: float) -> Array:
    """Reduce `values`, which are arranged as the `entries` are, to one for each row."""
    if isinstance(matrix, np.ndarray):
        return ufunc.reduce(values, axis=1, initial=initial)
    reduced = np.full(matrix.shape[0], initial, float)
    ufunc.at(reduced, by_row(matrix, np.arange(matrix.shape[0])), values)
    return reduced


def over_columns(ufunc: np.ufunc, matrix: Matrix, values: Array, initial: float) -> Array:
    """Reduce `values`, which are arranged as the `entries` are, to one for each column."""
    if isinstance(matrix, np.ndarray):
        return ufunc.reduce(values, axis=0, initial=initial)
    reduced = np.full(matrix.shape[1], initial, float)
    ufunc.at(reduced, matrix.indices, values)
    return reduced


def column_maxima(matrix: Matrix) -> Array:
    """Return the largest magnitude in each column."""
    return over_columns(np.maximum, matrix, np.abs(entries(matrix)), 0.0)


def row_norms(matrix: Matrix) -> Array:
    """Return the Euclidean length of each row."""
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.vecdot(matrix, matrix))
    return np.sqrt(over_rows(np.add, matrix, entries(matrix) ** 2, 0.0))


def row_counts(matrix: Matrix) -> Array:
    """Return the number of nonzero entries in each row."""
    return over_rows(np.add, matrix, (entries(matrix) != 0).astype(float), 0.0)


def rows_times(matrix: Matrix, factors: Array) -> Matrix:
    """Return the matrix with each row multiplied by its factor."""
    return with_entries(matrix, entries(matrix) * by_row(matrix, factors))


def columns_times(matrix: Matrix, factors: Array) -> Matrix:
    """Return the matrix with each column multiplied by its factor."""
    return with_entries(matrix, entries(matrix) * by_column(matrix, factors))


def stacked(blocks: Sequence[Matrix]) -> Matrix:
    """Return the blocks one below the other; sparse if any of them is."""
    if all(isinstance(each, np.ndarray) for each in blocks):
        return np.concatenate(blocks)
    return scipy.sparse.vstack([as_sparse(each) for each in blocks], format="csr")


def as_dense(matrix: Matrix) -> Array:
    """Return an ndarray."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def as_sparse(matrix: Matrix) -> Matrix:
    """Return a CSR matrix."""
    return matrix if type(matrix) is scipy.sparse.csr_array else scipy.sparse.csr_array(matrix)


def diagonal(vector: Array) -> Matrix:
    """Return a diagonal CSR matrix that stores every entry of `vector`."""
    places = np.arange(vector.size + 1)
    return scipy.sparse.csr_array((vector, places[:-1], places), shape=(vector.size, vector.size))
