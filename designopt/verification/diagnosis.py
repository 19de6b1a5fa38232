"""Faults of the functions themselves: noise, and a wrong Jacobian."""

from math import inf, sqrt

import numpy as np

from designopt._arrays import EPS, TINY, Array, Rows, irregular
from designopt._matrices import Matrix, row_counts
from designopt.problems.base import Pieces, gradients_of, leaves
from designopt.problems.derivatives.jacobian_check import WrongEntry, unexplained, wrong_entries
from designopt.problems.projection import kept_inside, project
from designopt.verification.neighbourhood import ROUND_OFF, Neighbourhood
from designopt.verification.stack import Stack

_HUGE = 1e8  # a term of this size has round-off as large as the default tolerance
_LAST_BITS = 1, 3, 10, 37
# Relative errors: of a slope along one direction that has the entries compared, and of an entry
_SUSPECT, _WRONG = 1e-4, 1e-3
_MOST_SUSPECTS = 3  # rows of a sparse Jacobian that are searched for the entry


def wrong_jacobian(here: Stack, rows: Rows, sizes: Array, *, screen: bool) -> WrongEntry | None:
    """Return an entry in `rows` that differences contradict.

    With `screen`, entries are only compared one by one if a single direction looks wrong.
    """
    x, step = here.x, 1e-6 * sizes * irregular(sizes.size)
    for pieces, own in leaves(here.pieces, rows):
        if not pieces.analytic:
            continue
        gradients, context = gradients_of(pieces, own, here.sparse), pieces.context
        inside = np.abs(step) <= np.minimum(context.upper - x, x - context.lower)
        noise = ROUND_OFF * (np.abs(pieces.values[own]) + abs(gradients) @ np.abs(x))
        parts = [step * inside, step * (~inside & (context.lower < context.upper))]
        parts = [each for each in parts if each.any()]
        if here.sparse:
            wrong = [_wrong_entry_along(pieces, own, gradients, part, noise) for part in parts]
        elif not screen or any(_looks_wrong(pieces, own, gradients, part, noise) for part in parts):
            wrong = [*wrong_entries(pieces, np.unique(own), _WRONG)]
        else:
            continue
        if found := next(filter(None, wrong), None):
            return found
    return None


def _misfits(pieces: Pieces, rows: Rows, gradients: Matrix, step: Array) -> Array:
    return np.abs(unexplained(pieces, rows, gradients, step, slice(None))) * np.abs(step).max()


def _looks_wrong(pieces: Pieces, rows: Rows, gradients: Array, step: Array, noise: Array) -> bool:
    allowed = _SUSPECT * np.abs(gradients) @ np.abs(step) + noise
    return bool((_misfits(pieces, rows, gradients, step) > allowed).any())


def _wrong_entry_along(
    pieces: Pieces, rows: Rows, gradients: Matrix, step: Array, noise: Array
) -> WrongEntry | None:
    """Return a wrong entry of a sparse Jacobian, found by halving the variables of `step`."""
    # One wrong entry is a small share of a long row.
    allowed = _SUSPECT * (abs(gradients) @ np.abs(step)) / np.maximum(row_counts(gradients), 1)
    excess = np.nan_to_num(_misfits(pieces, rows, gradients, step) / (allowed + noise + TINY))
    for worst in excess.argsort()[::-1][: min(np.count_nonzero(excess > 1), _MOST_SUSPECTS), None]:
        row, columns = rows[worst], step.nonzero()[0]
        while columns.size > 1:
            halves = np.array_split(columns, 2)
            steps = (step * np.bincount(half, minlength=step.size) for half in halves)
            misfits = [_misfits(pieces, row, gradients[worst], each)[0] for each in steps]
            columns = halves[int(np.argmax(misfits))]
        if wrong := wrong_entries(pieces, row, _WRONG, columns):
            return wrong[0]
    return None


def noise_in(here: Stack, rows: Rows, sizes: Array) -> Array:
    """Return the noise in each of `rows`, from fourth differences along a short line.

    See Moré and Wild, *Estimating computational noise*, SIAM J. Sci. Comput. 33, 2011.
    """
    span = 1e-6 * sizes * np.abs(irregular(sizes.size))
    context = here.polyhedron.context
    span = np.where(context.upper - here.x >= here.x - context.lower, span, -span)
    for _ in range(4):
        noise, changed = _roughness(here, rows, span, sizes)
        if changed or np.abs(span).max() > 1e-9:
            break
        span *= 1e5  # x is too small to register beside a constant
    if (noise > 1e3 * EPS * np.abs(here.values[rows])).any():
        # Beside a large offset in x the line spans real detail, which a shorter one resolves.
        finer = _roughness(here, rows, span / 100, sizes)[0]
        noise = np.where((finer > 0) & (100 * finer < noise), finer, noise)
    return np.where(noise < inf, noise, 0.0)


def cancelled_round_off(near: Neighbourhood) -> float:
    """Return the round-off from huge variables that have no slope, as in x + sqrt(x^2 + 1).

    Their terms cancel, so no gradient shows how large they are. A change of the last bits does.
    """
    here, x = near.here, near.here.x
    idle = (np.abs(x) > _HUGE) & (np.abs(near.multipliers @ near.gradients * x) <= near.limit)
    if not idle.any():
        return 0.0
    step = -np.spacing(x) * idle
    line = (here.moved(count * step, near.sizes) for count in _LAST_BITS)
    return max((abs(near.lagrangian(there)) for there in line if there), default=0.0)


def _roughness(here: Stack, rows: Rows, span: Array, sizes: Array) -> tuple[Array, bool]:
    """Return the noise along `span`, and whether any value changed."""
    if (end := project(here.polyhedron, here.x + span, sizes)) is None:
        return np.zeros(rows.size), True
    line = (kept_inside(here.polyhedron, here.x + k / 8 * (end - here.x)) for k in range(1, 9))
    samples = np.array([here.pieces.values_at(each)[rows] for each in line])
    # The median ignores one kink or jump.
    noise = np.median(np.abs(np.diff(samples, 4, axis=0)), axis=0) / sqrt(70)
    return noise, bool(np.ptp(samples, axis=0).any())
