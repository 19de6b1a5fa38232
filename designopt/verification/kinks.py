"""Optimality where a piece is not smooth, as the largest singular value often is not."""

from math import inf, sqrt

import numpy as np

from designopt._arrays import EPS
from designopt.verification.refutation import Search
from designopt.verification.stack import Stack

# At a kink the error is of first order in x, so this many times the limit is accepted.
KINK_TOLERANCE = 10


def cut_through(search: Search) -> Stack | float | None:
    """Add gradients from close by as cutting planes, as a bundle method does.

    Return the further decrease once they cancel, or a better point, or None if neither turns up.
    The neighbourhood is left with the multipliers of the cuts.
    """
    near, here = search.near, search.here
    rows, gradients, levels = near.rows, near.gradients, near.levels[near.rows]
    # Differences closer to a kink than their own step average its two sides.
    radius, least, last = 1e-5, 1e-10 if near.roughness <= EPS else 1e-6, inf
    for _ in range(12 * here.x.size + 30):
        multipliers = near.cancel(rows, levels, gradients, weight=KINK_TOLERANCE)
        residual = multipliers @ gradients * near.sizes
        slack, norm = float(multipliers @ np.abs(levels)), sqrt(residual @ residual)
        if max(norm / KINK_TOLERANCE, slack) <= KINK_TOLERANCE * near.limit:
            near.rows, merged = np.unique(rows[multipliers > 0], return_inverse=True)
            near.multipliers = np.bincount(merged, multipliers[multipliers > 0])
            return slack

        # A cut from too far away is too slack to be of use.
        if (gap := norm**2 + (KINK_TOLERANCE * slack) ** 2) > 0.99 * last:
            radius /= 3
        if radius < least or norm == 0:
            return None
        last, step = gap, -near.sizes * residual
        share = radius / np.abs(step / near.sizes).max()
        if (there := here.moved(share * step, near.sizes)) is None:
            return None
        if there.value < here.value - search.gain and (
            better := search.trial(share * step, there)[0]
        ):
            return search.extended(better, better.x - here.x)
        if there.value < here.value - share * norm**2 / 2:
            radius, last = min(3 * radius, 1e-2), inf
        highest = [there.values[: there.count].argmax()]
        if there.count < there.values.size:
            highest.append(there.count + there.values[there.count :].argmax())
        sources = rows[(multipliers > 0) & (rows < here.first_linear)]
        sources = np.union1d(sources, here.follow(there, np.array(highest)))
        followed = there.follow(here, sources)
        cuts = there.gradients(followed, near.sizes)
        kept = (multipliers > 0) | (np.arange(rows.size) > rows.size - 4 * here.x.size - 20)
        rows, gradients = np.append(rows[kept], sources), np.concatenate((gradients[kept], cuts))
        at_x = there.levels(here.value)[followed] - cuts @ (there.x - here.x)
        levels = np.append(levels[kept], at_x)
    return None
