"""The race of starts, of which only the best is taken all the way."""

from collections.abc import Callable, Iterator
from functools import partial
from math import inf

import attrs
import numpy as np

from designopt.control.synthesis.candidate import Candidate, remember, remembered
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.local import LocalSolver
from designopt.control.synthesis.starts import Starts, high_gain_starts, starts_for
from designopt.parallel.workers import Map
from designopt.solving.racing import Race
from designopt.solving.stopping import Rank, ranks_agree

# The sizes of the batches of starts: small while each start may well be the last.
_BATCHES = (1, 1, 1, 1, 2, 2, 4, 4, 4, 4, 8)
MOST_STARTS = sum(_BATCHES)
_LARGEST_BATCH = 32  # when the number of starts is given
_FEW_STARTS = 4  # for a cheap problem, and for a simpler structure that does not stabilise
_FRESH_STARTS = 8  # after these, every other start is a perturbation of the incumbent
_SAME = 5e-3  # screening runs that end this close, relatively, found the same optimum
_NO_OPTIMUM = 0.02  # a final run that gains this share did not begin near one
_ZERO = 1e-8  # of the least starting value: what is left of an optimum of zero
# In evaluations of a small plant: cheap starts are always worth a few more, and dear ones are not.
_LEAST_WORK, _MOST_WORK = 50, 6000
_MOST_RESTARTS = 3
# After a run of so many steps, restarts end with the first that does not gain this share.
_LONG_RUN, _WORTH_A_LONG_RUN = 100, 1e-3
_RESTART_DISTANCE = 0.3  # relative to the parameters: off the kink, and within the same basin
_WELL_INSIDE = 14.0  # the barrier's value when a pole is a million times slower than it should be
_NOT_MADE = Candidate(np.zeros(0), np.zeros(0), (inf, inf))


@attrs.frozen(eq=False)
class SearchResult:
    """The best candidate, how many starts were made, and how many came to the same value.

    A value of at most `negligible` counts as zero, and `late` says that the time ran out.
    `strayed` says how a start that was dropped got a value without meaning, and `outgrown` that
    no start did better than the candidate inherited from a simpler structure.
    """

    best: Candidate
    starts: int
    agreeing: int
    negligible: float = 0.0
    late: bool = False
    strayed: str = ""
    outgrown: bool = False


def search(
    solver: LocalSolver,
    starts: Starts,
    count: int | None,
    mapper: Map,
    show: Callable[[float, float], None] | None,
    inherited: Candidate | None = None,
    patient: bool = True,
    rough: bool = False,
) -> SearchResult:
    """Race `count` starts, or by default as many as it takes to find the best value again.

    The result is no worse than the `inherited` candidate. A search that is not `patient` gives up
    early if no start stabilises, and a `rough` one ends when the starts have been screened.
    """
    race: Race[Candidate] = Race(lambda candidate: candidate.rank)

    def batches(least: int = 0) -> Iterator[range]:
        done = 0
        for size in _BATCHES if count is None else _batch_sizes(count):
            yield range(done, done := done + size)
            if done < least:
                continue
            if starts.late or (count is None and _enough(solver.problem.loops, race)):
                return
            if not patient and done >= _FEW_STARTS and not race.incumbent.stable:
                return

    def observe(best: Candidate) -> None:
        if show is not None:
            show(best.rank[1] if best.stable else inf, best.rank[0])

    held = [] if inherited is None else [inherited]  # what an exception must not lose
    to_beat = inherited.rank if inherited is not None and count == 1 else None
    attempt = partial(_screened, solver, starts, to_beat)
    try:
        race.run(attempt, batches(), mapper, observe)
        # Where the user's own start leads is the answer. A random one that strays there is dropped.
        if (first := race.entries[0]).degenerate:
            return SearchResult(first, len(race.entries), 1, late=starts.late)
        best, negligible = race.incumbent, _negligible(solver.problem.loops, race)
        if inherited is not None:
            held.append(solver.screen(inherited, best.rank if best.stable else None))
            best = min(best, held[-1], key=lambda each: each.rank)
        agreeing = _agreeing(race, best)
        outgrown = inherited is not None and not _clearly_better(race.incumbent, inherited, _SAME)
        if best.stable and not rough:
            screened, best = best, _finished(solver, starts, best, negligible, held)
            misled = screened.settled and _clearly_better(best, screened, _NO_OPTIMUM)
            if count is None and misled and screened in race.entries and not best.rank[0]:
                # The starts agreed on a place where they only crawl, so the race goes on.
                known = [best if each is screened else each for each in race.entries]
                held.append(best)
                race = Race(race.rank)
                race.run(partial(_replayed, known, attempt), batches(len(known)), mapper, observe)
                if race.incumbent is not best and race.incumbent.rank < best.rank:
                    other = _finished(solver, starts, race.incumbent, negligible, held)
                    best = other if other.rank < best.rank and not starts.late else best
                agreeing = _agreeing(race, best)
        if inherited is not None and not rough and _clearly_better(inherited, best, solver.tol):
            # The barrier of a screening run may have led away from it.
            again = solver.confirm(solver.finish(inherited), negligible)
            best = min(best, again, key=lambda each: each.rank)
    except BaseException as error:
        remember(error, *race.entries, *held)
        vars(error)["_starts"] = len(race.entries)
        raise
    made = sum(each.start.size > 0 for each in race.entries)
    strayed = (solver.problem.degeneracy(each.x) for each in race.entries if each.degenerate)
    return SearchResult(best, made, agreeing, negligible, starts.late, next(strayed, ""), outgrown)


