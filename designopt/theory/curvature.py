"""Second derivatives of pieces by differences, with an estimate of their error."""

from collections.abc import Callable

import numpy as np

from designopt._arrays import EPS, Array

_RUNGS = 20


def hessians(
    values_at: Callable[[Array], Array], x: Array, axes: Array, reach: Array, magnitude: float
) -> tuple[Array, Array]:
    """Return ``axes.T @ F_j @ axes`` for each of some pieces, and the error of each entry.

    Only values are used, so an index point stays where it is. The step along each axis is at most
    `reach`; `magnitude` is the size of the terms in a value, and so of its round-off.
    """
    centre = values_at(x)

    def bend(step: Array) -> Array:
        return values_at(x + step) + values_at(x - step) - 2 * centre

    def estimate(steps: Array) -> Array:
        moves = (axes * steps).T
        own = [bend(move) for move in moves]
        found = np.empty((centre.size, steps.size, steps.size))
        for i, j in zip(*np.triu_indices(steps.size), strict=True):
            mixed = own[i] if i == j else (bend(moves[i] + moves[j]) - own[i] - own[j]) / 2
            found[:, i, j] = found[:, j, i] = mixed
        return found / np.outer(steps, steps)

    noise = 8 * EPS * magnitude
    with np.errstate(all="ignore"):
        pairs = zip(axes.T, reach, strict=True)
        steps = np.array([_best_step(bend, axis, most, noise) for axis, most in pairs])
        fine, coarse = estimate(steps), estimate(2 * steps)
        return (4 * fine - coarse) / 3, np.abs(fine - coarse) + noise / np.outer(steps, steps)


def _best_step(bend: Callable[[Array], Array], axis: Array, most: float, noise: float) -> float:
    """Double a tiny step for as long as round-off falls faster than truncation grows."""
    step = best = most / 2**_RUNGS
    least, fine = np.inf, bend(step * axis) / step**2
    for _ in range(_RUNGS):
        coarse = bend(2 * step * axis) / (2 * step) ** 2
        error = float(np.abs(fine - coarse).max()) + noise / step**2
        if error < least:
            best, least = step, error
        elif not error < 30 * least:
            break
        step, fine = 2 * step, coarse
    return best
