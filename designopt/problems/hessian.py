"""The Hessian of stacked pieces."""

from designopt._arrays import Array, Rows
from designopt.problems.base import Pieces
from designopt.problems.maximum import Stacked


def summed_hessian(pieces: Pieces, rows: Rows, weights: Array) -> Array | None:
    """Sum `Pieces.hessian` over the parts that `rows` touch."""
    if not isinstance(pieces, Stacked):
        return pieces.hessian(rows, weights)
    total = None
    for index, where, own in pieces.split(rows):
        if (part := summed_hessian(pieces.parts[index], own, weights[where])) is None:
            return None
        total = part if total is None else total + part
    return total