def resumed(solver: LocalSolver, seed: int, last: SearchResult) -> tuple[SearchResult | None, bool]:
    """Take the result for a slightly easier problem to an optimum of this one, if it stabilises.

    Also return whether its value is about the same, so that no other start can have overtaken it.
    """
    old, loops = last.best, solver.problem.loops
    if old.unbounded or old.degenerate or not loops.stable(old.x):
        return None, False
    start = Candidate(old.x, old.scale, (0.0, inf), wary=old.wary)
    starts = starts_for(loops, seed, solver.budget)
    best = _finished(solver, starts, start, last.negligible, [])
    if not best.stable:
        return None, False
    little = (best.converged or best.settled) and ranks_agree(best.rank, old.rank, _SAME)
    return attrs.evolve(last, best=attrs.evolve(best, start=old.start), late=starts.late), little


def interrupted(error: BaseException) -> SearchResult | None:
    """Take from an exception what the search that it ended had found."""
    best, starts = remembered(error), vars(error).pop("_starts", 0)
    return None if best is None else SearchResult(best, max(starts, 1), 1)


def _clearly_better(first: Candidate, second: Candidate, share: float) -> bool:
    return first.rank < second.rank and not ranks_agree(first.rank, second.rank, share)


def _batch_sizes(count: int) -> Iterator[int]:
    yield 1  # the others' first incumbent
    for done in range(1, count, _LARGEST_BATCH):
        yield min(_LARGEST_BATCH, count - done)


def _screened(
    solver: LocalSolver,
    starts: Starts,
    to_beat: Rank | None,
    incumbent: Candidate | None,
    index: int,
) -> Candidate:
    if incumbent is not None and starts.late:
        return _NOT_MADE
    if incumbent is None or not incumbent.stable:
        start, rank = starts.make(index), to_beat
    else:
        start = starts.near(incumbent, index) if _perturbed(index) else starts.make(index)
        rank = incumbent.rank
    return solver.screen(start, rank) if start.stable else start


def _replayed(
    known: list[Candidate],
    attempt: Callable[[Candidate | None, int], Candidate],
    incumbent: Candidate | None,
    index: int,
) -> Candidate:
    return known[index] if index < len(known) else attempt(incumbent, index)


def _perturbed(index: int) -> bool:
    """Where fresh starts disagree local optima are many, and better ones lie near good ones."""
    return index >= _FRESH_STARTS and index % 2 == 0


