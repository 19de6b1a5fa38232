"""Removal of the modes of a state-space model that its response does not show."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices, balanced

# Round-off scatters a pole of multiplicity k by eps^(1/k); this holds one of six together.
_CLUSTER = 1e-2
_ROUND_OFF = 1e-14


def minimal(system: Matrices, suspects: Array | None = None) -> Matrices:
    """Remove the modes that the inputs do not reach or the outputs do not show.

    A staircase on the whole system loses track when time scales differ, so it is run on one
    cluster of poles at a time. A removal stands only if the response is unchanged.
    """
    poles = np.linalg.eigvals(system.a)
    if not poles.size:
        return system
    folded = poles.real + 1j * np.abs(poles.imag)
    size = np.abs(poles) + 1e-10 * np.abs(poles).max()
    near = np.abs(folded[:, None] - folded) <= _CLUSTER * size
    labels = connected_components(near, directed=False)[1]

    def cluster(pole: complex) -> int:
        return int(labels[np.abs(folded - complex(pole.real, abs(pole.imag))).argmin()])

    moving = np.abs(poles) > 1e-10 * np.abs(poles).max()
    typical = folded[moving] if moving.any() else np.array([np.abs(system.a).max() or 1.0])
    typical = np.unique(np.r_[typical, np.abs(typical).min() / 10])
    probes = np.r_[typical * (1 + 0.07j), np.abs(typical) * np.exp(0.9j)]
    expected = system.at(probes)
    allowed = _allowed_change(np.abs(expected))
    for label in sorted({cluster(pole) for pole in (poles if suspects is None else suspects)}):
        for dual in (False, True):
            turned = system.transposed() if dual else system
            for smaller in _reductions(turned, lambda pole, label=label: cluster(pole) == label):
                smaller = smaller.transposed() if dual else smaller
                if (np.abs(smaller.at(probes) - expected) <= allowed).all():
                    system = smaller
                    break
    return balanced(system)


def _allowed_change(sizes: Array) -> Array:
    """Each entry may change by a sliver of itself, or by the round-off of its row and column."""
    across = np.sqrt(sizes.max(axis=1, keepdims=True) * sizes.max(axis=2, keepdims=True))
    whole = sizes.max(axis=(1, 2), keepdims=True)
    return 1e-7 * sizes + 1e-9 * (across + np.median(sizes, axis=0)) + 1e-12 * whole


def _reductions(system: Matrices, chosen: Any) -> Iterator[Matrices]:
    """Yield systems without the chosen modes that the input barely reaches, the smallest first."""
    if not len(system.a):
        return
    try:
        a, basis, others = scipy.linalg.schur(
            system.a, sort=lambda real, imag: not chosen(complex(real, imag))
        )
    except np.linalg.LinAlgError:
        return
    sizes = np.linalg.norm(system.b, axis=0)
    block, drive = a[others:, others:], (basis.T @ system.b)[others:] / np.where(sizes, sizes, 1.0)
    tried = len(block)
    for tolerance in (1e-7, 1e-10, 1e-13):
        reached = _reachable(block, drive, tolerance, np.abs(a).max())
        if reached.shape[1] not in (tried, len(block)):
            tried = reached.shape[1]
            unreached = scipy.linalg.null_space(reached.T) if tried else np.eye(len(block))
            yield _eliminated(system, (basis[:, others:] @ unreached).T)


def _eliminated(system: Matrices, relations: Array) -> Matrices:
    """Drop states, given that ``relations @ x`` stays zero.

    The other states keep their meaning: a change of basis would blur integrators and scaling.
    """
    order = scipy.linalg.qr(relations, mode="r", pivoting=True)[1]
    dropped, kept = order[: len(relations)], np.sort(order[len(relations) :])
    expand = np.eye(len(order))[:, kept]
    expand[dropped] = -np.linalg.solve(relations[:, dropped], relations[:, kept])
    # Balancing would blow what is left of a zero up into a time scale.
    expand[np.abs(expand) < _ROUND_OFF * np.abs(expand).max(axis=1, keepdims=True, initial=0)] = 0
    a = system.a[kept] @ expand
    a[np.abs(a) < _ROUND_OFF * (np.abs(system.a[kept]) @ np.abs(expand))] = 0
    return Matrices(a, system.b[kept], system.c @ expand, system.d)


def _reachable(a: Array, b: Array, tolerance: float, whole: float) -> Array:
    """Return an orthonormal basis of the span of b, a b, a^2 b, ..."""
    basis, fresh = np.zeros((len(a), 0)), b
    step = a / (np.abs(a).max(initial=0.0) + 1e-6 * whole or 1.0)
    while basis.shape[1] < len(a) and fresh.size:
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, sizes > tolerance]
        basis, fresh = np.c_[basis, directions], step @ directions
    return basis
