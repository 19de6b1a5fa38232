"""The upper bound on the structured singular value mu, for a stack of matrices at once.

For full complex blocks, mu(M) is at most the least of sigma_max(D M / D) over the scalings D that
have one number for each block, and equal to it for up to three blocks. The worst-case gain is the
skewed form: the least gamma for which that bound is 1 when the columns of the last block are
divided by gamma. Plain mu is the same with all the columns divided, so one iteration finds both.

log sigma_max is convex in (log D, log gamma), but has a kink where singular values meet. Newton's
method therefore runs on the Schatten norm, which lies above it, with an exponent that rises.

References
----------
A. Packard and J. Doyle, The complex structured singular value, Automatica 29, 1993.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import matvec
from designopt.control.linsys.response import gains

SHARPEST = 1e8  # the exponent at which the norm exceeds sigma_max by under 1e-8 of it
_FIRST_EXPONENT, _GROWTH = 40.0, 10.0
_CENTRED = 0.05  # the Newton decrement, times the exponent, below which that may rise
_ALONE = 1e-5  # the weight of the other singular values, below which no kink is near
_RADIUS = 2.0  # of a step in the logarithms
_MOST_STEPS = 80
_WARM_EXPONENT, _WARM_STEPS = 400.0, 12  # from the solution for a nearby matrix
_FARTHEST = 4.0  # of an offset; larger ones belong to scalings that have no optimum
_SWEEPS = 3  # of Osborne's balancing, which comes within a few percent of the optimum
_FLOOR = 1e-24  # of the squared norm: what balancing sees of a zero, so that scalings stay finite
# A tangent that reaches 1 only when log gamma has grown by this much shows that nothing does.
_HOPELESS = 30.0
_NEGLIGIBLE = 15.0  # a fall of log gamma from its first guess, after which it is taken for zero
_TINY = 1e-300


class Blocks(NamedTuple):
    """How many rows and columns of M belong to each block; if `skewed` the last is performance."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    skewed: bool = False


class Bound(NamedTuple):
    """The bounds, and factors on the rows and the columns that bring each matrix to norm 1.

    `offsets` are how far the variables lie from their first guess. They suit a nearby matrix too.
    """

    values: Array
    left: Array
    right: Array
    offsets: Array


@cache
def members(sizes: tuple[int, ...]) -> Array:
    """Return which block (row) each signal (column) belongs to."""
    return np.repeat(np.eye(len(sizes)), sizes, axis=1)


@cache
def masks(blocks: Blocks) -> tuple[Array, Array]:
    """Return the rows that each variable multiplies, and the columns that it divides.

    The variables are log D for all blocks but the last, and log gamma. Matrices are padded square.
    """
    size = max(sum(blocks.rows), sum(blocks.columns))
    rows, columns = (np.pad(members(e), [(0, 0), (0, size - sum(e))]) for e in blocks[:2])
    rows[-1] = 0.0
    if not blocks.skewed:
        columns[-1] = 1.0
    return rows, columns


def upper_bound(
    m: Array,
    blocks: Blocks,
    tolerance: float,
    exponent: float = SHARPEST,
    offsets: Array | None = None,
) -> Bound:
    """Return the bound for each of N matrices; it is inf if a skewed problem has no gamma.

    The search ends when it expects to change by less than the relative `tolerance`, and what is
    then left is far less. A lower `exponent` rounds off the kinks, from above.
    """
    count, height, width = m.shape
    rows, columns = masks(blocks)
    squares = members(blocks.rows) @ (m.real**2 + m.imag**2) @ members(blocks.columns).T
    finite = np.isfinite(squares).all(axis=(1, 2))
    values, (z, moves) = np.where(finite, 0.0, np.inf), np.zeros((2, count, len(rows)))
    with np.errstate(all="ignore"):
        guess = _first_guess(squares, blocks.skewed)
        if (live := np.flatnonzero(finite & (guess > 0))).size:
            square = np.zeros((len(live), rows.shape[1], rows.shape[1]), complex)
            square[:, :height, :width] = m[live]
            start = _balanced(squares[live], guess[live], blocks.skewed)
            near = None if offsets is None else start + offsets[live]
            z[live], values[live] = _solved(square, blocks, start, near, tolerance, exponent)
            moves[live] = np.clip(z[live] - start, -_FARTHEST, _FARTHEST)
        left, right = np.exp(z @ rows[:, :height]), np.exp(-z @ columns[:, :width])
    return Bound(values, left, right, moves)


