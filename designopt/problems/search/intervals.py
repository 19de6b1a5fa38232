"""Find every peak of a function on a union of intervals."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from designopt._arrays import Array, Rows
from designopt.problems.index_sets import Cells
from designopt.problems.search.accuracy import Accuracy, accuracy_of
from designopt.problems.search.lines import Maxima, line_maxima
from designopt.problems.search.regions import (
    BROAD,
    Found,
    Hints,
    Region,
    Request,
    Surface,
    as_sites,
    cell_start,
    every_piece,
    pieces_of,
    squared_distances,
)

_STEPS = 128  # in an ordinary search, at least: so few points cost little more than one
_DENSEST = 2**17  # the most steps that missed peaks can raise it to
THOROUGH_STEPS = 16_384  # steps in the thorough search: enough for a weak mode with Q = 10,000
_THOROUGH_IN_ALL = 2**22  # which very many intervals share, to bound the memory
_MOST_THOROUGH_PEAKS = 5000
_ACCURACY = 1e-11  # of a peak's height: well under the tightest useful `tol`
# Around the last peaks, in grid spacings. With no wide gap between rungs, round-off on the
# innermost cannot pass for a peak that is really further out.
_LADDER = np.array([-0.1, -3e-3, -1e-4, -3e-6, 0, 3e-6, 1e-4, 3e-3, 0.1])
_SAME_PEAK = 3e-5  # in grid spacings: how far round-off can move the top of a peak
# Two grid steps from its top a parabola has fallen 4 times as far as at one step, and a kink twice
# as far. A peak that the grid does not resolve has fallen no further.
_RESOLVED = 1.5


class Intervals(Region):
    """Cells in which one coordinate varies.

    Cell j is laid on the coordinates 2j to 2j + 1, so that one call serves them all.
    """

    dimension = 1

    def __init__(self, parts: Sequence[Cells], shape: tuple[int, ...], samples: int | None) -> None:
        lower = np.concatenate([each.lower for each in parts])
        upper = np.concatenate([each.upper for each in parts])
        self.count = len(lower)
        self.finest = samples or min(THOROUGH_STEPS, _THOROUGH_IN_ALL // self.count)
        self.corners = lower if shape else None
        self.axes = (upper > lower).argmax(axis=1)
        self.ends = np.array([lower, upper])[:, np.arange(self.count), self.axes]
        self.log = np.concatenate([np.full(len(each.lower), each.log.any()) for each in parts])
        self.scaled = np.where(self.log, np.log(np.where(self.log, self.ends, 1.0)), self.ends)
        self.any_log = bool(self.log.any())

    def points(self, coordinates: Array) -> Array:
        position = coordinates.reshape(-1)
        cell: Any = 0
        if self.count > 1 or self.corners is not None:
            cell = (position / 2).astype(np.intp)
            position = position - 2 * cell
        low, high = self.ends[0, cell], self.ends[1, cell]
        if self.any_log:
            y = self.scaled[0, cell] * (1 - position) + self.scaled[1, cell] * position
            y = np.exp(y, out=y, where=self.log[cell]).clip(low, high)
            y = np.where(position == 0, low, np.where(position == 1, high, y))
        else:
            y = np.minimum(np.maximum(low * (1 - position) + high * position, low), high)
        if self.corners is None:
            return y
        points = self.corners[cell]
        points[np.arange(y.size), self.axes[cell]] = y
        return points

    def search(self, surface: Surface, hints: Hints, request: Request) -> Found:
        offered = request.offered
        steps = min(offered * max(3, -(-_STEPS // offered)) * 2**hints.level, _DENSEST)
        steps -= steps % offered
        regular, nodes = _nodes(self.count, steps, self.finest * request.thorough)
        nodes = _with_hints(nodes, hints, steps)
        values = surface(nodes)
        accuracy = accuracy_of(surface, nodes, values, hints, request, _ACCURACY)
        most = _MOST_THOROUGH_PEAKS if request.thorough else 4 * request.variables + 100
        maxima = line_maxima(surface, nodes, values, request.absolute, most, accuracy)

        peaks, anchors = as_sites(maxima.positions[:, None], maxima.pieces), hints.anchors
        if anchors.size:
            nearest = squared_distances(anchors, peaks).min(axis=1)
            anchors = anchors[nearest > (_LADDER[-1] / steps) ** 2]
        on_regular = values.take(nodes.searchsorted(regular), axis=0)
        grid = _offered(self.count, steps, offered, values.shape[1])
        on_grid = on_regular[:, :: steps // offered].reshape(-1)
        anchored = on_grid[:0]
        if anchors.size:
            anchored = values[nodes.searchsorted(anchors[:, 0]), pieces_of(anchors)]
        return Found(
            np.concatenate((grid, anchors, peaks)),
            np.concatenate((on_grid, anchored, maxima.signs * maxima.heights)),
            on_grid.size, maxima.signs, _narrow_axes(maxima, regular, on_regular, accuracy),
            nodes.size, accuracy.noise,
        )  # fmt: skip


def _with_hints(nodes: Array, hints: Hints, steps: int) -> Array:
    """Add the earlier binding points to `nodes`, and ladders around the peaks that are known."""
    centres, single = hints.peaks[:, :1], hints.anchors[:, 0]
    if hints.narrow:
        narrow = np.array([each.site[:1] for each in hints.narrow])
        # Two ladders on one peak would have rungs so close that round-off orders them.
        own = np.abs(narrow - centres.T).min(axis=1, initial=1.0) > _SAME_PEAK / steps
        centres, single = np.concatenate((centres, narrow[own])), np.append(single, narrow)
    if not centres.size + single.size:
        return nodes
    start = cell_start(centres)
    ladders = np.minimum(np.maximum(centres + _LADDER / steps, start), start + 1)
    nodes = np.concatenate((nodes, ladders.ravel(), single))
    nodes.sort()
    return nodes[np.concatenate(([True], nodes[1:] > nodes[:-1]))]


def _narrow_axes(maxima: Maxima, regular: Array, values: Array, accuracy: Accuracy) -> Rows:
    """Return 0 for each peak that the `regular` grid does not resolve, and else BROAD."""
    length, axes = regular.shape[1], []
    places = regular.reshape(-1).searchsorted(maxima.positions).tolist()
    # There are few peaks as a rule, so plain Python is faster.
    for place, position, height, piece, sign in zip(
        places, *(a.tolist() for a in maxima), strict=True
    ):
        cell, node = divmod(place, length)
        node = min(max(node, 2), length - 3)
        a, b, _, c, d = values[cell, node - 2 : node + 3, piece].tolist()
        near, far = 2 * height - sign * (b + c), 2 * height - sign * (a + d)
        narrow = position % 1 and far < _RESOLVED * near and near > accuracy.prominent
        axes.append(0 if narrow else BROAD)
    return np.array(axes)


@lru_cache(maxsize=32)
def _offered(count: int, steps: int, offered: int, pieces: int) -> Array:
    """Return the sites of the grid that is offered as pieces: a part of the regular one."""
    regular = _nodes(count, steps, 0)[0]
    return every_piece(regular[:, :: steps // offered].reshape(-1, 1), pieces)


@lru_cache(maxsize=32)
def _nodes(count: int, steps: int, finest: int) -> tuple[Array, Array]:
    """Return the regular grid, a row for each of `count` intervals, and all nodes to search.

    `finest` is the size of the thorough search, or 0 for an ordinary one.
    """
    # Half-way to Chebyshev spacing: the ripples of an approximation crowd at the ends.
    even = np.linspace(0, 1, steps + 1)
    regular = (even + np.sin(np.pi / 2 * even) ** 2) / 2
    # A peak may lie any number of decades from an end, as on a wide interval of time.
    edge = np.geomspace(1e-12, 0.3 / steps, 60) if finest else np.geomspace(1e-7, 0.3 / steps, 5)
    nodes = [regular, edge, 1 - edge]
    if finest:
        nodes.append(np.linspace(0, 1, max(finest, 8 * steps + 2)))
    starts = 2.0 * np.arange(count)[:, None]
    return regular + starts, np.unique(np.concatenate(nodes) + starts)
