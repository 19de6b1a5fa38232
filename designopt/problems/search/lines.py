"""Local maxima along lines, many of them in each call of the function."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from designopt._arrays import EPS, Array, Rows
from designopt.problems.search.accuracy import Accuracy
from designopt.problems.search.regions import Surface, cell_start

# Takes t positions on each of c lines, shape (c, t), and the lines' numbers; returns the heights.
Lines: TypeAlias = Callable[[Array, Rows], Array]

# Trial points, in widths of the bracket. They lie around a parabola's vertex at several scales, so
# that one round gains two digits or more...
_AROUND = np.array([-1 / 16, -1 / 128, -1 / 2048, 0, 1 / 2048, 1 / 128, 1 / 16])
# ...and evenly through the bracket, so that a kink or a jump is also closed in on.
_ACROSS = np.array([0.2, 0.4, 0.6, 0.8])
_ROUNDS = 60  # each shrinks a bracket to 0.4 or less, so this many reach round-off
_VALLEY = 10  # standard deviations: noise alone rarely makes a deeper dip between two peaks


class Maxima(NamedTuple):
    """Local maxima of ``sign * value``, piece by piece and then from left to right."""

    positions: Array
    heights: Array
    pieces: Rows
    signs: Array


def line_maxima(
    surface: Surface, nodes: Array, values: Array, absolute: bool, most: int, accuracy: Accuracy
) -> Maxima:
    """Polish the local maxima of `values` at `nodes`, or the `most` promising.

    Line j is laid on the positions 2j to 2j + 1, and its ends are among the sorted `nodes`.
    """
    at, pieces, signs, sides = _sample_maxima(nodes, values, absolute)
    heights = signs * values[at, pieces]
    if at.size > most or accuracy.noise:
        keep = np.arange(at.size)
        if accuracy.noise:
            keep = _separated(nodes, values, at, pieces, signs, _VALLEY * accuracy.noise)
        promise = 2 * heights[keep] - sides[:, keep].min(axis=0)
        keep = np.sort(keep[np.argsort(-promise)[:most]])
        at, pieces, signs, heights = at[keep], pieces[keep], signs[keep], heights[keep]
        sides = sides[:, keep]
    positions = nodes[at]
    if (inner := (positions % 1 != 0).nonzero()[0]).size:

        def lines(trials: Array, which: Rows) -> Array:
            found, own = surface(trials.reshape(-1)).reshape(*trials.shape, -1), inner[which]
            chosen = (
                found[..., 0] if found.shape[2] == 1 else found[np.arange(own.size), :, pieces[own]]
            )
            return chosen * signs[own][:, None] if absolute else chosen

        brackets = nodes[at[inner, None] + np.arange(-1, 2)]
        levels = np.array([sides[0, inner], heights[inner], sides[1, inner]]).T
        positions[inner], heights[inner] = _polish(lines, brackets, levels, accuracy.tolerance)
    return Maxima(positions, heights, pieces, signs)


def ladder(reach: float, rungs: int) -> Array:
    """Return offsets that bracket a peak of any width: `rungs` a side, over six decades."""
    side = np.geomspace(1e-6 * reach, reach, rungs)
    return np.concatenate((-side[::-1], [0], side))


def nearby_maxima(
    lines: Lines, guesses: Array, offsets: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Return the highest local maximum on a `ladder` around a guess on each line.

    Returns positions, heights, and by how much each stands above both ends of the ladder. Where
    there is no local maximum, the highest point stands in.
    """
    each, low = np.arange(guesses.size), cell_start(guesses)[:, None]
    rungs = np.clip(guesses[:, None] + offsets, low, low + 1)
    found = lines(rungs, each)
    peaked = np.zeros(found.shape, bool)
    peaked[:, 1:-1] = (found[:, 1:-1] > found[:, :-2]) & (found[:, 1:-1] >= found[:, 2:])
    peaked[:, 1:-1] |= (rungs[:, 1:-1] == low) & (found[:, 1:-1] > found[:, 2:])
    bracketed = peaked.sum(axis=1) > 0
    best = np.where(peaked | ~bracketed[:, None], found, -np.inf).argmax(axis=1)
    positions, heights = rungs[each, best], found[each, best]
    if (inner := (bracketed & (positions % 1 != 0)).nonzero()[0]).size:
        around = inner[:, None], best[inner, None] + np.arange(-1, 2)
        positions[inner], heights[inner] = _polish(
            lambda trials, which: lines(trials, inner[which]),
            rungs[around], found[around], tolerance,
        )  # fmt: skip
    return positions, heights, heights - np.maximum(found[:, 0], found[:, -1])