def closed_form(m: Array, blocks: Blocks) -> Array | None:
    """Return the values of `upper_bound` for two scalar blocks; None for any others."""
    if m.shape[1:] != (2, 2):
        return None
    if blocks.skewed:
        (own, feeds), (acts, nominal) = np.abs(m).transpose(1, 2, 0)
        # The perturbed gains fill a disc, the image of the unit disc under a Moebius map.
        with np.errstate(all="ignore"):
            shift = m[:, 1, 0] * m[:, 0, 1] * m[:, 0, 0].conj() / (1 - own**2)
            values = np.abs(m[:, 1, 1] + shift) + acts * feeds / (1 - own**2)
        values = np.where((own < 1) & (nominal < np.inf), values, np.inf)
    else:
        # The best scaling makes the two couplings equally large, and leaves the determinant.
        balanced = m.copy()
        balanced[:, 0, 1] = balanced[:, 1, 0] = np.sqrt(m[:, 0, 1] * m[:, 1, 0] + 0j)
        values = gains(balanced)
    return np.where(np.isnan(values), np.inf, values)


def _first_guess(squares: Array, skewed: bool) -> Array:
    """Return the size of the bound; zero only if that is."""
    sizes = np.sqrt(squares)
    if not skewed:
        loops = np.sqrt(sizes * sizes.mT).max(axis=(1, 2))
        return np.maximum(loops, np.sqrt(_FLOOR) * sizes.max(axis=(1, 2)))
    acts, feeds = sizes[:, -1, :-1], sizes[:, :-1, -1]
    room = np.maximum(1 - np.einsum("nii->ni", sizes[:, :-1, :-1]), 0.1)
    direct = sizes[:, -1, -1] + (acts * feeds / room).sum(axis=1)
    return direct + np.sqrt(_FLOOR) * acts.sum(axis=1) * feeds.sum(axis=1)


def _balanced(squares: Array, guess: Array, skewed: bool) -> Array:
    """Return the variables that about minimise the Frobenius norm at that value."""
    count, size, _ = squares.shape
    squares, z = squares * (1 - np.eye(size)), np.zeros((count, size))
    squares[:, :, -1 if skewed else slice(None)] /= np.expand_dims(
        guess**2 + _TINY, 1 if skewed else (1, 2)
    )
    for k in list(range(size - 1, -1, -1)) * (_SWEEPS if size > 1 else 0):
        inwards, outwards = squares[:, :, k].sum(axis=1), squares[:, k].sum(axis=1)
        factor = np.sqrt((inwards + _FLOOR) / (outwards + _FLOOR))
        squares[:, k] *= factor[:, None]
        squares[:, :, k] /= factor[:, None]
        z[:, k] += np.log(factor) / 2
    z -= z[:, -1:]
    z[:, -1] = np.log(guess)
    return z


