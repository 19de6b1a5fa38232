"""Counting closed-loop poles from the phase of det(I + G K)."""

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.response import points


def pole_phase(omega: Array, poles: Array, dt: float) -> Array:
    """Return the phase of the product of s - p, or of 1 - p / z, less its value at the far end.

    det(I + G K) times this product is the characteristic function, which has no poles to pass
    around. The far end is infinite frequency, or z = -1.
    """
    s = points(omega, dt)
    if dt:
        outside = np.abs(poles) > 1
        phases = np.angle(1 - poles[~outside, None] / s).sum(axis=0)
        phases += np.angle(1 - s / poles[outside, None]).sum(axis=0)
        return phases + outside.sum() * (np.pi - omega * dt)
    side = np.where(poles.real > 0, -1, 1)[:, None]
    return (np.angle(side * (s - poles[:, None])) - side * np.pi / 2).sum(axis=0)


def phase_steps(phases: Array) -> Array:
    """Return the differences of successive phases, each taken the short way round."""
    return (np.diff(phases) + np.pi) % (2 * np.pi) - np.pi


def unstable_zeros(phases: Array, last: Array | float, poles: int, dt: float) -> float:
    """Count the closed-loop poles beyond the boundary; NaN if there may be one on it at zero.

    `phases` are those of the characteristic function from nearly zero frequency up to a point
    beyond which the loop gain stays below one, and `last` is the phase still to be lost there.
    `poles` is the number of open-loop poles that went into `pole_phase`.
    """
    start = (phases[0] + np.pi / 2 + (0 if dt else poles * np.pi / 2)) % np.pi - np.pi / 2
    if not abs(start) < np.pi / 4:
        return np.nan
    turned = start + phase_steps(phases).sum() - last
    return float(np.rint((0 if dt else poles / 2) - turned / np.pi))


def remaining_phase(difference: Array) -> float:
    """Return the phase of det(I + G K) that unwinds as a loop gain below one dies away."""
    return float(np.angle(np.linalg.eigvals(difference)).sum())
