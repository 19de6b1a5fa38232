"""Frequency responses of a state-space system, from one factorisation."""

from collections.abc import Callable
from functools import cached_property, partial
from math import frexp, ldexp, log10
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from designopt._arrays import EPS, Array
from designopt.control.linsys.matrices import Matrices

Response: TypeAlias = Callable[[Array], Array]

# Stands for infinite frequency, where arithmetic with inf would give NaN.
INFINITE = 1e100

_WELL_CONDITIONED = 1e4  # eigenvectors that cost the modal form at most four digits
_ACCURATE = 1e-9  # beyond that it must agree this well with a plain solve
_HOPELESS = 1e12  # and beyond this it is not tried
_REPEATED = 1e-6  # the relative distance at which two poles may be one, with a Jordan block
# Round-off scatters a pole of multiplicity k by eps^(1/k) of the matrix. More than three copies
# form a ring, which crosses the boundary if its centre is near it.
_SUSPECT = EPS ** (1 / 3)
_SAFETY = 4.0  # on first-order estimates of a pole's error
_EQUAL = 1e5  # the condition number that is charged for poles which come out exactly equal
_RESIDUALS = 10.0  # the error of a pole, in first-order corrections to it
_FEW_STATES = 16  # up to which plain solves are faster than the Schur form
_SQUARED = 1e-100  # a number this small can still be squared
_MANY_SIGNALS = 12  # on each side, from which the residues cost more than they save
_CACHED = 16_000  # complex numbers that stay in the processor's cache
_RESONANT = 0.7  # a pole whose imaginary part is less than this share of the real one has no peak
_BEYOND = 8.0  # the factor past the slowest and the fastest pole at which a response is monotonic
_NEAR_ORIGIN, _NEAR_NYQUIST = 0.8, 0.7  # distances from z = 0 and -1, where logarithmic grids fail


def points(omega: Array, dt: float) -> Array:
    """Return s, or z, at the frequencies `omega`."""
    return np.exp(1j * dt * omega) if dt else 1j * omega


def continuous_poles(poles: Array, dt: float) -> Array:
    """Return the poles in the s-plane. One at z = 0 becomes very fast."""
    return np.log(np.where(np.abs(poles) < 1e-30, 1e-30, poles) + 0j) / dt if dt else poles


def pole_distances(omega: Array, poles: Array, dt: float) -> Array:
    """Return the distance in the s-plane from each frequency to the nearest pole."""
    return np.abs(1j * omega[:, None] - continuous_poles(poles, dt)).min(axis=1, initial=INFINITE)


def stability_margins(poles: Array, dt: float) -> Array:
    """Return each pole's distance to the boundary of stability, negative if beyond it."""
    return 1 - np.abs(poles) if dt else -poles.real


