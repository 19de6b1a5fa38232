"""Several starts, of which only the best is taken all the way."""

import os
from collections.abc import Callable, Iterator
from functools import partial

import attrs

from designopt.control._knobs import K
from designopt.control.runs import Rank, Run, Runner, level
from designopt.control.starts import Starts
from designopt.problems.context import Map

MOST_STARTS = 24
# Starts are made in batches that do not depend on the workers, and so neither does the result.
_BATCHES = (1, 1, 1, 1, 2, 2, 4, 4, 4, 4)
_LARGEST_BATCH = 32
_SAME = 5e-3


@attrs.frozen(eq=False)
class Outcome:
    """The best run, how many starts were made, and how many came to the same value."""

    best: Run
    starts: int
    agreeing: int


def search(
    runner: Runner, starts: Starts, count: int | None, mapper: Map, show: Callable[..., None]
) -> Outcome:
    """Race `count` starts, or by default as many as it takes to find the best value again."""
    runs: list[Run] = []
    for size in _batches(count):
        rival = min((run.rank for run in runs if run.stable), default=None)
        indices = range(len(runs), len(runs) + size)
        for run in mapper(partial(_heat, runner, starts, rival), indices):
            runs.append(run)
            violation, value = min(each.rank for each in runs)
            show(value if violation < float("inf") else violation, violation)
        if runner.deadline.passed() or (count is None and _enough(runner, runs)):
            break
    best = min(runs, key=lambda run: run.rank)
    agreeing = _agreeing(runs)
    K.log = [(r.rank, r.result.nit if r.result else 0, r.ending or (r.result and r.result.status.name)) for r in runs]
    return Outcome(runner.final(best) if best.stable else best, len(runs), agreeing)


def _batches(count: int | None) -> Iterator[int]:
    if count is None:
        yield from _BATCHES
        return
    yield 1  # the others' first rival
    for done in range(1, count, _LARGEST_BATCH):
        yield min(_LARGEST_BATCH, count - done)


def _heat(runner: Runner, starts: Starts, rival: Rank | None, index: int) -> Run:
    run = starts.make(index)
    return runner.heat(run, rival) if run.stable else run


def _agreeing(runs: list[Run]) -> int:
    best = min(run.rank for run in runs)
    return sum(run.stable and level(run.rank, best, _SAME) for run in runs)


def _enough(runner: Runner, runs: list[Run]) -> bool:
    """Whether another start is unlikely to be worth its cost."""
    best, loops = min(runs, key=lambda run: run.rank), runner.problem.loops
    if best.result is None:
        return False
    first, last = best.result.history[0].fun, best.rank[1]
    if not best.rank[0] and abs(last) <= 1e-9 * first and last < K.zero:
        return True  # the optimum is zero, and no two runs end at the same round-off
    # In evaluations of a small plant; the poles of n states take about 1 + (n / 60)^3 of them.
    cost = sum(1 + (model.states / K.big) ** 3 for model in loops.models) / len(loops.models)
    work = cost * sum(run.result.nfev for run in runs if run.result is not None)
    if work > K.most or (work > K.large and cost > K.costly):
        return True
    if best.rank[0]:
        return len(runs) >= 8 and _agreeing(runs) >= 3
    # A controller with states brings many more local optima.
    return work >= K.least and _agreeing(runs) >= (3 if loops.variables.states else 2)
