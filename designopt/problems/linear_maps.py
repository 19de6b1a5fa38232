"""The matrices and offsets of a composite function, stacked so that one product serves all."""

from typing import Any

import numpy as np
import scipy.sparse

from designopt._arrays import Array, Rows, constant_matrix, number_array
from designopt._matrices import Matrix


class LinearMaps:
    """x -> (A_j x + b_j for each j). `height` is 0 if the A_j differ in height."""

    def __init__(self, matrices: Any, offsets: Any) -> None:
        if isinstance(matrices, np.ndarray) and matrices.dtype != object:
            if matrices.ndim != 3 or not matrices.size:
                raise ValueError(
                    f"matrices must have shape (p, l, n) or be a list of matrices, "
                    f"got shape {matrices.shape}"
                )
            self.stacked = constant_matrix(matrices.reshape(-1, matrices.shape[2]), "matrices")
            heights = np.full(len(matrices), matrices.shape[1])
        else:
            blocks = _blocks(matrices)
            sparse = any(map(scipy.sparse.issparse, blocks))
            if sparse:
                self.stacked = scipy.sparse.vstack([*map(scipy.sparse.csr_array, blocks)], "csr")
            else:
                self.stacked = np.concatenate(blocks)
            heights = np.array([block.shape[0] for block in blocks])
        self.count = heights.size
        self.height = int(heights[0]) if (heights == heights[0]).all() else 0
        self.starts = np.append(0, heights.cumsum())
        self.offsets = 0.0 if offsets is None else self.joined(offsets, "offsets")
        if not np.isfinite(self.offsets).all():
            raise ValueError("offsets must be finite, got NaN or inf")
        self.is_complex = self.stacked.dtype.kind == "c" or np.iscomplexobj(self.offsets)

    def for_variables(self, count: int) -> "LinearMaps":
        """Return `self`, after checking that the matrices take `count` variables."""
        if self.stacked.shape[1] != count:
            raise ValueError(
                f"matrices must have {count} columns, one for each variable in x, "
                f"got {self.stacked.shape[1]}"
            )
        return self

    def images(self, x: Array) -> Any:
        """Return every A_j x + b_j: shape (p, l), or a list if the heights differ."""
        z = self.stacked @ x + self.offsets
        return z.reshape(self.count, -1) if self.height else np.split(z, self.starts[1:-1])

    def joined(self, vectors: Any, what: str) -> Array:
        """Return one vector for each matrix, end to end, after checking their lengths."""
        if self.height and not isinstance(vectors, list | tuple):
            array = number_array(vectors, what)
            shape = self.count, self.height
            if array.shape != shape and (1 not in shape or array.shape != (max(shape),)):
                raise ValueError(f"{what} must have shape {shape}, got shape {array.shape}")
            return array.reshape(-1)
        parts = [number_array(each, what).reshape(-1) for each in vectors]
        lengths, heights = [each.size for each in parts], np.diff(self.starts).tolist()
        if lengths != heights:
            raise ValueError(
                f"{what} must hold one vector for each matrix, of lengths {heights!s:.60}, "
                f"got lengths {lengths!s:.60}"
            )
        return np.concatenate(parts)

    def block(self, row: int) -> Any:
        """Return A_j."""
        return self.stacked[self.starts[row] : self.starts[row + 1]]

    def chain(self, outer: Array, rows: Rows) -> Matrix:
        """Return A_j' grad g_j for some j, sparse if the A_j are, from the joined `outer`."""
        if self.height and isinstance(self.stacked, np.ndarray):
            blocks = self.stacked.reshape(self.count, self.height, -1)[rows]
            return (outer.reshape(self.count, 1, -1)[rows].conj() @ blocks)[:, 0].real
        spread = scipy.sparse.csr_array((outer.conj(), np.arange(outer.size), self.starts))
        return (spread[rows] @ self.stacked).real

    def slopes(self, outer: Array, step: Array) -> Array:
        """Return every piece's derivative along `step`."""
        return np.add.reduceat((outer.conj() * (self.stacked @ step)).real, self.starts[:-1])


def _blocks(matrices: Any) -> list[Any]:
    if scipy.sparse.issparse(matrices) or not np.iterable(matrices):
        raise TypeError(
            f"matrices must have shape (p, l, n) or be a list of matrices, got {matrices!r:.60}"
        )
    blocks = [constant_matrix(each, f"matrices[{j}]") for j, each in enumerate(matrices)]
    if not blocks:
        raise ValueError("matrices must hold at least one matrix, got none")
    for j, block in enumerate(blocks):
        if block.shape[1] != blocks[0].shape[1]:
            raise ValueError(
                f"matrices[{j}] must have {blocks[0].shape[1]} columns, as matrices[0] has, "
                f"got shape {block.shape}"
            )
    return blocks
