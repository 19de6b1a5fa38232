"""Stopping criteria, and the race of starts."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import designopt as do
from designopt.parallel.workers import spread
from designopt.solving.racing import FallingBehind, Race
from designopt.solving.run import Options
from designopt.solving.solve import solve
from designopt.solving.stopping import Diverging, NoProgress, ShortSteps, SmallPredictions


def iterates(values, violations=0.0, predictions=1.0, steps=1.0):
    rows = np.broadcast_arrays(values, violations, predictions, steps)
    return [
        do.Iterate(k + 1, np.array([row[0]]), *map(float, row))
        for k, row in enumerate(zip(*rows, strict=True))
    ]


@pytest.mark.parametrize(
    ("criterion", "history", "stops"),
    [
        (NoProgress(2, 0.01), iterates([9, 5, 4.99, 4.98]), True),
        (NoProgress(2, 0.01), iterates([9, 5, 4.99, 4.9]), False),
        (NoProgress(2, 0.01), iterates([5, 5]), False),
        (NoProgress(2, 0.01), iterates([5, 7, 6]), True),  # the best iterate is what counts
        (NoProgress(2, 0.01), iterates([5, 5, 5], violations=[3, 2, 1]), False),
        (NoProgress(2, 0.01), iterates([9, 5, 1], violations=3), True),
        (ShortSteps(3, 0.01, 0.1), iterates([5] * 4, steps=[1, 0.01, 1, 0.01]), True),
        (ShortSteps(3, 0.01, 0.1), iterates([5] * 4, steps=[0.01, 1, 1, 0.01]), False),
        (ShortSteps(3, 0.01, 0.1), iterates([8, 7, 6, 5], steps=0.01), False),
        (ShortSteps(3, 0.01, 0.1, 0.1), iterates([5] * 4, steps=0.01), False),
        (SmallPredictions(0.01), iterates([5] * 3, predictions=[1, 0.04, 0.001]), True),
        (SmallPredictions(0.01), iterates([5] * 3, predictions=[1e-9, 1e-8, 1e-7]), False),
        (SmallPredictions(0.01), iterates(5, 0, [1, 0.04, 0.001], [1, 0.5, 1]), False),
        (Diverging(np.array([10])), iterates([-11]), True),
        (Diverging(np.array([10])), iterates([-9]), False),
        (Diverging(np.array([10])), iterates([11]), False),
        # Halving in the last stretch, four more would come to 1.
        (FallingBehind((0, 0.9), 1), iterates([32, 16]), True),
        (FallingBehind((0, 1.1), 1), iterates([32, 16]), False),
        (FallingBehind((0, -17), 1), iterates([-0.5, -1]), True),
        (FallingBehind((0, -15), 1), iterates([-0.5, -1]), False),
        (FallingBehind((0, 20), 1), iterates([16, 16]), False),
        (FallingBehind((0, 20), 1), iterates(1, violations=[10, 9]), True),
        (FallingBehind((0, 0.1), 1), iterates(1, violations=[10, 0]), False),
    ],
)
def test_criteria(criterion, history, stops):
    assert criterion.after_iteration(history) == stops


def test_a_start_that_falls_behind_is_dropped():
    def valleys(x):
        return 1 + (x[0] ** 2 - 1) ** 4 + (x[0] < 0)

    def attempt(incumbent, start):
        stop = [] if incumbent is None else [FallingBehind((0.0, incumbent.fun), 2)]
        return solve(valleys, [start], Options(algorithm=do.VariableMetric(), stop=stop))[0]

    race = Race(lambda result: result.fun)
    race.run(attempt, [[1.3], [-1.3]])
    assert race.incumbent is race.entries[0]
    assert race.incumbent.fun == pytest.approx(1)
    assert race.entries[1].status is do.Status.STOPPED
    assert race.entries[1].nit < do.minimize(valleys, [-1.3]).nit


@pytest.mark.parametrize("threads", [False, True])
def test_a_start_hears_only_of_earlier_batches(threads):
    race, seen = Race(lambda entry: entry[0]), []
    with ThreadPoolExecutor(2) as pool, spread(pool if threads else None) as mapper:
        race.run(
            lambda best, start: (start, best and best[0]),
            [[5], [3, 1, 4], [2]],
            mapper,
            seen.append,
        )
    assert race.entries == [(5, None), (3, 5), (1, 5), (4, 5), (2, 1)]
    assert (len(seen), seen[-1]) == (5, (1, 5))