class Factorised:
    """A system with its eigenvalues, ready to be evaluated at many points.

    The modal form is the fastest way, but wrong when eigenvectors are nearly parallel. So it is
    checked whenever they might be, and the Schur form, or plain solves, take its place.
    """

    _suspect = _SUSPECT

    def __init__(self, system: Matrices, dt: float) -> None:
        self.dt = dt
        self.poles = np.zeros(0, complex)
        self.round_off = 0.0
        self._real_vectors = system.a
        if len(system.a):
            a, _, _, scales, _ = lapack.dgebal(system.a, scale=1)
            system = Matrices(a, system.b / scales[:, None], system.c * scales, system.d)
            work = 40 * len(a)
            real, imag, _, self._real_vectors, failed = lapack.dgeev(a, compute_vl=0, lwork=work)
            self.poles = real + 1j * imag if not failed else np.full(len(a), np.nan + 0j)
            self.round_off = EPS * float(np.abs(a).max())
        self.system = system

    @property
    def size(self) -> float:
        """The largest entry of the balanced `a`, which sets the round-off in its poles."""
        return self.round_off / EPS

    @cached_property
    def stable(self) -> bool:
        """Whether every pole is inside the stable region by more than its own round-off."""
        margins = stability_margins(self.poles, self.dt)
        least = margins.min(initial=np.inf)
        if not 0 < least <= self._suspect * self.size:
            return bool(least > 0)
        conditions = self.vectors[2]
        errors = _SAFETY * self.round_off * conditions
        if (margins > errors).all():
            return True
        # The condition number of a repeated pole is infinite, but its copies show their scatter.
        gaps = np.abs(self.poles[:, None] - self.poles) + np.diag(np.full(len(errors), np.inf))
        nearest = np.maximum(gaps.min(axis=1), EPS * np.abs(self.poles))
        # They may meet by chance. A first-order error times the gap is the scatter squared.
        split = np.sqrt(EPS * np.where(conditions < np.inf, self._terms * nearest, self.size**2))
        scatter = _SAFETY * np.maximum(np.maximum(nearest, split), _EQUAL * self.round_off)
        clear = margins > np.minimum(errors, scatter)
        return bool((clear | (margins > self.errors)).all())

    @cached_property
    def errors(self) -> Array:
        """Each pole's first-order error, which in a stiff system the norm of `a` overstates."""
        right, left, _ = self.vectors
        again = np.sum((left @ self.system.a) * right.T, axis=1)
        return _SAFETY * EPS * self._terms + _RESIDUALS * np.abs(again - self.poles)

    @cached_property
    def _terms(self) -> Array:
        right, left, _ = self.vectors
        return np.sum((np.abs(left) @ np.abs(self.system.a)) * np.abs(right.T), axis=1)

    @cached_property
    def vectors(self) -> tuple[Array, Array, Array]:
        """The eigenvectors, their inverse, and about the condition number of each pole."""
        real = self._real_vectors
        if not real.size:
            return real, real, np.zeros(0)
        factors, pivots, singular = lapack.dgetrf(real)
        inverse = factors if singular else lapack.dgetri(factors, pivots)[0]
        conditions = np.abs(inverse).max(axis=1)
        if singular or not conditions.max() < 1e100:
            inverse, conditions = np.linalg.pinv(real), np.full(len(real), np.inf)
        # LAPACK gives a conjugate pair's vector as its real part, and then its imaginary part.
        signs, places = np.sign(self.poles.imag), np.arange(len(real))
        first, second, turn = places - (signs < 0), places + (signs > 0), 1j * signs
        right = real.take(first, 1) + turn * real.take(second, 1)
        left = inverse.take(first, 0) - turn[:, None] * inverse.take(second, 0)
        left /= 1 + np.abs(turn[:, None])
        return right, left, np.maximum(conditions[first], conditions[second])

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """Return c V and V^-1 b, for the eigenvectors V."""
        right, left, _ = self.vectors
        return self.system.c @ right, left @ self.system.b

    @cached_property
    def modal(self) -> bool:
        """Whether the modal form can be trusted."""
        conditions = self.vectors[2]
        worst = conditions.max(initial=0.0)
        if worst <= _WELL_CONDITIONED:
            # Balancing can shrink the link between repeated poles until they look independent.
            poles = np.sort(self.poles)
            if not (np.abs(poles[1:] - poles[:-1]) <= _REPEATED * np.abs(poles[1:])).any():
                return True
            sizes = np.abs(continuous_poles(poles, self.dt))
            moving = sizes[sizes > _REPEATED * sizes.max()]
            return self._agrees_at(
                moving.min(initial=1 / self.dt if self.dt else sizes.max() or 1.0)
            )
        suspect = continuous_poles(self.poles[conditions.argmax()], self.dt)
        return bool(worst < _HOPELESS) and self._agrees_at(float(np.abs(suspect)))

    def _agrees_at(self, omega: float) -> bool:
        """Whether the modal form gives what a plain solve does, near a frequency."""
        (c, b), probe = self.modes, points(np.array([1.1 * omega]), self.dt)
        direct = self.system.at(probe)[0]
        with np.errstate(all="ignore"):
            error = np.abs((c / (probe - self.poles)) @ b + self.system.d - direct)
        size = np.abs(direct)
        across = np.sqrt(size.max(axis=0) * size.max(axis=1)[:, None])
        return bool((error <= _ACCURATE * across).all())

    @cached_property
    def _triangular(self) -> Matrices:
        a, basis = scipy.linalg.rsf2csf(*scipy.linalg.schur(self.system.a))
        return Matrices(a, basis.conj().T @ self.system.b, self.system.c @ basis, self.system.d)

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> Response:
        """Return a function from N complex points to some entries, shape (N, rows, columns)."""
        if not self.modal:
            if len(self.poles) <= _FEW_STATES:
                return self.system.part(rows, columns).at
            triangular = self._triangular.part(rows, columns)
            return partial(_back_substituted, triangular)
        c, b, d = self.modes[0][rows], self.modes[1][:, columns], self.system.d[rows][:, columns]
        if min(d.shape) >= _MANY_SIGNALS:
            return ModalProduct(self.poles, b, c, d).matrices
        residues = (c.T[:, :, None] * b[:, None]).reshape(len(b), d.size)
        return partial(_modal_sum, self.poles, residues, d)

    def product(self, rows: Any, columns: Any) -> "ModalProduct | None":
        """Return the same entries as a product with vectors, if the modal form can be trusted."""
        if not self.modal:
            return None
        c, b = self.modes
        return ModalProduct(self.poles, b[:, columns], c[rows], self.system.d[rows][:, columns])


