"""The frequencies at which a system acts, read from its poles."""

import numpy as np

from designopt._arrays import EPS, Array
from designopt.control.linsys.response import Factorised, continuous_poles, stability_margins

# Shares of the fastest pole. Conversions between forms of a model leave errors of many times eps
# in its coefficients, and a double pole moves by their square root.
_ROUND_OFF = 1e-11
ON_BOUNDARY = 1e-7
_MOST_REPEATED = 12
_UNSURE = 0.01  # a pole with this relative error may owe its whole size to round-off


def integrators(poles: Array, dt: float, size: float = 0.0) -> Array:
    """Mark the poles that are at s = 0, or z = 1, but for round-off in a matrix of this `size`.

    Round-off scatters k integrators by its k-th root, but changes the coefficients of their
    polynomial only by its own size. Poles that are truly slow change them by far more.
    """
    roots = poles - 1 if dt else poles
    roots = roots / (max(size, np.abs(roots).max(initial=0.0), bool(dt)) or 1.0)
    order, marked = np.argsort(np.abs(roots)), np.abs(roots) <= _ROUND_OFF
    for count in range(2, min(len(roots), _MOST_REPEATED) + 1):
        cluster = roots[order[:count]]
        if abs(cluster.sum()) <= _ROUND_OFF and np.abs(np.poly(cluster)[1:]).max() <= _ROUND_OFF:
            marked[order[:count]] = True
    return marked


def integrator_scatter(system: Factorised) -> float:
    """Return how far round-off can have moved the integrators that are not exactly at s = 0."""
    sizes = np.abs(system.poles)
    if not sizes.any():
        return 0.0
    moved = integrators(system.poles, 0.0, system.size) & (sizes > 0)
    # Beside a very fast pole, a slow one can look like an integrator and yet be accurate.
    if not moved.any() or not (moved := moved & (system.errors > _UNSURE * sizes)).any():
        return 0.0
    return float(max(sizes[moved].max(), system.size * EPS ** (1 / moved.sum())))


def pole_span(
    poles: Array, dt: float, others: tuple[float, ...] = (), size: float = 0.0
) -> tuple[float, float] | None:
    """Return the range of the poles' frequencies and of `others`, `integrators` left out."""
    moving = poles[~integrators(poles, dt, max((size, *others)) if not dt else size)]
    sizes = np.minimum(np.abs(continuous_poles(moving, dt)), 1 / dt if dt else np.inf)
    sizes = np.concatenate([sizes, others])
    if sizes.size:
        return float(sizes.min()), float(sizes.max())
    return (0.01 / dt, 1 / dt) if dt else None


def survey_grid(span: tuple[float, float], dt: float) -> Array:
    """Return frequencies that reach well beyond `span`, and miss round numbers."""
    low, high = span[0] / 97, min(span[1] * 31, np.pi / dt if dt else np.inf)
    return np.geomspace(low, high, int(10 * np.log10(high / low)))


def count_unstable(poles: Array, dt: float, size: float = 0.0) -> int:
    """Count the poles that are clearly beyond the boundary of stability."""
    beyond = stability_margins(poles, dt) < -ON_BOUNDARY * np.abs(poles).max(initial=0.0)
    return int(np.sum(beyond & ~integrators(poles, dt, size)))
