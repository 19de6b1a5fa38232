"""From python-control's models to balanced state-space matrices, without slycot."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import control
import numpy as np
from scipy.optimize import linear_sum_assignment

from designopt._arrays import TINY, Array
from designopt.control.limits import MOST_STATES, require_at_most
from designopt.control.linsys.matrices import Matrices, balanced, companion, diagonal
from designopt.control.linsys.minimal import minimal
from designopt.control.linsys.shifted import MOST_DEGREE, gains_by_shifting, resolved

Ratio: TypeAlias = tuple[Array, Array]


def period(system: Any) -> float:
    """Return the sampling period: 0 in continuous time, 1 if discrete but unspecified."""
    return float(system.dt or 0.0)


def realise(system: Any, what: str, *, exact: bool = False) -> Matrices:
    """Return balanced matrices of a model.

    A state-space model keeps all its modes. A transfer function stands for its input-output map,
    so common factors, and poles repeated from entry to entry, are removed. Unless they are `exact`,
    the coefficients of a discrete one are taken to have been rounded.
    """
    if isinstance(system, control.StateSpace):
        if not exact:
            require_at_most(system.nstates, MOST_STATES, f"the number of states of {what}")
        matrices = Matrices(*(np.array(m, float) for m in (system.A, system.B, system.C, system.D)))
        _require_finite(matrices.packed(), what)
        return balanced(matrices)
    if not isinstance(system, control.TransferFunction):
        raise TypeError(
            f"{what} must be a python-control StateSpace or TransferFunction, "
            f"got {type(system).__name__}"
        )
    table = [
        [_ratio(system.num[i][j], system.den[i][j], what) for j in range(system.ninputs)]
        for i in range(system.noutputs)
    ]
    if exact:
        return _realised(table)
    bottoms = [bottom for row in table for _, bottom in row]
    longest = max(map(len, bottoms))
    require_at_most(longest - 1, MOST_STATES, f"the order of {what}")
    if not system.dt or not 1 < longest <= MOST_DEGREE:
        return _realised(table)
    in_w = [[resolved(*ratio, what) for ratio in row] for row in table]
    moved = any(entry[2] for row in in_w for entry in row)
    if not moved and not any(gains_by_shifting(each) for each in bottoms if len(each) == longest):
        return _realised(table)
    a, b, c, d = _realised([[entry[:2] for entry in row] for row in in_w])
    return Matrices(a + np.eye(len(a)), b, c, d)


def dropped_gains(system: Any) -> Array:
    """Return the gains at z = 1 that `realise` takes for round-off, although they may be meant."""
    gains = np.zeros((system.noutputs, system.ninputs))
    if isinstance(system, control.TransferFunction) and system.dt:
        for i, j in np.ndindex(gains.shape):
            top, bottom = _ratio(system.num[i][j], system.den[i][j], "the plant")
            if 1 < len(bottom) <= MOST_DEGREE:
                gains[i, j] = resolved(top, bottom, "the plant")[2]
    return gains


def _realised(table: Sequence[Sequence[Ratio]]) -> Matrices:
    if len(table) == len(table[0]) == 1:
        return _without_common_factors(*table[0][0])
    by_columns = _by_columns(table)
    by_rows = _by_columns(list(zip(*table, strict=True))).transposed()
    return minimal(balanced(min(by_columns, by_rows, key=lambda form: len(form.a))))


def _ratio(numerator: Any, denominator: Any, what: str) -> Ratio:
    top, bottom = (np.trim_zeros(np.asarray(p, float), "f") for p in (numerator, denominator))
    _require_finite(np.concatenate([top, bottom]), what)
    if not top.size:
        return np.zeros(1), np.ones(1)
    if top.size > bottom.size:
        raise ValueError(
            f"{what} must be proper, got a numerator of degree {top.size - 1} over a denominator "
            f"of degree {bottom.size - 1}; add fast poles to make it so"
        )
    while top[-1] == 0 == bottom[-1]:
        top, bottom = top[:-1], bottom[:-1]
    return top / bottom[0], bottom / bottom[0]


def _scaled_companion(top: Array, bottom: Array) -> Matrices:
    """Realise in the poles' own time scale, which balancing alone does not reach at high order."""
    degree = int(np.flatnonzero(bottom)[-1])
    power = int(np.round(np.log2(abs(bottom[degree])) / degree)) if degree else 0
    a, b, c, d = companion(top, bottom)
    shifts = power * np.arange(len(a))
    return Matrices(np.ldexp(a, shifts[:, None] - shifts), b, np.ldexp(c, -shifts), d)


