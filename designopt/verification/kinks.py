"""Optimality where a piece is not smooth, as the largest singular value often is not."""

from math import inf, sqrt

import numpy as np

from designopt._arrays import EPS, Array, Rows, irregular
from designopt.problems.projection import least_distance, project
from designopt.verification.feasibility import holds
from designopt.verification.neighbourhood import ROUND_OFF, Neighbourhood
from designopt.verification.refutation import Refuter
from designopt.verification.stack import Stack

# At a kink the error is of first order in x, so this many times the limit is accepted.
KINK_TOLERANCE = 10
_TEST_WIDTH = 1e-5  # of the steps that look for a kink
_WRONG_SLOPE = 1e3  # an error in a slope matters if it is worth this many limits
# The first and the least distance of the cuts, with exact gradients and with differences
_RADII = {True: (1e-5, 1e-10), False: (1e-4, 1e-8)}
_WIDEST = 1e-2
_AIM = 0.99  # the share of the slack that a step aims to gain, which leaves room for errors
# The steps run along ridges, which differences cannot resolve. So they are taken this share of the
# distance aside, in a few directions, until they cross no kink.
_ASIDE, _ATTEMPTS = 0.2, 4
_SHORT, _SHORTEST = 3e-4, 1e-9  # their steps: a share of the distance, but clear of round-off
_PLANAR = 1e-5  # the relative error that curvature may give them


def misleads(near: Neighbourhood) -> bool:
    """Whether the gradients come from differences, and miss the slope along a short step.

    At a kink each variable's difference mixes the pieces in its own way: that is no subgradient.
    """
    here, errors = near.here, []
    if near.roughness <= EPS:
        return False
    for width in _TEST_WIDTH, _TEST_WIDTH / 10:
        step = width * near.sizes * irregular(here.x.size)
        if (end := project(here.polyhedron, here.x + step, near.sizes)) is None:
            return False
        changes = (here.pieces.values_at(end) - here.values)[near.rows]
        errors.append(abs(near.multipliers @ (changes - near.gradients @ (end - here.x))))
        if not errors[-1] > _WRONG_SLOPE * width * near.limit + 10 * (
            ROUND_OFF * near.terms + near.noise
        ):
            return False
    return 5 < errors[0] / errors[1] < 20  # curvature would give 100, and noise 1


def cut_through(search: Refuter) -> Stack | float | None:
    """Add gradients from close by as cutting planes, as a bundle method does.

    Return the further decrease once they cancel, or a better point, or None if neither turns up.
    The neighbourhood is left with the multipliers of the cuts.
    """
    near, here, exact = search.near, search.here, search.near.roughness <= EPS
    rows, gradients, levels = near.rows, near.gradients, near.levels[near.rows]
    (radius, least), last = _RADII[exact], inf
    if not exact:
        if (first := _cuts(near, rows, np.zeros(here.x.size), radius)) is None:
            return None
        rows, gradients, levels = first
    for _ in range(12 * here.x.size + 30):
        multipliers = near.cancel(rows, levels, gradients, weight=KINK_TOLERANCE)
        residual = multipliers @ gradients * near.sizes
        slack, norm = float(multipliers @ np.abs(levels)), sqrt(residual @ residual)
        if max(norm / KINK_TOLERANCE, slack) <= KINK_TOLERANCE * near.limit:
            near.rows, merged = np.unique(rows[multipliers > 0], return_inverse=True)
            near.multipliers = np.bincount(merged, multipliers[multipliers > 0])
            return slack

        # Where the cuts cancel but do not meet at x, they meet at a better point.
        if norm < slack > near.limit:
            lowered = levels + _AIM * slack * (rows < here.count)
            move = least_distance(gradients * near.sizes, lowered)
            close = move is not None and np.abs(move).max() < _WIDEST
            if close and (better := search.trial(move * near.sizes)[0]):
                return better

        # A cut from too far away is too slack to be of use.
        if (gap := norm**2 + (KINK_TOLERANCE * slack) ** 2) > 0.99 * last:
            radius /= 3
        if radius < least or norm == 0:
            return None
        last, share = gap, radius / np.abs(residual).max()
        step = -share * near.sizes * residual
        if (there := here.moved(step, near.sizes)) is None:
            return None
        if there.value < here.value - search.gain and (better := search.trial(step, there)[0]):
            return search.extended(better, better.x - here.x)
        if there.value < here.value - share * norm**2 / 2 and holds(there, near.sizes, radius / 10):
            radius, last = min(3 * radius, _WIDEST), inf
        sources = rows[(multipliers > 0) & (rows < here.first_linear)]
        if (new := _cuts(near, sources, step, radius, there if exact else None)) is None:
            return None
        kept = (multipliers > 0) | (np.arange(rows.size) > rows.size - 4 * here.x.size - 20)
        rows, gradients, levels = (
            np.concatenate((old[kept], added))
            for old, added in zip((rows, gradients, levels), new, strict=True)
        )
    return None


def _cuts(
    near: Neighbourhood, rows: Rows, step: Array, radius: float, there: Stack | None = None
) -> tuple[Rows, Array, Array] | None:
    """Return rows, their gradients near x + `step`, and the levels that those predict at x.

    Unless the point is given as `there`, it is moved aside until differences are sound there.
    """
    here = near.here
    for pattern in range(1 if there else _ATTEMPTS):
        aside = _ASIDE * radius * near.sizes * irregular(step.size, pattern) * (-1) ** pattern
        if (source := there or here.moved(step + aside, near.sizes)) is None:
            continue
        highest = [source.values[: source.count].argmax()]
        if source.count < source.values.size:
            highest.append(source.count + source.values[source.count :].argmax())
        wanted = np.union1d(rows, here.follow(source, np.array(highest)))
        followed = source.follow(here, wanted)
        if there:
            gradients: Array | None = source.gradients(followed, near.sizes)
        else:
            gradients = _short_differences(
                source, followed, near.sizes, max(_SHORT * radius, _SHORTEST)
            )
        if gradients is not None:
            levels = source.levels(here.value)[followed] - gradients @ (source.x - here.x)
            return wanted, gradients, levels
    return None


def _short_differences(source: Stack, rows: Rows, sizes: Array, width: float) -> Array | None:
    """Return the gradients of `rows` from steps of a fixed `width`; None if those cross a kink.

    The usual differences choose their own steps, which reach across. One more step than there are
    variables shows whether the values lie on a plane.
    """
    moves, changes, x, values = [], [], source.x, source.values[rows]
    for step in width * sizes * np.array([*np.eye(x.size), irregular(x.size)]):
        ends = (project(source.polyhedron, x + signed, sizes) for signed in (step, -step))
        ahead, behind = (x if end is None else end for end in ends)
        moves.append((ahead - behind) / sizes)
        changes.append((source.pieces.values_at(ahead) - source.pieces.values_at(behind))[rows])
    if not np.isfinite(changes).all():
        return None
    slopes = np.linalg.lstsq(np.array(moves), np.array(changes), rcond=1e-6)[0]
    errors = np.abs(moves @ slopes - changes).max(axis=0)
    steepness = np.abs(slopes).max(axis=0)
    allowed = (_PLANAR * width + ROUND_OFF) * steepness + ROUND_OFF * np.abs(values)
    gradients, linear = slopes.T / sizes, rows >= source.first_linear
    if (errors > allowed)[~linear].any():
        return None
    gradients[linear] = source.polyhedron.matrix[rows[linear] - source.first_linear]
    return gradients