class Spectrum(NamedTuple):
    """A singular value decomposition, the logarithm of its Schatten norm, and each one's share."""

    u: Array
    sizes: Array
    v: Array
    logarithm: Array
    weights: Array

    @classmethod
    def of(cls, scaled: Array, exponent: Array) -> "Spectrum":
        """Decompose square matrices, each of which has its own exponent."""
        u, sizes, adjoint = np.linalg.svd(scaled)
        sizes = sizes + _TINY
        powers = (sizes / sizes[:, :1]) ** exponent[:, None]
        total = powers.sum(axis=1)
        logarithm = np.log(sizes[:, 0]) + np.log(total) / exponent
        return cls(u, sizes, adjoint.conj().mT, logarithm, powers / total[:, None])

    def quotients(self, exponent: Array) -> Array:
        """Return (w_i - w_j) (s_i + s_j) / (2 (s_i - s_j)), the curvature from each pair."""
        s, w, q = self.sizes[:, :, None], self.weights[:, :, None], exponent[:, None, None]
        close = q * np.abs(s - s.mT) <= 1e-5 * s
        apart = (w - w.mT) * (s + s.mT) / (2 * np.where(close, 1.0, s - s.mT))
        return np.where(close, q * (w + w.mT) / 2, apart)

    def derivatives(self, blocks: Blocks, exponent: Array) -> tuple[Array, Array, Array]:
        """Return the gradient of each log singular value, and the norm's gradient and Hessian."""
        rows, columns = (
            (mask @ (e.conj()[:, :, :, None] * e[:, :, None]).reshape(*e.shape[:2], -1))
            for mask, e in zip(masks(blocks), (self.u, self.v), strict=True)
        )
        (count, size), s = self.sizes.shape, self.sizes[:, :, None]
        apart, together = rows - columns, rows + columns
        each = apart[:, :, :: size + 1].real
        gradient = matvec(each, self.weights)
        w = self.weights[:, :, None]
        first = self.quotients(exponent).reshape(count, 1, -1)
        second = ((w - w.mT) * (s - s.mT) / (2 * (s + s.mT))).reshape(count, 1, -1)
        apart[:, :, :: size + 1] -= gradient[:, :, None]  # the diagonal gives a variance
        hessian = (first * apart) @ apart.conj().mT + (second * together) @ together.conj().mT
        return each, gradient, hessian.real


def _scaled(m: Array, blocks: Blocks, z: Array) -> Array:
    rows, columns = masks(blocks)
    return m * np.exp((z @ rows)[:, :, None] - (z @ columns)[:, None])


def _solved(
    m: Array, blocks: Blocks, start: Array, near: Array | None, tolerance: float, sharpest: float
) -> tuple[Array, Array]:
    """Return the variables and the bounds: from `near` where that is quick, else from `start`."""
    z, values = start.copy(), np.full(len(m), np.nan)
    if near is not None:
        z, values = _minimised(m, blocks, near, tolerance, (_WARM_EXPONENT, sharpest), _WARM_STEPS)
    if (rest := np.isnan(values)).any():
        exponents = _FIRST_EXPONENT, sharpest
        z[rest], values[rest] = _minimised(
            m[rest], blocks, start[rest], tolerance, exponents, _MOST_STEPS
        )
    if (rest := np.isnan(values)).any():  # any scaling gives a bound
        values[rest] = np.exp(z[rest, -1]) * _excess(_scaled(m[rest], blocks, z[rest]), blocks)
        z[rest, -1] = np.where(values[rest] < np.inf, np.log(values[rest]), z[rest, -1])
    return z, values


