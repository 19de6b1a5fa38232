"""The frequencies at which a system acts, read from its poles."""

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.response import continuous_poles, stability_margins

# Shares of the fastest pole. Round-off moves a simple pole by about eps, and a double one by its
# square root.
_AT_ZERO = 1e-14
ON_BOUNDARY = 1e-7


def pole_span(
    poles: Array, dt: float, others: tuple[float, ...] = ()
) -> tuple[float, float] | None:
    """Return the range of the poles' frequencies and of `others`, integrators left out."""
    roots = continuous_poles(poles, dt)
    sizes = np.minimum(np.abs(roots), 1 / dt if dt else np.inf)
    top = max(sizes.max(initial=0.0), 1 / dt if dt else 0.0, *others)
    kept = sizes > _AT_ZERO * top
    # Round-off scatters repeated integrators all around zero; truly slow poles lie to its left.
    slow = kept & (sizes <= ON_BOUNDARY * top)
    if (roots.real[slow] > -0.01 * sizes[slow]).any():
        kept &= ~slow
    sizes = np.concatenate([sizes[kept], others])
    if sizes.size:
        return float(sizes.min()), float(sizes.max())
    return (0.01 / dt, 1 / dt) if dt else None


def survey_grid(span: tuple[float, float], dt: float) -> Array:
    """Return frequencies that reach well beyond `span`, and miss round numbers."""
    low, high = span[0] / 97, min(span[1] * 31, np.pi / dt if dt else np.inf)
    return np.geomspace(low, high, int(10 * np.log10(high / low)))


def count_unstable(poles: Array, dt: float) -> int:
    """Count the poles that are clearly beyond the boundary of stability."""
    return int(np.sum(stability_margins(poles, dt) < -ON_BOUNDARY * np.abs(poles).max(initial=0.0)))
