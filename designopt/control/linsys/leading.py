"""The largest singular values of large matrices that are known only by their products."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from designopt._arrays import EPS, Array, Rows

# Multiplies the rows of (len(which), k, columns) by T' T, for the matrices at the positions `which`
Gram: TypeAlias = Callable[[Rows, Array], Array]

_MOST_VECTORS = 60  # in a Krylov space; what has not converged by then is nearly a repeated value
_ACCURATE = 1e-11  # the growth of a square in one step, below which the highest has converged
_LOOSER = 1e-3  # times the squared shortfall: what is added to that for the lower ones


def generic_vectors(count: int, size: int) -> Array:
    """Return fixed real vectors that no symmetry of a plant makes orthogonal to anything."""
    return np.random.default_rng(0).standard_normal((count, size)) / np.sqrt(size)


def leading_singular(gram: Gram, starts: Array) -> tuple[Array, Array]:
    """Return k singular values of each of N matrices, in falling order, and their right vectors.

    This is the block Lanczos method from `starts`, shape (N, k, columns), on all the matrices at
    once. The values are lower bounds, and the closer the nearer they are to the highest of all.
    """
    count, width, size = starts.shape
    squares, vectors = np.zeros((count, width)), np.empty(starts.shape, complex)
    most = max(min(_MOST_VECTORS, size) // width, 1) * width
    which, block = np.arange(count), _orthonormal(starts + 0j)
    basis, projected = block, np.zeros((count, 0, 0), complex)
    while True:
        images, used = gram(which, block), basis.shape[1]
        shares = (images.conj() @ basis.mT).conj()
        earlier, projected = projected, np.zeros((len(which), used, used), complex)
        projected[:, :-width, :-width], projected[:, -width:] = earlier, shares.conj()
        if not np.isfinite(shares).all():
            return squares + np.nan, vectors
        found = np.linalg.eigvalsh(projected)[:, : -width - 1 : -1]
        growth, squares[which] = found - squares[which], found
        top = squares.max() or 1.0
        allowed = top * (_ACCURATE + _LOOSER * (1 - found / top) ** 2)
        done = (growth <= allowed).all(axis=1) & (used > 2 * width) | (used == most)
        if done.any():
            mixtures = np.linalg.eigh(projected[done])[1][:, :, : -width - 1 : -1]
            vectors[which[done]] = mixtures.mT @ basis[done]
            if done.all():
                return np.sqrt(np.abs(squares)), vectors
            which, basis, projected, images, shares = (
                each[~done] for each in (which, basis, projected, images, shares)
            )
        # Where the space is invariant, as for a matrix of low rank, the trace keeps it growing.
        trace = (
            1e3 * EPS * np.exp(1j * np.outer(np.arange(used, used + width), np.arange(size) ** 2))
        )
        block = (images - shares @ basis) / top + trace
        for _ in range(2):
            block = _orthonormal(block - (block.conj() @ basis.mT).conj() @ basis)
        basis = np.concatenate([basis, block], axis=1)


def _orthonormal(rows: Array) -> Array:
    if rows.shape[1] == 1:
        return rows / np.sqrt(np.vecdot(rows, rows).real)[..., None]
    return np.linalg.qr(rows.mT)[0].mT