def _minimised(
    m: Array, blocks: Blocks, z: Array, tolerance: float, exponents: tuple[float, float], steps: int
) -> tuple[Array, Array]:
    """Minimise log gamma subject to a norm of 1, by damped steps on an exact penalty function.

    The exponent rises from the first of `exponents` to the second. A value is NaN if the steps
    run out.
    """
    (count, size), sharpest = z.shape, exponents[1]
    values, step, unit = np.full(count, np.nan), np.zeros_like(z), np.eye(size - 1)
    merit, penalty = np.full(count, np.inf), np.zeros(count)
    exponent, active = np.full(count, min(exponents)), np.arange(count)
    negligible = z[:, -1] - _NEGLIGIBLE
    # For plain mu the norm is proportional to 1 / gamma, so the merit is the bound itself.
    reach, factor, floor = (_RADIUS, 2.0, 0.0) if blocks.skewed else (np.inf, 1.0, -np.inf)
    for _ in range(steps):
        trial = z[active] + step[active]
        spectrum = Spectrum.of(_scaled(m[active], blocks, trial), exponent[active])
        excess = penalty[active] * np.maximum(spectrum.logarithm, floor)
        better = trial[:, -1] + excess <= merit[active]
        moved = active
        if not better.all():
            step[active[~better]] *= 0.3
            moved, trial = active[better], trial[better]
            spectrum = Spectrum(*(each[better] for each in spectrum))
        if not moved.size:
            continue
        z[moved], q, level = trial, exponent[moved], spectrum.logarithm
        each, gradient, hessian = spectrum.derivatives(blocks, q)
        logs = np.log(spectrum.sizes) - level[:, None]
        # How the gradient changes along the path of optima, as the exponent grows
        drift = matvec(each - gradient[:, :, None], spectrum.weights * logs) * q[:, None]
        slopes = gradient[:, :-1]
        damping = np.sqrt(np.vecdot(slopes, slopes)) / _RADIUS
        damping += 1e-13 * (1 + np.einsum("nii->n", hessian))
        solved = np.linalg.solve(
            hessian[:, :-1, :-1] + damping[:, None, None] * unit,
            np.stack([slopes, hessian[:, :-1, -1], drift[:, :-1]], axis=2),
        )
        decrement = np.abs(np.vecdot(slopes, solved[:, :, 0]))
        fall = np.vecdot(slopes, solved[:, :, 1]) - gradient[:, -1]
        fall = np.maximum(fall, -gradient[:, -1] / 2) + 1e-30
        rise = (level - decrement / 2) / fall
        others = 1 - spectrum.weights[:, 0]
        final = (q >= sharpest) | (others < tolerance * fall)
        # An error in log gamma is corrected to second order, and exactly for plain mu.
        done = final & (decrement / fall + blocks.skewed * rise**2 < tolerance)
        entropy = -np.vecdot(spectrum.weights, logs)  # what the norm loses as it sharpens
        lowest = level - (q < sharpest) * entropy - 4 * decrement
        lost = (lowest > _HOPELESS * fall) & blocks.skewed
        # Where only the rounding of a kink keeps the norm above 1, gamma waits for it to sharpen.
        rise[(rise > reach) & (lowest < 0) & (q < sharpest)] = 0.0
        off_path = decrement + blocks.skewed * fall * np.minimum(rise**2, 1.0)
        rising = ~done & (q < sharpest) & (off_path * q < _CENTRED)
        raised = np.minimum(np.where(others < _ALONE, _GROWTH**2, _GROWTH) * q, sharpest)
        share = rising * (1 - q / raised)
        rise = np.where(done, rise, np.clip(rise - share * entropy / fall, -reach, reach))
        shares = np.stack([np.ones(len(moved)), rise, share], axis=1)
        step[moved, :-1] = np.clip(-matvec(solved, shares), -2 * _RADIUS, 2 * _RADIUS)
        step[moved, -1], penalty[moved] = rise, factor / fall
        here = trial[:, -1] + (factor * np.maximum(level, floor) + 1e-14) / fall + 1e-13
        merit[moved], exponent[moved] = np.where(rising, np.inf, here), np.where(rising, raised, q)
        z[moved[done]] += step[moved[done]]
        done |= trial[:, -1] + level < np.where(level < 0, negligible[moved], -np.inf)
        values[moved[done]], values[moved[lost]] = np.exp(z[moved[done], -1]), np.inf
        if not (active := active[np.isnan(values[active])]).size:
            break
    return z, values


def _excess(scaled: Array, blocks: Blocks) -> Array:
    """Return the factor by which gamma must grow for a norm of 1 with these very scalings."""
    if not blocks.skewed:
        return gains(scaled)
    loop, rest = np.split(scaled, [sum(blocks.columns[:-1])], axis=2)
    room, basis = np.linalg.eigh(np.eye(scaled.shape[1]) - loop @ loop.conj().mT)
    values = gains(basis.conj().mT @ rest / np.sqrt(np.abs(room) + _TINY)[:, :, None])
    return np.where(room[:, 0] > 0, values, np.inf)


def derivative(m: Array, blocks: Blocks, bound: Bound, exponent: float) -> Array:
    """Return Z such that a change dM changes each finite bound by Re sum(Z dM).

    The scalings are optimal, so by the envelope theorem their own change does not count.
    """
    count, height, width = m.shape
    factors, size = bound.left[:, :, None] * bound.right[:, None], max(height, width)
    scaled = np.zeros((count, size, size), complex)
    scaled[:, :height, :width] = m * factors
    u, sizes, v, _, weights = Spectrum.of(scaled, np.full(count, exponent))
    fall = np.vecdot(masks(blocks)[1][-1] @ np.abs(v) ** 2, weights) + 1e-30
    dual = (u.conj() * (weights / sizes)[:, None]) @ v.mT
    return dual[:, :height, :width] * factors * (bound.values / fall)[:, None, None]
