"""Problems with thousands of variables and a few entries in each row of the Jacobian.

Broyden's tridiagonal system and the chained Charalambous-Bandler function follow Luksan, Matonoha
and Vlcek's collections of large problems.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint


@attrs.frozen
class Case:
    """``pieces(x, library)`` is written once, for NumPy and for CasADi."""

    pieces: Callable[[Any, ModuleType], Any]
    jacobian: Callable[[np.ndarray], Any]
    x0: np.ndarray
    lower: float = -np.inf
    linear: LinearConstraint | None = None


def _joined(library: ModuleType, *parts: Any) -> Any:
    return np.hstack(parts) if library is np else library.vertcat(*parts)


def _band(rows: int, n: int, diagonals: dict[int, Any]) -> Any:
    return sp.diags_array(
        [*diagonals.values()], offsets=[*diagonals], shape=(rows, n), format="csr"
    )


def broyden(n: int) -> Case:
    """The largest residual of a tridiagonal system: a vertex at which every piece binds."""

    def pieces(x: Any, library: ModuleType) -> Any:
        before, after = _joined(library, 0, x[:-1]), _joined(library, x[1:], 0)
        residual = (3 - 2 * x) * x - before - 2 * after + 1
        return _joined(library, residual, -residual)

    def jacobian(x: np.ndarray) -> Any:
        rows = _band(n, n, {-1: np.full(n - 1, -1.0), 0: 3 - 4 * x, 1: np.full(n - 1, -2.0)})
        return sp.vstack([rows, -rows], "csr")

    return Case(pieces, jacobian, -np.ones(n))


def chained(n: int) -> Case:
    """Three convex pieces on each pair of neighbours, which all tie at the solution."""

    def pieces(x: Any, library: ModuleType) -> Any:
        a, b = x[:-1], x[1:]
        return _joined(library, a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * library.exp(b - a))

    def jacobian(x: np.ndarray) -> Any:
        a, b, rise = x[:-1], x[1:], 2 * np.exp(np.diff(x))
        pairs = (4 * a**3, 2 * b), (2 * a - 4, 2 * b - 4), (-rise, rise)
        return sp.vstack([_band(n - 1, n, dict(enumerate(pair))) for pair in pairs], "csr")

    return Case(pieces, jacobian, 2 + 0.3 * np.sin(np.arange(n)))


def beam(n: int) -> Case:
    """The peak stress of a cantilever of given volume."""
    moments = 1 - np.arange(n) / n
    volume = LinearConstraint(sp.csr_array(np.full((1, n), 1 / n)), ub=1)
    return Case(
        lambda x, _: x**-2 * moments, lambda x: _band(n, n, {0: -2 * moments / x**3}),
        np.ones(n), 1e-3, volume,
    )  # fmt: skip


def least_force(n: int) -> Case:
    """The peak force that moves a mass on a spring, with its states as variables."""
    m = n // 3
    h, eye, shift = 10 / m, sp.eye_array(m), sp.eye_array(m, k=-1)
    steps = sp.block_array([[eye - shift, -h * eye, None], [h / 2 * shift, eye - shift, -h * eye]])
    rows = sp.vstack([steps, sp.eye_array(3 * m, format="csr")[[m - 1, 2 * m - 1]]], "csr")
    goal, force = np.r_[np.zeros(2 * m), 1, 0], sp.eye_array(m, 3 * m, k=2 * m)
    both = sp.vstack([force, -force], "csr")
    return Case(
        lambda x, library: _joined(library, x[2 * m :], -x[2 * m :]), lambda _: both,
        np.zeros(3 * m), linear=LinearConstraint(rows, goal, goal),
    )  # fmt: skip


def relays(n: int) -> Case:
    """Points in the plane, each near its site and its neighbours. The solution is no vertex."""
    m = n // 2
    sites = np.random.default_rng(0).normal(size=n) + np.r_[0.3 * np.arange(m), np.zeros(m)]
    links = sp.block_diag([_band(m - 1, m, {0: -3.0, 1: 3.0})] * 2, "csr")

    def pieces(x: Any, library: ModuleType) -> Any:
        away = (x - sites) ** 2
        across, up = x[1:m] - x[: m - 1], x[m + 1 :] - x[m:-1]
        return _joined(library, away[:m] + away[m:], 9 * (across**2 + up**2))

    def jacobian(x: np.ndarray) -> Any:
        away, apart = 2 * (x - sites), 2 * links @ x
        sums = _band(m - 1, n - 2, {0: apart[: m - 1], m - 1: apart[m - 1 :]})
        return sp.vstack([_band(m, n, {0: away[:m], m: away[m:]}), sums @ links], "csr")

    return Case(pieces, jacobian, np.zeros(n))


CASES = {
    "Broyden": broyden,
    "chained": chained,
    "beam": beam,
    "least force": least_force,
    "relays": relays,
}