def _sample_maxima(nodes: Array, values: Array, absolute: bool) -> tuple[Rows, Rows, Array, Array]:
    """Return the nodes, pieces and signs of a sample's peaks, and the heights on either side."""
    values = values.T
    signs = np.where(values < 0, -1.0, 1.0) if absolute else np.ones(values.shape)
    heights = np.abs(values) if absolute else values
    sides = np.full((2, *values.shape), -np.inf)
    np.multiply(signs[:, 1:], values[:, :-1], out=sides[0, :, 1:])
    np.multiply(signs[:, :-1], values[:, 1:], out=sides[1, :, :-1])
    if nodes[-1] > 1:
        starts = nodes.searchsorted(np.arange(2, nodes[-1], 2))
        sides[0][:, starts] = sides[1][:, starts - 1] = -np.inf
    pieces, at = ((heights > sides[0]) & (heights >= sides[1])).nonzero()
    if not at.size:
        pieces = at = np.zeros(1, np.intp)
    return at, pieces, signs[pieces, at], sides[:, pieces, at]


def _separated(
    nodes: Array, values: Array, at: Rows, pieces: Rows, signs: Array, depth: float
) -> Rows:
    """Return which of a sample's peaks remain, if those with no valley between them are one."""
    flat, places, keep = values.T.reshape(-1), pieces * nodes.size + at, np.arange(at.size)
    lines = np.array([pieces, signs, cell_start(nodes[at])])
    while True:
        here, sign = places[keep], signs[keep]
        valleys = np.where(
            sign > 0, np.minimum.reduceat(flat, here), -np.maximum.reduceat(flat, here)
        )
        heights = sign * flat[here]
        one = np.minimum(heights[:-1], heights[1:]) - valleys[:-1] < depth
        one &= (lines[:, keep[:-1]] == lines[:, keep[1:]]).all(axis=0)
        if not one.any():
            return keep
        first_lower = heights[:-1] < heights[1:]
        lower = np.append(one & first_lower, False) | np.append(False, one & ~first_lower)
        keep = keep[~lower]


def _polish(lines: Lines, bracket: Array, levels: Array, tolerance: float) -> tuple[Array, Array]:
    """Shrink all brackets at once, until none can hide a value higher by `tolerance`."""
    live = np.arange(len(bracket))
    places, heights = bracket, levels
    for _ in range(_ROUNDS):
        gaps = places[:, 1:] - places[:, :2]
        slopes = (heights[:, 1:2] - heights[:, ::2]) / gaps
        # Near a peak the curve is concave, so it stays under each side's slope carried on.
        hidden = slopes * gaps[:, ::-1]
        going = np.maximum(hidden[:, 0], hidden[:, 1]) > tolerance
        going &= places[:, 0] < (1 - 8 * EPS) * places[:, 2] - 1e-18
        if (count := np.count_nonzero(going)) < live.size:
            bracket[live], levels[live] = places, heights
            if not count:
                break
            live, places, heights = live[going], places[going], heights[going]
            slopes, hidden = slopes[going], hidden[going]
        low, middle, high = places[:, :1], places[:, 1:2], places[:, 2:]
        vertex = middle + (hidden[:, :1] - hidden[:, 1:]) / (2 * (slopes[:, :1] + slopes[:, 1:]))
        vertex, width = np.where(vertex == vertex, vertex, middle), high - low
        trials = np.concatenate((vertex + width * _AROUND, low + width * _ACROSS), axis=1)
        trials = np.minimum(np.maximum(trials, low), high)
        found = np.concatenate((heights[:, 1:2], lines(trials, live), heights[:, ::2]), axis=1)
        trials = np.concatenate((middle, trials, low, high), axis=1)
        each = np.arange(live.size)[:, None]
        chosen = np.empty((live.size, 3), np.intp)
        chosen[:, 1] = found[:, :-2].argmax(axis=1)
        offsets = trials - trials[each, chosen[:, 1:2]]
        chosen[:, 0] = np.where(offsets < 0, offsets, -np.inf).argmax(axis=1)
        chosen[:, 2] = np.where(offsets > 0, offsets, np.inf).argmin(axis=1)
        places, heights = trials[each, chosen], found[each, chosen]
    else:
        bracket[live], levels[live] = places, heights
    return bracket[:, 1], levels[:, 1]
