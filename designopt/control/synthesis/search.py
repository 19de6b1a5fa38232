"""Several starts, of which only the best is taken all the way."""

from collections.abc import Callable, Iterator
from functools import partial

import attrs

from designopt.control.synthesis.local import Candidate, LocalSolver, level
from designopt.control.synthesis.starts import Starts
from designopt.problems.context import Map

# Starts are made in batches that do not depend on the workers, and so neither does the result.
_BATCHES = (1, 1, 1, 1, 2, 2, 4, 4, 4, 4, 8)
MOST_STARTS = sum(_BATCHES)
_LARGEST_BATCH = 32
_SAME = 5e-3
_MOST_RESTARTS = 3
_RESTART_DISTANCE = 0.3  # relative to the parameters: off the kink, and within the same basin
# In evaluations of a small plant: cheap starts are always worth a few more, and dear ones are not.
_LEAST_WORK, _MOST_WORK = 50, 6000


@attrs.frozen(eq=False)
class SearchResult:
    """The best run, how many starts were made, and how many came to the same value."""

    best: Candidate
    starts: int
    agreeing: int


def search(
    runner: LocalSolver, starts: Starts, count: int | None, mapper: Map, show: Callable[..., None]
) -> SearchResult:
    """Race `count` starts, or by default as many as it takes to find the best value again."""
    runs: list[Candidate] = []
    for size in _batches(count):
        rival = min((run for run in runs if run.stable), key=lambda run: run.rank, default=None)
        indices = range(len(runs), len(runs) + size)
        for run in mapper(partial(_heat, runner, starts, rival), indices):
            runs.append(run)
            violation, value = min(each.rank for each in runs)
            show(value if violation < float("inf") else violation, violation)
        if runner.deadline.passed() or (count is None and _enough(runner, runs)):
            break
    best = min(runs, key=lambda run: run.rank)
    agreeing = _agreeing(runs)
    return SearchResult(
        _finished(runner, starts, best) if best.stable else best, len(runs), agreeing
    )


def _finished(runner: LocalSolver, starts: Starts, run: Candidate) -> Candidate:
    """Take a run to its optimum, and restart it nearby if it ends short of `tol`.

    A path that meets a kink, as where singular values coalesce, can crawl along it with steps too
    short to show what is left to gain. Whether it does is chance, so another path will seldom.
    """
    best = runner.final(run)
    for attempt in range(_MOST_RESTARTS):
        if not runner.short_of_tol(best):
            break
        start = starts.near(best, MOST_STARTS + attempt, _RESTART_DISTANCE)
        if not start.stable:
            break
        again = attrs.evolve(runner.final(runner.heat(start, None)), start=best.start)
        if level(again.rank, best.rank, runner.tol):
            return best if runner.short_of_tol(again) else again
        best = min(best, again, key=lambda each: each.rank)
    return best


def _batches(count: int | None) -> Iterator[int]:
    if count is None:
        yield from _BATCHES
        return
    yield 1  # the others' first rival
    for done in range(1, count, _LARGEST_BATCH):
        yield min(_LARGEST_BATCH, count - done)


def _heat(runner: LocalSolver, starts: Starts, rival: Candidate | None, index: int) -> Candidate:
    run = starts.near(rival, index) if rival and _shaken(index) else starts.make(index)
    return runner.heat(run, rival.rank if rival else None) if run.stable else run


def _shaken(index: int) -> bool:
    """Where fresh starts disagree local optima are many, and better ones lie near good ones."""
    return index >= 8 and index % 2 == 0


def _agreeing(runs: list[Candidate]) -> int:
    best = min(run.rank for run in runs)
    return max(
        1,
        sum(
            run.stable and not _shaken(i) and level(run.rank, best, _SAME)
            for i, run in enumerate(runs)
        ),
    )


def _enough(runner: LocalSolver, runs: list[Candidate]) -> bool:
    """Whether another start is unlikely to be worth its cost."""
    best, loops = min(runs, key=lambda run: run.rank), runner.problem.loops
    if best.result is None or best.ending == "unbounded":
        return best.result is not None
    firsts = [run.result.history[0].fun for run in runs if run.result is not None]
    if len(firsts) > 1 and not best.rank[0] and abs(best.rank[1]) <= 1e-8 * min(firsts):
        return True  # the optimum is zero, and no two runs end at the same round-off
    work = loops.cost * sum(run.result.nfev for run in runs if run.result is not None)
    if work > _MOST_WORK / loops.cost:
        return True
    if best.rank[0]:
        return len(runs) >= 8 and _agreeing(runs) >= 3
    # A controller with states brings many more local optima.
    return work >= _LEAST_WORK and _agreeing(runs) >= (3 if loops.variables.states else 2)