def _negligible(loops: ClosedLoops, race: Race[Candidate]) -> float:
    """Return the value that is zero beside those of the starts."""
    firsts = [
        each.result.history[0] for each in race.entries if each.result and each.result.history
    ]
    least = min(firsts, key=lambda each: each.fun, default=None)
    if least is None or not 0 < least.fun < inf:
        return 0.0
    # On the brink of instability any value is huge, and one that is far smaller need not be small.
    barrier = loops.barrier(least.x)
    return _ZERO * least.fun if barrier is None or barrier.value < _WELL_INSIDE else 0.0


def _agreeing(race: Race[Candidate], best: Candidate) -> int:
    """Count the independent starts that reached the value of `best`."""
    fresh = [each for i, each in enumerate(race.entries) if each.stable and not _perturbed(i)]
    return max(1, sum(ranks_agree(each.rank, best.rank, _SAME) for each in fresh))


def _enough(loops: ClosedLoops, race: Race[Candidate]) -> bool:
    """Whether another start is unlikely to be worth its cost."""
    best, results = race.incumbent, [each.result for each in race.entries if each.result]
    if race.entries[0].degenerate or best.degenerate:
        return race.entries[0].degenerate
    if best.result is None or best.unbounded:
        return best.unbounded
    violation, value = best.rank
    least_start = min((each.history[0].fun for each in results if each.history), default=0.0)
    if len(results) > 1 and not violation and abs(value) <= _ZERO * least_start:
        return True  # no two runs would end at the same round-off
    work = loops.cost * sum(result.nfev for result in results)
    if work > _MOST_WORK / loops.cost:
        return True
    if violation:
        # Low gains are a common dead end, so agreeing there says little of feasibility elsewhere.
        return len(race.entries) >= 2 * _FRESH_STARTS and _agreeing(race, best) >= 3
    return len(race.entries) >= (_FEW_STARTS if work < _LEAST_WORK else 2) and _confirmed(
        loops, race
    )


def _confirmed(loops: ClosedLoops, race: Race[Candidate]) -> bool:
    """Whether the best value has been found often enough."""
    entries = race.entries
    # A controller with states brings many more local optima. So does a problem on which the first
    # two starts disagree, and its best optimum may be a rare one.
    several = len(entries) < _FRESH_STARTS and not ranks_agree(
        entries[0].rank, entries[1].rank, _SAME
    )
    needed = 3 if loops.variables.states or several else 2
    # Starts of high gain look elsewhere, so what they gain on the others need not be found twice.
    high = high_gain_starts(loops)
    usual = (each for i, each in enumerate(entries) if i not in high)
    leader = min(usual, key=lambda each: each.rank)
    found_again = 0 if leader.rank[0] else _agreeing(race, leader)
    return max(_agreeing(race, race.incumbent), found_again) >= needed


def _finished(
    solver: LocalSolver,
    starts: Starts,
    candidate: Candidate,
    negligible: float,
    held: list[Candidate],
) -> Candidate:
    """Take a candidate to its optimum, and restart it nearby if it ends short of `tol`.

    A path that meets a kink, as where singular values coalesce, can crawl along it with steps too
    short to show what is left to gain. Whether it does is chance, so another path seldom will.
    """
    best = solver.confirm(solver.finish(candidate), negligible)
    long = best.result is not None and best.result.nit > _LONG_RUN
    distance = _RESTART_DISTANCE
    for attempt in range(_MOST_RESTARTS):
        if not solver.short_of_tol(best) or starts.late:
            break
        held.append(best)
        start = starts.near(best, MOST_STARTS + attempt, distance)
        if not start.stable:
            break
        start = solver.screen(start, None)
        if long and start.rank[0]:
            distance /= 2  # the way back from there would be as long again
            continue
        if long and ranks_agree(start.rank, best.rank, _WORTH_A_LONG_RUN):
            break
        again = solver.confirm(solver.finish(start), negligible)
        again = attrs.evolve(again, start=best.start)
        if starts.late:
            break  # a run that was cut short has no verdict of its own
        same = ranks_agree(again.rank, best.rank, solver.tol)
        gained = _clearly_better(again, best, _WORTH_A_LONG_RUN)
        if again.converged if same else again.rank < best.rank:
            best = again
        if same or (long and not gained):
            break
    return best
