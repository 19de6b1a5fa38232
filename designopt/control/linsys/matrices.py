"""State-space matrices, and the few operations on them that tuning needs.

python-control's systems are too slow to build at every iterate, and its conversions depend on
whether slycot is installed, so inside this package a system is four arrays.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from designopt._arrays import Array


class Matrices(NamedTuple):
    """x' = a x + b u, y = c x + d u. The time base is kept elsewhere."""

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def static(cls, gain: Any) -> "Matrices":
        """Return a system without states."""
        d = np.atleast_2d(gain)
        return cls(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0)), d)

    @classmethod
    def unpacked(cls, packed: Array, states: int) -> "Matrices":
        """Undo `packed`."""
        top, bottom = packed[:states], packed[states:]
        return cls(top[:, :states], top[:, states:], bottom[:, :states], bottom[:, states:])

    def packed(self) -> Array:
        """Return [[a, b], [c, d]]."""
        top, bottom = np.concatenate([self.a, self.b], 1), np.concatenate([self.c, self.d], 1)
        return np.concatenate([top, bottom])

    def part(self, rows: Any, columns: Any) -> "Matrices":
        """Keep some outputs and inputs."""
        return Matrices(self.a, self.b[:, columns], self.c[rows], self.d[rows][:, columns])

    def transposed(self) -> "Matrices":
        """Return the dual system."""
        return Matrices(self.a.T, self.c.T, self.b.T, self.d.T)

    def at(self, points: Array) -> Array:
        """Evaluate at complex points, shape (N, outputs, inputs), by one LU factorisation each.

        This is the slowest way and the most accurate. A pole gives NaN.
        """
        size = len(self.a)
        response = np.empty((len(points), *self.d.shape), complex)
        batch = max(1, 1_000_000 // (size * size + 1))
        for start in range(0, len(points), batch):
            some = points[start : start + batch]
            try:
                states = np.linalg.solve(some[:, None, None] * np.eye(size) - self.a, self.b[None])
                response[start : start + batch] = self.c @ states + self.d
            except np.linalg.LinAlgError:
                singly = [self.at(point[None])[0] for point in some] if len(some) > 1 else np.nan
                response[start : start + batch] = singly
        return response


def diagonal(blocks: Sequence[Array]) -> Array:
    """As `scipy.linalg.block_diag` for 2-D arrays, at a tenth of its overhead."""
    shape = sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)
    joined = np.zeros(shape, np.result_type(float, *blocks))
    row = column = 0
    for block in blocks:
        joined[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return joined


def determinants(m: Array) -> Array:
    """Return the determinant of each matrix in a stack; LAPACK is slow on tiny ones."""
    if m.shape[1] > 2:
        return np.linalg.det(m)
    return m[:, 0, 0] * m[:, 1, 1] - m[:, 0, 1] * m[:, 1, 0] if m.shape[1] == 2 else m[:, 0, 0]


def inverses(m: Array) -> Array:
    """Return the inverse of each matrix in a stack, and no finite numbers for a singular one."""
    if m.shape[1] == 1:
        return 1 / m
    if m.shape[1] == 2:
        adjugate = m[:, ::-1, ::-1].transpose(0, 2, 1) * np.array([[1, -1], [-1, 1]])
        return adjugate / determinants(m)[:, None, None]
    try:
        return np.linalg.inv(m)
    except np.linalg.LinAlgError:
        return np.concatenate([inverses(one[None]) for one in m]) if len(m) > 1 else m * np.nan


def side_by_side(systems: Sequence[Matrices]) -> Matrices:
    """Join systems that share no signal."""
    return Matrices(*(diagonal(blocks) for blocks in zip(*systems, strict=True)))


def series(first: Matrices, second: Matrices) -> Matrices:
    """Feed the output of `first` to `second`."""
    coupling = second.b @ first.c
    a = diagonal([first.a, second.a]).astype(np.result_type(first.a, second.a, coupling))
    a[len(first.a) :, : len(first.a)] = coupling
    b = np.concatenate([first.b, second.b @ first.d])
    return Matrices(a, b, np.concatenate([second.d @ first.c, second.c], 1), second.d @ first.d)


def from_entries(entries: Sequence[Sequence[Matrices]]) -> Matrices:
    """Join a table of single-input single-output systems. Shared poles are not merged."""
    outputs, inputs = len(entries), len(entries[0])
    a, b, c, d = side_by_side([entry for row in entries for entry in row])
    spread, gather = np.tile(np.eye(inputs), (outputs, 1)), np.repeat(np.eye(outputs), inputs, 1)
    return Matrices(a, b @ spread, gather @ c, gather @ d @ spread)


def companion(numerator: Array, denominator: Array) -> Matrices:
    """Realise a proper ratio of polynomials, highest power first, in controllable form."""
    order = len(denominator) - 1
    padded = np.concatenate([np.zeros(order + 1 - len(numerator)), numerator]) / denominator[0]
    monic = denominator / denominator[0]
    a = np.eye(order, k=-1, dtype=monic.dtype)
    a[:1] = -monic[1:]
    return Matrices(
        a, np.eye(order, 1), (padded[1:] - padded[0] * monic[1:])[None], padded[None, :1]
    )


def balanced(system: Matrices) -> Matrices:
    """Rescale the states by powers of two, so that their units cost no accuracy."""
    a, b, c, d = system
    size = len(a)
    if not size:
        return system
    for _ in range(3):
        a, b, c = _rescaled(a, b, c, _balancing(a))
        # Inputs and outputs join in as one more state, whatever their own units.
        speed = np.abs(a).max() or 1.0
        bordered = np.zeros((size + 1, size + 1))
        bordered[:size, :size] = a - np.diag(np.diag(a))
        bordered[:size, size] = speed * _row_sizes(b)
        bordered[size, :size] = speed * _row_sizes(c.T)
        scales = _balancing(bordered)
        a, b, c = _rescaled(a, b, c, scales[:size] / scales[size])
    if b.any() and c.any():
        share = 2.0 ** np.round((np.log2(np.abs(c).max()) - np.log2(np.abs(b).max())) / 2)
        b, c = b * share, c / share
    return Matrices(a, b, c, d)


def _balancing(a: Array) -> Array:
    return scipy.linalg.lapack.dgebal(a, scale=1)[3]


def _rescaled(a: Array, b: Array, c: Array, scales: Array) -> tuple[Array, Array, Array]:
    return a * scales / scales[:, None], b / scales[:, None], c * scales


def _row_sizes(b: Array) -> Array:
    sizes = np.abs(b).max(axis=0, initial=0.0)
    return (np.abs(b) / np.where(sizes > 0, sizes, 1.0)).max(axis=1, initial=0.0)


def products(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices; matmul is slow on a long stack of tiny ones."""
    if left.shape[-1] > 3:
        return left @ right
    total = left[..., :1] * right[..., :1, :]
    for k in range(1, left.shape[-1]):
        total += left[..., k : k + 1] * right[..., k : k + 1, :]
    return total


def matvec(matrices: Array, vectors: Array) -> Array:
    """Return M v for stacks of matrices and vectors. NumPy has this only from 2.2 on."""
    return (matrices @ vectors[..., None])[..., 0]


def vecmat(vectors: Array, matrices: Array) -> Array:
    """Return v' M, with v conjugated, for stacks of vectors and matrices."""
    return (vectors.conj()[..., None, :] @ matrices)[..., 0, :]