class ModalProduct:
    """The response c (s - poles)^-1 b + d, kept in its factors."""

    def __init__(self, poles: Array, b: Array, c: Array, d: Array) -> None:
        self.poles, self.b, self.c, self.d = poles, b, c, d
        self._direct = d + 0j if d.any() else None

    def matrices(self, s: Array) -> Array:
        """Return the response, shape (len(s), outputs, inputs)."""
        total = np.empty((len(s), *self.d.shape), complex)
        resolvent = np.reciprocal(s[:, None] - self.poles)[:, None]
        batch = 1 + _CACHED // (self.c.size + 1)
        for start in range(0, len(s), batch):
            scaled, some = self.c * resolvent[start : start + batch], total[start : start + batch]
            rows = len(some) * len(self.c)
            np.matmul(scaled.reshape(rows, len(self.b)), self.b, out=some.reshape(rows, -1))
        if self._direct is not None:
            total += self._direct
        return total

    def __call__(self, s: Array, vectors: Array, adjoint: bool) -> Array:
        """Multiply the rows of (len(s), k, size) by the response, or by its adjoint."""
        count, width, size = vectors.shape
        flat = (vectors.conj() if adjoint else vectors).reshape(-1, size)
        first, last = (self.c, self.b) if adjoint else (self.b.T, self.c.T)
        states = (flat @ first).reshape(count, width, len(self.poles))
        states *= np.reciprocal(s[:, None] - self.poles)[:, None]
        total = states.reshape(len(flat), len(self.poles)) @ last
        if self._direct is not None:
            total += flat @ (self._direct if adjoint else self._direct.T)
        return (total.conj() if adjoint else total).reshape(count, width, -1)


def _modal_sum(poles: Array, residues: Array, d: Array, s: Array) -> Array:
    total = (np.reciprocal(s - poles[:, None]).T @ residues).reshape(len(s), *d.shape)
    total += d
    return total


def _back_substituted(system: Matrices, s: Array) -> Array:
    """Evaluate a system whose `a` is upper triangular, at all points at once."""
    a, b, c, d = system
    if len(c) < b.shape[1]:
        dual = Matrices(a.T[::-1, ::-1].copy(), c.T[::-1], b.T[:, ::-1], d.T)
        return _back_substituted(dual, s).transpose(0, 2, 1)
    inputs = b.shape[1]
    gains = np.repeat(1 / (s - np.diag(a)[:, None]), inputs, axis=1)
    states = np.tile(b, len(s))
    for i in range(len(a) - 1, -1, -1):
        states[i] = (states[i] + a[i, i + 1 :] @ states[i + 1 :]) * gains[i]
    return (c @ states).reshape(len(c), len(s), inputs).transpose(1, 0, 2) + d


