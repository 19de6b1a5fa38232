"""Finish the ascents that jam on a narrow ridge, such as a resonance, or on a crease."""

import numpy as np

from designopt._arrays import Array, Rows
from designopt.problems.search.accuracy import Accuracy
from designopt.problems.search.ascent import Heights, Outcome, ascend
from designopt.problems.search.lines import ladder, nearby_maxima

_LADDER = ladder(0.03, 13)  # where the crest is looked for, around its predicted place
_POPULATION = 40  # points for each dimension, of which the best eighth shape the next cloud
_FIRST_CLOUD = 3e-3  # its standard deviation


def follow_ridges(
    evaluate: Heights, places: Array, heights: Array, across: Rows, accuracy: Accuracy
) -> Outcome:
    """Ascend by variable projection: every point is first maximised along the axis `across`.

    The height of the crest is a smooth function of the other coordinates, however narrow or curved
    the ridge is, and even if it is a crease.
    """

    def on_crest(points: Array, owners: Rows) -> Array:
        axes = across[owners]

        def lines(positions: Array, which: Rows) -> Array:
            each = which.repeat(positions.shape[1])
            trials = points[each]
            trials[np.arange(each.size), axes[each]] = positions.reshape(-1)
            return evaluate(trials, owners[each]).reshape(positions.shape)

        crest = np.arange(len(points)), axes
        points[crest], found, _ = nearby_maxima(lines, points[crest], _LADDER, accuracy.tolerance)
        return found

    reached = places.copy()
    levels = on_crest(reached, np.arange(len(places)))
    outcome = ascend(on_crest, reached, levels, accuracy._replace(floor=accuracy.tolerance), across)
    better = levels > heights
    places[better], heights[better] = reached[better], levels[better]
    return outcome


def evolve(evaluate: Heights, places: Array, heights: Array, tolerance: float) -> None:
    """Ascend where several creases meet, by an evolution strategy. It is costly: a last resort.

    Each cloud of samples takes the shape of the steps that did best, and so stretches along the
    creases. It stops when its best samples differ by no more than `tolerance`.
    """
    count, s = places.shape
    population = _POPULATION * s
    elite, live = population // 8, np.arange(count)
    draws = np.random.default_rng(0)
    centres, shapes = places.copy(), np.tile(_FIRST_CLOUD * np.eye(s), (count, 1, 1))
    for _ in range(60 + 30 * s):
        cloud = np.clip(centres[:, None] + draws.standard_normal((population, s)) @ shapes, 0, 1)
        found = evaluate(cloud.reshape(-1, s), live.repeat(population)).reshape(live.size, -1)
        order = np.argsort(-found, axis=1)[:, :elite]
        each = np.arange(live.size)[:, None]
        best, scores = cloud[each, order], found[each, order]
        better = scores[:, 0] > heights[live]
        places[live[better]], heights[live[better]] = best[better, 0], scores[better, 0]
        # The new shape is mostly that of the best steps, widened so that it does not collapse.
        steps = np.concatenate((1.2 * (best - centres[:, None]) / np.sqrt(elite), 0.3 * shapes), 1)
        centres, shapes = best.mean(axis=1), np.linalg.qr(steps).R
        going = scores[:, 0] - scores[:, -1] > tolerance
        if not going.any():
            return
        live, centres, shapes = live[going], centres[going], shapes[going]