def _without_common_factors(top: Array, bottom: Array) -> Matrices:
    system = balanced(_scaled_companion(top, bottom))
    poles = np.linalg.eigvals(system.a)
    with np.errstate(all="ignore"):
        shared = np.abs(np.polyval(top, poles)) < 1e-7 * np.polyval(np.abs(top), np.abs(poles))
    return minimal(system, poles[shared]) if shared.any() else system


def _by_columns(table: Sequence[Sequence[Ratio]]) -> Matrices:
    """Realise each column, putting the entries that share poles over one denominator.

    Most repeated poles go this way, which is exact for integrators where `minimal` is not.
    """
    outputs, inputs = np.eye(len(table)), np.eye(len(table[0]))
    blocks = []
    for j, source in enumerate(inputs):
        groups: list[tuple[dict[int, Array], Array]] = []
        for i, (top, bottom) in enumerate(row[j] for row in table):
            for k, (tops, common) in enumerate(groups):
                if (factors := _cofactors(common, bottom)) is not None:
                    tops = {row: np.convolve(each, factors[0]) for row, each in tops.items()}
                    tops[i] = np.convolve(top, factors[1])
                    groups[k] = tops, np.convolve(common, factors[0])
                    break
            else:
                groups.append(({i: top}, bottom))
        for tops, common in groups:
            forms = [_scaled_companion(top, common) for top in tops.values()]
            target = outputs[:, list(tops)]
            c, d = (target @ np.concatenate([form[k] for form in forms]) for k in (2, 3))
            blocks.append(Matrices(forms[0].a, forms[0].b * source, c, d * source))
    a, b, c, d = zip(*blocks, strict=True)
    return Matrices(diagonal(a), np.concatenate(b), np.concatenate(c, 1), np.sum(d, axis=0))


def _cofactors(first: Array, second: Array) -> tuple[Array, Array] | None:
    """Return p and q of low degree with first p = second q, or None if no root is shared."""
    ours, theirs = np.roots(first), np.roots(second)
    distance = np.abs(ours[:, None] - theirs) / (np.abs(ours[:, None]) + np.abs(theirs) + TINY)
    rows, columns = linear_sum_assignment(np.minimum(distance, 0.02))
    for tolerance in (1e-2, 1e-5, 1e-9):
        same = distance[rows, columns] < tolerance
        if not same.any():
            break
        p = np.atleast_1d(np.poly(np.delete(theirs, columns[same])).real)
        q = np.atleast_1d(np.poly(np.delete(ours, rows[same])).real)
        error = np.abs(np.convolve(first, p) - np.convolve(second, q))
        if (error <= 1e-12 * np.convolve(np.poly(-np.abs(ours)), np.abs(p))).all():
            return p, q
    return None


def _require_finite(numbers: Array, what: str) -> None:
    if not np.isfinite(numbers).all():
        raise ValueError(f"{what} must have finite coefficients, got NaN or inf")


def require_time_base(system: Any, dt: float, what: str) -> None:
    """Refuse a dynamic system whose time base is not the plant's."""
    own = system.dt
    if own is None or (own is True and dt) or (own is not True and np.isclose(own, dt, atol=0)):
        return
    if len(system.poles()):
        raise ValueError(f"{what} must have the plant's time base, dt={dt:g}, got dt={own}")
