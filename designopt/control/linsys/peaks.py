"""The peaks of the largest singular value over frequency."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices, balanced
from designopt.control.linsys.response import INFINITE, gains, high_gains
from designopt.problems.search.parabolas import polished_peaks, summits

Curve: TypeAlias = Callable[[Array], Array]  # frequencies to matrices, shape (N, outputs, inputs)
Band: TypeAlias = tuple[float, float]

# Peaks lower than this share of the highest cannot matter to the next step.
_RELEVANT = 0.4
# Intervals above this share of it, and wider than this ratio, are divided.
_NEAR_TOP, _WIDE = 0.75, 1.25
_POLISHED = 0.9  # a ripple that cannot reach this share does not bind after the next step
_SHARES = np.array([0.25, 0.5, 0.75])
_MANY_STATES = 60  # from which the QZ algorithm costs more than a change to continuous time
_INVERTIBLE = 1e-4  # between the level and a gain of d; closer, the Hamiltonian loses four digits


def whole_band(dt: float) -> Band:
    """Return all frequencies."""
    return 0.0, np.pi / dt if dt else INFINITE


def within(omega: Array, band: Band) -> Array:
    """Sort the frequencies inside the band, and add its ends."""
    low, high = band
    inside = omega[(omega > low * (1 + 1e-12)) & (omega < high * (1 - 1e-12))]
    ends = [low, high]
    if high > low:
        # A point just inside an end shows whether the curve still rises there.
        ends.append(low + (inside.min(initial=high) - low) * (1e-3 if low else 0.1))
        if high < INFINITE:
            ends.append(high - (high - inside.max(initial=low)) * 1e-2)
    omega = np.concatenate([inside, ends, [np.inf]])
    omega.sort()  # np.unique would take twice as long
    return omega[:-1][omega[1:] > omega[:-1]]


def gains_on_grid(curve: Curve, grid: Array, subdivide: bool) -> tuple[Array, Array]:
    """Return a grid and the gain on it, with more points where the gain is near its highest.

    Tuning flattens a response, and low humps then hide between the points of a coarse grid.
    """
    values = high_gains(curve(grid), _RELEVANT)
    if not subdivide:
        return grid, values
    high = values > _NEAR_TOP * values.max()
    low, next_ = grid[1:-2], grid[2:-1]
    wide = np.flatnonzero((high[1:-2] | high[2:-1]) & (next_ > _WIDE * low))
    if not wide.size:
        return grid, values
    extra = (low[wide, None] * (next_[wide, None] / low[wide, None]) ** _SHARES).ravel()
    grid, values = np.concatenate([grid, extra]), np.concatenate([values, gains(curve(extra))])
    order = grid.argsort()
    return grid[order], values[order]


def find_peaks(
    curve: Curve,
    grid: Array,
    values: Array,
    tolerance: float,
    most: int,
    resolution: float | None,
    *,
    quick: bool = False,
) -> Array:
    """Return the frequencies of the `most` highest peaks, given the gain on a sorted grid.

    Heights are right to the relative `tolerance` wherever the grid is finer than `resolution`; None
    keeps to the grid throughout. There are no peaks if the curve is not finite. A `quick` search
    leaves the low peaks of a delay's ripple on the grid.
    """
    top = values.max()
    if not 0 < top < np.inf:
        return grid[: int(top == 0)]
    starts = summits(values)
    starts = starts[values[starts] >= _RELEVANT * top]
    if len(starts) > most:
        starts = np.sort(starts[np.argsort(values[starts])[-most:]])
    if resolution is None:
        return grid[starts]

    # Near a resonance 1 / gain^2 is a parabola.
    def height(gain: Array) -> Array:
        return -1 / ((gain / top) ** 2 + 1e-6)

    finite = len(grid) - int(grid[-1] == INFINITE)
    found, inner = grid[starts], (starts > 0) & (starts < finite - 1)
    if resolution < np.inf:
        inner[inner] = grid[starts[inner] + 1] - grid[starts[inner] - 1] <= resolution
        if quick:  # a delay's ripple has many low summits
            lower = np.minimum(values[starts[inner] + 1], values[starts[inner] - 1])
            inner[inner] = 2 * values[starts[inner]] - lower > _POLISHED * top
    if inner.any():
        found[inner] = polished_peaks(
            lambda omega: height(gains(curve(omega))),
            grid,
            height(values),
            starts[inner],
            tolerance,
        )
    return found


def crossings(system: Matrices, dt: float, level: float) -> Array:
    """Return frequencies that include all those where a singular value equals `level`.

    These are the eigenvalues of a Hamiltonian matrix, or symplectic pencil, that lie on the axis.
    Round-off moves them off it when the response is flat, so the near ones are returned too.
    """
    a, b, c, d = balanced(system._replace(c=system.c / level, d=system.d / level))
    (outputs, inputs), size = d.shape, len(a)
    if not size:
        return np.zeros(0)
    if dt and size >= _MANY_STATES and (image := _cayley(Matrices(a, b, c, d))) is not None:
        return 2 * np.arctan(crossings(image, 0.0, 1.0)) / dt
    speed = 1.0 if dt else np.abs(a).max() or 1.0
    a, b, c = a / speed, b / np.sqrt(speed), c / np.sqrt(speed)
    # Unknowns: state and costate, then input and output.
    drive, sense = scipy.linalg.block_diag(b, -c.T), scipy.linalg.block_diag(c, b.T)
    through = np.block([[d, -np.eye(outputs)], [-np.eye(inputs), d.T]])
    if not dt and abs(np.linalg.svd(d, compute_uv=False) - 1).min() > _INVERTIBLE:
        hamiltonian = scipy.linalg.block_diag(a, -a.T) - drive @ np.linalg.solve(through, sense)
        roots = np.linalg.eigvals(hamiltonian)
    else:
        pencil = np.block([[scipy.linalg.block_diag(a, -a.T), drive], [sense, through]])
        mass = np.diag(np.arange(len(pencil)) < 2 * size).astype(float)
        if dt:
            costate = slice(size, 2 * size)
            mass[costate] = -pencil[costate]
            pencil[costate] = np.eye(len(pencil))[costate]
        with np.errstate(all="ignore"):
            roots = scipy.linalg.eigvals(pencil, mass)
            roots = np.log(roots) / dt if dt else roots
    roots = roots[np.isfinite(roots)]
    return speed * roots.imag[roots.imag > 5 * np.abs(roots.real)]


def _cayley(system: Matrices) -> Matrices | None:
    """Return a discrete system in w = (z - 1) / (z + 1), unless that would lose digits."""
    a, b, c, d = system
    shifted = a + np.eye(len(a))
    try:
        inverse = np.linalg.inv(shifted)
    except np.linalg.LinAlgError:
        return None
    if not np.linalg.norm(shifted, 1) * np.linalg.norm(inverse, 1) < 1 / _INVERTIBLE:
        return None
    through = inverse @ b
    return Matrices(inverse @ (a - np.eye(len(a))), through, 2 * c @ inverse, d - c @ through)


def highest(
    curve: Curve,
    grid: Array,
    system: Matrices | None,
    dt: float,
    resolution: float | None = np.inf,
    first: tuple[float, float] | None = None,
) -> tuple[float, float]:
    """Return the largest gain and its frequency.

    The search starts from `grid`, or from a `first` such pair. If the curve is that of `system`,
    the level-set test then shows every interval where the gain is higher still.
    """
    value, omega = first or _top(curve, grid, resolution)
    band = grid[0], grid[-1]
    for _ in range(20):
        if system is None or not 0 < value < np.inf:
            break
        edges = within(crossings(system, dt, value * (1 + 1e-8)), band)
        edges = edges[edges < INFINITE]
        middles = np.r_[(edges[1:] + edges[:-1]) / 2, np.sqrt(edges[1:] * edges[:-1])]
        middles = middles[middles >= band[0]]
        if not gains(curve(middles)).max(initial=0.0) > value * (1 + 1e-9):
            break
        grid = np.unique(np.concatenate([grid, edges, middles]))
        value, omega = max((value, omega), _top(curve, grid, resolution))
    return value, omega


def _top(curve: Curve, grid: Array, resolution: float | None) -> tuple[float, float]:
    values = high_gains(curve(grid), _RELEVANT)
    omega = find_peaks(curve, grid, values, 1e-12, 200, resolution)
    if not omega.size:
        return np.inf, np.nan
    omega = np.append(omega, grid[values.argmax()])
    values = gains(curve(omega))
    return float(values.max()), float(omega[values.argmax()])
