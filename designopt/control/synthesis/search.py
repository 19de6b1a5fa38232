"""The race of starts, of which only the best is taken all the way."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from math import inf

import attrs

from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.local import LocalSolver
from designopt.control.synthesis.starts import Starts
from designopt.parallel.workers import Map
from designopt.solving.racing import Race
from designopt.solving.stopping import ranks_agree

# The sizes of the batches of starts: small while each start may well be the last.
_BATCHES = (1, 1, 1, 1, 2, 2, 4, 4, 4, 4, 8)
MOST_STARTS = sum(_BATCHES)
_LARGEST_BATCH = 32  # when the number of starts is given
_FRESH_STARTS = 8  # after these, every other start is a perturbation of the incumbent
_SAME = 5e-3  # screening runs that end this close, relatively, found the same optimum
_ZERO = 1e-8  # of the least starting value: what is left of an optimum of zero
# In evaluations of a small plant: cheap starts are always worth a few more, and dear ones are not.
_LEAST_WORK, _MOST_WORK = 50, 6000
_MOST_RESTARTS = 3
_RESTART_DISTANCE = 0.3  # relative to the parameters: off the kink, and within the same basin


@attrs.frozen(eq=False)
class SearchResult:
    """The best candidate, how many starts were made, and how many came to the same value."""

    best: Candidate
    starts: int
    agreeing: int


def search(
    solver: LocalSolver,
    starts: Starts,
    count: int | None,
    mapper: Map,
    show: Callable[[float, float], None] | None,
) -> SearchResult:
    """Race `count` starts, or by default as many as it takes to find the best value again."""
    race: Race[Candidate] = Race(lambda candidate: candidate.rank)

    def batches() -> Iterator[range]:
        done = 0
        for size in _BATCHES if count is None else _batch_sizes(count):
            yield range(done, done := done + size)
            if _late(solver) or (count is None and _enough(solver.problem.loops, race)):
                return

    def observe(best: Candidate) -> None:
        if show is not None:
            show(best.rank[1] if best.stable else inf, best.rank[0])

    race.run(partial(_screened, solver, starts), batches(), mapper, observe)
    best = _finished(solver, starts, race.incumbent) if race.incumbent.stable else race.incumbent
    return SearchResult(best, len(race.entries), _agreeing(race))


def _batch_sizes(count: int) -> Iterator[int]:
    yield 1  # the others' first incumbent
    for done in range(1, count, _LARGEST_BATCH):
        yield min(_LARGEST_BATCH, count - done)


def _late(solver: LocalSolver) -> bool:
    return time.time() >= solver.budget.deadline


def _screened(
    solver: LocalSolver, starts: Starts, incumbent: Candidate | None, index: int
) -> Candidate:
    if incumbent is None or not incumbent.stable:
        start, rank = starts.make(index), None
    else:
        start = starts.near(incumbent, index) if _perturbed(index) else starts.make(index)
        rank = incumbent.rank
    return solver.screen(start, rank) if start.stable else start


def _perturbed(index: int) -> bool:
    """Where fresh starts disagree local optima are many, and better ones lie near good ones."""
    return index >= _FRESH_STARTS and index % 2 == 0


def _agreeing(race: Race[Candidate]) -> int:
    """Count the independent starts that reached the best value."""
    best = race.incumbent.rank
    fresh = [each for i, each in enumerate(race.entries) if each.stable and not _perturbed(i)]
    return max(1, sum(ranks_agree(each.rank, best, _SAME) for each in fresh))


def _enough(loops: ClosedLoops, race: Race[Candidate]) -> bool:
    """Whether another start is unlikely to be worth its cost."""
    best, results = race.incumbent, [each.result for each in race.entries if each.result]
    if best.result is None or best.unbounded:
        return best.unbounded
    violation, value = best.rank
    least_start = min(result.history[0].fun for result in results)
    if len(results) > 1 and not violation and abs(value) <= _ZERO * least_start:
        return True  # no two runs would end at the same round-off
    work = loops.cost * sum(result.nfev for result in results)
    if work > _MOST_WORK / loops.cost:
        return True
    if violation:
        return len(race.entries) >= _FRESH_STARTS and _agreeing(race) >= 3
    # A controller with states brings many more local optima.
    return work >= _LEAST_WORK and _agreeing(race) >= (3 if loops.variables.states else 2)


def _finished(solver: LocalSolver, starts: Starts, candidate: Candidate) -> Candidate:
    """Take a candidate to its optimum, and restart it nearby if it ends short of `tol`.

    A path that meets a kink, as where singular values coalesce, can crawl along it with steps too
    short to show what is left to gain. Whether it does is chance, so another path seldom will.
    """
    best = solver.finish(candidate)
    for attempt in range(_MOST_RESTARTS):
        if not solver.short_of_tol(best) or _late(solver):
            break
        start = starts.near(best, MOST_STARTS + attempt, _RESTART_DISTANCE)
        if not start.stable:
            break
        again = attrs.evolve(solver.finish(solver.screen(start, None)), start=best.start)
        same = ranks_agree(again.rank, best.rank, solver.tol)
        if again.converged if same else again.rank < best.rank:
            best = again
        if same:
            break
    return best
