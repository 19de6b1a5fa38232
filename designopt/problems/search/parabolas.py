"""The local maxima of a function of one variable, all polished at once."""

from collections.abc import Callable

import numpy as np

from designopt._arrays import Array

_ROUNDS = 60


def summits(values: Array) -> Array:
    """Return the positions of the local maxima of a sequence, its ends included."""
    high = np.ones(len(values), bool)
    rising = values[1:] > values[:-1]
    high[1:] = rising
    high[:-1] &= ~rising
    return np.flatnonzero(high)


def polished_peaks(
    function: Callable[[Array], Array], grid: Array, values: Array, starts: Array, tolerance: float
) -> Array:
    """Return where `function` peaks near each of the local maxima `starts` of its grid values.

    Successive parabolas stop once the height is within `tolerance` of the peak's; peaks well below
    the highest need less. There are few peaks, so the bookkeeping is faster in plain Python.
    """
    found = grid[starts]
    top = float(values.max())
    brackets = {
        k: list(zip(grid[i - 1 : i + 2].tolist(), values[i - 1 : i + 2].tolist(), strict=True))
        for k, i in enumerate(starts.tolist())
        if 0 < i < len(grid) - 1
    }
    first_width = {k: bracket[2][0] - bracket[0][0] for k, bracket in brackets.items()}
    for attempt in range(_ROUNDS):
        trials = {}
        for k, ((a, fa), (b, fb), (c, fc)) in brackets.items():
            found[k], width = b, c - a
            if not a < b < c:
                continue
            rise, fall = (fb - fa) / (b - a), (fb - fc) / (c - b)
            bend = (rise + fall) / width
            if not 0 < bend < np.inf or width < 1e-14 * abs(b):
                continue
            vertex = (a + b) / 2 + rise / (2 * bend)
            gain, shrunk = bend * (vertex - b) ** 2, (width / first_width[k]) ** 2
            doubt = (gain + (fb - min(fa, fc)) * shrunk) * shrunk
            if attempt > 3:  # not the smooth peak that the estimate assumes
                doubt = fb - min(fa, fc)
            if doubt <= max(tolerance, 3e-3 * (top - fb - 4 * gain)):
                found[k] = vertex if attempt <= 3 else b
                continue
            reach = min(max(abs(vertex - b) / 2, width / 200), width / 25)
            reach = min(reach, (vertex - a) / 2, (c - vertex) / 2)
            trials[k] = [vertex - reach, vertex, vertex + reach]
            if attempt > 1:
                trials[k] += [(a + b) / 2, (b + c) / 2]
        if not trials:
            break
        heights = iter(function(np.array([t for some in trials.values() for t in some])).tolist())
        brackets = {
            k: _best_three(brackets[k], [(t, next(heights)) for t in some])
            for k, some in trials.items()
        }
        top = max(top, *(bracket[1][1] for bracket in brackets.values()))
    return found


def _best_three(
    bracket: list[tuple[float, float]], fresh: list[tuple[float, float]]
) -> list[tuple[float, float]]:
    # A point almost on top of the best one would turn round-off into a slope.
    best = max([bracket[1], *fresh], key=lambda point: point[1])
    close = 1e-6 * (bracket[2][0] - bracket[0][0])
    left = max((p for p in bracket + fresh if p[0] < best[0] - close), default=bracket[0])
    right = min((p for p in bracket + fresh if p[0] > best[0] + close), default=bracket[2])
    return [left, best, right]
