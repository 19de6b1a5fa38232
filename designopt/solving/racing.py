"""Racing of starts: run them in batches, and let each batch know the best run so far."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

from designopt.parallel.workers import Map, Spread
from designopt.result import Iterate
from designopt.solving.stopping import Rank, StoppingCriterion, best_rank

Entry = TypeVar("Entry")


class Race(Generic[Entry]):
    """What has come of each start, ordered by `rank`; smaller is better.

    A start hears only of earlier batches, and ties go to the earlier start. So neither the number
    of workers nor the order in which they finish changes the result.
    """

    def __init__(self, rank: Callable[[Entry], Any]) -> None:
        self.rank = rank
        self._finished: dict[int, Entry] = {}

    @property
    def entries(self) -> list[Entry]:
        """The finished entries, in the order of their starts. An exception loses none of them."""
        return [self._finished[index] for index in sorted(self._finished)]

    @property
    def incumbent(self) -> Entry:
        """The best entry so far; there must be one."""
        return min(self.entries, key=self.rank)

    def run(
        self,
        attempt: Callable[[Entry | None, Any], Entry],
        batches: Iterable[Sequence[Any]],
        mapper: Map = map,
        observer: Callable[[Entry], Any] | None = None,
    ) -> None:
        """Call ``attempt(incumbent, start)`` for each start, those of a batch side by side.

        The incumbent of the first batch is None. A batch is drawn only when the last has ended, so
        a generator can end the race. `observer` is shown the incumbent after each start.
        """
        for batch in batches:
            offset = len(self._finished)
            against = partial(attempt, self.incumbent if offset else None)
            with contextlib.closing(_as_completed(against, list(batch), mapper)) as finished:
                for index, entry in finished:
                    self._finished[offset + index] = entry
                    if observer is not None:
                        observer(self.incumbent)


def _as_completed(
    function: Callable[[Any], Entry], starts: list[Any], mapper: Map
) -> Generator[tuple[int, Entry], None, None]:
    if isinstance(mapper, Spread) and mapper.parallel and len(starts) > 1:
        yield from mapper.unordered(function, starts)
    else:
        for index, start in enumerate(starts):
            yield index, function(start)


@attrs.frozen
class FallingBehind(StoppingCriterion):
    """Stop a run that would not reach the `incumbent` with `optimism` times the progress of its
    last `iterations`.

    Progress is measured by ratios where the values share a sign, since they may span decades.
    """

    incumbent: Rank
    iterations: int = 10
    optimism: float = 4.0  # what a linear rate of 0.8 for each such stretch has left to gain
    reason = "another start is too far ahead"

    def after_iteration(self, iterates: Sequence[Iterate]) -> bool:
        if len(iterates) <= self.iterations or (latest := best_rank(iterates)) < self.incumbent:
            return False
        earlier = best_rank(iterates[: -self.iterations])
        if earlier[0] and not latest[0]:
            return False  # it has only just become feasible
        which = 0 if latest[0] else 1
        now, before, target = latest[which], earlier[which], self.incumbent[which]
        if which and target * now > 0 and before * now > 0:
            now, before, target = np.sign(now) * np.log(np.abs([now, before, target]))
        return bool(now - self.optimism * (before - now) > target)
