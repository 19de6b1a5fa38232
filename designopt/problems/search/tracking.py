"""Remember the narrow peaks that any evaluation has seen, and find them again when x has moved.

A sample sees such a peak only by luck. One that stays in place is kept in sight by sampling where
it was. One that moves with x is followed from the x at which it was seen, by continuation.
"""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from math import prod

import numpy as np

from designopt._arrays import EPS, TINY, Array, Rows
from designopt.problems.search.lines import ladder, nearby_maxima
from designopt.problems.search.regions import (
    APART,
    BROAD,
    Found,
    Hints,
    NarrowPeak,
    Surface,
    Undefined,
    cell_start,
    squared_distances,
)

_REMEMBERED = 32  # narrow peaks in a region; a function with more is given a denser sample
DORMANT = 3  # a peak that has been missed this often is followed only before a thorough search
_FOLLOWED = 4  # peaks in an ordinary search, and twice as many before a thorough one
_REACH = 2e-3  # a peak is looked for this far from where it is expected: a quarter of a grid step
_LADDER = ladder(_REACH, 60)  # close rungs, since a spike has no flanks to lead to it
_PREDICTOR = 4  # points of the path, which a cubic carries on
_ATTEMPTS = 400  # steps of one continuation, failures included; a straight path takes about ten
_SHORTEST = 5e-8  # step, as a share of the way; a peak that needs shorter ones has vanished


def remember(hints: Hints, found: Found, x: Array) -> list[NarrowPeak]:
    """Add to `hints` the narrow peaks of a search at `x`; return the known ones that it lacks."""
    narrow = (found.axes != BROAD).nonzero()[0]
    if not (narrow.size or hints.narrow) or not found.signs.size:
        return []
    narrow = narrow[np.argsort(-found.heights[narrow], kind="stable")[:_REMEMBERED]]
    top = found.heights.max()
    deficits = (top - found.heights) / (abs(top) + TINY)
    fresh = [
        NarrowPeak(found.peaks[i].copy(), found.signs[i], found.axes[i], x.copy(), deficits[i])
        for i in narrow
    ]
    kept, superseded, lacking = [], [], []
    if hints.narrow:
        distances = squared_distances(np.array([each.site for each in hints.narrow]), found.peaks)
        successors = _matching(distances[:, narrow], [each.misses for each in hints.narrow])
        for peak, nearest, moved in zip(hints.narrow, distances.min(1), successors, strict=True):
            if moved == np.inf:
                kept.append(peak)
                lacking += [peak] * bool(nearest > _REACH**2)
            elif moved > _REACH**2:
                # This is most likely the same peak, but only continuation can tell.
                peak.misses = DORMANT
                superseded.append(peak)
    hints.narrow = (sorted(fresh + kept, key=lambda each: each.deficit) + superseded)[:_REMEMBERED]
    hints.revision += 1
    return lacking


def recover(
    lacking: list[NarrowPeak], surface_at: Callable[[Array], Surface], x: Array, noise: float,
    *, thorough: bool,
) -> bool:  # fmt: skip
    """Move some of the `lacking` peaks to where they are at `x`; return whether any was found."""
    wanted = [each for each in lacking if thorough or each.misses < DORMANT]
    recovered = False
    for peak in wanted[: _FOLLOWED * (1 + thorough)]:
        position = None if (peak.x == x).all() else _continued(peak, surface_at, x, noise)
        if position is None:
            peak.misses += 1
        else:
            peak.site, peak.x, peak.misses, recovered = peak.site.copy(), x, 0, True
            peak.site[peak.axis] = position
    return recovered


def _matching(distances: Array, misses: list[int]) -> Array:
    """Pair known peaks (rows) with new ones, nearest first; return each row's distance, or inf."""
    limits = np.where(np.array(misses) < DORMANT, APART / 2, _REACH**2)
    distances = np.where(distances <= limits[:, None], distances, np.inf)
    matched = np.full(len(distances), np.inf)
    while distances.min(initial=np.inf) < np.inf:
        row, column = divmod(int(distances.argmin()), distances.shape[1])
        matched[row] = distances[row, column]
        distances[row] = distances[:, column] = np.inf
    return matched


def _continued(
    peak: NarrowPeak, surface_at: Callable[[Array], Surface], x: Array, noise: float
) -> float | None:
    """Follow a peak along its axis while x moves; return its position, or None if it vanishes."""
    low = cell_start(peak.site)[peak.axis]
    least, most = np.minimum(peak.x, x), np.maximum(peak.x, x)  # round-off must not pass a bound
    path = deque([(0.0, peak.site[peak.axis])], maxlen=_PREDICTOR)
    done, step, growth = 0.0, 1.0, 8.0
    for _ in range(_ATTEMPTS):
        share = min(done + step, 1.0)
        between = x if share == 1 else np.clip(peak.x + share * (x - peak.x), least, most)
        guess = np.clip([_extrapolated(path, share)], low, low + 1)
        try:
            lines = partial(_across, peak, surface_at(between))
            (reached,), (height,), (prominence,) = nearby_maxima(lines, guess, _LADDER, 3 * noise)
        except Undefined:
            return None
        if prominence > 10 * noise + 1e3 * EPS * abs(height) and reached % 1 != 0:
            if share == 1:
                return float(reached)
            path.append((share, reached))
            done, step = share, (share - done) * growth
        else:
            # The first step is sought by decades; after that, the right length is not far off.
            step, growth = (share - done) / (3 if done else 10), 1.5 if done else growth
            if step < _SHORTEST + done / _ATTEMPTS:
                break
    return None


def _extrapolated(path: Iterable[tuple[float, float]], at: float) -> float:
    """Return the value of the polynomial through the points of `path`, in Lagrange's form."""
    return sum(
        value * prod((at - other) / (own - other) for other, _ in path if other != own)
        for own, value in path
    )


def _across(peak: NarrowPeak, surface: Surface, positions: Array, _: Rows) -> Array:
    """Return the heights at `positions` on the line across a peak."""
    points = np.tile(peak.site[:-1], (positions.size, 1))
    points[:, peak.axis] = positions.reshape(-1)
    return peak.sign * surface(points)[:, int(peak.site[-1])].reshape(positions.shape)