def gains(response: Array) -> Array:
    """Return the largest singular value of each of N matrices."""
    count, outputs, inputs = response.shape
    if outputs == inputs == 1:
        return np.abs(response[:, 0, 0])
    if outputs == 1 or inputs == 1:
        flat = response.reshape(count, outputs * inputs)
        return np.sqrt(np.vecdot(flat, flat).real)
    wide = response if outputs <= inputs else response.transpose(0, 2, 1)
    if wide.shape[1] == 2:
        first, second = np.vecdot(wide, wide).real.T
        coupling = np.abs(np.vecdot(wide[:, 0], wide[:, 1]))
        return np.sqrt((first + second) / 2 + np.hypot((first - second) / 2, coupling))
    gram = wide @ wide.conj().transpose(0, 2, 1)
    try:
        return np.sqrt(np.linalg.eigvalsh(gram)[:, -1])
    except np.linalg.LinAlgError:
        return np.full(count, np.nan)


def high_gains(response: Array, share: float) -> Array:
    """Return the `gains` that reach a share of the highest, and those beside them.

    The others may be upper bounds, which stay below that share.
    """
    if min(response.shape[1:]) < 3:
        return gains(response)
    wide = response if response.shape[1] <= response.shape[2] else response.mT
    gram = wide @ wide.conj().mT
    sizes = np.abs(gram)
    squares = np.minimum(sizes.sum(axis=2).max(axis=1), np.sqrt((sizes * sizes).sum(axis=(1, 2))))
    if not _SQUARED < squares.max() < 1 / _SQUARED:
        return gains(response)
    highest = np.linalg.eigvalsh(gram[squares.argmax()])[-1]
    high = squares >= share**2 * highest
    exact = high.copy()
    exact[1:] |= high[:-1]
    exact[:-1] |= high[1:]
    squares[exact] = np.linalg.eigvalsh(gram[exact])[:, -1]
    return np.sqrt(squares)


def per_decade(thorough: bool) -> int:
    """Return the density for `search_grid`. A real pole shapes a response over about a decade."""
    return 12 if thorough else 3


def search_grid(poles: Array, dt: float, density: float = 3.0) -> Array:
    """Return unsorted positive frequencies that bracket the peaks of a system with these poles.

    A resonance may be far narrower than any fixed grid, so each gets three points of its own.
    """
    roots = continuous_poles(poles, dt)
    sizes = [each for each in np.abs(roots).tolist() if each > 0] or [1 / dt if dt else 1.0]
    low, high = log10(min(sizes)) - log10(_BEYOND), log10(max(sizes)) + log10(_BEYOND)
    across = []  # there are few poles, so this is faster in plain Python
    for root in (roots[np.abs(poles + 1) >= _NEAR_NYQUIST] if dt else roots).tolist():
        if (centre := root.imag) > _RESONANT * (width := abs(root.real)):
            width = min(max(width, 1e-15 * centre), 0.3 * centre)
            # Rounded, so that repeated poles give the same points, not ones that differ by noise.
            unit = ldexp(1.0, frexp(width)[1] - 4)
            across += [round((centre + side) / unit) * unit for side in (-width, 0.0, width)]
    parts = [np.array(across)]
    if dt:
        high = np.log10(np.pi / dt)
        low = min(low, high - 1)
        # Poles near the origin say nothing of where a long impulse response has its ripples.
        count = int(density * (2 + np.count_nonzero(np.abs(poles) < _NEAR_ORIGIN)))
        parts.append(np.arange(0.5, count) * (np.pi / dt / count))
        # Poles near -1 crowd their features against the Nyquist frequency, as slow ones do at zero.
        if (mirrored := poles[np.abs(poles + 1) < _NEAR_NYQUIST]).size:
            offsets = search_grid(continuous_poles(-mirrored, dt), 0.0, 2 * density)
            parts.append(np.pi / dt - offsets[offsets < 1 / dt])
    parts.append(10.0 ** (np.arange(np.floor(low * density), high * density + 1) / density))
    return np.concatenate(parts)
