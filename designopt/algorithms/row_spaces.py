"""What a family of matrices A_j can see, and the null space that they share."""

from collections.abc import Iterable

import numpy as np

from designopt._arrays import Array

# Below this share of the largest singular value, with columns of equal length, is round-off.
_RANK = 1e-13


def gram_root(blocks: Iterable[Array], size: int) -> Array:
    """Return a square R with R'R = sum of A'A over `blocks`, without squaring the conditioning."""
    held, height = [np.zeros((size, size))], 0
    for block in blocks:
        held.append(block)
        height += len(block)
        if height > 10 * size + 1000:
            held, height = [_triangle(held)], 0
    return _triangle(held)


def _triangle(blocks: list[Array]) -> Array:
    return np.asarray(np.linalg.qr(np.concatenate(blocks), mode="r"))


def split_space(root: Array) -> tuple[Array, Array]:
    """Return columns W for which ``root @ W`` is orthonormal, and a basis of the null space.

    The rank does not depend on the units of the variables. Each null vector is as long as the
    shortest combination of W, when every variable is measured by its effect on `root`.
    """
    lengths = np.linalg.norm(root, axis=0)
    lengths[lengths == 0] = lengths.max() or 1.0
    _, singular, axes = np.linalg.svd(root / lengths)
    rank = int((singular > _RANK * singular[0]).sum())
    axes = axes.T / lengths[:, None]
    return axes[:, :rank] / singular[:rank], axes[:, rank:] / (singular[0] or 1.0)
